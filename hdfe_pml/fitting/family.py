"""What a family is, and what most families share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from hdfe_pml.absorb.blocks import Block
from hdfe_pml.arrays import Floats
from hdfe_pml.fitting.history import Iteration
from hdfe_pml.fitting.irls import LEAST_DAMPING, Optimum, irls
from hdfe_pml.fitting.newton import Curvature
from hdfe_pml.fitting.points import Problem, State, evaluated
from hdfe_pml.runtime.passes import Shards, each, total

_LOWEST_INDEX, _HIGHEST_INDEX = -150.0, 300.0


class Goodness(NamedTuple):
    """How well a model fits."""

    deviance: float
    loglik: float
    loglik_null: float  # with one mean for all rows, ignoring effects and offset, as in ppmlhdfe
    pearson: float  # the weighted sum of squared Pearson residuals
    r2: float | None = None  # for least squares


class Family(ABC):
    """A variance function and a link, with a way to the estimate. The default link is the log."""

    name: ClassVar[str]
    has_log_link: ClassVar[bool] = True
    fixes_scale: ClassVar[bool] = False  # the variance function is the variance, with no multiplier
    takes_quasi_newton_steps: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False
    unit: float = 1.0
    longest_step: float = math.inf

    # The way to the estimate

    def measured_on(self, problem: Problem) -> "Family":
        """With whatever it takes from the data."""
        return self

    def fit(self, problem: Problem, start: Optimum) -> Optimum:
        """From the fit of another family with this link."""
        return irls(problem, self, lambda: evaluated(problem, self, start.point))

    @abstractmethod
    def evaluate(self, block: Block, index: Floats) -> State:
        """With the expected curvature. `index` lacks the groups' intercepts, and is used up."""

    def needs_rescaling(self, history: Sequence[Iteration]) -> bool:
        """A stall suggests a level so light that a solve does not notice its error."""
        if len(history) < 2:
            return False
        before, score = (step.score_residual for step in history[-2:])
        return score > before * (0.5 if score < 1e-4 else 0.9)

    def damping_after(self, history: Sequence[Iteration], damping: float) -> float:
        """Start with the expected curvature, and trust the observed one as steps succeed."""
        if not history:
            return 1.0
        if (length := history[-1].step_length) < 1:
            return min(max(3 * damping, damping / length, 1e-4), 1.0)
        score = history[-1].score_residual
        return max(min(0.3 * damping, score) * (score > 1e-4), LEAST_DAMPING)

    def longest_turn(self, history: Sequence[Iteration]) -> float:
        """Any distance."""
        return math.inf

    def curvature(self, blocks: Shards[Block], states: Shards[State], damping: float) -> Curvature:
        """The observed curvature, which gives Newton's speed and Stata's sandwich.

        Far from the solution it may vanish or be negative, so a share `damping` of its shortfall
        from the expected curvature is added.
        """
        return Curvature(each(self._curved, blocks, states, damping))

    def _curved(self, block: Block, state: State, damping: float) -> State:
        with np.errstate(all="ignore"):
            observed = self.observed_share(block, state)
            share = np.maximum(observed, damping + (1 - damping) * observed)
            return state._replace(weights=state.weights * share, response=state.response / share)

    def observed_share(self, block: Block, state: State) -> Floats:
        """Each row's observed curvature over its expected curvature."""
        return np.ones(len(block))

    # The estimate described

    @abstractmethod
    def statistics(self, block: Block, eta: Floats) -> Floats:
        """Sums over a block from which `goodness` works."""

    @abstractmethod
    def goodness(self, sums: Floats) -> Goodness:
        """From the totals of `statistics`."""

    def goodness_at(self, blocks: Shards[Block], eta: Shards[Floats]) -> Goodness:
        """At a linear predictor."""
        return self.goodness(total(self.statistics, blocks, eta))

    def mean(self, eta: Floats) -> Floats:
        """The inverse of the link."""
        return np.exp(eta)

    def slope(self, mean: Floats) -> Floats:
        """The derivative of the mean with respect to the linear predictor."""
        return mean

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """The variance function."""

    @abstractmethod
    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        """Each row's part of the deviance, before weighting."""

    @abstractmethod
    def anscombe(self, y: Floats, mean: Floats) -> Floats:
        """Anscombe's residuals."""


def row_weights(block: Block) -> Floats:
    """The user's weights, or ones."""
    return np.ones(len(block)) if block.weights is None else block.weights


def total_weight(block: Block) -> float:
    """Of the user's weights."""
    return float(row_weights(block).sum())


def mean_outcome(blocks: Shards[Block]) -> float:
    """Weighted."""
    return total(_outcome_sum, blocks) / total(total_weight, blocks)


def _outcome_sum(block: Block) -> float:
    return float(row_weights(block) @ block.y)


def group_maxima(block: Block, values: Floats) -> Floats:
    """Zeros, if the groups have no intercepts."""
    if not block.effects.eliminated:
        return np.zeros(len(block.groups))
    return np.maximum.reduceat(values, block.effects.starts[:-1])


def relative_means(block: Block, index: Floats) -> tuple[Floats, Floats]:
    """exp(index) over its largest in the group, and the log of that largest."""
    tops = group_maxima(block, index)
    shifted = np.clip(index - block.effects.spread(tops), _LOWEST_INDEX, _HIGHEST_INDEX)
    return np.exp(shifted), tops


def ratio_of_sums(block: Block, above: Floats, below: Floats) -> Floats:
    """By group, or ones if the groups have no intercepts."""
    effects = block.effects
    if not effects.eliminated:
        return np.ones(len(block.groups))
    return effects.group_sums(above) / effects.group_sums(below)


def outcome_ratios(block: Block, eta: Floats) -> Floats:
    """y / mu under a log link, even where the mean of a zero underflows."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(np.log(block.y) - eta)
