import io
import json

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp

MODEL = "y ~ x1 + x2 | a + b"


@pytest.mark.parametrize(
    ("flags", "vcov"),
    [
        ("--vcov jackknife --cluster g", hp.Jackknife("g")),
        ("--vcov jackknife --distribution normal", hp.Jackknife(distribution="normal")),
        ("--vcov bias-reduced --cluster g", hp.BiasReduced("g")),
        (
            "--vcov conley --latitude g --longitude h --cutoff 250 --kernel bartlett",
            hp.Conley("g", "h", 250, "bartlett"),
        ),
    ],
)
def test_variances(flags, vcov, run, data):
    assert run("fit", "data.csv", MODEL, *flags.split(), "-o", "fit.json").status == 0
    expected, saved = hp.ppml(MODEL, data, vcov=vcov), hp.load("fit.json")
    pd.testing.assert_frame_equal(saved.tidy(), expected.tidy())
    np.testing.assert_allclose(saved.effective_clusters(), expected.effective_clusters())


def test_reset_and_intervals(run, data):
    flags = "--reset", "--save-predictions", "mu.csv", "--intervals", "--level", "90"
    out, fit = run("fit", "data.csv", MODEL, *flags).out, hp.ppml(MODEL, data)
    assert f"RESET: p = {fit.reset().p_value:.4f}" in out
    np.testing.assert_allclose(
        pd.read_csv("mu.csv")["mu_upper"], fit.predict_interval(level=0.9)["upper"]
    )


def test_margins(run, refused, data):
    flags = "--variable", "x1", "--at", "x2=0,1", "--over", "c", "--where", "u > 0"
    expected = hp.ppml(MODEL, data).margins("x1", at={"x2": [0, 1]}, over="c", subset="u > 0")
    table = pd.read_csv(
        io.StringIO(run("margins", "data.csv", MODEL, *flags, "--format", "csv").out)
    )
    pd.testing.assert_frame_equal(table, expected.reset_index(), check_dtype=False)
    (mean,) = json.loads(run("margins", "data.csv", MODEL, "--means", "--format", "json").out)
    assert mean["estimate"] == pytest.approx(data["y"].mean())
    assert "must be NAME=VALUE" in refused("margins", "data.csv", MODEL, "--at", "x2")


def test_bias(run, refused):
    panel = hp.simulate_gravity(15, 4).query("border == 1")
    panel.to_csv("trade.csv", index=False)
    model = "trade ~ log_tariff | exporter^year + importer^year + exporter^importer"
    assert run("bias", "trade.csv", model, "--time", "year", "-o", "fit.json").status == 0
    expected = hp.gravity.bias_correction(hp.ppml(model, panel), time="year")
    np.testing.assert_allclose(hp.load("fit.json").tidy(), expected.tidy())
    assert "split-panel" in run("bias", "trade.csv", model, "--time", "year", "--splits", "2").out
    assert "--seed does not apply" in refused("bias", "trade.csv", model, "--seed", "1")


def test_several_models(run, refused, data):
    formula = "y ~ sw(x1, nothing, x2) | a"
    status, out, err = run(
        "fit", "data.csv", formula, "--split", "c", "--format", "csv", "--vcov", "~g"
    )
    table = pd.read_csv(io.StringIO(out)).set_index(["model", "term"])
    expected = hp.ppml("y ~ x2 | a", data[data["c"] == 1], cluster="g")
    assert table.loc[("c = 1, x2", "x2"), "std_error"] == pytest.approx(expected.se()["x2"])
    assert (status, err.count("There is no fit")) == (0, 3)
    assert "x1 + x2" in run("fit", "data.csv", "y ~ csw(x1, x2) | a", "--estimator", "ols").out
    assert "to several models" in refused("fit", "data.csv", formula, "--save-sample", "s.csv")


def test_macros(run, data):
    out = run("stata", "data.csv", "ppmlhdfe y $x", "--macro", "x=x1 x2", "--format", "json").out
    assert [line["term"] for line in json.loads(out)["coefficients"]] == ["x1", "x2", "Intercept"]


def test_margins_keep_columns_of_one_name_apart(run, data):
    data.assign(z=data["x2"]).to_csv("data.csv", index=False)
    flags = ["--variable", "x1", "--at", "z=0,1", "--over", "z", "--format", "csv"]
    status, out, _ = run("margins", "data.csv", "y ~ x1 + z | a", *flags)
    assert (status, out.replace('"', "").split(",")[:4]) == (0, ["term", "_z", "__z", "estimate"])
