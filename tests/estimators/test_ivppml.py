import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orth
from scipy.optimize import approx_fprime, root

import hdfe_pml as hp
from tests.oracles import assert_same, clustered_middle, design

pytestmark = pytest.mark.filterwarnings("ignore:The additive estimator has a bias")
FORMULA = "y ~ x2 | id + year | x1 ~ z"


@pytest.fixture
def data():
    random = np.random.default_rng(5)
    frame = pd.DataFrame(random.normal(size=(320, 6)), columns=["z", "z2", "x2", "v", "x3", "off"])
    frame["id"], frame["year"] = np.divmod(np.arange(320), 8)
    frame["w"], frame["off"] = random.uniform(0.5, 2, 320), frame["off"] / 4
    frame["x1"] = frame.eval("0.8 * z + 0.4 * z2 + 0.5 * v + 0.02 * id")
    frame["x3"] += frame.eval("z2 - 0.3 * z")
    frame["y"] = random.poisson(np.exp(frame.eval("1 + 0.5 * x1 + 0.3 * x2 + 0.3 * v + off")))
    return frame


def solved(moments, start, data):
    """The root of the summed moments, and its sandwich by id from a numerical Jacobian."""

    def total(theta):
        return moments(theta).sum(axis=0)

    theta = root(total, start, tol=1e-13).x
    assert np.abs(total(theta)).max() < 1e-7
    bread = (
        np.linalg.inv(approx_fprime(theta, total, 1e-6) + approx_fprime(theta, total, -1e-6)) * 2
    )
    middle = clustered_middle(data, moments(theta), ["id"])
    return theta, np.sqrt(np.diag(bread @ middle @ bread.T))


def explicit(data, names):
    columns, effects = design(data, names, ["id", "year"])
    return np.hstack([columns, orth(effects, rcond=1e-10)])


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    ("endogenous", "instruments"),
    [(["x1"], ["z"]), (["x1"], ["z", "z2"]), (["x1", "x3"], ["z", "z2"])],
)
def test_additive_moments_on_explicit_dummies(
    data, any_blocks, endogenous, instruments, is_weighted
):
    formula = f"y ~ x2 | id + year | {'+'.join(endogenous)} ~ {'+'.join(instruments)}"
    options = {"weights": "w", "offset": "off"} if is_weighted else {}
    fit = hp.ivppml(formula, data, cluster="id", **options)
    x, z = explicit(data, ["x2", *endogenous]), explicit(data, ["x2", *instruments])
    w, offset = data["w"].to_numpy() ** is_weighted, data["off"].to_numpy() * is_weighted
    y, theta = data["y"].to_numpy(), np.linalg.lstsq(x, np.log(data["y"] + 1), rcond=None)[0]
    for _ in range(1 if x.shape == z.shape else 12):
        weighted = z * (w * np.exp(x @ theta + offset))[:, None]
        fitted = z @ np.linalg.solve(weighted.T @ z, weighted.T @ x)
        theta, errors = solved(
            lambda b, fitted=fitted: fitted * (w * (y - np.exp(x @ b + offset)))[:, None],
            theta,
            data,
        )
    count = 1 + len(endogenous)
    assert list(fit.coef().index) == ["x2", *endogenous, "Intercept"]
    np.testing.assert_allclose(fit.coef()[:count], theta[:count], rtol=1e-7)
    np.testing.assert_allclose(fit.se()[:count], errors[:count], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(), np.exp(x @ theta + offset), rtol=1e-6)
    np.testing.assert_allclose(
        fit.predict(data.head(9).drop(columns=instruments)), fit.predict().head(9), rtol=1e-6
    )


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_control_function_allows_for_its_first_step(data, any_blocks, is_weighted):
    options = {"weights": "w"} if is_weighted else {}
    fit = hp.ivppml(f"{FORMULA} + z2", data, "control_function", cluster="id", **options)
    x, z = explicit(data, ["x2", "x1"]), explicit(data, ["x2", "z", "z2"])
    w, y, x1 = data["w"].to_numpy()[:, None] ** is_weighted, data["y"].to_numpy(), x[:, 1]

    def moments(theta):
        left = x1 - z @ theta[-z.shape[1] :]
        wider = np.insert(x, 2, left, axis=1)
        errors = y - np.exp(wider @ theta[: -z.shape[1]])
        return w * np.hstack([wider * errors[:, None], z * left[:, None]])

    starts = [np.linalg.lstsq(a, b, rcond=None)[0] for a, b in ((x, np.log(y + 1)), (z, x1))]
    theta, errors = solved(moments, np.insert(np.concatenate(starts), 2, 0), data)
    assert list(fit.coef().index) == ["x2", "x1", "residual(x1)", "Intercept"]
    np.testing.assert_allclose(fit.coef()[:3], theta[:3], rtol=1e-7)
    np.testing.assert_allclose(fit.se()[:3], errors[:3], rtol=1e-6)


@pytest.mark.parametrize("method", ["additive", "control_function"])
def test_a_regressor_as_its_own_instrument_gives_ppml(data, method):
    data.loc[data["id"] == 3, "y"] = 0
    plain = hp.ppml("y ~ x2 + x1 | id + year", data, cluster="id")
    fit = hp.ivppml(FORMULA, data.assign(z=data["x1"]), method, cluster="id")
    assert_same(fit, plain)
    assert fit.sample.equals(plain.sample)


def test_diagnostics_are_tests_in_the_two_steps(data):
    fit = hp.ivppml(f"{FORMULA} + z2", data, "control_function", cluster="id")
    z = explicit(data, ["z", "z2", "x2"])
    slopes = np.linalg.lstsq(z, data["x1"], rcond=None)[0]
    data["left"] = data["x1"] - z @ slopes
    pulls = (np.linalg.pinv(z)[:2] * data["left"].to_numpy()).T
    first = slopes[:2] @ np.linalg.solve(clustered_middle(data, pulls, ["id"]), slopes[:2]) / 2
    second = hp.ppml("y ~ x2 + x1 + left | id + year", data, cluster="id").wald("left").statistic
    np.testing.assert_allclose(fit.diagnostics["statistic"], [first, second], rtol=1e-6)


@pytest.mark.parametrize("method", ["additive", "control_function"])
def test_other_variances_are_near_real_refits(data, method):
    fit = hp.ivppml(FORMULA, data, method, vcov=hp.Jackknife("id"))
    refits = [hp.ivppml(FORMULA, data[data["id"] != g], method).coef()["x1"] for g in range(40)]
    expected = np.sqrt(39 / 40 * ((refits - fit.coef()["x1"]) ** 2).sum())
    assert fit.se()["x1"] == pytest.approx(expected, rel=0.05)
    drawn = fit.with_vcov(hp.Bootstrap("id", 100)).se()["x1"]
    assert drawn == pytest.approx(expected, rel=0.3)


def test_the_jackknife_combines_halves_of_the_panel(data):
    """Halves of the units are random, so their mean is compared within its own spread."""
    options = {"panel_id": "id + year", "vcov": hp.Bootstrap("id", 5)}
    fit, random = hp.ivppml(FORMULA, data, "jackknife", **options), np.random.default_rng(0)

    def halved(is_first):
        return sum(hp.ivppml(FORMULA, data[is_first == side]).coef()["x1"] for side in (0, 1)) / 2

    by_units = [halved(random.permutation(40)[data["id"]] < 20) for _ in range(20)]
    expected = 3 * hp.ivppml(FORMULA, data).coef()["x1"] - halved(data["year"] < 4)
    assert abs(fit.coef()["x1"] - expected + np.mean(by_units)) < 1.2 * np.std(by_units)


def test_the_bias_is_announced_and_results_are_kept(data, tmp_path):
    with pytest.warns(hp.HdfeWarning, match="which are 8 here"):
        fit = hp.ivppml(FORMULA, data)
    assert list(fit.margins().index) == ["x2", "x1"]
    fit.save(tmp_path / "fit.json")
    for again in hp.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert str(again.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(again.diagnostics, fit.diagnostics)


def test_instruments_that_are_weak_or_cannot_be_tested_get_a_warning(data):
    with pytest.warns(hp.HdfeWarning, match="weak for x1"):
        hp.ivppml("y ~ x2 | id | x1 ~ w", data, "control_function")
    with pytest.warns(hp.HdfeWarning) as heard:
        hp.ivppml(f"{FORMULA} + z2 + w + x3", data.assign(g=data["id"] % 3), cluster="g")
    assert any("too few clusters to test" in str(warning.message) for warning in heard)


def test_no_root_is_an_error():
    """Where z is 1 the outcome is larger, and no slope on x can make its mean so."""
    frame = pd.DataFrame({"z": [0, 0, 1, 1, 1] * 8, "x": [0, 1, 0, 1, 1] * 8})
    with pytest.raises(hp.HdfeError, match="root"):
        hp.ivppml("y ~ 1 | x ~ z", frame.assign(y=1 + 9 * frame["z"]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x2 | id | x1 + x3 ~ z", {}, "1 instrument for 2 endogenous"),
        ("y ~ x2 | id + year | x1 ~ year", {}, "effects explain year"),
        ("y ~ x2 + x1 | id", {}, "~"),
        (FORMULA, {"method": "gmm"}, "additive"),
        (FORMULA, {"method": "jackknife"}, "panel_id"),
        ("y ~ x2 | id | x1 ~ z", {"method": "jackknife", "panel_id": "id+year"}, "needs effects"),
    ],
)
def test_bad_models_are_refused(data, formula, options, message):
    with pytest.raises(hp.HdfeError, match=message):
        hp.ivppml(formula, data, **options)


def test_other_estimators_point_here(data):
    with pytest.raises(hp.SpecificationError, match="ivppml"):
        hp.ppml(FORMULA, data)
