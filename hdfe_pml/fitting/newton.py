"""Newton's direction at a point: one weighted regression on the regressors and the effects.

The regressors and the working residual are projected together, starting from the last projection,
and only as accurately as the distance from the solution warrants.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from hdfe_pml.absorb.absorber import ROUNDING, Moments, Projection, Regression
from hdfe_pml.absorb.blocks import Columns
from hdfe_pml.arrays import Floats, reciprocal, scaled_solve, smallest_pivot
from hdfe_pml.existence.proofs import PROBE_ERRORS
from hdfe_pml.fitting.points import Direction, Point, Problem, State, Stuck
from hdfe_pml.runtime.lanes import WIDTH, packed, unpacked
from hdfe_pml.runtime.passes import Shards, each

ILL_CONDITIONED = 1e-5  # a squared pivot below which the columns are orthogonalised
CANCELLED = 1e-6  # a sum of squares that shrinks by more has too few digits left
MAX_ATTEMPTS = 6
ROUGHEST = 0.05  # what a solve leaves of the error, far from the solution


class Curvature(NamedTuple):
    """The regression that a step runs. `sizes` are positive, if some weights may not be."""

    states: Shards[State]
    sizes: Shards[Floats] | None = None


class Step(NamedTuple):
    """A direction, and what finding it showed."""

    direction: Direction
    score: float  # the largest residual of a score equation, relative to its weight
    projection: Projection  # of the columns
    is_accurate: bool  # enough for a variance


def newton_step(
    problem: Problem,
    point: Point,
    curvature: Curvature,
    unit: float,
    refactor: bool,
    distance: float | None = None,
) -> tuple[Point, Step]:
    """The point comes back with a newer projection, and perhaps on other columns.

    The solve is as rough as the `distance` from the solution allows, by default the score.
    """
    absorber, width = problem.absorber, len(point.slopes)
    weights, response = curvature.states.field("weights"), curvature.states.field("response")
    for attempt in range(MAX_ATTEMPTS):
        regression = Regression(point.columns, weights, response, curvature.sizes)
        moments = absorber.moments(regression, point.projection)
        squares = np.diag(moments.gram)[:width]
        problem.sample.check_presumed_rank(squares, moments.mass)
        if not np.isfinite(moments.gram[: width + 1, :width]).all() or not (squares > 0).all():
            break
        score = _score(problem, moments, width) / unit
        away = score if distance is None else distance
        floors, reductions = _accuracy(problem, moments, width, away, unit)
        projection = absorber.improve(moments, floors, reductions, refactor and not attempt)
        gram = projection.gram[:width, :width]
        problem.sample.check_presumed_rank(gram, moments.mass)
        if curvature.sizes is not None and not _is_positive(projection, squares):
            break
        if (np.diag(gram) < CANCELLED * squares).any():
            point = point._replace(projection=each(with_lane, projection.coefficients, width))
        elif smallest_pivot(gram) < ILL_CONDITIONED:
            point = _orthogonalised(problem, point, regression, projection)
        else:
            is_accurate = bool((projection.errors[:width] <= 100 * floors[:width]).all())
            direction = regression_direction(projection, width)
            point = point._replace(projection=each(with_lane, projection.coefficients, width))
            projection = projection._replace(coefficients=point.projection)
            return point, Step(direction, score, projection, is_accurate)
    raise Stuck("the regressors became collinear or overflowed at the fitted means")


def regression_direction(projection: Projection, width: int) -> Direction:
    """The coefficients of the response, in the lane after the columns, on columns and levels."""
    slopes = scaled_solve(projection.gram[:width, :width], projection.gram[width, :width])
    return Direction(slopes, each(combined_lanes, projection.coefficients, np.append(-slopes, 1)))


def combined_lanes(coefficients: Floats, combinations: Floats) -> Floats:
    """The first lanes of a packed matrix, times a vector or a matrix."""
    if combinations.ndim > 1 or len(coefficients) == 1:
        return unpacked(coefficients)[:, : len(combinations)] @ combinations
    by_pack = np.zeros((len(coefficients), WIDTH, 1))  # unpacking would copy
    by_pack.flat[: len(combinations)] = combinations
    return np.asarray((coefficients @ by_pack).sum(axis=0)[:, 0])


def _score(problem: Problem, moments: Moments, width: int) -> float:
    scales = np.sqrt(reciprocal(np.diag(moments.gram)[:width]) / moments.mass)
    of_slopes = float(np.abs(moments.gram[width, :width] * scales).max(initial=0))
    return max(of_slopes, problem.absorber.largest_level_mean(moments, width))


def _accuracy(
    problem: Problem, moments: Moments, width: int, score: float, unit: float
) -> tuple[Floats, Floats]:
    """Squared floors and reductions for each lane: loose far from the solution."""
    solver, (floors, reductions) = problem.solver, np.zeros((2, len(moments.gram)))
    squares = np.diag(moments.gram)[:width]
    # A row far above its mean has little weight here, but a large score in the variance.
    excess = np.sqrt(np.clip(moments.gram[width, width] / moments.mass / unit**2, 1, 1e16))
    floors[:width] = max(solver.inner_tolerance / excess, 100 * ROUNDING) ** 2 * squares
    floors[width] = max(1e-3 * solver.tolerance, ROUNDING) ** 2 * moments.mass * unit**2
    floors[width + 1 :] = PROBE_ERRORS[0] ** 2 * moments.mass  # a probe may ride there
    if score > solver.tolerance:
        reductions[:] = np.clip(0.3 * score, 1e-4, ROUGHEST) ** 2
        # The step hardly depends on the columns' accuracy, which is dear outside the last pack.
        reductions[:-WIDTH] = ROUGHEST**2
    return floors, reductions


def _is_positive(projection: Projection, squares: Floats) -> bool:
    """Whether the curvature has no negative direction, beyond rounding."""
    scaled = projection.gram[: len(squares), : len(squares)] / np.sqrt(np.outer(squares, squares))
    if not np.isfinite(scaled).all() or np.isnan(projection.errors).any():
        return False
    return bool((np.linalg.eigvalsh(scaled) > -1e-12).all())


def _orthogonalised(
    problem: Problem, point: Point, regression: Regression, projection: Projection
) -> Point:
    """With nearly collinear columns replaced by combinations whose normal equations are safe."""
    width = len(point.slopes)
    root = problem.absorber.triangle(regression, projection.coefficients)[:width, :width]
    pivots = np.diag(root)
    if not (np.abs(pivots) > ROUNDING * np.linalg.norm(root, axis=0)).all():
        return point
    root = root / pivots[:, None]
    change = solve_triangular(root, np.eye(width))
    return point._replace(
        columns=each(Columns.combined, point.columns, change),
        basis=point.basis @ change,
        projection=each(recombined, projection.coefficients, change),
        slopes=root @ point.slopes,
    )


def with_lane(coefficients: Floats, lane: int, values: Floats | float = 0.0) -> Floats:
    """With other values, as a column, in one lane."""
    copy = coefficients.copy()
    copy[lane // WIDTH, :, lane % WIDTH, None] = values
    return copy


def recombined(coefficients: Floats, combinations: Floats) -> Floats:
    """The projection of combinations of the columns, with an empty lane after them."""
    return packed(combined_lanes(coefficients, np.pad(combinations, ((0, 0), (0, 1)))))
