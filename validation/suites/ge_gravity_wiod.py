"""The effect of EU enlargement in the example of Zylkin's ge_gravity."""

from typing import Any

import hdfe_pml as hp
from validation.data import read_table
from validation.replication import replicate


def _partial_effect() -> Any:
    panel = read_table("ge_gravity_wiod", "trade")
    return hp.ppml(
        "trade ~ eu_enlargement + other_fta | exporter^year + importer^year + exporter^importer",
        panel[panel["exporter"] != panel["importer"]],
    )


CASES = replicate("ge_gravity_wiod", {"partial_effect": _partial_effect})
