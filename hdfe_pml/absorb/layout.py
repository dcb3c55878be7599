"""Sort rows by the eliminated effect and cut them into blocks."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.blocks import TILE_ROWS, Block, Effects
from hdfe_pml.absorb.graphs import EVERY_ROW, label_components, link_through_groups
from hdfe_pml.arrays import Floats, Integers, Mask, boundaries
from hdfe_pml.runtime.compiling import kernel
from hdfe_pml.runtime.passes import Runner, Shards, each

BLOCK_ROWS = 2**17
SMALLEST_BLOCK = 2**15
LARGEST_GROUP = 2**20
ROWS_PER_LEVEL = 16


class Term(NamedTuple):
    """One coefficient per level: an intercept, or a slope on `variable`."""

    codes: Integers
    level_count: int
    variable: Floats | None = None
    follows: bool = False  # a slope on the levels of the term before it


class RowValues(NamedTuple):
    """What the model needs of each row of a table, besides the regressors."""

    terms: Sequence[Term]
    y: Floats
    weights: Floats | None
    offset: Floats | None
    usable: Mask | None  # None if every row is


@dataclass(frozen=True)
class Layout:
    """Where each of the model's terms is found in the blocks."""

    eliminated: int | None
    order: tuple[int, ...]  # the other terms: intercepts by falling size, then slopes
    level_counts: tuple[int, ...]  # of all terms
    intercept_count: int  # among `order`
    leaders: tuple[int, ...]  # of all terms: the first on the same levels

    @classmethod
    def of(cls, terms: Sequence[Term], candidates: Collection[int]) -> "Layout":
        """Eliminates the intercept term with most levels among the candidates, if there is one."""
        level_counts = [term.level_count for term in terms]
        is_slope = [term.variable is not None for term in terms]
        leaders = accumulate((at * (not term.follows) for at, term in enumerate(terms)), max)
        order = sorted(range(len(level_counts)), key=lambda t: (is_slope[t], -level_counts[t]))
        eliminated = next((t for t in order if t in candidates and not is_slope[t]), None)
        order = [term for term in order if term != eliminated]
        intercepts = sum(not is_slope[term] for term in order)
        return cls(eliminated, tuple(order), tuple(level_counts), intercepts, tuple(leaders))

    @property
    def offsets(self) -> Integers:
        """Where each term of `order` starts among all levels, then their number."""
        return boundaries(np.array([self.level_counts[term] for term in self.order], np.int64))

    @property
    def families(self) -> list[tuple[tuple[int, ...], bool]]:
        """Positions in `order` of the terms on one set of levels, and if those are the groups."""
        leaders = [self.leaders[term] for term in self.order]
        return [
            (tuple(at for at, its in enumerate(leaders) if its == one), one == self.eliminated)
            for one in dict.fromkeys(leaders)
        ]

    @property
    def trend(self) -> int | None:
        """The position in `order` of the groups' own slope, if they have exactly one."""
        return next((terms[0] for terms, own in self.families if own and len(terms) == 1), None)

    def has_intercept(self, position: int) -> bool:
        """Whether the levels of a term in `order` have one, in that term or another."""
        leader = self.leaders[self.order[position]]
        return leader == self.eliminated or self.order.index(leader) < self.intercept_count

    def position_of(self, levels: Integers) -> Integers:
        """The position in `order` of the term that owns each level."""
        return np.searchsorted(self.offsets, levels, side="right") - 1

    def codes(self, block: Block, term: int) -> Integers:
        """Each of a block's rows' code in a term."""
        if term == self.eliminated:
            return block.effects.spread(block.groups)
        position = self.order.index(term)
        return (block.levels - self.offsets[position])[block.effects.codes[position]]


def can_eliminate(largest_group: int, rows: int) -> bool:
    """A group is never split, so one that holds much of the data would serialise every pass."""
    return largest_group <= min(max(2 * SMALLEST_BLOCK, rows // 16), LARGEST_GROUP)


def arrange(values: RowValues, runner: Runner) -> tuple[Layout, Shards[Block]]:
    """Blocks of the usable rows. They depend on the data alone, not on the number of threads."""
    layout = Layout.of(values.terms, range(len(values.terms)))
    grouping = group_rows(values, layout)
    rows = len(grouping.rows)
    if not can_eliminate(int(grouping.sizes.max(initial=0)), rows):
        layout = Layout.of(values.terms, ())
        grouping = group_rows(values, layout)
    pieces: Shards[Grouping] = Shards(_cut(grouping, layout), runner)
    return layout, each(make_block, pieces, values, layout)


class Grouping(NamedTuple):
    """Rows sorted by group, and groups by connected component."""

    rows: Integers
    groups: Integers
    sizes: Integers
    components: Integers


def group_rows(values: RowValues, layout: Layout) -> Grouping:
    """A counting sort of the usable rows."""
    if layout.eliminated is None:
        rows = np.arange(len(values.y)) if values.usable is None else np.flatnonzero(values.usable)
        sizes = np.diff(np.append(np.arange(0, len(rows), TILE_ROWS), len(rows)))
        return Grouping(rows, np.arange(len(sizes)), sizes, np.zeros(len(sizes), np.int64))
    codes, group_count = values.terms[layout.eliminated][:2]
    usable = EVERY_ROW if values.usable is None else values.usable
    sizes = np.zeros(group_count, np.int64)
    others = values.terms[layout.order[0]].codes if layout.order else codes
    lowest = np.full(group_count, np.iinfo(np.int32).max, np.int32)
    _count(codes, usable, others, sizes, lowest)
    groups = np.flatnonzero(sizes)
    components = _group_components(codes, usable, values.terms, layout, groups)
    # Groups with the same levels go together, so that a block has few levels to hold and exchange.
    by_component = np.argsort((components.astype(np.int64) << 31) + lowest[groups], kind="stable")
    groups, components = groups[by_component], components[by_component]
    cursors = np.zeros(group_count, np.int64)
    starts = boundaries(sizes[groups])
    cursors[groups] = starts[:-1]
    rows = np.empty(starts[-1], np.int64)
    _place(codes, usable, cursors, rows)
    return Grouping(rows, groups, sizes[groups], components)


def _group_components(
    codes: Integers, usable: Mask, terms: Sequence[Term], layout: Layout, groups: Integers
) -> Integers:
    if not layout.order:
        return groups
    offsets = layout.offsets
    parents = np.arange(offsets[-1], dtype=np.int32)
    anchors = np.full(terms[layout.eliminated or 0].level_count, -1, np.int32)
    for term, offset in zip(layout.order, offsets, strict=False):
        link_through_groups(codes, terms[term].codes, usable, offset, anchors, parents)
    return label_components(parents)[anchors[groups]]


def _cut(grouping: Grouping, layout: Layout) -> list[Grouping]:
    """Cut between components where they are small enough, so that blocks share no level."""
    starts = boundaries(grouping.sizes)
    rows = int(starts[-1])
    target = min(max(rows // 8, SMALLEST_BLOCK), BLOCK_ROWS)
    allowed = np.append(np.flatnonzero(np.diff(grouping.components, prepend=-1)), len(starts) - 1)
    largest_component = np.diff(starts[allowed]).max(initial=0)
    if layout.eliminated is None or largest_component > max(rows // 8, 2 * SMALLEST_BLOCK):
        allowed = np.arange(len(starts))
        # Each block may exchange all the levels in every pass, so many levels call for few blocks.
        share = np.clip(ROWS_PER_LEVEL * layout.offsets[-1], rows // 16, rows // 4)
        target = max(target, min(int(share), 8 * BLOCK_ROWS), rows // 64)
    count = max(round(rows / target), 1)
    count += count % 2 if count > 1 else 0
    wanted = np.linspace(0, rows, count + 1)[1:-1]
    nearest = np.rint(np.interp(wanted, starts[allowed], np.arange(len(allowed)))).astype(int)
    cuts = [0, *np.setdiff1d(allowed[nearest], [0, len(starts) - 1]), len(starts) - 1]
    return [
        Grouping(
            grouping.rows[starts[first] : starts[last]],
            grouping.groups[first:last],
            grouping.sizes[first:last],
            grouping.components[first:last],
        )
        for first, last in pairwise(cuts)
    ]


def make_block(grouping: Grouping, values: RowValues, layout: Layout) -> Block:
    """Gather these rows' values."""
    rows = grouping.rows
    terms = [values.terms[term] for term in layout.order]
    codes = np.empty((len(terms), len(rows)), np.uint32)
    slopes = np.empty((len(terms) - layout.intercept_count, len(rows)))
    levels = [np.zeros(0, np.int64)]
    for position, (term, offset) in enumerate(zip(terms, layout.offsets, strict=False)):
        seen = sum(map(len, levels))
        codes[position], present = renumber(term.codes.take(rows), term.level_count, seen)
        levels.append(present + offset)
        if term.variable is not None:
            slopes[position - layout.intercept_count] = term.variable.take(rows)
    all_levels = np.concatenate(levels)
    eliminated = layout.eliminated is not None
    return Block(
        rows=rows.astype(np.int32 if len(values.y) < 2**31 else np.int64),
        effects=Effects.of(grouping.sizes, codes, slopes, eliminated, len(all_levels)),
        groups=grouping.groups,
        levels=all_levels,
        y=values.y.take(rows),
        weights=None if values.weights is None else values.weights.take(rows),
        offset=None if values.offset is None else values.offset.take(rows),
    )


def with_values(block: Block, values: RowValues) -> Block:
    """The same rows, with another outcome, weights and offset."""
    taken = (v if v is None else v.take(block.rows) for v in (values.weights, values.offset))
    return Block(
        block.rows, block.effects, block.groups, block.levels, values.y.take(block.rows), *taken
    )


def renumber(codes: Integers, level_count: int, first: int = 0) -> tuple[Integers, Integers]:
    """Codes counted from `first` in order of appearance, and the old code of each."""
    renumbered = np.empty(len(codes), np.uint32)
    present = np.empty(min(len(codes), level_count), np.int64)
    found = _renumber(codes, first, np.zeros(level_count, np.uint32), renumbered, present)
    return renumbered, present[:found]


@kernel
def _renumber(
    codes: Integers, first: int, ranks: Integers, renumbered: Integers, present: Integers
) -> int:
    found = 0
    for row in range(len(codes)):
        code = np.uint32(codes[row])
        if ranks[code] == 0:
            present[found] = code
            found += 1
            ranks[code] = found
        renumbered[row] = ranks[code] + first - 1
    return found


@kernel
def _count(
    codes: Integers, usable: Mask, others: Integers, sizes: Integers, lowest: Integers
) -> None:
    for row in range(len(codes)):
        code = np.uint32(codes[row])
        if not len(usable) or usable[row]:
            sizes[code] += 1
            lowest[code] = min(lowest[code], others[row])


@kernel
def _place(codes: Integers, usable: Mask, cursors: Integers, rows: Integers) -> None:
    for row in range(len(codes)):
        code = np.uint32(codes[row])
        if not len(usable) or usable[row]:
            rows[cursors[code]] = row
            cursors[code] += 1
