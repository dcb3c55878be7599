"""The Eaton-Kortum model, known up to theta, and the gains from trade."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from hdfe_pml.arrays import Floats
from hdfe_pml.errors import require_positive, whole_number
from hdfe_pml.gravity.arguments import require_labor_share, require_theta
from hdfe_pml.gravity.elasticity.economy import Economy
from hdfe_pml.gravity.elasticity.inputs import read_shares
from hdfe_pml.gravity.elasticity.printing import Printed
from hdfe_pml.gravity.tables.sources import Data
from hdfe_pml.results.fit import Fit
from hdfe_pml.results.summary import Summary


class Sample(NamedTuple):
    """Artificial data, laid out as the estimators take them."""

    shares: pd.DataFrame
    log_prices: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class EatonKortumModel(Printed):
    """What trade data tell. Square tables are importer by exporter.

    coefficients: The effects of geography on log trade, which are -theta times those on log costs.
    countries: `competitiveness` (S) and `barrier` (an effect on log trade), each with mean zero.
    scaled_costs: theta times the log trade cost.
    residual_mean, residual_sd: Of log shares, over the pairs that trade.
    fit: The regression, with standard errors. Its distance bins are relative to the first.
    observed_shares, estimator, barriers, labor_share: As given to `fit_eaton_kortum`.
    """

    observed_shares: pd.DataFrame
    coefficients: pd.Series
    countries: pd.DataFrame
    scaled_costs: pd.DataFrame
    residual_mean: float
    residual_sd: float
    estimator: str
    barriers: str
    labor_share: float
    fit: Fit

    @property
    def shares(self) -> pd.DataFrame:
        """The model's own shares."""
        return self._labelled(softmax(self._attraction(), axis=1))

    def trade_costs(self, theta: float) -> pd.DataFrame:
        """Iceberg costs at the trade elasticity `theta`: 1 at home."""
        require_theta(theta)
        return self._labelled(np.exp(self.scaled_costs.to_numpy() / theta))

    def simulate(
        self,
        theta: float,
        goods: int,
        *,
        total_goods: int | None = None,
        price_error: float = 0.0,
        seed: int = 0,
    ) -> Sample:
        """Shares, disturbed as the first step's residuals are, and the prices of some goods.

        Args:
            theta: The trade elasticity.
            goods: How many prices each country has.
            total_goods: Makes the economy finite.
            price_error: The standard deviation of independent normal errors in log prices.
            seed: Of the random draws.
        """
        require_theta(theta)
        require_positive("price_error", price_error, or_zero=True)
        whole_number("seed", seed, 0)
        draw = self._economy(goods, total_goods).draw(np.random.default_rng(seed))
        log_prices = pd.DataFrame(
            draw.log_prices(theta, price_error),
            index=self.countries.index,
            columns=pd.RangeIndex(1, goods + 1, name="good"),
        )
        return Sample(self._labelled(draw.shares), log_prices)

    def summary(self) -> Summary:
        """A table for a terminal or a notebook."""
        statistics = [
            ("Countries", f"{len(self.countries):,}"),
            ("Pairs", f"{self.fit.nobs:,}"),
            ("Residual s.d.", f"{self.residual_sd:.4f}"),
            ("Costs below 1", f"{(self.scaled_costs.to_numpy() < 0).sum():,}"),
        ]
        rows = [[str(name), f"{value:.4f}"] for name, value in self.coefficients.items()]
        table = [["", "Effect on log trade"], *rows]
        notes = [f"{name} is omitted: {reason}." for name, reason in self.fit.omitted.items()]
        title = "Eaton-Kortum gravity equation"
        return Summary(title, [self._method()], statistics, [table], notes)

    def _method(self) -> str:
        labor = f", labor share {self.labor_share:g}" if self.labor_share < 1 else ""
        return f"{self.estimator.upper()}, {self.barriers} barriers{labor}"

    def _attraction(self) -> Floats:
        return self.countries["competitiveness"].to_numpy() - self.scaled_costs.to_numpy()

    def _economy(self, goods: int, total_goods: int | None) -> Economy:
        return Economy(self._attraction(), self.residual_mean, self.residual_sd, goods, total_goods)

    def _labelled(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self.scaled_costs.index, self.scaled_costs.columns)


def gains_from_trade(shares: Data, theta: float, *, labor_share: float = 1.0) -> pd.DataFrame:
    """Each country's real income against autarky, from its home share.

    `gain` is the rise from autarky and `autarky_loss` the fall on returning to it, as fractions.

    Args:
        shares: Of spending, importer by exporter.
        theta: The trade elasticity.
        labor_share: Below 1, adds traded intermediates, as in Eaton and Kortum (2002).
    """
    require_theta(theta)
    require_labor_share(labor_share)
    matrix = read_shares(shares)
    home = matrix.to_numpy().diagonal()
    log_gain = -np.log(home) / (theta * labor_share)
    columns = {
        "home_share": home,
        "log_gain": log_gain,
        "gain": np.expm1(log_gain),
        "autarky_loss": -np.expm1(-log_gain),
    }
    return pd.DataFrame(columns, index=matrix.index.rename("country"))
