"""Time one Python tool on one panel: `python -m perf.worker FOLDER TOOL THREADS REPEATS`.

FOLDER holds the model and the panels. Progress is appended to FOLDER/TOOL.jsonl, so that the fits
finished before a timeout still count. Only the tool under test is imported, since its process's
memory is reported.
"""

import gc
import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from perf.model import Model

TIGHT_TOLERANCE = 1e-11


def _ours(model: Model, frame: pd.DataFrame, threads: int, **solver: Any) -> Any:
    import hdfe_pml as hp

    settings = hp.Solver(threads=threads, **solver)
    return hp.ppml(model.formula, frame, cluster=model.cluster, solver=settings)


def _peer(package: str, model: Model, frame: pd.DataFrame, threads: int) -> Any:
    """fereg and pyfixest share an interface, and take their threads from the environment."""
    peer = import_module(package)
    options = {"nthreads": threads} if package == "fereg" else {}
    # The one departure from their defaults: without (N - 1)/(N - K), the errors are Stata's.
    factors = peer.ssc(k_adj=False)
    return peer.fepois(model.formula, frame, vcov={"CRV1": model.cluster}, ssc=factors, **options)


FITTERS: dict[str, Callable[[Model, pd.DataFrame, int], Any]] = {
    "ours": _ours,
    "cholesky": partial(_ours, method="cholesky"),
    "tight": partial(_ours, tolerance=TIGHT_TOLERANCE),
    "fereg": partial(_peer, "fereg"),
    "pyfixest": partial(_peer, "pyfixest"),
}


def _load(path: Path, model: Model) -> pd.DataFrame:
    """Read a column at a time, so that reading does not set the peak of memory."""
    columns = {name: pd.read_parquet(path, columns=[name])[name].copy() for name in model.columns}
    pa.default_memory_pool().release_unused()
    return pd.DataFrame(columns, copy=False)


def peak_megabytes() -> float | None:
    # On Linux, getrusage would report the parent's peak where that is higher.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return None


def time_tool(folder: Path, tool: str, threads: int, repeats: int) -> None:
    def record(**facts: Any) -> None:
        with (folder / f"{tool}.jsonl").open("a") as log:
            log.write(json.dumps(facts) + "\n")

    if tool == "ours":
        # Time the default install, which has no CHOLMOD for the automatic method to pick.
        sys.modules["sksparse"] = None  # type: ignore[assignment]
    model = Model(**json.loads((folder / "model.json").read_text()))
    fit_model = FITTERS[tool]
    with suppress(Exception):  # only a failure on the panel itself counts against a tool
        fit_model(model, _load(folder / "warm_up.parquet", model), threads)
    frame = _load(folder / "panel.parquet", model)
    record(started=time.time())
    for _ in range(repeats):
        gc.collect()
        start = time.perf_counter()
        fit = fit_model(model, frame, threads)
        coef, se = fit.coef(), fit.se()
        seconds = time.perf_counter() - start
        # The peers warn and return their last step. Ours raises an error instead.
        converged = tool not in ("fereg", "pyfixest") or bool(fit.convergence)
        estimates = {"coef": coef.to_dict(), "se": se.to_dict(), "converged": converged}
        record(seconds=seconds, peak=peak_megabytes(), **estimates)
        del fit


if __name__ == "__main__":
    time_tool(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
