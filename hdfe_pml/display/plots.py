"""Coefficient and event-study plots."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdfe_pml.analysis.intervals import simultaneous_limits
from hdfe_pml.display.axes import axes_or_new, literal_text
from hdfe_pml.display.events import Event, find_event
from hdfe_pml.display.selection import Fits, Patterns, all_terms, checked_labels, chosen, titled
from hdfe_pml.errors import SpecificationError, warn
from hdfe_pml.results.fit import Fit, record_of
from hdfe_pml.results.record import Record
from hdfe_pml.results.staggered import StaggeredFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP"
_MOST_TICKS = 12


def coefplot(
    fits: Fits,
    *,
    labels: Mapping[str, str] | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    level: float = 0.95,
    irr: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw estimates and intervals, a row for each term and a colour for each fit.

    Returns matplotlib's Axes.

    Args:
        fits: A fit, a list, or a mapping from titles to fits.
        labels: New names for terms.
        keep: The terms to draw, in order, where `*` stands for any text. Only this draws the
            intercept.
        drop: Terms to leave out.
        level: The confidence level.
        irr: Give incidence-rate ratios, exp(b), with the coefficients' own tests.
        ax: Matplotlib's Axes to draw on. By default, a new figure's.
    """
    titles, records = zip(*titled(fits), strict=True)
    names, terms = checked_labels(labels), chosen(all_terms(records), keep, drop)
    terms = [term for term in terms if keep is not None or term != "Intercept"]
    if not terms:
        raise SpecificationError("There is no term to draw. Check the formula, keep and drop.")
    tables = [record.tidy(level, irr) for record in records]
    ax = axes_or_new(ax, height=min(1.4 + len(terms) * (0.2 + 0.15 * len(records)), 40))
    ax.axvline(float(irr), color="0.6", linewidth=0.8)
    handles = []
    for number, (record, tidy) in enumerate(zip(records, tables, strict=True)):
        shift = (number - (len(records) - 1) / 2) * 0.7 / max(len(records), 3)
        places = pd.Series(np.arange(len(terms)) + shift, terms)
        drawn = tidy.loc[[term for term in terms if term in tidy.index]]
        marker, at = _MARKERS[number % len(_MARKERS)], places[drawn.index]
        handles += ax.plot(drawn["estimate"], at, marker, markersize=5)
        colour = handles[-1].get_color()
        ax.hlines(at, drawn["lower"], drawn["upper"], color=colour)
        for term in places.index.intersection(list(record.omitted)):
            word = "separated" if term in record.separated else "omitted"
            style: dict[str, Any] = {"color": colour, "va": "center", "fontsize": "small"}
            ax.annotate(
                word, (float(irr), places[term]), (4, 0), textcoords="offset points", **style
            )
        _warn_of_doubts(record, terms)
    ax.set_yticks(range(len(terms)), [literal_text(names.get(term, term)) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.set_xlabel(_value_label(level, irr))
    if len(records) > 1 or isinstance(fits, Mapping):
        legend = ax.legend(handles, ["-"] * len(handles), loc="upper left", bbox_to_anchor=(1, 1))
        legend.set_frame_on(False)
        for text, title in zip(legend.get_texts(), titles, strict=True):
            text.set_text(literal_text(title))  # legend() may skip titles that start with _
    return ax


def eventplot(
    fit: Fit,
    factor: str | None = None,
    *,
    level: float = 0.95,
    irr: bool = False,
    simultaneous: bool | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the coefficients of a term such as `i(year, rta, ref=1990)`, period by period.

    Reference periods are hollow points at zero, and periods without an estimate are marked at the
    foot. Returns matplotlib's Axes.

    Args:
        fit: One from `staggered` gives its averages by event time.
        factor: Which term, if there are several: `"year"` or `"year:rta"`.
        level: The confidence level.
        irr: Give incidence-rate ratios, exp(b), with the coefficients' own tests.
        simultaneous: Add pale bars that hold together, as is the default for `staggered`.
        ax: Matplotlib's Axes to draw on. By default, a new figure's.
    """
    if not isinstance(fit, Fit):
        raise SpecificationError(f"eventplot draws one fit, not a {type(fit).__name__}.")
    record = record_of(fit.averages("event") if isinstance(fit, StaggeredFit) else fit)
    event, tidy = find_event(record, factor), record.tidy(level, irr)
    places, is_numeric = _places(event)
    at = {term: places[period] for period, term in event.periods.items() if term is not None}
    drawn = tidy.loc[[term for term in at if term in tidy.index]]
    ax = axes_or_new(ax, height=4)
    ax.axhline(float(irr), color="0.6", linewidth=0.8)
    x = [at[term] for term in drawn.index]
    colour = ax.plot(x, drawn["estimate"], "o", markersize=5)[0].get_color()
    ax.vlines(x, drawn["lower"], drawn["upper"], color=colour)
    if (bool(record.staggered) if simultaneous is None else simultaneous) and len(drawn):
        inside = record.names.get_indexer(drawn.index)
        covariance = record.variance.reported()[np.ix_(inside, inside)]
        band = simultaneous_limits(record.tidy(level).iloc[inside], covariance, level)[
            ["lower", "upper"]
        ]
        low, high = (np.exp(band) if irr else band).to_numpy().T
        ax.vlines(x, low, high, color=colour, linewidth=7, alpha=0.25, label="simultaneous band")
    references = [period for period, term in event.periods.items() if term is None]
    if references:
        x = [places[period] for period in references if period in places]
        far = ", ".join(period for period in references if period not in places)
        label = literal_text("reference" + f" (not drawn: {far})" * bool(far))
        ax.plot(x, [float(irr)] * len(x), "o", color=colour, mfc="white", label=label)
    for word, marker in (("omitted", "x"), ("separated", "v")):
        lost = (term for term in at if term not in tidy.index)
        x = [at[term] for term in lost if (term in record.separated) == (word == "separated")]
        if x:
            foot = ax.get_xaxis_transform()
            ax.plot(x, [0.03] * len(x), marker, color="0.3", transform=foot, label=word)
            ax.margins(y=0.1)
    _warn_of_doubts(record, list(at))
    _label_periods(ax, places, is_numeric)
    ax.set_xlabel("Time since treatment" if record.staggered else literal_text(event.factor))
    scale = record.staggered.get("scale") if not irr else None
    ax.set_ylabel(
        f"Effect, {scale} scale, and {100 * level:g}% interval"
        if scale
        else _value_label(level, irr)
    )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return ax


def _places(event: Event) -> tuple[dict[str, float], bool]:
    """Where each period goes, and whether that is its own value."""
    periods = pd.Series(list(event.periods), list(event.periods))
    values = pd.to_numeric(periods, errors="coerce").astype(float)
    has_term = np.array([term is not None for term in event.periods.values()])
    if not has_term.any():
        raise SpecificationError(f"Every level of {event.factor!r} is a reference. Name fewer.")
    if not np.isfinite(values).all() or values.duplicated().any():
        return {period: float(place) for place, period in enumerate(periods)}, False
    # Never-treated rows are often coded as a reference of -1000, which would squash the rest.
    low, high = values[has_term].min(), values[has_term].max()
    reach = 3 * (high - low) or np.inf
    return values[values.between(low - reach, high + reach)].sort_values().to_dict(), True


def _label_periods(ax: "Axes", places: Mapping[str, float], is_numeric: bool) -> None:
    periods = list(places)[:: -(-len(places) // _MOST_TICKS)]
    ax.set_xticks([places[period] for period in periods], list(map(literal_text, periods)))
    if not is_numeric and sum(map(len, periods)) > 50:
        ax.tick_params("x", labelrotation=90)
    low, high = min(places.values()), max(places.values())
    margin = 0.05 * (high - low) or 0.5
    ax.set_xlim(low - margin, high + margin)


def _warn_of_doubts(record: Record, terms: Sequence[str]) -> None:
    if bare := [term for term, error in record.errors.items() if term in terms and np.isnan(error)]:
        warn(
            f"The points for {', '.join(bare)} have no standard error, so no interval is drawn. "
            "See fit.notes."
        )
    if affected := sorted(set(record.stand_ins) & set(terms)):
        warn(
            f"The points for {', '.join(affected)} estimate combinations with a separated "
            "regressor, not those terms' own effects. See fit.notes."
        )


def _value_label(level: float, irr: bool) -> str:
    return f"{'Incidence-rate ratio' if irr else 'Estimate'} and {100 * level:g}% interval"
