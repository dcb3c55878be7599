"""A point on the way to a fit, and the moves from one to the next.

The groups' intercepts are profiled out, so a point is just the slopes and the levels'
coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hdfe_pml.absorb.absorber import Absorber
from hdfe_pml.absorb.blocks import NO_COLUMNS, Block, Columns, Effects
from hdfe_pml.absorb.kernels import group_shares, level_sums, linear_index, within_index
from hdfe_pml.absorb.layout import Layout
from hdfe_pml.arrays import Floats, Integers, reciprocal
from hdfe_pml.existence.sample import Sample
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.runtime.passes import SERIAL, Shards, each, field_totals, stream

MAX_HALVINGS = 40
LONGEST_RETRY = 30.0
LOSS_SLACK = 1e-11


class Stuck(Exception):
    """Says why a fit cannot go on from a point."""


class State(NamedTuple):
    """A block at some coefficients, with each group's intercept at its optimum given the rest.

    A row's score is its weight times its response.
    """

    weights: Floats  # the curvature of the loss, times the user's weights
    response: Floats  # the working residuals
    intercepts: Floats  # by group
    loss: float  # minus the quasi-likelihood, up to a constant
    loss_scale: float  # what differences in the loss are small or large against


_NO_STATES: Shards[State] = Shards((), SERIAL)


class Loss(Protocol):
    """What is minimised."""

    @property
    def unit(self) -> float:
        """Of the index. Tolerances are relative to it."""

    @property
    def longest_step(self) -> float:
        """How far one step may move a row's index."""

    def evaluate(self, block: Block, index: Floats) -> State:
        """With the expected curvature. `index` lacks the groups' intercepts, and is used up."""


@dataclass(frozen=True)
class Problem:
    """The inputs of a fit, which no step changes."""

    sample: Sample
    blocks: Shards[Block]
    absorber: Absorber
    solver: Solver


class Point(NamedTuple):
    """Coefficients, and the state of the rows there."""

    columns: Shards[Columns]  # the regressors, centred, times `basis`
    basis: Floats
    projection: Shards[Floats]  # the columns' last projection on the levels, to start the next
    shift: float  # a constant in the index
    slopes: Floats
    levels: Shards[Floats]
    states: Shards[State]
    loss: float = np.nan
    loss_scale: float = np.nan

    @classmethod
    def origin(cls, problem: Problem) -> "Point":
        """Coefficients of zero, not yet evaluated."""
        sample, levels = problem.sample, each(_no_levels, problem.absorber.effects)
        slopes, basis = np.zeros(len(sample.positions)), np.eye(len(sample.positions))
        return cls(sample.columns, basis, sample.projection, 0.0, slopes, levels, _NO_STATES)

    def without_states(self) -> "Point":
        """Holding this instead frees the rows' states before the next ones are made."""
        return self._replace(states=_NO_STATES)

    def index_arguments(self, blocks: Shards[Block]) -> tuple[object, ...]:
        """What a pass gives to `index_at`."""
        return blocks, self.columns, self.slopes, self.levels, self.shift

    def eta(self, blocks: Shards[Block]) -> Shards[Floats]:
        """The linear predictor, offset included."""
        return each(_eta, self.states.field("intercepts"), *self.index_arguments(blocks))


class Direction(NamedTuple):
    """A change in the coefficients."""

    slopes: Floats
    levels: Shards[Floats]


def evaluated(problem: Problem, loss: Loss, point: Point) -> Point:
    """With the rows' states and the loss at its coefficients."""
    states = each(state_at, loss, *point.index_arguments(problem.blocks))
    value, scale = field_totals(states, "loss", "loss_scale")
    return point._replace(states=states, loss=value, loss_scale=scale)


def moved(point: Point, direction: Direction, length: float = 1.0) -> Point:
    """Not yet evaluated."""
    return point.without_states()._replace(
        slopes=point.slopes + length * direction.slopes,
        levels=each(_moved, point.levels, direction.levels, length),
    )


def reach(problem: Problem, point: Point, direction: Direction) -> float:
    """How far a direction moves the index of any row from its group's mean."""
    return max(stream(_reach, problem.absorber.effects, point.columns, *direction))


def is_no_worse(trial: Point, point: Point) -> bool:
    """Up to the rounding of the loss."""
    return trial.loss <= point.loss + LOSS_SLACK * (point.loss_scale + abs(point.loss))


def line_search(
    problem: Problem, loss: Loss, point: Point, direction: Direction
) -> tuple[Point, float]:
    """Move along a direction, halving the step until the loss does not rise."""
    length = 1.0
    if loss.longest_step < np.inf:
        length = min(1.0, loss.longest_step / reach(problem, point, direction))
    for attempt in range(MAX_HALVINGS):
        trial = evaluated(problem, loss, moved(point, direction, length))
        if is_no_worse(trial, point):
            return trial, length
        del trial
        length /= 2
        if attempt == 0:  # where the curvature all but vanishes, halving alone would not do
            length = min(length, loss.unit * LONGEST_RETRY / reach(problem, point, direction))
    raise Stuck("no step improved the likelihood")


def newton_search(
    problem: Problem, loss: Loss, point: Point, direction: Direction, limit: float
) -> tuple[Point, float]:
    """First with absorbed slopes held to a limit, or a few wild ones would cut the step for all."""
    layout = problem.absorber.level_map.layout
    turning = [
        t for t in range(layout.intercept_count, len(layout.order)) if layout.has_intercept(t)
    ]
    if turning and limit < np.inf:
        limits = np.full(len(layout.order), np.inf)
        limits[turning] = limit
        held = each(_held_back, problem.blocks.field("levels"), direction.levels, layout, limits)
        if not all(stream(np.array_equal, held, direction.levels)):
            trial = evaluated(problem, loss, moved(point, direction._replace(levels=held)))
            if trial.loss < point.loss:
                return trial, 1.0
    return line_search(problem, loss, point, direction)


def _held_back(levels: Integers, steps: Floats, layout: Layout, limits: Floats) -> Floats:
    limit = limits[layout.position_of(levels)]
    return np.clip(steps, -limit, limit)


def rescaled(problem: Problem, loss: Loss, point: Point) -> Point:
    """Solve each level's own equation in turn, as iterative proportional fitting does.

    Under a log link, Newton's method lowers an index by at most 1 a step. This has no limit.
    """
    level_map = problem.absorber.level_map
    for term in range(len(level_map.layout.order)):
        sums = level_map.share(each(_term_sums, problem.absorber.effects, point.states, term))
        point = point.without_states()
        steps = each(_own_steps, sums, term >= level_map.layout.intercept_count)
        direction = Direction(np.zeros(len(point.slopes)), steps)
        point, _ = line_search(problem, loss, point, direction)
    return point


def index_at(
    block: Block, columns: Columns, slopes: Floats, levels: Floats, shift: float
) -> Floats:
    """The linear predictor without the groups' intercepts."""
    index = linear_index(
        block.effects, columns if slopes.any() else NO_COLUMNS, slopes, levels, shift
    )
    return index if block.offset is None else np.add(index, block.offset, out=index)


def state_at(
    loss: Loss, block: Block, columns: Columns, slopes: Floats, levels: Floats, shift: float
) -> State:
    """The block at these coefficients."""
    return loss.evaluate(block, index_at(block, columns, slopes, levels, shift))


def _eta(
    intercepts: Floats, block: Block, columns: Columns, slopes: Floats, levels: Floats, shift: float
) -> Floats:
    return index_at(block, columns, slopes, levels, shift) + block.effects.spread(intercepts)


def _no_levels(effects: Effects) -> Floats:
    return np.zeros(effects.level_count)


def _moved(levels: Floats, direction: Floats, length: float) -> Floats:
    return levels + length * direction


def _reach(effects: Effects, columns: Columns, slopes: Floats, levels: Floats) -> float:
    index = within_index(effects, columns, slopes, levels, np.ones(effects.starts[-1]))
    return float(max(index.max(initial=1e-300), -index.min(initial=0)))


def _term_sums(effects: Effects, state: State, term: int) -> Floats:
    """The score and the curvature of each of one term's levels. A slope's is net of the groups."""
    slope = term - len(effects.codes) + len(effects.slopes)
    variables = effects.slopes[slope : slope + 1] if slope >= 0 else effects.slopes[:0]
    one_term = effects._replace(codes=effects.codes[term : term + 1], slopes=variables)
    curvatures = level_sums(one_term, state.weights, 2)
    if slope >= 0 and effects.eliminated:
        curvatures -= (1 - 1e-9) * group_shares(one_term, state.weights)
    return np.stack([level_sums(one_term, state.weights * state.response), curvatures])


def _own_steps(sums: Floats, is_slope: bool) -> Floats:
    """For an intercept the log of observed over fitted, and for a slope a short Newton step."""
    ratios = sums[0] * reciprocal(sums[1])
    return np.clip(ratios, -1, 1) if is_slope else np.log1p(np.maximum(ratios, 1e-12 - 1))
