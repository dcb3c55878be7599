"""An estimation's scores, as the variances ask for them.

Scores are taken on the partialled-out columns and a constant, which are orthogonal. `influence`
carries the result to the user's regressors and to the intercept as Stata defines it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.absorb.kernels import (
    add_packs_by_code,
    pack_batches,
    weighted_gram,
)
from hdfe_pml.absorb.moments import spread
from hdfe_pml.arrays import Floats, Integers, scaled_inverse, smallest_pivot, sums_by_code
from hdfe_pml.design.dataset import Tally
from hdfe_pml.errors import DataError
from hdfe_pml.existence.sample import unit_weights
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.fitting.least_squares import Linear
from hdfe_pml.fitting.points import State
from hdfe_pml.fitting.refitting import refit, reweighted
from hdfe_pml.runtime.lanes import WIDTH, pack_count
from hdfe_pml.runtime.passes import Shards, each, joined, stream, total
from hdfe_pml.variance.covariance import Diagnostic, Ids
from hdfe_pml.variance.degrees import absorbed_rank, absorbed_table
from hdfe_pml.variance.nuisance import Nuisance, nuisance_of
from hdfe_pml.variance.partialled import Pull, chunk_arguments, score_chunks, with_constant


class Scale(NamedTuple):
    """A dispersion, with its divisor if that is the residual degrees, and any doubt about them."""

    value: float
    degrees: int | None = None
    remarks: tuple[str, ...] = ()


class Scores(ABC):
    """The scores of some statistics, on a fit's rows in the blocks' order."""

    influence: Floats  # maps a sum of scores to the change in the statistics
    slope_information: Floats | None = None  # None if each statistic is to stand alone in a repair
    nuisance: Nuisance | None
    extra: Floats | None = None  # by row: what its scores hold beyond its residual's part

    def __init__(self, estimation: Estimation) -> None:
        self.estimation = estimation
        self._frequency = estimation.dataset.model.is_frequency_weighted
        self.nobs = int(estimation.row_counts[0])
        if self._frequency:
            self.nobs = round(total(np.sum, estimation.blocks.field("weights")))

    @property
    @abstractmethod
    def noise(self) -> Floats:
        """How large a variance of the summed scores the solver's own error could make."""

    def noise_beside(self, middle: Floats) -> Floats:
        """The noise, or a cheaper bound on it if that is far below this variance."""
        return self.noise

    @abstractmethod
    def loadings(self) -> Floats:
        """Times each row's weighted residual, they give its scores. As long as the data."""

    def by_row(self, residuals: Floats | None = None) -> Floats:
        """Each row's scores, weight included: at its own weighted residual, or at others."""
        states, loadings = self.estimation.optimum.point.states, self.loadings()
        if residuals is None:
            residuals = joined(states.field("weights")) * joined(states.field("response"))
        rows = loadings * residuals[:, None]
        if self.nuisance is not None:
            rows -= np.outer(joined(self.nuisance.errors), joined(self.nuisance.cross) @ loadings)
        return rows if self.extra is None else rows + self.extra

    @abstractmethod
    def information(self) -> Floats:
        """The variance of the summed scores if the family's is right and the dispersion is 1."""

    def outer(self) -> Floats:
        """The sum of each observation's score times its transpose."""
        rows = self.by_row()
        return rows.T @ (rows / self._copies())

    def clustered(self, ids: Ids) -> tuple[Floats, int]:
        """The same for the scores' sums by cluster, and the number of clusters."""
        codes = self.row_codes(ids, "clustering a derived statistic")
        sums = sums_by_code(self.by_row(), codes, codes.max() + 1)
        return sums.T @ sums, len(sums)

    def repair_scales(self, program: str) -> Floats:
        """The units in which Stata or fixest clips eigenvalues. Zero for a statistic it lacks."""
        return np.zeros(len(self.influence))

    def _copies(self) -> Floats | int:
        return self.estimation.user_weights()[:, None] if self._frequency else 1

    def row_codes(self, ids: Ids, purpose: str) -> Integers:
        """Each row's combination of ids, numbered from 0 with no gap."""
        dataset = self.estimation.dataset
        dataset.local_table(purpose)
        codes, size = dataset.codes(self.estimation.blocks, ids)
        joint, present = joined(codes), np.zeros(size, bool)
        present[joint] = True
        return (np.cumsum(present) - 1)[joint]

    def row_labels(self, name: str, purpose: str) -> tuple[Integers, np.ndarray]:
        """Each row's code in one column, and an array of the value that each code stands for."""
        codes = self.row_codes((name,), purpose)
        examples = np.empty(codes.max() + 1, np.int64)
        examples[codes] = joined(self.estimation.blocks.field("rows"))
        frame = self.estimation.dataset.local_table("A variance", [name]).source
        return codes, frame[name].take(examples).to_numpy(object)

    def _extra_information(self) -> Floats | int:
        return 0 if self.extra is None else self.extra.T @ (self.extra / self._copies())

    def without_nuisance(self) -> Self:
        """As if the dispersion were known."""
        known = copy(self)
        known.nuisance = None
        return known

    def parameter_factor(self, convention: str, clusters: Sequence[Ids]) -> float:
        """(N - 1)/(N - K), or NaN where Stata would give no errors."""
        nobs, spent = self.nobs, self._parameters(convention, clusters)
        if nobs <= spent and convention == "fixest":
            raise DataError(
                f"fixest's factor needs more observations ({nobs:,}) than parameters ({spent:,}). "
                'Use convention="stata".'
            )
        return (nobs - 1) / (nobs - spent) if nobs > spent else float("nan")

    def _parameters(self, convention: str, clusters: Sequence[Ids]) -> int:
        """As fixest counts them, or reghdfe for least squares. ppmlhdfe counts only one."""
        model, slopes = self.estimation.dataset.model, len(self.estimation.positions)
        if convention == "stata" and self.estimation.family.has_log_link:
            return 1
        table = absorbed_table(self.estimation, clusters, count_redundant=convention == "stata")
        if convention == "stata":
            has_constant = table["nested"].any() or len(model.absorbed) > len(model.effects)
            return int(slopes + table["coefficients"].sum() + has_constant)
        intercepts = sum(effect.intercept for effect in model.effects)
        levels = table["categories"].sum() - (table["categories"][table["nested"]] - 1).sum()
        return int(slopes + levels - intercepts + model.has_intercept)

    def dispersion(self, convention: str) -> Scale:
        """fixest divides by N - 1 here, and makes up the rest in its factor."""
        estimation, family = self.estimation, self.estimation.family
        is_scale_free = estimation.dispersion and estimation.dispersion.terms is not None
        if not is_scale_free and family.fixes_scale:
            return Scale(1.0)
        goodness = family.goodness_at(estimation.blocks, estimation.eta())
        pearson = 0 if self.is_exact else goodness.pearson
        if convention == "fixest":
            return Scale(pearson / (self.nobs - 1))
        lowest, highest = absorbed_rank(estimation)
        degrees = max(self.nobs - len(estimation.positions) - highest, 0)
        doubt = (
            f"The effects are too many to count their redundant levels. The {degrees:,} residual "
            f"degrees are a lower bound, short by at most {highest - lowest:,}, so the errors may "
            "be too large."
        )
        return Scale(pearson / (degrees or np.nan), degrees, (doubt,) * (lowest < highest))

    @cached_property
    def _accuracy(self) -> "_Accuracy":
        """The last Newton step began at a known score residual, and left about its square."""
        optimum, family = self.estimation.optimum, self.estimation.family
        solver, last = self.estimation.settings.solver, optimum.history[-1].score_residual
        residuals = max(1e-12, min(1e3 * last, 1e-2 * solver.tolerance), 10 * last**2)
        if isinstance(family, Linear):
            residuals = residuals * family.unit + 1e-15 * abs(family.centre)
        # The columns were partialled out at the weights before that step.
        columns = min(10 * max(last, solver.inner_tolerance, 1e-9), 1e-2)
        parts = np.array(list(stream(_residual_sums, optimum.point.states)))
        mass, squares, mass_squares, score_squares = parts[:, :4].sum(axis=0)
        typical = np.sqrt(score_squares / mass_squares)
        is_exact = bool(squares <= residuals**2 * mass)
        relative, absolute = min(10 * columns + 1e-6, 1e-2), residuals + columns * typical
        shares = np.array([absolute, relative]) ** 2
        bounds = shares @ [mass_squares, score_squares], shares @ parts[:, 4:].max(axis=0)
        return _Accuracy(relative, absolute, is_exact, *bounds)

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are zero, as far as the solver can tell."""
        return self._accuracy.is_exact


class _Accuracy(NamedTuple):
    """How far a row's score may be off: a share of itself, and an error in its residual."""

    relative: float
    absolute: float
    is_exact: bool
    total: float  # of the rows' squared errors
    per_weight: float  # at least any row's squared error over its weight

    def squares(self, weights: Floats, response: Floats) -> Floats:
        return weights**2 * ((self.relative * response) ** 2 + self.absolute**2)


class EstimationScores(Scores):
    """Those of the reported coefficients."""

    is_instrumented = False

    def __init__(self, estimation: Estimation, eta: Shards[Floats] | None = None) -> None:
        super().__init__(estimation)
        eta = eta or estimation.eta()
        self.structural = estimation  # with instruments, `estimation` has what they make of it
        self.goodness = estimation.family.goodness_at(estimation.blocks, eta)
        optimum, model = estimation.optimum, estimation.dataset.model
        self._width = width = len(estimation.positions)
        self._size = width + model.has_intercept
        weights = optimum.point.states.field("weights")
        means, mass, level = total(_weighted_sums, estimation.blocks, optimum.columns, weights, eta)
        means = means / mass + estimation.centres @ optimum.basis
        to_reported = np.eye(self._size)
        to_reported[:width, :width], to_reported[width:, :width] = optimum.basis, -means
        self.coefficients = (
            to_reported @ np.append(optimum.point.slopes, level / mass)[: self._size]
        )
        self.slope_information = gram = optimum.projection.gram[:width, :width]
        self.bread = np.eye(self._size) / mass
        self.bread[:width, :width] = scaled_inverse(gram)
        self.nuisance = nuisance_of(estimation, eta, self.bread[:width, :width])
        self.influence = to_reported @ self.bread
        self._clustered: dict[tuple[Ids, bool], tuple[Floats, int]] = {}

    @cached_property
    def noise(self) -> Floats:
        gram = total(_noise, *self.arguments, self._accuracy, self._frequency)
        return gram[: self._size, : self._size]

    def noise_beside(self, middle: Floats) -> Floats:
        accuracy, width, optimum = self._accuracy, self._width, self.estimation.optimum
        bound = 2 * accuracy.total * np.eye(self._size)
        bound[:width, :width] = 2 * accuracy.per_weight * optimum.projection.gram[:width, :width]
        clearance = middle[:width, :width] - 100 * bound[:width, :width]
        is_clear = (np.diag(clearance) > 0).all() and smallest_pivot(clearance) > 1e-10
        return bound if is_clear and not self._frequency else self.noise

    @property
    def arguments(self) -> tuple[Shards[object], ...]:
        """What a pass gives to `score_chunks`."""
        return chunk_arguments(self.estimation)

    @property
    def _score_arguments(self) -> tuple[Shards[object], ...]:
        blocks, nuisance = self.estimation.blocks, self.nuisance
        if nuisance is None:
            return *self.arguments, blocks.alongside([None] * len(blocks.parts))
        return *self.arguments, each(Pull, nuisance.errors, nuisance.shared)

    def redrawn(self, weights: Floats) -> Floats:
        """The coefficients with other weights on the rows, some of which may be zero."""
        estimation = self.estimation
        rows = reweighted(estimation.blocks, self._regressors, weights)
        return EstimationScores(
            refit(estimation, *rows, estimation.names, estimation.slopes)
        ).coefficients

    @cached_property
    def _regressors(self) -> Shards[Columns]:
        return self.estimation.regressors()

    def diagnostics(self, kind: Any, convention: str) -> tuple[Diagnostic, ...]:
        """The tests that go with the estimator, under a kind of variance."""
        return ()

    def outer(self) -> Floats:
        if self.extra is not None:
            return super().outer()
        return total(_outer, *self._score_arguments, self._frequency)[: self._size, : self._size]

    def clustered(self, ids: Ids) -> tuple[Floats, int]:
        if self.extra is not None:
            return super().clustered(ids)
        key = ids, self.nuisance is None  # a copy that takes it as known shares the cache
        if key not in self._clustered:  # the effective number of clusters needs it again
            estimation, tally = (
                self.estimation,
                Tally(pack_count(self._width + 1), _add_scores, _gram),
            )
            self._clustered[key] = estimation.dataset.cluster_totals(
                estimation.blocks, ids, tally, *self._score_arguments
            )
        gram, count = self._clustered[key]
        return gram[: self._size, : self._size].copy(), count

    def information(self) -> Floats:
        projection, width = self.estimation.optimum.projection, self._width
        information = np.eye(self._size) * projection.mass
        information[:width, :width] = self.slope_information
        if self.nuisance is not None:
            shared = self.nuisance.shared[: self._size]
            information += np.outer(shared, shared / self.nuisance.information)
        return information + self._extra_information()

    def loadings(self) -> Floats:
        return with_constant(self.estimation)[:, : self._size]

    def repair_scales(self, program: str) -> Floats:
        """Stata scales regressors by their deviation. fixest has no constant beside effects."""
        estimation = self.estimation
        if program == "fixest":
            return np.append(np.ones(self._width), not estimation.dataset.model.effects)[
                : self._size
            ]
        moments = spread(estimation.regressors(), each(unit_weights, estimation.blocks))
        deviations = np.sqrt(moments.squares / (moments.mass - 1))
        return np.append(np.maximum(deviations, 1e-3), 1)[: self._size]


class DerivedScores(Scores):
    """Those of statistics whose error is `loadings` times the rows' residuals."""

    def __init__(
        self,
        estimation: Estimation,
        loadings: Floats,
        nuisance: Nuisance | None,
        extra: Floats | None = None,
    ) -> None:
        super().__init__(estimation)
        self.extra = extra
        states = estimation.optimum.point.states
        self._loadings, self.nuisance = loadings, nuisance
        self._weights, self._response = (joined(states.field(n)) for n in ("weights", "response"))
        self.influence = np.eye(loadings.shape[1])

    @cached_property
    def noise(self) -> Floats:
        squares = self._accuracy.squares(self._weights, self._response)
        return self._loadings.T @ (self._loadings * squares[:, None] / self._copies())

    def loadings(self) -> Floats:
        return self._loadings

    def information(self) -> Floats:
        information = self._loadings.T @ (self._loadings * self._weights[:, None])
        if self.nuisance is not None:
            shared = joined(self.nuisance.cross) @ self._loadings
            information += np.outer(shared, shared / self.nuisance.information)
        return information + self._extra_information()


def _gram(sums: Floats) -> Floats:
    return weighted_gram(sums, np.ones(sums.shape[1]))


def _residual_sums(state: State) -> Floats:
    """Four sums, then two maxima, which are infinite if any weight is negative."""
    weights, scores = state.weights, state.weights * state.response
    squares, is_signed = scores * state.response, weights.min(initial=0) < 0
    sums = np.abs(weights).sum() if is_signed else weights.sum(), np.abs(squares, out=squares).sum()
    largest = (np.inf,) * 2 if is_signed else (weights.max(initial=0), squares.max(initial=0))
    return np.array([*sums, weights @ weights, scores @ scores, *largest])


def _weighted_sums(
    block: Block, columns: Columns, weights: Floats, eta: Floats
) -> tuple[Floats, float, float]:
    index = eta if block.offset is None else eta - block.offset
    return columns.sums(weights), float(weights.sum()), float(weights @ index)


def _outer(
    block: Block,
    columns: Columns,
    state: State,
    projection: Floats,
    pull: Pull | None,
    frequency: bool,
) -> Floats:
    gram = np.zeros((WIDTH * len(projection),) * 2)
    for rows, work, scores in score_chunks(block, columns, state, projection, pull):
        copies = block.weights[rows] if frequency and block.weights is not None else 1
        gram += weighted_gram(work, scores**2 / copies)
    return gram


def _noise(
    block: Block,
    columns: Columns,
    state: State,
    projection: Floats,
    accuracy: _Accuracy,
    frequency: bool,
) -> Floats:
    squares = accuracy.squares(state.weights, state.response)
    if frequency and block.weights is not None:
        squares /= block.weights
    chunks = score_chunks(block, columns, state, projection)
    empty = np.zeros((WIDTH * len(projection),) * 2)
    return sum((weighted_gram(work, squares[rows]) for rows, work, _ in chunks), empty)


def _add_scores(
    codes: Integers,
    sums: Floats,
    block: Block,
    columns: Columns,
    state: State,
    projection: Floats,
    pull: Pull | None,
) -> None:
    codes = codes.astype(np.int64, copy=False)
    for batch in pack_batches(block.effects, len(projection)):
        for rows, work, scores in score_chunks(block, columns, state, projection, pull, batch):
            add_packs_by_code(codes[rows], work, scores, sums[batch])
