"""Standard errors of the whole linear predictor, effects included, on any rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from hdfe_pml.absorb.blocks import Columns
from hdfe_pml.analysis.prediction import NewRows
from hdfe_pml.arrays import Floats, Integers, Mask, reciprocal
from hdfe_pml.design.dataset import index_of
from hdfe_pml.design.tables import as_floats
from hdfe_pml.errors import DataError, plural, warn
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.runtime.passes import each, joined
from hdfe_pml.runtime.progress import report
from hdfe_pml.variance.choosing import errors_of
from hdfe_pml.variance.covariance import NO_ERROR
from hdfe_pml.variance.leverage.hat import Hat, Solve, coefficients
from hdfe_pml.variance.leverage.inverses import DenseInverse, IterativeInverse, panels_of
from hdfe_pml.variance.leverage.kinds import BiasReduced, Jackknife
from hdfe_pml.variance.partialled import partialled_columns
from hdfe_pml.variance.sandwich import Robust, VarianceKind
from hdfe_pml.variance.scores import DerivedScores, EstimationScores

MOST_WORK, BATCH_ENTRIES, LARGEST_PANEL = 2**33, 2**21, 4_000


def index_errors(
    scores: EstimationScores, rows: NewRows, wanted: Mask, kind: VarianceKind, convention: str
) -> Floats:
    """NaN on the rows not wanted."""
    estimation, chosen = scores.estimation, np.flatnonzero(wanted)
    length = int(estimation.row_counts[0])
    if len(chosen) * length > MOST_WORK:
        raise DataError(
            f"Each interval takes a pass over the fit's {length:,} rows, so {len(chosen):,} are "
            f"too many. Pass at most {MOST_WORK // length:,} rows as new=."
        )
    kinds = [each_kind.prepared(scores) for each_kind in with_independent(kind)]
    errors = np.full(len(wanted), np.nan)
    for batch, loadings in _loadings(scores, rows, chosen):
        report(f"row {batch[0] + 1:,} of {len(wanted):,}")
        derived = DerivedScores(estimation, loadings, scores.nuisance)
        errors[batch] = np.fmax.reduce([errors_of(derived, k, convention).errors() for k in kinds])
    if count := int(np.isnan(errors[chosen]).sum()):
        warn(f"There is no interval for {plural(count, 'row')}: {NO_ERROR}")
    return errors


def with_independent(kind: VarianceKind) -> list[VarianceKind]:
    """For the level of a mean, whose error is the largest that these give.

    A level's scores add to zero, so a variance that lets most of its rows be correlated cannot see
    the noise in its effect.
    """
    if not kind.ids:
        return [kind]
    if isinstance(kind, Jackknife | BiasReduced):
        return [kind, replace(kind, cluster=None)]
    return [kind, Robust()]


def _loadings(
    scores: EstimationScores, rows: NewRows, chosen: Integers
) -> Iterator[tuple[Integers, Floats]]:
    """How far each of the fit's weighted residuals moves the index of some rows at a time."""
    estimation, optimum = scores.structural, scores.structural.optimum
    weights, width = joined(optimum.point.states.field("weights")), len(estimation.positions)
    if not (weights > 0).all():
        raise DataError(
            "The curvature of this fit is not positive on every row, so its effects have no "
            "intervals. Use ppml, or predict(kind='stdp') for the regressors' part."
        )
    roots, unit = np.sqrt(weights), np.sqrt(weights.sum())
    hat = Hat.of(estimation.blocks, estimation.level_map, roots, trends=False)
    panels = panels_of(hat)
    solve: Solve = (
        DenseInverse(hat, panels, estimation.blocks.runner)
        if max(map(len, panels), default=0) <= LARGEST_PANEL
        else IterativeInverse(estimation, weights)
    )
    by_group, by_level = _design(estimation, rows, np.sqrt(np.bincount(hat.groups, weights)))
    to_columns = np.zeros((len(estimation.encoding.names), width))
    to_columns[estimation.positions] = optimum.basis
    theirs = rows.regressors_times(to_columns) - estimation.centres @ optimum.basis
    partialled, columns = partialled_columns(scores.estimation), np.zeros((len(weights), 0))
    if width:
        columns = joined(each(Columns.combined, optimum.columns, np.eye(width)).field("by_row"))
    step = int(np.clip(BATCH_ENTRIES // len(weights), 4, 48))
    for batch in (chosen[first : first + step] for first in range(0, len(chosen), step)):
        sums = (unit * matrix[batch].T.toarray() for matrix in (by_group, by_level))
        of_groups, of_levels = coefficients(solve, hat.links, *sums)
        by_effects = (hat.local @ of_groups + hat.levels @ of_levels) / (unit * roots[:, None])
        left = theirs[batch].T - columns.T @ (by_effects * weights[:, None])
        yield batch, by_effects + partialled @ (scores.bread[:width, :width] @ left)


def _design(
    estimation: Estimation, rows: NewRows, group_norms: Floats
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The rows' entries in the columns of a `Hat`: arbitrary where a level is unknown."""
    dataset, layout, frame = estimation.dataset, estimation.level_map.layout, rows.frame
    lines, term = np.arange(len(frame)), 0
    by_group, by_level = (
        sparse.csr_array((len(frame), 0)),
        sparse.csr_array((len(frame), layout.offsets[-1])),
    )
    for position, effect in enumerate(dataset.model.absorbed):
        labels = dataset.labels(estimation.blocks, term, effect.ids)
        found = (
            labels.index.get_indexer(index_of(frame[list(effect.ids)])) if effect.ids else 0 * lines
        )
        codes, variables = labels.to_numpy()[found], [np.ones(len(frame))] * effect.intercept
        if effect.slopes:
            given = [np.ones(len(frame)), *(as_floats(frame[n], "slope") for n in effect.slopes)]
            variables += [*np.einsum("ir,rij->jr", given, dataset.slope_loadings[position][codes])]
        for values in variables:
            if term == layout.eliminated:
                ranks = np.zeros(layout.level_counts[term], np.int64)
                ranks[joined(estimation.blocks.field("groups"))] = np.arange(len(group_norms))
                entries = reciprocal(group_norms)[ranks[codes]], (lines, ranks[codes])
                by_group = sparse.csr_array(entries, (len(frame), len(group_norms)))
            else:
                at = lines, layout.offsets[layout.order.index(term)] + codes
                by_level += sparse.csr_array((values, at), by_level.shape)
            term += 1
    return by_group, by_level
