"""What the rows of a staggered fit say of its cells, and their average effects in levels."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from scipy import sparse

from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.analysis.fitted import FittedRows
from hdfe_pml.analysis.margins import loadings_of
from hdfe_pml.arrays import Floats, Integers, reciprocal
from hdfe_pml.design.cells import NO_CELL, CellEncoding
from hdfe_pml.design.joined import JoinedEncoding
from hdfe_pml.existence.sample import Reason
from hdfe_pml.fitting.family import row_weights
from hdfe_pml.runtime.blas import single_threaded_blas
from hdfe_pml.runtime.passes import each, fetch, joined, split_like, total
from hdfe_pml.runtime.progress import showing_progress
from hdfe_pml.variance.choosing import variance_of
from hdfe_pml.variance.covariance import Variance
from hdfe_pml.variance.scores import DerivedScores


class CellEffects:
    """A row's effect is the part of its index that comes from its cell's columns."""

    def __init__(self, rows: FittedRows) -> None:
        self.rows, self.estimation = rows, rows.estimation
        controls, cells = cast(JoinedEncoding, rows.encoding).parts
        self.design = design = cast(CellEncoding, cells).design
        self.owners = np.array([*[NO_CELL] * len(controls.names), *cast(CellEncoding, cells).cells])
        self.count = len(design.adoption.cells)
        self.cells = self._cells_of(joined(self.estimation.blocks.field("rows")))
        self.weights = self.estimation.user_weights() * (self.cells >= 0)

    def _cells_of(self, positions: Integers) -> Integers:
        codes = self.design.rows
        return self.design.adoption.table[codes.cohorts[positions], codes.periods[positions]]

    def _by_cell(self, values: Floats) -> Floats:
        return np.bincount(np.maximum(self.cells, 0), values, self.count)

    def described(self) -> list[dict[str, Any]]:
        """All that averages on the log scale need, in plain values.

        `probe` is the cell's part in a combination that the sample leaves undetermined.
        """
        estimation, names = self.estimation, self.rows.encoding.names
        columns = estimation.regressors()
        if estimation.omitted:
            columns = estimation.dataset.columns(estimation.blocks, estimation.encoding)
        masses, owned = self._by_cell(self.weights), np.flatnonzero(self.owners != NO_CELL)
        means = total(_weighted_sums, estimation.blocks, columns)[owned]
        means *= reciprocal(masses)[self.owners[owned]]
        probes = np.bincount(self.owners[owned], means * self.rows.undetermined[owned], self.count)
        # Cells with rows that went for another reason than having no information.
        lost = np.zeros(self.count, bool)
        for rows, reasons in (part for step in estimation.dropped for part in fetch(step)):
            cells = self._cells_of(rows[reasons != Reason.all_zero])
            lost[cells[cells >= 0]] = True
        gradients: list[dict[str, float]] = [{} for _ in masses]
        for position, mean in zip(owned.tolist(), means.tolist(), strict=True):
            if position not in estimation.omitted:
                gradients[self.owners[position]][names[position]] = mean
            elif estimation.omitted[position].after_separation:
                probes[self.owners[position]] = np.nan
        probes[lost & (masses == 0)] = np.nan
        return [
            cell._asdict()
            | {
                "weight": float(mass),
                "probe": None if np.isnan(probe) else float(probe),
                "terms": terms,
            }
            for cell, mass, probe, terms in zip(
                self.design.adoption.cells, masses, probes, gradients, strict=True
            )
        ]

    def thin_cells(self) -> int:
        """How many rest on one or two clusters."""
        thin, inside = np.zeros(self.count, bool), self.cells >= 0
        for ids in self.rows.kind.units:
            clusters = self.rows.scores.row_codes(ids, "staggered()")[inside]
            pairs = sparse.coo_array(
                (np.ones(len(clusters)), (self.cells[inside], clusters)),
                (self.count, clusters.max(initial=0) + 1),
            )
            thin |= np.isin(np.diff(pairs.tocsr().indptr), (1, 2))
        return int(thin.sum())

    def in_levels(
        self, groups: Sequence[Sequence[int]], is_relative: bool
    ) -> tuple[Floats, Variance]:
        """The mean of μ - μ⁰ over each group of cells, or that as a share of the mean of μ⁰."""
        estimation, family = self.estimation, self.estimation.family
        is_effect, columns = self.owners[estimation.positions] != NO_CELL, estimation.regressors()
        effects = joined(
            each(Columns.combined, columns, (estimation.slopes * is_effect)[:, None]).field(
                "by_row"
            )
        )
        eta = joined(estimation.eta())
        treated, untreated = family.mean(eta), family.mean(eta - effects[:, 0])
        values, by_index, by_slope, by_size = [], [], [], []
        for group in groups:
            shares = self.weights * np.isin(self.cells, group)
            shares /= shares.sum()
            base = shares @ untreated if is_relative else 1.0
            values.append(shares @ (treated - untreated) / base)
            shares, ratio = shares / base, 1 + values[-1] * is_relative
            pull, gaps = shares * ratio * family.slope(untreated), treated - ratio * untreated
            by_index.append(shares * family.slope(treated) - pull)
            by_slope.append(
                is_effect * total(Columns.sums, columns, split_like(estimation.blocks, pull))
            )
            # Units of other sizes could have been drawn, which their own effects would hide.
            typical = self._by_cell(self.weights * gaps) * reciprocal(self._by_cell(self.weights))
            by_size.append(
                shares * (gaps - typical[np.maximum(self.cells, 0)]) * self.design.has_unit_effects
            )
        with showing_progress("Average effects"), single_threaded_blas():
            loadings = loadings_of(self.rows.scores, np.transpose(by_index), np.transpose(by_slope))
            scores = DerivedScores(estimation, loadings, None, np.transpose(by_size))
            return np.array(values), variance_of(scores, self.rows.kind, self.rows.convention)


def _weighted_sums(block: Block, columns: Columns) -> Floats:
    return columns.sums(row_weights(block))
