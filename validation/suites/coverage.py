"""Simulated coverage of each variance, beside a control that must fall short.

It counts how often a 95% interval, or a 5% test, keeps the true slope in a model with one absorbed
effect. The simulation error is 1.3 points with 300 samples, and 2.5 with 75.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hdfe_pml as hp
from validation.checks import Check, between, must_fail
from validation.simulation import NOMINAL, coverage_band

SLOPE = 0.3
SHORTFALL = 0.03  # allowed for finite samples, on top of three simulation errors
Random = np.random.Generator
Accepts = Callable[[hp.Fit], bool]


def _counts(random: Random, x: Any, shock: Any, **ids: Any) -> pd.DataFrame:
    """The shock is independent of x, so the mean is right whatever its dependence."""
    effect = random.integers(0, 10, len(x))
    mean = np.exp(2 + SLOPE * x + shock + random.normal(0, 0.3, 10)[effect])
    return pd.DataFrame({"y": random.poisson(mean), "x": x, "effect": effect, **ids})


def _independent(random: Random, spread: float) -> pd.DataFrame:
    return _counts(random, random.normal(size=1000), random.normal(0, spread, 1000))


def _clustered(random: Random, clusters: int, size: int) -> pd.DataFrame:
    group = np.repeat(np.arange(clusters), size)
    x, shock = random.normal(size=(2, clusters))[:, group]
    return _counts(random, 0.7 * (x + random.normal(size=len(group))), 0.4 * shock, group=group)


def _pairs(random: Random, countries: int = 80) -> pd.DataFrame:
    i, j = np.nonzero(~np.eye(countries, dtype=bool))
    x, shock = random.normal(size=(2, countries))
    noise = random.normal(size=len(i))
    return _counts(random, 0.4 * (x[i] + x[j] + noise), 0.2 * (shock[i] + shock[j]), i=i, j=j)


def _serial(random: Random, units: int, periods: int, common: bool) -> pd.DataFrame:
    """Moving averages of order 4, one for each unit or one for all."""
    unit, time = np.divmod(np.arange(units * periods), periods)
    news = random.normal(size=(2, units, periods + 4))
    series = sum(news[..., lag : lag + periods] for lag in range(5)) / np.sqrt(5)
    x, shock = series[:, unit * (not common), time]
    return _counts(random, 0.7 * x, 0.4 * shock, unit=unit, time=time)


def _interval(**variance: Any) -> Accepts:
    def covers(fit: hp.Fit) -> bool:
        lower, upper = fit.with_vcov(**variance).confint(NOMINAL).loc["x"]
        return bool(lower <= SLOPE <= upper)

    return covers


def _score_test(fit: hp.Fit) -> bool:
    test = fit.score_bootstrap(f"x = {SLOPE}", cluster="group", weights="webb", draws=399)
    return test.p_value > 1 - NOMINAL


class Design(NamedTuple):
    """Data, the methods that should cover on them, and the controls that should not."""

    draw: Callable[[Random], pd.DataFrame]
    valid: dict[str, Accepts]
    controls: dict[str, Accepts]
    samples: int = 300


_ROBUST, _MODEL = {"robust": _interval(vcov="robust")}, {"model-based": _interval(vcov="model")}
_CLUSTERED = {"clustered": _interval(cluster="group")}
DESIGNS = {
    "poisson": Design(partial(_independent, spread=0), _MODEL | _ROBUST, {}),
    "overdispersed": Design(partial(_independent, spread=0.6), _ROBUST, _MODEL),
    "many_clusters": Design(partial(_clustered, clusters=100, size=15), _CLUSTERED, _ROBUST),
    "few_clusters": Design(
        partial(_clustered, clusters=6, size=100),
        {"score bootstrap": _score_test},
        _ROBUST | _CLUSTERED,
    ),
    "pairs": Design(_pairs, {"dyadic": _interval(vcov=hp.Dyadic("i", "j"))}, _ROBUST),
    "serial": Design(
        partial(_serial, units=60, periods=40, common=False),
        {"Newey-West": _interval(vcov=hp.NeweyWest("time", "unit", 15))},
        _ROBUST,
    ),
    "common_shocks": Design(
        partial(_serial, units=3, periods=800, common=True),
        {"Driscoll-Kraay": _interval(vcov=hp.DriscollKraay("time", 15))},
        _ROBUST,
    ),
    "pairs_bootstrap": Design(
        partial(_independent, spread=0.6),
        {"bootstrap": _interval(vcov=hp.Bootstrap(draws=30))},
        _MODEL,
        75,
    ),
    "cluster_bootstrap": Design(
        partial(_clustered, clusters=100, size=15),
        {"bootstrap": _interval(vcov=hp.Bootstrap("group", draws=30))},
        _ROBUST,
        75,
    ),
}


def simulate(name: str, samples: int | None = None) -> Iterator[Check]:
    """How often each method keeps the true slope."""
    design, random = DESIGNS[name], np.random.default_rng(2006)
    samples = samples or design.samples
    methods = design.valid | design.controls
    kept = dict.fromkeys(methods, 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*semi-definite", hp.HdfeWarning)
        for _ in range(samples):
            fit = hp.ppml("y ~ x | effect", design.draw(random))
            for method, accepts in methods.items():
                kept[method] += accepts(fit)
    low, high = coverage_band(samples, SHORTFALL)
    for method, count in kept.items():
        check = between(f"{method}, {samples} samples", low, high, count / samples)
        yield check if method in design.valid else must_fail(check)


SLOW = ONLY_SIMULATES = True
CASES = {name: partial(simulate, name) for name in DESIGNS}
