"""ppmlhdfe on the 1978 automobiles: weights, exposure, saved effects and stored results."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import hdfe_pml as hp
from validation.checks import Check, close, equal
from validation.data import r_dataset
from validation.replication import STORED_RTOL, load_published

_PUBLISHED = load_published("auto_weights_exposure")
_UNCONVERGED = {("offset_absorb", "rss"), ("offset_absorb", "rmse")}
_WHY = "Stata's fit stopped early: our means equal a dense Newton solution to 2e-14"


def _run(case: str) -> Iterator[Check]:
    cars, published = r_dataset("causaldata", "auto"), _PUBLISHED[case]
    cars = cars.assign(W=cars["foreign"] + 1, gear_ratio=cars["gear_ratio"].astype(np.float32))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(semi-definite|give it as)", hp.HdfeWarning)
        fit = hp.ppmlhdfe(published["command"], cars)
    for kind, ours in ("b", fit.coef()), ("variances", fit.se() ** 2):
        for (term, value), theirs in zip(ours.items(), published[kind], strict=True):
            yield close(f"{kind} {term}", theirs, value, rtol=STORED_RTOL)
    for name, theirs in published["e"].items():
        if isinstance(theirs, int):
            yield equal(name, theirs, fit.e[name])
        elif (case, name) in _UNCONVERGED:
            yield replace(close(name, theirs, fit.e[name], rtol=3e-5), note=_WHY)
        else:
            yield close(name, theirs, fit.e[name], rtol=STORED_RTOL)
    for name, values in published.get("rows_1_3_74", {}).items():
        for row, theirs in zip((1, 3, 74), values, strict=True):
            yield close(
                f"{name}[{row}]", theirs, fit.variables[name].iloc[row - 1], rtol=STORED_RTOL
            )


CASES = {case: partial(_run, case) for case in _PUBLISHED}
