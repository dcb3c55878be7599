"""An Advanced Guide to Trade Policy Analysis (Yotov, Piermartini, Monteiro and Larch 2016).

Chapter 1's figures are from an R replication, and chapter 2's from the book's Stata logs.

Two figures are not compared. The rank of the three-way model counts explicit dummies, where
hdfe_pml, like ppmlhdfe, has a bound. The replication's agreement effect with home sales and no pair
effects is 0.592, where the book's own specification gives 0.409.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import hdfe_pml as hp
from validation.data import read_table
from validation.replication import replicate

_YEARS = range(1986, 2007, 4)
_TIES = "cntg + lang + clny"
_DISTANCES = " + ".join(f"log_dist_{year}" for year in _YEARS)
_TWO_WAY = "exporter^year + importer^year"
_THREE_WAY = f"{_TWO_WAY} + pair_id"


def _panel() -> pd.DataFrame:
    """Every fourth year, with the book's regressors."""
    panel = read_table("advanced_guide", "panel")
    panel = panel[panel["year"].isin(_YEARS)]
    abroad = panel["exporter"] != panel["importer"]
    log_dist = np.log(panel["dist"])
    return panel.assign(
        log_dist=log_dist,
        log_dist_intra=log_dist * ~abroad,
        intl_border=abroad.astype(int),
        home=panel["exporter"].mask(abroad, "abroad"),
        **{f"log_dist_{year}": log_dist * (abroad & (panel["year"] == year)) for year in _YEARS},
    )


def _chapter_1(right_side: str, *, domestic: bool = True) -> Any:
    panel = _panel() if domestic else _panel().query("intl_border == 1")
    return hp.ppml(f"trade ~ {right_side}", panel, cluster="pair_id")


def _log_linear(right_side: str) -> Any:
    panel = _panel()

    def within(side: str, values: pd.Series) -> pd.Series:
        return values.groupby([panel[side], panel["year"]]).transform("sum")

    output, spending = within("exporter", panel["trade"]), within("importer", panel["trade"])
    world = panel.groupby("year")["trade"].transform("sum")
    panel = panel.assign(
        log_y=np.log(output),
        log_e=np.log(spending),
        log_remoteness_exp=np.log(within("exporter", panel["dist"] * world / spending)),
        log_remoteness_imp=np.log(within("importer", panel["dist"] * world / output)),
    ).query("intl_border == 1 and trade > 0")
    fit = hp.ols(f"log(trade) ~ {right_side}", panel, cluster="pair_id")
    # The R replication scales by G/(G - 1) alone, so reghdfe's (N - 1)/(N - K) is taken off.
    errors = fit.se() * np.sqrt(fit.with_vcov("robust").df_resid / (fit.nobs - 1))
    return SimpleNamespace(nobs=fit.nobs, coef=fit.coef, se=lambda: errors)


def _border() -> Any:
    formula = "trade ~ log_dist + cntg + intl_border | exporter + importer"
    return hp.ppml(formula, _panel().query("year == 2006"))


def _three_way(panel: pd.DataFrame) -> Any:
    return hp.ppml(f"trade ~ rta | {_THREE_WAY}", panel)


def _second_stage() -> Any:
    """Explain the pair effects of the three-way model by geography."""
    panel = _panel()
    pair_effects = _three_way(panel).fixef()["pair_id"]
    pairs = panel.query("year == 1994")
    effect = pairs["pair_id"].map(pair_effects)
    # Pair effects are identified only up to a constant per country. The book makes each
    # domestic one zero.
    at_home = effect.set_axis(pairs["exporter"])[pairs["intl_border"].to_numpy() == 0]
    effect -= (pairs["exporter"].map(at_home) + pairs["importer"].map(at_home)) / 2
    pairs = pairs.assign(openness=np.exp(effect)).query("intl_border == 1")
    formula = f"openness ~ log_dist + {_TIES} | exporter + importer"
    return hp.ppml(formula, pairs, cluster="pair_id")


CASES = replicate(
    "advanced_guide",
    {
        "traditional_ols": lambda: _log_linear(f"log_dist + {_TIES} + log_y + log_e"),
        "traditional_remoteness": lambda: _log_linear(
            f"log_dist + {_TIES} + log_y + log_e + log_remoteness_exp + log_remoteness_imp"
        ),
        "traditional_fe_ols": lambda: _log_linear(f"log_dist + {_TIES} | {_TWO_WAY}"),
        "distance_ols": lambda: _log_linear(f"{_DISTANCES} + {_TIES} | {_TWO_WAY}"),
        "rta_ols": lambda: _log_linear(f"log_dist + {_TIES} + rta | {_TWO_WAY}"),
        "traditional_ppml": lambda: _chapter_1(f"log_dist + {_TIES} | {_TWO_WAY}", domestic=False),
        "distance_ppml": lambda: _chapter_1(f"{_DISTANCES} + {_TIES} | {_TWO_WAY}", domestic=False),
        "distance_internal": lambda: _chapter_1(
            f"{_DISTANCES} + {_TIES} + log_dist_intra | {_TWO_WAY}"
        ),
        "distance_home_fe": lambda: _chapter_1(f"{_DISTANCES} + {_TIES} | {_TWO_WAY} + home"),
        "rta_ppml": lambda: _chapter_1(f"log_dist + {_TIES} + rta | {_TWO_WAY}", domestic=False),
        "rta_pair_fe": lambda: _chapter_1(f"rta | {_THREE_WAY}"),
        "rta_lags": lambda: _chapter_1(f"rta + rta_lag4 + rta_lag8 + rta_lag12 | {_THREE_WAY}"),
        "ch2_border_2006": _border,
        "ch2_three_way": lambda: _three_way(_panel()),
        "ch2_second_stage": _second_stage,
    },
)
