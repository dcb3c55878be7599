"""Staggered treatment, against etwfe, jwdid and fixest's sunab."""

import warnings
from functools import cache
from typing import Any

import pandas as pd

import hdfe_pml as hp
from validation.data import read_table
from validation.replication import replicate


@cache
def _counties(convention: str) -> Any:
    """With effects by cohort, as etwfe and jwdid's method(poisson) have them."""
    return hp.staggered(
        "emp ~ lpop | first_treat + year",
        read_table("mpdta", "panel"),
        unit="countyreal",
        time="year",
        cohort="first_treat",
        convention=convention,
    )


@cache
def _gravity() -> Any:
    formula = "trade ~ 1 | pair + exporter^year + importer^year"
    data = read_table("jwdid_gravity", "panel")
    return hp.staggered(formula, data, unit="pair", time="year", cohort="cohort", control="never")


def _sunab() -> pd.DataFrame:
    fit = hp.staggered(
        "y ~ x1 | id + year",
        read_table("base_stagg", "panel"),
        unit="id",
        time="year",
        cohort="year_treated",
        control="never",
        family="linear",
        convention="fixest",
    )
    return pd.concat([fit.tidy(), _averages(fit, "log")])


def _averages(fit: Any, scale: str) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*effective clusters", hp.HdfeWarning)
        tables = [
            fit.aggregate(by, scale).add_prefix(f"{by} ", axis=0)
            for by in ("event", "cohort", "period")
        ]
        return pd.concat([fit.aggregate(scale=scale), *tables])


CASES = replicate(
    "staggered",
    {
        "etwfe_cells": lambda: _counties("fixest"),
        "etwfe_event_log": lambda: _averages(_counties("fixest"), "log"),
        "etwfe_event_level": lambda: _averages(_counties("fixest"), "level"),
        "jwdid_cells": lambda: _counties("stata"),
        "jwdid_gravity_log": lambda: _averages(_gravity(), "log"),
        "jwdid_gravity_level": lambda: _averages(_gravity(), "level"),
        "sunab_linear": _sunab,
    },
)
