"""Variances for rows that lie close on the globe."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_pml.arrays import Floats, Integers, sums_by_code
from hdfe_pml.errors import DataError, require_choice, require_positive
from hdfe_pml.runtime.passes import total
from hdfe_pml.variance.clustered import REPAIRS, USUAL_REPAIR, repair_under
from hdfe_pml.variance.covariance import Ids, Variance
from hdfe_pml.variance.repair import repaired
from hdfe_pml.variance.sandwich import VarianceKind, unquoted
from hdfe_pml.variance.scores import Scores

KERNELS = ("uniform", "bartlett")
RADII = {"stata": 6371.0, "fixest": 6376.0}  # of the Earth, in kilometres
PAIRS_AT_ONCE = 2**21
_PURPOSE = "a Conley variance"


@dataclass(frozen=True)
class Conley(VarianceKind):
    """Two rows may be correlated if they lie within a distance on the sphere (Conley 1999).

    Args:
        latitude: A column in degrees, from -90 to 90.
        longitude: A column in degrees, from -180 to 360.
        cutoff: In kilometres.
        kernel: `"uniform"`, or `"bartlett"` for weights that fall linearly to zero at the cutoff.
        repair: As in `Clustered`.
    """

    latitude: str
    longitude: str
    cutoff: float
    kernel: str = "uniform"
    repair: str = USUAL_REPAIR

    def __post_init__(self) -> None:
        self._require_columns("latitude", "longitude")
        require_positive("Conley's cutoff", self.cutoff, remedy="It is in kilometres.")
        object.__setattr__(self, "cutoff", float(self.cutoff))
        require_choice("kernel", self.kernel, KERNELS)
        require_choice("repair", self.repair, REPAIRS)

    @property
    def ids(self) -> Ids:
        """The columns it needs."""
        return unquoted(self.latitude), unquoted(self.longitude)

    @property
    def units(self) -> tuple[Ids, ...]:
        """Places, though near ones are not independent either."""
        return (self.ids,)

    def most_clusters(self, scores: Scores) -> float:
        """The places, over the mean number within the cutoff of one."""
        from scipy.spatial import KDTree

        tree = KDTree(self._points(scores, scores.row_codes(self.ids, _PURPOSE)))
        chord = 2 * np.sin(min(self.cutoff / RADII["stata"], np.pi) / 2)
        some = tree.data[tree.indices[:: max(tree.n // 2000, 1)]]
        return float(tree.n / tree.query_ball_point(some, chord, return_length=True).mean())

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """Scaled as robust errors are."""
        places = scores.row_codes(self.ids, _PURPOSE)
        sums = sums_by_code(scores.by_row(), places, places.max() + 1)
        angle = min(self.cutoff / RADII[convention], np.pi)
        middle, sizes, pairs = self._products(scores, self._points(scores, places), sums, angle)
        if self.kernel == "uniform" and pairs == len(sums) ** 2:
            raise DataError(
                f"Every two places are within {self.cutoff:g} km, so the sample is one cluster. "
                "Shorten the cutoff, and check that the coordinates are in degrees."
            )
        label = f"Conley within {self.cutoff:g} km ({self.kernel}, {len(sums):,} places)"
        repair = repair_under(self.repair, convention)
        variance = repaired(scores, (middle + middle.T) / 2, sizes, repair, "Conley", label)
        factor = scores.nobs / (scores.nobs - 1)
        return variance.scaled(factor * scores.parameter_factor(convention, ()))

    def _points(self, scores: Scores, places: Integers) -> Floats:
        """On the unit sphere."""
        angles = np.empty((2, places.max() + 1))
        limits = {"latitude": (-90, 90), "longitude": (-180, 360)}
        for at, (name, (role, (low, high))) in enumerate(
            zip(self.ids, limits.items(), strict=True)
        ):
            codes, labels = scores.row_labels(name, _PURPOSE)
            degrees = np.asarray(pd.to_numeric(pd.Series(labels), errors="coerce"), float)
            if not (is_valid := (degrees >= low) & (degrees <= high)).all():
                raise DataError(
                    f"The {role} {name!r} must be in degrees from {low} to {high}, but holds "
                    f"{labels[~is_valid][0]!r}. Convert it, and check that latitude comes first."
                )
            angles[at, places] = np.radians(degrees)[codes]
        (north, east), (level, ahead) = np.sin(angles), np.cos(angles)
        return np.column_stack([level * ahead, level * east, north])

    def _products(
        self, scores: Scores, points: Floats, sums: Floats, angle: float
    ) -> tuple[Floats, Floats, int]:
        """The weighted products of neighbours' sums, their squares, and how many pairs count."""
        from scipy.spatial import KDTree

        tree, chord = KDTree(points), 2 * np.sin(angle / 2) * (1 + 1e-12)

        def of_batch(batch: Integers) -> tuple[Floats, Floats, int]:
            near = KDTree(points[batch]).sparse_distance_matrix(tree, chord, output_type="ndarray")
            weights = np.ones(len(near))
            if self.kernel == "bartlett":
                weights = np.maximum(1 - 2 * np.arcsin(np.minimum(near["v"] / 2, 1)) / angle, 0)
            kernel = sparse.coo_array((weights, (near["i"], near["j"])), (len(batch), len(sums)))
            own = sums[batch]
            return own.T @ (kernel @ sums).reshape(own.shape), np.square(own).sum(axis=0), len(near)

        def batches() -> Iterator[Integers]:
            order = tree.indices  # neighbours in it are near each other
            counts = tree.query_ball_point(points[order[::64]], chord, return_length=True)
            cuts = np.flatnonzero(np.diff(64 * np.cumsum(counts) // PAIRS_AT_ONCE)) + 1
            yield from np.split(order, 64 * cuts)

        return total(of_batch, scores.estimation.blocks.alongside(list(batches())))
