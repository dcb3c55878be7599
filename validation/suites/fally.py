"""Fally (2015), on the Advanced Guide's 69 countries in 2006 and not on the paper's GTAP data.

Lemmas 1A, 1B, 2 and 3, Proposition 1, equations (9) and (10) and Appendices B and C are each
checked beside a control. Tables 1 to 3 have the paper's layout but not its numbers. Bootstrap
errors are compared with the spread of simulated estimates.

Least squares in levels has several local minima here, and the lowest found is used.
"""

import warnings
from collections.abc import Iterator
from functools import cache
from math import inf
from typing import Any

import numpy as np
import pandas as pd

import hdfe_pml as hp
from validation.checks import Check, Table, between, close, must_fail
from validation.data import read_table

SLOW = True
Checks = Iterator[Check | Table]

_TERMS = ["log_dist", "border", "cntg", "lang", "clny"]
_COSTS = " + ".join(_TERMS)
_MODEL = f"{_COSTS} | exporter + importer"
_REFERENCE = "USA"
_METHODS = {"OLS+MR": "constrained", "SILS": "iterated"}
_FREE = ("OLS", "NLLS", "Gamma")
_ALL = ("PPML", "OLS", *_METHODS, "NLLS", "Gamma")
_BOTH = ["inward_term", "outward_term"]
_OURS = "on the Advanced Guide's data for 2006, not the paper's"


@cache
def _data() -> pd.DataFrame:
    data = read_table("advanced_guide", "panel").query("year == 2006")
    border = (data["exporter"] != data["importer"]).astype(int)
    data = data.assign(log_dist=np.log(data["dist"]), border=border)
    return data.sort_values(["exporter", "importer"])


@cache
def _fit(name: str) -> Any:
    if name in _METHODS:
        return hp.gravity.structural_ols(
            f"log(trade) ~ {_COSTS}", _data(), method=_METHODS[name], draws=100
        )
    if name == "OLS":
        return hp.ols(f"log(trade) ~ {_MODEL}", _data().query("trade > 0"))
    family = {"PPML": "poisson", "NLLS": "gaussian", "Gamma": "gamma"}[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*more than one local minimum", hp.HdfeWarning)
        return hp.pml(f"trade ~ {_MODEL}", _data(), family=family)


def _square(values: Any) -> np.ndarray:
    return np.asarray(values).reshape(69, 69)


def _openness(fit: Any) -> np.ndarray:
    return _square(np.exp(_data()[_TERMS] @ fit.coef()[_TERMS]))


@cache
def _resistance(name: str, effects: str = "own") -> Any:
    if name in _METHODS:
        return _fit(name).resistance(_REFERENCE)
    return hp.gravity.fitted_resistance(_fit(name), _data(), reference=_REFERENCE, effects=effects)


def _gap(first: Any, second: Any) -> float:
    return float(np.abs(np.log(np.asarray(first) / np.asarray(second))).max())


def _zero(figure: str, gap: float, holds: bool = True, atol: float = 1e-7) -> Check:
    check = close(figure, 0, gap, atol=atol)
    return check if holds else must_fail(check)


def _system_gap(openness: np.ndarray, flows: Any, inward: Any, outward: Any) -> float:
    """Equations (5) and (6), with the sums of `flows` as output and spending."""
    output, spending = _square(flows).sum(axis=1), _square(flows).sum(axis=0)
    inward, outward = np.asarray(inward), np.asarray(outward)
    fifth = _gap((output / outward) @ openness, inward)
    return max(fifth, _gap(openness @ (spending / inward), outward))


def _totals_gap(flows: Any) -> float:
    return max(_gap(_square(flows).sum(k), _square(_data()["trade"]).sum(k)) for k in (0, 1))


def _solve(openness: np.ndarray, flows: Any) -> Any:
    table = _data().assign(openness=openness.ravel(), flow=np.ravel(flows))
    return hp.gravity.solve_resistance(
        table, reference=_REFERENCE, openness="openness", flow="flow"
    )


def _lemma_1a() -> Checks:
    for name in ("PPML", *_FREE):
        inward = _resistance(name, "exporter").countries["inward_term"]
        outward = _resistance(name, "importer").countries["outward_term"]
        for totals, flows in [("fitted", _resistance(name).flows), ("observed", _data()["trade"])]:
            gap = _system_gap(_openness(_fit(name)), flows, inward, outward)
            yield _zero(f"{name}, {totals} totals", gap, totals == "fitted" or name == "PPML")


def _lemma_1b() -> Checks:
    openness, trade = _openness(_fit("OLS")), _square(_data()["trade"])
    solved = _solve(openness, trade)
    yield _zero("resistances imply adding-up", _totals_gap(solved.flows), atol=1e-12)
    # The converse: effects that Poisson makes add up, with the costs held at those of OLS.
    data = _data().assign(costs=np.log(openness).ravel())
    imposed = hp.ppml("trade ~ 1 | exporter + importer", data, offset="costs")
    terms = hp.gravity.fitted_resistance(imposed, data, reference=_REFERENCE).countries[_BOTH]
    yield _zero("adding-up implies resistances", _gap(terms, solved.countries[_BOTH]))
    free = _resistance("OLS").countries[_BOTH]
    yield _zero("free effects", _gap(free, solved.countries[_BOTH]), holds=False)


def _lemma_2() -> Checks:
    for name in _ALL:
        yield _zero(f"{name} adds up", _totals_gap(_resistance(name).flows), name not in _FREE)
    one_sided = hp.gravity.adding_up(hp.ppml(f"trade ~ {_COSTS} | exporter", _data()), _data())
    for side, gap in one_sided.summary()["largest_gap"].items():
        yield _zero(f"exporter effects alone: {side}", gap, side == "output")


def _lemma_3() -> Checks:
    rng, openness = np.random.default_rng(0), _openness(_fit("PPML"))
    flows = openness * rng.lognormal(0, 2, (69, 1)) * rng.lognormal(0, 2, 69)
    solved = _solve(openness, flows)
    yield _zero("general gravity is structural", _gap(solved.flows, flows.ravel()), atol=1e-11)
    gap = _system_gap(openness, flows, *solved.countries[_BOTH].T.to_numpy())
    yield _zero("equations (2) and (3)", gap, atol=1e-12)
    noisy = flows * rng.lognormal(0, 0.1, flows.shape)
    gap = _gap(_solve(openness, noisy).flows, noisy.ravel())
    yield _zero("flows that are not separable", gap, holds=False)


def _proposition_1() -> Checks:
    for name in ("PPML", *_FREE):
        solved = _solve(_openness(_fit(name)), _data()["trade"]).countries[_BOTH]
        gap = _gap(_resistance(name).countries[_BOTH], solved)
        yield _zero(f"{name} effects solve (5) and (6)", gap, name == "PPML")


def _equations_9_and_10() -> Checks:
    """The index from the other side's effects is summed here, as the paper defines it."""
    for name in _FREE:
        fit, own = _fit(name), _resistance(name).countries
        effects, unit = fit.fixef({"importer": _REFERENCE}), own.loc[_REFERENCE, "spending"]
        supply = np.exp(effects["exporter"] + fit.coef()["Intercept"]).to_numpy()
        inward = supply @ _openness(fit) / unit
        outward = _openness(fit) @ np.exp(effects["importer"]).to_numpy() * unit
        gaps = np.exp(hp.gravity.adding_up(fit, _data()).countries[["output_gap", "spending_gap"]])
        yield _zero(f"{name} (9)", _gap(gaps["output_gap"], outward / own["outward_term"]))
        yield _zero(f"{name} (10)", _gap(gaps["spending_gap"], inward / own["inward_term"]))
        reversed_gap = _gap(gaps["output_gap"], own["outward_term"] / outward)
        yield _zero(f"{name} (9) with the sides exchanged", reversed_gap, holds=False)


def _appendix_b() -> Checks:
    hidden = _data().eval("border == 0 and exporter < 'D'")
    data = _data().assign(trade=_data()["trade"].mask(hidden))
    fit = hp.ppml(f"trade ~ {_MODEL}", data)
    found = hp.gravity.fitted_resistance(fit, data, reference=_REFERENCE, infer_home=True)
    for name, home in [("inferred", found.flows), ("set to zero", 0)]:
        flows = data["trade"].fillna(home)
        gap = _system_gap(_openness(fit), flows, *found.countries[_BOTH].T.to_numpy())
        yield _zero(f"(5) and (6) with home sales {name}", gap, name == "inferred")


def _appendix_c() -> Checks:
    def share(flows: pd.Series) -> float:
        return float(flows @ _data()["border"] / flows.sum())

    observed = share(_data()["trade"])
    shares = {name: share(_resistance(name).flows) for name in _ALL}
    for name, fitted in shares.items():
        yield _zero(f"{name} fits the cross-border share", fitted - observed, name == "PPML")
    borderless = hp.ppml("trade ~ log_dist | exporter + importer", _data())
    fitted = hp.gravity.adding_up(borderless, _data()).border_share["fitted"]
    yield _zero("PPML without a border dummy", fitted - observed, holds=False)
    row = pd.DataFrame(shares | {"Data": observed}, ["Ratio"]).round(3)
    yield Table(f"Layout of Appendix C, {_OURS}", row)


def _table_1() -> Checks:
    used = _data()["trade"] > 0
    design = _data()[_TERMS].assign(constant=1)[used]
    for name in _METHODS:
        ratios = (_data()["trade"] / _resistance(name).flows)[used]
        residuals = np.log(ratios) - _fit(name).coef()["Intercept"]
        largest = (residuals @ design).abs().max() / used.sum()
        yield _zero(f"{name} residuals are orthogonal", largest, name == "SILS")
    yield between("squares of OLS+MR less SILS", -inf, -1e-6, _fit("OLS+MR").rss - _fit("SILS").rss)
    columns = {}
    for name in _ALL:
        fit = _fit(name)
        cells = {term: f"{fit.coef()[term]:.3f} [{fit.se()[term]:.3f}]" for term in _TERMS}
        imposed = "/" if name == "PPML" else "Yes" if name in _METHODS else "No"
        columns[name] = cells | {"Constraints": imposed, "Observations": fit.nobs}
    errors = "Errors are bootstrapped under constraints, and otherwise robust"
    yield Table(f"Layout of Table 1, {_OURS}. {errors}", pd.DataFrame(columns))


def _on_log_output(values: pd.Series) -> tuple[float, str]:
    output = _resistance("PPML").countries["output"]
    fit = hp.ols("value ~ log(output)", pd.DataFrame({"value": values, "output": output}))
    return fit.coef().iloc[0], f"{fit.coef().iloc[0]:.3f} [{fit.se().iloc[0]:.3f}]"


def _table_2() -> Checks:
    cells: dict[str, dict[str, str]] = {}
    for name in ("PPML", *_FREE):
        countries = hp.gravity.adding_up(_fit(name), _data()).countries
        for side in ("output", "spending"):
            gaps = countries[f"{side}_gap"]
            slope = np.polyfit(np.log(countries["output"]), gaps, 1)[0]
            if name != "PPML":
                cells.setdefault(name, {})[f"Gap in {side}"] = _on_log_output(gaps)[1]
            if name != "NLLS":
                check = between(f"{name} inflates the {side} of large countries", 0.01, inf, slope)
                yield must_fail(check) if name == "PPML" else check
    yield Table(f"Layout of Table 2 (slopes on log output), {_OURS}", pd.DataFrame(cells))


def _table_3() -> Checks:
    cells: dict[str, dict[str, str]] = {}
    for name in _ALL:
        slopes = {}
        for effects in ("importer", "exporter"):
            inward = np.log(_resistance(name, effects).countries["inward_term"])
            slopes[effects], cell = _on_log_output(inward)
            cells.setdefault(name, {})[f"By {effects} effects"] = cell
        if name not in _METHODS:
            gap = slopes["exporter"] - slopes["importer"]
            yield _zero(f"{name} has one slope by either effects", gap, name == "PPML")
    yield Table(f"Layout of Table 3 (slopes on log output), {_OURS}", pd.DataFrame(cells))


def _error_with_fixed_totals(formula: str, sample: pd.DataFrame, method: str) -> float:
    sides = {"output": "exporter", "spending": "importer"}
    sums = {name: sample.groupby(side)["trade"].transform("sum") for name, side in sides.items()}
    fit = hp.gravity.structural_ols(
        formula,
        sample.assign(**sums),
        method=method,
        output="output",
        spending="spending",
        draws=25,
    )
    return float(fit.se()["border"])


def _bootstrap() -> Checks:
    """Simulated: 20 countries, and log-normal noise that the totals inherit."""
    rng, (sellers, buyers) = np.random.default_rng(0), np.indices((20, 20)).reshape(2, -1)
    sizes, places = rng.lognormal(size=20), rng.random((20, 2))
    dist = 0.05 + np.linalg.norm(places[sellers] - places[buyers], axis=1)
    pairs = pd.DataFrame({"exporter": sellers, "importer": buyers, "dist": dist})
    pairs["border"] = 1 * (sellers != buyers)
    mean = sizes[sellers] * sizes[buyers] * np.exp(-2 * pairs["border"]) / dist
    samples = [pairs.assign(trade=mean * rng.lognormal(0, 0.7, 400)) for _ in range(120)]
    formula = "log(trade) ~ log(dist) + border"
    for name, method in _METHODS.items():
        fits = [
            hp.gravity.structural_ols(formula, sample, method=method, draws=25 * (number < 16))
            for number, sample in enumerate(samples)
        ]
        spread = pd.DataFrame([fit.coef() for fit in fits]).std()
        ratios = pd.DataFrame([fit.se() for fit in fits]).mean() / spread
        for term in ("log(dist)", "border"):
            yield between(f"{name} error of {term} over its spread", 0.8, 1.25, ratios[term])
        errors = [_error_with_fixed_totals(formula, sample, method) for sample in samples[:6]]
        ratio = float(np.mean(errors) / spread["border"])
        yield must_fail(between(f"{name} the same with the totals held fixed", 0.8, 1.25, ratio))


CASES = {
    case.__name__.lstrip("_"): case
    for case in (
        *(_lemma_1a, _lemma_1b, _lemma_2, _lemma_3, _proposition_1, _equations_9_and_10),
        *(_appendix_b, _appendix_c, _table_1, _table_2, _table_3, _bootstrap),
    )
}
