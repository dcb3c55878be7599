"""Move each row to its block, once, and move results back to the input's partitions."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from hdfe_pml.absorb.layout import LARGEST_GROUP
from hdfe_pml.arrays import Integers
from hdfe_pml.design.model import Model
from hdfe_pml.distributed.routing import DESTINATION, route
from hdfe_pml.distributed.runner import DaskRunner
from hdfe_pml.runtime.passes import Shards, each

BLOCK_ROWS = 2**21
ROOM_PER_VALUE = 128  # bytes of a worker's limit: blocks must be small enough to spill
LARGEST_BLOCK = 2**23
LISTED_KEYS = 2**16  # fewer keys are dealt out by size; more are balanced well enough by hash
SKETCH = 1024
ORIGIN = "__origin__"
POSITION_BITS = 36  # of a row's origin; the rest number its partition


def hash_ids(frame: pd.DataFrame, ids: Sequence[str]) -> Integers:
    """63 bits that depend on the values alone, and not on how a partition happens to store them."""
    hashes = np.zeros(len(frame), np.uint64)
    for name in sorted(ids):
        codes, values = pd.factorize(frame[name])
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes += np.append(_hash_values(values), np.uint64(0))[codes]
    return (pd.util.hash_array(hashes) >> np.uint64(1)).astype(np.int64)


def _hash_values(values: pd.Index) -> Integers:
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    values = values.infer_objects()
    if values.dtype.kind in "biu":
        return pd.util.hash_array(values.to_numpy().astype(np.int64))
    if values.dtype.kind == "f":
        numbers = values.to_numpy(np.float64)
        whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 2.0**63)
        bits = np.where(whole, np.where(whole, numbers, 0).astype(np.int64), numbers.view(np.int64))
        return pd.util.hash_array(bits)
    return pd.util.hash_array(np.array([str(value) for value in values], object), categorize=False)


class _Survey(NamedTuple):
    rows: int
    counts: pd.Series | None  # rows by key, unless there are very many keys
    lowest: Integers  # the smallest distinct hashes, whose spacing tells how many there are
    categories: dict[str, pd.Index]

    @classmethod
    def of(cls, frame: pd.DataFrame, ids: Sequence[str], ordered: Sequence[str]) -> "_Survey":
        counts = pd.Series(hash_ids(frame, ids)).value_counts(sort=False)
        categories = {n: frame[n].cat.categories for n in ordered if frame[n].dtype == "category"}
        lowest = np.sort(counts.index.to_numpy())[:SKETCH]
        return cls(len(frame), counts if len(counts) <= LISTED_KEYS else None, lowest, categories)

    def merged(self, other: "_Survey") -> "_Survey":
        counts = None
        if self.counts is not None and other.counts is not None:
            counts = self.counts.add(other.counts, fill_value=0)
            counts = counts if len(counts) <= LISTED_KEYS else None
        categories = other.categories | {
            name: _joined_categories(known, other.categories.get(name, known))
            for name, known in self.categories.items()
        }
        lowest = np.union1d(self.lowest, other.lowest)[:SKETCH]
        return _Survey(self.rows + other.rows, counts, lowest, categories)

    @property
    def key_count(self) -> float:
        return len(self.lowest) if len(self.lowest) < SKETCH else SKETCH * 2.0**63 / self.lowest[-1]

    def spreads_within(self, largest: float) -> bool:
        return self.counts is None or self.counts.to_numpy().max(initial=0) <= largest


def _joined_categories(first: pd.Index, second: pd.Index) -> pd.Index:
    """In the order of the longer list, or sorted if both are."""
    longer, shorter = sorted((first, second), key=len, reverse=True)
    joined = longer.append(shorter.difference(longer, sort=False))
    both_sorted = first.is_monotonic_increasing and second.is_monotonic_increasing
    return joined.sort_values() if both_sorted else joined


@dataclass(frozen=True)
class Shuffled:
    """The rows of a Dask frame, in blocks that each hold whole values of `key`."""

    frames: Shards[pd.DataFrame]
    key: tuple[str, ...] | None  # None if the rows were dealt out in turn
    row_count: int
    categories: dict[str, pd.Index]  # of the categorical regressors, in order
    partitions: list[Any]
    divisions: tuple[Any, ...]
    index: pd.Index  # empty, with the input's type

    def series(self, values: Shards[Any], name: str, dtype: Any) -> Any:
        """A lazy Series with the input's partitions and index, from an array for each block."""
        returned = route(each(_addressed, self.frames, values, dtype), len(self.partitions))
        ordered = [
            dask.delayed(_in_place)(
                rows.delayed(), dask.delayed(getattr)(original, "index"), name, dtype
            )
            for rows, original in zip(returned.parts, self.partitions, strict=True)
        ]
        empty = pd.Series([], self.index, dtype, name)
        return dd.from_delayed(ordered, empty, self.divisions, verify_meta=False)


def shuffle(frame: Any, model: Model, runner: DaskRunner) -> Shuffled:
    """By the ids that all effects share, so that blocks share no level, or else by the largest."""
    # Simplifying lets a reader skip unused columns. Optimising further would merge partitions.
    selected = frame[model.columns].simplify()
    partitions = selected.to_delayed(optimize_graph=False)

    def survey(ids: Sequence[str]) -> _Survey:
        tasks = [
            dask.delayed(_Survey.of)(part, ids, model.regressors.variables) for part in partitions
        ]
        while len(tasks) > 1:
            pairs = zip(tasks[::2], tasks[1::2], strict=False)
            tasks = [dask.delayed(_Survey.merged)(*pair) for pair in pairs] + tasks[
                len(tasks) & ~1 :
            ]
        return runner.adopt(tasks)[0].future.result()

    candidates = [effect.ids for effect in model.effects]
    key = tuple(n for n in next(iter(candidates), ()) if all(n in ids for ids in candidates))
    found = survey(key)
    threads, rows = runner.threads, found.rows
    usable = bool(key) and found.spreads_within(min(rows / max(threads, 2), LARGEST_BLOCK))
    if not usable and len(candidates) > 1:
        key, found = max(((ids, survey(ids)) for ids in candidates), key=lambda k: k[1].key_count)
        usable = found.spreads_within(min(rows / max(threads, 2), LARGEST_GROUP))
    affordable = runner.memory_per_thread / (ROOM_PER_VALUE * (len(model.columns) + 6))
    count = threads * max(math.ceil(rows / (threads * min(BLOCK_ROWS, affordable))), 1)
    homes = _deal(found.counts, count) if usable and found.counts is not None else None
    tagged = [
        dask.delayed(_tag)(part, number, key if usable else None, homes, count)
        for number, part in enumerate(partitions)
    ]
    frames = route(Shards(runner.adopt(tagged), runner), count)
    if found.categories:
        frames = each(_settled, frames, list(found.categories))
    return Shuffled(
        frames,
        key if usable else None,
        rows,
        found.categories,
        partitions,
        selected.divisions,
        selected._meta.index,
    )


def _deal(counts: pd.Series, blocks: int) -> pd.Series:
    """Give each key, largest first, to the block with fewest rows."""
    loads, homes = [(0.0, block) for block in range(blocks)], {}
    for key, size in counts.sort_index().sort_values(ascending=False, kind="stable").items():
        load, homes[key] = loads[0]
        heapq.heapreplace(loads, (load + size, homes[key]))
    return pd.Series(homes, dtype=np.int64)


def _tag(
    frame: pd.DataFrame,
    number: int,
    key: Sequence[str] | None,
    homes: pd.Series | None,
    blocks: int,
) -> pd.DataFrame:
    columns = {
        name: _without_categories(column.reset_index(drop=True)) for name, column in frame.items()
    }
    positions = np.arange(len(frame))
    if key is None:
        destinations = (positions + number) % blocks
    elif homes is None:
        destinations = hash_ids(frame, key) % blocks
    else:
        destinations = homes.to_numpy()[homes.index.get_indexer(hash_ids(frame, key))]
    addresses = {ORIGIN: (number << POSITION_BITS) + positions, DESTINATION: destinations}
    return pd.DataFrame(columns | addresses, copy=False)


def _without_categories(column: pd.Series) -> pd.Series:
    """Partitions may each have their own categories, so the values travel instead."""
    if column.dtype != "category":
        return column
    values = pd.array(column.cat.categories.to_series())
    if values.dtype.kind in "biu":  # these need a type that can hold a gap
        values = pd.array(values.to_numpy())
    return pd.Series(values.take(column.cat.codes.to_numpy(), allow_fill=True))


def _settled(frame: pd.DataFrame, categorical: Sequence[str]) -> pd.DataFrame:
    return frame.astype(dict.fromkeys(categorical, "category"))


def _addressed(frame: pd.DataFrame, values: Any, dtype: Any) -> pd.DataFrame:
    origins = frame[ORIGIN].to_numpy()
    values = values.astype(np.int8 if dtype == "category" else dtype)
    return pd.DataFrame({ORIGIN: origins, DESTINATION: origins >> POSITION_BITS, "value": values})


def _in_place(rows: pd.DataFrame, index: pd.Index, name: str, dtype: Any) -> pd.Series:
    values = np.empty(len(rows), rows["value"].dtype)
    values[rows[ORIGIN].to_numpy() & (2**POSITION_BITS - 1)] = rows["value"].to_numpy()
    if dtype == "category":
        values = pd.Categorical.from_codes(values, dtype=dtype)
    return pd.Series(values, index, name=name)
