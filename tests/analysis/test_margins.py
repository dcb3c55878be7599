"""Marginal effects against the delta method on every dummy's coefficient."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth

import hdfe_pml as hp
from tests.oracles import clustered_middle, design

FORMULA = "y ~ x1 + I(x1**2) + log(w) + x1:x2 + C(c) + C(c):u | a + b"


def regressors(frame, **changes):
    x1, x2, w, u, c = (changes.get(k, frame[k].to_numpy()) for k in ("x1", "x2", "w", "u", "c"))
    levels = [(c == level) * np.ones(len(frame)) for level in range(3)]
    return np.column_stack([x1, x1**2, np.log(w), x1 * x2, *levels[1:], *(u * d for d in levels)])


@pytest.mark.parametrize("errors", ["robust", "model", ["g"], ["g", "h"]])
def test_against_explicit_dummies(case, errors):
    frame, weights, x = case.frame, case.weights, regressors(case.frame)
    names = [f"r{j}" for j in range(x.shape[1])]
    dense = case.dense(names, frame.assign(**dict(zip(names, x.T, strict=True))))
    dummies = orth(design(frame, [], ["a", "b"])[1], rcond=1e-10)
    full, shares = np.hstack([x, dummies]), weights / weights.sum()
    theta = np.linalg.lstsq(full, np.log(dense.mu) - case.offset, rcond=None)[0]
    bread = np.linalg.inv(full.T @ (full * (weights * dense.mu)[:, None]))
    scores = full * (weights * (frame["y"].to_numpy() - dense.mu))[:, None]
    if errors == "robust":
        copies = weights[:, None] if case.frequency else 1
        vcov = bread @ scores.T @ (scores / copies) @ bread * dense.nobs / (dense.nobs - 1)
    else:
        vcov = (
            bread if errors == "model" else bread @ clustered_middle(frame, scores, errors) @ bread
        )

    def mean_and_gradient(**changes):
        rows = np.hstack([regressors(frame, **changes), dummies])
        means = shares * np.exp(rows @ theta + case.offset)
        return np.append(means.sum(), means @ rows)

    expected = {
        name: mean_and_gradient(**{name: frame[name].to_numpy() + 1e-20j}).imag * 1e20
        for name in ("x1", "w", "x2", "u")
    }
    expected |= {f"c: {k} vs 0": mean_and_gradient(c=k) - mean_and_gradient(c=0) for k in (1, 2)}
    with warnings.catch_warnings():  # the coefficients' own two-way variance needs repair
        warnings.filterwarnings("ignore", ".*semi-definite")
        fit = case.fit(FORMULA, **{"vcov" if isinstance(errors, str) else "cluster": errors})
    table = fit.margins()
    assert set(table.index) == set(expected)
    for name, (value, *gradient) in expected.items():
        assert_allclose(
            table.loc[name].iloc[:2], [value, (gradient @ vcov @ gradient) ** 0.5], 1e-6
        )


def test_ways_to_write_a_category_agree(panel):
    panel["text"] = np.array(["p", "q", "r"])[panel["c"]]
    panel["kind"], panel["flag"] = panel["text"].astype("category"), panel["x2"] > 0

    def margins(term, name):
        return hp.ppml(f"y ~ x1 + {term} | a", panel).margins(name)

    expected = margins("C(c)", "c")
    for term, name in [("i(c)", "c"), ("text", "text"), ("kind", "kind")]:
        assert_allclose(margins(term, name), expected, rtol=1e-6)
    assert list(margins("i(text, ref='q')", "text").index) == ["text: p vs q", "text: r vs q"]
    assert_allclose(margins("flag", "flag"), margins("C(x2)", "x2"), rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "slope"), [("log(z)", lambda z: 1 / z), ("log(1 + z)", lambda z: 1 / (1 + z))]
)
def test_variables_of_any_size(panel, term, slope):
    panel["z"] = np.exp(9 * panel["u"])
    fit = hp.ppml(f"y ~ {term} | a", panel)
    expected = (fit.predict() * slope(panel["z"])).mean() * fit.coef().iloc[0]
    assert_allclose(fit.margins()["estimate"], expected, rtol=1e-8)


def test_fitted_transforms_are_held_fixed(panel):
    terms = ("x1 + I(x1**2)", "poly(x1, 2)", "scale(x1) + I(center(x1)**2)")
    first, *others = (hp.ppml(f"y ~ {term} | a + b", panel).margins() for term in terms)
    for other in others:
        assert_allclose(other.iloc[:, :2], first.iloc[:, :2], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1 + I(x1 > 0.5) | a", {}, "in steps"),
        ("y ~ I(x1 - x1.mean()) | a", {}, "other rows"),
        ("y ~ x1:u | a[x1]", {}, "absorbed effect"),
        ("y ~ x1 | a", {"offset": "x1"}, "offset"),
        ("y ~ x1 + u + both | a", {}, "omitted"),
        ("y ~ u | a", {}, "no variable among the regressors 'x1'"),
        ("y ~ x1 | a", {"vcov": hp.Bootstrap(draws=2)}, "bootstrap"),
    ],
)
def test_refusals(panel, formula, options, message):
    panel["both"] = panel["x1"] + panel["u"]
    with pytest.raises(hp.SpecificationError, match=message):
        hp.ppml(formula, panel, **options).margins("x1")


def test_variables_without_an_effect_are_named(panel):
    with pytest.warns(hp.HdfeWarning, match="no marginal effect of 'c'"):
        assert list(hp.ppml("y ~ i(c, x1) | a + c", panel).margins().index) == ["x1"]


@pytest.fixture
def waves(panel):
    frame = panel.assign(wave=panel.groupby("g").cumcount())
    return frame.assign(earlier=frame.groupby("g")["x1"].shift())


@pytest.mark.parametrize(
    ("lagged", "plain"),
    [
        ("l(x1, 0:1) + I(x1^2)", "x1 + earlier + I(x1^2)"),
        ("l(x1, 0:1) + f(x1, 0):u", "x1 + earlier + x1:u"),
        ("l(x1, 0:1) + I(l(x1)^2) + f(x1, -1):u", "x1 + earlier + I(earlier^2) + earlier:u"),
        ("l(l(x1), -1) + I(x1^2) + l(x1)", "x1 + I(x1^2) + earlier"),
        ("l(x1, 0) * C(l(c, 0))", "x1 * C(c)"),
    ],
)
def test_spellings_of_one_lag_are_one_variable(lagged, plain, waves):
    fit = hp.ppml(f"y ~ {lagged} | a", waves, panel_id="g + wave")
    expected = hp.ppml(f"y ~ {plain} | a", waves[fit.sample == "used"])
    assert_allclose(fit.margins(), expected.margins(), rtol=1e-6)
    typed = "l(x1, 0)" if "l(x1, 0" in lagged else "x1"
    assert_allclose(fit.margins(typed), expected.margins("x1"), rtol=1e-6)
    means = (each.margins(kind="mean", at={"x1": 1}) for each in (fit, expected))
    assert_allclose(*means, rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "name", "reason"),
    [
        ("w + l(log(w), 0:1)", "w", "moves with"),
        ("l(w) + l(w^2)", "l(w)", "moves with"),
        ("w + offset(log(l(w, 0)))", "w", "also the offset"),
        ("l(w, 1) + offset(log(l(w)))", "l(w, 1)", "also the offset"),
    ],
)
def test_a_variable_that_a_lag_hides(terms, name, reason, waves):
    with pytest.raises(hp.SpecificationError, match=reason):
        hp.ppml(f"y ~ {terms} | a", waves, panel_id="g + wave").margins(name)


def test_a_difference_is_held_fixed_with_a_warning(waves):
    frame = waves.assign(change=waves["x1"] - waves["earlier"])
    expected = hp.ppml("y ~ x1 + change + u | a", frame)
    for fit in (
        hp.ppml("y ~ x1 + d(x1) + u | a", frame, panel_id="g + wave"),
        hp.ppmlhdfe("y x1 D.x1 u, a(a)", frame, panel="g", time="wave"),
    ):
        assert_allclose(fit.margins("u"), expected.margins("u"), rtol=1e-6)
        with pytest.warns(hp.HdfeWarning, match="is held fixed"):
            assert_allclose(fit.margins("x1"), expected.margins("x1"), rtol=1e-6)
