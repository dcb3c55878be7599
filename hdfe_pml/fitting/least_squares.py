"""The families whose variance is constant: Gaussian with a log link, and the linear model."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_pml.absorb.blocks import Block
from hdfe_pml.absorb.kernels import centre_groups
from hdfe_pml.arrays import Floats
from hdfe_pml.errors import ConvergenceError
from hdfe_pml.fitting.family import (
    Family,
    Goodness,
    mean_outcome,
    ratio_of_sums,
    relative_means,
    row_weights,
)
from hdfe_pml.fitting.history import Iteration
from hdfe_pml.fitting.irls import NoOptimum, Optimum, irls
from hdfe_pml.fitting.newton import Curvature
from hdfe_pml.fitting.points import Direction, Point, Problem, State, evaluated, reach, rescaled
from hdfe_pml.fitting.starts import step_from_outcomes
from hdfe_pml.runtime.passes import Shards, each, total

_VANISHED = 1e9  # y / mu above which a row no longer holds the fit in place
_NO_MINIMUM = (
    "The Gaussian fit did not converge. Its estimate need not exist: the squares may keep falling "
    "as the means of the smaller outcomes go to zero. Use ppml, which exists here, or use fewer "
    "regressors and effects, or raise Solver(max_iterations=...)."
)
_SEVERAL_MINIMA = (
    "The sum of squares has more than one local minimum. These estimates are at the lowest "
    "that was found, and there may be a lower one still. Poisson has only one."
)
_LOWER_ELSEWHERE = (
    "These estimates are at a local minimum only. The sum of squares is lower where the means of "
    "the smaller outcomes go to zero, and no estimate was found there. Poisson has one minimum."
)
_FEW_ROWS, _SMALL_SAMPLE = 10, 2_000


@dataclass(frozen=True)
class _LeastSquares(Family):
    """What does not depend on the link."""

    centre: float = 0.0  # of the outcome, about which R² is measured

    def statistics(self, block: Block, eta: Floats) -> Floats:
        """The weight, and the squares of the residuals and of the outcome."""
        user, residuals = row_weights(block), block.y - self.mean(eta)
        return np.array([user.sum(), user @ residuals**2, user @ (block.y - self.centre) ** 2])

    def goodness(self, sums: Floats) -> Goodness:
        """The normal likelihood at the fitted variance, and the ordinary R²."""
        mass, squares, whole = map(float, sums)
        loglik = -mass / 2 * (math.log(2 * math.pi * squares / mass) + 1) if squares else math.inf
        r2 = 1 - squares / whole if whole else math.nan
        return Goodness(squares, loglik, math.nan, squares, r2)

    def variance(self, mean: Floats) -> Floats:
        """The variance function."""
        return np.ones_like(mean)

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        """The squared residuals."""
        return (y - mean) ** 2

    def anscombe(self, y: Floats, mean: Floats) -> Floats:
        """The plain residuals."""
        return y - mean


@dataclass(frozen=True)
class Gaussian(_LeastSquares):
    """Least squares in levels. The loss is not convex, and is flat wherever means have vanished."""

    name = "Gaussian"
    longest_step = 3.0  # a leap that suits the large means may land the small ones on the flat

    def measured_on(self, problem: Problem) -> "Gaussian":
        """With the outcome's mean."""
        return Gaussian(mean_outcome(problem.blocks))

    def fit(self, problem: Problem, start: Optimum) -> Optimum:
        """The lowest of the minima reached from several starts."""
        minima, failures = list[Optimum](), list[Optimum | NoOptimum]()
        for begin in self._starts(problem, start.point):
            try:
                found = irls(problem, self, begin)
            except NoOptimum as error:
                failures.append(error)
            else:
                (minima if self._is_held(problem, found.point) else failures).append(found)
        if not minima:
            raise ConvergenceError(_NO_MINIMUM, failures[0].history)
        best = min(minima, key=lambda minimum: minimum.point.loss)
        margin = 1e-9 * best.point.loss_scale
        if any(failure.point.loss < best.point.loss - margin for failure in failures):
            return replace(best, notes=(_LOWER_ELSEWHERE,))
        if any(other.point.loss > best.point.loss + margin for other in minima):
            return replace(best, notes=(_SEVERAL_MINIMA,))
        return best

    def _starts(self, problem: Problem, poisson: Point) -> Iterator[Callable[[], Point]]:
        """Where a few outcomes make up the squares, steep slopes can fit those alone."""
        yield lambda: evaluated(problem, self, poisson)
        yield lambda: evaluated(
            problem, self, step_from_outcomes(problem, self, poisson, 0.9, 2)[0]
        )
        squares, fourths = total(_outcome_powers, problem.blocks, self.centre)
        if squares**2 < _FEW_ROWS * fourths and total(len, problem.blocks) <= _SMALL_SAMPLE:
            for spread in (-4.0, 4.0, -16.0, 16.0) if poisson.slopes.any() else ():
                yield partial(self._steep_start, problem, poisson, spread)

    def _steep_start(self, problem: Problem, poisson: Point, spread: float) -> Point:
        slopes = Direction(poisson.slopes, each(np.zeros_like, poisson.levels))
        point = poisson._replace(slopes=poisson.slopes * spread / reach(problem, poisson, slopes))
        return rescaled(problem, self, evaluated(problem, self, point))

    def _is_held(self, problem: Problem, point: Point) -> bool:
        """On the flat every score is zero, but nothing is estimated."""
        holding = each(_holding_rows, evaluated(problem, self, point).states)
        all_hold = total(np.sum, holding) == total(len, holding)
        return bool(all_hold or problem.sample.is_identified_on(holding))

    def evaluate(self, block: Block, index: Floats) -> State:
        """A group's intercept is the log of the slope of its outcomes on its means."""
        user, y = row_weights(block), block.y
        means, tops = relative_means(block, index)
        with np.errstate(all="ignore"):
            scales = ratio_of_sums(block, user * y * means, user * means**2)
            means *= block.effects.spread(scales)
            loss, size = float(user @ (y - means) ** 2) / 2, float(user @ np.abs(y * (y - means)))
            size += 1e-4 * user @ y**2
            return State(user * means**2, y / means - 1, np.log(scales) - tops, loss, size)

    def observed_share(self, block: Block, state: State) -> Floats:
        """2 - y / mu, which is negative where a mean is under half its outcome."""
        return 1 - state.response

    def curvature(self, blocks: Shards[Block], states: Shards[State], damping: float) -> Curvature:
        """Weights may be negative, and then the expected ones give their sizes."""
        sizes = states.field("weights") if damping < 1 else None
        return super().curvature(blocks, states, damping)._replace(sizes=sizes)


def _outcome_powers(block: Block, unit: float) -> tuple[float, float]:
    squares = row_weights(block) * (block.y / unit) ** 2
    return float(squares.sum()), float(squares @ squares)


def _holding_rows(state: State) -> Floats:
    return (state.response < _VANISHED).astype(np.float64)


@dataclass(frozen=True)
class Linear(_LeastSquares):
    """Ordinary least squares."""

    name = "OLS"
    has_log_link = False
    is_quadratic = True
    unit: float = 1.0  # the outcome's spread

    def measured_on(self, problem: Problem) -> "Linear":
        """Without an intercept, the spread and R² are about zero."""
        blocks, has_intercept = problem.blocks, problem.sample.has_intercept
        centre = mean_outcome(blocks) if has_intercept else 0.0
        mass, first, _ = total(_moments_less_offset, blocks, centre)
        squares = total(_moments_less_offset, blocks, centre + has_intercept * first / mass)[2]
        return Linear(centre, math.sqrt(squares / mass) or abs(centre) or 1.0)

    def fit(self, problem: Problem, start: Optimum | None) -> Optimum:
        """Any start is as good as another."""
        return irls(problem, self, lambda: evaluated(problem, self, Point.origin(problem)))

    def evaluate(self, block: Block, index: Floats) -> State:
        """A group's intercept makes its residuals average zero."""
        user, effects = row_weights(block), block.effects
        centre = self.centre * effects.eliminated  # taken out first, so that it costs no digits
        residuals = np.subtract(block.y - centre, index, out=index)
        firsts = residuals[effects.starts[:-1]]
        if effects.eliminated:
            centre_groups(effects.starts, user, residuals)
        means = firsts - residuals[effects.starts[:-1]]
        loss = float(np.einsum("i,i,i", user, residuals, residuals)) / 2
        return State(user, residuals, centre + means, loss, user.sum() * self.unit**2)

    def needs_rescaling(self, history: Sequence[Iteration]) -> bool:
        """Rescaling is for a log link."""
        return False

    def damping_after(self, history: Sequence[Iteration], damping: float) -> float:
        """The curvature is constant."""
        return 0.0

    def curvature(self, blocks: Shards[Block], states: Shards[State], damping: float) -> Curvature:
        """The observed one is the expected one."""
        return Curvature(states)

    def mean(self, eta: Floats) -> Floats:
        """The inverse of the link."""
        return eta

    def slope(self, mean: Floats) -> Floats:
        """The derivative of the mean with respect to the linear predictor."""
        return np.ones_like(mean)


def _moments_less_offset(block: Block, centre: float) -> Floats:
    user, rest = row_weights(block), block.y - centre
    rest = rest if block.offset is None else rest - block.offset
    return np.array([user.sum(), user @ rest, user @ rest**2])
