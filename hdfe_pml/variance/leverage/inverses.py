"""Two ways to apply S⁻ for a `Hat`: written out, or by the fit's own conjugate gradients."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from hdfe_pml.absorb.conjugate_gradients import Accuracy
from hdfe_pml.absorb.couplings import Levels
from hdfe_pml.absorb.kernels import level_sums
from hdfe_pml.absorb.system import LevelSystem
from hdfe_pml.arrays import Floats, Integers, reciprocal
from hdfe_pml.errors import ConvergenceError
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.runtime.compiling import kernel
from hdfe_pml.runtime.lanes import WIDTH, packed, unpacked
from hdfe_pml.runtime.passes import Runner, Shards, each, split_like, total
from hdfe_pml.variance.leverage.hat import Hat, Sparse

PIVOT = 1e-11  # of a level's own weight: if less is left of it, the level is redundant
SMALLEST_PANEL, STRIP, SHARES = 128, 384, 4
REDUCTION = 1e-20  # of squared errors, or of 1 if that is more


def panels_of(hat: Hat) -> list[Integers]:
    """The levels in use, in sets between which S is zero."""
    levels, size = hat.levels, hat.levels.shape[1]
    if not levels.nnz:
        return []
    owners = hat.groups if hat.within.shape[1] else np.arange(levels.shape[0])
    ends = levels.indices, size + np.repeat(owners, np.diff(levels.indptr))
    nodes = size + int(owners[-1]) + 1
    graph = sparse.coo_array((np.ones(levels.nnz, np.bool_), ends), shape=(nodes, nodes))
    used = np.flatnonzero(np.bincount(levels.indices))
    labels = connected_components(graph, directed=False)[1][used]
    order = np.argsort(labels, kind="stable")
    firsts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return np.split(used[order], firsts[np.flatnonzero(np.diff(firsts // SMALLEST_PANEL)) + 1])


class _Strip(NamedTuple):
    """Some lines of a symmetric matrix, up to and including their diagonal block."""

    levels: Integers  # of its columns, the last of which are those of its lines
    entries: Floats

    @property
    def first(self) -> int:
        return len(self.levels) - len(self.entries)


class DenseInverse:
    """A generalised inverse, as the lower triangle of a square for each panel.

    The lightest levels go first, so that a redundant one is found where rounding matters least.
    """

    def __init__(self, hat: Hat, panels: list[Integers], runner: Runner) -> None:
        self.hat, self._runner, self._strips = hat, runner, list[_Strip]()
        masses, size = hat.levels.power(2).sum(axis=0), hat.levels.shape[1]
        self._entries = np.empty(sum(len(p) * min(len(p), len(p) // 2 + STRIP) for p in panels))
        self._lines, self._slots, self._owners = np.zeros((3, size), np.int64)
        used, factors = 0, (hat.levels.tocsc(), hat.links.tocsc())
        for owner, panel in enumerate(panels, 1):
            panel, strips = panel[np.argsort(masses[panel], kind="stable")], []
            self._slots[panel], self._owners[panel] = np.arange(len(panel)), owner
            for first in range(0, len(panel), STRIP):
                lines, levels = panel[first : first + STRIP], panel[: first + STRIP]
                self._lines[lines] = used + len(levels) * np.arange(len(lines))
                entries = self._entries[used : (used := used + len(lines) * len(levels))]
                strips.append(_Strip(levels, entries.reshape(len(lines), -1)))
            raw, taken = (factor[:, panel] for factor in factors)
            longest_first: Shards[_Strip] = Shards(strips[::-1], runner)
            each(_fill, longest_first, raw, raw.tocsr(), taken, taken.tocsr())
            for strip in strips:
                _sweep(
                    longest_first, strip, np.sqrt(reciprocal(masses[strip.levels[strip.first :]]))
                )
            self._strips += strips

    def __call__(self, right: Floats) -> Floats:
        shares = min(SHARES, self._entries.size // STRIP**2 // SHARES + 1)

        def share(first: int) -> Floats:
            solution = np.zeros(right.shape)
            for strip in self._strips[first::shares]:
                earlier, own = np.split(strip.levels, [strip.first])
                solution[own] += strip.entries @ right[strip.levels]
                if strip.first:
                    solution[earlier] += strip.entries[:, : strip.first].T @ right[own]
            return solution

        return total(share, Shards(range(shares), self._runner))

    def blocks(self, rows: Integers) -> Floats:
        """US⁻U' on each line of `rows`."""
        hat, flat, size = self.hat, rows.ravel(), len(self._lines)
        left = hat.levels[flat] - hat.local[flat] @ hat.links
        blocks = np.empty((*rows.shape, rows.shape[1]))
        matrix = left.indptr.astype(np.int64), left.indices.astype(np.uint32), left.data
        inverse = self._entries, self._lines, self._slots, self._owners
        _fill_blocks(*matrix, *inverse, np.zeros((5, size), np.int64), np.zeros(size), blocks)
        return blocks


def _fill(strip: _Strip, *factors: Sparse) -> None:
    """With -S, which sweeping turns into its inverse. Each factor comes by column and by row."""
    lines = slice(strip.first, len(strip.levels))
    raw, taken = ((a[:, lines].T @ b).toarray() for a, b in (factors[:2], factors[2:]))
    np.subtract(taken[:, : lines.stop], raw[:, : lines.stop], out=strip.entries)


def _sweep(strips: Shards[_Strip], pivot: _Strip, scales: Floats) -> None:
    """One step of Gauss-Jordan elimination, which leaves zeros for redundant levels."""
    own = slice(pivot.first, len(pivot.levels))
    square, root = -pivot.entries[:, own] * scales * scales[:, None], np.zeros((len(scales), 0))
    if square.diagonal().max() > PIVOT:  # LAPACK takes its first pivot however small
        factor, order, rank, _ = lapack.dpstrf(square, tol=PIVOT)
        root = np.zeros((len(scales), rank))
        root[order[:rank] - 1] = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
        root *= scales[:, None]
    reduced = np.zeros((len(strips.parts[0].levels), root.shape[1]))

    def reduce(strip: _Strip) -> None:
        lines = slice(strip.first, len(strip.levels))
        column = strip.entries[:, own] if strip.first > pivot.first else pivot.entries[:, lines].T
        reduced[lines] = column @ root

    def update(strip: _Strip) -> None:
        lines, entries = reduced[strip.first : len(strip.levels)], strip.entries
        if strip is pivot:
            entries[:, : own.start], entries[:, own] = root @ -reduced[: own.start].T, root @ root.T
            return
        entries += lines @ reduced[: len(strip.levels)].T
        if strip.first > pivot.first:
            entries[:, own] = lines @ -root.T

    each(reduce, strips)
    each(update, strips)


@kernel
def _fill_blocks(
    starts: Integers,
    levels: Integers,
    values: Floats,
    entries: Floats,
    lines: Integers,
    slots: Integers,
    owners: Integers,
    scratch: Integers,
    products: Floats,
    blocks: Floats,
) -> None:
    size, places, members, their_slots = blocks.shape[1], scratch[0], scratch[1], scratch[2]
    their_lines, their_owners = scratch[3], scratch[4]
    for block in range(len(blocks)):
        first, count = block * size, 0
        for entry in range(starts[first], starts[first + size]):
            level = levels[entry]
            if places[level] >= count or members[places[level]] != level:
                places[level], members[count] = count, level
                their_slots[count], their_lines[count] = slots[level], lines[level]
                their_owners[count] = owners[level]
                count += 1
        for row in range(size):
            for at in range(count):
                products[at] = 0.0
            for entry in range(starts[first + row], starts[first + row + 1]):
                level, value = levels[entry], values[entry]
                line, slot, owner = lines[level], slots[level], owners[level]
                for at in range(count):
                    if their_owners[at] == owner:
                        place = max(line, their_lines[at]) + min(slot, their_slots[at])
                        products[at] += value * entries[np.uint64(place)]
            for other in range(row + 1):
                product = 0.0
                for entry in range(starts[first + other], starts[first + other + 1]):
                    product += values[entry] * products[np.uint64(places[levels[entry]])]
                blocks[block, row, other] = blocks[block, other, row] = product


class IterativeInverse:
    """For a `Hat` that eliminates what the fit does, and vectors whose length is 1 or more."""

    def __init__(self, estimation: Estimation, weights: Floats) -> None:
        level_map, effects = estimation.level_map, estimation.blocks.field("effects")
        term_of = level_map.layout.position_of(np.arange(level_map.size))
        levels = Levels(effects, level_map.levels, term_of, level_map.layout)
        self._system = LevelSystem(levels, "auto")
        self._weights = split_like(estimation.blocks, weights)
        self._diagonal = level_map.add_up(each(level_sums, effects, self._weights, 2))
        self._preconditioner = self._system.preconditioner(self._weights, self._diagonal, None)

    def __call__(self, right: Floats) -> Floats:
        if not right.size:
            return right
        packs = packed(right)
        small = np.full((len(packs), WIDTH), REDUCTION)
        inputs = self._weights, self._weights, self._diagonal, packs
        solution, self._preconditioner = self._system.solve(
            *inputs, Accuracy(small, small), self._preconditioner
        )
        gained = np.abs(np.einsum("plk,plk->pk", packs, solution.values))
        if not (solution.errors <= 1e-14 * (1 + gained)).all():
            raise ConvergenceError(
                "The projection on the effects did not converge: they are very weakly connected. "
                "Use robust, clustered or bootstrap errors."
            )
        return unpacked(solution.values)[:, : right.shape[1]]
