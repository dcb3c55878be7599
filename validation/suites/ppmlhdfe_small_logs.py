"""ppmlhdfe logs on small data: singletons, missing values, nesting and frequency weights."""

from typing import Any

import pandas as pd

import hdfe_pml as hp
from validation.data import r_dataset, read_table
from validation.replication import expecting_separation, replicate

_FOODS = {"Invertebrate": "invert", "Reptile": "reptile", "Bird": "bird", "Other": "other"}
_LAKES = ["Hancock", "Oklawaha", "Trafford"]  # fish and Lake George are the bases


def _auto(formula: str) -> Any:
    cars = r_dataset("causaldata", "auto")
    return hp.ppml(formula, cars.assign(w=cars["weight"], rep78=cars["rep78"].astype("Int64")))


def _fatalities() -> Any:
    deaths = r_dataset("AER", "Fatalities")
    return hp.ppml("fatal ~ beertax | state + year", deaths, cluster="state")


@expecting_separation()
def _endometrial() -> Any:
    patients = read_table("ppmlhdfe_small_logs", "endometrial_long")
    return hp.ppml("y ~ x1 + x2 + x3 + c | i", patients, cluster="i")


@expecting_separation()
def _food_choice(meals: pd.DataFrame, lakes: list[str]) -> Any:
    """A multinomial logit of alligators' food on their size and lake, in its Poisson form."""
    traits = {"any": True, "small": meals["size"] == "small"}
    traits |= {lake: meals["lake"] == lake for lake in lakes}
    dummies = {
        f"{food}_{trait}": ((meals["category"] == _FOODS[food]) & holds).astype(int)
        for trait, holds in traits.items()
        for food in _FOODS
    }
    formula = f"y ~ {' + '.join(dummies)} | obs"
    return hp.ppml(formula, meals.assign(**dummies), weights="freq", weight_type="frequency")


def _alligators() -> pd.DataFrame:
    """Counts are thinned to a third, as in the log. Each cell becomes a choice among five foods."""
    cells = r_dataset("vcdExtra", "Alligator")
    cells = cells.assign(obs=cells.index, freq=(cells["count"] / 3).round()).query("freq > 0")
    meals = cells.merge(pd.DataFrame({"category": cells["food"].unique()}), how="cross")
    return meals.assign(y=(meals["food"] == meals["category"]).astype(int))


def _published_alligators() -> Any:
    """The log's sample lacks every choice set that has a separated row."""
    meals = _alligators()
    is_separated = _food_choice(meals, _LAKES).sample == "separated"
    return _food_choice(meals[~is_separated.groupby(meals["obs"]).transform("any")], ["Hancock"])


CASES = replicate(
    "ppmlhdfe_small_logs",
    {
        "auto_no_fe": lambda: _auto("price ~ weight"),
        "auto_factor_missing_collinear": lambda: _auto("price ~ weight + w + C(rep78)"),
        "auto_fe_only": lambda: _auto("price ~ 1 | foreign"),
        "auto_singletons": lambda: _auto("price ~ weight | turn"),
        "auto_two_fe_singletons": lambda: _auto("price ~ weight + length | turn + trunk"),
        "fatalities_nested_cluster": _fatalities,
        "endometrial_logit_as_poisson": _endometrial,
        "alligators_fweight": _published_alligators,
        "alligators_separated": lambda: _food_choice(_alligators(), _LAKES),
    },
    names={
        **{f"rep78_{level}": f"C(rep78)[T.{level}]" for level in range(2, 6)},
        **{f"{food}#Hancock": f"{food}_Hancock" for food in _FOODS},
    },
)
