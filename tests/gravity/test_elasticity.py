import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hdfe_pml as hp
from hdfe_pml import gravity
from hdfe_pml.cli import main
from perf.elasticity import THETA, artificial_world
from validation.checks import Check
from validation.data import DataMissing
from validation.suites import simonovska_waugh

SIZE = 10
FOREIGN = ~np.eye(SIZE, dtype=bool)
QUICK = {"simulations": 40, "draws": 10}


@pytest.fixture(scope="module")
def world():
    """With two pairs that do not trade."""
    shares, miles, prices = artificial_world(SIZE, 40)
    shares.iloc[1, 4] = shares.iloc[7, 2] = 0
    return shares.div(shares.sum(axis=1), axis=0), miles, prices


@pytest.fixture(scope="module")
def model(world):
    return gravity.fit_eaton_kortum(*world[:2], distance_bins=None)


def changed(table, row, column, value):
    table = table.copy()
    table.iloc[row, column] = value
    return table


def shuffled(table, seed=0):
    return table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed + 1)


def by_loops(shares, prices, order):
    rows = []
    for n, i in zip(*np.nonzero((shares.to_numpy() > 0) & FOREIGN), strict=True):
        ratios = sorted(prices.iloc[n] - prices.iloc[i], reverse=True)
        rows.append(
            [np.log(shares.iloc[n, i] / shares.iloc[i, i]), ratios[order - 1] - np.mean(ratios)]
        )
    return np.transpose(rows)


@pytest.mark.parametrize("case", ["price_gaps", "gravity_equation", "thirty_countries", "taxes"])
def test_published_figures(case):
    try:
        checks = [c for c in simonovska_waugh.CASES[case]() if isinstance(c, Check)]
    except DataMissing as reason:
        pytest.skip(str(reason))
    assert checks
    assert [check for check in checks if not check.passed] == []


@pytest.mark.parametrize("order", [1, 2, 5])
def test_price_gaps_match_loops_in_any_order_of_labels(world, order):
    shares, _, prices = world
    y, gap = by_loops(shares, prices, order)
    tables = shuffled(shares), shuffled(prices, 5)
    assert gravity.price_gap_elasticity(*tables, order).theta == pytest.approx(-y.sum() / gap.sum())
    squares = gravity.price_gap_elasticity(*tables, order, method="least_squares")
    assert squares.theta == pytest.approx(-np.linalg.lstsq(gap[:, None], y)[0][0])


def test_robson_whitlock_from_prices_and_from_gaps(world):
    shares, _, prices = world
    (y, first), (_, second) = by_loops(shares, prices, 1), by_loops(shares, prices, 2)
    tables = {
        k: gravity.price_gap_elasticity(shares, prices, k).pairs["gap"].unstack().fillna(9)
        for k in (1, 2)
    }
    for source in (prices, gravity.PriceGaps(tables, 40)):
        result = gravity.price_gap_elasticity(shares, source, correction="robson_whitlock")
        assert result.theta == pytest.approx(-y.sum() / (2 * first - second).sum())


def test_files_and_polars_with_numeric_codes(world, tmp_path):
    shares, _, prices = world
    expected = gravity.price_gap_elasticity(shares, prices).theta
    codes = dict(zip(shares.index, range(4, 999, 32), strict=False))
    shuffled(shares.rename(index=codes, columns=codes)).rename_axis("to").to_csv(tmp_path / "s.csv")
    other = pl.from_pandas(prices.rename(index=codes, columns=str).reset_index())
    assert gravity.price_gap_elasticity(tmp_path / "s.csv", other).theta == pytest.approx(expected)


@pytest.mark.parametrize("estimator", ["ols", "ppml"])
@pytest.mark.parametrize("barriers", ["exporter", "importer"])
def test_first_step_matches_explicit_dummies(world, estimator, barriers):
    import statsmodels.api as sm

    shares, miles, _ = world
    link = pd.DataFrame(np.random.default_rng(1).normal(size=miles.shape), miles.index, miles.index)
    options = {"distance_bins": [2000, 4000], "barriers": barriers, "estimator": estimator}
    model = gravity.fit_eaton_kortum(shares, shuffled(miles), {"a link": shuffled(link)}, **options)
    n, i = np.nonzero(FOREIGN)
    sum_to_zero = np.vstack([np.eye(SIZE - 1), -np.ones(SIZE - 1)])
    bins = np.eye(3)[np.digitize(miles.to_numpy()[n, i], [2000, 4000])]
    side = sum_to_zero[i if barriers == "exporter" else n]
    x = np.column_stack([bins, link.to_numpy()[n, i], side, sum_to_zero[i] - sum_to_zero[n]])
    y = shares.to_numpy()[n, i] / shares.to_numpy()[n, n]
    if estimator == "ols":
        peer = sm.OLS(np.log(y[y > 0]), x[y > 0]).fit()
        assert model.residual_sd**2 == pytest.approx(peer.scale)
    else:
        peer = sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-13)
    b, costly = peer.params, 4 + SIZE - 1
    np.testing.assert_allclose(model.coefficients, b[:4], atol=1e-6)
    np.testing.assert_allclose(model.countries["barrier"], sum_to_zero @ b[4:costly], atol=1e-6)
    np.testing.assert_allclose(
        model.countries["competitiveness"], sum_to_zero @ b[costly:], atol=1e-6
    )
    costs = np.log(model.trade_costs(5).to_numpy()[n, i])
    np.testing.assert_allclose(-5 * costs, x[:, :costly] @ b[:costly], atol=1e-6)


def test_a_collinear_covariate_is_reported_and_changes_nothing(world, model):
    shares, miles, _ = world
    by_exporter = {"size": miles * 0 + np.arange(SIZE)}
    padded = gravity.fit_eaton_kortum(shares, miles, by_exporter, distance_bins=None)
    assert "size is omitted" in str(padded)
    np.testing.assert_allclose(padded.scaled_costs, model.scaled_costs, atol=1e-7)


def test_simulated_prices_follow_the_model(model):
    """Equations (3) and (9): price levels are as the shares imply, and costs bound price ratios."""
    prices = model.simulate(5, 20_000).log_prices.to_numpy()
    phi = np.exp(model.countries["competitiveness"].to_numpy()) / np.diag(model.shares)
    np.testing.assert_allclose(np.exp(5 * prices).mean(axis=1) * phi, 1, atol=0.03)
    costs = np.log(model.trade_costs(5).to_numpy())
    bounds = (costs[:, None] - costs).max(axis=2)  # the cost itself, given the triangle inequality
    assert (np.array([(own - prices).max(axis=1) for own in prices]) <= bounds + 1e-12).all()


@pytest.mark.parametrize(("orders", "error"), [(1, 0), ((1, 2), 0), (1, 0.25), ((1, 2, 3), 0.25)])
def test_theta_is_recovered_where_price_gaps_miss(world, model, orders, error):
    prices = model.simulate(THETA, 300, price_error=error, seed=3).log_prices
    result = gravity.simulated_elasticity(model, prices, orders, price_error=error, **QUICK)
    assert abs(result.theta - THETA) < 3 * result.se < 1
    if error:
        blind = gravity.simulated_elasticity(model, prices, orders, **QUICK)
        assert blind.theta < THETA - 3 * blind.se
    else:
        assert result.moments["data"].min() > THETA + 3 * result.se
    if orders == 1:
        assert result.moments.at[1, "model"] == pytest.approx(result.moments.at[1, "data"])


def test_weights_and_errors_match_the_spread_of_samples(world, model):
    result = gravity.simulated_elasticity(model, world[2], (1, 2), draws=400)
    used = world[0] > 0
    moments = []
    for seed in range(120):
        shares, prices = model.simulate(result.theta, 40, seed=seed)
        moments.append(
            [gravity.price_gap_elasticity(shares * used, prices, k).theta for k in (1, 2)]
        )
    weights, slope = result.weights.to_numpy(), result.moments["model"].to_numpy() / result.theta
    np.testing.assert_allclose(np.linalg.inv(weights), np.cov(moments, rowvar=False), rtol=0.35)
    estimates = moments @ weights @ slope / (slope @ weights @ slope)
    assert result.se == pytest.approx(estimates.std(), rel=0.2)
    miss = (result.moments["data"] - result.moments["model"]).to_numpy()
    assert slope @ weights @ miss == pytest.approx(0, abs=1e-6)
    assert result.j_statistic == pytest.approx(miss @ weights @ miss)


def test_the_simulation_error_is_the_spread_across_seeds(world, model):
    """With moments that disagree, so that the error of the weights matters."""
    prices = changed(world[2], slice(0, 3), 0, world[2].iloc[:3, 0] + 3)
    runs = [
        gravity.simulated_elasticity(model, prices, (1, 2), simulations=100, draws=0, seed=seed)
        for seed in range(25)
    ]
    assert max(run.p_value for run in runs) < 0.01
    spread = np.std([run.theta for run in runs], ddof=1)
    assert np.mean([run.simulation_se for run in runs]) == pytest.approx(spread, rel=0.4)


def test_residual_bootstrap_has_the_variance_of_a_mean(world, model):
    result = gravity.simulated_elasticity(model, world[2], bootstrap="residual", draws=600)
    y, gap = by_loops(world[0], world[2], 1)
    spread = (y - gap * y.mean() / gap.mean()).std() / np.sqrt(len(y)) / -y.mean()
    assert result.se == pytest.approx(
        np.hypot(result.theta * spread, result.simulation_se), rel=0.1
    )


def test_a_large_finite_economy_agrees_with_the_continuum(world):
    shares, miles, prices = world
    opened = shares.where(~FOREIGN, shares * 30)  # so that fewer goods fill every pair
    model = gravity.fit_eaton_kortum(
        opened.div(opened.sum(axis=1), axis=0), miles, distance_bins=None
    )
    continuum, large, small = (
        gravity.simulated_elasticity(model, prices, total_goods=total, simulations=60, draws=0)
        for total in (None, 10_000, 60)
    )
    allowed = 3 * np.hypot(continuum.simulation_se, large.simulation_se)
    assert abs(large.theta - continuum.theta) < allowed < small.theta - continuum.theta


def test_only_the_seed_moves_the_estimate(world):
    def estimate(tables, seed=0, **options):
        model = gravity.fit_eaton_kortum(*tables[:2], **options)
        result = gravity.simulated_elasticity(model, tables[2], (1, 2), seed=seed, **QUICK)
        return result.theta, result.se

    first = estimate(world)
    assert estimate([shuffled(table, k) for k, table in enumerate(world)]) == pytest.approx(first)
    assert estimate(world, barriers="importer") == pytest.approx(first)
    assert estimate(world, seed=1) != pytest.approx(first)


def test_gains_from_trade():
    shares = pd.DataFrame([[0.25, 0.75], [0.19, 0.81]], ["A", "B"], ["A", "B"])
    gains = gravity.gains_from_trade(shares, 2)
    np.testing.assert_allclose(gains[["gain", "autarky_loss"]], [[1, 0.5], [1 / 9, 0.1]])
    pd.testing.assert_frame_equal(gravity.gains_from_trade(shares, 4, labor_share=0.5), gains)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s, p: (s, p.rename({"C003": "X"})), "'C003' only in the trade table; 'X' only in"),
        (lambda s, p: (s, p.rename({"C003": "C004"})), "repeat 'C004'"),
        (lambda s, p: (s.iloc[:, 1:], p), "'C000' only in its rows"),
        (lambda s, p: (changed(s, 2, 2, np.nan), p), "home sales for 'C002'"),
        (lambda s, p: (changed(s, 2, 2, 0), p), "home sales for 'C002'"),
        (lambda s, p: (changed(s, 2, 3, np.nan), p), "1 missing value.*'C002', column 'C003'"),
        (lambda s, p: (changed(s, 2, 3, -0.1), p), "1 negative value"),
        (lambda s, p: (s * 100, p), "not fractions"),
        (lambda s, p: (s.T, p), "transpose"),
        (lambda s, p: (s.to_numpy(), p), "never matched by position"),
        (lambda s, p: (s, p.reset_index(drop=True)), "numbered, not labelled"),
        (lambda s, p: (s, changed(p, 1, 1, -np.inf)), "positive price"),
        (lambda s, p: (s, p * 0), "must differ across goods"),
        (lambda s, p: (s * ~FOREIGN, p), "No two countries trade"),
        (lambda s, p: (s, p, 40), "needs more goods"),
        (lambda s, p: (s, p, 1.5), "whole number"),
    ],
)
def test_bad_tables_are_refused(world, spoil, message):
    with pytest.raises(hp.HdfeError, match=message):
        gravity.price_gap_elasticity(*spoil(world[0], world[2]))


@pytest.mark.filterwarnings("ignore:Because of separation")
@pytest.mark.parametrize("estimator", ["ols", "ppml"])
def test_costs_that_trade_does_not_determine_are_refused(world, estimator):
    shares, miles, _ = world
    closed = changed(changed(shares, slice(None), 3, 0), 3, 3, shares.iloc[3, 3])
    with pytest.raises(hp.DataError, match=r"above all those of 'C003'\."):
        gravity.fit_eaton_kortum(closed, miles, estimator=estimator)
    with pytest.raises(hp.DataError, match="do not determine"):
        gravity.fit_eaton_kortum(shares, miles, {"embargo": (shares == 0) * 1}, estimator=estimator)


def test_bad_settings_are_refused(world, model):
    shares, miles, prices = world
    with pytest.raises(hp.DataError, match="one bin"):
        gravity.fit_eaton_kortum(shares, np.log(miles))
    with pytest.raises(hp.DataError, match="too few"):
        gravity.fit_eaton_kortum(shares.iloc[:3, :3], miles.iloc[:3, :3], distance_bins=None)
    with pytest.raises(hp.SpecificationError, match="rising order"):
        gravity.fit_eaton_kortum(shares, miles, distance_bins=[500, 100])
    for options, message in [
        ({"orders": (1, 1)}, "distinct"),
        ({"total_goods": 10}, "fewer than the 40"),
        ({"price_error": 3}, "no theta fits"),
        ({"seed": None}, "seed must be"),
    ]:
        with pytest.raises(hp.HdfeError, match=message):
            gravity.simulated_elasticity(model, prices, **options, **QUICK)


@pytest.fixture
def command(world, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shares, miles, prices = world
    trade = pd.DataFrame({"share": shares.stack(), "miles": miles.stack()})
    trade["flow"] = shares.mul(np.arange(1, SIZE + 1), axis=0).stack()
    trade.rename_axis(["importer", "exporter"]).to_csv("trade.csv")
    long = pd.DataFrame({"log": prices.stack(), "level": np.exp(prices.stack())})
    long.rename_axis(["country", "good"]).to_csv("prices.csv")

    def run(options):
        with pytest.raises(SystemExit) as stop:
            main(["elasticity", "trade.csv", "prices.csv", *options.split()])
        out, err = capsys.readouterr()
        return f"status {stop.value.code}: {err}" if stop.value.code else out

    return run


def test_the_command_gives_the_library_s_estimates(world, model, command):
    shares, _, prices = world
    direct = gravity.price_gap_elasticity(shares, prices, 2)
    assert command("--share share --price level --order 2") == f"{direct}\n"
    expected = gravity.simulated_elasticity(model, prices, (1, 2), seed=4, **QUICK)
    record = json.loads(
        command(
            "--flow flow --log-price log --distance miles --log-distance --order 1 --order 2 "
            "--simulations 40 --draws 10 --seed 4 --format json --save-gains gains.csv"
        )
    )
    assert (record["theta"], record["se"]) == pytest.approx((expected.theta, expected.se))
    gains = np.diag(shares) ** (-1 / expected.theta) - 1
    np.testing.assert_allclose(pd.read_csv("gains.csv")["gain"], gains)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--share share --price log", "a price that is not positive"),
        ("--share share", "either --price or --log-price"),
        ("--share share --price level --seed 0", "--seed does not apply without --distance"),
        ("--share share --price level --order 1 --order 2", "Add --distance"),
        ("--share share --price level --save-gains prices.csv", "is the input"),
    ],
)
def test_the_command_refuses(command, options, message):
    answer = command(options)
    assert answer.startswith("status 1: Error:")
    assert message in answer
