"""The user's table with the columns that a command derives: lags, weights and the `if` mask."""

import math
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Mask
from hdfe_pml.design.panels import Calendar, Panel
from hdfe_pml.design.tables import (
    Table,
    Workspace,
    as_floats,
    header_of,
    holds_numbers,
)
from hdfe_pml.errors import DataError, SpecificationError
from hdfe_pml.stata.dates import as_dates
from hdfe_pml.stata.expressions import Node
from hdfe_pml.stata.functions import Values
from hdfe_pml.stata.variables import Variable


class StataWorkspace(Workspace):
    """`source` holds all that the command needs."""

    def _from_origin(self, columns: list[str], *roles: Collection[str]) -> pd.DataFrame:
        return _read(self.origin, columns, *roles)


def load_variables(
    table: Table,
    variables: Iterable[Variable],
    panel: Panel | None,
    ids: Collection[str],
    numbers: Collection[str],
) -> pd.DataFrame:
    """A new frame with each variable under its name. Lags see all rows, as in Stata."""
    variables = list(dict.fromkeys(variables))
    operated = [variable for variable in variables if variable.operator]
    if operated and panel is None:
        raise SpecificationError(
            f"{operated[0].name} needs to know the time variable. Put xtset firm year before the "
            'command, or give panel and time, as in panel="firm", time="year".'
        )
    needed = [*(variable.column for variable in variables), *(panel.columns if panel else ())]
    names = table.names()
    places = {header: place for place, header in enumerate(names)}
    as_ids = {v.column for v in variables if v.name in ids} | set(panel.ids if panel else ())
    as_numbers = {v.column for v in variables if v.name in numbers}
    # In the table's order, so that a range means the same on the columns a pickle keeps.
    needed = sorted(dict.fromkeys(needed), key=lambda name: places.get(header_of(name, names), 0))
    frame = _read(table, needed, as_ids, as_numbers)
    if panel is not None:
        calendar = Calendar(panel, frame)
        frame = frame.assign(
            **{variable.name: _operated(calendar, variable) for variable in operated}
        )
    return frame


def _operated(calendar: Calendar, variable: Variable) -> Any:
    """Missing wherever a period that is needed is absent."""
    column, order = calendar.frame[variable.column], variable.differences
    if not order:
        return calendar.shifted(column, variable.lag, variable.name)
    numbers = pd.Series(as_floats(column, "differenced variable"))
    return sum(
        (-1) ** k
        * math.comb(order, k)
        * np.asarray(calendar.shifted(numbers, variable.lag + k, variable.name))
        for k in range(order + 1)
    )


def _read(
    table: Table, columns: list[str], ids: Collection[str], numbers: Collection[str]
) -> pd.DataFrame:
    """With empty strings as missing, which is what they are in Stata."""
    frame = table.load(columns, set(ids) & set(columns), set(numbers) & set(columns))
    for name in columns:
        if frame[name].dtype.kind in "OU" and (empty := frame[name].isin([""])).any():
            frame = frame.assign(**{name: frame[name].mask(empty.to_numpy()).array})
    return frame


def numbers_of(expression: Node, frame: pd.DataFrame, role: str) -> Floats:
    """An expression's value on each row."""
    values = expression.evaluate(lambda variable: _values(frame[variable.name]), len(frame))
    if values.dtype != np.float64:
        raise DataError(
            f"The {role} gives text or dates, but must give a number. Compare it with ==."
        )
    return np.broadcast_to(values, len(frame)).astype(np.float64)


def _values(column: pd.Series) -> Values:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if holds_numbers(column):
        values = as_floats(column, "variable")
        if column.dtype.kind in "iu" and (np.abs(values) >= 2**53).any():
            raise DataError(
                f"{column.name!r} has integers too long to compare exactly. Convert it to text."
            )
        return values
    if (days := as_dates(column)) is not None:
        return days
    if pd.api.types.infer_dtype(column, skipna=True) != "string":
        raise DataError(
            f"{column.name!r} is not all numbers, all text or all dates, so an expression cannot "
            "use it. Convert it."
        )
    return column.to_numpy(dtype=object, na_value="")


def rows_in(text: str, length: int) -> Mask:
    """The rows of `in first/last`, counted from 1, or from the end if negative."""
    match = re.fullmatch(r"(-?\d+|[fFlL])(?:\s*/\s*(-?\d+|[fFlL]))?", text)
    if match is None:
        raise SpecificationError(f"'in {text}' is not understood. Write in 1/100, or in -50/l.")
    ends = [int({"f": "1", "l": "-1"}.get(end.lower(), end)) for end in match.groups(match[1])]
    first, last = (end + (length + 1) * (end < 0) for end in ends)
    if not 1 <= first <= last <= length:
        raise SpecificationError(
            f"'in {text}' is out of range. Give rows from 1 to {length:,}, the earlier one first."
        )
    inside = np.zeros(length, bool)
    inside[first - 1 : last] = True
    return inside
