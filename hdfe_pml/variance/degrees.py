"""Absorbed degrees of freedom: the table by reghdfe's rules, and the true rank."""

from collections.abc import Iterator, Sequence
from itertools import compress, islice

import numpy as np
import pandas as pd

from hdfe_pml.absorb.absorber import Absorber, Regression
from hdfe_pml.absorb.blocks import NO_COLUMNS, Block, Effects
from hdfe_pml.absorb.graphs import link_levels, merge_links
from hdfe_pml.absorb.kernels import level_sums
from hdfe_pml.arrays import Floats, Integers, Mask, reciprocal
from hdfe_pml.errors import ConvergenceError
from hdfe_pml.existence.sample import unit_weights
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.runtime.lanes import packed, unpacked
from hdfe_pml.runtime.passes import Shards, each, stream, total
from hdfe_pml.variance.covariance import Ids

PROBES = 8  # solved together
PROBED_ROWS, PROBED_LEVELS = 2**29, 2**25  # limits on time and memory, as probes times each
_GLIMPSE = 4096  # rows that mostly suffice to show that a term is not nested
_TYPES = {"categories": int, "redundant": int, "coefficients": int, "nested": bool, "exact": bool}


def absorbed_table(
    estimation: Estimation, clusters: Sequence[Ids], count_redundant: bool = True
) -> pd.DataFrame:
    """One row for each intercept and each slope that is absorbed."""
    structure = Structure(estimation)
    terms = [
        (name, effect, position >= effect.intercept)
        for effect in estimation.dataset.model.effects
        for position, name in enumerate(effect.term_names)
    ]
    nested = [
        not is_slope and any(structure.is_nested(term, effect.ids, ids) for ids in clusters)
        for term, (_, effect, is_slope) in enumerate(terms)
    ]
    rows = {}
    earlier: list[int] = []
    for term, (name, effect, is_slope) in enumerate(terms):
        categories, exact = structure.categories(term), not is_slope
        if nested[term] or not count_redundant:
            redundant = categories * nested[term]
        elif is_slope:
            redundant = structure.flat_slopes(term, effect.intercept)
        else:
            links = [structure.components(other, term) for other in earlier]
            redundant, exact = max(links, default=int(any(nested))), len(earlier) < 2
            earlier.append(term)
        rows[name] = categories, redundant, categories - redundant, nested[term], exact
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="effect"), list(_TYPES))
    return table.astype(_TYPES)


def absorbed_rank(estimation: Estimation) -> tuple[int, int]:
    """The least and the most that the rank of the effects can be. Equal unless they are vast."""
    model, table = estimation.dataset.model, absorbed_table(estimation, ())
    constants = len(model.absorbed) - len(model.effects)
    counted = int(table["coefficients"].sum()) + constants
    if table["exact"].all():
        return counted, counted
    structure = Structure(estimation)
    eliminated = structure.layout.eliminated
    groups = 0 if eliminated is None else structure.categories(eliminated)
    lowest, highest = (groups + rank for rank in structure.rank_of_levels())
    surely = int(table["coefficients"][table["exact"]].sum())
    return (highest, highest) if lowest == highest else (max(lowest, surely), min(highest, counted))


class Structure:
    """Facts about the terms' levels on the rows used."""

    def __init__(self, estimation: Estimation) -> None:
        self.dataset, self.blocks = estimation.dataset, estimation.blocks
        self.level_map, self.layout = estimation.level_map, estimation.level_map.layout
        self.effects: Shards[Effects] = self.blocks.field("effects")
        self.sums = self.level_map.add_up(each(_slope_sums, self.effects))
        self._clusters: dict[Ids, Shards[Integers]] = {}

    def _used(self, term: int) -> Mask:
        owners = self.layout.position_of(np.arange(self.level_map.size))
        return (owners == self.layout.order.index(term)) & (self.sums[0] > 0)

    def categories(self, term: int) -> int:
        """How many levels hold a row."""
        if term == self.layout.eliminated:
            return total(len, self.blocks.field("groups"))
        return int(self._used(term).sum())

    def flat_slopes(self, term: int, has_intercept: bool) -> int:
        """Levels in which the variable is constant, or zero if there is no intercept."""
        rows, sums, squares = self.sums[:, self._used(term)]
        return int(np.sum(squares - has_intercept * sums**2 * reciprocal(rows) <= 1e-12 * rows))

    def _roots(self, first: int, second: int) -> Integers:
        """By level, its component in the graph that joins two terms wherever a row has both."""
        terms = [term for term in (first, second) if term != self.layout.eliminated]
        positions = [self.layout.order.index(term) for term in terms]
        links = stream(link_levels, self.effects, positions, len(terms) == 1)
        return merge_links(links, self.level_map.levels, self.level_map.size)

    def components(self, first: int, second: int) -> int:
        """How many connected sets two terms form."""
        term = second if first == self.layout.eliminated else first
        return len(np.unique(self._roots(first, second)[self._used(term)]))

    def component_labels(self, first: int, second: int) -> tuple[Integers, Integers]:
        """For each of two terms, the connected set of each of its codes."""
        roots, layout = self._roots(first, second), self.layout

        def by_code(term: int, other: int) -> Integers:
            if term != layout.eliminated:
                return roots[layout.offsets[layout.order.index(term)] :]
            labels = np.zeros(layout.level_counts[term], np.int64)
            for groups, levels in stream(_first_levels, self.blocks, layout.order.index(other)):
                labels[groups] = roots[levels]
            return labels

        return by_code(first, second), by_code(second, first)

    def rank_of_levels(self) -> tuple[int, int]:
        """Bounds on the rank that the levels add to the groups.

        What is left of random coefficients, once their effect on the rows is projected away, is a
        random null vector. Such probes span the null space as soon as more of them add nothing,
        and each connected set of levels can be counted by itself.
        """
        live, size = np.flatnonzero(self.sums[2] > 0), self.level_map.size
        terms, through_groups = range(len(self.layout.order)), self.layout.eliminated is not None
        links = stream(link_levels, self.effects, terms, through_groups)
        roots = merge_links(links, self.level_map.levels, size)[live]
        open_sets = [live[at] for at in pd.Series(roots).groupby(roots).indices.values()]
        most = min(PROBED_ROWS // total(len, self.blocks), PROBED_LEVELS // max(size, 1))
        probes, settled, at_most = np.zeros((size, 0)), 0, len(live)
        vectors = self._null_vectors()
        while open_sets and probes.shape[1] < max(most, 1):
            batches = 1 + probes.shape[1] // (4 * PROBES)
            try:
                probes = np.hstack([probes, *islice(vectors, batches)])
            except ConvergenceError:
                break
            # Null directions have singular values near 1, and the solver's error is far smaller.
            nulls = [np.linalg.matrix_rank(probes[levels], tol=1e-3) for levels in open_sets]
            ranks = np.array([len(levels) for levels in open_sets]) - nulls
            is_open = np.array(nulls) > probes.shape[1] - PROBES // 2
            at_most = settled + int(ranks.sum())
            settled += int(ranks[~is_open].sum())
            open_sets = list(compress(open_sets, is_open))
        return settled, at_most

    def _null_vectors(self) -> Iterator[Floats]:
        absorber, random = Absorber(self.blocks, self.level_map, "auto"), np.random.default_rng(0)
        regression = Regression(NO_COLUMNS, each(unit_weights, self.blocks))
        floor = 1e-20 * total(len, self.blocks)
        while True:
            drawn = random.standard_normal((self.level_map.size, PROBES))
            start = self.blocks.alongside([packed(drawn[at]) for at in self.level_map.levels])
            left = absorber.project(regression, start, 1e-10, floor, refactor=False).coefficients
            yield self.level_map.collect(each(unpacked, left))

    def is_nested(self, term: int, ids: Ids, cluster: Ids) -> bool:
        """Whether each level lies within one cluster."""
        if set(cluster) <= set(ids):
            return True
        if cluster not in self._clusters:
            self._clusters[cluster] = self.dataset.codes(self.blocks, cluster)[0]
        codes = self._clusters[cluster]
        if term == self.layout.eliminated:
            return not total(_splits_groups, self.effects, codes)
        homes = np.full(self.level_map.size, -1)
        for split, levels, found in stream(
            _homes, self.blocks, self.layout.order.index(term), codes
        ):
            if split or ((homes[levels] >= 0) & (homes[levels] != found)).any():
                return False
            homes[levels] = found
        return True


def _slope_sums(effects: Effects) -> Floats:
    ones = np.ones(effects.codes.shape[1])
    if not len(effects.slopes):
        return np.tile(level_sums(effects, ones), (3, 1))
    return np.stack([level_sums(effects, ones, power) for power in range(3)])


def _first_levels(block: Block, position: int) -> tuple[Integers, Integers]:
    return block.groups, block.levels[block.effects.codes[position, block.effects.starts[:-1]]]


def _splits_groups(effects: Effects, codes: Integers) -> int:
    return int((effects.spread(codes[effects.starts[:-1]]) != codes).any())


def _homes(block: Block, position: int, clusters: Integers) -> tuple[bool, Integers, Integers]:
    """Whether a level spans two clusters, and else the cluster of each level in the block."""
    codes, homes = block.effects.codes[position], np.full(len(block.levels), -1)
    for rows in (slice(_GLIMPSE), slice(None)):
        homes[codes[rows]] = clusters[rows]
        if is_split := bool((homes[codes[rows]] != clusters[rows]).any()):
            break
    return is_split, block.levels[homes >= 0], homes[homes >= 0]
