"""Steps that reuse the columns' last projection, where projecting many dummies is the main cost.

Only the working residual is projected anew, and the cross-products are kept up by BFGS. These steps
decide nothing: Newton's own still finds whether the fit has converged, and gives the variance.
"""

import numpy as np

from hdfe_pml.absorb.absorber import Regression
from hdfe_pml.absorb.blocks import NO_COLUMNS, NO_VALUES, Columns, Effects
from hdfe_pml.absorb.kernels import level_sums, within_index
from hdfe_pml.arrays import Floats
from hdfe_pml.fitting.newton import ROUGHEST, combined_lanes
from hdfe_pml.fitting.points import (
    Direction,
    Loss,
    Point,
    Problem,
    State,
    evaluated,
    is_no_worse,
    moved,
    reach,
)
from hdfe_pml.runtime.lanes import WIDTH
from hdfe_pml.runtime.passes import each, total

MANY_COLUMNS = 16  # in all, and for every two that are dense and so cost each step a full read
MOST_STEPS = 24
LONGEST = 8.0  # of a step, in any row's index
WINDOW, SLOWEST = 4, 0.1  # so many steps may leave this share of the score


def quasi_newton_steps(problem: Problem, loss: Loss, point: Point, gram: Floats) -> Point:
    """Go on while that gains quickly. `gram` belongs to the point's projection."""
    absorber, width = problem.absorber, len(point.slopes)
    is_local = point.columns.runner.is_local  # elsewhere, more passes cost more than wider ones
    if not is_local or width < MANY_COLUMNS * max(len(point.columns.parts[0].centres) / 2, 1):
        return point
    scales = 1 / np.sqrt(np.diag(gram)[:width])
    inverse = np.linalg.inv(gram[:width, :width] * scales * scales[:, None])
    scores, last = [np.inf] * WINDOW, None
    floors, reductions = np.zeros(WIDTH), np.full(WIDTH, ROUGHEST**2)
    for number in range(MOST_STEPS):
        states = point.states
        regression = Regression(NO_COLUMNS, states.field("weights"), states.field("response"))
        moments = absorber.moments(regression, absorber.zeros(1))
        of_levels = absorber.largest_level_mean(moments, 0)
        levels = absorber.improve(moments, floors, reductions, number < 2).coefficients
        rows = absorber.effects, point.columns, states
        gradient = scales * total(_gradient, *rows, point.projection, levels)
        scores.append(max(np.abs(gradient).max() / np.sqrt(moments.mass), of_levels) / loss.unit)
        if not problem.solver.tolerance / 10 < scores[-1] < SLOWEST * scores[-1 - WINDOW]:
            break
        if last is not None:
            inverse = _updated(inverse, last[0], last[1] - gradient)
        last = inverse @ gradient, gradient
        slopes = scales * last[0]
        direction = Direction(slopes, each(_level_steps, levels, point.projection, slopes))
        # The loss hardly sees a light dummy, which an outdated curvature can throw beyond recall.
        if reach(problem, point, direction) > LONGEST:
            break
        trial = evaluated(problem, loss, moved(point, direction))
        if not is_no_worse(trial, point):
            break
        point = trial
    return point


def _gradient(
    effects: Effects, columns: Columns, state: State, projection: Floats, levels: Floats
) -> Floats:
    """The slopes' scores, once the levels have taken their step."""
    taken = within_index(effects, NO_COLUMNS, NO_VALUES, levels[0, :, 0].copy(), state.weights)
    left = state.weights * (state.response - taken)
    return columns.sums(left) - (level_sums(effects, left) @ projection).ravel()[: columns.width]


def _level_steps(levels: Floats, projection: Floats, slopes: Floats) -> Floats:
    return levels[0, :, 0] - combined_lanes(projection, slopes)


def _updated(inverse: Floats, step: Floats, fall: Floats) -> Floats:
    """So that it maps this fall in the gradient to the step that caused it."""
    curvature, implied = step @ fall, inverse @ fall
    if not curvature > 0:
        return inverse
    half = np.outer(step, (1 + fall @ implied / curvature) / 2 * step - implied) / curvature
    return inverse + half + half.T
