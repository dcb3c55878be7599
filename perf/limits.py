"""Measure what the comparison with peers does not: `python -m perf.limits [NAME ...]`."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import hdfe_pml as hp
from perf.worker import peak_megabytes
from perf.workloads import WORKLOADS

THREE_WAY = "trade ~ rta + log_tariff | exporter^year + importer^year + exporter^importer"
PAIRS = "exporter^importer"


def best_times(tasks: dict[Any, Callable[[], Any]], repeats: int = 5) -> dict[Any, float]:
    """Taking turns, so that a slow spell of the machine hits every task."""
    best = dict.fromkeys(tasks, np.inf)
    for _ in range(repeats):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def _fit(frame: pd.DataFrame, formula: str = THREE_WAY, **options: Any) -> Callable[[], Any]:
    return lambda: hp.ppml(formula, frame, **{"cluster": PAIRS, **options})


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def ids() -> Iterator[str]:
    frame, model = WORKLOADS["three_way_1m"](1.0)
    sides = ["exporter", "importer"]
    text = frame.assign(**{side: frame[side].map("C{:03}".format) for side in sides})
    kinds = {
        kind: text.astype(dict.fromkeys(sides, kind)) for kind in ("str", "object", "category")
    }
    times = best_times({k: _fit(f, model.formula) for k, f in {"integer": frame, **kinds}.items()})
    for kind, seconds in times.items():
        yield f"{kind} ids: {seconds:.2f} s, {seconds / times['integer']:.2f} times integer ids"


def _one_size(countries: int, years: int, repeats: int) -> tuple[int, float, float]:
    frame = hp.simulate_gravity(countries, years, ids="integer").drop(columns=["dist", "border"])
    _fit(hp.simulate_gravity(60, 25, ids="integer"))()
    return len(frame), best_times({0: _fit(frame)}, repeats)[0], peak_megabytes() or np.nan


def scaling() -> Iterator[str]:
    small, large = (in_new_process(_one_size, *size) for size in [(200, 25, 5), (632, 25, 3)])
    for rows, seconds, peak in (small, large):
        yield f"{rows:,} rows: {seconds:.2f} s, {peak:,.0f} MB"
    yield "ratios: {:.1f} in rows, {:.1f} in time, {:.1f} in memory".format(
        *np.divide(large, small)
    )


def _one_shape(name: str, scale: float) -> tuple[int, float]:
    for size in (0.03, scale):  # the first loads the kernels
        frame, model = WORKLOADS[name](size)
        seconds = best_times({0: _fit(frame, model.formula, cluster=model.cluster)}, 1)[0]
    return len(frame), seconds


def shapes_scaling() -> Iterator[str]:
    for name in ("customs", "four_way"):
        small, large = (in_new_process(_one_shape, name, scale) for scale in (1, 10))
        yield "{}: {:.1f} times the rows, {:.1f} times the time".format(
            name, *np.divide(large, small)
        )


def other_estimators() -> Iterator[str]:
    frame, model = WORKLOADS["three_way_1m"](1.0)
    tasks = {
        f.__name__: partial(f, model.formula, frame, cluster="pair")
        for f in (hp.ppml, hp.negbin, hp.ols)
    }
    if find_spec("fereg"):
        feols = import_module("fereg").feols
        tasks["fereg's feols"] = partial(feols, model.formula, frame, vcov={"CRV1": "pair"})
    return _against_first(tasks, 3)


def hundred_million() -> Iterator[str]:
    yield "{:,} rows: {:.0f} s, {:,.0f} MB with the data".format(
        *in_new_process(_one_size, 1000, 100, 1)
    )


def _event_study() -> tuple[int, float, float]:
    frame = hp.simulate_gravity(200, 25, ids="integer")
    _fit(
        frame[frame["exporter"] + frame["importer"] < 60], THREE_WAY.replace("rta", "i(year, rta)")
    )()
    frame["event"] = (frame["exporter"] + frame["importer"]) % 12 * 25 + frame["year"]
    start = time.perf_counter()
    fit = _fit(frame, THREE_WAY.replace("rta", "i(event, rta)"))()
    return (
        fit.df_model + len(fit.omitted) - 1,
        time.perf_counter() - start,
        peak_megabytes() or np.nan,
    )


def dummies() -> Iterator[str]:
    yield "{} dummies on a million rows: {:.1f} s, {:,.0f} MB".format(*in_new_process(_event_study))


def _against_first(tasks: dict[str, Callable[[], Any]], repeats: int) -> Iterator[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hp.HdfeWarning)
        times = best_times(tasks, repeats)
    first = next(iter(times.values()))
    for name, seconds in times.items():
        yield f"{name}: {seconds:.2f} s, {seconds / first:.2f} times the first"


def stepwise() -> Iterator[str]:
    frame, model = WORKLOADS["three_way_1m"](1.0)
    random, added = np.random.default_rng(0), ["rta", "log_tariff", "a", "b", "c", "d"]
    frame = frame.assign(**{name: random.normal(size=len(frame)) for name in added[2:]})
    effects = model.formula.partition("|")[2]
    formulas = [f"trade ~ {'+'.join(added[: count + 1])} | {effects}" for count in range(6)]
    together = f"trade ~ csw({', '.join(added)}) | {effects}"
    tasks = {
        "six separate fits": lambda: [hp.ppml(text, frame, cluster="pair") for text in formulas],
        "fit_many": lambda: hp.fit_many(together, frame, cluster="pair"),
    }
    return _against_first(tasks, 3)


def staggered() -> Iterator[str]:
    frame, model = WORKLOADS["three_way_1m"](1.0)
    first = frame["year"].where(frame["rta"] == 1).groupby(frame["pair"]).transform("min")
    frame["rta"] = (frame["year"] >= first).astype(float)
    formula = model.formula.replace("rta + ", "")
    by_cohort = partial(hp.staggered, formula, frame, unit="pair", time="year", treatment="rta")
    yield f"{len(by_cohort().coef()) - 2} cells, {len(frame):,} rows"
    one = _fit(frame, model.formula, cluster="pair")
    yield from _against_first({"one dummy": one, "cells": lambda: by_cohort().aggregate()}, 2)


def instruments() -> Iterator[str]:
    frame, model = WORKLOADS["three_way_1m"](1.0)
    tariff, effects = frame["log_tariff"], model.formula.partition("|")[2]
    frame["z"] = tariff + tariff.std() * np.random.default_rng(0).normal(size=len(frame))
    formula = f"trade ~ rta | {effects} | log_tariff ~ z"
    tasks = {
        method: partial(hp.ivppml, formula, frame, method, cluster="pair")
        for method in ("additive", "control_function")
    }
    if find_spec("econhdfe"):
        terms = [term.strip().split("^") for term in effects.split("+")]
        columns = {"exog": "rta", "endog": "log_tariff", "instruments": "z"}
        tasks["econhdfe"] = partial(
            import_module("econhdfe").ivppmlhdfe,
            frame["trade"].to_numpy(),
            **{role: frame[[name]].to_numpy(float) for role, name in columns.items()},
            absorb=[frame.groupby(term).ngroup().to_numpy() for term in terms],
            vce="cluster",
            clusters=[frame["pair"].to_numpy()],
        )
    yield from _against_first(tasks, 2)


def leverage() -> Iterator[str]:
    for kind in hp.BiasReduced, hp.Jackknife:
        seconds, peak = in_new_process(_with_leverage, kind("pair"))
        yield f"{kind.__name__}: {seconds:.0f} s, {peak:,.0f} MB"


def _with_leverage(kind: object) -> tuple[float, float]:
    frame, model = WORKLOADS["three_way_1m"](1.0)
    seconds = best_times({0: _fit(frame, model.formula, cluster=None, vcov=kind)}, 1)[0]
    return seconds, peak_megabytes() or np.nan


def start_up() -> Iterator[str]:
    frame = hp.simulate_gravity(ids="integer")
    with tempfile.TemporaryDirectory() as cache:
        frame.to_parquet(path := f"{cache}/panel.parquet")
        read = f"import pandas; d = pandas.read_parquet({path!r})"
        first_fit = f"{read}; import hdfe_pml; hdfe_pml.ppml({THREE_WAY!r}, d, cluster='exporter')"
        peer_fit = (
            f"{read}; import fereg; fereg.fepois({THREE_WAY!r}, d, vcov={{'CRV1': 'exporter'}})"
        )

        def run(code: str) -> Any:
            settings = {**os.environ, "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", code]
            return subprocess.run(command, env=settings, check=True, capture_output=True, text=True)

        start = time.perf_counter()
        said = run(first_fit).stderr.strip()
        yield f"very first fit: {time.perf_counter() - start:.1f} s, saying {said!r}"
        tasks = {"import": lambda: run("import hdfe_pml"), "first fit": lambda: run(first_fit)}
        if find_spec("fereg"):
            tasks["fereg's first fit"] = lambda: run(peer_fit)
        for name, seconds in best_times(tasks, 3).items():
            yield f"{name} in a new process: {seconds:.2f} s"


def threads() -> Iterator[str]:
    frame, model = WORKLOADS["three_way_1m"](1.0)
    tasks = {count: _fit(frame, model.formula, solver=hp.Solver(threads=count)) for count in (1, 2)}
    times, same = best_times(tasks), tasks[1]().tidy().equals(tasks[2]().tidy())
    yield f"one thread {times[1]:.2f} s, two {times[2]:.2f} s; the same bits: {same}"


MEASURES = [
    ids,
    scaling,
    shapes_scaling,
    dummies,
    other_estimators,
    stepwise,
    staggered,
    instruments,
    leverage,
    start_up,
    threads,
    hundred_million,
]


def main() -> None:
    known = {measure.__name__: measure for measure in MEASURES}
    parser = argparse.ArgumentParser(prog="python -m perf.limits", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"{', '.join(known)} (default: all)")
    names = parser.parse_args().names or list(known)
    if unknown := set(names) - set(known):
        parser.error(f"there is no measure {unknown.pop()!r}")
    for name in names:
        print(name)
        for line in known[name]():
            print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
