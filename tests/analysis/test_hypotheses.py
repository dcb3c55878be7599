"""Tests and combinations, against formulas on explicit dummies."""

import math
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hdfe_pml as hp
from tests.oracles import dense_poisson, design


@pytest.fixture
def fit(panel):
    panel["odd name"], panel["copy"] = panel["u"], panel["x1"]
    return hp.ppml("y ~ x1 + x2 + log(w) + `odd name` + copy | a + b", panel, cluster="g")


def test_wald(case):
    fit, dense = case.fit(cluster="g"), case.dense(cluster=["g"])
    R, q = np.array([[1, 2, 0], [1, -1, 0]]), np.array([1, 0])
    gaps = R @ dense.coef - q
    expected = gaps @ np.linalg.solve(R @ dense.vcov @ R.T, gaps)
    for test in (
        fit.wald("x1 + 2*x2 = 1", "x1 = x2"),
        fit.wald(["x1 = x2 = 1/3", "3*x1 == 1"]),
        fit.wald(R=R, q=q),
        fit.wald(R=R[:, :2], q=q),
        fit.wald(R=pd.DataFrame({"x2": [2, -1], "x1": [1, 1]}), q=q),
    ):
        assert_allclose([test.statistic, test.df], [expected, 2], rtol=1e-6)
        assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 2))
    assert_allclose(fit.wald("x1", "x2").statistic, fit.chi2)
    assert "(2) x1 - x2 = 0" in repr(fit.wald(R=R, q=q))


def test_combinations(fit):
    (a, b, c, d, _), vcov = fit.coef(), fit.vcov().to_numpy()
    for table, value, gradient in [
        (fit.lincom("x1 - log(w)/2 + 3"), a - c / 2 + 3, [1, 0, -0.5, 0, 0]),
        (fit.lincom("-(`odd name` + _b[x2])"), -d - b, [0, -1, 0, -1, 0]),
        (fit.nlcom("100*(exp(x1)-1)"), 100 * math.expm1(a), [100 * math.exp(a), 0, 0, 0, 0]),
        (fit.nlcom("-x1/(2*x2^2)"), -a / 2 / b**2, [-0.5 / b**2, a / b**3, 0, 0, 0]),
        (fit.nlcom("x1**x2"), a**b, [b * a ** (b - 1), a**b * math.log(a), 0, 0, 0]),
        (
            fit.nlcom("sqrt(x1) + ln(abs(x2))"),
            a**0.5 + math.log(-b),
            [0.5 / a**0.5, 1 / b, 0, 0, 0],
        ),
        (fit.nlcom({"ratio": lambda k: k["x1"] / k["x2"]}), a / b, [1 / b, -a / b**2, 0, 0, 0]),
    ]:
        expected = value, math.sqrt(gradient @ vcov @ gradient)
        assert_allclose(table.iloc[0, :2], expected, rtol=1e-12)


def test_ratios_and_percentages(fit):
    assert_allclose(fit.irr()["estimate"], np.exp(fit.coef()))
    row = fit.percent_effects(0.9).loc["x2"]
    assert_allclose(row.iloc[:2], fit.nlcom("100*(exp(x2)-1)").iloc[0, :2])
    assert_allclose(row[["lower", "upper"]], 100 * np.expm1(fit.confint(0.9).loc["x2"]))
    assert "Intercept" not in fit.percent_effects().index


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.wald(), "Give either"),
        (lambda fit: fit.wald("x1", q=[1]), "Give either"),
        (lambda fit: fit.wald("x11"), "Did you mean 'x1'"),
        (lambda fit: fit.wald("copy = 1"), "omitted"),
        (lambda fit: fit.wald("x1*x2 = 0"), "not linear"),
        (lambda fit: fit.wald("x1 = 0", "x1 = 1"), "contradict"),
        (lambda fit: fit.wald("x1 = x1"), "no coefficient"),
        (lambda fit: fit.wald("x1 >= 0"), "not understood"),
        (lambda fit: fit.wald(R=[[1, 0]]), "a column for each"),
        (lambda fit: fit.with_vcov(cluster="c").wald("x1", "x2", "log(w)"), "singular"),
        (lambda fit: fit.lincom("exp(x1)"), "Use nlcom"),
        (lambda fit: fit.lincom("x1 = 1"), "is an equation"),
        (lambda fit: fit.nlcom("log(x2)"), "undefined"),
        (lambda fit: fit.nlcom("print(x1)"), "not understood"),
        (lambda fit: fit.nlcom("x1.real"), "no coefficient"),
        (lambda fit: fit.nlcom(lambda k: abs(k["x1"])), "cannot be differentiated"),
        (lambda fit: fit.nlcom(lambda k: math.exp(k["x1"])), "cannot be differentiated"),
        (lambda fit: fit.nlcom(lambda k: k), "one number"),
        (lambda fit: fit.score_bootstrap("Intercept"), "Intercept"),
        (lambda fit: fit.score_bootstrap("x1", weights="normal"), "weights must be"),
        (lambda fit: fit.with_vcov("robust").score_bootstrap("x1"), "one cluster term"),
        (lambda fit: fit.score_bootstrap("x1", "x2", "log(w)", cluster="c"), "too few"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(hp.HdfeError, match=message):
        call(fit)


@pytest.mark.parametrize("cluster", [[], ["g"]])
def test_reset(case, cluster):
    frame = case.frame.assign(square=(np.log(case.dense().mu) - case.offset) ** 2)
    larger = case.dense(["x1", "x2", "square"], frame, cluster=cluster)
    z = larger.coef["square"] / larger.se["square"]
    test = case.fit(cluster=cluster or None).reset("whole")
    assert_allclose([test.statistic, test.p_value], [z**2, 2 * stats.norm.sf(abs(z))], rtol=1e-6)


def test_reset_with_sparse_columns_and_with_nothing_to_test(panel):
    dummies = hp.ppml("y ~ x1 + i(g) | a", panel).reset("whole")
    assert_allclose(
        dummies.statistic, hp.ppml("y ~ x1 | a + g", panel).reset("whole").statistic, 1e-6
    )
    for formula in ("y ~ x2", "y ~ 1 | a", "y ~ 1"):
        with pytest.raises(hp.DataError, match="nothing to test"):
            hp.ppml(formula, panel).reset()


def enumerated(scores, support):
    def statistic(multipliers):
        drawn = scores * np.array(multipliers)[:, None]
        return drawn.sum(0) @ np.linalg.solve(drawn.T @ drawn, drawn.sum(0))

    observed = statistic([1] * len(scores))
    draws = np.array([statistic(each) for each in product(support, repeat=len(scores))])
    return observed, np.mean(draws > observed - 1e-9)


@pytest.mark.parametrize(
    ("null", "known", "free", "tested"),
    [
        (["x1 = 0.25"], "0.25*x1", ["x2"], ["x1"]),
        (["x1 + x2 = -0.1"], "-0.1*x2", ["gap"], ["x2"]),
        (["x1 = 0.3", "x2 = -0.3"], "0.3*x1 - 0.3*x2", [], ["x1", "x2"]),
    ],
)
def test_score_bootstrap(case, null, known, free, tested):
    frame = case.frame.eval("gap = x1 - x2")
    frame["known"] = frame.eval(known) + case.offset
    mu = case.dense(free, frame, offset="known").mu
    others, x = np.hstack(design(frame, free, ["a", "b"])), frame[tested].to_numpy()
    root = np.sqrt(case.weights * mu)[:, None]
    x = x - others @ np.linalg.lstsq(others * root, x * root, rcond=1e-10)[0]
    rows = pd.DataFrame(x * (case.weights * (frame["y"].to_numpy() - mu))[:, None])
    webb = [sign * math.sqrt(k / 2) for sign in (-1, 1) for k in (1, 2, 3)]
    fit = case.fit(cluster="a")
    for test, cluster, support in [
        (fit.score_bootstrap(null), "a", [-1, 1]),
        (fit.score_bootstrap(null, cluster="d", weights="webb"), "d", webb),
    ]:
        expected = enumerated(rows.groupby(frame[cluster]).sum().to_numpy(), support)
        assert_allclose([test.statistic, test.p_value], expected, rtol=1e-6)


def test_random_draws_approach_the_enumeration(panel):
    fit = hp.ppml("y ~ x1 | a", panel, cluster="h")
    exact, drawn = (fit.score_bootstrap("x1 = 0.27", draws=draws) for draws in (4096, 4000))
    assert "all 4,096 patterns" in repr(exact)
    assert 0 < abs(drawn.p_value - exact.p_value) < 0.03
    assert drawn == fit.score_bootstrap("x1 = 0.27", draws=4000)


def test_score_bootstrap_with_nothing_left_to_fit(panel):
    scores = (panel["x1"] * (panel["y"] - np.exp(0.5 * panel["x1"]))).groupby(panel["a"]).sum()
    test = hp.ppml("y ~ 0 + x1", panel, cluster="a").score_bootstrap("x1 = 0.5")
    assert_allclose([test.statistic, test.p_value], enumerated(scores.to_numpy()[:, None], [-1, 1]))


def test_reset_without_effects(panel):
    panel["square"] = np.log(dense_poisson(panel, ["x1", "x2"]).mu) ** 2
    larger = dense_poisson(panel, ["x1", "x2", "square"])
    statistic = hp.ppml("y ~ x1 + x2", panel).reset().statistic
    assert_allclose(statistic, (larger.coef / larger.se)["square"] ** 2, rtol=1e-6)


def test_tables_print_every_column(fit):
    header, row = repr(fit.lincom({"a long label " * 4: "1e9 * x1"})).splitlines()[:2]
    assert header.split() == list(fit.tidy().columns)
    assert row.split()[-3] == "0.000"
