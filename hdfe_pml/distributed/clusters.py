"""Sums of scores by cluster. Clusters that cross blocks meet on a worker, never on the client."""

from collections.abc import Sequence

import pandas as pd

from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.design.dataset import Tally
from hdfe_pml.distributed.routing import DESTINATION, route
from hdfe_pml.distributed.shuffle import BATCH_ROWS
from hdfe_pml.runtime.lanes import WIDTH, aligned, packed, unpacked
from hdfe_pml.runtime.passes import Shards, each, total

_CLUSTER = "__cluster__"


def cluster_totals(
    hashes: Shards[Integers], confined: bool, tally: Tally, arguments: Sequence[Shards]
) -> tuple[Floats, int]:
    """What the tally makes of its sums, and the number of clusters."""
    sums = each(_block_sums, hashes, tally, *arguments)
    if not confined:
        count = -(-total(len, sums) * tally.packs // BATCH_ROWS)
        sums = route(each(_addressed, sums, count), count)
    return total(_finished, sums, tally)


def _block_sums(hashes: Integers, tally: Tally, *arguments: object) -> pd.DataFrame:
    codes, clusters = pd.factorize(hashes)
    sums = aligned(tally.packs, len(clusters), WIDTH)
    tally.add(codes, sums, *arguments)
    return pd.DataFrame(unpacked(sums)).rename(columns=str).assign(**{_CLUSTER: clusters})


def _addressed(sums: pd.DataFrame, count: int) -> pd.DataFrame:
    return sums.assign(**{DESTINATION: sums[_CLUSTER] % count})


def _finished(sums: pd.DataFrame, tally: Tally) -> tuple[Floats, int]:
    totals = sums.groupby(_CLUSTER).sum().to_numpy()
    return tally.finish(packed(totals)), len(totals)
