"""Commands from published Stata logs, pasted, against the figures in those logs."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

import hdfe_pml as hp

DATA = Path(os.environ.get("HDFE_PML_DATA") or Path(__file__).parents[3] / "shared" / "data")
CASES = {
    "ppmlhdfe_synthetic": range(5),
    "ppmlhdfe_separation": range(6),
    "ppmlhdfe_small_logs": range(8),
    "ppmlhdfe_trade_fta": [0],
    "ge_gravity_wiod": [0],
    "weidner_zylkin": [0, 1],
    "stata_ships_and_weights": [0, 1, 2, 3, 8],
}
STORED = {
    "N": "N",
    "df_resid": "df",
    "deviance": "deviance",
    "loglik": "ll",
    "pseudo_r2": "r2_p",
    "wald_chi2": "chi2",
    "wald_df": "df_m",
    "n_clusters": "N_clust",
    "dropped_separated": "num_separated",
    "dropped_singleton_or_fe": "num_singletons",
}


def command_and_data(folder, case):
    """The record describes in words what the do-file did before the command."""
    command, _, remark = case["spec"].partition("; ")
    data = DATA / folder / case.get("data", "trade.csv.gz")
    if remark.startswith("rows with category"):
        command = command.replace(",", f' if category == "{remark.split()[-1]}",', 1)
    if case["id"] == "auto_factor_missing_collinear":
        command, data = command.split(",")[0], pd.read_csv(data).eval("w = weight")
    if case["id"] == "alligators_fweight":
        data = pd.read_csv(data)
        foods = ["Fish", "Invertebrate", "Reptile", "Bird", "Other"]
        data["food"] = pd.Categorical(data["category"], foods)
        data = data.assign(small=data["size"] == "<=2.3", Hancock=data["lake"] == "Hancock")
        command = "y i.food##c.(small Hancock) if in_published_sample [fweight=freq], absorb(obs)"
    return command.removeprefix("poisson "), data


def our_name(name):
    if name.startswith("rep78_"):
        return f"{name[-1]}.rep78"
    return name.replace("_cons", "Intercept").replace("#Hancock", ".food#c.Hancock")


def assert_printed(value, figure, relative=1e-6):
    if "printed_decimals" in figure and figure["agrees"]:
        assert abs(value - figure["published"]) <= 0.5 * 10.0 ** -figure["printed_decimals"]
    else:
        assert value == pytest.approx(figure["published"], rel=relative)


@pytest.mark.filterwarnings("ignore:Because of separation")
@pytest.mark.parametrize(("folder", "number"), [(f, n) for f in CASES for n in CASES[f]])
def test_pasted_command_gives_the_published_figures(folder, number):
    record = DATA / folder / "published.json"
    if not record.exists():
        pytest.skip(f"{record} is absent: set HDFE_PML_DATA")
    case = json.loads(record.read_text())["cases"][number]
    fit, values = hp.ppmlhdfe(*command_and_data(folder, case)), case["values"]
    stored = fit.e
    assert values.keys() & {*STORED, "coef", "se"}
    for key in values.keys() & STORED.keys():
        assert_printed(stored[STORED[key]], values[key])
    # That log's errors stop short of convergence, by 4e-6.
    relative = 1e-5 if case["id"] == "endometrial_logit_as_poisson" else 1e-6
    for key, ours in (("coef", fit.coef()), ("se", fit.se())):
        for name, figure in values.get(key, {}).items():
            assert_printed(ours[our_name(name)], figure, relative)
    if "omitted" in values:
        assert list(fit.omitted) == values["omitted"]["published"]
