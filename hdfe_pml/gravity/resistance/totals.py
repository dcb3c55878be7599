"""Whether fitted flows add up to output and spending (Fally 2015)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hdfe_pml.display.axes import axes_or_new
from hdfe_pml.errors import require_choice
from hdfe_pml.gravity.resistance.fitted_worlds import FittedWorld, fitted_worlds
from hdfe_pml.gravity.tables.sources import Data
from hdfe_pml.gravity.tables.worlds import By, Ids
from hdfe_pml.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDES = ("output", "spending")
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, repr=False, eq=False)
class AddingUp:
    """Observed and fitted totals.

    Attributes:
        countries: Output and spending, their fitted values, and each gap, the log of fitted over
            observed. `home_sales` are observed, unless `home_inferred`.
        border_share: The share of all flows that crosses a border, observed and fitted.
    """

    countries: pd.DataFrame
    border_share: pd.Series

    @property
    def holds(self) -> bool:
        """Whether every fitted total is within a millionth of the observed one."""
        gaps = self.countries[[f"{side}_gap" for side in _SIDES]]
        return bool(gaps.abs().max(axis=None) <= _NEGLIGIBLE)

    def summary(self) -> pd.DataFrame:
        """The gaps' size and spread, and their least-squares slope on the log of the total."""
        rows = {}
        for side in _SIDES:
            table = self.countries[self.countries[side] > 0]
            gaps, sizes = table[f"{side}_gap"], np.log(table[side])
            rows[side] = {
                "largest_gap": gaps.abs().max(),
                "median_gap": gaps.median(),
                "interquartile_range": gaps.quantile(0.75) - gaps.quantile(0.25),
                "slope_on_size": gaps.cov(sizes) / sizes.var() if sizes.var() > 0 else np.nan,
            }
        return pd.DataFrame(rows).T

    def __repr__(self) -> str:
        observed, fitted = self.border_share
        lines = [
            f"Fitted flows {'add' if self.holds else 'do not add'} up to output and spending.",
            self.summary().to_string(float_format="{:z.6f}".format),
            "A gap is the log of a fitted total over the observed one.",
            f"Share of flows that cross a border: {observed:.4f} observed, {fitted:.4f} fitted.",
        ]
        if inferred := self.countries["home_inferred"].sum():
            lines.append(f"Home sales inferred from the fit: {inferred:,}.")
        return "\n".join(lines)

    def plot(self, side: str = "output", *, ax: "Axes | None" = None) -> "Axes":
        """Draw fitted against observed totals, on log scales, with their diagonal.

        Args:
            side: `"output"` or `"spending"`.
            ax: Matplotlib's Axes to draw on. By default, a new figure's.
        """
        require_choice("side", side, _SIDES)
        table = self.countries[self.countries[side] > 0]
        ax = axes_or_new(ax, height=4.8)
        ends = [table[side].min(), table[side].max()]
        ax.loglog(ends, ends, color="0.6", linewidth=0.8, label="Fitted = observed")
        ax.loglog(table[side], table[f"fitted_{side}"], "o", markersize=4, alpha=0.7)
        ax.set(xlabel=f"Observed {side}", ylabel=f"Fitted {side}")
        ax.legend(frameon=False)
        return ax


def adding_up(
    fit: Fit,
    data: Data,
    *,
    exporter: str = "exporter",
    importer: str = "importer",
    by: By = None,
    infer_home: bool = False,
) -> AddingUp:
    """Compare each country's fitted sales and purchases with the observed ones.

    Args:
        fit: Of flows in levels, of import shares, or of `log(flow)`, with any effects.
        data: The table that was fitted. It may have further rows, such as zeros.
        exporter: The column of sellers.
        importer: The column of buyers.
        by: The columns, such as the year, within which totals are taken.
        infer_home: Take missing home sales from the fit.
    """
    parts = fitted_worlds(fit, data, Ids.of(exporter, importer, by), infer_home)
    shares = {}
    for kind in ("observed", "fitted"):
        flows = [getattr(part, kind) for part in parts]
        shares[kind] = 1 - sum(map(np.trace, flows)) / sum(map(np.sum, flows))
    return AddingUp(pd.concat(map(_totals, parts)), pd.Series(shares, name="border_share"))


def _totals(part: FittedWorld) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    for side, axis in zip(_SIDES, (1, 0), strict=True):
        observed, fitted = part.observed.sum(axis=axis), part.fitted.sum(axis=axis)
        with np.errstate(all="ignore"):
            gaps = np.where(fitted == observed, 0, np.log(fitted / observed))
        columns |= {side: observed, f"fitted_{side}": fitted, f"{side}_gap": gaps}
    at_home = np.where(part.world.pairs.present().diagonal(), part.observed.diagonal(), np.nan)
    return part.world.table(**columns, home_sales=at_home, home_inferred=part.inferred)
