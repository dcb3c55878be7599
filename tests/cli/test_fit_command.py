import inspect
import io
import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import hdfe_pml as hp

MODEL = "y ~ x1 + x2 | a + b"
FIT = ("fit", "data.csv", MODEL)


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_results_match_explicit_dummies(run, data):
    status, out, err = run(*FIT, "--cluster", "g", "--format", "json", "--level", "90")
    design = pd.get_dummies(data[["x1", "x2", "a", "b"]], columns=["a", "b"], dtype=float)
    oracle = sm.GLM(data["y"], design.drop(columns="b_0"), sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": data["g"], "use_correction": False}, tol=1e-12
    )
    record, error = strict_json(out), oracle.bse["x1"] * np.sqrt(25 / 24)
    first = record["coefficients"][0]
    assert (status, err) == (0, "")
    assert first["estimate"] == pytest.approx(oracle.params["x1"], rel=1e-8)
    assert first["std_error"] == pytest.approx(error, rel=1e-7)
    assert first["upper"] == pytest.approx(oracle.params["x1"] + 1.6448536270 * error, rel=1e-7)
    assert record["statistics"]["n_clusters"] == [25]
    assert record["statistics"]["loglik"] == pytest.approx(oracle.llf)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--cluster g --cluster h^c", {"cluster": ["g", "h^c"]}),
        ("--cluster g --cluster h --repair none", {"vcov": hp.Clustered("g + h", "none")}),
        ("--weights n --weight-type frequency", {"weights": "n", "weight_type": "frequency"}),
        ("--offset off --convention fixest", {"offset": "off", "convention": "fixest"}),
        ("--exposure w --vcov model", {"exposure": "w", "vcov": "model"}),
        ("--vcov dyadic --exporter g --importer partner", {"vcov": hp.Dyadic("g", "partner")}),
        (
            "--vcov newey-west --time period --panel g --lags 3",
            {"vcov": hp.NeweyWest("period", "g", 3)},
        ),
        ("--vcov driscoll-kraay --time t --lags 0", {"vcov": hp.DriscollKraay("t", 0)}),
        ("--vcov bootstrap --cluster g --draws 5 --seed 3", {"vcov": hp.Bootstrap("g", 5, 3)}),
        ("--method map --tolerance 0.01", {"solver": hp.Solver(method="map", tolerance=0.01)}),
    ],
)
def test_options_reach_the_estimator_and_json_keeps_every_digit(run, data, flags, keywords):
    record = strict_json(run(*FIT, *flags.split(), "--format", "json").out)
    fit = hp.ppml(MODEL, data, **keywords)
    assert [row["estimate"] for row in record["coefficients"]] == list(fit.coef())
    assert record["vcov"] == fit.vcov().to_numpy().tolist()


@pytest.mark.filterwarnings("default::hdfe_pml.HdfeWarning")
def test_a_missing_error_is_null_or_empty_with_its_reason(run):
    command = "fit", "data.csv", "y ~ x2", "--cluster", "x2", "--format"
    record = strict_json(run(*command, "json").out)
    assert [record["coefficients"][0][key] for key in ("std_error", "p_value")] == [None, None]
    assert record["vcov"] == [[None, None], [None, None]]
    _, out, err = run(*command, "csv")
    assert out.splitlines()[1].split(",")[2:7] == [""] * 5
    assert err.count("zero by construction") == 1


def test_help_has_every_option_of_the_library(run):
    out = run("fit", "--help").out
    settings = hp.Solver, hp.DataFile, hp.Dyadic, hp.NeweyWest, hp.DriscollKraay, hp.Bootstrap
    names = {field.name for kind in settings for field in fields(kind)}
    names |= set(inspect.signature(hp.ppml).parameters)
    # by_rank comes with fixest's spelling of --vcov.
    for name in names - {"path", "formula", "data", "solver", "by_rank"}:
        assert f"--{name.replace('_', '-')} " in out
    assert "firm[[t]]" in out


def test_singletons_and_separation_can_be_kept(run, data):
    def sample(*flags):
        out = run("fit", "data.csv", "y ~ x1 | g^h", "--format", "json", *flags).out
        return strict_json(out)["sample"]

    assert sample()["singleton"] > 0
    assert sample("--keep-singletons")["singleton"] == 0
    assert sample("--separation", "fe", "--separation", "ir")["all_zero"] > 0


def test_undefined_numbers_are_null(run):
    record = strict_json(run("fit", "data.csv", "y ~ 1 | a", "--format", "json").out)
    assert record["statistics"]["chi2"] is None


def test_csv_lists_omitted_terms_and_warns_in_one_line(run, data):
    status, out, err = run(
        "fit", "data.csv", "y ~ x1 + coarse + embargo | a", "--format", "csv", "--irr"
    )
    table = pd.read_csv(io.StringIO(out), index_col="term")
    clean = hp.ppml("y ~ x1 | a", data[data["embargo"] == 0])
    assert status == 0
    assert table.loc["x1", "irr"] == pytest.approx(np.exp(clean.coef()["x1"]))
    assert table.loc["embargo", "omitted"].startswith("separated")
    assert table.loc["coarse", "omitted"].startswith("collinear")
    assert [line.split(":")[0] for line in err.splitlines()] == ["Warning", "Note", "Note", "Note"]


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("r.txt", "Poisson"),
        ("r.json", "{"),
        ("r.csv", '"term"'),
        ("r.tex", "\\begin"),
        ("r.md", "|"),
    ],
)
def test_the_extension_chooses_the_format(run, name, start):
    assert run(*FIT, "-o", name) == (0, "", "")
    assert Path(name).read_text(encoding="utf-8").startswith(start)


def test_file_options(run, data):
    messy = data[["y", "x1", "x2", "a", "b"]].astype({"x1": object})
    messy.loc[[0, 1], "x1"] = "n/a", "-99"
    messy["x1"] = messy["x1"].astype(str).str.replace(".", ",")
    messy["a"] = "é" + messy["a"].astype(str)
    text = f"Title\n{messy.to_csv(sep=';', index=False, decimal=',')}1;1;1;é1;1\n"
    Path("messy.txt").write_bytes(text.encode("cp1252"))
    flags = "--encoding cp1252 --delimiter ; --decimal , --thousands . --header-row 2"
    flags += " --footer-rows 1 --missing n/a --missing -99 --format json"
    record = strict_json(run("fit", "messy.txt", MODEL, *flags.split()).out)
    assert record["coefficients"][0]["estimate"] == pytest.approx(
        hp.ppml(MODEL, data[2:]).coef()["x1"]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lags 0", "--lags does not apply"),
        ("--vcov robust --cluster g", "--cluster does not apply"),
        ("--vcov driscoll-kraay --time t --panel g", "--panel does not apply"),
        ("--vcov dyadic --exporter a", "needs --importer"),
        ("--vcov bootstrap --cluster g --cluster h", "one --cluster"),
        ("--repair stata", "--repair does not apply"),
        ("--cluster g --repair eigen", "repair must be"),
        ("--vcov hc3", "must be one of"),
        ("--weight-type probability", "without --weights"),
        ("--predict xb", "without --save-predictions"),
        ("--id g", "--id does not apply"),
        ("--sheet 1", "sheet"),
        ("--level 5", "--level"),
        ("--separation=", "is empty"),
        ("--format latex --level 0.9", "--level does not apply"),
        ("--format json -o r.csv", "disagrees"),
        ("-o r.xlsx", "must end in"),
        ("--save-sample s.dta", "must end in .csv or .parquet"),
        ("--weights ww", "Did you mean 'w'"),
        ("--max-iterations 1", "Raise --max-iterations,"),
    ],
)
def test_refusals(refused, flags, message):
    assert message in refused(*FIT, *flags.split())
    assert [path.name for path in Path().iterdir()] == ["data.csv"]
