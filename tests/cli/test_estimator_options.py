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
