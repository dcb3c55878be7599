"""A model's data on a Dask cluster. Nothing as long as the data comes to the client."""

from collections.abc import Hashable, Sequence
from typing import NoReturn

import dask.dataframe as dd
import numpy as np
import pandas as pd

from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.absorb.layout import LARGEST_GROUP, Layout, Term
from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.design.dataset import REASONS, Tally, index_of, missing_in_sample, with_dropped
from hdfe_pml.design.memo import Memo
from hdfe_pml.design.model import Model
from hdfe_pml.design.regressors import Encoding
from hdfe_pml.design.rows import Rows, count_empty_markets, count_left_out
from hdfe_pml.design.tables import Table, not_on_dask
from hdfe_pml.distributed import placement, regressors
from hdfe_pml.distributed.clusters import cluster_totals
from hdfe_pml.distributed.files import ClusterFile
from hdfe_pml.distributed.hashing import hash_ids
from hdfe_pml.distributed.runner import DaskRunner
from hdfe_pml.distributed.shuffle import shuffle
from hdfe_pml.errors import SpecificationError
from hdfe_pml.existence.sample import Dropped
from hdfe_pml.runtime.passes import Shards, each, fetch, stream, total
from hdfe_pml.runtime.progress import report


class DaskDataset:
    """Implements `Dataset`. Each block has a frame of its own, to which its `rows` refer."""

    def __init__(self, model: Model, table: Table, method: str, threads: int | None) -> None:
        if any(effect.slopes for effect in model.effects):
            raise not_on_dask("An absorbed slope")
        if method not in ("auto", "map"):
            raise not_on_dask(f"Solver(method={method!r})")
        if threads is not None:
            raise SpecificationError(
                "On a Dask frame the workers' threads are used. Leave out Solver(threads=...)."
            )
        self._headers = table.headers(model.columns, model.ids)
        regressors.require_row_by_row(model.expressions)
        if model.subset is not None:
            regressors.require_row_by_row([model.role(model.subset)])
        self.memo = Memo()
        self.key: Hashable = None
        self.model, self.table = model, table
        self.runner = DaskRunner()
        self.empty_markets = 0
        self.slope_loadings: dict[int, Floats] = {}
        self.blurred_slopes: tuple[str, ...] = ()

    def arrange(self, non_negative: bool) -> Shards[Block]:
        """Shuffle and check the rows, and give the usable ones."""
        report("moving rows to the workers")
        frame = self.table.source
        if isinstance(self.table, ClusterFile):
            frame = self.table.dask_frame(self.model, self._headers, self.runner)
        for name, header in self._headers.items():
            if name not in frame.columns:  # it is in another letter case, or is the index
                column = frame[header] if header in frame.columns else frame.index
                frame = frame.assign(**{name: column})
        self._data = data = shuffle(frame, self.model, self.runner)
        coded = each(placement.code_frame, data.frames, self.model, data.key, non_negative)
        tallies = fetch(coded.field("tally"))
        self.left_out = count_left_out(self.model, [tally.rows for tally in tallies])
        numbered = [placement.number_levels(tallies, at) for at in range(len(self.model.absorbed))]
        self.layout = self._layout(tallies, [count for _, count in numbered])
        by_block = [[parts[block] for parts, _ in numbered] for block in range(len(tallies))]
        numberings, rows = data.frames.alongside(by_block), coded.field("rows")
        self._first_reasons = each(Rows.reasons, rows)
        if self.model.market:
            markets = [set(effect.ids) for effect in self.model.absorbed]
            effect = markets.index(set(self.model.market))
            rows = self._shares(coded, effect, *numbered[effect])
        return each(placement.place, coded, rows, self.layout, numberings)

    def _shares(
        self,
        coded: Shards[placement.Coded],
        effect: int,
        numberings: Sequence[placement.Numbering],
        count: int,
    ) -> Shards[Rows]:
        arguments = self._data.frames, coded, self.model, effect
        sums = each(placement.own_market_sums, *arguments)
        if placement.is_confined(self.model.market, self._data.key):
            self.empty_markets = total(count_empty_markets, sums)
        else:
            parts = fetch(sums)
            totals = np.zeros((len(parts[0]), count))
            for part, numbering in zip(parts, numberings, strict=True):
                np.add.at(totals.T, numbering, part.T)
            self.empty_markets = count_empty_markets(totals)
            sums = sums.alongside([totals[:, numbering] for numbering in numberings])
        return each(placement.with_shares, *arguments, sums)

    def _layout(self, tallies: Sequence[placement.Tally], counts: Sequence[int]) -> Layout:
        """Eliminates the largest effect whose levels each lie in one block."""
        candidates = [
            at
            for at, effect in enumerate(self.model.absorbed)
            if placement.is_confined(effect.ids, self._data.key)
            and max(tally.largest_levels[at] for tally in tallies) <= LARGEST_GROUP
        ]
        return Layout.of([Term(np.zeros(0), count) for count in counts], candidates)

    def release(self) -> None:
        """The fit keeps its blocks on the workers until it is deleted."""

    def abandon(self) -> None:
        """Free the workers after an error or an interrupt."""
        self.runner.abandon()

    def local_table(self, purpose: str, ids: Sequence[str] = ()) -> NoReturn:
        """Refuses: it would collect the data."""
        raise not_on_dask(purpose)

    def regressors(self, blocks: Shards[Block]) -> tuple[Encoding, Shards[Columns]]:
        """Fix the regressors' levels on these rows, and evaluate them."""
        examples = stream(regressors.example_rows, self._data.frames, blocks, self.model.regressors)
        arguments = examples, self._data.categories, self.model.has_intercept
        encoding = regressors.learn_from_examples(self.model.regressors, *arguments)
        return encoding, self.columns(blocks, encoding)

    def columns(self, blocks: Shards[Block], encoding: Encoding) -> Shards[Columns]:
        """Evaluate regressors that are already fixed."""
        return each(regressors.evaluate, self._data.frames, blocks, encoding)

    def codes(self, blocks: Shards[Block], ids: Sequence[str]) -> tuple[Shards[Integers], int]:
        """For each row a 63-bit hash of its ids, and a bound on those."""
        for name in ids:
            if name not in self.model.columns:
                raise SpecificationError(
                    f"{name!r} was not sent to the workers, since the fit did not use it. Fit the "
                    "model again with this variance."
                )
            if name not in self.model.ids and (
                count := total(_gaps, self._data.frames, blocks, name)
            ):
                raise missing_in_sample(name, count)
        return each(_hashes, self._data.frames, blocks, ids), 2**63

    def cluster_totals(
        self, blocks: Shards[Block], ids: Sequence[str], tally: Tally, *arguments: Shards
    ) -> tuple[Floats, int]:
        """What a tally makes of its sums by cluster, and the number of clusters."""
        confined = placement.is_confined(ids, self._data.key)
        return cluster_totals(self.codes(blocks, ids)[0], confined, tally, arguments)

    def labels(self, blocks: Shards[Block], term: int, ids: Sequence[str]) -> pd.Series:
        """The codes of a term's levels that these rows hold, indexed by their ids."""
        parts = stream(_labels, self._data.frames, blocks, self.layout, term, ids)
        labels = pd.concat([part for part in parts if len(part)])
        labels = labels[~labels.index.duplicated()]
        return pd.Series(labels.index.to_numpy(), index_of(labels))

    def series(self, blocks: Shards[Block], values: Shards[Floats], name: str) -> dd.Series:
        """A Dask Series on the input's index, NaN on other rows."""
        return self._data.series(
            each(_on_frame, self._first_reasons, blocks, values), name, "float64"
        )

    def reasons(self, dropped: Sequence[Shards[Dropped]]) -> dd.Series:
        """A Dask Series of what became of each row."""
        return self._data.series(
            each(with_dropped, self._first_reasons, *dropped), "sample", REASONS
        )


def _on_frame(like: Integers, block: Block, values: Floats) -> Floats:
    full = np.full(len(like), np.nan)
    full[block.rows] = values
    return full


def _gaps(frame: pd.DataFrame, block: Block, name: str) -> int:
    return int(frame[name].isna().to_numpy()[block.rows].sum())


def _hashes(frame: pd.DataFrame, block: Block, ids: Sequence[str]) -> Integers:
    return hash_ids(frame, ids)[block.rows]


def _labels(
    frame: pd.DataFrame, block: Block, layout: Layout, term: int, ids: Sequence[str]
) -> pd.DataFrame:
    codes, firsts = np.unique(layout.codes(block, term), return_index=True)
    return frame[list(ids)].take(block.rows[firsts]).set_axis(codes)
