"""The Log of Gravity (Santos Silva and Tenreyro 2006), Tables 3 and 5.

The figures are from two replications, and not from the paper's pages.
"""

import pandas as pd

import hdfe_pml as hp
from validation.data import read_table
from validation.replication import replicate

_PAIR = "ldist + border + comlang + colony + comfrt_wto"
_COUNTRY = "lypex + lypim + lyex + lyim + landl_ex + landl_im + lremot_ex + lremot_im + open_wto"
_TABLE_3 = f"trade ~ {_PAIR} + {_COUNTRY}"


def _flows() -> pd.DataFrame:
    return read_table("log_of_gravity", "trade")


def _flows_in_millions() -> pd.DataFrame:
    flows = _flows()
    return flows.assign(trade=flows["trade"].astype(float) / 1000)


CASES = replicate(
    "log_of_gravity",
    {
        "table3_ols": lambda: hp.ols(
            f"log(trade) ~ {_PAIR} + {_COUNTRY}", _flows().query("trade > 0")
        ),
        "table3_ols_1plus": lambda: hp.ols(f"log(1 + trade) ~ {_PAIR} + {_COUNTRY}", _flows()),
        "table5_ols": lambda: hp.ols(
            f"log(trade) ~ {_PAIR} | exporter + importer", _flows().query("trade > 0")
        ),
        "table3_ppml_positive": lambda: hp.ppml(_TABLE_3, _flows().query("trade > 0")),
        "table3_ppml": lambda: hp.ppml(_TABLE_3, _flows()),
        "table3_ppml_six_decimals": lambda: hp.ppml(_TABLE_3, _flows_in_millions()),
        "table5_ppml": lambda: hp.ppml(f"trade ~ {_PAIR} | exporter + importer", _flows()),
    },
)
