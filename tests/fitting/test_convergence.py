"""Invariance, hard inputs, and failing loudly."""

import io
import os
import signal
import sys
import threading
import time
import warnings

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp
from hdfe_pml.fitting import starts
from hdfe_pml.runtime import passes, progress
from tests.fuzz import dense_fit
from tests.oracles import assert_same, dense_poisson, formula
from tests.panels import chain, random_panel

EFFECTS = ["exporter^year", "importer^year", "exporter^importer"]
GRAVITY = formula(["rta", "log_tariff"], EFFECTS)


@pytest.fixture(scope="module")
def trade():
    frame = hp.simulate_gravity(50, 14, seed=1).rename(columns={"trade": "y"})
    return frame.assign(w=np.random.default_rng(0).uniform(0.5, 2, len(frame)))


def slopes_and_errors(frame, **options):
    fit = hp.ppml(GRAVITY, frame, cluster="exporter^importer", weights="w", **options)
    return fit.tidy().iloc[:2, :2].to_numpy()


@pytest.fixture(scope="module")
def baseline(trade):
    return slopes_and_errors(trade, solver=hp.Solver(tolerance=1e-11, inner_tolerance=1e-11))


CHANGES = {
    "nothing": lambda f: f,
    "y tiny": lambda f: f.assign(y=f["y"] * 1e-20),
    "y huge": lambda f: f.assign(y=f["y"] * 1e20),
    "x shifted": lambda f: f.assign(rta=f["rta"] + 1e6, log_tariff=f["log_tariff"] - 1e6),
    "weights tiny": lambda f: f.assign(w=f["w"] * 1e-15),
    "weights huge": lambda f: f.assign(w=f["w"] * 1e15),
    "shuffled": lambda f: f.sample(frac=1, random_state=1),
}


@pytest.mark.parametrize("method", ["auto", "map"])
@pytest.mark.parametrize("change", CHANGES)
def test_invariance(trade, baseline, change, method):
    found = slopes_and_errors(CHANGES[change](trade), solver=hp.Solver(method=method))
    np.testing.assert_allclose(found, baseline, rtol=1e-7)


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_units_of_a_regressor(trade, baseline, scale):
    found = slopes_and_errors(trade.assign(rta=trade["rta"] * scale))
    np.testing.assert_allclose(found * [[scale], [1]], baseline, rtol=1e-7)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_frequency_weights_equal_the_expanded_data(cluster):
    frame = random_panel(3, rows=150, levels=70)
    expanded = frame.loc[frame.index.repeat(frame["n"])]
    model = "y ~ x1 + x2 | a + c"
    fit = hp.ppml(model, frame, weights="n", weight_type="frequency", cluster=cluster)
    reference = hp.ppml(model, expanded, cluster=cluster)
    assert_same(fit, reference)
    assert list(fit.sample.loc[expanded.index]) == list(reference.sample)
    assert (
        0 < (fit.sample == "singleton").sum() < (hp.ppml(model, frame).sample == "singleton").sum()
    )
    for name in ("nobs", "df_resid", "deviance", "loglik", "pseudo_r2", "chi2", "rmse"):
        assert getattr(fit, name) == pytest.approx(getattr(reference, name), rel=1e-7)


def assert_scores_vanish(fit, frame, regressors, effects):
    """The first-order conditions, level by level, however light the level."""
    rows = frame.assign(mu=fit.predict()).dropna(subset="mu")
    for effect in effects:
        totals = rows.groupby(effect.split("^"))[["y", "mu"]].sum()
        np.testing.assert_allclose(totals["mu"], totals["y"], rtol=1e-8)
    for name in regressors:
        assert abs(rows[name] @ (rows["y"] - rows["mu"])) < 1e-8 * rows[name].abs() @ rows["y"]


@pytest.mark.parametrize("method", ["auto", "map", "cholesky"])
@pytest.mark.parametrize("carrier", ["exporter", "year", "pair", "row"])
def test_outcomes_over_fifteen_orders_of_magnitude(carrier, method):
    frame = hp.simulate_gravity(25, 8, seed=2, ids="integer").rename(columns={"trade": "y"})
    frame = frame.assign(pair=frame["exporter"] * 25 + frame["importer"], row=frame.index)
    codes = frame[carrier].factorize()[0]
    powers = np.random.default_rng(0).permutation(np.linspace(-7.5, 7.5, codes.max() + 1))[codes]
    frame["y"] = (frame["y"] > 0) * np.random.default_rng(1).gamma(4, size=len(frame)) * 10**powers
    regressors, effects = ["rta", "log_tariff"], EFFECTS[: 2 if carrier == "row" else 3]
    fit = hp.ppml(formula(regressors, effects), frame, solver=hp.Solver(method=method))
    assert_scores_vanish(fit, frame, regressors, effects)


@pytest.mark.parametrize("seed", range(25))
def test_light_levels_in_noisy_sparse_designs(seed):
    """Some levels have a trillionth of the weight, and their own equations must hold too."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({name: rng.integers(0, 30, 300) for name in "abc"})
    frame = frame.assign(x=rng.normal(size=300), w=rng.lognormal(0, 3, 300))
    index = sum(rng.normal(0, 4, 30)[frame[name]] for name in "abc") + rng.normal(0, 1, 300)
    frame["y"] = np.exp(index) * (rng.random(300) > 0.2)
    fit = hp.ppml("y ~ x | a + b + c", frame, weights="w")
    rows = frame.assign(y=frame["y"] * frame["w"], mu=fit.predict() * frame["w"]).dropna()
    for name in "abc":
        totals = rows.groupby(name)[["y", "mu"]].sum()
        np.testing.assert_allclose(totals["mu"], totals["y"], rtol=2e-8)


def test_nearly_all_zeros():
    frame = random_panel(0, rows=6000, levels=30)
    frame["y"] *= np.random.default_rng(1).random(6000) < 0.025
    assert (frame["y"] == 0).mean() > 0.98
    fit = hp.ppml("y ~ x1 + x2 | a + b", frame)
    assert_same(fit, dense_poisson(frame[fit.sample == "used"], ["x1", "x2"], ["a", "b"]))


@pytest.mark.parametrize("slope", [0.0, 2.5])
def test_a_perfect_fit(panel, slope):
    frame = panel.assign(y=np.exp(slope * (panel["x1"] + panel["a"] / 3 - panel["b"])))
    fit = hp.ppml("y ~ x1 + x2 | a + b", frame)
    np.testing.assert_allclose(fit.coef()[:2], [slope, 0], atol=1e-9)
    assert fit.se().isna().all()
    assert fit.deviance < 1e-12 * frame["y"].sum()
    assert "Intercept" in str(fit.summary())


def test_recovery_from_a_mean_that_has_all_but_vanished(monkeypatch):
    """A rash first step leaves positive rows with no curvature, where plain Newton stalls."""
    blended = starts._blended_state
    monkeypatch.setattr(starts, "_blended_state", lambda share, *at: blended(0.999, *at))
    frame = hp.simulate_gravity(22, 10, 30, zero_share=0.9, seed=1).rename(columns={"trade": "y"})
    effects = [f"{effect}^sector" for effect in EFFECTS]
    fit = hp.ppml(formula(["rta", "log_tariff"], effects), frame)
    assert_scores_vanish(fit, frame, ["rta", "log_tariff"], effects)


def test_a_squared_fitted_index():
    frame = hp.simulate_gravity(12, 4, seed=4).rename(columns={"trade": "y"})
    frame["square"] = hp.ppml(GRAVITY, frame).predict(kind="eta") ** 2
    fit = hp.ppml(formula(["rta", "log_tariff", "square"], EFFECTS), frame)
    assert_same(
        fit, dense_poisson(frame[fit.sample == "used"], ["rta", "log_tariff", "square"], EFFECTS)
    )


@pytest.mark.parametrize("years", [3, 20])
def test_year_and_year_squared(panel, years):
    frame = panel.assign(s=panel["t"] % years, year=2000 + panel["t"] % years)
    fit = hp.ppml("y ~ x1 + year + I(year**2) | a + b", frame)
    reference = dense_poisson(frame.assign(s2=frame["s"] ** 2), ["x1", "s", "s2"], ["a", "b"])
    to_years = np.array([[1, 0, 0, 0], [0, 1, -4000, 0], [0, 0, 1, 0], [0, -2000, 2000**2, 1]])
    np.testing.assert_allclose(fit.coef(), to_years @ reference.coef, rtol=1e-7)
    np.testing.assert_allclose(
        fit.se() ** 2, np.diag(to_years @ reference.vcov @ to_years.T), rtol=1e-7
    )


@pytest.mark.parametrize("method", ["auto", "map", "cholesky"])
def test_a_long_chain(method, any_blocks):
    """Each worker-firm cell has its own free mean, so absorbing the cells gives the same fit."""
    frame = chain(400 if method == "map" else 3000)
    fit = hp.ppml("y ~ x | worker + firm", frame, solver=hp.Solver(method=method))
    assert_same(fit, hp.ppml("y ~ x | worker^firm", frame))
    assert method != "auto" or fit.convergence.passes < 60


def test_a_weak_preconditioner_is_replaced():
    """Three firms to a worker is too many edges to factor on sight, yet the graph is a chain."""
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(9000), 3)
    frame = pd.DataFrame({"worker": worker, "firm": worker // 3 + np.tile([0, 1, 2], 9000)})
    frame = frame.assign(x=rng.normal(size=27000), y=rng.gamma(3, size=27000))
    fit = hp.ppml("y ~ x | worker + firm", frame)
    assert fit.convergence.solver == "auto (approximate Cholesky)"
    assert_same(fit, hp.ppml("y ~ x | worker + firm", frame, solver=hp.Solver(method="cholesky")))


@pytest.mark.parametrize("effects", [[], ["a"], ["a", "b"]])
def test_a_large_offset(panel, effects, any_blocks):
    absorbed = sum(400.0 * panel[name] for name in effects)
    fit = hp.ppml(
        formula(["x1"], effects), panel.assign(big=panel["off"] + 5000 + absorbed), offset="big"
    )
    reference = dense_poisson(panel, ["x1"], effects, offset="off")
    np.testing.assert_allclose(
        fit.tidy().iloc[0, :2], [reference.coef["x1"], reference.se["x1"]], rtol=1e-7
    )


@pytest.mark.parametrize("plain_start", [False, True])
def test_outliers_need_the_line_search(plain_start, monkeypatch):
    if plain_start:
        monkeypatch.setattr(starts, "step_from_outcomes", lambda *at: (at[2], None))
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": (np.arange(300) < 3) * 1.0, "a": np.arange(300) % 3})
    frame["y"] = rng.poisson(np.exp(9 * frame["x"])).astype(float)
    fit = hp.ppml("y ~ x | a", frame)
    assert (min(step.step_length for step in fit.convergence.history) < 1) == plain_start
    assert_same(fit, dense_poisson(frame, ["x"], ["a"]))


@pytest.mark.parametrize("count", [3, 4])
def test_absorbed_and_nearly_absorbed_at_a_million_rows(count):
    frame = hp.simulate_gravity(200, 25, seed=5, ids="integer").rename(columns={"trade": "y"})
    rng = np.random.default_rng(0)
    frame["band"] = (frame["exporter"] + 3 * frame["importer"] + frame["year"]) % 11
    effects = [*EFFECTS, "band"][:count]
    codes = [frame.groupby(effect.split("^")).ngroup() for effect in effects]
    frame["absorbed"] = sum(rng.normal(size=code.max() + 1)[code] for code in codes)
    frame["single"] = (frame["absorbed"] * 3 + 25).astype("float32")
    frame["near"] = frame["absorbed"] + 1e-4 * frame["log_tariff"]
    fit = hp.ppml(formula(["absorbed", "rta", "single", "near"], effects), frame)
    assert list(fit.omitted) == ["absorbed", "single"]
    reference = hp.ppml(formula(["rta", "log_tariff"], effects), frame).tidy().iloc[:2, :2]
    np.testing.assert_allclose(
        fit.tidy().iloc[:2, :2].to_numpy() * [[1], [1e-4]], reference, rtol=1e-7
    )


@pytest.mark.parametrize("seed", range(4))
def test_home_sales_that_dwarf_sparse_trade(seed):
    """The effects leave almost nothing of a regressor on the rows that have the weight."""
    rng = np.random.default_rng(seed)
    frame = hp.simulate_gravity(24, 5, seed=seed, size_spread=3, ids="integer")
    frame = frame[rng.random(len(frame)) < 0.4]
    home = frame["exporter"] == frame["importer"]
    frame = frame.assign(y=frame["trade"] * (1 + 1e4 * home), x1=rng.lognormal(0, 2, len(frame)))
    frame = frame.assign(x2=frame["rta"], w=1, off=0, cluster=frame.index)
    fit = hp.ppml(formula(["x1", "x2"], EFFECTS), frame)
    used = frame[fit.sample == "used"]
    reference = dense_fit(used, EFFECTS, "poisson", fit.predict(kind="eta").dropna().to_numpy())
    np.testing.assert_allclose(fit.coef()[:2], reference.coef, rtol=1e-7)
    np.testing.assert_allclose(fit.se()[:2], reference.se / np.sqrt(1 - 1 / len(used)), rtol=1e-7)


@pytest.mark.parametrize("origin", [1990, 19_900, 199_001])
@pytest.mark.parametrize("seed", range(6))
def test_a_calendar_year_as_a_nested_slope(seed, origin):
    frame = random_panel(seed, rows=200).assign(t=lambda f: f["t"] % 4)
    effects = ["a", "c[[u]]", "a^b", "coarse[[t]]", "a^c"]
    fit = hp.ppml(formula(["x1"], effects), frame.assign(t=frame["t"] + origin))
    reference = dense_poisson(frame[fit.sample == "used"], ["x1"], effects)
    np.testing.assert_allclose(
        fit.tidy().iloc[0, :2], [reference.coef["x1"], reference.se["x1"]], rtol=1e-6
    )


@pytest.fixture
def towns():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": np.arange(180) // 6, "x1": rng.normal(size=180)})
    frame["size"] = rng.uniform(0.5, 9, 30)[frame["a"]] * rng.lognormal(0, 0.2, 180)
    return frame.assign(y=rng.poisson(100 * frame["size"] * np.exp(0.3 * frame["x1"])))


@pytest.mark.parametrize("estimator", [hp.ppml, hp.negbin])
@pytest.mark.parametrize("unit", [1, 30, 1e3, 1e6])
def test_a_size_given_as_the_offset(towns, unit, estimator):
    with warnings.catch_warnings():
        warnings.simplefilter("error", hp.HdfeWarning)
        with pytest.raises((hp.HdfeWarning, hp.ConvergenceError), match="as exposure= instead"):
            estimator("y ~ x1 | a", towns.assign(size=towns["size"] * unit), offset="size")


def test_a_log_given_as_the_exposure(towns):
    towns["log_size"] = np.log(1e3 * towns["size"])
    with pytest.warns(hp.HdfeWarning, match="as offset= instead"):
        assert "as offset= instead" in hp.ppml("y ~ x1 | a", towns, exposure="log_size").notes[0]
    assert not hp.ppml("y ~ x1 | a", towns, offset="log_size").notes
    assert not hp.ppml("y ~ x1 | a", towns, exposure="size").notes


def test_a_cubic_in_calendar_years(panel):
    model = "y ~ x1 + t + I(t**2) + I(t**3) | a"
    with pytest.warns(hp.HdfeWarning, match=r"I\(t \*\* 3\).*centre the variable"):
        assert list(hp.ppml(model, panel).omitted) == ["I(t ** 3)"]
    assert not hp.ppml(model, panel.assign(t=panel["t"] - 2000)).omitted
    exact = hp.ppml("y ~ x1 + t + I(x1 + t) | a", panel)
    assert "centre" not in " ".join(exact.notes)


@pytest.mark.parametrize(("start", "degree", "is_kept"), [(2015, 3, True), (202001, 3, False)])
def test_absorbed_powers_of_calendar_time(start, degree, is_kept):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": np.arange(180) // 6, "x1": rng.normal(size=180)})
    frame["y"], powers = 1 + rng.poisson(5, 180), range(1, degree + 1)

    def fit(origin):
        columns = {f"t{k}": (np.arange(180.0) % 6 + origin) ** k for k in powers}
        return hp.ppml(f"y ~ x1 | a[{', '.join(columns)}]", frame.assign(**columns))

    if is_kept:
        assert fit(start).notes == ()
        np.testing.assert_allclose(fit(start).tidy().loc["x1"], fit(0).tidy().loc["x1"], rtol=1e-6)
    else:
        with pytest.warns(hp.HdfeWarning, match="Centre the variable"):
            fit(start)


def test_a_cube_beside_absorbed_trends(panel):
    with pytest.warns(hp.HdfeWarning, match="centre the variable"):
        hp.ppml("y ~ x1 + I(t**3) | c[t, square]", panel.assign(square=panel["t"] ** 2.0))


def test_too_few_rows_without_effects():
    with pytest.raises(hp.DataError, match=r"dropping 1 separated\. Leave out what predicts"):
        hp.ppml("y ~ x", pd.DataFrame({"y": [1, 0], "x": [1, 0]}))


def test_failure_carries_the_history(trade):
    with pytest.raises(hp.ConvergenceError, match=r"cap of 2 iterations.*max_iterations") as caught:
        hp.ppml(GRAVITY, trade, solver=hp.Solver(max_iterations=2))
    assert [step.number for step in caught.value.history] == [1, 2]
    assert caught.value.history[-1].score_residual > 1e-8


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_every_thread(request):
    """Both blocks would loop for ever, as far as the test is concerned, unless interrupted."""
    inherited = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    both_started, finished = threading.Barrier(2), []

    def long_solve(block):
        if both_started.wait(30) == 0:
            os.kill(os.getpid(), signal.SIGINT)
        for _ in range(30_000):
            passes.each(time.sleep, passes.Shards([0.001], passes.SERIAL))
        finished.append(block)

    with pytest.raises(KeyboardInterrupt):
        passes.each(long_solve, passes.Shards([0, 1], passes.Threads(2)))
    assert not finished


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(trade, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    hp.ppml(GRAVITY, trade)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.0005)
    hp.ppml(GRAVITY, trade, solver=hp.Solver(method="map"))
    assert ("iteration" in stream.getvalue()) if terminal else not stream.getvalue()
