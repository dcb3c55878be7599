"""What goes into a fit's summary."""

from typing import TYPE_CHECKING

import pandas as pd

from hdfe_pml.estimation import Estimation
from hdfe_pml.inference.variance import Variance
from hdfe_pml.results.summary import Rows, Summary, fixed, significant

if TYPE_CHECKING:
    from hdfe_pml.results.fit import Fit


def summarise(
    fit: "Fit", estimation: Estimation, variance: Variance, level: float, irr: bool
) -> Summary:
    """ppmlhdfe's header, coefficients and absorbed degrees of freedom."""
    model = estimation.dataset.model
    description = [f"Model: {fit.formula}"]
    if model.weights is not None:
        description.append(f"Weights: {model.weights} ({model.weight_type})")
    for role, column in (("Offset", model.offset), ("Exposure", model.exposure)):
        description += [f"{role}: {column}"] * (column is not None)
    factors = ", with fixest's factors" * (fit.convention == "fixest")
    description.append(f"Standard errors: {variance.label}{factors}")
    statistics = [
        ("Observations", f"{fit.nobs:,}"),
        ("Residual df", f"{fit.df_resid:,}"),
        *([("Clusters", " and ".join(f"{n:,}" for n in fit.n_clusters))] * bool(fit.n_clusters)),
        (f"Wald chi2({fit.df_model})", fixed(fit.chi2, 2)),
        ("Prob > chi2", fixed(fit.chi2_pvalue, 4)),
        ("Deviance", significant(fit.deviance, 10)),
        ("Log pseudolikelihood", significant(fit.loglik, 10)),
        ("Pseudo R2", fixed(fit.pseudo_r2, 4)),
        ("Iterations", str(fit.convergence.iterations)),
    ]
    tables = [coefficient_rows(fit.tidy(level, irr=irr), level, "IRR" if irr else "Estimate")]
    notes, absorbed = list(fit.notes), fit.absorbed
    if len(absorbed):
        tables.append(_absorbed_rows(absorbed))
        marks = ["* Nested within a cluster, so counted as redundant."] * bool(
            absorbed["nested"].any()
        )
        notes = marks + ["? More may be redundant."] * (not absorbed["exact"].all()) + notes
    title = f"{estimation.family.name} pseudo-maximum likelihood"
    return Summary(title, description, statistics, tables, notes)


def coefficient_rows(table: pd.DataFrame, level: float, heading: str) -> Rows:
    """A `tidy` table as text."""
    header = ["", heading, "Std. err.", "z", "P>|z|", f"[{100 * level:g}% conf.", "interval]"]
    return [header] + [
        [str(name), *map(significant, (b, se)), fixed(z, 2), fixed(p, 3), *map(significant, limits)]
        for name, b, se, z, p, *limits in table.itertuples()
    ]


def _absorbed_rows(absorbed: pd.DataFrame) -> Rows:
    return [["Absorbed", "Categories", "Redundant", "Coefficients", ""]] + [
        [name, *(f"{count:,}" for count in counts), "*" * nested + "?" * (not exact)]
        for name, *counts, nested, exact in absorbed.itertuples()
    ]
