"""When each unit is treated, and which cohorts and periods get a coefficient."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.design.codes import Coder
from hdfe_pml.design.dataset import index_of
from hdfe_pml.design.indicators import level_text
from hdfe_pml.design.periods import coded_time_notes, count_periods, instants
from hdfe_pml.design.tables import as_floats
from hdfe_pml.errors import DataError, plural, warn

UNTREATED, UNKNOWN = -1, -2  # in place of a cell


class Timing(NamedTuple):
    """The columns and choices that say who is treated when."""

    unit: tuple[str, ...]
    time: str
    column: str
    is_dummy: bool  # the column holds the treatment, and not the cohort
    control: str
    anticipation: int


class Cell(NamedTuple):
    """A cohort in a period. Labels are numbers, or text for dates."""

    cohort: Any
    period: Any
    event: int
    is_before: bool  # the cohort's reference period, so that it should have no effect


class Adoption(NamedTuple):
    """The last cohort is that of the controls, which have no cells."""

    units: pd.Index
    cohort_of_unit: Integers
    periods: pd.Index
    table: Integers  # by cohort and period: the cell
    cells: tuple[Cell, ...]
    references: tuple[int, ...]  # event times
    cohort_labels: tuple[Any, ...]
    notes: tuple[str, ...]

    def place(self, frame: pd.DataFrame, timing: Timing) -> tuple[Integers, Integers]:
        """Each row's cohort and period, or -1 if that is not known."""
        units = self.units.get_indexer(index_of(frame[list(timing.unit)]))
        periods = self.periods.get_indexer(index_of(frame[[timing.time]]))
        return np.append(self.cohort_of_unit, -1)[units], periods


class Rows(NamedTuple):
    """Codes for each row of the data, valid where it is kept."""

    kept: Mask
    units: Integers
    cohorts: Integers
    periods: Integers


def read_adoption(
    frame: pd.DataFrame, coder: Coder, timing: Timing, usable: Mask
) -> tuple[Adoption, Rows]:
    """Rows that are not usable still tell when a unit was treated."""
    known = np.flatnonzero(frame[[*timing.unit, timing.time]].notna().all(axis=1))
    units, count = coder.interaction(timing.unit)
    examples = np.zeros(count, np.int64)
    examples[units[known]] = known
    periods, labels, clock, moments = _calendar(frame[timing.time])
    if timing.is_dummy:
        usable = usable & frame[timing.column].notna().to_numpy()
        starts = _first_treated(frame, timing, known, units, moments[periods], count)
        notes = _gap_notes(units[usable], periods[usable], np.searchsorted(moments, starts))
    else:
        starts, notes = _cohorts(frame, timing, known, units, labels, moments, count)
    if not usable.any():
        raise DataError(
            f"{timing.column!r} is missing in every row that could be used. Fill it in."
        )
    dates, cohort_of_unit = np.unique(starts, return_inverse=True)
    names, counts = _cohort_labels(dates, _positions(dates, moments), labels, clock, moments)
    onsets = np.searchsorted(clock, counts - timing.anticipation)  # from then on it is no control
    cohorts = cohort_of_unit[units]
    has_before = np.bincount(units[usable & (periods < onsets[cohorts])], minlength=count) > 0
    kept = usable & has_before[units]
    if lost := len(np.unique(units[usable & ~kept])):
        rows = plural(int((usable & ~kept).sum()), "row")
        notes.append(f"Left out {plural(lost, 'unit')} with no untreated period ({rows}).")
    if not kept.any():
        raise DataError(
            f"No unit has an untreated period. Check {timing.column!r} against {timing.time!r}."
        )
    last = int(periods[kept].max())
    if (end := onsets[cohorts[kept]].max()) <= last:
        rows = plural(int((kept & (periods >= end)).sum()), "row")
        notes.append(
            f"No unit is never treated, so the last cohort is the control, and the periods from "
            f"{level_text(labels[int(end)])} on are left out ({rows})."
        )
        kept, last = kept & (periods < end), int(end) - 1
    treated = np.flatnonzero(
        (onsets <= last) & (np.bincount(cohorts[kept], minlength=len(dates)) > 0)
    )
    renumbered = np.full(len(dates), len(treated))
    renumbered[treated] = np.arange(len(treated))
    cohorts = renumbered[cohorts]
    present = np.zeros((len(treated) + 1, len(labels)), bool)
    present[cohorts[kept], periods[kept]] = True
    table, cells, references = np.where(present, UNTREATED, UNKNOWN), list[Cell](), set()
    for cohort, at in enumerate(treated):
        seen = np.flatnonzero(present[cohort])
        before = seen[seen < onsets[at]]
        for period in np.setdiff1d(seen, before[-1:] if timing.control == "never" else before):
            table[cohort, period] = len(cells)
            cells.append(
                Cell(
                    names[at],
                    _plain(labels[period]),
                    int(clock[period] - counts[at]),
                    bool(period < onsets[at]),
                )
            )
        references |= {int(clock[before[-1]] - counts[at])} if timing.control == "never" else set()
    if not any(cell.event >= 0 for cell in cells):
        raise DataError(
            "No row is treated while another unit is not, so there is no effect to estimate. "
            f"Check that {timing.column!r} and {timing.time!r} are in the same units. For repeated "
            "cross-sections, give a group as the unit."
        )
    is_unit = np.bincount(units[known], minlength=count) > 0
    adoption = Adoption(
        index_of(frame[list(timing.unit)].take(examples[is_unit])),
        np.where(has_before, renumbered[cohort_of_unit], -1)[is_unit],
        labels,
        table,
        tuple(cells),
        tuple(sorted(references)),
        tuple(names[at] for at in treated),
        tuple(notes),
    )
    return adoption, Rows(kept, units, cohorts, periods)


def _calendar(column: pd.Series) -> tuple[Integers, pd.Index, Integers, Floats]:
    """Each row's period; then by period its label, its count in steps, and its moment."""
    codes, distinct = pd.factorize(column)
    labels = index_of(pd.DataFrame({column.name: distinct}))
    clock, step = count_periods(labels, str(column.name))
    order = np.argsort(clock)
    for note in () if step else coded_time_notes(clock[order], str(column.name)):
        warn(note)
    moments = instants(labels[order]) if step else clock[order].astype(float)
    return np.argsort(order)[codes], labels[order], clock[order], moments


def _first_treated(
    frame: pd.DataFrame,
    timing: Timing,
    known: Integers,
    units: Integers,
    moments: Floats,
    count: int,
) -> Floats:
    treatment = as_floats(frame[timing.column], "treatment")[known]
    if not np.isin(treatment[~np.isnan(treatment)], (0, 1)).all():
        raise DataError(f"The treatment {timing.column!r} must be 0 or 1. For dates, use cohort=.")
    on, off, starts = known[treatment == 1], known[treatment == 0], np.full(count, np.inf)
    np.minimum.at(starts, units[on], moments[on])
    if len(ended := off[moments[off] >= starts[units[off]]]):
        raise DataError(
            f"The treatment {timing.column!r} switches off in "
            f"{_described(frame, timing, units, ended)}. This estimator needs it to stay on: leave "
            "out those units, or their rows from then on."
        )
    return starts


def _gap_notes(units: Integers, periods: Integers, firsts: Integers) -> list[str]:
    """`firsts` has each unit's first treated period."""
    last, seen = np.full(len(firsts), -1), np.unique(periods)
    before = periods < firsts[units]
    np.maximum.at(last, units[before], periods[before])
    skipped = np.searchsorted(seen, firsts) - np.searchsorted(seen, last) > 1
    count = int((skipped & (last >= 0) & (firsts <= periods.max(initial=0))).sum())
    return [
        f"There is a gap just before the first treated row of {plural(count, 'unit')}, whose "
        "treatment may have begun earlier. If you know when, give cohort=."
    ] * bool(count)


def _cohorts(
    frame: pd.DataFrame,
    timing: Timing,
    known: Integers,
    units: Integers,
    labels: pd.Index,
    moments: Floats,
    count: int,
) -> tuple[Floats, list[str]]:
    """As moments, with infinity for never; and notes."""
    codes, distinct = pd.factorize(frame[timing.column])
    values = pd.Series(list(distinct), dtype=object)
    if isinstance(labels[0], pd.Period) and str(labels[0]).isdigit():  # years count as numbers
        values = values.map(lambda v: pd.Period(v, labels[0].freq) if isinstance(v, date) else v)
    numbers = np.array(pd.to_numeric(values.astype(str), errors="coerce"), float)
    is_never = (numbers == 0) | (numbers == np.inf)
    is_dated = bool(count_periods(frame[timing.time].dropna().iloc[:1], timing.time)[1])
    dates = instants(values) if is_dated else numbers
    is_bad = (np.isnan(dates) if is_dated else np.trunc(dates) != dates) & ~is_never
    if is_bad.any():
        raise DataError(
            f"The cohort {timing.column!r} must be a {'date' if is_dated else 'whole number'}, "
            f"like {timing.time!r}, but holds {values[is_bad].iloc[0]!r}. For never, write 0 or "
            "leave it missing."
        )
    notes = []
    if not is_dated and moments[0] <= 0 <= moments[-1] and (numbers == 0).any():
        notes.append(
            f"A cohort of 0 means never treated, but 0 is also a period in {timing.time!r}."
        )
        if moments[0] < 0 or (codes[known] < 0).any() or (numbers > moments[-1]).any():
            raise DataError(
                f"{notes[0]} Add a constant to both columns, and leave it missing for never."
            )
    if is_dated:
        dates = _on_calendar(dates, labels, moments, timing)
    by_row = np.append(np.where(is_never, np.inf, dates), np.inf)[codes[known]]
    starts = np.full(count, np.inf)
    starts[units[known]] = by_row
    if len(others := known[starts[units[known]] != by_row]):
        raise DataError(
            f"The cohort {timing.column!r} varies within "
            f"{_described(frame, timing, units, others)}. Give each unit its first treated period "
            "in all its rows, or use treatment=."
        )
    return starts, notes


def _on_calendar(dates: Floats, labels: pd.Index, moments: Floats, timing: Timing) -> Floats:
    """A date belongs to the period that holds it, or else moves up to the next time."""
    is_span = isinstance(labels[0], pd.Period) or bool(re.search("[Qq]", str(labels[0])))
    ends = instants(pd.Period(label) + 1 for label in labels) - 1e-3 if is_span else moments
    placed = np.where(dates <= ends[-1], moments[np.searchsorted(ends[:-1], dates)], dates)
    if not is_span and (moved := (placed > dates) & (dates > moments[0])).any():
        warn(
            f"Of the dates in {timing.column!r}, {moved.sum():,} fall between those in "
            f"{timing.time!r}, and count from the next. If a time stands for the span that starts "
            "then, convert both columns with .dt.to_period()."
        )
    return placed


def _positions(dates: Floats, moments: Floats) -> Floats:
    """Of the first period from each date on. Beyond the sample, its last step goes on."""
    step = np.diff(moments)[-1] if len(moments) > 1 else 1
    beyond = len(moments) - 1 + np.maximum(np.ceil((dates - moments[-1]) / step - 0.1), 1)
    return np.where(dates > moments[-1], beyond, np.searchsorted(moments, dates))


def _cohort_labels(
    dates: Floats, firsts: Floats, labels: pd.Index, clock: Integers, moments: Floats
) -> tuple[list[Any], Floats]:
    """And each cohort's count in the calendar's steps."""
    if np.array_equal(clock, moments):
        return [int(start) if np.isfinite(start) else None for start in dates], dates
    places = np.minimum(firsts, len(labels) - 1).astype(int)
    names = [
        _plain(labels[at]) + f" + {n:.0f}" * bool(n)
        for at, n in zip(places, firsts - places, strict=True)
    ]
    return names, clock[places] + firsts - places


def _plain(label: Any) -> Any:
    text = level_text(label)
    return int(text) if text.lstrip("-").isdigit() and not isinstance(label, pd.Period) else text


def _described(
    frame: pd.DataFrame, timing: Timing, units: Integers, rows: Sequence[int] | Integers
) -> str:
    example = ", ".join(f"{name} = {frame[name].iloc[rows[0]]}" for name in timing.unit)
    return f"{plural(len(np.unique(units[rows])), 'unit')}, such as {example}"
