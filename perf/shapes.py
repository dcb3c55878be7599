"""Panels shaped like applied work other than plain gravity. `scale` multiplies the rows."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from perf.model import Model

Panel = tuple[pd.DataFrame, Model]


class _Simulation:
    """Ids first, then regressors, then counts whose index holds a draw for every effect."""

    def __init__(self) -> None:
        self.random = np.random.default_rng(7)
        self.frame = pd.DataFrame()

    def grid(self, **counts: float) -> None:
        """Cross the rows so far with every combination of these ids."""
        sizes = [max(round(count), 4) for count in counts.values()]
        cells = pd.DataFrame(
            dict(zip(counts, np.indices(sizes, np.int32).reshape(len(sizes), -1), strict=True))
        )
        self.frame = self.frame.merge(cells, how="cross") if len(self.frame) else cells

    def skewed(self, levels: float, power: float, rows: int | None = None) -> np.ndarray:
        """Ids whose frequencies follow Zipf's law."""
        shares = np.cumsum(np.arange(5.0, 5 + max(levels, 4)) ** -power)
        draws = self.random.random(rows or len(self.frame)) * shares[-1]
        return np.searchsorted(shares, draws).astype(np.int32)

    def normal(self, term: str = "") -> np.ndarray:
        """One draw for each level of a term, or for each row."""
        if not term:
            return self.random.standard_normal(len(self.frame))
        levels = self.frame.groupby(term.split("^"), sort=False).ngroup().to_numpy()
        return self.random.standard_normal(levels.max() + 1)[levels]

    def panel(
        self,
        base: float | np.ndarray,
        slopes: Mapping[str, float],
        spreads: Mapping[str, float],
        cluster: str,
    ) -> Panel:
        """`spreads` has the model's effects. A trend is in the model but not in the truth."""
        index = base + sum(slope * self.frame[name].to_numpy() for name, slope in slopes.items())
        for term, spread in spreads.items():
            index += spread * self.normal(term.partition("[")[0])
        means = np.exp(index) * self.random.gamma(3, 1 / 3, len(index))
        self.frame["y"] = self.random.poisson(means).astype(float)
        return self.frame, Model("y", list(slopes), list(spreads), cluster)


def customs(scale: float) -> Panel:
    """Firms export a few neighbouring products to a few markets."""
    sim, links = _Simulation(), round(260_000 * scale)
    firm = sim.skewed(links / 6, 0.8, links)
    core = sim.random.integers(3000, size=firm.max() + 1)[firm]
    ids = {"firm": firm, "product": (core + sim.skewed(30, 1.5, links)) % 3000}
    sim.frame = pd.DataFrame({**ids, "market": sim.skewed(150, 1, links)}).drop_duplicates()
    sim.grid(year=8)
    sim.frame["tariff"], sim.frame["x"] = (
        np.abs(sim.normal("product^market^year")) / 10,
        sim.normal(),
    )
    spreads = {"firm^product^market": 2, "firm^year": 0.7, "market^year": 0.3, "product^year": 0.3}
    return sim.panel(1, {"tariff": -2, "x": 0.1}, spreads, "firm")


def _countries(sim: _Simulation, spread: float) -> np.ndarray:
    exporter, importer = sim.frame["exporter"].to_numpy(), sim.frame["importer"].to_numpy()
    sizes = spread * sim.random.standard_normal(exporter.max() + 1)
    sim.frame["pair"] = exporter * len(sizes) + importer
    sim.frame["tariff"] = sim.random.exponential(0.06, len(exporter))
    return sizes[exporter] + sizes[importer]


def four_way(scale: float) -> Panel:
    """Trade by product, mostly zeros, with every three-way effect."""
    sim = _Simulation()
    sim.grid(
        product=80 * max(scale, 0.05),
        exporter=50 * min(20 * scale, 1) ** 0.5,
        importer=50 * min(20 * scale, 1) ** 0.5,
        year=10,
    )
    base = _countries(sim, 1.5) + 2 * sim.normal("exporter^product") - 1
    sim.frame["barrier"] = 1.0 * (sim.normal() > 1.3)
    spreads = {
        "exporter^product^year": 0.1,
        "importer^product^year": 0.3,
        "exporter^importer^product": 1.5,
        "exporter^importer^year": 0.3,
    }
    return sim.panel(base, {"tariff": -3, "barrier": -0.2}, spreads, "pair")


def pair_trends(scale: float) -> Panel:
    """Gravity in which each pair has a trend."""
    sim = _Simulation()
    sim.grid(exporter=150 * scale**0.5, importer=150 * scale**0.5, year=25)
    base = _countries(sim, 2) + 2.5
    sim.frame["rta"] = 1.0 * (sim.frame["year"] > 25 + 12 * sim.normal("pair"))
    spreads = {"exporter^year": 0.3, "importer^year": 0.3, "pair[year]": 2}
    return sim.panel(base, {"rta": 0.3, "tariff": -4}, spreads, "pair")


def migration(scale: float) -> Panel:
    """Three-way gravity in which most pairs never have a flow."""
    sim = _Simulation()
    sim.grid(exporter=220 * scale**0.5, importer=220 * scale**0.5, year=20)
    spreads = {"exporter^year": 0.7, "importer^year": 0.7, "pair": 2}
    return sim.panel(_countries(sim, 2) - 5, {"tariff": -4}, spreads, "pair")


def commuting(scale: float) -> Panel:
    """All pairs of a city's tracts, nine in ten with no commuter."""
    sim = _Simulation()
    sim.grid(home=2000 * scale**0.5, work=2000 * scale**0.5)
    places = 60 * sim.random.random((sim.frame["home"].max() + 1, 2)) @ [1, 1j]
    sim.frame["log_time"] = np.log(2 + abs(places[sim.frame["home"]] - places[sim.frame["work"]]))
    return sim.panel(2.5, {"log_time": -1.8}, {"home": 0.6, "work": 1.5}, "home")


def daily(scale: float) -> Panel:
    """Deaths by county and day, on nine bins of temperature."""
    sim = _Simulation()
    sim.grid(county=1000 * scale**0.5, day=2190 * scale**0.5)
    year, day = np.divmod(sim.frame["day"].to_numpy(), 365)
    sim.frame["year"], sim.frame["month"] = year, day * 12 // 365
    heat = 4 * (sim.normal("county") + sim.normal()) - 10 * np.cos(2 * np.pi * day / 365)
    bins = np.clip(heat // 4, -5, 4)
    slopes = {f"bin{step + 5}": 0.015 * step**2 for step in range(-5, 5) if step}
    sim.frame = sim.frame.assign(**{name: 1.0 * (bins == int(name[3:]) - 5) for name in slopes})
    spreads = {"county^month": 0.05, "county^year": 0.05, "day": 0.05}
    return sim.panel(1.3 * sim.normal("county"), slopes, spreads, "county")


def staggered(scale: float, years: int = 20) -> Panel:
    """One dummy for each treated cohort and year: 153 over 20 years."""
    sim = _Simulation()
    sim.grid(unit=25_000 * scale, year=years)
    unit, year = sim.frame["unit"].to_numpy(), sim.frame["year"].to_numpy()
    cohort = 3 + unit % (years + 3)
    cells = {
        f"from{start}_in{now}": ((cohort == start) & (year == now)).astype(np.int8)
        for start in range(3, years)
        for now in range(start, years)
    }
    sim.frame = pd.concat([sim.frame, pd.DataFrame(cells)], axis=1)
    return sim.panel(0.3, dict.fromkeys(cells, 0.2), {"unit": 1, "year": 0.1}, "unit")


def crossed(scale: float) -> Panel:
    """Four effects that share no id, and heavy tails."""
    sim, rows = _Simulation(), round(1e6 * scale)
    levels = {"a": rows / 20, "b": rows / 100, "c": 2000 * min(scale, 1), "d": 300 * min(scale, 1)}
    sim.frame = pd.DataFrame({name: sim.skewed(count, 0.7, rows) for name, count in levels.items()})
    sim.frame["x1"], sim.frame["x2"] = sim.normal(), sim.normal()
    return sim.panel(0, {"x1": 0.3, "x2": -0.2}, dict.fromkeys(levels, 1.3), "a")


def firm_trends(scale: float) -> Panel:
    """Patents by firms that enter and leave, each with a trend."""
    sim, firms = _Simulation(), round(100_000 * scale)
    ids = {"industry": sim.skewed(400, 1, firms), "region": sim.skewed(250, 1, firms)}
    sim.frame = pd.DataFrame({"firm": np.arange(firms), **ids})
    sim.grid(year=20)
    alive = abs(sim.frame["year"] - 10 - 5 * sim.normal("firm")) < 6
    sim.frame = sim.frame[alive].reset_index(drop=True)
    sim.frame["x"] = sim.normal()
    spreads = {"firm[year]": 1.8, "industry^year": 0.3, "region^year": 0.3}
    return sim.panel(-0.5, {"x": 0.2}, spreads, "firm")


def scanner(scale: float) -> Panel:
    """Weekly sales of the products that each store stocks, with five effects."""
    sim, links = _Simulation(), round(40_000 * scale)
    ids = {
        "store": sim.skewed(links / 80, 0.5, links),
        "product": sim.skewed(links / 15, 0.9, links),
    }
    sim.frame = pd.DataFrame(ids).drop_duplicates()
    sim.frame["chain"], sim.frame["brand"] = sim.frame["store"] % 25, sim.frame["product"] // 12
    sim.grid(week=40)
    sim.frame["season"], sim.frame["price"] = sim.frame["week"] // 10, 0.2 * sim.normal()
    spreads = {
        "store^product": 1.8,
        "product^week": 0.4,
        "store^week": 0.2,
        "chain^brand^season": 0.3,
        "store^season": 0.1,
    }
    return sim.panel(-0.5, {"price": -2}, spreads, "store")


def hospitals(scale: float) -> Panel:
    """Stays by doctor and diagnosis, where a few doctors also work in a nearby hospital."""
    sim, rows = _Simulation(), round(1e6 * scale)
    hospital, diagnosis = sim.skewed(rows / 500, 0.8, rows), sim.skewed(800, 1, rows)
    visiting = (sim.random.random(rows) < 0.05) * sim.random.integers(5, size=rows)
    doctor = 20 * (hospital + visiting) + sim.random.integers(20, size=rows)
    month = sim.random.integers(60, size=rows)
    sim.frame = pd.DataFrame(
        {"hospital": hospital, "doctor": doctor, "diagnosis": diagnosis, "month": month}
    )
    slopes = {f"x{number}": 0.2 for number in range(4)}
    sim.frame = sim.frame.assign(**{name: sim.normal() for name in slopes})
    return sim.panel(0, slopes, {"doctor": 1, "hospital^month": 1, "diagnosis": 1}, "hospital")


SHAPES: dict[str, Callable[[float], Panel]] = {
    shape.__name__: shape
    for shape in (
        *(customs, four_way, commuting, daily, staggered, crossed, pair_trends),
        *(migration, firm_trends, scanner, hospitals),
    )
}
