"""Simulated trade panels with known coefficients."""

from dataclasses import dataclass
from itertools import islice, product
from string import ascii_uppercase
from typing import Literal

import numpy as np
import pandas as pd

from hdfe_pml.errors import SpecificationError, require_choice, whole_number

_FIRST_YEAR = 2000
_EARTH_RADIUS = 6371.0
_DISTANCE_ELASTICITY = -1.0
_BORDER_EFFECT = -2.5
_DEMAND_SHAPE = 8.0  # of the gamma shock to the number of consignments
_VALUE_NOISE = 0.2  # standard deviation of the log value of a consignment
_BLOCK_ROWS = 1 << 20  # rows drawn at a time, so that temporaries stay small
_PILOT_ROWS = 50_000


@dataclass(frozen=True)
class _World:
    """Everything that is constant within a pair or a country-year."""

    supply: np.ndarray  # sector, exporter, year
    demand: np.ndarray  # sector, importer, year
    affinity: np.ndarray  # sector, exporter, importer
    distance: np.ndarray  # exporter, importer
    agreement_start: np.ndarray  # exporter, importer; in years since the first
    protection: np.ndarray  # importer's mean log tariff
    truth: dict[str, float]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.affinity.shape, self.supply.shape[2])


def simulate_gravity(
    countries: int = 30,
    years: int = 10,
    sectors: int = 1,
    *,
    seed: int = 0,
    zero_share: float = 1 / 3,
    keep: float = 1.0,
    extra_regressors: int = 0,
    size_spread: float = 2.0,
    ids: Literal["string", "integer"] = "string",
) -> pd.DataFrame:
    """Draw a panel of bilateral trade, home sales included, with its rows in random order.

    This model is correctly specified, and `frame.attrs["truth"]` holds its coefficients, 0.4 and
    -4::

        trade ~ rta + log_tariff | exporter^year + importer^year + exporter^importer

    `dist` (km, elasticity -1) and `border` (1 for international flows, coefficient -2.5) act
    through the pair effect. Flows span many orders of magnitude, home sales dominate, and the zeros
    fall on small and remote pairs.

    Args:
        countries: How many. They are named AAA, AAB and so on.
        years: How many, from 2000.
        sectors: With several there is a `sector` column, and each effect varies by sector too.
        seed: Of the random draws.
        zero_share: The expected share of zero flows.
        keep: The share of rows that are kept, at random.
        extra_regressors: How many columns `x1`, `x2`, ... to add to the model and the truth.
        size_spread: The deviation of countries' log size. At 2, as in world trade, a few flows
            carry most of the weight, and clustered errors are too small: use `Jackknife`.
        ids: `"string"`, or `"integer"` to number the countries.
    """
    whole_number("countries", countries, 2)
    whole_number("years", years, 1)
    whole_number("sectors", sectors, 1)
    whole_number("seed", seed, 0)
    whole_number("extra_regressors", extra_regressors, 0)
    _check_proportions(zero_share, keep, size_spread)
    require_choice("ids", ids, ["string", "integer"])
    if ids == "string" and countries > 26**3:
        raise SpecificationError(
            f"Three letters cannot name {countries:,} countries. Pass ids='integer'."
        )
    rng = np.random.default_rng(seed)
    world = _draw_world(rng, countries, years, sectors, extra_regressors, size_spread)
    n_cells = sectors * countries * countries * years
    cells = rng.permutation(n_cells)[: max(1, round(keep * n_cells))]
    pilot, pilot_mean = _draw_rows(rng, world, rng.integers(n_cells, size=_PILOT_ROWS))
    consignment = _consignment_value(pilot_mean, zero_share)

    columns = {name: np.empty(cells.size, values.dtype) for name, values in pilot.items()}
    columns["trade"] = np.empty(cells.size)
    for start in range(0, cells.size, _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block, mean = _draw_rows(rng, world, cells[rows])
        block["trade"] = _draw_flows(rng, mean, consignment)
        for name, values in block.items():
            columns[name][rows] = values

    keys = ["exporter", "importer", "year", *(["sector"] if sectors > 1 else [])]
    order = [*keys, "trade", "rta", "log_tariff", "dist", "border", *list(world.truth)[2:]]
    frame = pd.DataFrame({name: columns[name] for name in order}, copy=False)
    if ids == "string":
        triples = islice(product(ascii_uppercase, repeat=3), countries)
        codes = pd.Index(["".join(letters) for letters in triples])
        for side in ("exporter", "importer"):
            frame[side] = codes.take(columns[side])
    frame.attrs["truth"] = world.truth
    return frame


def _check_proportions(zero_share: float, keep: float, size_spread: float) -> None:
    if not (isinstance(zero_share, int | float) and 0 <= zero_share < 1):
        raise SpecificationError(f"zero_share must be at least 0 and below 1, not {zero_share!r}.")
    if not (isinstance(keep, int | float) and 0 < keep <= 1):
        raise SpecificationError(f"keep must be above 0 and at most 1, not {keep!r}.")
    if not (isinstance(size_spread, int | float) and 0 <= size_spread <= 10):
        raise SpecificationError(f"size_spread must be from 0 to 10, not {size_spread!r}.")


def _draw_world(
    rng: np.random.Generator,
    countries: int,
    years: int,
    sectors: int,
    extra_regressors: int,
    size_spread: float,
) -> _World:
    # Countries lie on a globe, gathered around six continents.
    continents = rng.normal(size=(6, 3))
    place = continents[rng.integers(6, size=countries)] + 0.5 * rng.normal(size=(countries, 3))
    place /= np.linalg.norm(place, axis=1, keepdims=True)
    distance = 150 + _EARTH_RADIUS * np.arccos(np.clip(place @ place.T, -1, 1))
    abroad = ~np.eye(countries, dtype=bool)

    # Neighbours sign more often. A quarter of the agreements predate the panel.
    signs = rng.random(distance.shape) < 0.15 + 0.6 * np.exp(-distance / 3000)
    start = np.where(signs & abroad, rng.uniform(-1 / 3, 1, distance.shape) * (years - 1), np.inf)
    start = np.where(np.tri(countries, dtype=bool), start, start.T)

    log_size = size_spread * rng.normal(size=(countries, 1))

    def draw_path() -> np.ndarray:
        advantage = 0.8 * rng.normal(size=(sectors, countries, 1))
        growth = rng.normal(0.02, 0.1, (sectors, countries, years))
        return log_size + advantage + growth.cumsum(axis=2)

    geography = _DISTANCE_ELASTICITY * np.log(distance / 1000) + _BORDER_EFFECT * abroad
    extra = {f"x{k}": 0.04 if k % 2 else -0.04 for k in range(1, extra_regressors + 1)}
    return _World(
        supply=draw_path(),
        demand=draw_path(),
        affinity=8 + geography + rng.normal(size=(sectors, countries, countries)),
        distance=distance,
        agreement_start=start,
        protection=rng.uniform(0.02, 0.12, countries),
        truth={"rta": 0.4, "log_tariff": -4.0, **extra},
    )


def _draw_rows(
    rng: np.random.Generator, world: _World, cells: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The ids and regressors of some cells of the panel, and their expected flows."""
    sector, exporter, importer, year = np.unravel_index(cells, world.shape)
    abroad = exporter != importer
    rta = year >= world.agreement_start[exporter, importer]
    mean_tariff = world.protection[importer] * abroad * np.where(rta, 0.5, 1.0)
    columns = {
        "exporter": exporter.astype(np.int32),
        "importer": importer.astype(np.int32),
        "year": (year + _FIRST_YEAR).astype(np.int32),
        "sector": sector.astype(np.int32),
        "rta": rta.astype(np.int8),
        "log_tariff": rng.exponential(mean_tariff),
        "dist": world.distance[exporter, importer],
        "border": abroad.astype(np.int8),
    }
    supply = world.supply[sector, exporter, year]
    index = supply + world.demand[sector, importer, year]
    index += world.affinity[sector, exporter, importer]
    for name, coefficient in world.truth.items():
        if name not in columns:
            # Correlated with an effect, so that failing to absorb it biases the slope.
            columns[name] = rng.normal(0.2 * supply)
        index += coefficient * columns[name]
    return columns, np.exp(index)


def _consignment_value(mean: np.ndarray, zero_share: float) -> float:
    """The size of consignment at which `zero_share` of the flows are expected to have none."""
    if zero_share == 0:
        return 0.0
    # Counts stay below the largest that the Poisson sampler can draw.
    low, high = np.log(mean.max()) - 35, np.log(mean.max()) + 35
    for _ in range(30):
        middle = (low + high) / 2
        chance_of_none = (1 + mean * np.exp(-middle) / _DEMAND_SHAPE) ** -_DEMAND_SHAPE
        low, high = (middle, high) if chance_of_none.mean() < zero_share else (low, middle)
    return float(np.exp(high))


def _draw_flows(rng: np.random.Generator, mean: np.ndarray, consignment: float) -> np.ndarray:
    """Flows with expectation `mean`. Goods travel in whole consignments, hence the zeros."""
    wanted = mean * rng.gamma(_DEMAND_SHAPE, 1 / _DEMAND_SHAPE, mean.size)
    shipped = consignment * rng.poisson(wanted / consignment) if consignment else wanted
    return shipped * rng.lognormal(-(_VALUE_NOISE**2) / 2, _VALUE_NOISE, mean.size)
