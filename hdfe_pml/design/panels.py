"""Lags, leads and differences, found by time and not by row order."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Integers
from hdfe_pml.design.periods import coded_time_notes, count_periods
from hdfe_pml.design.tables import as_floats, holds_numbers
from hdfe_pml.errors import DataError, SpecificationError, plural, warn


@dataclass(frozen=True)
class Panel:
    """What Stata's `xtset` or fixest's `panel.id` declares."""

    ids: tuple[str, ...]
    time: str
    delta: int | None  # None for the longest step that the times keep to
    fitted_times: pd.Series | None = field(default=None, compare=False)  # which fix the step

    @classmethod
    def of(cls, panel: str | list[str] | None, time: str | None, delta: object) -> "Panel | None":
        """From the caller's arguments. None if they declare nothing."""
        if isinstance(delta, bool) or not isinstance(delta, Integral) or int(delta) < 1:
            raise SpecificationError(f"delta must be a whole number of at least 1, not {delta!r}.")
        if time is None:
            if panel is not None or delta != 1:
                raise SpecificationError("panel and delta need time. Name the column of periods.")
            return None
        ids = [] if panel is None else panel if isinstance(panel, list | tuple) else [panel]
        if not all(isinstance(name, str) for name in [*ids, time]):
            raise SpecificationError(
                "time must be the name of a column, and panel a name or a list of names."
            )
        return cls(tuple(part for name in ids for part in name.split("#")), time, int(delta))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that place a row."""
        return (*self.ids, self.time)

    def fitted_on(self, frame: pd.DataFrame) -> "Panel":
        """So that lags among other rows count the steps of these."""
        return replace(self, fitted_times=frame[self.time].drop_duplicates().dropna())


class Calendar:
    """Finds the row of the same panel at another time."""

    def __init__(self, panel: Panel, frame: pd.DataFrame) -> None:
        self.panel, self.frame = panel, frame
        times, fitted = _on_one_scale(frame[panel.time], panel.fitted_times)
        units = np.zeros(len(frame), np.int64)
        placed = ~np.isnan(times)
        for name in panel.ids:
            codes, distinct = pd.factorize(frame[name])
            placed &= codes >= 0
            units = pd.factorize(units * len(distinct) + codes)[0]
        self.rows = np.flatnonzero(placed)
        self.units, self.times = units[placed], times[placed]
        self.periods = pd.Index(np.unique(self.times))
        gaps = np.diff(self.periods)
        steps = gaps if fitted is None else np.diff(fitted)
        self.delta = panel.delta or int(np.gcd.reduce(steps.astype(np.int64))) or 1
        if (self.times % 1).any() or (gaps % self.delta).any():
            remedy = (
                "Recode them, or change delta" if fitted is None else "Keep to the fit's periods"
            )
            raise DataError(
                f"The times in {panel.time!r} must be whole numbers, a multiple of "
                f"delta={self.delta} apart. {remedy}."
            )
        for note in coded_time_notes(self.periods.to_numpy(np.int64), panel.time):
            warn(note)
        self.keys = pd.Index(self._keys(self.times))
        if not self.keys.is_unique:
            repeats = self.rows[self.keys.duplicated()]
            example = ", ".join(f"{n} = {frame[n].iloc[repeats[0]]}" for n in panel.columns)
            raise DataError(
                f"There are repeated times within a panel in {plural(len(repeats), 'row')}, such "
                f"as {example}. Give the panel every column that identifies a series."
            )

    def _keys(self, times: np.ndarray) -> Integers:
        periods = self.periods.get_indexer(times)
        return np.where(periods < 0, -1, self.units * len(self.periods) + periods)

    def shifted(self, column: pd.Series, lag: int, name: str) -> Any:
        """Each row's value so many steps earlier, or missing. `name` is for the message."""
        found = self.keys.get_indexer(self._keys(self.times - lag * self.delta))
        if not (found >= 0).any():
            remedy = ", or set delta to the step between periods" * (self.panel.delta is not None)
            raise DataError(
                f"{name} is missing in every row: no panel has two values of {self.panel.time!r} "
                f"that are {abs(lag) * self.delta} apart. Include those periods{remedy}."
            )
        positions = np.full(len(self.frame), -1)
        positions[self.rows] = np.where(found < 0, -1, self.rows[found])
        if column.dtype.kind in "iub":  # these cannot hold a gap
            column = column.convert_dtypes()
        return column.array.take(positions, allow_fill=True)


def _on_one_scale(
    column: pd.Series, fitted: pd.Series | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """These times and a fit's. Dates are counted in a unit that depends on which of them occur."""
    if fitted is None:
        return _times(column), None
    own = _times(fitted)
    if holds_numbers(column) and holds_numbers(fitted):
        return _times(column), own
    known, times = np.split(_times(pd.concat([fitted, column])), [len(own)])
    if not np.array_equal(np.diff(known), np.diff(own)):
        raise DataError(
            f"{column.name!r} has times between those of the fit, so a lag would mean another "
            "step. Keep to the fit's periods."
        )
    return times, own


def _times(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.where(column.isna(), np.nan, column.array.asi8)
    if holds_numbers(column):
        return as_floats(column, "time")
    codes, labels = pd.factorize(column)
    return np.where(codes < 0, np.nan, count_periods(labels, str(column.name))[0][codes])
