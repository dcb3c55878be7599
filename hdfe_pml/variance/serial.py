"""Variances for rows that lie close in time."""

from dataclasses import dataclass, field

import numpy as np

from hdfe_pml.arrays import Floats, Integers, sums_by_code
from hdfe_pml.design.periods import coded_time_notes, count_periods
from hdfe_pml.errors import DataError, plural, whole_number
from hdfe_pml.variance.covariance import Ids, Variance
from hdfe_pml.variance.sandwich import VarianceKind, one_term, sandwich, unquoted
from hdfe_pml.variance.scores import Scores


class _Serial(VarianceKind):
    """Bartlett's kernel on the scores' sums by period: within each unit, or over all rows."""

    time: str
    lags: int | None
    by_rank: bool

    def __post_init__(self) -> None:
        self._require_columns("time")
        if self.lags is not None:
            object.__setattr__(self, "lags", whole_number("lags", self.lags, 0))

    @property
    def _unit(self) -> Ids:
        return ()

    @property
    def ids(self) -> Ids:
        """The columns it needs."""
        return tuple(dict.fromkeys((unquoted(self.time), *self._unit)))

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """Scaled so that Stata's convention with no lag gives robust errors, or clustered ones."""
        time, unit, pooled = unquoted(self.time), self._unit, isinstance(self, DriscollKraay)
        name = "Driscoll-Kraay" if pooled else "Newey-West"
        purpose = f"a {name} variance"
        codes, labels = scores.row_labels(time, purpose)
        counts, step = count_periods(labels, time)
        if self.by_rank:
            counts, step = np.unique(counts, return_inverse=True)[1], "one observed period"
        times, periods = counts[codes], np.unique(counts)
        if len(periods) < 2:
            raise DataError(f"{time!r} has 1 period in the sample. Use another variance.")
        if not pooled and not unit and len(periods) < len(times):
            raise DataError(
                f"Several rows share a value of {time!r}, so the data are not one time "
                "series. Give NeweyWest a panel, or use DriscollKraay."
            )
        lags = self.lags
        if lags is None:  # the same weights, whether the waves are 1 year apart or 4
            lags = (int(len(periods) ** 0.25) + 1) * int(np.gcd.reduce(np.diff(periods))) - 1
        units = scores.row_codes(unit, purpose) if unit else np.zeros(len(times), int)
        keys = units * len(periods) + np.searchsorted(periods, times)
        cells, cell_of = np.unique(keys, return_inverse=True)
        sums = sums_by_code(scores.by_row(), cell_of, len(cells))
        middle, linked = _bartlett(sums, cells // len(periods), periods[cells % len(periods)], lags)
        count = len(periods) if pooled or convention == "fixest" else scores.nobs
        clusters = [(time,)] * (pooled and convention == "stata")
        factor = count / (count - 1) * scores.parameter_factor(convention, clusters)
        notes = coded_time_notes(periods, time) if lags and not step else ()
        if lags and not linked:
            notes += (
                f"No two periods of a series are within {lags} of each other in {time!r}, so "
                "the errors allow no serial correlation. Lags are in "
                + (f"steps of {step}." if step else "the units of that column."),
            )
        within = f" within {'^'.join(unit)}" * bool(unit)
        label = f"{name}{within}, {plural(lags, 'lag')} of {time}"
        label += f" in steps of {step}" * bool(step)
        return sandwich(scores, middle, label).scaled(factor)._replace(notes=notes)


@dataclass(frozen=True)
class NeweyWest(_Serial):
    """Rows of one panel unit may be correlated if they are at most `lags` periods apart.

    Args:
        time: A column of whole numbers, dates or periods.
        panel: A term such as `"exporter^importer"`. Without it the data are one time series.
        lags: By default, the fourth root of the number of periods.
        by_rank: Count the periods in the sample and ignore gaps in the calendar, as fixest does.
    """

    time: str
    panel: str | None = None
    lags: int | None = None
    by_rank: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_columns("time", *["panel"] * (self.panel is not None))

    @property
    def _unit(self) -> Ids:
        return one_term(self.panel, "panel")


@dataclass(frozen=True)
class DriscollKraay(_Serial):
    """Any two rows may be correlated if they are at most `lags` periods apart.

    Args:
        time: A column of whole numbers, dates or periods.
        lags: By default, the fourth root of the number of periods.
        by_rank: Count the periods in the sample and ignore gaps in the calendar, as fixest does.
    """

    time: str
    lags: int | None = None
    by_rank: bool = field(default=False, repr=False)

    @property
    def units(self) -> tuple[Ids, ...]:
        """Periods, though near ones are not independent either."""
        return (self.ids,)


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
