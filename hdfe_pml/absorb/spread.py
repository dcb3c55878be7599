"""Means and sums of squares of the regressors."""

from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.blocks import Columns
from hdfe_pml.arrays import Floats
from hdfe_pml.runtime.compiling import kernel
from hdfe_pml.runtime.lanes import WIDTH, load, store, zero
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
    """Each block is centred on its own mean first, so that a large mean costs no digits."""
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
    moments = np.empty((2, len(columns.dense)))
    _dense_moments(columns.dense, weights, mass, np.empty(WIDTH), moments)
    means[columns.dense_lanes], squares[columns.dense_lanes] = moments
    return Spread(mass, means, squares)


@kernel
def _dense_moments(
    dense: Floats, weights: Floats, mass: float, lanes: Floats, moments: Floats
) -> None:
    quads = len(weights) // WIDTH
    for column in range(len(dense)):
        values, centre = dense[column], 0.0
        for _ in range(2):  # the second round corrects the mean and gives the squares
            linear, square = zero(), zero()
            for quad in range(quads):
                deviation = load(values, quad) - centre
                weighted = deviation * load(weights, quad)
                linear, square = linear + weighted, square + weighted * deviation
            store(lanes, 0, linear)
            first = lanes[0] + lanes[1] + lanes[2] + lanes[3]
            store(lanes, 0, square)
            second = lanes[0] + lanes[1] + lanes[2] + lanes[3]
            for row in range(WIDTH * quads, len(weights)):
                first += weights[row] * (values[row] - centre)
                second += weights[row] * (values[row] - centre) ** 2
            centre += first / mass
            moments[0, column], moments[1, column] = (
                centre,
                max(second - first * (first / mass), 0.0),
            )
