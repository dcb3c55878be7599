"""Gamma and Gaussian with a log link, and the linear model.

Working weights are the observed curvature, which gives Newton's speed and Stata's sandwich. Far
from the solution that curvature may vanish or be negative, so a share `damping` of its shortfall
from the expected curvature is added.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hdfe_pml.absorb.blocks import Block
from hdfe_pml.arrays import Floats
from hdfe_pml.fitting.family import Goodness, State
from hdfe_pml.runtime.passes import Shards, total

_LOWEST_INDEX, _HIGHEST_INDEX = -150.0, 300.0
_FLAT = 1e-30  # stands in for a curvature of zero, so that weight times response is the score


def row_weights(block: Block) -> Floats:
    """The user's weights, or ones."""
    return np.ones(len(block)) if block.weights is None else block.weights


def _group_maxima(block: Block, values: Floats) -> Floats:
    if not block.effects.eliminated:
        return np.zeros(len(block.groups))
    return np.maximum.reduceat(values, block.effects.starts[:-1])


def relative_means(block: Block, index: Floats) -> tuple[Floats, Floats]:
    """exp(index) over its largest in the group, and the log of that largest."""
    tops = _group_maxima(block, index)
    shifted = np.clip(index - block.effects.spread(tops), _LOWEST_INDEX, _HIGHEST_INDEX)
    return np.exp(shifted), tops


def ratio_of_sums(block: Block, above: Floats, below: Floats) -> Floats:
    """By group, or ones if the groups have no intercepts."""
    effects = block.effects
    if not effects.eliminated:
        return np.ones(len(block.groups))
    return effects.group_sums(above) / effects.group_sums(below)


@dataclass(frozen=True, kw_only=True)
class Damped:
    """A family whose log link is not its canonical one."""

    damping: float = 1.0

    def damped(self, damping: float) -> Self:
        """With another share of expected curvature."""
        return replace(self, damping=damping)

    def _curvature(self, observed: Floats) -> Floats:
        """Both this and `observed` are relative to the expected curvature."""
        mixed = observed + self.damping * np.maximum(1 - observed, 0)
        return np.where(mixed == 0, _FLAT, mixed)

    def scale(self, pearson: float, df: int) -> float:
        """Pearson's statistic per degree of freedom."""
        return pearson / df if df > 0 else math.nan

    def mean(self, eta: Floats) -> Floats:
        """The inverse of the link."""
        return np.exp(eta)

    def slope(self, mean: Floats) -> Floats:
        """The derivative of the mean with respect to the linear predictor."""
        return mean


@dataclass(frozen=True)
class Gamma(Damped):
    """Variance proportional to the square of the mean."""

    name = "Gamma"

    def evaluate(self, block: Block, index: Floats) -> State:
        """A group's intercept makes y/mu average one."""
        effects, user = block.effects, row_weights(block)
        with np.errstate(all="ignore"):
            logs = np.log(block.y) - index
            tops = _group_maxima(block, logs)
            ratios = np.exp(logs - effects.spread(tops))
            scales = ratio_of_sums(block, user * ratios, user)
            ratios /= effects.spread(scales)
            intercepts = tops + np.log(scales)
            eta, curvature = index + effects.spread(intercepts), self._curvature(ratios)
            loss, size = float(user @ (ratios + eta)), float(user @ (1 + np.abs(eta)))
            return State(user * curvature, (ratios - 1) / curvature, intercepts, loss, size)

    def statistics(self, block: Block, eta: Floats) -> Floats:
        """The sums from which `goodness` works."""
        ratios = outcome_ratios(block, eta)
        with np.errstate(divide="ignore"):
            deviance = 2 * (ratios - 1 - np.log(ratios))
        return np.array([ratios + eta, deviance, (ratios - 1) ** 2]) @ row_weights(block)

    def goodness(self, sums: Floats) -> Goodness:
        """With a unit scale, as Stata's glm. A zero outcome leaves the deviance undefined."""
        loss, deviance, pearson = map(float, sums)
        return Goodness(deviance if math.isfinite(deviance) else math.nan, -loss, math.nan, pearson)

    def variance(self, mean: Floats) -> Floats:
        """The variance function."""
        return mean**2

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        """NaN where the outcome is zero."""
        return np.maximum(2 * (y / mean - 1 - np.log(np.where(y > 0, y / mean, np.nan))), 0)

    def anscombe(self, y: Floats, mean: Floats) -> Floats:
        """Anscombe's residuals."""
        return 3 * (np.cbrt(y / mean) - 1)


def outcome_ratios(block: Block, eta: Floats) -> Floats:
    """y / mu under a log link, even where the mean of a zero underflows."""
    with np.errstate(divide="ignore"):
        return np.exp(np.log(block.y) - eta)


@dataclass(frozen=True)
class _LeastSquares:
    """What does not depend on the link when the variance is constant."""

    centre: float = 0.0  # of the outcome, about which R² is measured

    def mean(self, eta: Floats) -> Floats:
        """The inverse of the link."""
        return eta

    def statistics(self, block: Block, eta: Floats) -> Floats:
        """The sums from which `goodness` works."""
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
class Gaussian(Damped, _LeastSquares):
    """Least squares in levels."""

    name = "Gaussian"

    def evaluate(self, block: Block, index: Floats) -> State:
        """A group's intercept is the log of the slope of its outcomes on its means."""
        user, y = row_weights(block), block.y
        means, tops = relative_means(block, index)
        with np.errstate(all="ignore"):
            scales = ratio_of_sums(block, user * y * means, user * means**2)
            means *= block.effects.spread(scales)
            ratios = y / means
            curvature = self._curvature(2 - ratios)
            weights, response = user * means**2 * curvature, (ratios - 1) / curvature
            loss, size = float(user @ (y - means) ** 2) / 2, float(user @ np.abs(y * (y - means)))
            return State(weights, response, np.log(scales) - tops, loss, size + 1e-4 * user @ y**2)


@dataclass(frozen=True)
class Linear(_LeastSquares):
    """Ordinary least squares."""

    name = "OLS"
    unit: float = 1.0  # the outcome's spread, which tolerances are relative to

    @classmethod
    def of(cls, blocks: Shards[Block], has_intercept: bool) -> "Linear":
        """Measured on these rows. Without an intercept, the spread and R² are about zero."""
        centre = mean_outcome(blocks) if has_intercept else 0.0
        mass, first, _ = total(_moments_less_offset, blocks, centre)
        squares = total(_moments_less_offset, blocks, centre + has_intercept * first / mass)[2]
        return cls(centre, math.sqrt(squares / mass) or abs(centre) or 1.0)

    def evaluate(self, block: Block, index: Floats) -> State:
        """A group's intercept makes its residuals average zero."""
        user, effects = row_weights(block), block.effects
        centre = self.centre * effects.eliminated  # taken out first, so that it costs no digits
        residuals = (block.y - centre) - index
        means = ratio_of_sums(block, user * residuals, user) * effects.eliminated
        residuals -= effects.spread(means)
        loss = float(user @ residuals**2) / 2
        return State(user, residuals, centre + means, loss, user.sum() * self.unit**2)

    def scale(self, pearson: float, df: int) -> float:
        """The residual variance."""
        return pearson / df if df > 0 else math.nan

    def slope(self, mean: Floats) -> Floats:
        """The derivative of the mean with respect to the linear predictor."""
        return np.ones_like(mean)


def mean_outcome(blocks: Shards[Block]) -> float:
    """Weighted."""
    observed, mass = total(_outcome_sums, blocks)
    return observed / mass


def _outcome_sums(block: Block) -> tuple[float, float]:
    user = row_weights(block)
    return float(user @ block.y), float(user.sum())


def _moments_less_offset(block: Block, centre: float) -> Floats:
    user, rest = row_weights(block), block.y - centre
    rest = rest if block.offset is None else rest - block.offset
    return np.array([user.sum(), user @ rest, user @ rest**2])


def total_weight(block: Block) -> float:
    """Of the user's weights."""
    return float(row_weights(block).sum())
