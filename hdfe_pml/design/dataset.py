"""A model's data: the bridge between a table's rows and the blocks that are fitted."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.absorb.gathering import gather_columns
from hdfe_pml.absorb.layout import Layout, Term, arrange, with_values
from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.design.codes import Coder, Codes
from hdfe_pml.design.matrix import Column, Matrix
from hdfe_pml.design.memo import Memo, current_memo
from hdfe_pml.design.model import Model
from hdfe_pml.design.regressors import Encoding, FormulaRegressors, Regressors
from hdfe_pml.design.rows import (
    Rows,
    as_shares,
    count_empty_markets,
    count_left_out,
    market_sums,
    read_rows,
)
from hdfe_pml.design.slopes import orthonormal_slopes
from hdfe_pml.design.tables import Table, as_floats, same_length
from hdfe_pml.errors import DataError, plural
from hdfe_pml.existence.sample import Dropped, Reason
from hdfe_pml.runtime.lanes import WIDTH, aligned
from hdfe_pml.runtime.passes import Runner, Shards, each, fetch, total

REASONS = pd.CategoricalDtype([reason.name for reason in Reason])


class Tally(NamedTuple):
    """Packed sums by cluster, and what is wanted of them."""

    packs: int
    add: Callable[..., None]  # takes a block's cluster codes, the sums, and its other arguments
    finish: Callable[[Floats], Floats]  # its results for separate sets of clusters add up


class Dataset(Protocol):
    """What the estimator asks of its data, wherever the rows are kept."""

    model: Model
    table: Table
    layout: Layout
    left_out: Integers  # how many other rows have each reason
    empty_markets: int  # if the model has markets
    slope_loadings: dict[int, Floats]  # by effect: see `SlopeBasis`
    blurred_slopes: tuple[str, ...]  # variables that `SlopeBasis` found imprecise
    memo: Memo
    key: Hashable  # equal for datasets in that memo whose blocks are

    def arrange(self, non_negative: bool) -> Shards[Block]:
        """Check the rows, and give those that have nothing missing and a positive weight."""

    def release(self) -> None:
        """Free what only the fitting needed."""

    def abandon(self) -> None:
        """Free what is held elsewhere, after an error or an interrupt."""

    def local_table(self, purpose: str, ids: Sequence[str] = ()) -> Table:
        """For work that cannot be done in passes: the model's columns, or else any `ids`."""

    def regressors(self, blocks: Shards[Block]) -> tuple[Encoding, Shards[Columns]]:
        """Fix the regressors' levels and transforms on these rows, and evaluate them."""

    def columns(self, blocks: Shards[Block], encoding: Encoding) -> Shards[Columns]:
        """Evaluate regressors that are already fixed."""

    def codes(self, blocks: Shards[Block], ids: Sequence[str]) -> tuple[Shards[Integers], int]:
        """For each row a number that stands for its ids, and a bound on those numbers."""

    def cluster_totals(
        self, blocks: Shards[Block], ids: Sequence[str], tally: Tally, *arguments: Shards
    ) -> tuple[Floats, int]:
        """What a tally makes of its sums by cluster, and the number of clusters."""

    def labels(self, blocks: Shards[Block], term: int, ids: Sequence[str]) -> pd.Series:
        """The codes of a term's levels that these rows hold, indexed by their ids."""

    def series(self, blocks: Shards[Block], values: Shards[Floats], name: str) -> pd.Series:
        """Values on the table's own index, NaN on other rows. For a Dask frame, a Dask Series."""

    def reasons(self, dropped: Sequence[Shards[Dropped]]) -> pd.Series:
        """What became of each of the table's rows."""


class FrameDataset:
    """Data in this process's memory."""

    layout: Layout

    def __init__(self, model: Model, table: Table, runner: Runner) -> None:
        self.model, self.table, self.runner = model, table, runner
        table.headers(model.columns, model.ids)  # the fit's notes report them, and not a warning
        self.frame = table.load(model.columns, model.labels, model.numbers)
        memo = current_memo.get()
        self.memo = memo if memo.table is table.root else Memo()
        self._coder = Coder(self.frame, self.memo)
        self._interactions: dict[frozenset[str], Codes] = {}
        self.slope_loadings: dict[int, Floats] = {}
        self.blurred_slopes: tuple[str, ...] = ()
        self.empty_markets = 0
        self.key: Hashable = None

    def arrange(self, non_negative: bool) -> Shards[Block]:
        """Check the rows, and give those that have nothing missing and a positive weight."""
        rows, counts = read_rows(self.model, self.frame, self._coder, non_negative)
        self.left_out = count_left_out(self.model, [counts])
        self._reasons = rows.reasons()
        if self.model.market:
            codes, size = self._coder.interaction(self.model.market)
            sums = market_sums(rows, self.frame, self.model, codes, size)
            rows = as_shares(rows, self.frame, self.model, codes, sums)
            self.empty_markets = count_empty_markets(sums)
        if self.memo.values is None:
            return self._sorted(rows)
        model, usable = (
            self.model,
            None if rows.usable is None else np.packbits(rows.usable).tobytes(),
        )
        order = model.absorbed, model.variance_ids, model.panel, usable
        # Shares depend on rows that are not usable too, so they are never taken to be the same.
        roles = (
            object()
            if model.market
            else (model.outcome, model.weights, model.offset, model.exposure)
        )
        self.key = order, roles
        first, blocks = self.memo.once(order, lambda: (self, self._sorted(rows)))
        self.layout, self.slope_loadings = first.layout, first.slope_loadings
        self.blurred_slopes = first.blurred_slopes
        return blocks if first.key == self.key else each(with_values, blocks, rows.with_terms(()))

    def _sorted(self, rows: Rows) -> Shards[Block]:
        values = rows.with_terms(self._terms(rows.usable))
        # Coding a column again is cheap unless it is text, and holding the codes raises the peak.
        self._coder.keep_only(
            name for name in self.model.variance_ids if self.frame[name].dtype.kind not in "iu"
        )
        self.layout, blocks = arrange(values, self.runner)
        return blocks

    def _terms(self, usable: Mask | None) -> list[Term]:
        terms = []
        for position, effect in enumerate(self.model.absorbed):
            codes = self._coder.interaction(effect.ids)
            if set(effect.ids) <= set(self.model.variance_ids):
                self._interactions[frozenset(effect.ids)] = codes
            terms += [Term(*codes)] * effect.intercept
            if effect.slopes:
                originals = [as_floats(self.frame[name], "slope") for name in effect.slopes]
                basis = orthonormal_slopes(codes, originals, effect.intercept, usable)
                for rank, variable in enumerate(basis.variables):
                    terms.append(Term(*codes, variable, effect.intercept or rank > 0))
                self.slope_loadings[position] = basis.loadings
                self.blurred_slopes += () if basis.is_precise else effect.slopes
        return terms

    def release(self) -> None:
        """Free what only the fitting needed."""
        self._coder, self._interactions, self.memo = Coder(self.frame), {}, Memo()

    def abandon(self) -> None:
        """Nothing is held elsewhere."""

    def local_table(self, purpose: str, ids: Sequence[str] = ()) -> Table:
        """The columns that the model used, unless it did not read all of `ids` as ids."""
        if set(ids) <= set(self.model.ids):
            return Table(self.frame)
        self.table.headers(ids, ids)
        return Table(same_length(self.table.load(ids, ids=ids), self.frame))

    def regressors(
        self, blocks: Shards[Block], others: Regressors | None = None
    ) -> tuple[Encoding, Shards[Columns]]:
        """Fix the levels and transforms of the model's regressors, or others, and evaluate them."""
        regressors, rows = others or self.model.regressors, None
        if not (isinstance(regressors, FormulaRegressors) and regressors.are_plain(self.frame)):
            rows = rows_held(len(self.frame), *fetch(blocks.field("rows")))
        encoding, columns = regressors.learn(self.frame, rows, self.model.has_intercept)
        return encoding, block_columns(blocks.field("rows"), columns, len(self.frame))

    def columns(self, blocks: Shards[Block], encoding: Encoding) -> Shards[Columns]:
        """Evaluate regressors that are already fixed."""
        columns = encoding.columns(
            self.frame, rows_held(len(self.frame), *fetch(blocks.field("rows")))
        )
        return block_columns(blocks.field("rows"), columns, len(self.frame))

    def codes(self, blocks: Shards[Block], ids: Sequence[str]) -> tuple[Shards[Integers], int]:
        """For each row a number that stands for its ids, and a bound on those numbers."""
        codes = self._interactions.get(frozenset(ids))
        if codes is None:
            frame = self.local_table("A variance", ids).source
            coder = self._coder if frame is self.frame else Coder(frame)
            for name in set(ids) - set(self.model.ids):
                gaps = coder.missing(name)
                if gaps is not None and (count := sum(gaps[b.rows].sum() for b in fetch(blocks))):
                    raise missing_in_sample(name, count)
            codes = coder.interaction(ids)
        return each(np.take, codes.values, blocks.field("rows")), codes.size

    def cluster_totals(
        self, blocks: Shards[Block], ids: Sequence[str], tally: Tally, *arguments: Shards
    ) -> tuple[Floats, int]:
        """What a tally makes of its sums by cluster, and the number of clusters."""
        codes, size = self.codes(blocks, ids)
        packs, add, finish = tally
        count, present = len(blocks.parts), np.zeros(size, bool)
        # A fixed number of running sums keeps the result independent of the threads.
        shares = min(count, 4, max(2**22 // (size * packs * WIDTH), 1))

        def add_up(share: int) -> Floats:
            sums = aligned(packs, size, WIDTH)
            for block in range(share, count, shares):
                present[codes.parts[block]] = True
                add(codes.parts[block], sums, *(shards.parts[block] for shards in arguments))
            return sums

        totals = total(add_up, blocks.alongside(range(shares)))
        return finish(totals), int(present.sum())

    def labels(self, blocks: Shards[Block], term: int, ids: Sequence[str]) -> pd.Series:
        """The codes of a term's levels that these rows hold, indexed by their ids."""
        examples = np.full(self.layout.level_counts[term], -1)
        for block in fetch(blocks):
            examples[self.layout.codes(block, term)] = block.rows
        codes = np.flatnonzero(examples >= 0)
        return pd.Series(codes, index_of(self.frame[list(ids)].take(examples[codes])))

    def series(self, blocks: Shards[Block], values: Shards[Floats], name: str) -> pd.Series:
        """Values on the table's own index, NaN on other rows."""
        full = np.full(len(self.frame), np.nan)
        for rows, part in zip(fetch(blocks.field("rows")), fetch(values), strict=True):
            full[rows] = part
        return pd.Series(full, self.frame.index, name=name, copy=False)

    def reasons(self, dropped: Sequence[Shards[Dropped]]) -> pd.Series:
        """What became of each of the table's rows."""
        codes = with_dropped(self._reasons, *(part for step in dropped for part in fetch(step)))
        return pd.Series(
            pd.Categorical.from_codes(codes, dtype=REASONS), self.frame.index, name="sample"
        )


def rows_held(length: int, *parts: Integers) -> Integers | None:
    """The rows in any of the parts, in the table's order. None if they hold all."""
    if sum(map(len, parts)) == length:
        return None
    held = np.zeros(length, bool)
    for rows in parts:
        held[rows] = True
    return np.flatnonzero(held)


def with_dropped(first: Integers, *dropped: Dropped) -> Integers:
    """Each row's `Reason`, once the checks have dropped theirs."""
    reasons = first.copy()
    for rows, codes in dropped:
        reasons[rows] = codes
    return reasons


def block_columns(
    rows: Shards[Integers], columns: Sequence[Column], length: int
) -> Shards[Columns]:
    """Each block's rows of a table's regressors."""
    return gather_columns(rows, *Matrix.of(columns, length), length)


def index_of(ids: pd.DataFrame) -> pd.Index:
    """Rows of ids as an index, with plain values in place of categories."""
    arrays = [_decoded(column) for _, column in ids.items()]
    if not arrays:
        return pd.RangeIndex(len(ids))
    return pd.Index(arrays[0]) if len(arrays) == 1 else pd.MultiIndex.from_arrays(arrays)


def _decoded(column: pd.Series) -> pd.Series:
    if column.dtype == "category":
        return column.astype(column.cat.categories.dtype)
    values = getattr(getattr(column.dtype, "pyarrow_dtype", None), "value_type", None)
    return column if values is None else column.astype(pd.ArrowDtype(values))  # of a dictionary


def missing_in_sample(name: str, count: int) -> DataError:
    """For a variance that needs a column the fit did not."""
    return DataError(
        f"{name!r} is missing in {plural(count, 'row')} of the fit's sample. Fit the model again "
        "with this variance, which leaves those rows out."
    )
