"""Bias and coverage by simulation, for staggered treatment and for instruments."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import hdfe_pml as hp
from validation.checks import Check, Table, between, close, must_fail
from validation.simulation import coverage_band, repeated

SAMPLES, BOOTSTRAPPED, SLOPE = 1000, 100, 0.5
_OPTIONS = {"cluster": "id", "solver": hp.Solver(threads=1)}
Rows = dict[str, tuple[pd.Series, float]]  # by method: a line of tidy(), and the truth


def _staggered(seed: int) -> Rows:
    """Effects grow with time, and are larger for those who adopt early."""
    random, (unit, year) = np.random.default_rng(seed), np.divmod(np.arange(4000), 10)
    first = np.array([0, 2, 5, 8])[unit % 4]
    is_on = (first > 0) & (year >= first)
    effect = is_on * (0.5 - 0.05 * first + 0.08 * (year - first))
    untreated = np.exp(1 + 0.05 * first + 0.03 * year + random.normal(0, 0.4, 400)[unit])
    y = random.poisson(untreated * np.exp(effect) * random.gamma(10, 0.1, 4000))
    data = pd.DataFrame({"y": y, "id": unit, "year": year, "first": first, "on": 1 * is_on})
    fit = hp.staggered(
        "y ~ 1 | id + year", data, unit="id", time="year", cohort="first", **_OPTIONS
    )
    expected = np.exp(1 + 0.05 * first + 0.03 * year + 0.4**2 / 2)[is_on]
    gain = (expected * np.expm1(effect[is_on])).mean()
    truths = {"log": effect[is_on].mean(), "level": gain, "proportional": gain / expected.mean()}
    rows = {scale: (fit.aggregate(scale=scale).iloc[0], truth) for scale, truth in truths.items()}
    dummy = hp.ppml("y ~ on | id + year", data, **_OPTIONS).tidy().loc["on"]
    return rows | {"single dummy": (dummy, truths["log"])}


def _instruments(periods: int, seed: int) -> Rows:
    """An omitted factor multiplies the mean, and also moves x."""
    random, (unit, year) = np.random.default_rng(seed), np.divmod(np.arange(200 * periods), periods)
    z, shock, size = *random.normal(size=(2, len(unit))), random.normal(0, 0.4, 200)[unit]
    x = 0.6 * z + 0.5 * shock + 0.5 * size
    y = random.poisson(np.exp(1 + SLOPE * x + size + 0.05 * year + 0.4 * shock))
    data = pd.DataFrame({"y": y, "x": x, "z": z, "id": unit, "year": year})
    fit = partial(hp.ivppml, "y ~ 1 | id + year | x ~ z", data, **_OPTIONS)
    fits = {"ppml": hp.ppml("y ~ x | id + year", data, **_OPTIONS)}
    fits |= {method: fit(method) for method in ("additive", "control_function")}
    if seed < BOOTSTRAPPED:
        draws = hp.Bootstrap("id", 30, seed=seed)
        fits["jackknife"] = fit("jackknife", cluster=None, vcov=draws, panel_id="id + year")
    return {method: (each.tidy().loc["x"], SLOPE) for method, each in fits.items()}


def _one_sample(draw: Callable[[int], Rows], seed: int) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hp.HdfeWarning)
        rows = draw(seed)
    outcomes = {
        method: [truth, line["estimate"], float(line["lower"] <= truth <= line["upper"])]
        for method, (line, truth) in rows.items()
    }
    return pd.DataFrame(outcomes, ["truth", "mean", "coverage"]).T


def _simulated(draw: Callable[[int], Rows]) -> pd.DataFrame:
    methods = repeated(partial(_one_sample, draw), SAMPLES).groupby(level=0, sort=False)
    return methods.mean().assign(noise=methods["mean"].sem(), samples=methods.size())


def _recovers(method: str, table: pd.DataFrame) -> Iterator[Check]:
    line = table.loc[method]
    yield close(f"mean, {method}", line["truth"], line["mean"], atol=3 * line["noise"])
    yield between(f"coverage, {method}", *coverage_band(line["samples"]), line["coverage"])


def staggered() -> Iterator[Check | Table]:
    yield Table("400 units in three cohorts and a control group", table := _simulated(_staggered))
    for scale in ("log", "level", "proportional"):
        yield from _recovers(scale, table)
    yield from map(must_fail, _recovers("single dummy", table))


def instruments(periods: int) -> Iterator[Check | Table]:
    table = _simulated(partial(_instruments, periods))
    yield Table(f"200 units and {periods} periods", table)
    yield from _recovers("control_function", table)
    yield from _recovers("jackknife", table)
    yield from map(must_fail, _recovers("ppml", table))
    yield must_fail(next(_recovers("additive", table)))


SLOW = ONLY_SIMULATES = True
CASES = {"staggered": staggered, **{f"instruments_{n}": partial(instruments, n) for n in (4, 10)}}
