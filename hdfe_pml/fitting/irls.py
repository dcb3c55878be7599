"""Iteratively reweighted least squares, as Newton's method on the coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from hdfe_pml.absorb.absorber import Projection
from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.arrays import Floats
from hdfe_pml.errors import ConvergenceError
from hdfe_pml.fitting.history import Iteration
from hdfe_pml.fitting.newton import Curvature, Step, newton_step
from hdfe_pml.fitting.points import (
    Loss,
    Point,
    Problem,
    State,
    Stuck,
    newton_search,
    reach,
    rescaled,
)
from hdfe_pml.fitting.quasi_newton import quasi_newton_steps
from hdfe_pml.runtime.passes import Shards
from hdfe_pml.runtime.progress import report

REFACTOR_ABOVE = 0.1  # how far the means may drift from those that the preconditioner was made for
LEAST_DAMPING = 1e-14  # keeps every curvature from zero, so that weight times response is the score
# Takes the points before and after a step, and may give the second with another projection.
Watch = Callable[[Point, Point, Step], Point | None]


class Steering(Loss, Protocol):
    """A family's own safeguards. Damping adds curvature: none at 0, and a safe amount at 1."""

    takes_quasi_newton_steps: ClassVar[bool]  # they need the observed curvature in its states
    is_quadratic: ClassVar[bool]  # so that the weights never change, and one exact step will do

    def needs_rescaling(self, history: Sequence[Iteration]) -> bool:
        """Whether to solve the levels' own equations before the next step."""

    def damping_after(self, history: Sequence[Iteration], damping: float) -> float:
        """For the next step, given that of the last."""

    def longest_turn(self, history: Sequence[Iteration]) -> float:
        """How far the next step should move an absorbed slope, per deviation of its variable."""

    def curvature(self, blocks: Shards[Block], states: Shards[State], damping: float) -> Curvature:
        """The same scores, on the observed curvature plus the damping."""


@dataclass(frozen=True)
class Optimum:
    """A converged fit."""

    point: Point  # its states have the observed curvature, on which the variance rests
    projection: Projection  # of the columns, with that curvature
    history: tuple[Iteration, ...]
    notes: tuple[str, ...] = ()

    @property
    def columns(self) -> Shards[Columns]:
        """The regressors, centred, times `basis`."""
        return self.point.columns

    @property
    def basis(self) -> Floats:
        """Maps the point's slopes to those of the regressors."""
        return self.point.basis


class NoOptimum(ConvergenceError):
    """Keeps the last point, from which a family may tell why."""

    def __init__(self, cause: str, history: Sequence[Iteration], point: Point) -> None:
        super().__init__(
            f"The fit did not converge: {cause}. The error's history has each iteration.", history
        )
        self.point = point

    def __reduce__(self) -> tuple[object, ...]:
        return ConvergenceError, (str(self), self.history)


def irls(
    problem: Problem,
    family: Steering,
    start: Callable[[], Point],
    watch: Watch | None = None,
    drift: float = np.inf,
) -> Optimum:
    """Iterate to the solution. `watch` sees every step but the last, and may raise."""
    point, history, tolerance = Point.origin(problem), list[Iteration](), problem.solver.tolerance
    damping, last_change = 0.0, np.inf
    try:
        point = start()
        for number in range(1, problem.solver.max_iterations + 1):
            if family.needs_rescaling(history):
                point = rescaled(problem, family, point)
            damping = family.damping_after(history, damping)
            point, step, damping = _damped_step(problem, family, point, damping, drift)
            drift = 0 if drift > REFACTOR_ABOVE else drift
            drift += 0 if family.is_quadratic else step.score
            is_final = step.is_accurate and step.score <= tolerance and damping <= LEAST_DAMPING
            change = reach(problem, point, step.direction) / family.unit if is_final else np.inf
            point = before = point.without_states()
            turn = family.longest_turn(history)
            point, length = newton_search(problem, family, point, step.direction, turn)
            passes = problem.absorber.passes
            history.append(Iteration(number, point.loss, step.score, length, passes))
            report(f"iteration {number}, score residual {step.score:.1e}")
            # Rounding can keep the step from shrinking further. Separation keeps it near 1.
            if change <= 10 * tolerance or last_change / 2 <= change <= 1e-6:
                states = family.curvature(problem.blocks, point.states, damping).states
                return Optimum(point._replace(states=states), step.projection, tuple(history))
            point, last_change = (watch and watch(before, point, step)) or point, change
            if number == 1 and family.takes_quasi_newton_steps and not damping:
                point = quasi_newton_steps(problem, family, point, step.projection.gram)
    except Stuck as stuck:
        cause = f"{stuck}. Look for extreme values in the regressors and the offset"
        raise NoOptimum(cause, history, point) from None
    raise NoOptimum(_out_of_iterations(history, tolerance), history, point)


def _damped_step(
    problem: Problem, family: Steering, point: Point, damping: float, drift: float
) -> tuple[Point, Step, float]:
    """With more damping than asked, if there is too little curvature to go by."""
    while True:
        curvature = family.curvature(problem.blocks, point.states, damping)
        try:
            refactor, distance = drift > REFACTOR_ABOVE, 0.0 if family.is_quadratic else None
            return *newton_step(problem, point, curvature, family.unit, refactor, distance), damping
        except Stuck:
            if not 0 < damping < 1:
                raise
            damping, drift = min(max(4 * damping, 0.01), 1.0), np.inf


def _out_of_iterations(history: Sequence[Iteration], tolerance: float) -> str:
    capped, score = f"it reached the cap of {len(history)} iterations", history[-1].score_residual
    if score <= tolerance:
        return (
            f"{capped} with the scores near zero but the estimates still moving, so some terms "
            "are nearly collinear. Centre any variable that is far from zero, such as a date, or "
            "give an absorbed slope its intercept. Or raise Solver(max_iterations=...)"
        )
    return (
        f"{capped} with a score residual of {score:.1e}, against a tolerance of {tolerance:g}. "
        "Raise Solver(max_iterations=...), or look for extreme values in the data"
    )
