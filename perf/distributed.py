"""Time fits on a local Dask cluster, from Parquet: `python -m perf.distributed [NAME ...]`."""

import argparse
import logging
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import hdfe_pml as hp
from perf.limits import in_new_process
from perf.worker import peak_megabytes
from perf.workloads import WORKLOADS

FILE_ROWS = 1_000_000
SECTORS = 50


def _write(folder: Path, copies: int) -> Any:
    """`sectors_10m`, repeated with further sectors. Any file has rows of 50 sectors."""
    frame, model = WORKLOADS["sectors_10m"](1.0)
    for copy in range(copies):
        for start in range(0, len(frame), FILE_ROWS):
            part = frame[model.columns][start : start + FILE_ROWS]
            part = part.assign(sector=part["sector"] + SECTORS * copy)
            part.to_parquet(folder / f"{copy}-{start}.parquet", index=False)
    return model


def _in_memory(folder: Path, model: Any) -> tuple[float, float]:
    frame = pd.read_parquet(folder)
    hp.ppml(model.formula, frame[frame["sector"] == 0], cluster=model.cluster)
    start = time.perf_counter()
    fit = hp.ppml(model.formula, frame, cluster=model.cluster)
    return time.perf_counter() - start, fit.se().iloc[0]


def _on_cluster(folder: Path, model: Any, workers: int, limit: str | None) -> dict[str, float]:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    from hdfe_pml.distributed.runner import DaskRunner

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, memory_limit=limit, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        small = pd.read_parquet(next(folder.iterdir())).query("sector % 50 < 4")
        hp.ppml(model.formula, dd.from_pandas(small, 2), cluster=model.cluster)
        waves, run = [], DaskRunner.run
        DaskRunner.run = lambda *arguments: waves.append(1) or run(*arguments)
        start = time.perf_counter()
        fit = hp.ppml(model.formula, dd.read_parquet(folder), cluster=model.cluster)
        seconds = time.perf_counter() - start
        state = client.run(_worker_state).values()
        return {
            "seconds": seconds,
            "rows used": fit.nobs,
            "blocks": len(fit._estimation.blocks.parts),
            "waves of tasks": len(waves),
            "client peak MB": peak_megabytes() or 0,
            "worker peak MB": max(peak for peak, _, _ in state),
            "held MB": sum(held for _, held, _ in state) / 1e6,
            "of which on disk MB": sum(spilled for _, _, spilled in state) / 1e6,
            "se": fit.se().iloc[0],
        }


def _worker_state(dask_worker: Any) -> tuple[float, float, float]:
    spilled = getattr(dask_worker.data, "spilled_total", (0, 0))[0]
    return peak_megabytes() or 0, dask_worker.state.nbytes, spilled


def _report(
    label: str, folder: Path, model: Any, workers: int, limit: str | None = None
) -> tuple[str, dict[str, float]]:
    found = in_new_process(_on_cluster, folder, model, workers, limit)
    shown = ", ".join(
        f"{name} {value:,.{1 if name == 'seconds' else 0}f}"
        for name, value in found.items()
        if name != "se"
    )
    return f"{label}: {shown}", found


def ten_million(folder: Path) -> Iterator[str]:
    model = in_new_process(_write, folder, 1)
    seconds, error = in_new_process(_in_memory, folder, model)
    yield f"in memory: seconds {seconds:.1f}"
    for workers in (2, 1):
        line, found = _report(f"{workers} workers", folder, model, workers)
        ratio, gap = found["seconds"] / seconds, abs(found["se"] / error - 1)
        yield f"{line}; {ratio:.1f} times in memory; error differs by {gap:.0e}"


def fifty_million(folder: Path) -> Iterator[str]:
    model = in_new_process(_write, folder, 5)
    yield _report("2 workers", folder, model, 2)[0]


def spilling(folder: Path) -> Iterator[str]:
    """The workers hold 2.4 GB of these 20 million rows, and may keep less than that in memory."""
    model = in_new_process(_write, folder, 2)
    yield _report("2 workers of 1.1 GB", folder, model, 2, "1.1GB")[0]


def main() -> None:
    known = {measure.__name__: measure for measure in (ten_million, fifty_million, spilling)}
    parser = argparse.ArgumentParser(prog="python -m perf.distributed", description=__doc__)
    parser.add_argument("name", nargs="?", choices=list(known))
    chosen = parser.parse_args().name
    for name in [chosen] if chosen else known:
        print(name)
        with tempfile.TemporaryDirectory() as folder:
            for line in known[name](Path(folder)):
                print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
