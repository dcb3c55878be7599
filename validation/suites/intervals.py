"""Coverage and width of each 95% interval where a few clusters carry most of the weight."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import hdfe_pml as hp
from validation.checks import Check, Table, between, must_fail
from validation.data import read_table
from validation.simulation import NOMINAL, coverage_band, repeated

SAMPLES, REQUIRED = 1000, 0.92
PAIRS, TWO_WAY = "exporter^importer", "exporter^year + importer^year"
RECOMMENDED = "Jackknife"


class Design(NamedTuple):
    """The first regressor is judged. `draw` takes a seed, and gives data and its true slope."""

    draw: Callable[[int], tuple[pd.DataFrame, float]]
    formula: str
    cluster: str
    is_hard: bool = True  # so that plain clustering must fail, and be flagged


def _gravity(seed: int) -> tuple[pd.DataFrame, float]:
    panel = hp.simulate_gravity(seed=seed)
    return panel, panel.attrs["truth"]["rta"]


_GUIDE = f"trade ~ rta | {TWO_WAY} + {PAIRS}"


@cache
def _calibration() -> tuple[pd.DataFrame, float, float]:
    """The Guide's fitted flows, the errors' spread by size of flow, and their persistence."""
    panel = read_table("advanced_guide", "panel").query("year % 4 == 2")
    fit = hp.ppml(_GUIDE, panel)
    panel = panel.assign(mean=fit.predict()).dropna(subset="mean")
    panel = panel.sort_values(["exporter", "importer", "year"], ignore_index=True)
    errors = panel["trade"] / panel["mean"] - 1
    sizes = pd.qcut(panel["mean"], 40, labels=False)
    # Each pair's effect takes one of its six degrees of freedom.
    squares = (errors**2).groupby(sizes).transform("mean") * 6 / 5
    scaled = (errors / np.sqrt(squares)).to_numpy().reshape(-1, 6)
    persistence = np.corrcoef(scaled[:, 1:].ravel(), scaled[:, :-1].ravel())[0, 1] + 1 / 5
    return panel.assign(spread=np.sqrt(np.log1p(squares))), fit.coef()["rta"], persistence


def _autoregressive(
    random: np.random.Generator, units: int, periods: int, rho: float
) -> np.ndarray:
    shocks = random.normal(size=(units, periods))
    for period in range(1, periods):
        shocks[:, period] = rho * shocks[:, period - 1] + np.sqrt(1 - rho**2) * shocks[:, period]
    return shocks.ravel()


def _guide(seed: int) -> tuple[pd.DataFrame, float]:
    panel, slope, persistence = _calibration()
    shocks = _autoregressive(np.random.default_rng(seed), len(panel) // 6, 6, persistence)
    noise = np.exp(panel["spread"] * shocks - panel["spread"] ** 2 / 2)
    return panel.assign(trade=panel["mean"] * noise), slope


def _adopters(units: int, treated: int, seed: int) -> tuple[pd.DataFrame, float]:
    """Counts over ten periods, with a treatment that some units take up midway."""
    random, (unit, period) = np.random.default_rng(seed), np.divmod(np.arange(10 * units), 10)
    x = (unit < treated) & (period >= random.integers(3, 8, units)[unit])
    index = 3 + 0.3 * x + random.normal(0, 0.5, units)[unit] + random.normal(0, 0.2, 10)[period]
    y = random.poisson(np.exp(index + 0.3 * _autoregressive(random, units, 10, 0.6)))
    return pd.DataFrame({"y": y, "x": 1.0 * x, "unit": unit, "period": period}), 0.3


DESIGNS = {
    "three_way": Design(_gravity, f"trade ~ rta + log_tariff | {TWO_WAY} + {PAIRS}", PAIRS),
    "two_way": Design(
        _gravity, f"trade ~ rta + log_tariff + log(dist) + border | {TWO_WAY}", PAIRS
    ),
    "advanced_guide": Design(_guide, _GUIDE, PAIRS),
    "few_treated": Design(partial(_adopters, 50, 4), "y ~ x | unit + period", "unit"),
    "well_behaved": Design(partial(_adopters, 400, 200), "y ~ x | unit + period", "unit", False),
}


def _one_sample(name: str, seed: int) -> pd.DataFrame:
    design = DESIGNS[name]
    data, truth = design.draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hp.HdfeWarning)
        fit = hp.ppml(design.formula, data, cluster=design.cluster, solver=hp.Solver(threads=1))
        fits = {
            "Clustered": fit,
            "BiasReduced": fit.with_vcov(hp.BiasReduced(design.cluster)),
            "Jackknife": fit.with_vcov(hp.Jackknife(design.cluster)),
        }
        if design.cluster == PAIRS:
            fits["bias_correction"] = hp.gravity.bias_correction(fit, time="year")
    limits = pd.DataFrame(
        {method: each.confint(NOMINAL).iloc[0] for method, each in fits.items()}
    ).T
    term = fit.coef().index[0]
    return pd.DataFrame(
        {
            "coverage": (limits["lower"] <= truth) & (truth <= limits["upper"]),
            "width": limits["upper"] - limits["lower"],
            "effective": fit.effective_clusters()[term],
            "flagged": any(
                "too narrow" in note and f" {term}" in note for note in fit.summary().notes
            ),
        }
    )


def simulate(name: str, samples: int = SAMPLES) -> Iterator[Check | Table]:
    """The recommended interval must cover. On hard designs the usual one is the control."""
    design = DESIGNS[name]
    design.draw(0)  # says here if the data are missing
    outcomes = repeated(partial(_one_sample, name), samples)
    table = outcomes.groupby(level=0, sort=False).agg(
        {"coverage": "mean", "width": "median", "effective": "median", "flagged": "mean"}
    )
    yield Table(f"{samples:,} samples; widths and effective clusters are medians", table)
    nominal = coverage_band(samples)
    coverage, flagged = table["coverage"], table["flagged"].iloc[0]
    yield between(RECOMMENDED, REQUIRED, 1, coverage[RECOMMENDED])
    if design.is_hard:
        yield must_fail(between("Clustered", *nominal, coverage["Clustered"]))
        yield between("share of summaries that say so", 0.8, 1, flagged)
    else:
        yield from (between(method, *nominal, share) for method, share in coverage.items())
        yield between("share of summaries that warn", 0, 0.01, flagged)


SLOW = ONLY_SIMULATES = True
CASES = {name: partial(simulate, name) for name in DESIGNS}
