"""Means and sums of squares of the regressors."""

from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.blocks import TILE_ROWS, Columns
from hdfe_pml.arrays import Floats
from hdfe_pml.runtime.compiling import kernel
from hdfe_pml.runtime.lanes import WIDTH, add_to, load_some, pack_count, zero
from hdfe_pml.runtime.passes import Shards, stream


class Spread(NamedTuple):
    """Weighted moments of each column as stored, before any centring."""

    mass: float
    means: Floats
    squares: Floats  # about the means

    @property
    def raw_squares(self) -> Floats:
        """About zero."""
        return self.squares + self.mass * self.means**2


def spread(columns: Shards[Columns], weights: Shards[Floats]) -> Spread:
    """Each block is measured from one of its own rows, so that a large mean costs no digits."""
    parts = list(stream(_block_spread, columns, weights))
    mass = sum(part.mass for part in parts)
    means = np.sum([part.mass / mass * part.means for part in parts], axis=0)
    squares = [part.squares + part.mass * (part.means - means) ** 2 for part in parts]
    return Spread(mass, means, np.sum(squares, axis=0))


def _block_spread(columns: Columns, weights: Floats) -> Spread:
    mass = float(weights.sum())
    means, squares = np.zeros((2, columns.width))
    if mass == 0:
        return Spread(mass, means, squares)
    rest = columns.sparse_part()
    if rest is not None:
        means = weights @ rest / mass
        squares = np.maximum(weights @ rest.power(2) - mass * means**2, 0)
    origin = columns.by_row[weights.argmax()]
    sums = np.zeros((2, WIDTH * pack_count(len(origin))))
    _add_moments(columns.by_row, weights, origin.copy(), sums[0], sums[1])
    linear, square = sums[:, : len(origin)]
    means[columns.dense_lanes] = origin + linear / mass
    squares[columns.dense_lanes] = np.maximum(square - linear * (linear / mass), 0)
    return Spread(mass, means, squares)


@kernel
def _add_moments(
    by_row: Floats, weights: Floats, origin: Floats, linear: Floats, square: Floats
) -> None:
    count = len(origin)
    for low in range(0, len(weights), TILE_ROWS):
        within = weights[low : low + TILE_ROWS]
        for first in range(0, count, WIDTH):
            centres, sums, squares = load_some(origin, first, count - first), zero(), zero()
            for row in range(len(within)):
                deviations = load_some(by_row, (low + row) * count + first, count - first) - centres
                weighted = deviations * within[row]
                sums, squares = sums + weighted, squares + weighted * deviations
            add_to(linear, first // WIDTH, sums)
            add_to(square, first // WIDTH, squares)
