"""Fit a model's effects again, with other weights, offsets or regressors."""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import cast

import numpy as np
from scipy import sparse

from hdfe_pml.absorb.absorber import MAX_REFINEMENTS, Absorber, Projection, Regression, residuals
from hdfe_pml.absorb.blocks import NO_COLUMNS, NO_VALUES, Block, Columns, Effects
from hdfe_pml.arrays import Floats
from hdfe_pml.design.regressors import Encoding
from hdfe_pml.errors import ConvergenceError, DataError
from hdfe_pml.existence.pruning import PruningRules
from hdfe_pml.existence.sample import Sample
from hdfe_pml.fitting.estimation import Estimation, problem_of, solve
from hdfe_pml.fitting.points import Point
from hdfe_pml.runtime.lanes import WIDTH, pack_count
from hdfe_pml.runtime.passes import Shards, each, split_like, stream, total


class NoEstimate(DataError):
    """Some regressors are collinear, or separate the rows."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(f"There is no estimate of {', '.join(names)}.")
        self.names = names


def refit(
    estimation: Estimation,
    blocks: Shards[Block],
    columns: Shards[Columns],
    names: Sequence[str],
    start: Floats | None = None,
) -> Estimation:
    """Repeats the existence checks, and the choice of a dispersion. Singletons stay.

    `start` gives slopes which, with the fitted effects, make the fitted index. The result serves
    for coefficients and variances only.
    """
    model, point = estimation.dataset.model, estimation.optimum.point
    solver = replace(estimation.settings.solver, method=_method(estimation))
    linear = not estimation.family.has_log_link
    rules = PruningRules(singletons=False, all_zero=not linear, frequency_weights=False)
    sample = Sample(
        blocks,
        estimation.level_map,
        rules,
        model.has_intercept,
        solver.method,
        any_sign=linear,
    )
    sample.take(each(Columns.keeping, columns, sample.prune()), len(names))
    certificate = sample.settle(frozenset(() if linear else ("fe", "exact")))
    if certificate is not None:
        sample.drop_separated(certificate)
    if sample.omitted:
        raise NoEstimate([names[position] for position in sorted(sample.omitted)])
    problem, near = problem_of(sample, solver), None
    if start is not None:
        shift = point.shift + sample.centres @ start - estimation.centres @ estimation.slopes
        near = Point.origin(problem)._replace(slopes=start, levels=point.levels, shift=float(shift))
    solved = solve(problem, estimation.dispersion or estimation.family, near=near)
    return replace(
        estimation,
        encoding=cast(Encoding, SimpleNamespace(names=names)),
        blocks=sample.blocks,
        row_counts=np.array([total(len, sample.blocks)]),
        omitted={},
        positions=sample.positions,
        centres=sample.centres,
        family=solved.family,
        optimum=solved.optimum,
        dispersion=solved.dispersion,
    )


def reweighted(
    blocks: Shards[Block], columns: Shards[Columns], weights: Floats
) -> tuple[Shards[Block], Shards[Columns]]:
    """With other weights, and without the rows where those are zero."""
    parts = split_like(blocks, weights)
    return each(_reweighted, blocks, parts), each(
        Columns.keeping, columns, each(np.greater, parts, 0)
    )


def _reweighted(block: Block, weights: Floats) -> Block:
    return replace(block, weights=weights).keeping(weights > 0)


def with_columns(columns: Columns, added: Floats) -> Columns:
    """With the columns of a matrix after them. They must not be centred."""
    rest, width = columns.sparse_part(), columns.width + added.shape[1]
    if rest is not None:
        rest = sparse.csr_array((rest.data, rest.indices, rest.indptr), shape=(len(added), width))
    dense = np.vstack([columns.dense.reshape(len(columns.dense), len(added)), added.T])
    return Columns.of(dense, [*columns.dense_lanes, *range(columns.width, width)], rest)


def project(
    estimation: Estimation, columns: Shards[Columns], weights: Shards[Floats], squares: Floats
) -> Projection:
    """Project columns on the effects, as accurately as a variance needs beside these squares."""
    absorber = Absorber(estimation.blocks, estimation.level_map, _method(estimation))
    is_signed = min(stream(_lowest, weights)) < 0  # as Gaussian curvature can be
    regression = Regression(columns, weights, sizes=each(np.abs, weights) if is_signed else None)
    start, floors = absorber.zeros(len(squares) + 1), np.zeros(WIDTH * pack_count(len(squares) + 1))
    floors[: len(squares)] = estimation.settings.solver.inner_tolerance**2 * squares
    for attempt in range(MAX_REFINEMENTS):
        moments = absorber.moments(regression, start)
        projection = absorber.improve(moments, floors, 0 * floors, refactor=False)
        start = projection.coefficients
        if np.isnan(projection.errors).any():
            return projection._replace(gram=projection.gram * np.nan)
        if attempt and (projection.errors <= 1e4 * floors).all():
            return projection
    raise ConvergenceError(
        'The projection on the effects did not converge. Try Solver(method="cholesky").'
    )


def pulled_effects(estimation: Estimation, pulls: Shards[Floats]) -> Shards[Floats]:
    """How far the effects would move each row's index, for each column of pulls on its score."""
    weights = estimation.optimum.point.states.field("weights")
    sizes, mass = total(_sizes, pulls, weights)
    targets = each(_as_response, pulls, weights)
    levels = project(estimation, targets, weights, sizes**2 / mass).coefficients
    return each(_fitted, estimation.blocks.field("effects"), pulls, weights, levels)


def _sizes(pulls: Floats, weights: Floats) -> tuple[Floats, float]:
    return np.abs(pulls).sum(axis=0), np.abs(weights).sum()


def _as_response(pulls: Floats, weights: Floats) -> Columns:
    return Columns.of(pulls.T / np.where(weights == 0, 1e-300, weights), range(pulls.shape[1]))


def _fitted(effects: Effects, pulls: Floats, weights: Floats, levels: Floats) -> Floats:
    """Not the response less its residual, which cancel where a weight is tiny."""
    within = residuals(effects, NO_COLUMNS, weights, NO_VALUES, levels, np.eye(pulls.shape[1]))
    if not effects.eliminated:
        return -within
    return effects.spread(effects.group_sums(pulls) / effects.group_sums(weights)[:, None]) - within


def _lowest(values: Floats) -> float:
    return float(values.min(initial=0))


def _method(estimation: Estimation) -> str:
    method = estimation.settings.solver.method
    return "auto" if method == "pyhdfe" else method
