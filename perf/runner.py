"""Run each tool in a process of its own, and collect what it measured."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path

import pandas as pd

from perf.model import Model
from perf.workloads import warm_up_sample

OURS = ("ours", "cholesky")
PEERS = ("fereg", "pyfixest", "fixest")
_THREAD_POOLS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")


@dataclass(frozen=True)
class Run:
    """One tool on one panel. After a timeout with no finished fit, `seconds` is a lower bound."""

    tool: str
    seconds: float | None = None
    peak_megabytes: float | None = None
    coef: dict[str, float] = field(default_factory=dict)
    se: dict[str, float] = field(default_factory=dict)
    converged: bool = True
    timed_out: bool = False
    error: str = ""


def installed_version(tool: str) -> str | None:
    """The tool's version, or None where it is not installed."""
    if tool == "fixest":
        if shutil.which("Rscript") is None:
            return None
        command = ["Rscript", "-e", 'cat(format(packageVersion("fixest")))']
        answer = subprocess.run(command, capture_output=True, text=True, check=False)
        return answer.stdout.strip() if answer.returncode == 0 else None
    if tool in OURS:
        from hdfe_pml import __version__

        return __version__
    try:
        return metadata.version(tool)
    except metadata.PackageNotFoundError:
        return None


def stage(folder: Path, frame: pd.DataFrame, model: Model, *, for_r: bool) -> None:
    """Write the model, the panel and its warm-up sample where the workers look for them."""
    (folder / "model.json").write_text(json.dumps(asdict(model)))
    panel = frame[model.columns]
    for name, table in [("panel", panel), ("warm_up", warm_up_sample(panel))]:
        table.to_parquet(folder / f"{name}.parquet", index=False)
        if for_r:
            _write_columns(folder / name, table)


def _write_columns(folder: Path, table: pd.DataFrame) -> None:
    folder.mkdir()
    for name, column in table.items():
        if column.dtype.kind in "iu" and column.abs().max() < 2**31:
            column.to_numpy("i4").tofile(folder / f"{name}.i4")
        elif column.dtype.kind in "iufb":
            column.to_numpy("f8").tofile(folder / f"{name}.f8")
        else:
            (folder / f"{name}.txt").write_text("\n".join(map(str, column)) + "\n")


def run_tool(
    folder: Path, model: Model, tool: str, *, threads: int, repeats: int, timeout: float | None
) -> Run:
    """Time a tool on the panel staged in `folder`: the best of the fits that it finishes."""
    here = Path(__file__).resolve().parent
    counts = [str(threads), str(repeats)]
    if tool == "fixest":
        script = str(here / "worker.R")
        command = ["Rscript", script, str(folder), *counts, model.formula, model.cluster]
    else:
        command = [sys.executable, "-m", "perf.worker", str(folder), tool, *counts]
    environment = os.environ | {f"{pool}_NUM_THREADS": str(threads) for pool in _THREAD_POOLS}
    try:
        process = subprocess.run(
            command,
            cwd=here.parent,
            env=environment,
            timeout=timeout,
            capture_output=True,
            text=True,
            check=False,
        )
    except subprocess.TimeoutExpired:
        pass
    else:
        if process.returncode:
            last_line = process.stderr.strip().rpartition("\n")[2]
            return Run(tool, error=f"exit status {process.returncode}: {last_line}")
    return read_log(folder / f"{tool}.jsonl", tool, stopped=time.time())


def read_log(path: Path, tool: str, *, stopped: float) -> Run:
    # The piece after the last newline is empty, or was cut off by the timeout.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    if not lines:
        return Run(tool, timed_out=True)
    start, *fits = map(json.loads, lines)
    if not fits:
        return Run(tool, seconds=stopped - start["started"], timed_out=True)
    # Later fits inherit the heap of earlier ones, so memory is read after the first.
    first = fits[0]
    best = min(fit["seconds"] for fit in fits)
    return Run(tool, best, first["peak"], first["coef"], first["se"], first["converged"])
