"""Weidner and Zylkin's (2021) corrections, against Stata's ppml_fe_bias."""

import warnings
from collections.abc import Iterator
from functools import partial

import hdfe_pml as hp
from validation.checks import Check, close, printed
from validation.data import read_table

_SIDES = "exporter^year + importer^year"
_THREE_WAY = f"{_SIDES} + exporter^importer"
_TWO_WAY_ERRORS = {
    "ln_distw": "0.0463104",
    "contig": "0.0734243",
    "colony": "0.1115109",
    "comlang_off": "0.0765570",
    "comleg": "0.0490544",
    "fta": "0.0908957",
}


def _three_way(name: str, category: str, bias: float, error: float, split: str) -> Iterator[Check]:
    """Stata prints ten decimals, of a fit converged to fewer. The split is an unpublished check."""
    panel = read_table(name, "trade").query("category == @category")
    fit = hp.ppml(f"trade ~ fta | {_THREE_WAY}", panel, cluster="exporter^importer")
    corrected = hp.gravity.bias_correction(fit, time="year")
    yield close("bias", bias, corrected.bias["fta"], atol=1e-9)
    yield close("adjusted error", error, corrected.se()["fta"], atol=1e-9)
    halves = [sorted({*panel["exporter"], *panel["importer"]})[::2]]
    jackknife = hp.gravity.bias_correction(fit, time="year", method="jackknife", splits=halves)
    yield printed("one alternating split", split, jackknife.coef()["fta"])


def _two_way() -> Iterator[Check]:
    panel = read_table("weidner_zylkin", "trade").query("category == 'MANUF'")
    fit = hp.ppml(f"trade ~ {' + '.join(_TWO_WAY_ERRORS)} | {_SIDES}", panel)
    errors = hp.gravity.bias_correction(fit, time="year").se()
    yield from (
        printed(f"error {name}", text, errors[name]) for name, text in _TWO_WAY_ERRORS.items()
    )


def _home_sales() -> Iterator[Check]:
    """An unpublished check."""
    fit = hp.ppml(
        f"trade ~ rta | {_THREE_WAY}", read_table("advanced_guide", "panel").query("year % 4 == 2")
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Home sales", hp.HdfeWarning)
        corrected = hp.gravity.bias_correction(fit, time="year")
    yield printed("bias", "-0.0773437", corrected.bias["rta"])
    yield printed("adjusted error", "0.1203844", corrected.se()["rta"])


CASES = {
    "weidner_zylkin": partial(
        _three_way, "weidner_zylkin", "MANUF", 0.0076567524, 0.0419558558, "0.1389727"
    ),
    "trade_fta": partial(
        _three_way, "ppmlhdfe_trade_fta", "TOTAL", 0.0060619547, 0.0527904093, "0.1652377"
    ),
    "two_way": _two_way,
    "home_sales": _home_sales,
}
