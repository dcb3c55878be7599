"""Stata's dates, which count days, months or quarters from the start of 1960."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from hdfe_pml.errors import SpecificationError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = np.datetime64("1960-01-01")
_LIMIT = 3_000_000  # days either way, beyond which Stata has no dates
DAY, MONTH, QUARTER = 0, 1, 3  # a unit's length in months
# The functions that give a date, and its unit.
UNITS = dict.fromkeys(("td", "mdy", "dofm", "dofq"), DAY)
UNITS |= dict.fromkeys(("tm", "ym", "mofd"), MONTH) | dict.fromkeys(("tq", "yq", "qofd"), QUARTER)
LITERALS = {"td": "01jan2020", "tm": "2020m1", "tq": "2020q1"}


def literal(function: str, text: str) -> float:
    """What `td(01jan2020)`, `tm(2020m1)` or `tq(2020q1)` stands for."""
    typed, value = text.strip().lower(), np.nan
    if function == "td":
        if match := re.fullmatch(
            r"(\d\d?)[-/. ]*([a-z]{3}|\d\d?(?=\D))[a-z]*[-/. ]*(\d{4})", typed
        ):
            day, month, year = match.groups()
            number = (
                _MONTHS.index(month) + 1 if month in _MONTHS else month.isdigit() and int(month)
            )
            value = float(mdy(*np.array([number, day, year], float)))
    elif match := re.fullmatch(rf"(\d{{4}})[-/. {function[1]}](\d\d?)", typed):
        value = float(_period(UNITS[function], *np.array(match.groups(), float)))
    if np.isnan(value):
        raise SpecificationError(
            f"{function}({text}) is not a date. Write it as in {function}({LITERALS[function]})."
        )
    return value


def by_mask(text: str, mask: str) -> float:
    """What `date("2020-03-31", "YMD")` stands for. Where Stata's is missing, this is an error."""
    order, parts = mask.replace(" ", ""), re.findall(r"[0-9]+|[a-z]+", text.lower())
    if sorted(order) == sorted("DMY"):
        if len(parts) == 1:  # run together
            pattern = "".join(r"(\d{4})" if letter == "Y" else r"(\d\d)" for letter in order)
            parts = list(match.groups()) if (match := re.fullmatch(pattern, parts[0])) else []
        if len(parts) == len(order):
            with suppress(SpecificationError):
                return literal("td", " ".join(parts[order.index(letter)] for letter in "DMY"))
    raise SpecificationError(
        f'date("{text}", "{mask}") is not a date. Give a year of four digits and a mask of Y, M '
        'and D, as in date("2020-03-31", "YMD").'
    )


def counted(dates: np.ndarray, unit: int) -> np.ndarray:
    """NumPy's dates in one of Stata's units."""
    days = (dates.astype("M8[D]") - _EPOCH) / np.timedelta64(1, "D")
    return days if unit == DAY else _months(days) // unit


def as_dates(column: pd.Series) -> np.ndarray | None:
    """By the local clock, if the column holds dates or periods."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if column.dtype.kind != "M" and kind not in ("date", "datetime"):
        return None
    return np.asarray(pd.DatetimeIndex(column).tz_localize(None).to_numpy().astype("M8[D]"))


def from_text(texts: np.ndarray) -> np.ndarray:
    """As dates if all are written like 2020-03-31, and otherwise as they are."""
    column = pd.Series(texts, dtype=object)
    parsed = pd.to_datetime(column, format="%Y-%m-%d", errors="coerce")
    return parsed.to_numpy() if (parsed.isna() == (column == "")).all() else texts


def _months(days: np.ndarray) -> np.ndarray:
    is_known = np.abs(days) < _LIMIT
    dates = _EPOCH + np.floor(np.where(is_known, days, 0)).astype("m8[D]")
    return np.where(is_known, dates.astype("M8[M]").astype(np.int64) + 120, np.nan)


def _first_day(months: np.ndarray) -> np.ndarray:
    is_known = np.abs(months) < _LIMIT / 30
    firsts = (np.floor(np.where(is_known, months, 0)).astype(np.int64) - 120).astype("M8[M]")
    return np.where(is_known, counted(np.asarray(firsts), DAY), np.nan)


def _period(unit: int, year: np.ndarray, part: np.ndarray) -> np.ndarray:
    is_valid = (part >= 1) & (part <= 12 // unit) & (part % 1 == 0) & (year % 1 == 0)
    return np.where(is_valid, (year - 1960) * (12 // unit) + part - 1, np.nan)


def mdy(month: np.ndarray, day: np.ndarray, year: np.ndarray) -> np.ndarray:
    """Missing for a day that the month does not have."""
    months = _period(MONTH, year, month)
    days = _first_day(months) + day - 1
    return np.where((_months(days) == months) & (day % 1 == 0), days, np.nan)


# Each function of one date, with the unit of its argument.
OF_DATES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]] = {
    **dict.fromkeys(("year", "yofd"), (lambda days: _months(days) // 12 + 1960, DAY)),
    "month": (lambda days: _months(days) % 12 + 1, DAY),
    "quarter": (lambda days: _months(days) % 12 // 3 + 1, DAY),
    "day": (lambda days: np.floor(days) - _first_day(_months(days)) + 1, DAY),
    "dow": (lambda days: (np.floor(days) + 5) % 7, DAY),
    "mofd": (_months, DAY),
    "qofd": (lambda days: _months(days) // 3, DAY),
    "dofm": (_first_day, MONTH),
    "dofq": (lambda quarters: _first_day(3 * np.floor(quarters)), QUARTER),
}
OF_PARTS: dict[str, tuple[Callable[..., np.ndarray], int]] = {
    "mdy": (mdy, 3),
    "ym": (lambda year, month: _period(MONTH, year, month), 2),
    "yq": (lambda year, quarter: _period(QUARTER, year, quarter), 2),
}
