"""General equilibrium: Stata's ge_gravity, and chapter 2 of the Advanced Guide.

Each figure is the largest gap over all countries or pairs. Stata's results are stored in single
precision. The book's full equilibria are loose targets, since its loop stops at a tolerance of
0.01.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hdfe_pml as hp
from validation.checks import Check, close, must_fail
from validation.data import read_table
from validation.suites import advanced_guide

_IDS = ["exporter", "importer"]
_NAFTA = ["CAN", "MEX", "USA"]


def _solve(data: pd.DataFrame, **options: Any) -> Any:
    return hp.gravity.counterfactual(
        data, flow="trade", exporter="exporter", importer="importer", **options
    )


def _gap(figure: str, differences: pd.Series, limit: float) -> Check:
    return close(f"largest gap in {figure}", 0, differences.abs().max(skipna=False), atol=limit)


def _enlargement() -> pd.DataFrame:
    panel = read_table("ge_gravity_wiod", "trade")
    flows = panel.query("year == 2000")[[*_IDS, "trade"]]
    return flows.merge(read_table("ge_gravity_wiod", "stata_results_2000"), on=_IDS)


def _stata(deficits: str, wrong: str) -> Iterator[Check]:
    data = _enlargement()
    welfare = data.groupby("exporter")[f"welfare_{deficits}"].first()
    for rule, verdict in ((deficits, lambda check: check), (wrong, must_fail)):
        result = _solve(data, effect="partial_effect", theta=4, deficits=rule)
        flows = result.flows["counterfactual"] / data[f"trade_{deficits}"] - 1
        yield verdict(_gap(f"welfare, {rule}", result.countries["welfare"] - welfare, 1e-6))
        yield verdict(_gap(f"relative flows, {rule}", flows, 1e-6))


def _identities() -> Iterator[Check]:
    data = _enlargement().assign(nothing=0.0)
    output = data.groupby("exporter")["trade"].sum()
    for deficits in ("additive", "multiplicative", "rescaled"):
        same = _solve(data, effect="nothing", theta=4, deficits=deficits)
        yield _gap(f"ratios without a shock, {deficits}", same.countries.stack() - 1, 1e-12)
        result = _solve(data, effect="partial_effect", theta=4, deficits=deficits)
        sales = result.flows.groupby("exporter")["counterfactual"].sum()
        excess = sales / (output * result.countries["wage"]) - 1
        if deficits == "multiplicative":  # Stata's rule lets world spending drift from output
            yield must_fail(_gap("market clearing, multiplicative", excess, 1e-12))
            yield _gap("the same, less the common factor", excess - excess.mean(), 1e-12)
        else:
            yield _gap(f"market clearing, {deficits}", excess, 1e-12)
    partial_sales = (data["trade"] * np.exp(data["partial_effect"])).groupby(data["exporter"]).sum()
    yield must_fail(_gap("market clearing, partial effects", partial_sales / output - 1, 1e-12))


def _guide(name: str, solve: Any, power: int, limits: dict[str, float]) -> Iterator[Check]:
    """`power` is -1 where the book reports the baseline relative to the counterfactual."""
    book = read_table("advanced_guide", f"ge_{name}_published").set_index("country")

    def percent(**options: Any) -> pd.DataFrame:
        return 100 * (solve(theta=6, reference="DEU", **options).countries ** power - 1)

    conditional, full = percent(equilibrium="conditional"), percent(deficits="rescaled")
    exports = book["exports_conditional_pct"]
    yield _gap("conditional exports, points", conditional["exports"] - exports, 1e-6)
    yield must_fail(_gap("the same, by full equilibrium", full["exports"] - exports, 1e-6))
    # The book's loop stops at a tolerance of 0.01, so these are loose targets.
    for ours, theirs in (("real_wage", "real_gdp"), ("price_index", "imr")):
        published = book[f"{theirs}_full_pct"]
        yield _gap(f"full {theirs}, points", full[ours] - published, limits[theirs])
    gaps = conditional["real_wage"] - book["real_gdp_full_pct"]
    yield must_fail(_gap("real_gdp by conditional equilibrium", gaps, limits["real_gdp"]))


def _border() -> Iterator[Check]:
    data = advanced_guide._panel().query("year == 2006")
    fit = advanced_guide._border()
    solve = partial(_solve, data, fit=fit, changes={"intl_border": 0}, baseline="fitted")
    return _guide("border", solve, 1, {"real_gdp": 1, "imr": 1})


def _nafta() -> Iterator[Check]:
    panel = advanced_guide._panel()
    fit, data = advanced_guide._three_way(panel), panel.query("year == 1994")
    slope, home = fit.coef()["rta"], data["intl_border"] == 0
    costs = data["pair_id"].map(fit.fixef()["pair_id"])
    at_home = costs[home].set_axis(data["exporter"][home])
    costs -= (data["exporter"].map(at_home) + data["importer"].map(at_home)) / 2
    # Pairs that never trade take their costs from geography.
    costs = costs.fillna(advanced_guide._second_stage().predict(data, "eta"))
    data = data.assign(costs=costs + slope * data["rta"])
    means = hp.ppml("trade ~ 1 | exporter + importer", data, offset="costs").predict()
    members = data["exporter"].isin(_NAFTA) & data["importer"].isin(_NAFTA)
    data = data.assign(trade=means, effect=-slope * data["rta"] * members)
    solve = partial(_solve, data, effect="effect")
    return _guide("nafta", solve, -1, {"real_gdp": 0.1, "imr": 0.1})


CASES = {
    "ge_additive": partial(_stata, "additive", "multiplicative"),
    "ge_multiplicative": partial(_stata, "multiplicative", "additive"),
    "identities": _identities,
    "guide_border": _border,
    "guide_nafta": _nafta,
}
