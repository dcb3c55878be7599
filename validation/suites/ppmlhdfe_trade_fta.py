"""The three-way gravity example of ppmlhdfe (Correia, Guimarães and Zylkin 2020)."""

from typing import Any

import hdfe_pml as hp
from validation.data import read_table
from validation.replication import replicate


def _three_way() -> Any:
    panel = read_table("ppmlhdfe_trade_fta", "EXAMPLE_TRADE_FTA_DATA", "trade")
    panel = panel.rename(columns={"isoexp": "exporter", "isoimp": "importer"})
    return hp.ppml(
        "trade ~ fta | importer^year + exporter^year + importer^exporter",
        panel[panel["category"] == "TOTAL"],
        cluster="importer^exporter",
    )


CASES = replicate("ppmlhdfe_trade_fta", {"three_way": _three_way})
