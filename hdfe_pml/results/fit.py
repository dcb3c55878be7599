"""The result of an estimator: a record, joined to the rows behind it while those are at hand."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hdfe_pml.analysis.restrictions import read_restrictions
from hdfe_pml.analysis.score_bootstrap import MULTIPLIERS
from hdfe_pml.arrays import Floats
from hdfe_pml.errors import SpecificationError, require_choice, warn, whole_number
from hdfe_pml.fitting.history import Convergence
from hdfe_pml.results import hypotheses
from hdfe_pml.results.calls import Call
from hdfe_pml.results.hypotheses import HypothesisTest, flattened, printable
from hdfe_pml.results.maketables import MaketablesPlugin
from hdfe_pml.results.record import AbsorbedTerm, Record
from hdfe_pml.results.report import summarise
from hdfe_pml.results.results_file import save_record
from hdfe_pml.results.summary import Summary
from hdfe_pml.variance.covariance import Degrees, Diagnostic, Variance

if TYPE_CHECKING:  # a fit without rows loads no compiled code
    from hdfe_pml.analysis.fitted import FittedRows

Function = str | Callable[[pd.Series], float]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(MaketablesPlugin):
    """A converged estimate. Estimators and `load` make these; nothing changes one afterwards."""

    _record: Record  # beside rows, it lacks what takes further passes until that is asked for
    _rows: "FittedRows | None" = None
    _call: Call | None = None

    @cached_property
    def _counted(self) -> Record:
        if self._rows is None:
            return self._record
        lines = self._rows.absorbed(self._record.variance).itertuples(name=None)
        return replace(self._record, absorbed=tuple(map(AbsorbedTerm._make, lines)))

    @cached_property
    def _variance(self) -> Variance:
        variance = self._record.variance
        if self._rows is None or variance.effective:
            return variance
        return self._rows.with_effective_clusters(variance)

    @cached_property
    def _whole(self) -> Record:
        return replace(self._counted, variance=self._variance)

    @property
    def _with_caveat(self) -> Record:
        return replace(self._record, variance=self._variance)

    def __repr__(self) -> str:
        return f"<{self._record.family} fit of {self.formula!r} on {self.nobs:,} observations>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self.summary()))

    # Keeping it

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to `path` as JSON, for `load`. The file holds no row of the data."""
        save_record(self._whole, path)

    def without_data(self) -> Self:
        """The results alone, as `load` gives them. The rows are freed once no fit holds them."""
        return type(self)(self._whole)

    def __reduce__(self) -> tuple[object, ...]:
        from hdfe_pml.storage import restore, stored_form

        return restore, (stored_form(self),)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    # Coefficients

    def coef(self) -> pd.Series:
        """The coefficients. `Intercept` is last; omitted regressors are absent."""
        return self._record.coefficients

    def se(self) -> pd.Series:
        """The standard errors. NaN where a variance is zero or negative, as `notes` explains."""
        return self._record.errors

    def vcov(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        return pd.DataFrame(
            self._record.variance.reported(), self._record.names, self._record.names
        )

    def tidy(self, level: float = 0.95, *, irr: bool = False) -> pd.DataFrame:
        """Estimates, errors, z, p-values and limits. Where tests use t, `df` is added.

        Args:
            level: The confidence level.
            irr: Give incidence-rate ratios, exp(b), with the coefficients' own tests.
        """
        return self._record.tidy(level, irr)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence limits at `level`: normal, or by t under `Jackknife` and `BiasReduced`."""
        return self.tidy(level)[["lower", "upper"]]

    def summary(self, level: float = 0.95, *, irr: bool = False) -> Summary:
        """The table that ppmlhdfe prints, with notes on whatever was left out.

        Args:
            level: The confidence level.
            irr: Give incidence-rate ratios, exp(b), with the coefficients' own tests.
        """
        return summarise(self._whole, level, irr)

    def effective_clusters(self) -> pd.Series:
        """For each coefficient, how many equally informative clusters the sample is worth.

        Below about 30, robust and clustered intervals are too narrow: use `Jackknife`. Without
        clusters it counts observations, and with several terms it is the least of theirs.
        """
        if not self._variance.effective:
            rows_of(self, "effective_clusters()")
        return pd.Series(self._variance.effective, self._record.names, float, "effective_clusters")

    @property
    def bias(self) -> pd.Series | None:
        """What a bias correction has subtracted from each coefficient. None for other fits."""
        return (
            pd.Series(self._record.bias, name="bias").rename_axis("term")
            if self._record.bias
            else None
        )

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For `ivppml`, each first stage's strength and a test of exogeneity. Otherwise empty."""
        return pd.DataFrame(self._record.diagnostics, columns=Diagnostic._fields).set_index("test")

    def with_vcov(
        self,
        vcov: object = None,
        *,
        cluster: str | Sequence[str] | None = None,
        convention: str | None = None,
    ) -> Self:
        """The same estimates with another variance, without refitting.

        Args:
            vcov: Such as `"robust"` or `Jackknife("id")`.
            cluster: In its place, a term or a list of terms.
            convention: `"stata"` or `"fixest"`. Given alone, it keeps the kind of variance.
        """
        from hdfe_pml.results.describing import with_variance_of

        rows = rows_of(self, "with_vcov()").with_vcov(vcov, cluster, convention)
        return replace(self, _record=with_variance_of(rows, self._record), _rows=rows)

    # Statistics

    @property
    def formula(self) -> str:
        """The model as it was written."""
        return self._record.formula

    @property
    def convention(self) -> str:
        """Whose small-sample factors the variance has."""
        return self._record.convention

    @property
    def nobs(self) -> int:
        """The rows used, or the sum of their frequency weights."""
        return self._record.statistics.nobs

    @property
    def deviance(self) -> float:
        """Twice the quasi-likelihood's shortfall from a perfect fit."""
        return self._record.statistics.deviance

    @property
    def loglik(self) -> float:
        """The log pseudo-likelihood."""
        return self._record.statistics.loglik

    @property
    def loglik_null(self) -> float:
        """The same with one mean for all rows, ignoring effects and offset. NaN unless Poisson."""
        return self._record.statistics.loglik_null

    @property
    def r2(self) -> float | None:
        """For least squares, the share of the outcome's variance explained, effects included."""
        return self._record.statistics.r2

    @property
    def dispersion(self) -> float | None:
        """For `negbin`, alpha in Var = mu + alpha·mu²: 0 is Poisson, and infinity gamma."""
        return self._record.statistics.dispersion

    @property
    def variance_terms(self) -> tuple[float, float] | None:
        """For a scale-free `negbin`, a and b in Var = a·mu + b·mu²."""
        return self._record.statistics.variance_terms

    @property
    def rss(self) -> float:
        """ppmlhdfe's weighted sum of squared working residuals, scaled to the observations.

        For least squares, the residuals are the plain ones.
        """
        return self._record.statistics.rss

    @property
    def pseudo_r2(self) -> float:
        """1 - loglik / loglik_null."""
        return self._record.pseudo_r2

    @property
    def df_model(self) -> int:
        """The regressors kept, without the intercept."""
        return self._record.df_model

    @property
    def chi2(self) -> float:
        """The Wald statistic that all slopes are zero. NaN if their variance is singular."""
        return self._record.chi2

    @property
    def chi2_pvalue(self) -> float:
        """Its p-value."""
        return self._record.chi2_pvalue

    @property
    def n_clusters(self) -> tuple[int, ...]:
        """For each cluster term, how many clusters the rows used have."""
        return self._record.variance.cluster_counts

    @property
    def df_resid(self) -> int:
        """Observations less regressors and absorbed coefficients; at most the clusters less one."""
        return self._counted.df_resid

    @property
    def rmse(self) -> float:
        """The root of `rss` per degree of freedom, counting nested effects."""
        return self._counted.rmse

    @property
    def absorbed(self) -> pd.DataFrame:
        """Absorbed degrees of freedom. Where `exact` is false, more may be redundant."""
        return (
            pd.DataFrame(self._counted.absorbed, columns=AbsorbedTerm._fields)
            .astype(AbsorbedTerm.__annotations__)
            .set_index("effect")
        )

    @property
    def omitted(self) -> dict[str, str]:
        """Why each omitted regressor was."""
        return dict(self._record.omitted)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the estimates should know, in words."""
        return self._record.notes

    @property
    def convergence(self) -> Convergence:
        """Iterations, solver and the largest relative score residual."""
        return self._record.convergence

    # Tests and functions of the coefficients

    def wald(
        self,
        *restrictions: str | Sequence[str],
        R: ArrayLike | None = None,
        q: ArrayLike | None = None,
    ) -> HypothesisTest:
        """Test some linear restrictions jointly, with the fit's variance.

        Args:
            restrictions: Names that are zero, or equations such as `"a = 2*b"`.
            R: In their place, the matrix in R b = q.
            q: Its right side, zeros by default.
        """
        nulls = read_restrictions(self._record.names, self.omitted, flattened(restrictions), R, q)
        return hypotheses.wald_test(self._with_caveat, nulls, self._degrees_of)

    def lincom(
        self, *combinations: str | Sequence[str] | Mapping[str, str], level: float = 0.95
    ) -> pd.DataFrame:
        """Linear `combinations` such as `"rta + rta_lag"`, with limits at `level`, as in `tidy`."""
        return hypotheses.delta_table(
            self._with_caveat, combinations, level, True, self._degrees_of
        )

    def nlcom(
        self,
        *functions: Function | Sequence[Function] | Mapping[str, Function],
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Functions of the coefficients, with errors by the delta method.

        Args:
            functions: Each is text such as `"100*(exp(rta)-1)"`, or a callable that takes `coef()`.
                A dictionary gives them labels.
            level: The confidence level.
        """
        return hypotheses.delta_table(self._with_caveat, functions, level, False, self._degrees_of)

    def _degrees_of(self, matrix: Floats) -> float:
        degrees = self._record.variance.degrees
        assert degrees is not None
        if (known := degrees.of(matrix)) is not None:
            return known
        if self._rows is not None:
            return self._rows.joint_degrees(matrix)
        warn(
            "Without the rows, a combination of these many coefficients takes the fewest degrees "
            "of freedom of any in it. Its own may differ widely: fit the model again for those."
        )
        return float(np.min(np.array(degrees.each)[matrix.any(axis=0)]))

    def _degrees_of_each(self, matrix: Floats) -> Degrees:
        degrees = self._record.variance.degrees
        if self._rows is not None and len(matrix) and degrees and degrees.products is None:
            return self._rows.degrees_of_each(matrix)
        return Degrees(tuple(self._degrees_of(row[None]) for row in matrix), True)

    def irr(self, level: float = 0.95) -> pd.DataFrame:
        """Incidence-rate ratios, exp(b), with limits at `level` and a test of a ratio of 1."""
        return printable(self.tidy(level, irr=True))

    def percent_effects(self, level: float = 0.95) -> pd.DataFrame:
        """100 (exp(b) - 1) for each slope, with the slope's own test and limits at `level`."""
        table = self.irr(level).iloc[: self.df_model]
        percents = {name: 100 * (table[name] - 1) for name in ("estimate", "lower", "upper")}
        return printable(table.assign(**percents, std_error=100 * table["std_error"]))

    # What needs the rows

    @property
    def sample(self) -> pd.Series:
        """For each input row: used, missing, zero_weight, singleton, all_zero or separated."""
        return rows_of(self, "sample").sample()

    def predict(self, new: object = None, kind: str = "mu") -> pd.Series:
        """Predictions, which are NaN where they are undefined.

        Args:
            new: Rows to predict. By default, the input's.
            kind: `"mu"` is the mean and `"eta"` (or `"xbd"`) the linear predictor. `"xb"` leaves
                out the effects, `"d"` is their sum, and `"stdp"` is the standard error of `"xb"`.
        """
        rows = rows_of(self, "predict()")
        new = self._for_prediction(new, kind not in ("xb", "stdp"))
        return rows.predict(new, kind, self._record.variance)

    def predict_interval(
        self, new: object = None, kind: str = "mu", level: float = 0.95
    ) -> pd.DataFrame:
        """Predictions with errors and limits that include the absorbed effects' uncertainty.

        The limits are for the expected outcome, and not for a new draw of it.

        Args:
            new: Rows to predict. By default, the fit's own.
            kind: `"mu"` for the mean, or `"eta"` for the linear predictor.
            level: Of the intervals.
        """
        rows = rows_of(self, "predict_interval()")
        return rows.predict_interval(self._for_prediction(new), kind, level, self._record.variance)

    def _for_prediction(self, new: object, with_effects: bool = True) -> object:
        from hdfe_pml.analysis.prediction import PREDICTIONS

        if isinstance(new, str) and new in PREDICTIONS:
            raise SpecificationError(
                f"The first argument is new data. Write predict(kind={new!r})."
            )
        return None if new is None else self._new_table(new, with_effects)

    def _new_table(self, new: object, with_effects: bool) -> object:
        return new

    def resid(self, kind: str = "response") -> pd.Series:
        """Residuals as Stata defines them, NaN outside the sample.

        Args:
            kind: `"response"`, `"scores"`, `"pearson"`, `"working"`, `"anscombe"`, `"deviance"`
                (the unit deviance, as in ppmlhdfe) or `"signed_deviance"` (its signed root).
        """
        return rows_of(self, "resid()").resid(kind)

    def fixef(self, reference: Mapping[str, object] | None = None) -> dict[str, pd.Series]:
        """Each effect's values by level. Print the result to see what is identified.

        `reference` maps effects to the levels to set to zero, as in `{"importer": "DEU"}`.
        """
        return rows_of(self, "fixef()").fixef(reference)

    def margins(
        self,
        *variables: str | Sequence[str],
        level: float = 0.95,
        at: Mapping[str, object] | None = None,
        over: str | Sequence[str] | None = None,
        subset: object = None,
        kind: str = "effect",
    ) -> pd.DataFrame:
        """Average effects on the mean, with errors that include the absorbed effects'.

        Numbers get a derivative, and categories a change from their base level.

        Args:
            variables: Columns of the data. By default, all that the regressors use.
            level: Of the intervals.
            at: Values to give some columns in every row. Lists give each combination in turn.
            over: Columns within whose levels the averages are taken.
            subset: The rows to average: a condition as text, or True or False for each input row.
            kind: `"effect"`, or `"mean"` for the average prediction itself.
        """
        from hdfe_pml.analysis.margins import Averaging

        averaging = Averaging(flattened(variables), kind, at, over, subset)
        values, variances = rows_of(self, "margins()").margins(averaging)
        return hypotheses.margins_table(values, variances, level, self._variance.caveat)

    def reset(self, index: str = "regressors") -> HypothesisTest:
        """Santos Silva and Tenreyro's (2006) RESET: does the squared index add to the model?

        Args:
            index: `"regressors"` leaves the absorbed effects out of it. `"whole"` keeps them in,
                as the Advanced Guide does, and then rejects true models far too often.
        """
        require_choice("index", index, ("regressors", "whole"))
        larger = rows_of(self, "reset()").with_squared_index(index == "whole")
        return hypotheses.reset_test(self._whole, index == "whole", *larger)

    def score_bootstrap(
        self,
        *restrictions: str | Sequence[str],
        R: ArrayLike | None = None,
        q: ArrayLike | None = None,
        cluster: str | None = None,
        weights: str = "rademacher",
        draws: int = 9999,
        seed: int = 0,
    ) -> HypothesisTest:
        """Kline and Santos's (2012) test for few clusters, with the null imposed.

        Args:
            restrictions: Names that are zero, or equations such as `"a = 2*b"`.
            R: In their place, the matrix in R b = q.
            q: Its right side, zeros by default.
            cluster: One term. By default, the fit's.
            draws: If the weights have at most so many patterns, each is used once.
            weights: `"rademacher"`, or `"webb"` for under about 12 clusters.
            seed: Of the random draws.
        """
        rows = rows_of(self, "score_bootstrap()")
        require_choice("weights", weights, MULTIPLIERS)
        draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0)
        nulls = read_restrictions(self._record.names, self.omitted, flattened(restrictions), R, q)
        scores, term = rows.restricted_scores(nulls, cluster, self._record.variance)
        return hypotheses.score_test(nulls.texts, scores, term, weights, draws, seed)


def record_of(fit: Fit) -> Record:
    """A fit's results, for the packages that build on them."""
    return fit._whole


def rows_of(fit: Fit, purpose: str) -> "FittedRows":
    """The rows behind a fit, or an error that says what needed them."""
    if fit._rows is None:
        raise SpecificationError(
            f"{purpose} needs the rows of the data, and this fit holds only its results. Fit the "
            "model again."
        )
    return fit._rows
