"""Send rows to the part that each one names.

Every piece in transit is an ordinary task result, which Dask can spill. Dask's own peer-to-peer
shuffle keeps buffers outside its accounts, and they overwhelm workers with little memory.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from hdfe_pml.distributed.runner import DaskRunner, Remote
from hdfe_pml.runtime.passes import Shards

DESTINATION = "__destination__"
MOST_PIECES = 4096  # each is a task, so beyond this rows travel in stages


def route(frames: Shards[pd.DataFrame], count: int) -> Shards[pd.DataFrame]:
    """The nth result has the rows whose destination is n, in their order among all the frames."""
    assert isinstance(frames.runner, DaskRunner)
    pieces = _pieces(frames.runner, frames.parts, range(count))
    return Shards(frames.runner.run(joined, pieces), frames.runner)


def _pieces(
    runner: DaskRunner, frames: Sequence[Remote], destinations: range
) -> list[tuple[Remote, ...]]:
    """For each destination, the frames that hold its rows."""
    count = len(destinations)
    is_last = len(frames) * count <= MOST_PIECES or count <= 2
    branches = count if is_last else math.isqrt(count - 1) + 1
    cuts = [destinations.start + count * branch // branches for branch in range(branches + 1)]
    by_frame = [
        runner.unpack(runner.beside(_split, frame, cuts, is_last), branches) for frame in frames
    ]
    by_branch = list(zip(*by_frame, strict=True))
    if is_last:
        return by_branch
    found = []
    for pieces, ends in zip(by_branch, pairwise(cuts), strict=True):
        runs = [pieces[start : start + branches] for start in range(0, len(pieces), branches)]
        found += _pieces(runner, [runner.beside(joined, *run) for run in runs], range(*ends))
    return found


def _split(frame: pd.DataFrame, cuts: Sequence[int], is_last: bool) -> list[pd.DataFrame]:
    """Copies, since a view would keep all of the frame in memory."""
    branches = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    branches = branches.astype(np.min_scalar_type(len(cuts)))  # which sort by counting
    branches = branches[frame[DESTINATION].to_numpy() - cuts[0]]
    ends = np.cumsum(np.bincount(branches, minlength=len(cuts) - 1))
    frame = frame.drop(columns=DESTINATION) if is_last else frame
    return [
        frame.take(rows).reset_index(drop=True)
        for rows in np.split(np.argsort(branches, kind="stable"), ends[:-1])
    ]


def joined(*frames: pd.DataFrame) -> pd.DataFrame:
    """End to end. An empty frame has no say in the types, since it may not know them."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
