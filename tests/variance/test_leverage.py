import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import orth

import hdfe_pml as hp
from hdfe_pml.variance.leverage import inverses, planning, satterthwaite
from tests.oracles import dense_poisson, design, formula
from tests.panels import STRUCTURES, random_panel

X = ["x1", "x2"]
EFFECTS = {**STRUCTURES, "trends": ["g[t]", "b"], "slope alone": ["a[[u]]", "b"]}


class Dense:
    """The textbook formulas, on explicit dummies."""

    def __init__(self, frame, effects, cluster, regressors=X, weights=None, mass=None, score=None):
        if mass is None:
            mu = dense_poisson(frame, regressors, effects, weights=weights).mu
            user = 1 if weights is None else frame[weights].to_numpy()
            mass, score = user * mu, user * (frame["y"].to_numpy() - mu)
        x, absorbed = design(frame, regressors, effects)
        root = np.sqrt(mass)[:, None]
        self.full = np.hstack([x * root, orth(absorbed * root, rcond=1e-10)])
        self.residuals, self.count = score / root[:, 0], len(regressors)
        self.inverse = np.linalg.pinv(self.full)
        self.left = np.eye(len(frame)) - self.full @ self.inverse
        codes = frame.groupby(cluster.split("^")).ngroup() if cluster else pd.RangeIndex(len(frame))
        self.members = [np.flatnonzero(codes == code) for code in np.unique(codes)]

    def jackknife(self):
        """One Newton step without each cluster."""
        steps = []
        for rows in self.members:
            kept = np.delete(self.full, rows, 0), np.delete(self.residuals, rows)
            steps.append(np.linalg.lstsq(*kept, rcond=1e-9)[0][: self.count])
        return (1 - 1 / len(steps)) * np.transpose(steps) @ steps

    def forms(self, power=0.5):
        """By cluster and coefficient, the vector whose product with the errors is the score."""
        vectors = []
        for rows in self.members:
            values, axes = np.linalg.eigh(self.left[np.ix_(rows, rows)])
            root = axes[:, values > 1e-9] / values[values > 1e-9] ** (power / 2)
            vectors.append(self.inverse[: self.count, rows] @ root @ root.T @ self.left[rows])
        return np.array(vectors)

    def bias_reduced(self):
        sums = self.forms() @ self.residuals
        return sums.T @ sums

    def degrees(self, matrix, power=0.5):
        """Hotelling's, from the variance of each entry of the standardised matrix."""
        forms = np.asarray(matrix, float) @ self.forms(power)
        forms = np.linalg.inv(np.linalg.cholesky(np.einsum("gan,gbn", forms, forms))) @ forms
        count, spread = forms.shape[1], 0
        for a, b in np.ndindex(count, count):
            form = forms[:, a].T @ forms[:, b]
            spread += 2 * np.square((form + form.T) / 2).sum()
        return count * (count + 1) / spread


def slopes(fit):
    return fit.vcov().to_numpy()[:-1, :-1]


def check(fit, dense, cluster):
    for kind, matrix in (hp.Jackknife, dense.jackknife()), (hp.BiasReduced, dense.bias_reduced()):
        ours = fit.with_vcov(kind(cluster))
        np.testing.assert_allclose(slopes(ours), matrix, 1e-6)
        degrees = [dense.degrees(row[None], kind.power) for row in np.eye(dense.count)]
        np.testing.assert_allclose(ours.tidy()["df"][:-1], degrees, 1e-6)


@pytest.fixture(params=["blocks", "Lanczos", "Lanczos and conjugate gradients", "no elimination"])
def any_way(request, monkeypatch):
    def forced(hat, clusters, lanes):
        hat = hat.without_elimination() if request.param == "no elimination" else hat
        plan = planning._written_out(hat, clusters, np.bincount(clusters), lanes)
        panels = None if request.param.endswith("gradients") else plan.panels
        is_small = np.full(len(plan.is_small), not request.param.startswith("Lanczos"))
        return plan._replace(panels=panels, is_small=is_small)

    monkeypatch.setattr(planning, "cheapest_plan", forced)
    monkeypatch.setattr(inverses, "STRIP", 7)
    monkeypatch.setattr(inverses, "SMALLEST_PANEL", 1)


@pytest.mark.parametrize("cluster", ["a", "g", "a^b", None])
@pytest.mark.parametrize("effects", list(EFFECTS))
def test_against_dummies(effects, cluster):
    frame = random_panel(1, rows=260)
    fit = hp.ppml(formula(X, EFFECTS[effects]), frame)
    check(fit, Dense(frame[fit.sample == "used"], EFFECTS[effects], cluster), cluster)


@pytest.mark.parametrize("cluster", ["a", "h"])
@pytest.mark.parametrize("effects", ["none", "one", "interacted", "trends"])
def test_every_way_agrees(effects, cluster, any_way, any_blocks):
    frame = random_panel(2, rows=300)
    fit = hp.ppml(formula(X, EFFECTS[effects]), frame, weights="w")
    check(fit, Dense(frame[fit.sample == "used"], EFFECTS[effects], cluster, weights="w"), cluster)


@pytest.mark.parametrize("kind", [hp.Jackknife, hp.BiasReduced])
@pytest.mark.parametrize("cluster", ["g", None])
def test_frequencies_are_repeated_rows(kind, cluster, panel):
    model, vcov = "y ~ x1 + x2 | a + b", kind(cluster)
    weighted = hp.ppml(model, panel[:150], weights="n", weight_type="frequency", vcov=vcov)
    repeated = hp.ppml(model, panel.loc[panel.index[:150].repeat(panel["n"][:150])], vcov=vcov)
    pd.testing.assert_frame_equal(weighted.tidy(), repeated.tidy(), rtol=1e-6)
    np.testing.assert_allclose(weighted.effective_clusters(), repeated.effective_clusters(), 1e-6)


@pytest.mark.parametrize(("estimator", "tolerance"), [(hp.ols, 1e-7), (hp.ppml, 0.02)])
def test_the_jackknife_against_real_refits(estimator, tolerance):
    frame, model = random_panel(3, rows=900), "y ~ x1 + x2 | g + b"
    fit = estimator(model, frame, vcov=hp.Jackknife("g"))
    changes = [estimator(model, frame[frame["g"] != g]).coef() - fit.coef() for g in range(25)]
    expected = np.sqrt(24 / 25 * np.square(changes).sum(axis=0))
    np.testing.assert_allclose(fit.se()[X], expected[:2], tolerance)


def test_gamma_uses_its_observed_curvature(panel):
    frame = panel.assign(y=panel["y"] + 0.5)
    fit = hp.pml("y ~ x1 + x2 | a + b", frame, family="gamma")
    ratios = (frame["y"] / fit.predict()).to_numpy()
    check(fit, Dense(frame, ["a", "b"], "g", mass=ratios, score=ratios - 1), "g")


@pytest.mark.parametrize("family", ["gamma", "gaussian"])
def test_curvature_that_is_not_positive(family, panel):
    fit = hp.pml("y ~ x1 + x2 | a", panel, family=family, cluster="g")
    jackknife = fit.with_vcov(hp.Jackknife("g"))
    assert ("expected curvature" in " ".join(jackknife.notes)) == (family == "gaussian")
    refits = [hp.pml(fit.formula, panel[panel["g"] != g], family=family) for g in range(25)]
    squares = sum((refit.coef() - fit.coef()) ** 2 for refit in refits)
    np.testing.assert_allclose(jackknife.se()[X], np.sqrt(24 / 25 * squares[X]), 0.1)


@pytest.mark.parametrize("extra", [[], [f"z{k}" for k in range(8)]])
def test_combinations_and_joint_tests_have_their_own_degrees(extra, panel, tmp_path):
    names = X + extra
    panel[extra] = np.random.default_rng(5).normal(size=(len(panel), len(extra)))
    fit = hp.ppml(formula(names, ["a", "b"]), panel, vcov=hp.BiasReduced("h"))
    dense, both = Dense(panel, ["a", "b"], "h", names), np.eye(2, len(names))
    row, df = fit.lincom("x1 - 2*x2").iloc[0], dense.degrees([[1, -2]] @ both)
    assert row["df"] == pytest.approx(df)
    assert row["upper"] == pytest.approx(
        row["estimate"] + stats.t.ppf(0.975, df) * row["std_error"]
    )
    b, eta, test = fit.coef()[X], dense.degrees(both), fit.wald("x1", "x2")
    statistic = b @ np.linalg.solve(dense.bias_reduced()[:2, :2], b) * (eta - 1) / eta / 2
    assert (test.statistic, test.denominator_df) == pytest.approx((statistic, eta - 1))
    assert test.p_value == pytest.approx(stats.f.sf(statistic, 2, eta - 1))
    assert fit.wald("x2").p_value == pytest.approx(fit.tidy().loc["x2", "p_value"])
    fit.save(tmp_path / "fit.json")
    again = hp.load(tmp_path / "fit.json")
    assert str(again.summary()) == str(fit.summary())
    if extra:
        with pytest.warns(hp.HdfeWarning, match="fewest degrees"):
            assert again.lincom("x1 - x2")["df"].item() == fit.tidy()["df"][X].min()
    else:
        assert again.wald("x1", "x2") == test
        assert again.chi2_pvalue == pytest.approx(test.p_value)


def test_welchs_degrees_for_two_samples():
    frame = pd.DataFrame({"y": np.sin(np.arange(13)), "x": [1] * 3 + [0] * 10})
    fit = hp.ols("y ~ x", frame, vcov=hp.BiasReduced())
    welch = np.sqrt((frame.groupby("x")["y"].var() / [10, 3]).sum())
    assert fit.se()["x"] == pytest.approx(welch)
    assert fit.tidy()["df"]["x"] == pytest.approx((1 / 3 + 1 / 10) ** 2 / (1 / 18 + 1 / 900))


@pytest.mark.parametrize("kind", [hp.Jackknife, hp.BiasReduced])
def test_one_treated_cluster_has_no_error(kind, panel, any_way):
    panel["treated"] = 1.0 * ((panel["a"] == 0) & (panel["t"] > 2000))
    with pytest.warns(hp.HdfeWarning, match="no standard error for treated"):
        fit = hp.ppml("y ~ x1 + treated | a + b", panel, vcov=kind("a"))
    assert fit.se().isna().tolist() == [False, True, True]
    assert "would not exist without one of the clusters" in " ".join(fit.notes)


@pytest.mark.parametrize("cluster", ["worker", None])
def test_randomised_leverages_are_within_their_stated_error(cluster, monkeypatch):
    random = np.random.default_rng(0)
    worker = np.repeat(np.arange(600), 5)
    stays = random.random(3000) < 0.7
    firm = np.where(stays, worker % 200, random.integers(0, 200, 3000))
    x = random.normal(size=3000)
    y = random.gamma(3, np.exp(0.3 * x + random.normal(size=200)[firm]))
    fit = hp.ppml(
        "y ~ x | worker + firm", pd.DataFrame({"y": y, "x": x, "worker": worker, "firm": firm})
    )
    exact = fit.with_vcov(hp.Jackknife(cluster)).se()["x"]
    monkeypatch.setattr(planning, "LONGEST_EXACT", 0)
    monkeypatch.setattr(
        planning, "_written_out", lambda hat, *_: planning.Plan(hat, [], [], [], np.inf, 0)
    )
    first, again, other = (
        fit.with_vcov(hp.Jackknife(cluster, seed, "normal")) for seed in (0, 0, 1)
    )
    assert first.se()["x"] == again.se()["x"] != other.se()["x"]
    stated = float(first.notes[-1].split("about ")[1].rstrip("%.")) / 100
    assert stated < 0.01
    assert first.se()["x"] == pytest.approx(exact, rel=0.01)


def test_sampled_degrees_are_within_two_percent(monkeypatch):
    panel = hp.simulate_gravity(20, 5)
    model = "trade ~ rta + log_tariff | exporter^year + importer^year + exporter^importer"
    exact = hp.ppml(model, panel, vcov=hp.BiasReduced("exporter^importer"))
    monkeypatch.setattr(satterthwaite, "EXACT_SECONDS", 0)
    sampled = exact.with_vcov(hp.BiasReduced("exporter^importer"))
    assert "random sums" in sampled.notes[-1]
    np.testing.assert_allclose(sampled.tidy()["df"], exact.tidy()["df"], 0.02)


def test_refusals(panel, monkeypatch):
    fit = hp.ppml("y ~ x1 | a", panel.assign(one=1))
    with pytest.raises(hp.SpecificationError, match="must be one term"):
        fit.with_vcov(hp.Jackknife("a + b"))
    with pytest.raises(hp.DataError, match="has 1 cluster"):
        fit.with_vcov(hp.BiasReduced("one"))
    monkeypatch.setattr(planning, "LONGEST", 0)
    with pytest.raises(hp.DataError, match=r"too long.*Use Bootstrap"):
        fit.with_vcov(hp.Jackknife("b"))
