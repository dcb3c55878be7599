"""Fit first, and let the fit itself prove that its estimate exists.

Any doubt ends the attempt, and the exact checks then start from the untouched sample.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdfe_pml.absorb.layout import Layout
from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.errors import ConvergenceError
from hdfe_pml.existence.programme import Undecided
from hdfe_pml.existence.proofs import is_plain, rows_beyond_doubt, separated_by_step
from hdfe_pml.existence.rank import DoubtfulRank
from hdfe_pml.existence.sample import Sample
from hdfe_pml.existence.separation import lane_of, random_start
from hdfe_pml.fitting.irls import Optimum, irls
from hdfe_pml.fitting.least_squares import Linear
from hdfe_pml.fitting.neighbours import Start
from hdfe_pml.fitting.newton import Step, with_lane
from hdfe_pml.fitting.points import Direction, Point, Problem, reach
from hdfe_pml.fitting.poisson import Poisson
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.runtime.lanes import WIDTH
from hdfe_pml.runtime.passes import Shards, each, stream

LOOSEST_TOLERANCE = 1e-4
NEARLY_SETTLED = 1e-6  # of the loss
FAR = 10.0  # in the index
MOST_ITERATIONS, MOST_RESTARTS = 30, 4
SEARCHED_AFTER, MOST_LONG_STEPS = (2, 5), 8
Near = Callable[[Problem], Start]


class _Doubt(Exception):
    """Some zero rows may be separated."""


class _Separated(Exception):
    """These rows are."""

    def __init__(self, flags: Shards[Floats], point: Point) -> None:
        self.flags, self.point = flags, point.without_states()


def presumed_fit(
    sample: Sample, solver: Solver, linear: Linear | None = None, near: Near | None = None
) -> tuple[Problem, Optimum] | None:
    """Poisson's estimate, or else the linear one, if it is proved to exist.

    Collinear columns may be omitted on the way.
    """
    if solver.tolerance > LOOSEST_TOLERANCE or solver.method == "pyhdfe":
        return None
    try:
        return _attempt(sample.presuming(), solver, linear, near)
    except DoubtfulRank:
        width = len(sample.positions)
        sample.check_rank(after_separation=False)
        return presumed_fit(sample, solver, linear, near) if len(sample.positions) < width else None
    except (_Doubt, Undecided, ConvergenceError):
        return None


def _attempt(
    sample: Sample, solver: Solver, linear: Linear | None, start: Near | None
) -> tuple[Problem, Optimum]:
    sample.projection = sample.absorber.zeros(len(sample.positions) + 1)
    near = start(Problem(sample, sample.blocks, sample.absorber, solver)) if start else Start()
    for _ in range(MOST_RESTARTS):
        fit = _WatchedFit(Problem(sample, sample.blocks, sample.absorber, solver), near)
        if linear is not None:
            return fit.problem, fit.proved(linear.fit(fit.problem, None))
        try:
            optimum = irls(fit.problem, Poisson(), fit.start, fit.watch, near.drift)
            return fit.problem, fit.proved(optimum)
        except _Separated as found:
            sample.presume_without(found.flags)
            near = Start(found.point._replace(columns=sample.columns))
    raise _Doubt


class _WatchedFit:
    """One run of Newton's method, and what its steps show of separation."""

    def __init__(self, problem: Problem, near: Start) -> None:
        self.problem, self.near, layout = problem, near.point, problem.sample.level_map.layout
        every_term = set(range(len(layout.order)))
        self.needs_probe = (
            problem.sample.has_zeros and not near.exists and not is_plain(layout, every_term)
        )
        self.lane = len(problem.sample.positions) + 1
        is_free = self.lane % WIDTH > 0 and problem.solver.tolerance <= Solver().tolerance
        self.carries_probe = self.needs_probe and is_free
        self.steps = self.long_steps = 0

    def start(self) -> Point:
        """The usual one, or where the last run stopped."""
        return self._with_new_probe(Poisson().start(self.problem, self.near))

    def _with_new_probe(self, point: Point) -> Point:
        """It rides in a lane that the passes carry anyway."""
        self.first = point.without_states()
        if not self.carries_probe:
            return point
        probe = each(lane_of, random_start(self.problem.absorber, 0, 1, 1, self.steps), 0)
        return point._replace(projection=each(with_lane, point.projection, self.lane, probe))

    def watch(self, before: Point, point: Point, step: Step) -> Point:
        """Separated rows keep falling by 1 a step, long after the loss has settled."""
        problem, direction = self.problem, step.direction
        self.steps += 1
        if self.steps > MOST_ITERATIONS or self.long_steps >= MOST_LONG_STEPS:
            raise _Doubt
        is_settled = before.loss - point.loss <= NEARLY_SETTLED * point.loss_scale
        is_due = is_settled and (self.needs_probe or self.steps > 5)
        if not is_due or reach(problem, point, direction) < 0.5:
            return point
        if self._moves_more_than_trends(point, direction):
            self.long_steps += 1
            if self.long_steps in SEARCHED_AFTER:
                self._search(point, direction)
        return self._with_new_probe(point)

    def _moves_more_than_trends(self, point: Point, direction: Direction) -> bool:
        """The groups' own trends can take many steps, but separate nothing by themselves."""
        layout, blocks = self.problem.sample.level_map.layout, self.problem.blocks
        if layout.trend is None:
            return True
        others = each(_without_trend, blocks.field("levels"), direction.levels, layout)
        return reach(self.problem, point, direction._replace(levels=others)) > 0.1

    def _search(self, point: Point, direction: Direction) -> None:
        by_regressors = direction._replace(levels=each(np.zeros_like, direction.levels))
        if reach(self.problem, point, by_regressors) > 0.1:
            raise _Doubt
        absorber = self.problem.absorber
        if self.needs_probe and (flags := separated_by_step(absorber, direction.levels)):
            raise _Separated(flags, point)

    def proved(self, optimum: Optimum) -> Optimum:
        """Without the probe. Raises if the rank or the existence is in doubt."""
        problem, point, projection = self.problem, optimum.point, optimum.projection
        weights, response = point.states.field("weights"), point.states.field("response")
        problem.sample.confirm_rank(projection.gram, max(stream(_largest, weights)))
        if not self.needs_probe:
            return optimum
        # A row that has fallen far may have been seen on its way down, and be out of sight now.
        path = Direction(
            point.slopes - self.first.slopes, each(np.subtract, point.levels, self.first.levels)
        )
        is_fresh = self.carries_probe and reach(problem, point, path) < FAR
        probe = each(lane_of, point.projection, self.lane) if is_fresh else None
        held = rows_beyond_doubt(problem.absorber, weights, response, projection.mass, probe)
        if held and (flags := problem.sample.separated_beyond(held)):
            raise _Separated(flags, point)
        if not self.carries_probe:
            return optimum
        coefficients = each(with_lane, point.projection, self.lane)
        projection = projection._replace(coefficients=coefficients)
        return replace(
            optimum, point=point._replace(projection=coefficients), projection=projection
        )


def _without_trend(levels: Integers, steps: Floats, layout: Layout) -> Floats:
    return steps * (layout.position_of(levels) != layout.trend)


def _largest(values: Floats) -> float:
    return float(values.max(initial=0))
