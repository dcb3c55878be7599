"""fixest's `l(x, k)`, `f(x, k)` and `d(x, k)`, as columns that are made before rows are dropped."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.design.expressions import Expression
from hdfe_pml.design.model import Model
from hdfe_pml.design.panels import Calendar
from hdfe_pml.design.r_syntax import is_lag
from hdfe_pml.design.syntax import lag_arguments
from hdfe_pml.design.tables import Table, Workspace, as_floats
from hdfe_pml.errors import SpecificationError, warn

_DEEPEST = 8


class _Lag(NamedTuple):
    letter: str
    values: Expression
    steps: int

    @classmethod
    def of(cls, name: str) -> "_Lag":
        code, counts = lag_arguments(name)
        if len(counts) > 1:
            raise SpecificationError(
                f"{name} makes several columns, so it must be a term of its own. Give one lag."
            )
        return cls(name[0], Expression.parse(code), counts[0])


def _unwrapped(name: str) -> tuple[Expression, int]:
    """What it lags, and by how much in all. Anything else lags itself by 0."""
    with suppress(SpecificationError):  # a column of the data may have any name
        if is_lag(name):
            letter, values, steps = _Lag.of(name)
            if letter == "d":
                return Expression.of_column(f"d({values.text}, {steps})"), 0
            values, inner = _unwrapped(values.column) if values.column else (values, 0)
            return values, inner + (steps if letter == "l" else -steps)
    return Expression.of_column(name), 0


def synonyms(names: Iterable[str], respelt: Mapping[str, str]) -> dict[str, str]:
    """One name for all spellings of a variable: `x` for `l(x, 0)`, and `l(x)` for `l(x, 1)`."""
    chosen: dict[tuple[str, int], str] = {}
    found = {}
    for name in names:
        values, steps = _unwrapped(name)
        is_plain = not steps and values.column is not None and not is_lag(values.text)
        key = respelt.get(values.text, values.text), steps
        found[name] = chosen.setdefault(key, values.text if is_plain else name)
    return found


def shares_values(first: str, second: str) -> bool:
    """Whether both take one column at one lag, as `l(x)` and `l(log(x))`, or `x` and `l(x, 0)`."""
    (one, steps), (other, other_steps) = _unwrapped(first), _unwrapped(second)
    return steps == other_steps and not set(one.variables).isdisjoint(other.variables)


def is_difference_of(name: str, column: str) -> bool:
    """Whether it is spelt as one, as `d(log(x))` and Stata's `D.x` are."""
    word = re.escape(column)
    pattern = rf"(?s)(F\d*)?D\d*\.{word}|(f\()?d\(.*(?<![\w.]){word}(?![\w.(]).*"
    return re.fullmatch(pattern, name) is not None


def with_lags(table: Table, model: Model, names: list[str]) -> tuple[Table, Model]:
    """With those of the names that are lags, and with a model that remembers their step."""
    known = table.names()

    def lags_in(names: Any, depth: int = 0) -> Iterator[tuple[str, _Lag]]:
        for name in names:
            if name not in known and is_lag(name):
                if depth > _DEEPEST:
                    raise SpecificationError(f"{name} is nested too deeply. Make it a column.")
                lag = _Lag.of(name)
                yield from lags_in(lag.values.variables, depth + 1)
                yield name, lag

    if not (lags := dict(lags_in(names))):
        return table, model
    if model.panel is None:
        raise SpecificationError(
            f'{next(iter(lags))} needs the unit and the time. Give them as in panel_id="id + year".'
        )
    needed = [name for lag in lags.values() for name in lag.values.variables if name not in lags]
    frame = table.load(list(dict.fromkeys([*model.panel.columns, *needed])), model.panel.ids)
    calendar, is_new = Calendar(model.panel, frame), model.panel.fitted_times is not None
    panel = model.panel if is_new else model.panel.fitted_on(frame)
    for name, (letter, values, count) in lags.items():
        if is_new:
            values.require_row_by_row()
        column = frame[values.column] if values.column else values.on_all_rows(frame)
        if calendar.delta > 2 and count and count % calendar.delta == 0:
            warn(
                f"{name} reaches {abs(count) * calendar.delta} in {model.panel.time!r}, since lags "
                f"count steps of {calendar.delta}. For Stata's L{abs(count)}., write "
                f"{count // calendar.delta} in place of {count}."
            )
        earlier = calendar.shifted(column, -count if letter == "f" else count, name)
        if letter == "d":
            earlier = np.subtract(
                *(as_floats(pd.Series(c, name=name), "term") for c in (column, earlier))
            )
        frame = frame.assign(**{name: earlier})
    workspace = Workspace(frame[list(lags)], respelt=table.respelt, origin=table)
    return workspace, replace(model, panel=panel)
