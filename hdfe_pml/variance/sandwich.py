"""What every kind of variance is, what they share, and the two for independent observations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hdfe_pml.arrays import Floats
from hdfe_pml.design.formula import parse_clusters
from hdfe_pml.errors import DataError, SpecificationError
from hdfe_pml.variance.covariance import ROUNDING, Degrees, Ids, Variance
from hdfe_pml.variance.scores import Scores


class VarianceKind(ABC):
    """A way to estimate the variance. Its fields are built-in values, so that it can be stored."""

    needs_rows_here: ClassVar[bool] = True  # and so cannot run on Dask
    allows_for_leverage: ClassVar[bool] = False  # so that few effective clusters need no note

    @property
    def ids(self) -> Ids:
        """The columns it needs."""
        return ()

    @property
    def units(self) -> tuple[Ids, ...]:
        """The terms whose levels it takes as independent. None stands for single observations."""
        return ()

    def most_clusters(self, scores: Scores) -> float:
        """A bound on their effective number, if its `units` are not independent after all."""
        return np.inf

    def prepared(self, scores: Scores) -> "VarianceKind":
        """With whatever serves all the statistics of these scores' fit."""
        return self

    @abstractmethod
    def estimate(self, scores: Scores, convention: str) -> Variance:
        """The variance of the statistics that these are the scores of."""

    def degrees(self, scores: Scores, joint: bool) -> Degrees | None:
        """Of t, once prepared. None if tests use the normal distribution."""
        return None

    def _require_columns(self, *fields: str) -> None:
        names, kind = [getattr(self, field) for field in fields], type(self).__name__
        for field, name in zip(fields, names, strict=True):
            if not isinstance(name, str) or not name:
                raise SpecificationError(
                    f"In {kind}, {field} must be one string that names a column, not a "
                    f"{type(name).__name__}."
                )
        if len(set(names)) < len(names):
            raise SpecificationError(
                f"In {kind}, {' and '.join(fields)} must be different columns."
            )


@dataclass(frozen=True)
class ModelBased(VarianceKind):
    """Observations are independent, and have the family's variance."""

    needs_rows_here = False
    allows_for_leverage = True

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """The inverse of the information, which fixest scales by (N - 1)/(N - K)."""
        scale, information = scores.dispersion(convention), scores.information()
        factor = scores.parameter_factor(convention, ()) if convention == "fixest" else 1
        variance = Variance(_carried(scores, information), "model-based", remarks=scale.remarks)
        return variance.scaled(factor * scale.value)._replace(residual_degrees=scale.degrees)


@dataclass(frozen=True)
class Robust(VarianceKind):
    """Observations are independent."""

    ids: Ids = ()  # rows that lack one of these are left out
    needs_rows_here = False

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """Scaled by N/(N - K)."""
        factor = scores.nobs / (scores.nobs - 1) * scores.parameter_factor(convention, ())
        return sandwich(scores, scores.outer(), "robust").scaled(factor)


def sandwich(scores: Scores, middle: Floats, label: str, sizes: Floats | None = None) -> Variance:
    """What a variance of the summed scores implies. `sizes` is its diagonal before cancelling."""
    matrix = _carried(scores, middle)
    floor = _carried(
        scores, noise_floor(scores, middle, np.diag(middle) if sizes is None else sizes)
    )
    negative = tuple(np.flatnonzero(np.diag(matrix + floor) < 0).tolist())
    return Variance(matrix, label, floor=floor, negative=negative)


def noise_floor(scores: Scores, middle: Floats, sizes: Floats) -> Floats:
    """The solver's error, and the rounding of sums of squares of these sizes."""
    return scores.noise_beside(middle) + ROUNDING * np.diag(np.abs(sizes))


def _carried(scores: Scores, middle: Floats) -> Floats:
    matrix = scores.influence @ middle @ scores.influence.T
    return (matrix + matrix.T) / 2


def require_clusters(ids: Ids, count: int, nobs: int) -> int:
    """The count, if it is at least 2."""
    if count < 2:
        raise DataError(
            f"{'^'.join(ids)!r} has 1 cluster in the {nobs:,} observations used, and a variance "
            "needs at least 2. Cluster on something finer, or not at all."
        )
    return count


def one_term(text: str | None, role: str) -> Ids:
    """The columns in `a^b`, or none for None."""
    terms = parse_clusters(text)
    if len(terms) > 1:
        raise SpecificationError(
            f'{role} must be one term, such as "exporter^importer", not {text!r}.'
        )
    return terms[0] if terms else ()


def unquoted(name: str) -> str:
    """A column's name, with or without backticks."""
    return name[1:-1] if name[0] == name[-1] == "`" else name
