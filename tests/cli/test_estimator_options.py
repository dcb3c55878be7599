import json
from functools import partial

import pytest

import hdfe_pml as hp

FORMULA = "count ~ x1 | g"


@pytest.fixture
def counts(data):
    frame = data.assign(count=(3 * data["y"]).round() + 1)
    frame["all"] = frame.groupby("g")["count"].transform("sum") * (1 + frame["g"] % 3)
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.mark.parametrize(
    ("flags", "estimator"),
    [
        ("ols", hp.ols),
        ("gamma", partial(hp.pml, family="gamma")),
        ("gaussian", partial(hp.pml, family="gaussian")),
        ("mpml --market g --total all", partial(hp.mpml, market="g", total="all")),
        ("negbin", hp.negbin),
        ("negbin --dispersion 0.5", partial(hp.negbin, dispersion=0.5)),
        ("negbin --dispersion scale_free", partial(hp.negbin, dispersion="scale_free")),
        (
            "negbin --dispersion two_step --first-step geometric",
            partial(hp.negbin, dispersion="two_step", first_step="geometric"),
        ),
    ],
)
def test_each_estimator_is_reached(run, counts, flags, estimator):
    result = run("fit", "data.csv", FORMULA, "--format=json", "--estimator", *flags.split())
    record, fit = json.loads(result.out), estimator(FORMULA, counts)
    slope = record["coefficients"][0]
    assert [slope["estimate"], slope["std_error"]] == pytest.approx(
        [fit.coef()["x1"], fit.se()["x1"]]
    )
    assert record["statistics"].get("dispersion") == pytest.approx(fit.dispersion)


@pytest.mark.parametrize(
    "flags",
    [
        "--market g",
        "--estimator gamma --total y",
        "--estimator mpml --dispersion 0",
        "--estimator negbin --first-step poisson",
        "--estimator ols --separation exact",
        "--estimator ols --irr",
    ],
)
def test_options_that_do_not_apply(refused, flags):
    assert "does not apply" in refused("fit", "data.csv", FORMULA, *flags.split())


def test_instruments_choose_their_estimator(run, data):
    data.assign(z=data["x1"] + data["w"]).to_csv("data.csv", index=False)
    formula = "y ~ x2 | a + b | x1 ~ z"
    status, out, _ = run("fit", "data.csv", formula, "--iv-method", "control_function")
    assert (status, out.strip()) == (
        0,
        str(hp.ivppml(formula, "data.csv", "control_function").summary()),
    )


def test_staggered_prints_the_averages_asked_for(run, data):
    data.assign(first=data["g"] % 3 * 2).query("period < 6").to_csv("data.csv", index=False)
    timing = {"unit": "g", "time": "period", "cohort": "first"}
    flags = [part for name, column in timing.items() for part in (f"--{name}", column)]
    flags += ["--by", "event", "--pool", "1:", "--pretrend"]
    status, out, err = run("staggered", "data.csv", "y ~ x1 | g + period", *flags)
    fit = hp.staggered("y ~ x1 | g + period", "data.csv", **timing)
    assert (status, out.strip()) == (0, str(fit.averages("event", pool=[(1, None)]).summary()))
    assert f"{fit.pretrend_test().statistic:.4f}" in err
    _, out, _ = run("staggered", "data.csv", "y ~ x1 | g + period", *flags[:6], "--vcov=jackknife")
    assert out.strip() == str(fit.with_vcov(hp.Jackknife("g")).summary())
