import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orth

import hdfe_pml as hp
from hdfe_pml.analysis import index_errors
from tests.oracles import clustered_middle, dense_poisson, design, formula


class Dummies:
    """All the coefficients and their sandwich, for the delta method by differences."""

    def __init__(self, frame, regressors, effects, cluster=()):
        self.frame, self.regressors, self.effects = frame, regressors, effects
        full, mu = self.rows(frame), dense_poisson(frame, regressors, effects, weights="w").mu
        self.basis = orth(full.T, 1e-10)
        full, w = full @ self.basis, frame["w"].to_numpy()
        self.theta = np.linalg.lstsq(full, np.log(mu), rcond=None)[0]
        bread, scores = (
            np.linalg.inv(full.T * w * mu @ full),
            full * (w * (frame["y"] - mu)).to_numpy()[:, None],
        )
        middle = scores.T @ scores * len(frame) / (len(frame) - 1)
        self.vcov = (
            bread @ (clustered_middle(frame, scores, cluster) if cluster else middle) @ bread
        )

    def rows(self, new):
        both = pd.concat([self.frame, new], ignore_index=True).eval("square = x1**2")
        both["t"] = both["t"] - 2000
        return np.hstack(design(both, self.regressors, self.effects))[len(self.frame) :]

    def index_errors(self, new):
        rows = self.rows(new) @ self.basis
        return np.sqrt(np.einsum("ij,jk,ik->i", rows, self.vcov, rows))

    def average(self, *scaled_frames):
        """Of a combination of weighted means."""
        value, gradient = 0, 0
        for scale, frame in scaled_frames:
            rows = self.rows(frame) @ self.basis
            terms = scale * np.exp(rows @ self.theta) * frame["w"].to_numpy() / frame["w"].sum()
            value, gradient = value + terms.sum(), gradient + terms @ rows
        return value, np.sqrt(gradient @ self.vcov @ gradient)


def assert_row(row, expected):
    assert (row["estimate"], row["std_error"]) == pytest.approx(expected, rel=1e-6)


@pytest.fixture
def quadratic(panel):
    fit = hp.ppml("y ~ x1 + I(x1**2) + C(x2) | a + b", panel, weights="w", cluster="g")
    return fit, Dummies(panel.eval("square = x1**2"), ["x1", "square", "x2"], ["a", "b"], ["g"])


def test_margins_at_values_over_groups_of_a_subset(quadratic, panel):
    fit, dense = quadratic
    table = fit.margins(at={"x1": [-1, 0.5]}, over="c", subset="u > 0 & d != 1")
    assert table.index.names == ["term", "x1", "c"]
    assert len(table) == 12
    for x, c in [(-1, 0), (0.5, 2)]:
        rows = panel.query("u > 0 and d != 1 and c == @c").assign(x1=x)
        slope = dense.average((5e3, rows.assign(x1=x + 1e-4)), (-5e3, rows.assign(x1=x - 1e-4)))
        assert_row(table.loc["x1", x, c], slope)
        change = dense.average((1, rows.assign(x2=1)), (-1, rows.assign(x2=0)))
        assert_row(table.loc["x2: 1 vs 0", x, c], change)


def test_predictive_margins(quadratic, panel):
    fit, dense = quadratic
    table = fit.margins(kind="mean", at={"x2": [0, 1]}, subset=panel["a"] < 4)
    assert_row(table.loc["mean", 1], dense.average((1, panel[panel["a"] < 4].assign(x2=1))))
    by_two = fit.margins(kind="mean", over=["c", "island"])
    assert_row(by_two.loc["mean", 1, 2], dense.average((1, panel.query("c == 1 and island == 2"))))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": {"u": 1}}, "no variable among the regressors 'u'"),
        ({"at": {"x1": "high"}}, "must give 'x1' numbers"),
        ({"at": {"x2": 0.5}}, "has no level 0.5"),
        ({"at": {"x1": []}}, "a value"),
        ({"at": [1]}, "must map columns"),
        ({"over": "nothing"}, "no column 'nothing'"),
        ({"over": 3}, "must name a column"),
        ({"subset": "u > 99"}, "none of the rows"),
        ({"subset": "u"}, "must be a condition"),
        ({"subset": [True, False]}, "for each row"),
        ({"kind": "median"}, "kind must be"),
    ],
)
def test_margins_refuse(arguments, message, panel):
    with pytest.raises(hp.HdfeError, match=message):
        hp.ppml("y ~ x1 + C(x2) | a", panel).margins(**arguments)


@pytest.mark.parametrize("effects", [[], ["a", "b"], ["a[t]", "b[[u]]"], ["a^c", "b^c"]])
@pytest.mark.parametrize("largest_panel", [0, 4000])
def test_intervals_include_the_effects(effects, largest_panel, panel, any_blocks, monkeypatch):
    monkeypatch.setattr(index_errors, "LARGEST_PANEL", largest_panel)
    fit = hp.ppml(formula(["x1", "x2"], effects), panel, weights="w", cluster="g")
    dense = Dummies(panel, ["x1", "x2"], effects, ["g"])
    new = panel[:20].assign(b=panel["b"][20:40].to_numpy(), x1=2.0, t=2012, u=1.5)
    table = fit.predict_interval(new, "eta")
    robust = Dummies(panel.assign(row=range(len(panel))), ["x1", "x2"], effects, ["row"])
    expected = np.maximum(dense.index_errors(new), robust.index_errors(new))
    np.testing.assert_allclose(table["std_error"], expected, 1e-6)
    means = fit.predict_interval(new, level=0.9)
    np.testing.assert_allclose(means["estimate"], fit.predict(new))
    np.testing.assert_allclose(
        np.log(means["upper"]), table["estimate"] + 1.644853626951 * table["std_error"]
    )


def test_an_effect_nested_in_the_clusters_keeps_its_own_noise(panel):
    panel.loc[0, "x1"] = np.nan
    table = hp.ppml("y ~ x1 | g + b", panel, weights="w", cluster="g").predict_interval(kind="eta")
    used = panel[1:]
    both = [Dummies(used, ["x1"], ["g", "b"], by).index_errors(used) for by in ([], ["g"])]
    np.testing.assert_allclose(table["std_error"], [np.nan, *np.maximum(*both)], 1e-6)
    assert np.median(both[0] / both[1]) > 1.3


def test_no_interval_for_an_unknown_level(panel):
    fit = hp.ppml("y ~ x1 | a + b", panel, vcov=hp.Jackknife("a"))
    with pytest.warns(hp.HdfeWarning, match="1 row with a level"):
        table = fit.predict_interval(panel[:2].assign(a=[0, 99]))
    assert table.isna().all(axis=1).tolist() == [False, True]
    assert table["lower"][0] < table["estimate"][0] < table["upper"][0]


def test_reset_squares_the_regressors_index(panel):
    fit = hp.ppml("y ~ x1 + x2 | a + b", panel, cluster="g")
    larger = dense_poisson(
        panel.assign(s=fit.predict(kind="xb") ** 2), ["x1", "x2", "s"], ["a", "b"], ["g"]
    )
    assert fit.reset().statistic == pytest.approx((larger.coef["s"] / larger.se["s"]) ** 2)


def test_reset_keeps_true_gravity_models():
    model = "trade ~ rta + log_tariff | exporter^year + importer^year + exporter^importer"
    vcov = hp.Jackknife("exporter^importer")
    fits = [hp.ppml(model, hp.simulate_gravity(15, 6, seed=seed), vcov=vcov) for seed in range(12)]
    assert sum(fit.reset().p_value < 0.05 for fit in fits) <= 2
    assert sum(fit.with_vcov("robust").reset("whole").p_value < 0.05 for fit in fits) >= 8
