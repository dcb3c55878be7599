"""ppmlhdfe on simulated data: sixteen-digit results, and two-way clustering."""

from typing import Any

import hdfe_pml as hp
from validation.data import read_table
from validation.replication import replicate


def _fit(formula: str, table: str, cluster: str | list[str] | None = None) -> Any:
    return hp.ppml(formula, read_table("ppmlhdfe_synthetic", table), cluster=cluster)


def _clustered(cluster: str | list[str]) -> Any:
    return _fit("y ~ x1 + x2 | o + d", "two_way_cluster", cluster)


CASES = replicate(
    "ppmlhdfe_synthetic",
    {
        "one_fe": lambda: _fit("y ~ x1 + x2 | origin", "one_fe"),
        "three_fe": lambda: _fit("trade ~ log_dist + contig | origin + dest + year", "three_fe"),
        "cluster_ca": lambda: _clustered("ca"),
        "cluster_cb": lambda: _clustered("cb"),
        "cluster_ca_cb": lambda: _clustered(["ca", "cb"]),
    },
)
