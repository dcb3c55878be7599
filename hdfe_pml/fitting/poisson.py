"""The Poisson family, compiled because every iteration of the main job runs it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_pml.absorb.blocks import NO_VALUES, Block, Effects
from hdfe_pml.arrays import Floats
from hdfe_pml.fitting.family import Family, Goodness
from hdfe_pml.fitting.history import Iteration
from hdfe_pml.fitting.irls import Optimum, Watch, irls
from hdfe_pml.fitting.newton import Curvature
from hdfe_pml.fitting.points import Point, Problem, State, evaluated
from hdfe_pml.fitting.starts import poisson_start
from hdfe_pml.runtime.compiling import kernel, subroutine
from hdfe_pml.runtime.lanes import shift_into_exponent
from hdfe_pml.runtime.passes import Shards, each

FAR = 0.5  # a score residual at which levels are off in scale
LOWEST_INDEX, HIGHEST_INDEX = -300.0, 500.0  # keeps y / mu and its square finite


@dataclass(frozen=True)
class Poisson(Family):
    """Variance proportional to the mean."""

    name = "Poisson"
    fixes_scale = True
    takes_quasi_newton_steps = True

    def first_fit(
        self,
        problem: Problem,
        near: Point | None = None,
        watch: Watch | None = None,
    ) -> Optimum:
        """The fit that every family with a log link starts from."""
        return irls(problem, self, partial(self.start, problem, near), watch)

    def start(self, problem: Problem, near: Point | None) -> Point:
        """From the data, unless a point near the solution is known."""
        return poisson_start(problem, self) if near is None else evaluated(problem, self, near)

    def fit(self, problem: Problem, start: Optimum) -> Optimum:
        """The start is the fit."""
        return start

    def needs_rescaling(self, history: Sequence[Iteration]) -> bool:
        """Also while far away, since each level's own equation has an exact solution."""
        return not history or history[-1].score_residual > FAR or super().needs_rescaling(history)

    def damping_after(self, history: Sequence[Iteration], damping: float) -> float:
        """None, unless the last step was cut short or gained little."""
        if not history or (score := history[-1].score_residual) <= 1e-3:
            return 0.0
        is_slow = len(history) > 3 and score > 0.8 * history[-2].score_residual
        return min(score, 0.3) if is_slow or history[-1].step_length < 1 else 0.0

    def longest_turn(self, history: Sequence[Iteration]) -> float:
        """A trend on a few positive rows overshoots at first. Later, a limit could only delay."""
        return 2.0 if len(history) < 8 else math.inf

    def curvature(self, blocks: Shards[Block], states: Shards[State], damping: float) -> Curvature:
        """Damping adds curvature where a mean is far below its outcome, and so has none."""
        return Curvature(each(_stiffened, states, damping) if damping else states)

    def evaluate(self, block: Block, index: Floats) -> State:
        """A group's intercept makes its fitted total equal its observed total."""
        weights, intercepts = np.empty(len(block)), np.zeros(len(block.groups))
        user = NO_VALUES if block.weights is None else block.weights
        loss, observed = _evaluate(block.effects, block.y, user, index, weights, intercepts)
        return State(weights, index, intercepts, loss, observed)

    def statistics(self, block: Block, eta: Floats) -> Floats:
        """The sums that `_statistics` lists."""
        user = NO_VALUES if block.weights is None else block.weights
        logs = np.log(np.maximum(block.y, 1e-300))  # the log of zero takes a slow path
        return np.array(_statistics(block.y, logs, user, eta, np.empty(len(block))))

    def goodness(self, sums: Floats) -> Goodness:
        """Likelihoods are built from deviances, which lose no digits when outcomes are large."""
        mass, observed, y_log_y, saturated, half_deviance, pearson = map(float, sums)
        half_null = y_log_y - observed * math.log(observed / mass)
        deviance = max(2 * half_deviance, 0.0)
        return Goodness(deviance, saturated - deviance / 2, saturated - half_null, pearson)

    def variance(self, mean: Floats) -> Floats:
        """The variance function."""
        return mean

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        """Each row's part of the deviance, before weighting."""
        return np.maximum(2 * (y * np.log(np.where(y > 0, y / mean, 1)) - (y - mean)), 0)

    def anscombe(self, y: Floats, mean: Floats) -> Floats:
        """Anscombe's residuals."""
        return 1.5 * (y ** (2 / 3) - mean ** (2 / 3)) / mean ** (1 / 6)


def _stiffened(state: State, damping: float) -> State:
    ratios = 1 + damping * np.maximum(state.response, 0)
    return state._replace(weights=state.weights * ratios, response=state.response / ratios)


@subroutine
def _exponentials(values: Floats, results: Floats) -> None:
    """exp to the last bit or two, in a form that compiles to vector instructions."""
    rounder = 1.5 * 2.0**52 + 1023  # adding it leaves the biased exponent in the lowest bits
    for row in range(len(values)):
        x = min(max(values[row], LOWEST_INDEX), HIGHEST_INDEX)
        shifted = x * 1.4426950408889634 + rounder
        twos = shifted - rounder
        r = (x - twos * 0.6931471803691238) - twos * 1.9082149292705877e-10
        r2 = r * r
        r4 = r2 * r2
        low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
        middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
        high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
        series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)))
        results[row] = series * shift_into_exponent(shifted)


@kernel
def _evaluate(
    effects: Effects, y: Floats, user: Floats, index: Floats, weights: Floats, intercepts: Floats
) -> tuple[float, float]:
    """Leaves the working residuals in `index`."""
    starts, loss, all_observed = effects.starts, 0.0, 0.0
    for tile in range(len(effects.tiles) - 1):
        first, last = effects.tiles[tile], effects.tiles[tile + 1]
        for group in range(first, last if effects.eliminated else first):
            within, top = index[starts[group] : starts[group + 1]], -np.inf
            for row in range(len(within)):
                top = within[row] if within[row] > top else top
            for row in range(len(within)):
                within[row] -= top
            intercepts[group] = -top
        low, high = starts[first], starts[last]
        _exponentials(index[low:high], weights[low:high])
        for group in range(first, last):
            observed, fitted, linear = 0.0, 0.0, 0.0
            members = range(np.uint64(starts[group]), np.uint64(starts[group + 1]))
            for row in members:
                weight = user[row] if len(user) else 1.0
                observed += weight * y[row]
                fitted += weight * weights[row]
                linear += weight * y[row] * index[row]
            if effects.eliminated:
                scale = observed / fitted
                for row in members:
                    weights[row] *= scale
                log_scale = np.log(scale)
                intercepts[group] += log_scale
                fitted, linear = observed, linear + (observed * log_scale if observed > 0 else 0.0)
            loss += fitted - linear
            all_observed += observed
        outcomes, means, working = y[low:high], weights[low:high], index[low:high]
        for row in range(len(outcomes)):
            working[row] = outcomes[row] / max(means[row], 1e-300) - 1
        if len(user):
            for row in range(np.uint64(low), np.uint64(high)):
                weights[row] *= user[row]
    return loss, all_observed


@kernel
def _statistics(
    y: Floats, logs: Floats, user: Floats, eta: Floats, means: Floats
) -> tuple[float, float, float, float, float, float]:
    _exponentials(eta, means)
    mass = observed = y_log_y = saturated = half_deviance = pearson = 0.0
    for row in range(len(y)):
        weight, outcome, mean = user[row] if len(user) else 1.0, y[row], means[row]
        mass += weight
        pearson += weight * (outcome - mean) ** 2 / mean
        half_deviance += weight * (mean - outcome)
        if outcome > 0:
            observed += weight * outcome
            y_log_y += weight * outcome * logs[row]
            half_deviance += weight * outcome * (logs[row] - eta[row])
            if outcome < 20:
                peak = outcome * (logs[row] - 1) - math.lgamma(outcome + 1)
            else:  # Stirling's series, with the large terms cancelled by hand
                z = 1 / (outcome * outcome)
                peak = -0.5 * (logs[row] + 1.8378770664093453)
                peak -= (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z / 1680))) / outcome
            saturated += weight * peak
    return mass, observed, y_log_y, saturated, half_deviance, pearson
