"""One draw of the equilibrium with a whole number of firms (section 7)."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats
from hdfe_pml.errors import DataError, listed, plural, unknown_name, whole_number
from hdfe_pml.gravity.arguments import SHAPE, checked_dispersion, checked_shape
from hdfe_pml.gravity.firms.entry import Entry, arrivals, solve_entry
from hdfe_pml.gravity.firms.zeros import cost_shocks
from hdfe_pml.gravity.tables.matrices import positive_values, trade_matrix
from hdfe_pml.gravity.tables.sources import ByCountry, Data
from hdfe_pml.runtime.progress import showing_progress

MAX_FIRMS = 100_000_000


@dataclass(frozen=True, repr=False, eq=False)
class FiniteFirmEquilibrium:
    """A simulated world with given spending, in which firms' sales have the Pareto `shape`."""

    _countries: pd.Index
    _entry: Entry
    _competitiveness: Floats
    _costs: Floats
    _streams: list[np.random.SeedSequence]
    shape: float

    @property
    def flows(self) -> pd.DataFrame:
        """A row for each pair: `trade`, `firms`, `mean_sales` and the drawn `competitiveness`."""
        trade, firms = self._entry.flows.T.ravel(), self._entry.firms.T.ravel()
        pairs = pd.MultiIndex.from_product([self._countries] * 2, names=["exporter", "importer"])
        return pairs.to_frame(index=False).assign(
            trade=trade,
            firms=firms,
            mean_sales=trade / np.where(firms > 0, firms, np.nan),
            competitiveness=self._competitiveness.T.flatten(),
        )

    @property
    def markets(self) -> pd.DataFrame:
        """A row for each market. `cutoff` is the break-even cost to the power theta (47)."""
        columns = {
            "spending": self._entry.flows.sum(axis=1),
            "entry_cost": self._costs,
            "firms": self._entry.firms.sum(axis=1),
            "cutoff": self._entry.cutoffs,
        }
        return pd.DataFrame(columns, self._countries.rename("country"))

    def firm_sales(self, exporter: Hashable, importer: Hashable, *, outsiders: int = 0) -> Floats:
        """The sales of each firm from `exporter` in the market of `importer`, largest first.

        They are followed by what the next `outsiders` firms would sell at the same price index.
        """
        whole_number("outsiders", outsiders, 0)
        source, market = self._position(exporter), self._position(importer)
        ranks = arrivals(self._streams[source], self._entry.firms[market, source] + outsiders)
        return self._entry.sales_scale[market, source] * ranks ** (-1 / self.shape)

    def _position(self, country: Hashable) -> int:
        if country not in self._countries:
            raise unknown_name("country", country, self._countries)
        return self._countries.get_loc(country)

    def __repr__(self) -> str:
        firms, size = self._entry.firms, len(self._countries)
        zeros = np.count_nonzero(firms[~np.eye(size, dtype=bool)] == 0)
        return (
            f"Finite-firm equilibrium of {plural(size, 'market')}: "
            f"{plural(firms.sum(axis=1).max(), 'firm')} in the largest, and no trade in "
            f"{zeros:,} of {size * (size - 1):,} foreign pairs"
        )


def finite_firm_equilibrium(
    competitiveness: Data,
    spending: ByCountry,
    entry_costs: ByCountry,
    *,
    shape: float = SHAPE,
    dispersion: float = 0.0,
    seed: int = 0,
    max_firms: int = MAX_FIRMS,
) -> FiniteFirmEquilibrium:
    """Draw every firm, and find who enters each market and what they sell.

    Args:
        competitiveness: Importer by exporter, with the diagonal: the paper's Phi (5). Only the
            proportions in a row matter for trade, so expected flows or shares will do.
        spending: Each market's total, by country.
        entry_costs: By country, in the unit of spending.
        shape: The Pareto shape of sales, theta / (sigma - 1).
        dispersion: The variance of a gamma shock with mean 1 to each foreign competitiveness.
        seed: The same seed gives the same firms, in whatever order the countries come.
        max_firms: A guard on memory. To need more is an error: entry is never cut short.
    """
    shape, dispersion = checked_shape(shape, above=1), checked_dispersion(dispersion)
    whole_number("seed", seed, 0)
    whole_number("max_firms", max_firms, 1)
    table = trade_matrix(competitiveness, "competitiveness")
    order = pd.factorize(table.index, sort=True)[0].argsort()
    countries = table.index[order]
    totals = positive_values(spending, "spending", countries)
    costs = positive_values(entry_costs, "entry_costs", countries)
    if len(empty := countries[totals <= costs * (1 + 1e-12)]):
        raise DataError(
            f"Spending does not exceed one firm's entry cost in {listed(empty)}, so none would "
            "enter. Put spending and entry costs in the same unit."
        )
    of_shocks, *streams = np.random.SeedSequence(seed).spawn(len(countries) + 1)
    shocks = cost_shocks(np.random.default_rng(of_shocks), dispersion, table.shape)
    np.fill_diagonal(shocks, 1)
    drawn = table.to_numpy()[np.ix_(order, order)] * shocks
    with showing_progress("Simulating firms"):
        entry = solve_entry(drawn, totals, costs, shape, streams, max_firms)
    return FiniteFirmEquilibrium(countries, entry, drawn, costs, streams, shape)
