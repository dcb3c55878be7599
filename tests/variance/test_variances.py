"""Each variance against its definition as a sum over pairs of rows, and against pyfixest."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdfe_pml as hp
from tests.oracles import dense_poisson
from tests.panels import random_panel

MODEL = "y ~ x1 + x2 | a + b"


def assert_sandwich(fit, dense, links, count):
    middle = count / (count - 1) * dense.scores.T @ links @ dense.scores
    assert_allclose(fit.vcov(), dense.bread @ middle @ dense.bread, rtol=1e-6, atol=1e-11)


def same(first, second):
    return first.to_numpy()[:, None] == second.to_numpy()


def bartlett(times, lags):
    return np.maximum(1 - np.abs(np.subtract.outer(*[times.to_numpy()] * 2)) / (lags + 1), 0)


def test_model_based(case):
    assert_allclose(case.fit(vcov="model").vcov(), case.dense().bread, rtol=1e-6)
    assert case.fit().with_vcov("iid").se().equals(case.fit(vcov="model").se())


@pytest.mark.filterwarnings("ignore:.*semi-definite")
def test_dyadic(case):
    g, h = case.frame["g"], case.frame["h"]
    assert (g == h).any()
    case.frame["from"], case.frame["to"] = "c" + g.astype(str), ("c" + h.astype(str))
    case.frame["to"] = case.frame["to"].astype("category")
    links = same(g, g) | same(g, h) | same(h, g) | same(h, h)
    dense = case.dense()
    raw = 25 / 24 * dense.bread @ dense.scores.T @ links @ dense.scores @ dense.bread
    units = np.outer(*[[*case.frame[["x1", "x2"]].std(), 1]] * 2)
    values, vectors = np.linalg.eigh(raw * units)
    named, coded = hp.Dyadic("from", "to", repair="stata"), hp.Dyadic("h", "g", repair="stata")
    assert abs(values[0]) > 1e-4 * values[-1]  # so its sign is no matter of rounding
    for fit in (case.fit(vcov=named), case.fit().with_vcov(coded)):
        assert_allclose(fit.vcov(), vectors * values.clip(0) @ vectors.T / units, rtol=1e-6)
        assert any("semi-definite" in note for note in fit.notes) == (values[0] < 0)


def test_serial_variances_respect_gaps(case):
    frame = case.frame
    frame["t"] += 2 * (frame["t"] > 1995) + 7 * (frame["t"] > 2003)
    frame["day"] = np.random.default_rng(0).permutation(600)[: len(frame)]
    fit, dense, t = case.fit(), case.dense(), frame["t"]
    unit = same(frame["c"], frame["c"]) & same(frame["d"], frame["d"])
    for vcov, links, count in [
        (hp.DriscollKraay("t", 3), bartlett(t, 3), 20),
        (hp.DriscollKraay("t"), bartlett(t, 2), 20),
        (hp.NeweyWest("t", "c^d", 4), bartlett(t, 4) * unit, dense.nobs),
        (hp.NeweyWest("day", lags=5), bartlett(frame["day"], 5), dense.nobs),
    ]:
        assert_sandwich(fit.with_vcov(vcov), dense, links, count)


def test_waves_several_years_apart(panel):
    fit = hp.ppml(MODEL, panel.assign(wave=4 * panel["t"]))
    by_year, by_wave = (fit.with_vcov(hp.DriscollKraay(time)) for time in ("t", "wave"))
    assert_allclose(by_year.se(), by_wave.se())
    with pytest.warns(hp.HdfeWarning, match="units of that column"):
        unlinked = fit.with_vcov(hp.DriscollKraay("wave", 2))
    assert_allclose(unlinked.se(), fit.with_vcov(cluster="wave").se())


@pytest.mark.parametrize("cluster", [None, "a", "g"])
def test_bootstrap_refits_each_draw(case, cluster):
    frame, random, estimates = case.frame, np.random.default_rng(3), []
    for _ in range(4):
        if cluster:
            size = frame[cluster].nunique()
            weights = case.weights * random.multinomial(size, [1 / size] * size)[frame[cluster]]
        elif case.frequency:
            weights = random.multinomial(frame["n"].sum(), frame["n"] / frame["n"].sum())
        else:
            weights = case.weights * random.multinomial(400, [1 / 400] * 400)
        drawn = frame.assign(drawn=weights).query("drawn > 0")
        estimates.append(case.dense(frame=drawn, weights="drawn").coef)
    fit = case.fit(vcov=hp.Bootstrap(cluster, draws=4, seed=3))
    assert_allclose(fit.vcov(), np.cov(np.transpose(estimates)), rtol=1e-6)


def test_bootstrap_with_nearly_collinear_regressors(panel):
    panel["near"] = panel["x1"] + 1e-4 * panel["u"] + 50
    vcov = hp.Bootstrap(draws=4)
    plain, near = (hp.ppml(f"y ~ x1 + {x} | a + b", panel, vcov=vcov) for x in ("u", "near"))
    assert_allclose(near.se()["near"] * 1e-4, plain.se()["u"], rtol=1e-6)


def test_bootstrap_counts_draws_that_are_separated(panel):
    rows = [*panel.index[panel["y"] > 0][:1], *panel.index[panel["y"] == 0][:6]]
    panel["rare"] = panel.index.isin(rows) * 1.0
    random = np.random.default_rng(0)
    draws = [random.multinomial(400, [1 / 400] * 400) for _ in range(20)]
    kept = [panel.assign(k=k).query("k > 0") for k in draws if k[rows[0]]]
    message = f"{20 - len(kept)} of 20 .*no estimate of rare in {20 - len(kept)}"
    with pytest.warns(hp.HdfeWarning, match=message):
        fit = hp.ppml("y ~ x1 + rare | a", panel, vcov=hp.Bootstrap(draws=20))
    estimates = [dense_poisson(part, ["x1", "rare"], ["a"], weights="k").coef for part in kept]
    assert_allclose(fit.se(), np.std(estimates, axis=0, ddof=1), rtol=1e-6)
    assert f"{len(kept)} of 20 draws" in str(fit.summary())
    assert any("left out" in note for note in fit.notes)


def test_bootstrap_counts_draws_that_do_not_converge(panel):
    fit = hp.ppml(MODEL, panel)
    object.__setattr__(fit._rows.estimation.settings.solver, "max_iterations", 1)
    with pytest.raises(hp.DataError, match="no convergence in 3"):
        fit.with_vcov(hp.Bootstrap(draws=3))


@pytest.mark.parametrize(
    "vcov",
    [
        "model",
        hp.Dyadic("g", "h"),
        hp.Clustered(["g", "h"], repair="none"),
        hp.NeweyWest("t", "g", np.int64(2)),
        hp.DriscollKraay("t"),
        hp.Bootstrap("g", 3),
    ],
)
def test_variances_survive_storage_and_files(panel, vcov, tmp_path):
    panel.to_csv(path := tmp_path / "panel.csv", index=False)
    fit = hp.ppml(MODEL, panel, vcov=vcov)
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    assert_allclose(hp.ppml(MODEL, path).with_vcov(vcov).se(), fit.se(), rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "hc3", "write vcov=Jackknife"),
        (lambda: "hc9", "vcov must be"),
        (lambda: hp.Dyadic, "vcov must be"),
        (lambda: hp.Dyadic("g", "g"), "different columns"),
        (lambda: hp.Dyadic("g", "t"), "no label in common"),
        (lambda: hp.Dyadic("c", "island"), "at least 4"),
        (lambda: hp.Dyadic("g", "absent"), "no column 'absent'"),
        (lambda: hp.NeweyWest("t"), "not one time series"),
        (lambda: hp.NeweyWest("t", "g", -1), "lags must be"),
        (lambda: hp.DriscollKraay("u"), "whole numbers"),
        (lambda: hp.DriscollKraay("date"), "dates or periods.*'01/02/"),
        (lambda: hp.Clustered([]), "must be a term"),
        (lambda: hp.Clustered("g", repair="fixest"), "repair must be"),
        (lambda: hp.Dyadic("g", "h", repair=True), "repair must be"),
        (lambda: hp.DriscollKraay("one"), "1 period"),
        (lambda: hp.DriscollKraay("holes"), "missing in 1 row"),
        (lambda: hp.Bootstrap("one"), "1 cluster"),
        (lambda: hp.Bootstrap("g + h"), "one term"),
        (lambda: hp.Bootstrap(["g"]), "one string"),
        (lambda: hp.Bootstrap(draws=1), "draws must be"),
    ],
)
def test_refusals(panel, make, message):
    extra = {"one": 1, "date": "01/02/" + panel["t"].astype(str), "holes": panel["t"].shift()}
    with pytest.raises(hp.HdfeError, match=message):
        hp.ppml(MODEL, panel.assign(**extra)).with_vcov(make())


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["", "| a", "| a + b + c", "| a + coarse + t"])
def test_fixest_convention(effects, weights):
    pyfixest = pytest.importorskip("pyfixest")
    frame = random_panel(1).assign(unit=np.arange(400) // 20, t=np.arange(400) % 20)
    formula = f"y ~ x1 + x2 {effects}"
    ours = hp.ppml(formula, frame, weights=weights, convention="fixest")
    serial = {"time_id": "t", "panel_id": "unit", "lag": 3}
    for mine, kind, details in [
        ({"vcov": "robust"}, "hetero", None),
        ({"vcov": "iid"}, "iid", None),
        *(({"cluster": term}, {"CRV1": term}, None) for term in ("g", "a", "coarse", "g+a")),
        ({"vcov": hp.NeweyWest("t", "unit", 3)}, "NW", serial),
        ({"vcov": hp.DriscollKraay("t", 3)}, "DK", serial),
    ]:
        theirs = pyfixest.fepois(
            formula, frame, vcov=kind, vcov_kwargs=details, weights=weights, iwls_tol=1e-13
        ).se()
        found = ours.with_vcov(**mine).se()[theirs.index]
        assert_allclose(found, theirs, rtol=1e-5, err_msg=str(kind))
