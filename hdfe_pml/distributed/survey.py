"""A first look at a Dask frame, to choose the key that it is shuffled by."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from hdfe_pml.arrays import Integers
from hdfe_pml.distributed.hashing import hash_ids
from hdfe_pml.distributed.runner import DaskRunner
from hdfe_pml.distributed.waiting import gather

LISTED_KEYS = 2**16  # fewer keys are dealt out by size; more are balanced well enough by hash
SKETCH = 1024


class Survey(NamedTuple):
    """How the rows fall among the partitions, and among the values of a key."""

    sizes: tuple[int, ...]  # by partition
    counts: pd.Series | None  # rows by key, unless there are very many keys
    lowest: Integers  # the smallest distinct hashes, whose spacing tells how many there are
    categories: dict[str, pd.Index]

    @property
    def key_count(self) -> float:
        """Exact for a few keys, and an estimate for many."""
        return len(self.lowest) if len(self.lowest) < SKETCH else SKETCH * 2.0**63 / self.lowest[-1]

    def spreads_within(self, largest: float) -> bool:
        """Whether no key is known to have more rows."""
        return self.counts is None or self.counts.to_numpy().max(initial=0) <= largest


def partitions_of(frame: Any, columns: Sequence[str]) -> list[Any]:
    """Delayed frames of some columns."""
    # Simplifying lets a reader skip the other columns. Optimising further would merge partitions.
    return frame[list(columns)].simplify().to_delayed(optimize_graph=False)


def survey(frame: Any, key: Sequence[str], variables: Sequence[str], runner: DaskRunner) -> Survey:
    """Reads only the key, and those of the variables that may be categorical."""
    ordered = [name for name in variables if frame.dtypes[name].kind not in "biuf"]
    columns = list(dict.fromkeys([*key, *ordered])) or list(frame.columns[:1])
    tasks = [dask.delayed(_of)(part, key, ordered) for part in partitions_of(frame, columns)]
    while len(tasks) > 1:
        pairs = zip(tasks[::2], tasks[1::2], strict=False)
        tasks = [dask.delayed(_merged)(*pair) for pair in pairs] + tasks[len(tasks) & ~1 :]
    return gather(runner.client, [runner.adopt(tasks)[0].future])[0]


def _of(frame: pd.DataFrame, key: Sequence[str], ordered: Sequence[str]) -> Survey:
    counts = pd.Series(hash_ids(frame, key)).value_counts(sort=False)
    categories = {n: frame[n].cat.categories for n in ordered if frame[n].dtype == "category"}
    lowest = np.sort(counts.index.to_numpy())[:SKETCH]
    return Survey((len(frame),), counts if len(counts) <= LISTED_KEYS else None, lowest, categories)


def _merged(first: Survey, second: Survey) -> Survey:
    counts = None
    if first.counts is not None and second.counts is not None:
        counts = first.counts.add(second.counts, fill_value=0)
        counts = counts if len(counts) <= LISTED_KEYS else None
    categories = second.categories | {
        name: _joined_categories(known, second.categories.get(name, known))
        for name, known in first.categories.items()
    }
    lowest = np.union1d(first.lowest, second.lowest)[:SKETCH]
    return Survey(first.sizes + second.sizes, counts, lowest, categories)


def _joined_categories(first: pd.Index, second: pd.Index) -> pd.Index:
    """In the order of the longer list, or sorted if both are."""
    longer, shorter = sorted((first, second), key=len, reverse=True)
    joined = longer.append(shorter.difference(longer, sort=False))
    both_sorted = first.is_monotonic_increasing and second.is_monotonic_increasing
    return joined.sort_values() if both_sorted else joined
