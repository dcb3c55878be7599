"""Estimates and errors against explicit dummies."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, xlogy

import hdfe_pml as hp
from hdfe_pml.absorb import sparse_factor, system
from tests.oracles import assert_same, dense_poisson, design, formula
from tests.panels import STRUCTURES, random_panel

X = ["x1", "x2"]


def used(frame, fit):
    return frame[(fit.sample == "used").to_numpy()]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("structure", STRUCTURES)
def test_equals_explicit_dummies(structure, seed, any_blocks):
    frame, effects = random_panel(seed), STRUCTURES[structure]
    fit = hp.ppml(formula(X, effects), frame)
    reference = dense_poisson(used(frame, fit), X, effects)
    assert_same(fit, reference)
    np.testing.assert_allclose(fit.vcov(), reference.vcov, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(fit.predict().dropna(), reference.mu, rtol=1e-7)
    assert list(fit.coef().index) == [*X, "Intercept"]
    assert fit.convergence.score_residual <= 1e-8


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("method", ["map", "cholesky", "pyhdfe"])
def test_every_method_agrees(method, structure, any_blocks):
    frame, effects = random_panel(5), STRUCTURES[structure]
    fit = hp.ppml(formula(X, effects), frame, cluster="g", solver=hp.Solver(method=method))
    assert_same(fit, dense_poisson(used(frame, fit), X, effects, ["g"]))
    assert fit.convergence.solver.startswith(method)


@pytest.mark.parametrize("library", ["CHOLMOD", "SciPy"])
def test_cholesky_by_either_library(library, panel, monkeypatch):
    if library == "SciPy":
        monkeypatch.setattr(sparse_factor, "has_cholmod", lambda: False)
        monkeypatch.setattr(system, "has_cholmod", lambda: False)
    elif not os.environ.get("HDFE_PML_REQUIRE_CHOLMOD"):
        pytest.importorskip("sksparse", reason="the cholmod extra is not installed")
    fit = hp.ppml(formula(X, ["a", "b", "c"]), panel, solver=hp.Solver(method="cholesky"))
    assert library in fit.convergence.solver
    assert_same(fit, dense_poisson(panel, X, ["a", "b", "c"]))


@pytest.mark.parametrize("structure", ["one", "three"])
def test_groups_too_large_to_eliminate(structure, tiny_blocks):
    frame, effects = random_panel(2, levels=4), STRUCTURES[structure]
    fit = hp.ppml(formula(X, effects), frame)
    assert fit._rows.estimation.level_map.layout.eliminated is None
    assert_same(fit, dense_poisson(frame, X, effects))


@pytest.mark.parametrize("cluster", [[], ["g"], ["a"], ["a^b"], ["g", "h"], ["g", "h", "c^d"]])
@pytest.mark.parametrize("weighting", [None, "probability", "frequency"])
@pytest.mark.filterwarnings("ignore:.*semi-definite")
def test_weights_offset_and_clusters(weighting, cluster, any_blocks):
    frame = random_panel(10)
    weights = {None: None, "probability": "w", "frequency": "n"}[weighting]
    options = {"weights": weights, "weight_type": weighting or "probability", "offset": "off"}
    reference = dense_poisson(
        frame, X, ["a", "b"], cluster, weights, weighting == "frequency", "off"
    )
    vcov = hp.Clustered(cluster, repair="none") if cluster else None
    fit = hp.ppml("y ~ x1 + x2 | a + b", frame, vcov=vcov, **options)
    assert_same(fit, reference)
    assert fit.nobs == reference.nobs


def test_clustering_on_both_effects_is_repaired_in_stata_units(panel):
    frame = panel.assign(x1=panel["x1"] * 1000)
    reference = dense_poisson(frame, X, ["a", "b"], ["a", "b"])
    deviations = np.append(frame[X].std(), 1)
    values, vectors = np.linalg.eigh(reference.vcov * np.outer(deviations, deviations))
    with pytest.warns(hp.HdfeWarning, match="negative eigenvalues"):
        fit = hp.ppml("y ~ x1 + x2 | a + b", frame, vcov=hp.Clustered("a + b", repair="stata"))
    np.testing.assert_allclose(
        fit.se(), np.sqrt(vectors**2 @ values.clip(0)) / deviations, rtol=1e-6
    )
    assert fit.n_clusters == (9, 7)


def test_exposure_is_a_logged_offset(panel):
    fit = hp.ppml("y ~ x1 + x2 | a", panel.assign(size=np.exp(panel["off"])), exposure="size")
    assert_same(fit, dense_poisson(panel, X, ["a"], offset="off"))


def test_effects_without_regressors(panel):
    fit = hp.ppml("y ~ 1 | a + b", panel)
    assert_same(fit, dense_poisson(panel, [], ["a", "b"]))
    assert np.isnan(fit.chi2)


def test_no_intercept(panel):
    import statsmodels.api as sm

    fit = hp.ppml("y ~ 0 + x1 + w", panel)
    peer = sm.GLM(panel["y"], panel[["x1", "w"]], sm.families.Poisson()).fit(
        cov_type="HC0", tol=1e-13
    )
    pd.testing.assert_series_equal(fit.coef(), peer.params, check_names=False, rtol=1e-8)
    np.testing.assert_allclose(fit.se(), peer.bse * np.sqrt(400 / 399), rtol=1e-7)


@pytest.mark.parametrize("scale", [1, 37.5])
def test_header_statistics(panel, scale):
    frame = panel.assign(y=panel["y"] * scale)
    fit = hp.ppml("y ~ x1 + x2 | a + b", frame, weights="w", offset="off")
    reference = dense_poisson(frame, X, ["a", "b"], weights="w", offset="off")
    y, w, mu = frame["y"], frame["w"], reference.mu

    def loglik(mean):
        return w @ (xlogy(y, mean) - mean - gammaln(y + 1))

    assert fit.deviance == pytest.approx(2 * w @ (xlogy(y, y / mu) - y + mu), rel=1e-10)
    assert fit.loglik == pytest.approx(loglik(mu), rel=1e-10)
    assert fit.pseudo_r2 == pytest.approx(1 - loglik(mu) / loglik(w @ y / w.sum()), rel=1e-10)
    slopes = reference.coef[:2]
    assert fit.chi2 == pytest.approx(slopes @ np.linalg.solve(reference.vcov[:2, :2], slopes))
    assert fit.df_resid == 400 - np.linalg.matrix_rank(np.hstack(design(frame, X, ["a", "b"])))
    assert fit.rss == pytest.approx(400 * w @ ((y - mu) ** 2 / mu) / (w @ mu))
    assert fit.rmse == pytest.approx(np.sqrt(fit.rss / fit.df_resid))


def test_many_dummies_are_stored_sparsely(panel, any_blocks):
    dummies = pd.get_dummies(panel["g"], prefix="g", drop_first=True)
    frame, names = panel.join(dummies), ["x1", *dummies, "u"]
    fit = hp.ppml(formula(names, ["a", "b"]), frame, cluster="a^b")
    assert len(fit._rows.estimation.optimum.columns.parts[0].dense) < 5
    assert_same(fit, dense_poisson(used(frame, fit), names, ["a", "b"], ["a^b"]))


def test_recovers_the_simulated_truth():
    frame = hp.simulate_gravity(60, 12, seed=3)
    model = "trade ~ rta + log_tariff | exporter^year + importer^year + exporter^importer"
    fit = hp.ppml(model, frame, cluster="exporter^importer")
    for name in ("rta", "log_tariff"):
        assert abs(fit.coef()[name] - frame.attrs["truth"][name]) < 4 * fit.se()[name]


def test_the_fit_is_frozen(panel):
    fit = hp.ppml("y ~ x1 | a", panel)
    before = fit.coef().iloc[0]
    handed_out = fit.coef()
    handed_out.iloc[0] = 99
    panel.loc[:, "x1"] = 0.0
    assert fit.coef().iloc[0] == before
    assert fit.predict(kind="xb").std() > 0
    with pytest.raises(AttributeError):
        fit.convention = "fixest"


def test_summary_shows_the_numbers_and_escapes_names(panel):
    fit = hp.ppml("y ~ `<b>` | a + b", panel.rename(columns={"x1": "<b>"}), cluster="a")
    text = str(fit.summary())
    row = next(line for line in text.splitlines() if line.startswith("<b>")).split()
    np.testing.assert_allclose(
        [float(cell) for cell in row[1:3]], fit.tidy().iloc[0, :2], atol=1e-7
    )
    assert "clustered by a" in text
    assert "Nested within a cluster" in text
    assert ">&lt;b&gt;</td>" in fit.summary()._repr_html_()


@pytest.mark.parametrize("estimator", [hp.ppml, hp.ols, hp.negbin, hp.ivppml, hp.fit_many])
@pytest.mark.parametrize(
    ("keyword", "remedy"),
    [
        ("se", 'vcov="hetero"'),
        ("fixef.rm", "keep_singletons=True"),
        ("nthreads", "hp.Solver"),
        ("weight", "Did you mean weights="),
        ("zzz", "It takes formula, data"),
    ],
)
def test_an_unknown_keyword_gets_a_remedy(estimator, keyword, remedy, panel):
    with pytest.raises(TypeError, match=f"no argument '{keyword}'.*{remedy}"):
        estimator("y ~ x1 | a", panel, **{keyword: 1})
