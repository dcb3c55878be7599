"""The rows and columns on which the estimate exists, and why the others were left out."""

from copy import copy
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from hdfe_pml.absorb.absorber import Absorber, Regression
from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.absorb.levels import LevelMap
from hdfe_pml.absorb.moments import Spread, spread
from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.errors import DataError, SpecificationError, plural
from hdfe_pml.existence.plain_directions import PlainDirections
from hdfe_pml.existence.programme import Undecided
from hdfe_pml.existence.pruning import PruningRules, prune
from hdfe_pml.existence.rank import ColumnSizes, DoubtfulRank, Rank, find_rank, require_clear_rank
from hdfe_pml.existence.rectifier import rectify
from hdfe_pml.existence.separation import Screen, find_certificate, positive_rows, screen
from hdfe_pml.runtime.lanes import WIDTH, pack_count, packed, unpacked
from hdfe_pml.runtime.passes import Shards, each, total

_NAMED_CHECKS = ("fe", "simplex", "ir", "mu")
VANISHED = 1e-7  # of a column's squares, at the mean weight


class Reason(IntEnum):
    """What became of a row."""

    used = 0
    missing = 1
    zero_weight = 2
    singleton = 3
    all_zero = 4
    separated = 5


def parse_checks(separation: Any) -> frozenset[str]:
    """The checks that a `separation=` argument asks for."""
    if isinstance(separation, str):
        names = separation.replace(",", " ").split()
    elif isinstance(separation, list | tuple | set | frozenset):
        names = list(separation)
    else:
        names = [separation]
    if names in ([], ["none"], [False]):
        return frozenset()
    if names in (["exact"], [True]):
        return frozenset({"fe", "exact"})
    if names == ["all"]:
        return frozenset(_NAMED_CHECKS)
    names = ["ir" if name == "relu" else name for name in names]
    if not all(name in _NAMED_CHECKS for name in names):
        raise SpecificationError(
            'separation must be "exact", "none", "all", or any of "fe", "simplex", "ir" and "mu", '
            f"not {separation!r}."
        )
    return frozenset(names)


class Dropped(NamedTuple):
    """Rows that one step took out of a block."""

    rows: Integers
    reasons: Integers


class Omission(NamedTuple):
    """A column that the effects and `partners` explain, on the rows left when it was found."""

    partners: dict[int, float]  # it equals these multiples of other columns, plus effects
    is_zero: bool
    after_separation: bool
    is_exact: bool  # up to the rounding of doubles


@dataclass
class Sample:
    """Rows and columns as they are whittled down. Columns go by their original positions."""

    blocks: Shards[Block]
    level_map: LevelMap
    rules: PruningRules
    has_intercept: bool
    method: str
    fewest_rows: int = 2
    any_sign: bool = False  # of the outcome, so that zeros are nothing special
    dropped: list[Shards[Dropped]] = field(default_factory=list)
    omitted: dict[int, Omission] = field(default_factory=dict)
    columns: Shards[Columns] = field(init=False)
    positions: Integers = field(init=False)
    centres: Floats = field(init=False)
    absorber: Absorber = field(init=False)
    projection: Shards[Floats] = field(init=False)  # of the columns on the levels: a warm start
    _plainly_separated: list[Shards[Floats] | None] = field(init=False, default_factory=list)
    _full_rank_on_positives: bool = field(init=False, default=False)
    _presumed: tuple[ColumnSizes, float] | None = field(init=False, default=None)  # and the rows

    def prune(self, of_zeros: Reason | None = None) -> Shards[Mask]:
        """Drop singletons and all-zero levels until none is left. Gives the rows kept."""
        keep = prune(self.blocks, self.level_map, self.rules)
        of_zeros = of_zeros or (Reason.all_zero if self.rules.all_zero else Reason.singleton)
        self._drop_rows(keep, of_zeros, Reason.singleton)
        rows, positives = total(_count, self.blocks, self.rules.frequency_weights)
        if rows < self.fewest_rows or not (positives or self.any_sign):
            raise self._too_few_rows(rows)
        self.absorber = Absorber(self.blocks, self.level_map, self.method)
        return keep

    def pruned(self) -> "Sample":
        """This sample, after `prune`."""
        self.prune()
        return self

    def fresh(self) -> "Sample":
        """A copy to whittle down, which shares the rows and what they alone show."""
        copied = copy(self)
        copied.dropped, copied.omitted = [*self.dropped], {**self.omitted}
        copied.absorber = copy(self.absorber)
        return copied

    def take(self, columns: Shards[Columns], width: int) -> None:
        """The regressors on the rows that are left."""
        self.columns, self.positions, self.centres = columns, np.arange(width), np.zeros(width)

    @property
    def has_zeros(self) -> bool:
        """Whether any row could be separated."""
        return not self.any_sign and total(_count, self.blocks, False)[1] < total(len, self.blocks)

    def presuming(self) -> "Sample":
        """A copy without the rows that the codes show to be separated, for a fit to check."""
        copied = self.fresh()
        if self.has_zeros:
            on_positives = spread(self.columns, each(positive_rows, self.blocks))
            if not ColumnSizes.of(on_positives, self.has_intercept).centred.all():
                raise DoubtfulRank
            if not self._plainly_separated:
                everywhere = np.ones(len(self.blocks.parts), bool)
                found = PlainDirections(self.blocks, self.level_map, everywhere).separated()
                self._plainly_separated.append(found)
            if (flags := self._plainly_separated[0]) is not None:
                copied._drop_flagged(flags)
        moments = spread(copied.columns, each(unit_weights, copied.blocks))
        copied._centre(moments)
        copied._presumed = ColumnSizes.of(moments, self.has_intercept), moments.mass
        return copied

    def presume_without(self, separated: Shards[Floats]) -> None:
        """Drop more rows. The columns keep their centres, so that a fit can go on."""
        self._drop_flagged(separated)
        moments = spread(self.columns, each(unit_weights, self.blocks))
        self._presumed = ColumnSizes.of(moments, self.has_intercept), moments.mass

    def check_presumed_rank(self, gram: Floats, mass: float) -> None:
        """Raises `DoubtfulRank` if a fit's weighted cross-products have all but vanished."""
        if self._presumed is not None:
            sizes, rows = self._presumed
            require_clear_rank(gram, VANISHED * sizes.centred**2 * mass / rows)

    def confirm_rank(self, gram: Floats, heaviest: float) -> None:
        """From the final cross-products, which bound the unweighted ones from below."""
        assert self._presumed is not None
        width, negligible = len(self.positions), self._presumed[0].negligible
        require_clear_rank(gram[:width, :width], 4 * heaviest * negligible**2)
        self._presumed = None

    def settle(self, checks: frozenset[str]) -> Shards[Floats] | None:
        """Omit the collinear regressors. Gives a certificate if rows are separated."""
        columns, screened = self.columns, self.positions
        weights = each(unit_weights if self.any_sign else positive_rows, self.blocks)
        moments = spread(columns, weights)
        has_zeros = moments.mass < total(len, self.blocks)
        if not has_zeros or not checks & {"exact", "simplex"}:
            self.check_rank(after_separation=False)
            return self._rectify() if has_zeros and "ir" in checks else None
        self._centre(moments)
        sizes = ColumnSizes.of(moments, self.has_intercept)
        regression = Regression(self.columns, weights)
        found = screen(self.absorber, regression, sizes, moments.mass, draw="exact" in checks)
        self._full_rank_on_positives = bool(found.rank.kept.all())
        if self._full_rank_on_positives:
            self._omit(found.rank, after_separation=False)
        else:
            self.check_rank(after_separation=False)
        chosen = np.isin(screened, self.positions)
        try:
            certificate = find_certificate(self.absorber, found, chosen)
        except Undecided:
            return self._rectify()
        return self._rectify() if "ir" in checks else certificate

    def drop_separated(self, certificate: Shards[Floats]) -> None:
        """Drop the rows where this is positive, and repeat the singleton and rank checks."""
        self._drop_flagged(certificate)
        if not self._full_rank_on_positives:  # if so, no zero row or singleton was needed for it
            self.check_rank(after_separation=True)

    def count_separated(self) -> int:
        """How many of the rows left the exact check would drop."""
        rules = PruningRules(singletons=False, all_zero=True, frequency_weights=False)
        trial = Sample(self.blocks, self.level_map, rules, self.has_intercept, self.method, 1)
        trial.take(each(Columns.keeping, self.columns, trial.prune()), len(self.positions))
        certificate = trial.settle(frozenset({"exact"}))
        by_levels = total(len, self.blocks) - total(len, trial.blocks)
        return by_levels + (0 if certificate is None else int(total(np.count_nonzero, certificate)))

    def is_identified_on(self, rows: Shards[Floats]) -> bool:
        """Whether the rows with a weight of one determine the index of all the others."""
        found = self._screen(rows)[1]
        return bool(found.rank.kept.all()) and found.draw is None

    def separated_beyond(self, rows: Shards[Floats]) -> Shards[Floats] | None:
        """The exact check, where the rows with a weight of one are known not to be separated."""
        absorber, found = self._screen(rows)
        if not found.rank.kept.all():
            raise Undecided
        return find_certificate(absorber, found, found.rank.kept)

    def _screen(self, rows: Shards[Floats]) -> tuple[Absorber, Screen]:
        moments = spread(self.columns, rows)
        sizes = ColumnSizes.of(moments, self.has_intercept)
        absorber = Absorber(self.blocks, self.level_map, self.method)
        regression = Regression(self.columns, rows)
        return absorber, screen(absorber, regression, sizes, moments.mass, draw=True)

    def _rectify(self) -> Shards[Floats] | None:
        return rectify(self.absorber, self.columns, len(self.positions))

    def _drop_flagged(self, flags: Shards[Floats]) -> None:
        keep = each(np.less_equal, flags, 0)
        self._drop_rows(keep, Reason.separated, Reason.separated)
        self.columns = each(Columns.keeping, self.columns, keep)
        # A zero that is now alone in a level was separated too.
        self.columns = each(Columns.keeping, self.columns, self.prune(Reason.separated))

    def _drop_rows(self, keep: Shards[Mask], of_zeros: Reason, of_positives: Reason) -> None:
        self.dropped.append(each(_record, self.blocks, keep, of_zeros, of_positives))
        self.blocks, self._plainly_separated = each(Block.keeping, self.blocks, keep), []

    def _centre(self, moments: Spread) -> None:
        if self.has_intercept:
            dense = total(_dense_lanes, self.columns) == len(self.columns.parts)
            self.centres = moments.means * dense
            self.columns = each(Columns.centred, self.columns, self.centres)

    def check_rank(self, after_separation: bool) -> None:
        """Omit the columns that are collinear on all the rows left."""
        ones = each(unit_weights, self.blocks)
        moments, width = spread(self.columns, ones), len(self.positions)
        self._centre(moments)
        sizes = ColumnSizes.of(moments, self.has_intercept)
        start, spare = (
            self.absorber.zeros(width + 1),
            np.zeros(WIDTH * pack_count(width + 1) - width),
        )
        rank = find_rank(self.absorber, Regression(self.columns, ones), sizes, start, spare)
        self._omit(rank, after_separation)

    def _omit(self, rank: Rank, after_separation: bool) -> None:
        for column in np.flatnonzero(~rank.kept).tolist():
            relation = rank.relations[:, column] * rank.kept
            shares = np.abs(relation) * np.linalg.norm(rank.root, axis=0)
            others = np.flatnonzero(shares > 1e-5 * shares.max())
            partners = {int(self.positions[other]): float(-relation[other]) for other in others}
            is_zero = bool(rank.sizes.raw[column] == 0)
            self.omitted[int(self.positions[column])] = Omission(
                partners, is_zero, after_separation, rank.is_exact(column)
            )
        self.positions, self.centres = self.positions[rank.kept], self.centres[rank.kept]
        self.columns = each(Columns.selecting, self.columns, rank.kept)
        self.projection = each(_select_lanes, rank.coefficients, np.flatnonzero(rank.kept))

    def _too_few_rows(self, rows: float) -> DataError:
        counts = np.sum([total(count_reasons, step) for step in self.dropped], axis=0)
        causes = [
            f"{counts[reason]:,} {description}"
            for reason, description in (
                (Reason.singleton, "alone in a level of an effect"),
                (Reason.all_zero, "in levels whose outcomes are all zero"),
                (Reason.separated, "separated"),
            )
            if counts[reason]
        ]
        if not causes:
            return DataError(f"The data have {plural(rows, 'usable row')}. A fit needs at least 2.")
        by_levels = counts[Reason.singleton] or counts[Reason.all_zero]
        remedy = "Absorb coarser effects" if by_levels else "Leave out what predicts the zeros"
        return DataError(
            f"Too few rows are left to fit ({rows:,.0f}), after dropping {' and '.join(causes)}. "
            f"{remedy}, or use more data."
        )


def unit_weights(block: Block) -> Floats:
    """Weights that count every row once."""
    return np.ones(len(block))


def count_reasons(dropped: Dropped) -> Integers:
    """How many rows have each reason."""
    return np.bincount(dropped.reasons, minlength=len(Reason))


def _record(block: Block, keep: Mask, of_zeros: Reason, of_positives: Reason) -> Dropped:
    gone = np.flatnonzero(~keep)
    reasons = np.where(block.y[gone] == 0, of_zeros, of_positives).astype(np.int8)
    return Dropped(block.rows[gone], reasons)


def _count(block: Block, frequency_weights: bool) -> tuple[float, int]:
    rows = block.weights.sum() if frequency_weights and block.weights is not None else len(block)
    return rows, int(np.count_nonzero(block.y))


def _dense_lanes(columns: Columns) -> Integers:
    return np.bincount(columns.dense_lanes, minlength=columns.width)


def _select_lanes(coefficients: Floats, lanes: Integers) -> Floats:
    """These lanes, and an empty one after them for a response."""
    selected = unpacked(coefficients)[:, lanes]
    return packed(np.column_stack([selected, np.zeros(len(selected))]))
