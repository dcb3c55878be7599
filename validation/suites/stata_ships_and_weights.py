"""Stata's poisson, nbreg and glm at full precision: exposure, clusters and both kinds of weight."""

from typing import Any

import numpy as np

import hdfe_pml as hp
from validation.data import data_package, r_dataset
from validation.replication import replicate


def _ships(right_side: str = "yr_con + op_75_79", estimator: Any = hp.ppml, **options: Any) -> Any:
    """Wave damage to cargo ships (McCullagh and Nelder 1989), coded as in Stata's copy."""
    ships = r_dataset("MASS", "ships").query("service > 0")
    ships = ships.assign(
        yr_con=(ships["year"] - 55) // 5, op_75_79=(ships["period"] == 75).astype(int)
    )
    return estimator(f"incidents ~ {right_side}", ships, **options)


def _executions(weight_type: Any, cluster: str | None = None) -> Any:
    """The weights and clusters are those that statsmodels' developers made up for Stata."""
    states = data_package("statsmodels.datasets.cpunish").load_pandas().data
    states = states.rename(columns=str.lower)
    states["LN_VC100k96"] = np.log(states["vc100k96"])
    states = states.astype(np.float32).astype(float)  # as Stata stored them
    states["fweight"] = [1, 1, 1, 2, 2, 2, 3, 3, 3, 1, 1, 1, 2, 2, 2, 3, 3]
    states["id"] = np.arange(1, len(states) + 1) // 2
    formula = "executions ~ income + perpoverty + perblack + LN_VC100k96 + south + degree"
    return hp.ppml(formula, states, weights="fweight", weight_type=weight_type, cluster=cluster)


CASES = replicate(
    "stata_ships_and_weights",
    {
        "ships_poisson_hc1": _ships,
        "ships_poisson_clu": lambda: _ships(cluster="type"),
        "ships_poisson_exposure_hc1": lambda: _ships(exposure="service"),
        "ships_poisson_exposure_clu": lambda: _ships(exposure="service", cluster="type"),
        "ships_negbin_hc1": lambda: _ships(estimator=hp.negbin),
        "ships_negbin_clu": lambda: _ships(estimator=hp.negbin, cluster="type"),
        "ships_negbin_exposure_nonrobust": lambda: _ships(
            estimator=hp.negbin, exposure="service", vcov="model"
        ),
        "ships_negbin_exposure_clu": lambda: _ships(
            estimator=hp.negbin, exposure="service", cluster="type"
        ),
        "ships_ppmlhdfe_example": lambda: _ships("op_75_79 + C(year) | type", exposure="service"),
        "cpunish_fweight_hc1": lambda: _executions("frequency"),
        "cpunish_fweight_clu1": lambda: _executions("frequency", "id"),
        "cpunish_pweight_hc1": lambda: _executions("probability"),
        "cpunish_pweight_clu1": lambda: _executions("probability", "id"),
    },
)
