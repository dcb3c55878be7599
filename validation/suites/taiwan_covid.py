"""Tsai and Yang's ppmlhdfe commands: a slope-only effect, weights and two-way clusters."""

import warnings
from collections.abc import Iterator
from functools import partial

import hdfe_pml as hp
from validation.checks import Check, close, equal
from validation.data import read_table
from validation.replication import STORED_RTOL, load_published

_DO_FILE = """
global holidays i.eve i.ny i.cny i.peace i.qingming i.labor i.dragon i.moon i.double10
ppmlhdfe `y' covid19 treatment post $holidays Temp Precp [pweight = population], ///
    absorb(city_no#c.yweek city_no#year city_no#week) vce(cl city_cd yearweek)
"""
_PUBLISHED = load_published("taiwan_covid")


def _run(outcome: str) -> Iterator[Check]:
    data, published = read_table("taiwan_covid", "data"), _PUBLISHED[outcome]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(semi-definite|negative)", hp.HdfeWarning)
        fit = hp.ppmlhdfe(_DO_FILE, data, macros={"y": outcome})
    ratios = fit.tidy(irr=True).rename({"Intercept": "_cons"})
    for term, figures in published["terms"].items():
        for kind, column in ("irr", "estimate"), ("se", "std_error"):
            yield close(f"{kind} {term}", figures[kind], ratios.loc[term, column], rtol=STORED_RTOL)
    if "omitted" in published:
        yield equal("omitted", published["omitted"], list(fit.omitted))


CASES = {outcome: partial(_run, outcome) for outcome in _PUBLISHED}
