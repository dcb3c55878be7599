"""Starting a Poisson fit from that of other regressors on the same rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.absorber import Absorber
from hdfe_pml.arrays import Floats
from hdfe_pml.fitting.irls import Optimum
from hdfe_pml.fitting.newton import combined_lanes, recombined
from hdfe_pml.fitting.points import Point, Problem
from hdfe_pml.runtime.passes import each, total

LONGEST_MOVE = 1.0  # of the index's deviation: beyond, the data are a better start


class Start(NamedTuple):
    """Where a fit begins, if not from the data."""

    point: Point | None = None
    drift: float = np.inf  # of its index, from that which the absorber's factors were made for
    exists: bool = False  # the estimate does, since one with these columns and more did


class Neighbour(NamedTuple):
    """A converged fit."""

    names: Sequence[str]
    centres: Floats
    optimum: Optimum
    absorber: Absorber

    def start(self, regressors: Sequence[str], problem: Problem) -> Start:
        """One Newton step towards the model without the columns that these regressors lack."""
        names = [regressors[position] for position in problem.sample.positions]
        point, width = self.optimum.point, len(self.names)
        rows = (total(len, absorber.blocks) for absorber in (self.absorber, problem.absorber))
        if len(set(rows)) > 1 or not np.array_equal(point.basis, np.eye(width)):
            return Start()
        choice = 1.0 * np.array([[theirs == ours for ours in names] for theirs in self.names])
        choice = choice.reshape(width, len(names))
        gram, is_shared = self.optimum.projection.gram[:width, :width], choice.any(axis=0)
        slopes, shared = np.zeros(len(names)), choice[:, is_shared]
        slopes[is_shared] = np.linalg.solve(
            shared.T @ gram @ shared, shared.T @ gram @ point.slopes
        )
        lost = point.slopes - choice @ slopes
        move = float(np.sqrt(abs(lost @ gram @ lost) / self.optimum.projection.mass))
        if move > LONGEST_MOVE:
            return Start()
        problem.absorber.adopt(self.absorber)
        moved = Point.origin(problem)._replace(
            projection=each(recombined, point.projection, choice),
            shift=point.shift + float(slopes @ (problem.sample.centres - self.centres @ choice)),
            slopes=slopes,
            levels=each(np.add, point.levels, each(combined_lanes, point.projection, lost)),
        )
        return Start(moved, move, bool(is_shared.all()))
