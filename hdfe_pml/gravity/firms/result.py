"""The estimated finite-firm model, and what follows from it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats
from hdfe_pml.display.axes import axes_or_new
from hdfe_pml.errors import DataError, listed
from hdfe_pml.gravity.firms import scaling, zeros
from hdfe_pml.gravity.firms.equilibrium import (
    MAX_FIRMS,
    FiniteFirmEquilibrium,
    finite_firm_equilibrium,
)
from hdfe_pml.gravity.tables.pairs import Pairs
from hdfe_pml.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGES = np.linspace(0, 1, 11)
_KINDS = {"zero": "Pairs without trade", "positive": "Pairs with trade"}


@dataclass(frozen=True, repr=False, eq=False)
class FiniteFirmFit:
    """Gravity on scaled trade.

    Attributes:
        fit: The regression, as `hp.ppml` or `hp.negbin` returns it.
        dispersion: The variance of the trade-cost shock that the fit assumes, as do its zeros.
        implied_dispersion: The variance that its residuals imply, which can be negative.
        shape: The Pareto shape of sales.
    """

    fit: Fit
    dispersion: float
    implied_dispersion: float
    shape: float
    _pairs: Pairs  # the foreign ones
    _index: pd.Index
    _flows: Floats  # exporters in rows; NaN where home sales were not given
    _costs: Floats
    _means: Floats  # of scaled trade, by foreign row
    _cautions: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        """The regression's notes, and whether a few flows decide the implied dispersion."""
        return [*self.fit.notes, *self._cautions]

    @property
    def gamma(self) -> float:
        """Expected scaled trade per expected firm (17)."""
        return scaling.gamma(self.shape)

    @property
    def pairs(self) -> pd.DataFrame:
        """The input's foreign rows, with their expected firms and probabilities of a zero."""
        pairs, expected = self._pairs, self._means / self.gamma
        trade = pairs.gather(self._flows)
        columns = {
            "exporter": pairs.countries[pairs.exporter],
            "importer": pairs.countries[pairs.importer],
            "trade": trade,
            "scaled_trade": scaling.scale(trade, self._costs[pairs.importer], self.shape),
            "expected_firms": expected,
            "zero_probability": zeros.zero_probability(expected, self.dispersion),
        }
        return pd.DataFrame(columns, self._index)

    def zero_histogram(self) -> pd.DataFrame:
        """Shares of the `zero` and of the `positive` flows, by tenth of the probability of zero."""
        pairs, shares = self.pairs, {}
        for kind, rows in zip(_KINDS, (pairs["trade"] == 0, pairs["trade"] > 0), strict=True):
            counts = np.histogram(pairs["zero_probability"].to_numpy()[rows], _EDGES)[0]
            shares[kind] = counts / (counts.sum() or np.nan)
        labels = [f"{low:.1f} to {low + 0.1:.1f}" for low in _EDGES[:-1]]
        return pd.DataFrame(shares, pd.Index(labels, name="zero_probability"))

    def plot_zero_probabilities(self, *, ax: "Axes | None" = None) -> "Axes":
        """`zero_histogram` as bars: the paper's Figures 2 and 3, or 4 and 5 for Poisson.

        Args:
            ax: Matplotlib's Axes to draw on. By default, a new figure's.
        """
        shares, ax = self.zero_histogram(), axes_or_new(ax, height=3.6)
        for (kind, label), shift in zip(_KINDS.items(), (0.032, 0.068), strict=True):
            ax.bar(_EDGES[:-1] + shift, shares[kind], 0.036, label=label)
        ax.set(xlabel="Estimated probability of zero trade", xticks=_EDGES)
        ax.set_ylabel("Share of the pairs of each kind")
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
        return ax

    def simulate_zeros(self, draws: int = 10_000, *, seed: int = 0) -> zeros.SimulatedZeros:
        """Each country's number of zeros as an exporter and as an importer (section 6.3).

        Args:
            draws: How many worlds.
            seed: Of the random draws.
        """
        expected = self._pairs.spread(self._means / self.gamma)
        countries, is_zero = self._pairs.countries, self._flows == 0
        return zeros.simulate_zeros(countries, expected, is_zero, self.dispersion, draws, seed)

    def equilibrium(self, *, seed: int = 0, max_firms: int = MAX_FIRMS) -> FiniteFirmEquilibrium:
        """One world drawn from the estimates (38), at the data's spending. It needs home sales.

        Args:
            seed: Of the random draws.
            max_firms: A guard on memory: to need more is an error.
        """
        countries, home = self._pairs.countries, self._flows.diagonal()
        if len(lacking := countries[~(home > 0)]):
            raise DataError(
                f"The equilibrium needs positive home sales, which {listed(lacking)} lack. Add a "
                "row with the country as both exporter and importer, whose flow is gross output "
                "less exports."
            )
        # Each row of (38) times its market's cutoff, which changes no sale and no entry decision.
        scaled = self._pairs.spread(self._means)
        np.fill_diagonal(scaled, scaling.scale(home, self._costs, self.shape))
        return finite_firm_equilibrium(
            pd.DataFrame(scaled.T / self.gamma, countries, countries),
            pd.Series(self._flows.sum(axis=0), countries),
            pd.Series(self._costs, countries),
            shape=self.shape,
            dispersion=self.dispersion,
            seed=seed,
            max_firms=max_firms,
        )

    def __repr__(self) -> str:
        pairs = self.pairs
        terms = self.fit.tidy().drop(index="Intercept").rename_axis(None)
        lines = [
            f"Finite-firm gravity: {len(self._costs):,} countries, {len(pairs):,} foreign pairs, "
            f"{self.fit.nobs:,} used",
            f"Shape {self.shape:g}, gamma {self.gamma:.4f}",
            f"Dispersion: {self.dispersion:.4g} assumed, {self.implied_dispersion:.4g} implied",
            f"Zeros: {(pairs['trade'] == 0).sum():,} actual, "
            f"{pairs['zero_probability'].sum():,.1f} expected",
        ]
        if len(terms):
            lines += ["", terms.to_string(float_format="{:.4f}".format)]
        return "\n".join([*lines, *self.notes])
