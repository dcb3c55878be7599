"""Price gaps, and the estimator of Eaton and Kortum (2002) that takes them for trade costs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Mask
from hdfe_pml.errors import DataError, SpecificationError, require_choice, whole_number
from hdfe_pml.gravity.elasticity.inputs import read_log_prices, read_shares, trading_pairs
from hdfe_pml.gravity.elasticity.printing import Printed
from hdfe_pml.gravity.tables.matrices import foreign_matrix
from hdfe_pml.gravity.tables.sources import Data
from hdfe_pml.results.summary import Summary

METHODS = {"moments": "method of moments", "least_squares": "least squares, no constant"}
_NO_GAP = 1e-12  # what rounding leaves of a common factor in prices


@dataclass(frozen=True, eq=False)
class PriceGaps:
    """Stands in for `log_prices` where only the gaps are at hand.

    by_order: For each order k, a table of importer by exporter: the k-th largest log ratio of the
        importer's price to the exporter's, less the mean log ratio.
    goods: The number of prices in each country that the gaps came from.
    """

    by_order: Mapping[int, Data]
    goods: int

    def __post_init__(self) -> None:
        whole_number("goods", self.goods, 2)
        if not isinstance(self.by_order, Mapping):
            raise SpecificationError("by_order must map orders to tables, as in {1: largest_gaps}.")


@dataclass(frozen=True, eq=False, repr=False)
class PriceGapEstimate(Printed):
    """What `price_gap_elasticity` gives: the estimate `theta`, and what it rests on.

    `order`, `method` and `correction` are as given, and `countries` and `goods` are counts. `pairs`
    has the `log_share` and the `gap` of each importer and exporter that were used.
    """

    theta: float
    order: int
    method: str
    correction: str | None
    countries: int
    goods: int
    pairs: pd.DataFrame

    def summary(self) -> Summary:
        """A table for a terminal or a notebook."""
        gap = "Robson-Whitlock gaps" if self.correction else f"Gaps of order {self.order}"
        zeros = self.countries * (self.countries - 1) - len(self.pairs)
        statistics = [
            ("Theta", f"{self.theta:.4f}"),
            ("Mean log share", f"{self.pairs['log_share'].mean():.4f}"),
            ("Mean gap", f"{self.pairs['gap'].mean():.4f}"),
            ("Countries, goods", f"{self.countries:,}, {self.goods:,}"),
            ("Pairs used", f"{len(self.pairs):,}"),
            ("Pairs without trade", f"{zeros:,}"),
        ]
        note = (
            "Gaps among a sample of goods understate trade costs, so this overstates theta. "
            "The simulated estimator removes that bias."
        )
        description = [f"{gap}; {METHODS[self.method]}"]
        return Summary("Trade elasticity from price gaps", description, statistics, [], [note])


def price_gap_elasticity(
    shares: Data,
    log_prices: "Data | PriceGaps",
    order: int = 1,
    *,
    method: str = "moments",
    correction: str | None = None,
) -> PriceGapEstimate:
    """The trade elasticity, taking a pair's largest price gaps for its trade cost.

    Args:
        shares: Importer by exporter, as fractions of the importer's spending, with home sales.
        log_prices: Country by good, or a `PriceGaps`.
        order: 1 for the largest log price ratio, 2 for the second largest, and so on.
        method: "moments" for the ratio of means, or "least_squares" for a slope through zero.
        correction: "robson_whitlock" for twice the largest log ratio less the second largest.
    """
    whole_number("order", order, 1)
    require_choice("method", method, METHODS)
    if correction is not None:
        require_choice("correction", correction, ["robson_whitlock"])
        if order != 1:
            raise SpecificationError("The Robson-Whitlock correction applies only to order 1.")
    matrix = read_shares(shares)
    countries, used = matrix.index, trading_pairs(matrix.to_numpy())
    gaps, goods = observed_gaps(log_prices, countries, used, (1, 2) if correction else (order,))
    gap = 2 * gaps[0] - gaps[1] if correction else gaps[0]
    log_share = normalised_log_shares(matrix.to_numpy(), used)
    theta = (
        -log_share.mean() / gap.mean() if method == "moments" else -log_share @ gap / (gap @ gap)
    )
    require_home_bias(theta)
    importer, exporter = np.nonzero(used)
    index = pd.MultiIndex.from_arrays(
        [countries[importer], countries[exporter]], names=["importer", "exporter"]
    )
    pairs = pd.DataFrame({"log_share": log_share, "gap": gap}, index=index)
    return PriceGapEstimate(float(theta), order, method, correction, len(countries), goods, pairs)


def observed_gaps(
    log_prices: "Data | PriceGaps", countries: pd.Index, used: Mask, orders: Sequence[int]
) -> tuple[Floats, int]:
    """The gaps, order by used pair, and the number of goods."""
    if isinstance(log_prices, PriceGaps):
        goods = log_prices.goods
        _require_enough_goods(goods, orders)
        if absent := [order for order in orders if order not in log_prices.by_order]:
            raise SpecificationError(f"The gaps of order {absent[0]} are needed. Add them.")
        tables = [foreign_matrix(log_prices.by_order[k], f"gaps[{k}]", countries) for k in orders]
        gaps = np.array([table.to_numpy()[used] for table in tables])
    else:
        prices = read_log_prices(log_prices, countries)
        goods = prices.shape[1]
        _require_enough_goods(goods, orders)
        gaps = price_gaps(prices[None], orders)[0][:, used]
    for order, mean in zip(orders, gaps.mean(axis=1), strict=True):
        if mean <= _NO_GAP:
            raise DataError(
                f"The gaps of order {order} average {round(mean, 10):.3g}, which is no trade cost. "
                "Relative prices must differ across goods, and the order must be well below half "
                "the number of goods."
            )
    return gaps, goods


def price_gaps(log_prices: Floats, orders: Sequence[int]) -> Floats:
    """From (sample, country, good) to (sample, order, importer, exporter)."""
    samples, countries, _ = log_prices.shape
    centred = log_prices - log_prices.mean(axis=2, keepdims=True)
    ranks = np.array(orders)
    gaps = np.zeros((samples, len(ranks), countries, countries))
    for importer in range(1, countries):
        ratios = centred[:, importer, None] - centred[:, :importer]
        ratios.sort(axis=2)  # one sort serves both directions of a pair
        gaps[:, :, importer, :importer] = ratios[..., -ranks].swapaxes(1, 2)
        gaps[:, :, :importer, importer] = -ratios[..., ranks - 1].swapaxes(1, 2)
    return gaps


def normalised_log_shares(shares: Floats, used: Mask) -> Floats:
    """For each used pair, the log of the exporter's share there over its share at home."""
    return np.log((shares / shares.diagonal())[used])


def require_home_bias(theta: float) -> None:
    """Positive gaps give a positive elasticity only if trade is costly."""
    if theta <= 0:
        raise DataError(
            "Countries have shares abroad as large as at home, so no positive elasticity fits. "
            "Check the home sales."
        )


def _require_enough_goods(goods: int, orders: Sequence[int]) -> None:
    if max(orders) >= goods:
        raise SpecificationError(
            f"A gap of order {max(orders)} needs more goods than that, and there are {goods}."
        )
