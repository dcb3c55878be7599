"""Points to start from."""

import numpy as np

from hdfe_pml.absorb.absorber import Regression
from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.arrays import Floats
from hdfe_pml.fitting.newton import Curvature, newton_step, regression_direction
from hdfe_pml.fitting.points import (
    Loss,
    Point,
    Problem,
    State,
    evaluated,
    index_at,
    moved,
    rescaled,
    state_at,
)
from hdfe_pml.fitting.quasi_newton import quasi_newton_steps
from hdfe_pml.runtime.passes import each, stream, total

WIDE_OFFSET = 30.0


def poisson_start(problem: Problem, poisson: Loss) -> Point:
    """Match the overall total, then each level's, then save two or so steps by the outcomes."""
    point = Point.origin(problem)
    lowest, highest = offset_range(problem)
    if highest - lowest > WIDE_OFFSET:
        point = _against_offset(problem, point)
    if problem.sample.has_intercept:
        observed, index, rows = total(_outcome_totals, *point.index_arguments(problem.blocks))
        point = point._replace(shift=float(np.log(observed / rows) - index / rows))
    point = rescaled(problem, poisson, evaluated(problem, poisson, point))
    rows, zeros, mass, on_zeros = total(_zero_shares, problem.blocks, point.states)
    # Zero rows keep the rest of their weight, and need more of it the more they matter.
    kept = np.clip(max((zeros / rows) ** 4, 3 * on_zeros / mass), 0.01, 0.5)
    point = point.without_states()  # evaluating it again takes less memory than holding two states
    stepped, gram = step_from_outcomes(problem, poisson, point, 1 - kept)
    stepped = evaluated(problem, poisson, stepped)
    if stepped.loss < point.loss:
        return quasi_newton_steps(problem, poisson, stepped, gram)
    return evaluated(problem, poisson, point)


def offset_range(problem: Problem) -> tuple[float, float]:
    """The lowest and the highest."""
    extremes = np.array(list(stream(_offset_extremes, problem.blocks)))
    return extremes[:, 0].min(), extremes[:, 1].max()


def _against_offset(problem: Problem, point: Point) -> Point:
    """Cancel what the model can of the offset, or most means would underflow."""
    offsets = problem.blocks.field("offset")
    regression = Regression(point.columns, each(np.ones_like, offsets), each(np.negative, offsets))
    projection = problem.absorber.project(regression, point.projection, 1e-8)
    return moved(point, regression_direction(projection, len(point.slopes)))


def step_from_outcomes(
    problem: Problem, loss: Loss, point: Point, share: float, power: int = 1
) -> tuple[Point, Floats]:
    """A step as if the means were this share of the way to the outcomes, and its cross-products.

    The point is not yet evaluated. `power` is that of the mean in the expected curvature.
    """
    states = each(_blended_state, share, power, loss, *point.index_arguments(problem.blocks))
    point, step = newton_step(problem, point, Curvature(states), 1.0, refactor=True, distance=1.0)
    return moved(point, step.direction), step.projection.gram


def _blended_state(
    share: float,
    power: int,
    loss: Loss,
    block: Block,
    columns: Columns,
    slopes: Floats,
    levels: Floats,
    shift: float,
) -> State:
    state = state_at(loss, block, columns, slopes, levels, shift)
    ratios = 1 + share * state.response
    # Single precision is plenty for a start, and its logarithm is several times faster.
    logs = np.log(np.minimum(ratios, 1e30), dtype=np.float32)
    response = (1 + state.response) / ratios + (logs - 1)
    return state._replace(weights=state.weights * ratios**power, response=response)


def _offset_extremes(block: Block) -> tuple[float, float]:
    if block.offset is None:
        return 0.0, 0.0
    return block.offset.min(initial=np.inf), block.offset.max(initial=-np.inf)


def _outcome_totals(
    block: Block, columns: Columns, slopes: Floats, levels: Floats, shift: float
) -> tuple[float, float, int]:
    """The sums of the outcome and of the index, and the number of rows."""
    index = 0.0 if block.offset is None else index_at(block, columns, slopes, levels, shift).sum()
    return block.y.sum(), index, len(block)


def _zero_shares(block: Block, state: State) -> tuple[int, int, float, float]:
    """The rows, the zeros, and the weight of each."""
    zeros = block.y == 0
    return len(block), int(zeros.sum()), state.weights.sum(), float(state.weights @ zeros)
