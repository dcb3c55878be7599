"""Sandwiches for rows that share a country, or lie close in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.errors import DataError, plural, warn
from hdfe_pml.inference.variance import (
    Ids,
    Scores,
    Variance,
    fixest_factor,
    repaired,
    sandwich,
    sums_by_code,
)


@dataclass(frozen=True)
class SharedMember:
    """Rows are independent unless their two ids have a label in common."""

    ids: Ids

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """The sum over members counts two rows of the same pair twice, so pairs are taken off."""
        first, second, count = self._members(scores)
        rows, abroad = scores.by_row(), first != second
        foreign = rows[abroad]
        members = sums_by_code(rows, first, count) + sums_by_code(foreign, second[abroad], count)
        keys = np.minimum(first, second) * count + np.maximum(first, second)
        codes, seen = pd.factorize(keys[abroad])
        pairs = sums_by_code(foreign, codes, len(seen))
        factor = count / (count - 1) * fixest_factor(scores, convention, [(i,) for i in self.ids])
        matrix = sandwich(scores, factor * (members.T @ members - pairs.T @ pairs))
        matrix, notes = repaired(matrix, scores, convention, "dyadic")
        label = f"dyadic in {' and '.join(self.ids)} ({count:,} members)"
        return Variance(matrix, label, notes=notes)

    def _members(self, scores: Scores) -> tuple[Integers, Integers, int]:
        (first, ours), (second, theirs) = (
            scores.row_labels(name, "a dyadic variance") for name in self.ids
        )
        codes, labels = pd.factorize(np.concatenate([ours, theirs]))
        if len(labels) == len(codes):
            raise DataError(
                f"{self.ids[0]!r} and {self.ids[1]!r} have no label in common: they hold values "
                f"such as {ours[0]!r} and {theirs[0]!r}. Code both alike or, if the two sides are "
                f"different populations, use cluster={list(self.ids)}."
            )
        if len(labels) < 4:
            raise DataError(
                f"A dyadic variance needs at least 4 members, and the sample has {len(labels)}: "
                "with fewer, every two pairs overlap. Use another variance."
            )
        return codes[first], codes[len(ours) + second], len(labels)


@dataclass(frozen=True)
class Serial:
    """Bartlett's kernel on the scores' sums by period: within each unit, or over all rows."""

    time: str
    unit: Ids
    lags: int | None
    pooled: bool  # Driscoll and Kraay's, where the other is Newey and West's

    @property
    def ids(self) -> Ids:
        """The columns it needs."""
        return tuple(dict.fromkeys((self.time, *self.unit)))

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """Scaled so that Stata's convention with no lag gives robust errors, or clustered ones."""
        name = "Driscoll-Kraay" if self.pooled else "Newey-West"
        purpose = f"a {name} variance"
        codes, labels = scores.row_labels(self.time, purpose)
        times = _whole_times(labels, self.time)[codes]
        periods = np.unique(times)
        if len(periods) < 2:
            raise DataError(f"{self.time!r} has 1 period in the sample. Use another variance.")
        if not self.pooled and not self.unit and len(periods) < len(times):
            raise DataError(
                f"Several rows share a value of {self.time!r}, so the data are not one time "
                "series. Give NeweyWest a panel, or use DriscollKraay."
            )
        lags = self.lags
        if lags is None:  # the same weights, whether the waves are 1 year apart or 4
            lags = (int(len(periods) ** 0.25) + 1) * int(np.gcd.reduce(np.diff(periods))) - 1
        units = scores.row_codes(self.unit, purpose) if self.unit else np.zeros(len(times), int)
        keys = units * len(periods) + np.searchsorted(periods, times)
        cells, cell_of = np.unique(keys, return_inverse=True)
        sums = sums_by_code(scores.by_row(), cell_of, len(cells))
        middle, linked = _bartlett(sums, cells // len(periods), periods[cells % len(periods)], lags)
        count = len(periods) if self.pooled or convention == "fixest" else scores.nobs
        factor = count / (count - 1) * fixest_factor(scores, convention, ())
        notes: tuple[str, ...] = ()
        if lags and not linked:
            notes = (
                f"No two periods of a series are within {lags} of each other in {self.time!r}, so "
                "the errors allow no serial correlation. Lags are in the units of that column.",
            )
            warn(notes[0])
        within = f" within {'^'.join(self.unit)}" * bool(self.unit)
        label = f"{name}{within}, {plural(lags, 'lag')} of {self.time}"
        return Variance(sandwich(scores, factor * middle), label, notes=notes)


def _bartlett(sums: Floats, units: Integers, times: Integers, lags: int) -> tuple[Floats, bool]:
    """For cells sorted by unit and time. Also says whether any two were close enough to count."""
    middle, linked = sums.T @ sums, False
    for shift in range(1, len(sums)):
        gaps = times[shift:] - times[:-shift]
        near = np.flatnonzero((units[shift:] == units[:-shift]) & (gaps <= lags))
        if not len(near):
            break
        cross = (sums[near] * (1 - gaps[near] / (lags + 1))[:, None]).T @ sums[near + shift]
        middle, linked = middle + cross + cross.T, True
    return middle, linked


def _whole_times(labels: Any, name: str) -> Integers:
    numbers = pd.to_numeric(pd.Series(labels).astype(str), errors="coerce").to_numpy(float)
    whole = (np.abs(numbers) < 2**53) & (numbers == np.round(numbers))
    if not whole.all():
        raise DataError(
            f"The time column {name!r} must hold whole numbers, not {labels[~whole][0]!r}. Count "
            "periods in a new column, such as 12 * year + month."
        )
    return numbers.astype(np.int64)
