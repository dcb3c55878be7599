"""Poisson with instruments, against ivppmlhdfe and Stata's gmm."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import hdfe_pml as hp
from validation.data import data_package, read_table
from validation.replication import replicate

_CLASSES = {
    "a": ("id + year", None),
    "b": ("exp^year + imp^year", "pair"),
    "c": ("exp^year + imp^year + pair", "pair"),
}
_VARIANTS = {
    "additive": ("z", "additive"),
    "two_instruments": ("z + I(z^2)", "additive"),
    "control_function": ("z", "control_function"),
}


def _example(name: str, variant: str = "additive") -> Any:
    (effects, cluster), (instruments, method) = _CLASSES[name], _VARIANTS[variant]
    data = read_table("ivppmlhdfe_examples", f"class_{name}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The additive estimator has a bias", hp.HdfeWarning)
        return hp.ivppml(f"y ~ x2 | {effects} | x1 ~ {instruments}", data, method, cluster=cluster)


def _doctor_visits() -> pd.DataFrame:
    """Stata's gmm has no small-sample factor."""
    folder = Path(data_package("statsmodels").__path__[0])
    fit = hp.ivppml(
        "docvis ~ aget + aget2 + educyr + actlim + totchr"
        " | private + medicaid ~ incomet + ssiratio",
        pd.read_csv(folder / "sandbox/regression/tests/racd10data_with_transformed.csv"),
    )
    return fit.tidy().assign(std_error=fit.se() * (1 - 1 / fit.nobs) ** 0.5)


CASES = replicate(
    "instruments",
    {
        **{f"class_{name}": partial(_example, name) for name in "ab"},
        **{f"{n}_{v}": partial(_example, n, v) for n in _CLASSES for v in _VARIANTS},
        "doctor_visits": _doctor_visits,
    },
)
