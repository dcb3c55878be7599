"""The effects' part of the hat matrix, on rows scaled by the roots of their weights.

It is EE' + US⁻U'. E spans the groups with their own slopes, and is orthonormal. D holds the other
levels, U = D - EF is what E leaves of them, and S = U'U.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from hdfe_pml.absorb.blocks import Block
from hdfe_pml.absorb.levels import LevelMap
from hdfe_pml.arrays import Floats, Integers, reciprocal
from hdfe_pml.runtime.passes import Shards, each, fetch, joined

Sparse: TypeAlias = sparse.csr_array
Solve = Callable[[Floats], Floats]  # S⁻ times a matrix
_REDUNDANT = 1e-20  # of a slope's squares within its group


@dataclass(frozen=True)
class Hat:
    """Rows are in the order of the blocks."""

    groups: Integers  # of each row
    within: Floats  # each row's entries of E, all in its group's columns
    levels: Sparse  # D, with a column for every level of the fit

    @classmethod
    def of(cls, blocks: Shards[Block], level_map: LevelMap, roots: Floats, trends: bool) -> "Hat":
        """With `trends`, the groups' own slopes go into E and not into D."""
        layout, parts = level_map.layout, fetch(blocks)
        sizes = np.concatenate([np.diff(part.effects.starts) for part in parts])
        groups = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        own = [t for terms, is_own in layout.families if is_own and trends for t in terms]
        others = [term for term in range(len(layout.order)) if term not in own]

        def values(term: int) -> Floats:
            slope = term - layout.intercept_count
            return roots if slope < 0 else roots * joined(each(_slope, blocks, slope))

        codes, entries = (np.empty((len(roots), len(others)), kind) for kind in (np.int32, float))
        for at, term in enumerate(others):
            codes[:, at], entries[:, at] = joined(each(_levels, blocks, term)), values(term)
        local = [] if layout.eliminated is None else [roots, *map(values, own)]
        return cls(groups, _orthonormal(local, groups), _by_row(codes, entries, level_map.size))

    def without_elimination(self) -> "Hat":
        """With E among the levels, which keeps U sparse where clusters cut across the groups."""
        levels = sparse.hstack([self.levels, self.local], format="csr")
        return Hat(self.groups, self.within[:, :0], levels)

    @cached_property
    def local(self) -> Sparse:
        """E."""
        count = self.within.shape[1]
        columns = count * self.groups[:, None] + np.arange(count, dtype=np.int32)
        return _by_row(columns, self.within, count * (int(self.groups[-1]) + 1))

    @cached_property
    def links(self) -> Sparse:
        """F = E'D."""
        return Sparse(self.local.T @ self.levels)

    def within_blocks(self, rows: Integers) -> Floats:
        """EE' on each line of `rows`."""
        groups, within = self.groups[rows], self.within[rows]
        return (within @ within.mT) * (groups[:, :, None] == groups[:, None])

    def times(self, solve: Solve, vectors: Floats) -> Floats:
        """The projection of some columns."""
        sums = self.local.T @ vectors, self.levels.T @ vectors
        of_groups, of_levels = coefficients(solve, self.links, *sums)
        return self.local @ of_groups + self.levels @ of_levels

    def own_part(self, solve: Solve, rows: Integers, clusters: Integers) -> Solve:
        """Multiplies the rows of a few clusters, each by its own diagonal block."""
        local, count = self.local[rows], int(clusters[-1]) + 1
        touched = np.unique(local.indices)
        links = self.links[touched]
        apart = [_apart(matrix, clusters) for matrix in (local[:, touched], self.levels[rows])]

        def times(vectors: Floats) -> Floats:
            lanes = vectors.shape[1]
            sums = ((matrix.T @ vectors).reshape(-1, count * lanes) for matrix in apart)
            of_groups, of_levels = (c.reshape(-1, lanes) for c in coefficients(solve, links, *sums))
            return apart[0] @ of_groups + apart[1] @ of_levels

        return times


def coefficients(
    solve: Solve, links: Sparse, by_group: Floats, by_level: Floats
) -> tuple[Floats, Floats]:
    """On E and on D, from the cross-products with each."""
    of_levels = solve(by_level - links.T @ by_group)
    return by_group - links @ of_levels, of_levels


def _slope(block: Block, position: int) -> Floats:
    return block.effects.slopes[position]


def _levels(block: Block, term: int) -> Integers:
    return block.levels[block.effects.codes[term]]


def _by_row(columns: Integers, values: Floats, width: int) -> Sparse:
    starts = np.arange(len(values) + 1) * values.shape[1]
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    return Sparse((values.ravel(), columns.ravel(), starts), shape=(len(values), width))


def _orthonormal(columns: list[Floats], groups: Integers) -> Floats:
    basis = np.empty((len(groups), len(columns)))
    for at, column in enumerate(columns):
        size = np.bincount(groups, column**2)
        for earlier in [*basis.T[:at]] * 2:  # twice, for full accuracy
            column = column - earlier * np.bincount(groups, column * earlier)[groups]
        left = np.bincount(groups, column**2)
        basis[:, at] = column * np.sqrt(reciprocal(left) * (left > _REDUNDANT * size))[groups]
    return basis


def _apart(matrix: Sparse, clusters: Integers) -> Sparse:
    """With a copy of each column for each cluster."""
    count = int(clusters[-1]) + 1
    columns = matrix.indices.astype(np.int64) * count + np.repeat(clusters, np.diff(matrix.indptr))
    return Sparse((matrix.data, columns, matrix.indptr), (len(clusters), matrix.shape[1] * count))
