import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, nnls

import hdfe_pml as hp
from tests.fitting.likelihoods import LOGLIKS, design, maximise, negbin_loglik
from tests.panels import random_panel

ESTIMATORS = {
    "ols": hp.ols,
    "gamma": partial(hp.pml, family="gamma"),
    "gaussian": partial(hp.pml, family="gaussian"),
    "negbin": partial(hp.negbin, dispersion=0.7),
}
EVERY = {**ESTIMATORS, "ml": hp.negbin}
MODEL = "y ~ x1 + x2 | a + b"


def slopes(fit):
    return np.append(fit.coef()[:2], fit.se()[:2])


@pytest.mark.parametrize("effects", [[], ["c", "d"], ["c[u]", "d"], ["c[[u]]"]], ids=str)
@pytest.mark.parametrize("name", EVERY)
def test_against_direct_maximisation(panel, any_blocks, name, effects):
    formula = f"y ~ {'0 + ' * (effects == ['c[[u]]'])}x1 + x2 | {' + '.join(effects) or 0}"
    fit = EVERY[name](formula, panel, weights="w", offset="off", cluster="g")
    x, (y, w, off) = design(panel, effects), panel[["y", "w", "off"]].to_numpy().T
    if name == "ml":
        best = maximise(lambda t: w * negbin_loglik(y, x @ t[:-1] + off, t[-1]), x.shape[1] + 1)
        assert_allclose([fit.dispersion, fit.loglik], [np.exp(best.theta[-1]), best.loglik], 1e-7)
    else:
        best = maximise(lambda t: w * LOGLIKS[name](y, x @ t + off), x.shape[1])
    shown = 2 if effects else 3
    assert_allclose(fit.coef()[:shown], best.theta[:shown], 1e-6)
    factor = 399 / (400 - x.shape[1]) if name == "ols" else 1
    clustered, robust = (factor * np.diag(best.clustered(ids)) for ids in (panel["g"], panel.index))
    assert_allclose(fit.se()[:shown] ** 2, clustered[:shown], 1e-5)
    assert_allclose(fit.with_vcov().se()[:shown] ** 2, robust[:shown], 1e-5)
    assert_allclose(fit.predict(kind="eta"), x @ best.theta[: x.shape[1]] + off, atol=1e-6)
    assert_allclose(fit.predict(panel), fit.predict(), atol=1e-7)


@pytest.mark.parametrize("name", EVERY)
def test_model_based_errors_and_margins(panel, name):
    fit, x, y = EVERY[name](MODEL, panel, cluster="g"), design(panel, "ab"), panel["y"].to_numpy()
    width, link = x.shape[1], (lambda eta: eta) if name == "ols" else np.exp
    if name == "ml":
        best = maximise(lambda t: negbin_loglik(y, x @ t[:-1], t[-1]), width + 1)
    else:
        best = maximise(lambda t: LOGLIKS[name](y, x @ t), width)
    mean = link(x @ best.theta[:width])
    pearson = (((y - mean) / (mean if name == "gamma" else 1)) ** 2).sum() / (len(y) - width)
    scale = 1 if name in ("ml", "negbin") else pearson
    assert_allclose(fit.with_vcov("iid").se()[:2] ** 2, scale * np.diag(best.bread)[:2], 1e-5)
    if fit.r2 is not None:
        assert_allclose([fit.r2, fit.rmse**2], [1 - np.mean((y - mean) ** 2) / y.var(), pearson])

    def effect(t):
        return t[0] * (1 if name == "ols" else np.exp(x @ t[:width]).mean())

    gradient = np.array(
        [effect(best.theta + 1e-20j * h).imag * 1e20 for h in np.eye(len(best.theta))]
    )
    vcov = best.clustered(panel["g"]) * (399 / (400 - width) if name == "ols" else 1)
    expected = effect(best.theta), np.sqrt(gradient @ vcov @ gradient)
    assert_allclose(fit.margins("x1").iloc[0, :2], expected, 1e-5)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
@pytest.mark.parametrize("name", ["ols", "gamma", "gaussian", "scale_free"])
def test_the_unit_of_the_outcome_does_not_matter(name, unit):
    panel, estimator = random_panel(1), ESTIMATORS.get(name, partial(hp.negbin, dispersion=name))
    scaled = estimator(MODEL, panel.assign(y=panel["y"] * unit))
    assert_allclose(
        slopes(scaled) / (unit if name == "ols" else 1), slopes(estimator(MODEL, panel)), 1e-6
    )


@pytest.mark.parametrize("method", ["ml", "two_step", "iterated"])
def test_negbin_goes_from_poisson_to_gamma_with_the_unit(panel, method):
    with pytest.warns(hp.HdfeWarning, match="depend on its unit"):
        small = hp.negbin(MODEL, panel.assign(y=panel["y"] * 1e-20), method)
    assert small.dispersion == 0
    assert "boundary" in " ".join(small.notes)
    assert_allclose(slopes(small), slopes(hp.ppml(MODEL, panel)), 1e-6)
    large = hp.negbin(MODEL, panel.assign(y=(panel["y"] + 1) * 1e20), method)
    gamma = hp.pml(MODEL, panel.assign(y=panel["y"] + 1), "gamma")
    assert_allclose(slopes(large), slopes(gamma), 1e-6)


def test_dispersions_from_squared_residuals():
    panel = random_panel(1)
    y = panel["y"]

    def regressed(fit):
        mean = fit.predict()
        return (((y - mean) ** 2 - mean) * mean**2).sum() / (mean**4).sum()

    for first, alpha in (("poisson", 0), ("geometric", 1)):
        fit = hp.negbin(MODEL, panel, "two_step", first_step=first)
        assert_allclose(fit.dispersion, regressed(hp.negbin(MODEL, panel, alpha)))
        fit = hp.negbin(MODEL, panel, "iterated", first_step=first)
        assert fit.dispersion > 0
        assert_allclose(fit.dispersion, regressed(fit))
    mean, fit = hp.ppml(MODEL, panel).predict(), hp.negbin(MODEL, panel, "scale_free")
    a, b = nnls(np.column_stack([mean, mean**2]), (y - mean) ** 2)[0]
    assert_allclose([*fit.variance_terms, fit.dispersion], [a, b, b / a])
    assert_allclose(slopes(fit), slopes(hp.negbin(MODEL, panel, b / a)), 1e-6)


@pytest.mark.parametrize("name", EVERY)
def test_refits_and_frequency_weights(panel, name):
    estimator = EVERY[name]
    fit, counts = estimator(MODEL, panel, cluster="h"), panel["n"]
    weighted = estimator(MODEL, panel, weights="n", weight_type="frequency")
    assert_allclose(
        slopes(weighted), slopes(estimator(MODEL, panel.loc[panel.index.repeat(counts)])), 1e-6
    )
    eta = fit.predict(kind="eta")
    larger = estimator("y ~ s + x1 + x2 | a + b", panel.assign(s=eta**2), cluster="h")
    assert_allclose(fit.reset("whole").statistic, larger.tidy().loc["s", "z"] ** 2, 1e-5)
    random, draws = np.random.default_rng(0), []
    for _ in range(3):
        drawn = random.multinomial(12, np.ones(12) / 12)[panel["h"]]
        draws.append(estimator(MODEL, panel.assign(drawn=drawn), weights="drawn").coef()[:2])
    resampled = fit.with_vcov(hp.Bootstrap(cluster="h", draws=3, seed=0))
    assert_allclose(resampled.se()[:2], np.std(draws, axis=0, ddof=1), 1e-5)
    near = fit.coef()["x1"] + 0.01 * fit.se()["x1"]
    factor = 12 / 11 * (399 / (400 - 17) if name == "ols" else 1)
    assert_allclose(fit.score_bootstrap(f"x1 = {near}").statistic, 1e-4 * factor, 0.02)
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    if name != "gamma":
        assert_allclose(fit.resid("deviance").sum(), fit.deviance)


def test_ols_takes_any_outcome(panel):
    panel["y"] = panel["y"].where(panel["a"] > 0, 0) * np.sign(panel["u"])
    fit = hp.ols(MODEL, panel)
    assert fit.nobs == len(panel)
    assert_allclose(fit.coef()[:2], np.linalg.lstsq(design(panel, "ab"), panel["y"])[0][:2])
    assert_allclose(slopes(hp.ols(MODEL, panel.assign(y=panel["y"] + 1e12))), slopes(fit))
    assert_allclose(hp.ols(MODEL, panel.assign(y=2 * panel["x1"])).coef(), [2, 0, 0], atol=1e-9)
    for constant in (0, -3.3):
        assert_allclose(hp.ols(MODEL, panel.assign(y=constant)).coef(), [0, 0, constant], atol=1e-9)
    for refused in (fit.irr, fit.percent_effects):
        with pytest.raises(hp.SpecificationError, match="log link"):
            refused()


def gamma_exists(x, y):
    """No direction raises the positive rows' indices while the sum of all does not rise."""
    positive = x[y > 0]
    if np.linalg.matrix_rank(positive) < np.linalg.matrix_rank(x):
        return False
    limits = np.vstack([-positive, x.sum(0)])
    return linprog(-positive.sum(0), limits, np.zeros(len(limits)), bounds=(-1, 1)).fun > -1e-7


def check_gamma_existence(seed):
    rng = np.random.default_rng(seed)
    frame, effects = random_panel(seed, rows=40, levels=5), "ab"[: seed % 3]
    frame["y"] *= rng.random(40) < rng.uniform(0.05, 0.5)
    frame.loc[:5, "y"] += 1
    formula = f"y ~ x1 + x2 | {' + '.join(effects) or 0}"
    used = frame[hp.ppml(formula, frame).sample == "used"]
    exists = gamma_exists(design(used, effects), used["y"].to_numpy())
    if exists:
        scores = hp.pml(formula, frame, "gamma").resid("scores").dropna()
        assert_allclose(scores @ design(used, effects), 0, atol=1e-6)
    else:
        with pytest.raises(hp.DataError, match="gamma estimate does not exist"):
            hp.pml(formula, frame, "gamma")
    return exists


@pytest.mark.filterwarnings("ignore:Because of separation")
def test_gamma_exists_where_a_linear_programme_says_so():
    assert 5 < sum(map(check_gamma_existence, range(24))) < 19


def test_gaussian_does_not_leave_a_light_row_on_the_flat():
    """A dummy for one row fits it exactly, however little it weighs beside the others."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        frame = random_panel(seed, rows=70, levels=14).assign(one=np.eye(70)[4])
        frame["y"] = rng.lognormal(2 + 2 * frame["off"], 2.5)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hp.HdfeWarning)
            try:
                fit = hp.pml("y ~ x1 + u + one | a", frame, "gaussian", keep_singletons=True)
            except hp.ConvergenceError as error:
                assert "need not exist" in str(error)  # noqa: PT017
                continue
        assert_allclose(fit.predict()[4], frame["y"][4], 1e-7)
        fitted = seed
    assert fitted


def test_mpml_is_the_multinomial_likelihood(panel, any_blocks):
    panel.loc[panel["a"] == 0, "y"] = 0
    panel.loc[:9, "x1"] = np.nan
    panel["share"] = panel["y"] / panel.groupby("a")["y"].transform("sum")
    fit = hp.mpml("y ~ x1 + x2", panel, market="a", cluster="a")
    assert "Dropped 1 empty market" in " ".join(fit.notes)
    used = panel.dropna()
    x, markets = used[["x1", "x2"]].to_numpy(), pd.get_dummies(used["a"]).to_numpy(float)
    share = used["share"].to_numpy()
    best = maximise(lambda t: share * (x @ t - markets @ np.log(np.exp(x @ t) @ markets)), 2)
    errors = np.sqrt(np.diag(best.clustered(used["a"])))
    assert_allclose(slopes(fit), np.append(best.theta, errors), 1e-6)
    assert_allclose(fit.predict().dropna() @ markets, share @ markets)


def test_mpml_totals(panel):
    panel["all"] = (panel["y"] * panel["n"]).groupby(panel["a"]).transform("sum")
    counted = {"weights": "n", "weight_type": "frequency"}
    shares = hp.ppml(MODEL, panel.assign(y=panel["y"] / panel["all"]), **counted)
    assert_allclose(hp.mpml(MODEL, panel, "a", **counted).predict(), shares.predict())
    given = hp.mpml(MODEL, panel, "a", total="all")
    assert_allclose(
        given.predict(), hp.ppml(MODEL, panel.assign(y=panel["y"] / panel["all"])).predict()
    )
    for totals, problem in ((panel["all"] + panel["w"], "not constant"), (1, "below the sum")):
        with pytest.raises(hp.DataError, match=problem):
            hp.mpml(MODEL, panel.assign(all=totals), "a", total="all")


@pytest.mark.parametrize(
    ("estimator", "arguments"),
    [
        (hp.ols, {"exposure": "w"}),
        (hp.ols, {"separation": "none"}),
        (hp.pml, {"family": "normal"}),
        (hp.negbin, {"dispersion": -1}),
        (hp.negbin, {"dispersion": True}),
        (hp.negbin, {"first_step": "geometric"}),
        (hp.mpml, {"market": ["a"]}),
        (hp.mpml, {"separation": "none", "market": "a"}),
    ],
)
def test_arguments_that_cannot_be_used_are_refused(panel, estimator, arguments):
    with pytest.raises(hp.SpecificationError, match=next(iter(arguments))):
        estimator(MODEL, panel, **arguments)


def test_least_squares_on_outcomes_that_are_all_negative(panel):
    negative = hp.ols("I(-1 - y) ~ x1 | a + b", panel).tidy().iloc[0, :2].to_numpy()
    mirrored = hp.ols("I(1 + y) ~ x1 | a + b", panel).tidy().iloc[0, :2].to_numpy()
    assert negative == pytest.approx(mirrored * [-1, 1], rel=1e-8)


@pytest.mark.parametrize("seed", [124, 148])
def test_gaussian_finds_a_minimum_far_from_poisson(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.integers(0, 4, 40), "x": rng.standard_t(3, 40)})
    frame["y"] = np.exp(0.5 * frame["x"] + 2 * rng.normal(size=40)) * (rng.random(40) > 0.2)
    means = np.exp(np.outer(np.arange(-25, 25, 0.01), frame["x"]))
    members = pd.get_dummies(frame["a"]).to_numpy(float)
    explained = ((means * frame["y"].to_numpy()) @ members) ** 2 / (means**2 @ members)
    lowest = (frame["y"] ** 2).sum() - explained.sum(axis=1).max()
    with pytest.warns(hp.HdfeWarning, match="more than one local minimum"):
        fit = hp.pml("y ~ x | a", frame, family="gaussian")
    assert fit.deviance == pytest.approx(lowest, rel=1e-5)
