"""The example of Weidner and Zylkin (2021), before their bias correction."""

from typing import Any

import hdfe_pml as hp
from validation.data import read_table
from validation.replication import replicate


def _fit(formula: str) -> Any:
    panel = read_table("weidner_zylkin", "trade")
    return hp.ppml(formula, panel[panel["category"] == "MANUF"], cluster="importer^exporter")


CASES = replicate(
    "weidner_zylkin",
    {
        "three_way": lambda: _fit(
            "trade ~ fta | importer^year + exporter^year + importer^exporter"
        ),
        "two_way": lambda: _fit(
            "trade ~ ln_distw + contig + colony + comlang_off + comleg + fta"
            " | importer^year + exporter^year"
        ),
    },
)
