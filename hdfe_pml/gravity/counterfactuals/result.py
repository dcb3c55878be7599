"""The result of a counterfactual: tables, text and a plot."""

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hdfe_pml.display.axes import axes_or_new, literal_text
from hdfe_pml.errors import require_choice, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = ["welfare", "wage", "price_index", "exports", "imports"]


@dataclass(frozen=True, repr=False, eq=False)
class Counterfactual:
    """What `counterfactual` gives: the new equilibrium's `countries`, `flows` and `intervals`.

    `level` is that of the intervals, and `notes` say how it was solved.
    """

    _countries: pd.DataFrame
    _flows: pd.DataFrame
    _intervals: pd.DataFrame | None
    level: float | None
    notes: tuple[str, ...]

    @property
    def countries(self) -> pd.DataFrame:
        """Ratios of new to old values, by country."""
        return self._countries.copy()

    @property
    def flows(self) -> pd.DataFrame:
        """The ids, `effect`, `baseline` and `counterfactual`, on the input's index."""
        return self._flows.copy()

    @property
    def intervals(self) -> pd.DataFrame | None:
        """Limits of each ratio, as `welfare_lower` and `welfare_upper`. None without draws."""
        return None if self._intervals is None else self._intervals.copy()

    def _percentages(self) -> pd.DataFrame:
        table = self._countries[_SHOWN]
        if self._intervals is not None:
            limits = self._intervals[["welfare_lower", "welfare_upper"]]
            table = pd.concat([table.iloc[:, :1], limits, table.iloc[:, 1:]], axis=1)
        return (100 * (table - 1)).rename_axis(None)

    def __repr__(self) -> str:
        table = self._percentages().to_string(float_format="{:z.3f}".format)
        return "\n".join(["Changes in percent", table, "", *self.notes])

    def _repr_html_(self) -> str:
        table = self._percentages().to_html(float_format="{:z.3f}".format)
        return f"<p>Changes in percent</p>{table}<p>{escape(' '.join(self.notes))}</p>"

    def plot(self, what: str = "welfare", *, top: int = 20, ax: "Axes | None" = None) -> "Axes":
        """Draw the largest changes, in percent.

        Args:
            what: A column of `countries`.
            top: How many countries.
            ax: Matplotlib's Axes to draw on. By default, a new figure's.
        """
        require_choice("what", what, self._countries.columns)
        whole_number("top", top, 1)
        change = 100 * (self._countries[what].dropna() - 1)
        change = change.loc[change.abs().nlargest(top).index].sort_values()
        ax, places = axes_or_new(ax, height=1.2 + 0.22 * len(change)), np.arange(len(change))
        ax.axvline(0, color="0.6", linewidth=0.8)
        colour = ax.plot(change, places, "o", markersize=5)[0].get_color()
        label = f"Change in {what.replace('_', ' ')}, percent"
        if self._intervals is not None and self.level is not None:
            limits = 100 * (self._intervals.loc[change.index] - 1)
            ax.hlines(places, limits[f"{what}_lower"], limits[f"{what}_upper"], color=colour)
            label += f", and {100 * self.level:g}% interval"
        ax.set_yticks(places, [literal_text(str(country)) for country in change.index])
        ax.set_xlabel(label)
        if len(change) < len(self._countries):
            title = f"The {len(change)} largest changes among {len(self._countries)} countries"
            ax.set_title(title, loc="left", fontsize="medium")
        return ax
