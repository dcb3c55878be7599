"""Calls of fepois as R users write them, against the results of fixest 0.14.2."""

import json
import re
from collections.abc import Iterator
from functools import partial

import pandas as pd

import hdfe_pml as hp
from validation.checks import Check, close, equal
from validation.data import data_file, read_table
from validation.replication import STORED_RTOL

CALLS = 35
_OUR_NAMES = {"I(I(x^2))": "I(x^2)"}  # fixest wraps a power once more


def _estimates(
    formula: str, data: pd.DataFrame, **arguments: str
) -> list[tuple[int, pd.DataFrame]]:
    if sunab := re.search(r" \+ sunab\((\w+), (\w+)\)", formula):
        return [_as_staggered(formula.replace(sunab[0], ""), data, *sunab.groups(), **arguments)]
    fits = hp.fit_many(formula, data, convention="fixest", **arguments).values()
    return [(fit.nobs, fit.tidy().drop("Intercept")) for fit in fits]


def _as_staggered(
    formula: str, data: pd.DataFrame, cohort: str, time: str, **arguments: str
) -> tuple[int, pd.DataFrame]:
    timing = {"unit": "id", "time": time, "cohort": cohort, "control": "never"}
    fit = hp.staggered(formula, data, **timing, convention="fixest", **arguments)
    own = fit.tidy().drop("Intercept").filter(regex="^[^:]*$", axis=0)
    return fit.nobs, pd.concat([own, fit.aggregate("event").add_prefix(f"{time}::", axis=0)])


def _run(number: int) -> Iterator[Check]:
    call = json.loads(data_file("fixest_calls", "published.json").read_text())[number]
    arguments = {name.replace(".", "_"): value for name, value in call["arguments"].items()}
    results = _estimates(call["formula"], read_table("fixest_calls", "panel"), **arguments)
    yield equal(f"models of {call['formula']}", len(call["fits"]), len(results))
    for theirs, (nobs, table) in zip(call["fits"], results, strict=False):
        names = [_OUR_NAMES.get(name, name) for name in theirs["coef"]]
        yield equal("N and terms", (theirs["nobs"], names), (nobs, list(table.index)))
        for kind, column in ("coef", "estimate"), ("se", "std_error"):
            for (name, value), ours in zip(theirs[kind].items(), table[column], strict=False):
                yield close(f"{kind} {name}", value, ours, rtol=STORED_RTOL)


CASES = {f"call_{number + 1}": partial(_run, number) for number in range(CALLS)}
