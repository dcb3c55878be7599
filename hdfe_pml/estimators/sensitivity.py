"""How negative binomial estimates move with the outcome's unit (Bosquet and Boulhol 2010)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape
from numbers import Real
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdfe_pml.design.formula import parse_formula
from hdfe_pml.design.syntax import split_outside_brackets
from hdfe_pml.display.axes import axes_or_new, literal_text
from hdfe_pml.errors import (
    ConvergenceError,
    DataError,
    SpecificationError,
    prefixed,
    silenced,
    unknown_name,
)
from hdfe_pml.estimators.negbin import negbin
from hdfe_pml.estimators.pml import pml, ppml
from hdfe_pml.fitting.dispersion import Dispersion
from hdfe_pml.fitting.family import mean_outcome
from hdfe_pml.results.fit import Fit, rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class ScaleSensitivity:
    """Negative binomial fits of the outcome times each scale, between their two limits."""

    poisson: Fit
    negbin: Mapping[float, Fit]
    gamma: Fit | None
    notes: tuple[str, ...]

    @property
    def fits(self) -> dict[str, Fit]:
        """By column title, as `hp.table` takes them."""
        fits = {"Poisson": self.poisson} | {f"x {s:.12g}": fit for s, fit in self.negbin.items()}
        return fits if self.gamma is None else fits | {"Gamma": self.gamma}

    def coef(self) -> pd.DataFrame:
        """Term by fit. The intercept, which must move with the unit, is left out."""
        return self._slopes({title: fit.coef() for title, fit in self.fits.items()})

    def se(self) -> pd.DataFrame:
        """The standard errors."""
        return self._slopes({title: fit.se() for title, fit in self.fits.items()})

    def _slopes(self, columns: dict[str, pd.Series]) -> pd.DataFrame:
        return pd.DataFrame(columns).drop("Intercept", errors="ignore")

    @property
    def dispersion(self) -> pd.DataFrame:
        """`alpha` by scale, and `rescaled`, its product with the scale.

        The estimates are the same at two scales if `rescaled` is.
        """
        alpha = pd.Series({scale: fit.dispersion for scale, fit in self.negbin.items()})
        table = pd.DataFrame({"alpha": alpha, "rescaled": alpha * alpha.index.to_numpy()})
        return table.rename_axis("scale")

    def _cells(self) -> pd.DataFrame:
        estimates, errors, rows = self.coef(), self.se(), []
        for term in estimates.index:
            rows.append((term, [f"{value:#.4g}" for value in estimates.loc[term]]))
            rows.append(("", [f"({value:#.3g})".replace("nan", ".") for value in errors.loc[term]]))
        for label, name in (("Dispersion", "alpha"), ("  times scale", "rescaled")):
            values = [f"{value:.3g}" for value in self.dispersion[name]]
            rows.append((label, ["", *values] + [""] * (self.gamma is not None)))
        rows.append(("Observations", [f"{fit.nobs:,}" for fit in self.fits.values()]))
        labels, cells = zip(*rows, strict=True)
        return pd.DataFrame(list(cells), list(labels), estimates.columns)

    def __repr__(self) -> str:
        return "\n".join([self._cells().to_string(), "", *self.notes])

    def _repr_html_(self) -> str:
        return f"{self._cells().to_html()}<p>{escape(' '.join(self.notes))}</p>"

    def plot(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """One coefficient, by default the first, against the scale, with both limits."""
        terms = list(self.coef().index)
        term = terms[0] if term is None else term
        if term not in terms:
            raise unknown_name("term", term, terms)
        path = pd.DataFrame([fit.tidy(level).loc[term] for fit in self.negbin.values()])
        ax, scales = axes_or_new(ax, height=4), list(self.negbin)
        line = ax.plot(scales, path["estimate"], "o-", markersize=5, label="Negative binomial")[0]
        ax.vlines(scales, path["lower"], path["upper"], color=line.get_color())
        for name, fit, style in (("Poisson", self.poisson, "--"), ("Gamma", self.gamma, ":")):
            if fit is not None:
                ax.axhline(fit.coef()[term], color="0.3", linestyle=style, linewidth=1, label=name)
        ax.set_xscale("log")
        ax.set_xlabel("Multiplier of the outcome")
        ax.set_ylabel(f"{literal_text(term)}, and {100 * level:g}% interval")
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
        return ax


def scale_sensitivity(
    formula: str,
    data: Any,
    scales: Iterable[float] | None = None,
    *,
    dispersion: str | float = "ml",
    first_step: str = "poisson",
    **options: Any,
) -> ScaleSensitivity:
    """Fit a negative binomial to the outcome in several units, beside Poisson and gamma.

    Args:
        formula: As in fixest: `"trade ~ rta | exporter^year + importer^year"`.
        data: A pandas, Polars or Arrow table, or the path of a file.
        scales: Multipliers of the outcome. By default 1, and seven powers of 100 that take its mean
            from about 1e-4 to 1e8.
        dispersion: A number, `"ml"`, `"two_step"`, `"iterated"` or `"scale_free"`, as in `negbin`.
        first_step: `"poisson"` or `"geometric"`, as in `negbin`.
        options: Any other arguments of `ppml`, which apply to every fit.
    """
    Dispersion.parse(dispersion, first_step)
    chosen = None if scales is None else _checked(scales)
    poisson = ppml(formula, data, **options)
    if not poisson.df_model:
        raise SpecificationError("The model has no slope to compare. Add a regressor.")
    if chosen is None:
        size = round(math.log10(mean_outcome(rows_of(poisson, "A scale").estimation.blocks)) / 2)
        chosen = sorted({1.0, *(float(f"1e{2 * (step - size)}") for step in range(-2, 5))})
    outcome, right_side = split_outside_brackets(formula, "~")
    notes = [f"Negative binomial fits of {parse_formula(formula).outcome.text} times each scale."]
    fits, gamma = {}, None
    # The table is itself the warning about units, and Poisson has given that of separation.
    with silenced(".*(depend on its unit|separation)"):
        for scale in chosen:
            scaled = f"I(({outcome}) * {scale!r}) ~ {right_side}"
            with prefixed(f"With the outcome times {scale:g}: "):
                fits[scale] = negbin(scaled, data, dispersion, first_step=first_step, **options)
        try:
            gamma = pml(formula, data, "gamma", **options)
        except (DataError, ConvergenceError) as error:
            notes.append(f"There is no gamma column. {error}")
    return ScaleSensitivity(poisson, MappingProxyType(fits), gamma, (*notes, *poisson.notes))


def _checked(scales: Iterable[float]) -> list[float]:
    values = list(scales) if np.iterable(scales) else []
    if not values or not all(isinstance(s, Real) and 0 < float(s) < math.inf for s in values):
        raise SpecificationError(
            f"scales must list positive multipliers, such as [1e-3, 1, 1e3], not {scales!r}."
        )
    return sorted(set(map(float, values)))
