"""Fit any family to a settled sample. Those with a log link start from the Poisson fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.absorber import Absorber
from hdfe_pml.absorb.blocks import Block
from hdfe_pml.arrays import Floats
from hdfe_pml.errors import ConvergenceError, DataError
from hdfe_pml.existence.sample import Sample
from hdfe_pml.existence.separation import positive_rows
from hdfe_pml.fitting.dispersion import Dispersion, Search, family_at
from hdfe_pml.fitting.families import Gamma, Gaussian, Linear, mean_outcome, outcome_ratios
from hdfe_pml.fitting.family import Family
from hdfe_pml.fitting.irls import Irls, Optimum
from hdfe_pml.fitting.poisson import Poisson
from hdfe_pml.runtime.passes import Shards, each, total
from hdfe_pml.solver import Solver

_VANISHED = 1e-9  # y / mu below which a row no longer holds a gamma fit in place


class NoGammaEstimate(DataError):
    """Zero outcomes leave gamma's likelihood without a single maximum."""

    @classmethod
    def because(cls, cause: str) -> "NoGammaEstimate":
        """With the remedies."""
        return cls(
            f"The gamma estimate does not exist {cause}. Use ppml, which exists here, or fit gamma "
            "to the positive outcomes only, or use fewer regressors and effects."
        )


class Solved(NamedTuple):
    """A converged fit, with whatever its family took from the data."""

    family: Family
    optimum: Optimum
    dispersion: Dispersion | None = None


def first_fit(
    sample: Sample,
    absorber: Absorber,
    wanted: Family | Dispersion,
    solver: Solver,
    start: Optimum | None = None,
    watch: Callable[[Shards[Floats]], None] | None = None,
) -> Solved:
    """Least squares if that is wanted, and otherwise Poisson."""
    family: Family = Poisson()
    if isinstance(wanted, Linear):
        family, start = Linear.of(sample.blocks, sample.has_intercept), None
    width = len(sample.positions)
    irls = Irls(absorber, sample.columns, sample.projection, width, family, solver, watch)
    return Solved(family, irls.run(sample.has_intercept, start))


def final_fit(
    sample: Sample, absorber: Absorber, wanted: Family | Dispersion, solver: Solver, first: Solved
) -> Solved:
    """Go on from `first_fit` to the family wanted."""
    if isinstance(wanted, Poisson | Linear):
        return first
    path = _Path(sample, absorber, solver, first.optimum)
    if isinstance(wanted, Dispersion):
        chosen = Search(sample.blocks, path.eta_at).choose(wanted)
        family = family_at(chosen.alpha)
        return Solved(family, path.fit(family), chosen)
    if isinstance(wanted, Gaussian):
        wanted = Gaussian(mean_outcome(sample.blocks))
    return Solved(wanted, path.fit(wanted))


class _Path:
    """Fits one family after another, each from where the last ended."""

    def __init__(self, sample: Sample, absorber: Absorber, solver: Solver, poisson: Optimum):
        self.sample, self.absorber, self.solver, self.poisson = sample, absorber, solver, poisson
        self.latest = Solved(Poisson(), poisson)

    def eta_at(self, alpha: float) -> Shards[Floats]:
        return self.fit(family_at(alpha)).eta(self.sample.blocks)

    def fit(self, family: Family) -> Optimum:
        if isinstance(family, Poisson):
            return self.poisson
        if family != self.latest.family:
            self.latest = Solved(family, self._run(family, self.latest.optimum))
        return self.latest.optimum

    def _run(self, family: Family, start: Optimum) -> Optimum:
        sample, blocks = self.sample, self.sample.blocks
        projection, width = start.projection.coefficients, len(sample.positions)
        irls = Irls(self.absorber, start.columns, projection, width, family, self.solver)
        if not isinstance(family, Gamma) or not total(_zeros, blocks):
            return irls.run(sample.has_intercept, start)
        # Gamma's loss is linear in the index of a zero, so the other rows must hold the fit.
        if not sample.is_identified_on(each(positive_rows, blocks)):
            raise NoGammaEstimate.because(
                "or is not unique: the positive outcomes alone do not identify the regressors and "
                "effects"
            )
        try:
            optimum = irls.run(sample.has_intercept, start)
        except ConvergenceError:
            self._require_bounded(irls.eta())
            raise
        self._require_bounded(irls.eta())
        return optimum

    def _require_bounded(self, eta: Shards[Floats]) -> None:
        if not self.sample.is_identified_on(each(_holding_rows, self.sample.blocks, eta)):
            raise NoGammaEstimate.because(
                "on these data: the likelihood keeps rising as the means of some zero outcomes "
                "go to zero and those of some positive ones to infinity"
            ) from None


def _zeros(block: Block) -> int:
    return len(block) - int(np.count_nonzero(block.y))


def _holding_rows(block: Block, eta: Floats) -> Floats:
    return (outcome_ratios(block, eta) > _VANISHED).astype(np.float64)
