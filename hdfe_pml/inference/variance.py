"""Model-based, robust and clustered variances, with Stata's or fixest's small-sample factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np

from hdfe_pml.arrays import Floats, Integers, reciprocal
from hdfe_pml.errors import DataError, warn

CONVENTIONS = ("stata", "fixest")
Ids = tuple[str, ...]


class Scores(Protocol):
    """A fit's scores, in a basis where the normal equations are well conditioned."""

    @property
    def nobs(self) -> int:
        """Rows, or the sum of frequency weights."""

    @property
    def influence(self) -> Floats:
        """Maps a sum of scores to the change in the reported coefficients."""

    def outer(self) -> Floats:
        """The sum of each observation's score times its transpose."""

    def clustered(self, ids: Ids) -> tuple[Floats, int]:
        """The same for the scores' sums by cluster, and the number of clusters."""

    def model_based(self, convention: str) -> Floats:
        """The variance of the summed scores if the family's variance function is right."""

    def by_row(self) -> Floats:
        """Each row's score, weight included. As long as the data."""

    def row_codes(self, ids: Ids, purpose: str) -> Integers:
        """Each row's combination of ids, numbered from 0 with no gap."""

    def row_labels(self, name: str, purpose: str) -> tuple[Integers, Any]:
        """Each row's code in one column, and an array of the value that each code stands for."""

    def fixest_parameters(self, clusters: Sequence[Ids]) -> int:
        """The K of fixest's factors."""

    def repair_scales(self, convention: str) -> Floats:
        """The units in which each program clips eigenvalues. Zero for a coefficient it lacks."""


class Variance(NamedTuple):
    """A covariance matrix, and what a table should say of it."""

    matrix: Floats
    label: str
    clusters: tuple[Ids, ...] = ()
    cluster_counts: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


class VarianceRule(Protocol):
    """A way to estimate the variance."""

    @property
    def ids(self) -> Ids:
        """The columns it needs."""

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """The variance of the reported coefficients."""


@dataclass(frozen=True)
class ModelBased:
    """Observations are independent, and have the family's variance."""

    ids: Ids = ()

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """The inverse of the information, which fixest scales by (N - 1)/(N - K)."""
        factor = fixest_factor(scores, convention, ())
        return Variance(sandwich(scores, factor * scores.model_based(convention)), "model-based")


@dataclass(frozen=True)
class Robust:
    """Observations are independent."""

    ids: Ids = ()

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """Scaled by N/(N - 1), or by fixest's N/(N - K)."""
        spent = 1 if convention == "stata" else scores.fixest_parameters(())
        factor = scores.nobs / _residual_degrees(scores.nobs, spent)
        return Variance(sandwich(scores, factor * scores.outer()), "robust")


@dataclass(frozen=True)
class Clustered:
    """Observations are independent unless they share a cluster in some term."""

    terms: tuple[Ids, ...]

    @property
    def ids(self) -> Ids:
        """The columns it needs."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term))

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """By inclusion and exclusion (Cameron, Gelbach and Miller 2011), scaled once."""
        parts, counts = [], []
        for size in range(1, len(self.terms) + 1):
            for subset in combinations(self.terms, size):
                ids = tuple(dict.fromkeys(name for term in subset for name in term))
                part, count = scores.clustered(ids)
                if count < 2:
                    raise DataError(
                        f"{'^'.join(ids)!r} has 1 cluster in the {scores.nobs:,} observations "
                        "used, and a variance needs at least 2. Cluster on something finer, or "
                        "not at all."
                    )
                parts.append(part if size % 2 else -part)
                counts += [count] * (size == 1)
        factor = min(counts) / (min(counts) - 1) * fixest_factor(scores, convention, self.terms)
        matrix = sandwich(scores, factor * np.sum(parts, axis=0))
        notes: tuple[str, ...] = ()
        if len(self.terms) > 1:
            matrix, notes = repaired(matrix, scores, convention, "multi-way clustered")
        label = "clustered by " + " and ".join("^".join(term) for term in self.terms)
        return Variance(matrix, label, self.terms, tuple(counts), notes)


def fixest_factor(scores: Scores, convention: str, clusters: Sequence[Ids]) -> float:
    """(N - 1)/(N - K) under fixest's convention, and 1 under Stata's."""
    if convention != "fixest":
        return 1.0
    return (scores.nobs - 1) / _residual_degrees(scores.nobs, scores.fixest_parameters(clusters))


def sums_by_code(rows: Floats, codes: Integers, size: int) -> Floats:
    """Add up the rows of a matrix that share a code."""
    sums = np.zeros((size, rows.shape[1]))
    for position, column in enumerate(rows.T):
        sums[:, position] = np.bincount(codes, column, size)
    return sums


def sandwich(scores: Scores, middle: Floats) -> Floats:
    """The variance that a variance of the summed scores implies."""
    matrix = scores.influence @ middle @ scores.influence.T
    return (matrix + matrix.T) / 2


def repaired(
    matrix: Floats, scores: Scores, convention: str, kind: str
) -> tuple[Floats, tuple[str, ...]]:
    """With negative eigenvalues set to zero, and a note if there were any."""
    if not _has_negative_eigenvalue(matrix):
        return matrix, ()
    scales = scores.repair_scales(convention)
    inside = np.ix_(scales > 0, scales > 0)
    if not _has_negative_eigenvalue(matrix[inside]):
        return matrix, ()
    units = np.outer(scales, scales)[inside]
    values, vectors = np.linalg.eigh(matrix[inside] * units)
    matrix = matrix.copy()
    matrix[inside] = (vectors * np.maximum(values, 0)) @ vectors.T / units
    note = (
        f"The {kind} variance was not positive semi-definite, so its negative eigenvalues were "
        "set to zero (Cameron, Gelbach and Miller 2011)."
    )
    warn(note)
    return matrix, (note,)


def _has_negative_eigenvalue(matrix: Floats) -> bool:
    scales = np.sqrt(reciprocal(np.abs(np.diag(matrix))))
    return bool(np.linalg.eigvalsh(matrix * scales * scales[:, None]).min(initial=0) < -1e-12)


def _residual_degrees(nobs: int, spent: int) -> int:
    if nobs <= spent:
        raise DataError(
            f"fixest's factor needs more observations ({nobs:,}) than parameters ({spent:,}). "
            'Use convention="stata".'
        )
    return nobs - spent


def wald_statistic(values: Floats, variance: Floats) -> float:
    """values' variance⁻¹ values, or NaN if there are none or the variance is singular."""
    if np.isnan(variance).any():
        return float("nan")
    scales = np.sqrt(reciprocal(np.diag(variance)))
    eigenvalues, vectors = np.linalg.eigh(variance * scales * scales[:, None])
    if not len(values) or eigenvalues[0] <= 1e-13 * eigenvalues[-1]:
        return float("nan")
    return float((vectors.T @ (values * scales)) ** 2 @ (1 / eigenvalues))
