"""Finite firms (Eaton, Kortum and Sotelo 2011), on simulated worlds and on other 1992 flows.

The paper's flows are not available, so its Tables 4 to 6 are not replicated. Table 4's layout is
run on the Advanced Guide's flows of 1992, with the paper's mean sales, for the 57 countries in
both. Variances of sales are checked at a shape of 5, since at 2.46 their sample variance has
infinite variance.

The Monte Carlo draws 12 equilibria of a made-up world with the paper's coefficients. Its slopes
lean a few percent away from zero, as in the paper's own draw, and the check allows 4.5% for that.
With given cutoffs and independent firms in each pair they need no allowance.

The paper's weights do not recover the dispersion on unequal flows. They do where flows are of like
size with about 1,000 firms each, but not with 5, where exporter effects absorb the luck of the
firms. Variance weights must come within 20% in every draw. They fall short because fitted effects
absorb some of the variance.
"""

import warnings
from collections.abc import Iterator, Mapping
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hdfe_pml as hp
from hdfe_pml.gravity.firms.entry import solve_entry
from validation.checks import Check, Table, between, close, equal, must_fail, printed
from validation.data import read_table

SHAPE = 2.46
FORMULA = "trade ~ log_dist + no_border + no_language"
# The last column of Table 4, from which the paper simulates Table 6.
SLOPES = {"log_dist": -1.335, "no_border": -0.306, "no_language": -1.005}
DISPERSION = 0.837
COLUMNS = {"Poisson": 0, "0.0001": 1e-4, "0.1": 0.1, "1": 1, "2": 2, "QGPML": "iterated"}
# Table 2, in millions of dollars, for the countries that the Advanced Guide also has.
MEAN_SALES = {
    "ARG": 0.638, "AUS": 0.324, "AUT": 0.334, "BGR": 0.211, "BOL": 0.174, "BRA": 0.493,
    "CAN": 0.301, "CHE": 0.314, "CHL": 0.345, "CHN": 1.811, "CMR": 0.096, "COL": 0.351,
    "CRI": 0.190, "DNK": 0.323, "ECU": 0.229, "EGY": 0.486, "ESP": 0.992, "FIN": 0.223,
    "FRA": 0.904, "GBR": 1.311, "GRC": 0.354, "HUN": 0.226, "IDN": 1.162, "IND": 0.452,
    "IRL": 0.301, "IRN": 1.121, "ISR": 0.235, "ITA": 1.375, "JOR": 0.171, "JPN": 1.124,
    "KEN": 0.230, "KOR": 0.715, "KWT": 0.256, "LKA": 0.291, "MAR": 0.258, "MEX": 0.835,
    "MUS": 0.101, "MWI": 0.126, "MYS": 0.435, "NGA": 0.618, "NLD": 0.884, "NOR": 0.290,
    "NPL": 0.173, "PAN": 0.195, "PHL": 0.502, "PRT": 0.346, "ROM": 0.292, "SEN": 0.093,
    "SWE": 0.446, "THA": 0.692, "TTO": 0.170, "TUN": 0.240, "TUR": 0.497, "TZA": 0.130,
    "URY": 0.176, "USA": 1.603, "ZAF": 0.238,
}  # fmt: skip


class World(NamedTuple):
    """Made-up countries with the paper's trade costs. Pairs have importers in rows."""

    expected_firms: pd.DataFrame
    entry_costs: pd.Series
    geography: pd.DataFrame

    @property
    def spending(self) -> pd.Series:
        return self.expected_firms.sum(axis=1) * self.entry_costs * SHAPE / (SHAPE - 1)

    def draw(self, seed: int, dispersion: float = DISPERSION) -> Any:
        return hp.gravity.finite_firm_equilibrium(
            self.expected_firms, self.spending, self.entry_costs, dispersion=dispersion, seed=seed
        )

    def sample(self, seed: int, dispersion: float = DISPERSION) -> pd.DataFrame:
        return self.draw(seed, dispersion).flows.merge(self.geography)


def make_world(size: int = 92, largest: float = 3e6) -> World:
    """Effects have the variances of the paper's footnote 23. `largest` counts firms at home."""
    random = np.random.default_rng(1992)
    names = pd.Index([f"C{number:02}" for number in range(size)])
    places, tongue = random.uniform(size=(size, 2)), random.integers(0, 6, size)
    distance = 0.02 + np.linalg.norm(places[:, None] - places, axis=2)
    costs = {
        "log_dist": np.log(distance),
        "no_border": 1.0 * (distance > 0.15),
        "no_language": 1.0 * (tongue[:, None] != tongue),
    }
    scale, openness = np.linspace(-(3**0.5), 3**0.5, size), random.normal(size=size)
    source, market = 8.41**0.5 * scale, 1.75**0.5 * (0.8 * scale + 0.6 * openness)
    index = sum(SLOPES[name] * values for name, values in costs.items())
    expected = np.exp(1.3 + source + market[:, None] + index)
    np.fill_diagonal(expected, largest * np.exp(1.8 * (scale - scale[-1])))
    pairs = pd.MultiIndex.from_product([names, names], names=["importer", "exporter"])
    geography = pd.DataFrame({name: values.ravel() for name, values in costs.items()}, pairs)
    entry_costs = pd.Series(0.17 * np.exp(0.7 * scale), names)
    return World(pd.DataFrame(expected, names, names), entry_costs, geography.reset_index())


def gamma() -> Iterator[Check]:
    """A flow of one firm's expected sales scales to gamma."""
    row = pd.DataFrame({"importer": ["A"], "mean_sales": [0.426], "trade": [0.426]})

    def at(shape: float) -> float:
        costs = hp.gravity.entry_costs(row, shape=shape)
        return float(hp.gravity.scaled_trade(row, costs, shape=shape).iloc[0])

    yield printed("gamma at 2.46", "0.53", at(SHAPE))
    yield must_fail(printed("  at 2.5", "0.53", at(2.5)))


def _crowded_market(shape: float, sources: int, rate: float, cost: float) -> pd.DataFrame:
    """So many like sources in one market that its cutoff is all but fixed, as section 5 assumes."""
    spending = np.array([sources * rate * cost * shape / (shape - 1)])
    streams = np.random.SeedSequence(10).spawn(sources)
    entry = solve_entry(np.ones((1, sources)), spending, np.array([cost]), shape, streams, 10**7)
    return pd.DataFrame({"importer": "A", "firms": entry.firms[0], "trade": entry.flows[0]})


def moments() -> Iterator[Check]:
    """Variances are checked at a shape of 5: a sample variance has no error bound below 4."""
    rate, cost = 2.0, 0.3
    for shape in (SHAPE, 5.0):
        market = _crowded_market(shape, 40_000, rate, cost)
        firms, trade, selling = market["firms"], market["trade"], market[market["firms"] > 0]
        sales, per_firm = selling["trade"] / selling["firms"], cost * shape / (shape - 1)
        scaled = hp.gravity.scaled_trade(market, {"A": cost}, shape=shape)
        ratio = shape * (shape - 2) / (shape - 1) ** 2
        # Name, theory, simulated, tolerance, and a wrong statistic with its name.
        rows = [
            ("(10) mean sales", per_firm, sales.mean(), 0.02, "median", sales.median()),
            ("(12) zeros", np.exp(-rate), (firms == 0).mean(), 0.05, "ones", (firms == 1).mean()),
            ("(13) mean firms", rate, firms.mean(), 0.02, "sellers only", selling["firms"].mean()),
            ("(13) variance of firms", rate, firms.var(), 0.03,
             "sellers only", selling["firms"].var()),
            ("(14) mean trade over mean firms", per_firm, trade.mean() / firms.mean(), 0.02,
             "sellers only", selling["trade"].mean() / firms.mean()),
            ("(19) mean of scaled trade", ratio * rate, scaled.mean(), 0.02,
             "without gamma", trade.mean() / per_firm),
        ]  # fmt: skip
        if shape > 4:
            spread = (sales - per_firm) ** 2
            rows += [
                ("(11) variance of mean sales, times firms", per_firm**2 / shape / (shape - 2),
                 (spread * selling["firms"]).mean(), 0.1, "not times firms", spread.mean()),
                ("(16) variance of trade", rate * cost**2 * shape / (shape - 2), trade.var(), 0.03,
                 "equal firms", (firms * per_firm).var()),
                ("(17) gamma", ratio, per_firm * trade.mean() / trade.var(), 0.03,
                 "equal firms", firms.mean() / firms.var()),
                ("(19) variance of scaled trade", ratio * rate, scaled.var(), 0.03,
                 "without gamma", (trade / per_firm).var()),
            ]  # fmt: skip
        for name, theory, ours, rtol, wrong, control in rows:
            yield close(f"{name}, shape {shape:g}", theory, ours, rtol=rtol)
            yield must_fail(close(f"  {wrong}", theory, control, rtol=rtol))


def _market_faults(world: World, draw: Any, extra: int) -> tuple[int, int, int]:
    """Markets with a firm at a loss, with room for one more, and whose sales do not add up.

    Firm by firm. `extra` lets one more firm in (1), or shuts the last one out (-1).
    """
    losses = room = gaps = 0
    flows = draw.flows.set_index(["importer", "exporter"])["trade"]
    for market, spending in world.spending.items():
        lists = [draw.firm_sales(source, market, outsiders=2) for source in world.spending.index]
        inside = np.concatenate([sales[:-2] for sales in lists])
        outside = np.sort(np.concatenate([sales[-2:] for sales in lists]))
        weakest, total = np.sort(np.partition(inside, 1)[:2]), inside.sum()
        last, best, total = {
            0: (weakest[0], outside[-1], total),
            1: (outside[-1], outside[-2], total + outside[-1]),
            -1: (weakest[1], weakest[0], total - weakest[0]),
        }[extra]
        cost = world.entry_costs[market]
        losses += last / total * spending < cost
        room += best / (total + best) * spending >= cost or best > last
        by_source = [sales[:-2].sum() for sales in lists]
        adds_up = np.allclose(by_source, flows[market], rtol=1e-10, atol=0)
        gaps += not (adds_up and abs(total / spending - 1) < 1e-10)
    return int(losses), int(room), int(gaps)


def equilibrium(size: int = 92, largest: float = 3e6) -> Iterator[Check]:
    world = make_world(size, largest)
    draw = world.draw(0)
    right, more, fewer = (_market_faults(world, draw, extra) for extra in (0, 1, -1))
    yield between("firms in the largest market", largest / 2, inf, draw.markets["firms"].max())
    yield equal("markets with a firm at a loss", 0, right[0])
    yield must_fail(between("  with one firm more", 0, size - 1, more[0]))
    yield equal("markets with room for a firm", 0, right[1])
    yield must_fail(between("  with one firm fewer", 0, size - 1, fewer[1]))
    yield equal("markets whose sales do not add up", 0, right[2])
    yield must_fail(between("  with one firm fewer", 0, size - 1, fewer[2]))


def zeros(draws: int = 20) -> Iterator[Check]:
    """Countries are alike, so only the shared best firm can set the two sides apart."""
    size, rate, random = 60, 1.5, np.random.default_rng(0)
    names, foreign = pd.Index([f"C{n:02}" for n in range(size)]), ~np.eye(size, dtype=bool)
    expected = pd.DataFrame(np.where(foreign, rate, 5000.0), names, names)
    world = World(expected, pd.Series(1.0, names), pd.DataFrame())
    firms = [world.draw(seed).flows["firms"].to_numpy() for seed in range(draws)]
    absent = np.reshape(firms, (draws, size, size)) == 0
    chance = (1 + DISPERSION * rate) ** (-1 / DISPERSION)
    independent = (random.uniform(size=absent.shape) < chance) & foreign

    def ratio(zero: np.ndarray) -> float:
        return float(zero.sum(axis=2).var(axis=1).mean() / zero.sum(axis=1).var(axis=1).mean())

    yield between("variance of exporters' zeros over importers'", 2, inf, ratio(absent))
    yield must_fail(between("  with independent pairs", 2, inf, ratio(independent)))
    share = absent[:, foreign].mean()
    yield close("(34) share of zeros", chance, share, atol=0.03)
    yield must_fail(close("  by (35), without the shock", np.exp(-rate), share, atol=0.03))


def _layout(data: pd.DataFrame, models: Mapping[str, Any]) -> pd.DataFrame:
    """Estimates, their errors, the implied dispersion and the observations, by estimator."""
    positive = data.query("trade > 0 and exporter != importer")
    logs = hp.ols(f"log(trade) ~ {' + '.join(SLOPES)} | exporter + importer", positive)
    columns = {}
    for title, fit in ({"OLS": logs} | {name: m.fit for name, m in models.items()}).items():
        column = {}
        for term in SLOPES:
            column |= {term: fit.coef()[term], f"se {term}": fit.se()[term]}
        implied = models[title].implied_dispersion if title in models else np.nan
        columns[title] = column | {"dispersion": implied, "observations": fit.nobs}
    return pd.DataFrame(columns)


def _estimates(data: pd.DataFrame, costs: pd.Series, titles: Any = COLUMNS) -> dict[str, Any]:
    options = {title: {"dispersion": value} for title, value in COLUMNS.items()}
    options["Weighted"] = {"dispersion_weights": "variance"}
    with warnings.catch_warnings():  # how far the paper's weights miss is measured here
        warnings.filterwarnings("ignore", "The implied dispersion rests on")
        return {t: hp.gravity.finite_firms(FORMULA, data, costs, **options[t]) for t in titles}


def _level(tables: list[pd.DataFrame]) -> Iterator[Check | Table]:
    """Fitted effects absorb some of the variance, so even the weighted estimate falls short."""
    draws = pd.DataFrame([table.loc["dispersion", ["QGPML", "Weighted"]] for table in tables])
    yield Table("Dispersion on unequal flows", draws.agg(["min", "mean", "max"]).round(3))
    worst = (draws / DISPERSION - 1).abs().max()
    yield between("weighted dispersion, worst relative error", 0, 0.2, worst["Weighted"])
    yield must_fail(between("  with the weights of (32)", 0, 0.2, worst["QGPML"]))


def monte_carlo(samples: int = 12) -> Iterator[Check | Table]:
    """As in the paper, entry costs are estimated from the firms of four exporters."""
    world, tables = make_world(largest=3e5), []
    for seed in range(samples):
        data = world.sample(seed)
        observed = data[data["exporter"].isin(["C60", "C70", "C80", "C90"])]
        costs = hp.gravity.entry_costs(observed, firms="firms", exporter="exporter")
        titles = COLUMNS if seed == 0 else ("Poisson", "QGPML")
        tables.append(_layout(data, _estimates(data, costs, [*titles, "Weighted"])))
    truth = pd.Series(SLOPES | {"dispersion": DISPERSION}, name="True")
    first = pd.concat([tables[0], truth], axis=1)[["True", *tables[0]]]
    yield Table("Table 6's layout: one draw of a made-up world of 92 countries", first.round(4))
    runs = pd.concat(tables).groupby(level=0, sort=False)
    mean, spread = runs.mean()[["OLS", "Poisson", "QGPML", "Weighted"]], runs.std()
    yield Table(f"Means of {samples} draws", mean.round(4))
    # Not unbiased: the mean is up to 3% too large, and the paper's own draw is 4.5% off.
    yield from _recovery(mean, samples, allowance=0.045)
    yield from _level(tables)
    implied = mean.loc["dispersion"]
    yield between("dispersion, QGPML over Poisson", 2, inf, implied["QGPML"] / implied["Poisson"])
    gain = spread.at["log_dist", "Poisson"] / spread.at["log_dist", "QGPML"]
    yield between("spread of Poisson's distance over QGPML's", 1, inf, gain)


def _recovery(mean: pd.DataFrame, samples: int, allowance: float) -> Iterator[Check]:
    for term, slope in SLOPES.items():
        noise = round(3 * mean.at[f"se {term}", "QGPML"] / samples**0.5, 3)
        limits = {"atol": noise, "rtol": allowance}
        yield close(f"QGPML {term}", slope, mean.at[term, "QGPML"], **limits)
        if term != "no_border":  # its error is too wide to show the bias of OLS
            yield must_fail(close("  OLS without zeros", slope, mean.at[term, "OLS"], **limits))


def independent_firms(samples: int = 12) -> Iterator[Check | Table]:
    """With given cutoffs and each pair's own firms, the slopes get no allowance for bias."""
    world, random, tables = make_world(), np.random.default_rng(6), []
    pairs = world.geography.assign(rate=world.expected_firms.to_numpy().ravel())
    pairs = pairs.query("exporter != importer")
    for _ in range(samples):
        firms = random.poisson(pairs["rate"] * random.gamma(1 / DISPERSION, DISPERSION, len(pairs)))
        rows = np.repeat(np.arange(len(pairs)), firms)
        sales = np.bincount(rows, 1 + random.pareto(SHAPE, len(rows)), len(pairs))
        data = pairs.assign(trade=sales * pairs["importer"].map(world.entry_costs))
        tables.append(_layout(data, _estimates(data, world.entry_costs, ["QGPML", "Weighted"])))
    yield from _recovery(pd.concat(tables).groupby(level=0).mean(), samples, allowance=0)
    yield from _level(tables)


def dispersion(samples: int = 4) -> Iterator[Check]:
    """Flows of like size, so that (32) rests on many. Table 6 is 0.111 short of the truth.

    With few firms to a pair it falls short: exporter effects absorb the luck of the firms.
    """
    world = make_world()

    def estimate(firms: float, seed: int) -> float:
        expected = (firms * world.expected_firms**0.05).mask(np.eye(92, dtype=bool), 2e4)
        data = world._replace(expected_firms=expected).sample(seed)
        return float(hp.gravity.finite_firms(FORMULA, data, world.entry_costs).dispersion)

    ours = float(np.mean([estimate(1000, seed) for seed in range(samples)]))
    yield close("QGPML dispersion, 1,000 firms to a pair", DISPERSION, ours, atol=0.111)
    yield must_fail(close("  with 5", DISPERSION, estimate(5, 0), atol=0.111))


def flows_of_1992() -> Iterator[Check | Table]:
    """Not the paper's flows, which are not available: only its qualitative claims are judged."""
    panel = read_table("advanced_guide", "panel")
    shared = panel["exporter"].isin(MEAN_SALES) & panel["importer"].isin(MEAN_SALES)
    data = panel[shared & (panel["year"] == 1992)].eval(
        "log_dist = log(dist)\nno_border = 1 - cntg\nno_language = 1 - lang"
    )
    sales = pd.DataFrame(list(MEAN_SALES.items()), columns=["importer", "mean_sales"])
    models = _estimates(data, hp.gravity.entry_costs(sales))
    table, best, poisson = _layout(data, models), models["QGPML"], models["Poisson"]
    title = "Table 4's layout on the Advanced Guide's 57 shared countries: NOT the paper's data"
    yield Table(title, table.round(4))
    yield close("fixed point", best.dispersion, best.implied_dispersion, rtol=1e-5)
    yield must_fail(close("  at 0.1", 0.1, models["0.1"].implied_dispersion, rtol=1e-5))
    distance = table.loc["log_dist"]
    half = abs(distance["OLS"] - distance["Poisson"]) / 2
    yield close("QGPML's distance is nearer OLS", distance["OLS"], distance["QGPML"], atol=half)
    yield must_fail(close("  at 0.0001", distance["OLS"], distance["0.0001"], atol=half))
    shares = {"QGPML": best.zero_histogram(), "Poisson": poisson.zero_histogram()}
    yield Table("Probabilities of zero, on the same data", pd.concat(shares, axis=1).round(3))
    moments = best.simulate_zeros(2000).moments
    yield Table("Zeros per country, on the same data", moments.T.round(2))
    for column in ("actual_variance", "simulated_variance"):
        ratio = moments.at["exporter", column] / moments.at["importer", column]
        yield between(f"{column}, exporters over importers", 1, inf, ratio)


SLOW = True
_OF_MODEL = (gamma, moments, equilibrium, zeros)
_OF_ESTIMATOR = (monte_carlo, independent_firms, dispersion, flows_of_1992)
CASES = {case.__name__: case for case in (*_OF_MODEL, *_OF_ESTIMATOR)}
