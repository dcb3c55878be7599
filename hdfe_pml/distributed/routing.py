"""Send rows to the part that each one names.

Every piece in transit is an ordinary task result, which Dask can spill. Dask's own peer-to-peer
shuffle keeps buffers outside its accounts, and they overwhelm workers with little memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Integers, boundaries
from hdfe_pml.distributed.runner import DaskRunner, Remote, batches
from hdfe_pml.runtime.passes import Shards

DESTINATION = "__destination__"
MOST_PIECES = 4096  # each is a task, so beyond this rows travel in stages

Source = Sequence[Remote]  # frames that one task joins and splits


@dataclass(frozen=True)
class _Piece:
    """One source's rows for one batch, in the order of the batch's frames."""

    rows: pd.DataFrame
    starts: Integers


def route(frames: Shards[pd.DataFrame], count: int, width: int = 1) -> Shards[pd.DataFrame]:
    """Into `count` batches of `width` frames.

    The nth frame has the rows whose destination is n, in their order among all the frames.
    """
    runner = frames.runner
    assert isinstance(runner, DaskRunner)
    sources = [[frame for (frame,) in batch] for batch in batches(list(zip(frames.parts)))]
    by_batch = _pieces(runner, sources, range(count), width)
    calls = [(position, *pieces) for pieces in by_batch for position in range(width)]
    return Shards(runner.run(_arrived, calls), runner)


def _pieces(
    runner: DaskRunner, sources: Sequence[Source], targets: range, width: int
) -> list[tuple[Remote, ...]]:
    """For each target batch, the pieces that hold its rows."""
    count = len(targets)
    is_last = len(sources) * count <= MOST_PIECES or count <= 2
    branches = count if is_last else math.isqrt(count - 1) + 1
    ends = [targets.start + count * branch // branches for branch in range(branches + 1)]
    cuts = range(ends[0] * width, ends[-1] * width + 1) if is_last else [e * width for e in ends]
    by_source = [
        runner.unpack(runner.beside(_split, cuts, branches, is_last, *source), branches)
        for source in sources
    ]
    by_branch = list(zip(*by_source, strict=True))
    if is_last:
        return by_branch
    found = []
    for pieces, (first, last) in zip(by_branch, pairwise(ends), strict=True):
        frames = [piece.inside("rows") for piece in pieces]
        runs = [frames[start : start + branches] for start in range(0, len(frames), branches)]
        found += _pieces(runner, runs, range(first, last), width)
    return found


def _split(
    cuts: Sequence[int], branches: int, is_last: bool, *frames: pd.DataFrame
) -> list[_Piece]:
    """The pieces are copies, since a view would keep every row in memory."""
    frame, count = joined(*frames), len(cuts) - 1
    slots = np.repeat(np.arange(count, dtype=np.min_scalar_type(count)), np.diff(cuts))
    slots = slots[frame[DESTINATION].to_numpy() - cuts[0]]
    order = np.argsort(slots, kind="stable")  # by counting, for so small a type
    starts, width = boundaries(np.bincount(slots, minlength=count)), count // branches
    frame = frame.drop(columns=DESTINATION) if is_last else frame
    return [
        _Piece(frame.take(order[at[0] : at[-1]]).reset_index(drop=True), at - at[0])
        for at in (starts[first : first + width + 1] for first in range(0, count, width))
    ]


def _arrived(position: int, *pieces: _Piece) -> pd.DataFrame:
    return joined(*(p.rows.iloc[p.starts[position] : p.starts[position + 1]] for p in pieces))


def joined(*frames: pd.DataFrame) -> pd.DataFrame:
    """End to end. An empty frame has no say in the types, since it may not know them."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
