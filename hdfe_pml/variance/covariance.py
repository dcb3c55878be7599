"""A covariance matrix, and which of its variances can be used. It needs no rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from hdfe_pml.arrays import Floats, Mask, reciprocal
from hdfe_pml.errors import in_words

CONVENTIONS = ("stata", "fixest")
ROUNDING = 1e-14  # of a sum of squares: a difference below this is not known to be there
NO_ERROR = (
    "the variance is zero or negative, or involves a coefficient that has no standard error. See "
    "the fit's notes, or use another variance."
)
_ZERO = (
    "There is no standard error for {}: the variance is zero by construction, as when too few "
    "clusters, periods or rows identify an estimate. Use another variance."
)
_NEGATIVE = (
    "There is no standard error for {}: the estimated variance is negative, as can happen with few "
    "clusters. Cluster on fewer terms."
)
_REPAIRED = (
    "The estimated variance of {} was negative, so the standard error comes from the repair alone "
    "and may be far too small."
)
Ids = tuple[str, ...]


class Diagnostic(NamedTuple):
    """A test that goes with an estimator."""

    test: str
    statistic: float
    df: int
    p_value: float


class Degrees(NamedTuple):
    """Satterthwaite's for each statistic, and perhaps the moments that give them for any test."""

    each: tuple[float, ...]
    is_exact: bool
    basis: Floats | None = None  # maps combinations of the statistics to the axes of the moments
    mean: Floats | None = None
    products: Floats | None = None  # with four axes

    @classmethod
    def of_moments(cls, basis: Floats, mean: Floats, products: Floats, exact: bool) -> "Degrees":
        """With those of each statistic filled in."""
        degrees = cls((), exact, basis, mean, products)
        return degrees._replace(
            each=tuple(degrees.of(row[None]) or 0 for row in np.eye(len(basis)))
        )

    def of(self, matrix: Floats) -> float | None:
        """Hotelling's, for the combinations in the rows (Tipton and Pustejovsky 2015), if known."""
        involved = np.flatnonzero(matrix.any(axis=0))
        if self.basis is None or self.products is None:
            return self.each[involved[0]] if len(involved) == 1 else None
        axes = np.linalg.qr((matrix @ self.basis).T)[0]
        values, vectors = np.linalg.eigh(axes.T @ self.mean @ axes)
        if not values[0] > 1e-14:
            return float("nan")
        inverse, count = (axes @ vectors / values) @ (axes @ vectors).T, len(matrix)
        pairs = self.products + self.products.transpose(0, 3, 2, 1)
        return count * (count + 1) / float(np.einsum("abcd,ab,cd", pairs, inverse, inverse))


def wald_p_value(statistic: float, count: int, degrees: float | None) -> float:
    """By chi-squared, or with Hotelling's degrees by F. NaN if those are too few."""
    if degrees is None:
        return float(chdtrc(count, statistic))
    left = degrees - count + 1
    return float(fdtrc(count, left, statistic * left / (degrees * count))) if left > 0 else np.nan


class Variance(NamedTuple):
    """A covariance matrix, which of its variances can be used, and what a table should say of it.

    A combination c has a standard error if c'·matrix·c exceeds c'·floor·c, and every coefficient
    in it has one too.
    """

    matrix: Floats  # as computed: `reported` is what a user may see
    label: str
    clusters: tuple[Ids, ...] = ()
    cluster_counts: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()  # each is also given as a warning
    remarks: tuple[str, ...] = ()  # notes that need none
    floor: Floats | None = None  # what the solver's error and rounding could account for
    negative: tuple[int, ...] = ()  # the coefficients whose variance was, before any repair
    residual_degrees: int | None = None  # if a dispersion was divided by them
    degrees: Degrees | None = None  # if tests use t and F
    effective: tuple[float, ...] = ()  # clusters for each statistic, once they are counted
    caveat: str = ""  # what a summary or a table says if those are too few

    @property
    def _excess(self) -> Floats:
        floor = 0 if self.floor is None else self.floor
        return self.matrix - floor - ROUNDING * np.diag(np.abs(np.diag(self.matrix)))

    @property
    def missing(self) -> Mask:
        """The coefficients that have no standard error."""
        return ~((np.diag(self._excess) > 0) & (np.diag(self.matrix) > 0))

    def reported(self) -> Floats:
        """The matrix, with NaN in the rows and columns of those coefficients."""
        return np.where(self.missing | self.missing[:, None], np.nan, self.matrix)

    def errors(self, times: Callable[[Floats], Floats] | None = None) -> Floats:
        """Of the coefficients, or of the combinations that `times` makes of any vector of them."""
        if times is None:
            return np.sqrt(np.diag(self.reported()))
        units = np.eye(len(self.matrix))
        variances, excesses = np.zeros((2, len(times(units[0]))))
        for unit, column, excess, is_missing in zip(
            units,
            np.nan_to_num(self.matrix),
            np.nan_to_num(self._excess),
            self.missing,
            strict=True,
        ):
            loadings = times(unit)
            variances += loadings * times(column)
            excesses += np.where(loadings, np.nan, 0) if is_missing else loadings * times(excess)
        return np.sqrt(np.where((excesses > 0) & (variances > 0), variances, np.nan))

    def wald(self, gaps: Floats, restrictions: Floats) -> float:
        """For the restrictions' values. NaN if there are none, or their variance is singular."""
        used = restrictions.any(axis=0)
        if not len(gaps) or self.missing[used].any():
            return float("nan")
        rows, inside = restrictions[:, used], np.ix_(used, used)
        variance, excess = (rows @ whole[inside] @ rows.T for whole in (self.matrix, self._excess))
        scales = np.sqrt(reciprocal(np.diag(variance)))
        values, vectors = np.linalg.eigh(variance * scales * scales[:, None])
        least_excess = np.linalg.eigvalsh(excess * scales * scales[:, None])[0]
        if least_excess <= 0 or values[0] <= 1e-13 * values[-1]:
            return float("nan")
        return float((vectors.T @ (gaps * scales)) ** 2 @ (1 / values))

    @property
    def each_degrees(self) -> tuple[float, ...] | None:
        """Of each statistic's t, if tests use that."""
        return None if self.degrees is None else self.degrees.each

    def combined(self, matrix: Floats) -> "Variance":
        """Of the combinations in its rows. One that has no error gets a variance of zero."""
        has_error = ~np.isnan(self.errors(matrix.dot))
        rows = matrix * has_error[:, None]
        products = rows @ np.nan_to_num(self.matrix) @ rows.T
        return self._replace(
            matrix=products, floor=None, negative=(), degrees=None, effective=(), caveat=""
        )

    def first(self, count: int) -> "Variance":
        """Of the first few statistics."""
        floor = None if self.floor is None else self.floor[:count, :count]
        return self._replace(
            matrix=self.matrix[:count, :count],
            floor=floor,
            negative=tuple(at for at in self.negative if at < count),
        )

    def scaled(self, factor: float) -> "Variance":
        """By a small-sample factor."""
        floor = None if self.floor is None else factor * self.floor
        return self._replace(matrix=factor * self.matrix, floor=floor)

    def reasons(self, names: Sequence[str]) -> tuple[str, ...]:
        """Why some statistics have no standard error, or a doubtful one. Skips nameless ones."""
        if np.isnan(self.matrix).all():  # its notes say why
            return ()
        missing, negative = self.missing, np.isin(np.arange(len(names)), self.negative)
        kinds = {
            _ZERO: missing & ~negative,
            _NEGATIVE: missing & negative,
            _REPAIRED: negative & ~missing,
        }
        return tuple(
            text.format(in_words(chosen))
            for text, applies in kinds.items()
            if (
                chosen := [name for name, flag in zip(names, applies, strict=True) if name and flag]
            )
        )
