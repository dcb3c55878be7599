"""What goes into a fit's summary."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hdfe_pml.results.record import LINEAR, AbsorbedTerm, Record
from hdfe_pml.results.summary import Rows, Summary, fixed, significant


def summarise(record: Record, level: float, irr: bool) -> Summary:
    """ppmlhdfe's header, coefficients and absorbed degrees of freedom."""
    description = [
        f"Model: {record.formula}",
        *(f"{role.capitalize()}: {column}" for role, column in record.roles.items()),
        *record.details,
        f"Standard errors: {record.variance_label}",
    ]
    clusters = " and ".join(f"{count:,}" for count in record.variance.cluster_counts)
    statistics = [
        ("Observations", f"{record.statistics.nobs:,}"),
        ("Residual df", f"{record.df_resid:,}"),
        *[("Clusters", clusters)] * bool(clusters),
        *_joint_test_rows(record),
        *_goodness_rows(record),
        ("Iterations", str(record.convergence.iterations)),
    ]
    table, notes = record.tidy(level, irr), []
    if record.bias:
        table["bias"] = pd.Series(record.bias)
    if record.variance.effective:
        table["effective"] = record.variance.effective
        notes.append(
            f"G* is the effective number of {'clusters' if clusters else 'independent units'}."
        )
    tables = [coefficient_rows(table, level, "IRR" if irr else "Estimate")]
    tests = [
        [name, fixed(value, 2), str(df), fixed(p, 4)] for name, value, df, p in record.diagnostics
    ]
    tables += [[["Test", "Statistic", "df", "p"], *tests]] * bool(tests)
    tables += [_absorbed_rows(record.absorbed)] * bool(record.absorbed)
    if any(term.nested for term in record.absorbed):
        notes.append("* Nested within a cluster, so counted as redundant.")
    if not all(term.exact for term in record.absorbed):
        notes.append("? More may be redundant.")
    title = f"{record.family} pseudo-maximum likelihood"
    title = "Ordinary least squares" if record.family == LINEAR else title
    return Summary(title, description, statistics, tables, [*notes, *record.notes, *record.caveats])


def _joint_test_rows(record: Record) -> list[tuple[str, str]]:
    """Where tests use F, its degrees of freedom are at hand only for a few slopes."""
    count, degrees, p_value = record.df_model, record.variance.degrees, record.chi2_pvalue
    if degrees is None or not count:
        return [(f"Wald chi2({count})", fixed(record.chi2, 2)), ("Prob > chi2", fixed(p_value, 4))]
    if not (hotelling := degrees.of(np.eye(count, len(record.estimates))) or 0) > count - 1:
        return []
    left = hotelling - count + 1
    statistic = fixed(record.chi2 * left / (hotelling * count), 2)
    return [(f"Wald F({count}, {left:.1f})", statistic), ("Prob > F", fixed(p_value, 4))]


def _goodness_rows(record: Record) -> list[tuple[str, str]]:
    statistics = record.statistics
    if statistics.r2 is not None:
        return [
            ("Residual sum of squares", significant(statistics.rss, 10)),
            ("Root MSE", significant(record.rmse)),
            ("R2", fixed(statistics.r2, 4)),
        ]
    rows = [
        ("Deviance", significant(statistics.deviance, 10)),
        ("Log pseudolikelihood", significant(statistics.loglik, 10)),
    ]
    if not math.isnan(statistics.loglik_null):
        rows.append(("Pseudo R2", fixed(record.pseudo_r2, 4)))
    if statistics.dispersion is not None:
        rows.append(("Dispersion", significant(statistics.dispersion)))
    if statistics.variance_terms is not None:
        rows += zip(
            ("Variance: mu", "Variance: mu^2"),
            map(significant, statistics.variance_terms),
            strict=True,
        )
    return rows


def coefficient_rows(table: pd.DataFrame, level: float, heading: str) -> Rows:
    """A `tidy` table as text, with any of the further columns that a summary has."""
    name = "t" if "df" in table else "z"
    formats: dict[str, tuple[str, Callable[[float], str]]] = {
        "estimate": (heading, significant),
        "std_error": ("Std. err.", significant),
        "z": (name, partial(fixed, decimals=2)),
        "df": ("df", partial(fixed, decimals=1)),
        "p_value": (f"P>|{name}|", partial(fixed, decimals=3)),
        "lower": (f"[{100 * level:g}% conf.", significant),
        "upper": ("interval]", significant),
        "bias": ("Bias", significant),
        "effective": ("G*", lambda count: "." if math.isnan(count) else f"{count:,.0f}"),
    }
    columns = [[title, *map(text, table[c])] for c, (title, text) in formats.items() if c in table]
    return list(zip(["", *map(str, table.index)], *columns, strict=True))


def _absorbed_rows(absorbed: Sequence[AbsorbedTerm]) -> Rows:
    return [["Absorbed", "Categories", "Redundant", "Coefficients", ""]] + [
        [name, *(f"{count:,}" for count in counts), "*" * nested + "?" * (not exact)]
        for name, *counts, nested, exact in absorbed
    ]
