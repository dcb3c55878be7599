"""The three-way gravity example of ppmlhdfe (Correia, Guimarães and Zylkin 2020).

The log has 0 redundant levels for the first effect. Later releases of reghdfe count 1, as hdfe_pml
does, so that figure is not compared. No other depends on it.
"""

from typing import Any

import hdfe_pml as hp
from validation.data import read_table
from validation.replication import replicate


def _three_way() -> Any:
    panel = read_table("ppmlhdfe_trade_fta", "trade")
    return hp.ppml(
        "trade ~ fta | importer^year + exporter^year + importer^exporter",
        panel[panel["category"] == "TOTAL"],
        cluster="importer^exporter",
    )


CASES = replicate("ppmlhdfe_trade_fta", {"three_way": _three_way})
