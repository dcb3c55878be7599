"""The trade elasticity: Simonovska and Waugh (2010).

Figures are from the paper's tables unless a case says otherwise. A simulated figure must lie
within three standard errors of the difference, plus half a unit of its last printed digit.

The data are Eaton and Kortum's 19 countries and 50 prices, and the authors' 30 large economies. The
paper's 123 countries are not public, so Table 5 is not reproduced.

Least squares in Table 1, and 500 prices in Table 2, are at the edge of simulation error. Not
matched: the over-identified standard error of 0.06; and the mean trade costs of Tables 1 and 2,
which the paper does not define. Three readings of those are printed. The mean over all pairs, home
included, is within 0.02 of each figure.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from hdfe_pml import gravity
from validation.checks import Check, Table, between, close, must_fail, printed
from validation.data import read_table

LABOR_SHARE = 0.21221
KM_PER_MILE = 1.609344
PRICES = 50
PAPER_SAMPLES = 100
Checks = Iterator[Check | Table]


@cache
def _square(folder: str, stem: str, column: str) -> pd.DataFrame:
    return read_table(folder, stem).pivot(index="importer", columns="exporter", values=column)


def _oecd(column: str) -> pd.DataFrame:
    return _square("eaton_kortum_2002", "trade", column)


def _shares() -> pd.DataFrame:
    """The published ratios give them up to one factor, on which no estimate depends."""
    homes = (_oecd("ln_xni_xnn") - _oecd("ln_norm_share")).mean().rename_axis("importer")
    shares = np.exp(_oecd("ln_xni_xnn").add(homes, axis=0))
    return shares / shares.sum(axis=1).max()


@cache
def _prices() -> pd.DataFrame:
    table = read_table("eaton_kortum_2002", "prices")
    return table.pivot(index="country", columns="good", values="log_price")


def _first_step(shares: pd.DataFrame, **options: object) -> gravity.EatonKortumModel:
    border = {"border": _oecd("border")}
    return gravity.fit_eaton_kortum(shares, _oecd("dist_miles"), border, **options)


@cache
def _model(labor_share: float = LABOR_SHARE) -> gravity.EatonKortumModel:
    return _first_step(_shares(), labor_share=labor_share)


def _near(figure: str, published: str, their_se: float, ours: float, our_se: float) -> Check:
    rounding = 0.5 * 10.0 ** -len(published.partition(".")[2])
    allowed = 3 * np.hypot(their_se, our_se) + rounding
    return close(figure, float(published), round(ours, 4), atol=round(allowed, 3))


def _mean(figure: str, published: str, their_se: float, values: pd.Series) -> Check:
    return _near(figure, published, their_se, values.mean(), values.sem())


def _estimate(figure: str, published: str, result: gravity.SimulatedEstimate) -> Check:
    """The paper does not say how many simulations it ran. This allows for 100, as in its tables."""
    their_se = result.simulation_se * np.sqrt(result.simulations / PAPER_SAMPLES)
    return _near(figure, published, their_se, result.theta, result.simulation_se)


def price_gaps() -> Checks:
    """Table 6; least squares from a re-run of Eaton and Kortum's program (maxdistx.out)."""
    shares, prices = _shares(), _prices()
    estimate = gravity.price_gap_elasticity
    yield printed("order 1", "5.93", estimate(shares, prices).theta)
    yield printed("order 2", "8.28", estimate(shares, prices, 2).theta)
    squares = estimate(shares, prices, 2, method="least_squares")
    yield printed("order 2, least squares", "8.025", squares.theta)
    yield printed("correlation of shares and gaps", "-0.404", squares.pairs.corr().iloc[0, 1])
    flipped = estimate(shares, -prices, 2, method="least_squares")
    yield must_fail(printed("least squares, price ratios inverted", "8.025", flipped.theta))
    yield must_fail(printed("order 3 for order 2", "8.28", estimate(shares, prices, 3).theta))


def gravity_equation() -> Checks:
    """A re-run of Eaton and Kortum's program (simprm2x.out), whose data have three decimals."""
    dummies = {name: _oecd(name) for name in ["border", "common_language", "both_ec", "both_efta"]}
    bins = [-3.102440, -3.665941, -4.033395, -4.218077, -6.064372, -6.558933]
    effects = [*bins, 0.303564, 0.510080, 0.035912, 0.536071]
    countries = {"BEL": (-3.335625, 1.120118), "JPN": (4.198787, 1.584890)}

    def fit(side: str) -> gravity.EatonKortumModel:
        options = {"barriers": side, "labor_share": LABOR_SHARE}
        return gravity.fit_eaton_kortum(_shares(), _oecd("dist_miles"), dummies, **options)

    model = fit("importer")
    for (name, ours), published in zip(model.coefficients.items(), effects, strict=True):
        yield close(str(name), published, ours, atol=5e-4)
    for country, figures in countries.items():
        for (name, ours), figure in zip(model.countries.loc[country].items(), figures, strict=True):
            yield close(f"{country} {name}", figure, ours, atol=5e-4)
    # Rounding 342 logs to three decimals moves the sum by 0.005, as a standard deviation.
    yield close("residual sum of squares", 71.449, model.residual_sd**2 * (342 - 46), atol=0.015)
    other = fit("exporter").countries.loc["JPN", "competitiveness"]
    yield must_fail(close("JPN competitiveness, exporter barriers", 4.198787, other, atol=5e-4))


def table_6() -> Checks:
    def estimate(orders: object, labor_share: float = LABOR_SHARE, **options: object):
        return gravity.simulated_elasticity(_model(labor_share), _prices(), orders, **options)

    exact, over = estimate(1, draws=500), estimate((1, 2), draws=500, simulations=10_000)
    yield _estimate("exactly identified", "3.93", exact)
    unadjusted = estimate(1, labor_share=1, draws=0)
    yield must_fail(_estimate("equation (22) as printed", "3.93", unadjusted))
    yield _near(
        "the same, against direct NumPy", "4.336", 0.003, unadjusted.theta, unadjusted.simulation_se
    )
    # The paper's simulation errors are taken from its Table 3, at theta = 4.
    yield _near("over-identified", "4.42", 0.02, over.theta, over.simulation_se)
    slopes = over.moments["model"] / over.theta
    for (order, slope), published in zip(slopes.items(), ["6.64", "8.10"], strict=True):
        error = slope * over.simulation_se
        yield _near(f"fitted order {order}", published, 0.03, slope * over.theta, error)
    unweighted = slopes @ over.moments["data"] / (slopes @ slopes)
    yield must_fail(_near("with equal weights", "4.42", 0.02, unweighted, over.simulation_se))
    yield between("over-identification p-value", 0, 0.01, over.p_value)
    errors = {
        "published": [0.09, 0.06],
        "residual": [estimate(k, bootstrap="residual", draws=500).se for k in (1, (1, 2))],
        "parametric": [exact.se, over.se],
    }
    yield Table("Standard errors", pd.DataFrame(errors, ["exactly identified", "over-identified"]))


def _monte_carlo(
    theta: float, goods: int, seeds: range, labor_share: float = LABOR_SHARE, others: bool = False
) -> pd.DataFrame:
    estimators: dict[str, dict] = {"order 1": {}}
    if others:
        estimators["order 2"] = {"order": 2}
        estimators["least squares"] = {"method": "least_squares"}
        estimators["Robson-Whitlock"] = {"correction": "robson_whitlock"}
    rows = []
    for seed in seeds:
        sample = _model(labor_share).simulate(theta, goods, seed=seed)
        row = {k: gravity.price_gap_elasticity(*sample, **o).theta for k, o in estimators.items()}
        prices = sample.log_prices.to_numpy()
        rows.append(row | _mean_costs(np.exp([(own - prices).max(axis=1) for own in prices])))
    return pd.DataFrame(rows)


def _mean_costs(costs: np.ndarray) -> dict[str, float]:
    abroad = costs[~np.eye(len(costs), dtype=bool)]
    geometric = np.exp(np.log(abroad).mean())
    return {"foreign pairs": abroad.mean(), "with home": costs.mean(), "geometric": geometric}


def bias() -> Checks:
    """Tables 1, 3 and 4: the price-gap estimators on 50 artificial prices."""
    high = _monte_carlo(8.28, PRICES, range(200), others=True)
    low = _monte_carlo(4.0, PRICES, range(200, 300), others=True)
    yield _mean("Table 1, moments", "12.5", 0.06, high["order 1"])
    yield _mean("Table 1, least squares", "11.8", 0.06, high["least squares"])
    for name, at_high, at_low in [
        ("order 1", ("12.47", 0.05), ("6.03", 0.03)),
        ("order 2", ("15.20", 0.05), ("7.34", 0.03)),
        ("Robson-Whitlock", ("10.54", 0.07), ("5.11", 0.03)),
    ]:
        yield _mean(f"Tables 3 and 4, {name}, theta 8.28", *at_high, high[name])
        yield _mean(f"Tables 3 and 4, {name}, theta 4", *at_low, low[name])
    unadjusted = _monte_carlo(8.28, PRICES, range(20), labor_share=1)["order 1"]
    yield must_fail(_mean("order 1 from equation (22) as printed", "12.47", 0.05, unadjusted))


def table_2() -> Checks:
    """Its note says least squares, but its first row is Table 1's method of moments.

    The paper does not define its mean trade cost, so three readings are shown and none is judged.
    """
    true = _mean_costs(_model().trade_costs(8.28).to_numpy())
    costs = {"true": {"published": 1.79} | true}
    for goods, samples, theta, se, tau in [
        (50, 100, "12.51", 0.06, "1.48"),
        (500, 100, "9.34", 0.02, "1.68"),
        (5_000, 30, "8.43", 0.01, "1.77"),
        (50_000, 6, "8.30", 0.002, "1.78"),
    ]:
        results = _monte_carlo(8.28, goods, range(goods, goods + samples))
        yield _mean(f"{goods:,} prices, theta", theta, se, results["order 1"])
        costs[f"{goods:,} prices"] = {"published": float(tau), **results[list(true)].mean()}
    yield Table("Mean trade costs", pd.DataFrame(costs).T.round(3))


def recovery(samples: int = 60) -> Checks:
    """Table 3: both steps on artificial data, and standard errors against the spread."""
    rows = []
    for seed in range(samples):
        shares, prices = _model().simulate(8.28, PRICES, seed=seed)
        model, options = _first_step(shares), {"simulations": 40, "draws": 20, "seed": seed}
        exact = gravity.simulated_elasticity(model, prices, bootstrap="residual", **options)
        over = gravity.simulated_elasticity(model, prices, (1, 2), **options)
        # Gaps scale with 1 / theta, so these prices are a sample from theta = 4.
        options["draws"] = 0
        low = gravity.simulated_elasticity(model, prices * 8.28 / 4, (1, 2), **options)
        beta = exact.moments["data"].iloc[0]
        rows.append([exact.theta, over.theta, low.theta, beta, over.se, exact.se, over.p_value])
    runs = pd.DataFrame(rows, columns=["exact", "over", "low", "beta", "se", "residual_se", "p"])
    yield _mean("exactly identified, theta 8.28", "8.24", 0.04, runs["exact"])
    yield _mean("over-identified, theta 8.28", "8.29", 0.03, runs["over"])
    yield _mean("exactly identified, theta 4 (rescaled)", "3.98", 0.02, runs["exact"] * 4 / 8.28)
    yield _mean("over-identified, theta 4 (rescaled)", "3.99", 0.02, runs["low"])
    yield must_fail(_mean("price gaps, theta 8.28", "8.24", 0.04, runs["beta"]))
    noise = round(3 / np.sqrt(2 * samples), 2)
    ratio = runs["se"].mean() / runs["over"].std()
    yield close("parametric s.e. over the true spread", 1, ratio, atol=noise)
    ratio = runs["residual_se"].mean() / runs["exact"].std()
    yield must_fail(close("residual s.e. over the true spread", 1, ratio, atol=noise))
    most = round(0.05 + 3 * np.sqrt(0.05 * 0.95 / samples), 2)
    yield between("rejections by the 5% test", 0, most, (runs["p"] < 0.05).mean())


def table_7() -> Checks:
    def estimate(total_goods: int | None, simulations: int) -> gravity.SimulatedEstimate:
        options = {"total_goods": total_goods, "simulations": simulations, "draws": 0}
        return gravity.simulated_elasticity(_model(), _prices(), **options)

    yield _estimate("5,000 goods", "4.14", estimate(5_000, 200))
    yield must_fail(_estimate("a continuum for 5,000 goods", "4.14", estimate(None, 200)))
    finite, continuum = estimate(150_000, 20), estimate(None, 1000)
    yield _estimate("150,000 goods", "3.93", finite)
    error = finite.simulation_se, continuum.theta, continuum.simulation_se
    yield _near("a continuum, against 150,000 goods", f"{finite.theta:.4f}", *error)


def thirty_countries() -> Checks:
    """The authors' stored results for 30 economies in 2004. This is not the paper's Table 5."""

    def column(name: str) -> pd.DataFrame:
        return _square("simonovska_waugh_30", "trade_2004", name)

    shares, gaps = column("share"), gravity.PriceGaps({1: column("gap_1")}, goods=62)
    yield printed("order 1", "5.6286", gravity.price_gap_elasticity(shares, gaps).theta)
    miles = column("dist_km") / KM_PER_MILE
    model = gravity.fit_eaton_kortum(shares, miles, {"border": column("border")})
    yield _estimate(
        "exactly identified", "4.149", gravity.simulated_elasticity(model, gaps, draws=0)
    )
    too_few = gravity.simulated_elasticity(model, gravity.PriceGaps(gaps.by_order, 30), draws=0)
    yield must_fail(_estimate("simulating 30 prices for 62", "4.149", too_few))


def taxes() -> Checks:
    """Section 8.2."""
    prices, random = _prices(), np.random.default_rng(82)

    def estimates(taxes: np.ndarray) -> dict[str, float]:
        simulated = gravity.simulated_elasticity(_model(), prices + taxes, simulations=20, draws=0)
        direct = gravity.price_gap_elasticity(_shares(), prices + taxes, method="least_squares")
        return {"simulated": simulated.theta, "least squares": direct.theta}

    by_country = estimates(random.uniform(0, 0.3, (len(prices), 1)))
    by_good_too = estimates(random.uniform(0, 0.3, prices.shape))
    for name, untaxed in estimates(np.zeros(prices.shape)).items():
        yield close(f"{name}, country-wide taxes", untaxed, by_country[name], rtol=1e-12)
        yield must_fail(close(f"{name}, taxes by good", untaxed, by_good_too[name], rtol=1e-3))


SLOW = True
CASES = {
    case.__name__: case
    for case in [
        price_gaps,
        gravity_equation,
        table_6,
        bias,
        table_2,
        recovery,
        table_7,
        thirty_countries,
        taxes,
    ]
}
