"""A fit's results as plain values: all that tables and tests need, and no row of the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.analysis.intervals import coefficient_table
from hdfe_pml.arrays import Floats
from hdfe_pml.errors import SpecificationError
from hdfe_pml.fitting.history import Convergence
from hdfe_pml.variance.covariance import Diagnostic, Variance, wald_p_value

LINEAR = "OLS"
SEPARATED = "separated"  # how the reason starts, for a regressor with no finite estimate


class AbsorbedTerm(NamedTuple):
    """A line of the table of absorbed degrees of freedom."""

    effect: str
    categories: int
    redundant: int
    coefficients: int
    nested: bool
    exact: bool


class Statistics(NamedTuple):
    """Those that take the rows to compute. None is one that the family does not have."""

    nobs: int
    deviance: float = math.nan
    loglik: float = math.nan
    loglik_null: float = math.nan
    rss: float = math.nan
    r2: float | None = None
    dispersion: float | None = None
    variance_terms: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a fit found."""

    family: str
    formula: str
    outcome: str
    roles: Mapping[str, str] = field(default_factory=dict)  # the weights, offset and exposure
    details: tuple[str, ...] = ()  # further lines that describe the estimator
    terms: tuple[str, ...]  # in the formula's order, omitted ones included
    estimates: Mapping[str, float]
    omitted: Mapping[str, str] = field(default_factory=dict)
    stand_ins: tuple[str, ...] = ()  # they estimate a combination with a separated regressor
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of each factor
    variance: Variance
    convention: str
    statistics: Statistics
    absorbed: tuple[AbsorbedTerm, ...] = ()
    sample: Mapping[str, int] = field(default_factory=dict)  # rows, by what became of them
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # notes that change how the coefficients are read
    convergence: Convergence
    display: tuple[float, bool] | None = None  # the level and irr of a Stata command
    bias: Mapping[str, float] = field(default_factory=dict)  # taken off the estimates, if any
    diagnostics: tuple[Diagnostic, ...] = ()
    staggered: Mapping[str, Any] = field(default_factory=dict)  # its cells, or its averages' scale

    def corrected(self, bias: Floats, variance: Variance, warnings: Sequence[str]) -> "Record":
        """With a bias taken off the slopes, and no intercept, since none fits them."""
        biases = dict(zip(self.estimates, bias.tolist(), strict=False))
        return replace(
            self,
            terms=tuple(term for term in self.terms if term != "Intercept"),
            estimates={name: self.estimates[name] - part for name, part in biases.items()},
            bias=biases,
            variance=variance,
            warnings=(*self.warnings, *warnings),
            display=None,
        )

    @property
    def names(self) -> pd.Index:
        """Of the coefficients."""
        return pd.Index(list(self.estimates), name="term")

    @property
    def coefficients(self) -> pd.Series:
        """A fresh copy."""
        return pd.Series(list(self.estimates.values()), self.names, float, "estimate")

    @property
    def errors(self) -> pd.Series:
        """NaN where there is none."""
        return pd.Series(self.variance.errors(), self.names, name="std_error")

    def tidy(self, level: float = 0.95, irr: bool = False) -> pd.DataFrame:
        """Estimates, errors, tests and limits."""
        if irr and self.family == LINEAR:
            raise SpecificationError(
                "Incidence-rate ratios and percent effects need a log link, and ols has none. If "
                'the outcome is a log, use nlcom, as in nlcom("100 * (exp(x) - 1)").'
            )
        if irr and self.staggered.get("scale", "log") != "log":
            raise SpecificationError("Only averages on the log scale have incidence-rate ratios.")
        return coefficient_table(
            self.coefficients, self.errors, level, irr, self.variance.each_degrees
        )

    @property
    def separated(self) -> set[str]:
        """The regressors that were omitted because they have no finite estimate."""
        return {term for term, reason in self.omitted.items() if reason.startswith(SEPARATED)}

    @property
    def effects(self) -> list[str]:
        """The absorbed terms."""
        return [term.effect for term in self.absorbed]

    @property
    def variance_label(self) -> str:
        """With the convention, unless that is Stata's."""
        return self.variance.label + ", with fixest's factors" * (self.convention == "fixest")

    @property
    def cautions(self) -> tuple[str, ...]:
        """The notes that belong under a table."""
        return self.notes[len(self.remarks) :] + self.caveats

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the effective number of clusters shows, once it is counted."""
        return (self.variance.caveat,) * bool(self.variance.caveat)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was found in fitting that a reader should know."""
        return self.remarks + self.warnings + self.variance.notes + self.variance.remarks

    @property
    def df_model(self) -> int:
        """The regressors kept."""
        return len(self.estimates) - ("Intercept" in self.estimates)

    @property
    def _free(self) -> int:
        """Observations less coefficients, absorbed ones included."""
        has_own_constant = "Intercept" in self.estimates and all("[[" in e for e in self.effects)
        absorbed = sum(term.coefficients for term in self.absorbed)
        return self.statistics.nobs - self.df_model - absorbed - has_own_constant

    @property
    def df_resid(self) -> int:
        """At most the clusters less one."""
        if self.variance.residual_degrees is not None:
            return self.variance.residual_degrees
        return min([self._free, *(count - 1 for count in self.variance.cluster_counts)])

    @property
    def rmse(self) -> float:
        """Counting nested effects."""
        nested = sum(term.categories for term in self.absorbed if term.nested)
        free = self.variance.residual_degrees or self._free - nested
        return math.sqrt(self.statistics.rss / (free or 1)) if free >= 0 else math.nan

    @property
    def chi2(self) -> float:
        """That all slopes are zero."""
        slopes = np.eye(self.df_model, len(self.estimates))
        return self.variance.wald(slopes @ self.coefficients.to_numpy(), slopes)

    @property
    def chi2_pvalue(self) -> float:
        """Its p-value. Where tests use F, NaN unless the slopes are few."""
        degrees, slopes = self.variance.degrees, np.eye(self.df_model, len(self.estimates))
        if degrees is None or not self.df_model:
            return wald_p_value(self.chi2, self.df_model, None)
        return wald_p_value(self.chi2, self.df_model, degrees.of(slopes) or math.nan)

    @property
    def pseudo_r2(self) -> float:
        """McFadden's."""
        null = self.statistics.loglik_null
        return 1 - self.statistics.loglik / null if null else math.nan

    def figures(self) -> dict[str, float]:
        """The statistics that this family has, by name."""
        derived = ("df_model", "df_resid", "chi2", "chi2_pvalue", "pseudo_r2")
        named = self.statistics._asdict() | {name: getattr(self, name) for name in derived}
        del named["variance_terms"]
        return {name: value for name, value in named.items() if value is not None}
