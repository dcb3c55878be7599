"""Time as people code it: counts, dates, periods, and numbers such as 202012."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.errors import DataError, plural

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].+)?)?")
_QUARTER = re.compile(r"\d{4}-?[Qq][1-4]")
# By what the year is multiplied: the largest remainder, and what that stands for.
_CODES = {10: (4, "quarter"), 100: (53, "month or week"), 1000: (366, "day"), 10000: (1231, "day")}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def count_periods(labels: Iterable[object], name: str) -> tuple[Integers, str]:
    """Each label as a number of steps, and the step in words unless the labels are numbers."""
    values = pd.Series(list(labels), dtype=object)
    numbers = pd.to_numeric(values.astype(str), errors="coerce").to_numpy(float)
    whole = (np.abs(numbers) < 2**53) & (numbers == np.round(numbers))
    if whole.all():
        return numbers.astype(np.int64), ""
    times = [_as_time(value) for value in values]
    if all(isinstance(time, pd.Timestamp) for time in times):
        return _calendar_steps(times)
    if len({getattr(time, "freq", None) for time in times}) == 1 and times[0] is not None:
        periods = pd.PeriodIndex(times)
        counts = (periods.asi8 - periods.asi8.min()) // periods.freq.n
        units = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "B": "business day"}
        unit = (units | {"D": "day"}).get(periods.freq.rule_code[0], periods.freq.rule_code)
        return counts, plural(periods.freq.n, unit)
    unread = values[~whole & np.array([time is None for time in times])]
    raise DataError(
        f"The time column {name!r} must hold whole numbers, dates or periods, all of one kind"
        f"{f', not {unread.iloc[0]!r}' if len(unread) else ''}. Convert it with "
        "pandas.to_datetime, or count periods in a new column, such as 12 * year + month."
    )


def instants(labels: Iterable[object]) -> Floats:
    """The start of each date or period, in seconds by the local clock. NaN for anything else."""
    times = (getattr(time, "start_time", time) for time in map(_as_time, labels))
    return np.array(
        [np.nan if t is None else t.tz_localize(None).timestamp() for t in times], float
    )


def _as_time(value: object) -> pd.Timestamp | pd.Period | None:
    """Text counts only in forms that cannot be misread, unlike 01/02/2020."""
    try:
        if isinstance(value, pd.Period) or (isinstance(value, str) and _QUARTER.fullmatch(value)):
            return pd.Period(value)
        is_text = isinstance(value, str) and _ISO_DATE.fullmatch(value)
        return pd.Timestamp(value) if is_text or isinstance(value, date | np.datetime64) else None
    except ValueError:
        return None


def _calendar_steps(times: list[pd.Timestamp]) -> tuple[Integers, str]:
    """In the longest step that the dates keep to, by the local clock unless it is below a day."""
    local = pd.DatetimeIndex([time.tz_localize(None) for time in times])
    days = local.to_numpy().astype("M8[D]")
    months, numbers = days.astype("M8[M]").astype(np.int64), days.astype(np.int64)
    weeks, distinct = (numbers + 3) // 7, local.nunique()
    gaps = np.diff(np.unique(numbers))
    if len(gaps) + 1 < distinct:
        instants = pd.to_datetime(times, utc=True).as_unit("us").asi8
        counts, step = _in_steps(instants)
        unit = next((unit for unit, size in _SECONDS.items() if step % (size * 10**6) == 0), None)
        return counts, plural(step / 10**6 / _SECONDS[unit], unit) if unit else f"{step / 1e6:g} s"
    # A few days' play allows for the first or last business day of a month.
    play = min(np.ptp(local.day), np.ptp(local.days_in_month - local.day))
    if len(np.unique(months)) == distinct and play < 7 and not (gaps == 28).all():
        counts, step = _in_steps(months)
        return counts, {3: "1 quarter", 12: "1 year"}.get(step) or (
            plural(step, "month") if step % 12 else plural(step // 12, "year")
        )
    if len(np.unique(weeks)) == distinct and 2 * np.count_nonzero(gaps % 7 == 0) >= len(gaps):
        counts, step = _in_steps(weeks)
        return counts, plural(step, "week")
    if np.is_busday(days).all() and (gaps == 1).any():
        return np.busday_count(days.min(), days), "1 business day"
    counts, step = _in_steps(numbers)
    return counts, plural(step, "day")


def _in_steps(counts: Integers) -> tuple[Integers, int]:
    step = int(np.gcd.reduce(counts - counts.min())) or 1
    return (counts - counts.min()) // step, step


def coded_time_notes(periods: Integers, name: str) -> tuple[str, ...]:
    """For sorted, distinct numbers that look like a year beside a quarter, month or day."""
    if (part := _part_before_year(periods)) is not None:
        return (
            f"{name!r} looks like a {part} followed by a year, which puts the periods out of order "
            "and far apart. Use pandas periods, or a count such as 12 * year + month.",
        )
    for base, (largest, part) in _CODES.items():
        years, rest = np.divmod(periods, base)
        runs = periods // 100 if base == 10000 else years
        jumps = np.flatnonzero(np.diff(runs))
        if not (0 < len(jumps) < len(periods) - 1 and (rest <= largest).all()):
            continue
        # Plain counts could pass for years of two digits, so those must end and begin cleanly.
        wraps = (rest[jumps] >= {10: 4, 100: 12}.get(base, 360)) & (rest[jumps + 1] == 1)
        is_short = (years >= 0).all() and (years < 200).all() and wraps.mean() > 0.5
        if is_short or ((years >= 1500) & (years < 2300)).all():
            before, after = periods[jumps[0] : jumps[0] + 2]
            return (
                f"{name!r} looks like a year followed by a {part}. Lags take {before} and {after} "
                f"to be {after - before:,} periods apart, so those across such a jump are lost. "
                "Use pandas periods, or a count such as 12 * year + month.",
            )
    return ()


def _part_before_year(periods: Integers) -> str | None:
    first, years = np.divmod(periods, 10000)
    are_years = ((years >= 1800) & (years < 2200) & (first >= 1) & (first <= 53)).all()
    if not are_years or len(np.unique(first)) < 2:
        return None
    return "quarter" if first.max() <= 4 else "month or week"


def same_time(levels: Iterable[object], named: object) -> Mask:
    """The one level, if any, that is the date or period named, or contains it or lies in it."""
    is_span = isinstance(named, str) and re.fullmatch(r"\d{4}(-\d\d(-\d\d)?)?", named)
    wanted = _as_time(named)
    if is_span and (wanted is not None or len(str(named)) == 4):
        wanted = pd.Period(named)
    found = np.array([_overlap(_as_time(level), wanted) for level in levels], bool)
    return found & (found.sum() == 1)


def categorical(
    data: pd.Series, contrasts: Any = None, *, _state: dict[str, object], **options: Any
) -> object:
    """formulaic's `C()`, where a base that is a date or a period may be written as text."""
    from formulaic.transforms.contrasts import C

    if isinstance(base := getattr(contrasts, "base", None), str):
        if "base" not in _state:  # remembered, since new rows need not have it
            levels = pd.Series(data).unique()
            _state["base"] = next(iter(levels[same_time(levels, base)]), base)
        contrasts = replace(contrasts, base=_state["base"])
    return C(data, contrasts, **options)


def _overlap(
    first: pd.Timestamp | pd.Period | None, second: pd.Timestamp | pd.Period | None
) -> bool:
    if first is None or second is None:
        return False
    if getattr(first, "tz", None) and getattr(second, "tz", None):
        return first == second
    (start, end), (other_start, other_end) = (
        (time.start_time, time.end_time)
        if isinstance(time, pd.Period)
        else (time.tz_localize(None),) * 2
        for time in (first, second)
    )
    return start <= other_end and other_start <= end
