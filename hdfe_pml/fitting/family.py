"""What the IRLS loop asks of a family."""

from typing import NamedTuple, Protocol

from hdfe_pml.absorb.blocks import Block
from hdfe_pml.arrays import Floats


class State(NamedTuple):
    """A block at some coefficients, with each group's intercept at its optimum given the rest.

    A row's score is its weight times its response.
    """

    weights: Floats  # the working weights, times the user's
    response: Floats  # the working residuals
    intercepts: Floats  # by group
    loss: float  # minus the quasi-likelihood, up to a constant
    loss_scale: float  # what differences in the loss are small or large against


class Family(Protocol):
    """A variance function and a link."""

    @property
    def name(self) -> str:
        """For the heading of a table."""

    def evaluate(self, block: Block, index: Floats) -> State:
        """`index` has everything but the groups' intercepts, and may be overwritten."""

    def statistics(self, block: Block, eta: Floats) -> Floats:
        """Sums over a block from which `goodness` works."""

    def goodness(self, sums: Floats) -> "Goodness":
        """From the totals of `statistics`."""

    def scale(self, pearson: float, df: int) -> float:
        """What multiplies the variance function: 1, or an estimate from Pearson's statistic."""

    def mean(self, eta: Floats) -> Floats:
        """The inverse of the link."""

    def slope(self, mean: Floats) -> Floats:
        """The derivative of the mean with respect to the linear predictor."""

    def variance(self, mean: Floats) -> Floats:
        """The variance function."""

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        """Each row's part of the deviance, before weighting."""

    def anscombe(self, y: Floats, mean: Floats) -> Floats:
        """Anscombe's residuals."""


class Goodness(NamedTuple):
    """How well a model fits."""

    deviance: float
    loglik: float
    loglik_null: float  # with one mean for all rows, ignoring effects and offset, as in ppmlhdfe
    pearson: float  # the weighted sum of squared Pearson residuals
    r2: float | None = None  # for least squares
