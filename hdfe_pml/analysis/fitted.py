"""The rows behind a fit, and whatever is computed from them."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hdfe_pml.analysis import identification, prediction
from hdfe_pml.analysis.index_errors import index_errors, with_independent
from hdfe_pml.analysis.intervals import coefficient_table, require_level
from hdfe_pml.analysis.margins import Averaging, average_effects
from hdfe_pml.analysis.refitted_tests import restricted_scores, with_squared_index
from hdfe_pml.analysis.restrictions import Restrictions
from hdfe_pml.arrays import Floats
from hdfe_pml.design.formula import without_instruments
from hdfe_pml.design.model import Model
from hdfe_pml.design.regressors import Encoding
from hdfe_pml.design.tables import Table, case_notes
from hdfe_pml.errors import SpecificationError, require_choice, silenced, warn
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.runtime.blas import single_threaded_blas
from hdfe_pml.runtime.progress import showing_progress
from hdfe_pml.variance.bootstrap import Bootstrap
from hdfe_pml.variance.choosing import variance_kind, variance_of
from hdfe_pml.variance.clustered import Clustered
from hdfe_pml.variance.covariance import CONVENTIONS, Degrees, Diagnostic, Variance
from hdfe_pml.variance.degrees import absorbed_table
from hdfe_pml.variance.effective import effective_clusters, few_clusters_caveat
from hdfe_pml.variance.leverage.kinds import BiasReduced, Jackknife, Prepared
from hdfe_pml.variance.sandwich import Robust, VarianceKind, one_term
from hdfe_pml.variance.scores import EstimationScores


@dataclass(frozen=True)
class FittedRows:
    """An estimation's scores, and the kind of variance that its tests use."""

    scores: EstimationScores
    kind: VarianceKind
    convention: str

    @property
    def estimation(self) -> Estimation:
        """The sample and the optimum."""
        return self.scores.structural

    @property
    def model(self) -> Model:
        """The roles of the columns."""
        return self.estimation.dataset.model

    @property
    def encoding(self) -> Encoding:
        """The regressors, omitted ones included."""
        return self.estimation.encoding

    @property
    def names(self) -> list[str]:
        """Of the coefficients."""
        return self.estimation.names + ["Intercept"] * self.model.has_intercept

    @property
    def _intercept(self) -> float:
        return float(self.scores.coefficients[len(self.estimation.positions) :].sum())

    def with_vcov(
        self, vcov: object, cluster: str | Sequence[str] | None, convention: str | None
    ) -> "FittedRows":
        """With only a convention, the kind is kept."""
        keeps_kind = vcov is None and cluster is None and convention is not None
        kind = self.kind if keeps_kind else variance_kind(vcov, cluster, self.model)
        convention = self.convention if convention is None else convention
        require_choice("convention", convention, CONVENTIONS)
        return replace(self, kind=kind, convention=convention)

    def variance(self) -> Variance:
        """Of the coefficients. Warns of its notes."""
        with showing_progress("Variance"), single_threaded_blas():
            variance = variance_of(self.scores, self.kind, self.convention)
        reasons, slopes = variance.reasons(self.names), self.estimation.names
        if variance.reasons(slopes + [""] * self.model.has_intercept):
            variance = variance._replace(notes=variance.notes + reasons)
        else:  # the Intercept alone is not worth a warning
            variance = variance._replace(remarks=variance.remarks + reasons)
        for note in variance.notes:
            warn(note)
        later_ids = [name for name in self.kind.ids if name not in self.model.columns]
        respelt = case_notes(self.estimation.dataset.table.respelt, later_ids)
        return variance._replace(remarks=(*variance.remarks, *respelt))

    def effective_clusters(self, combinations: Floats) -> Floats:
        """For each row's combination of the coefficients."""
        with single_threaded_blas():
            counts = effective_clusters(self.scores, self.kind.units, combinations)
        return np.minimum(counts, self.kind.most_clusters(self.scores))

    def with_effective_clusters(self, variance: Variance) -> Variance:
        """With a caveat if they are too few for any slope."""
        counts = self.effective_clusters(np.eye(len(self.names)))
        counts[variance.missing] = np.nan
        caveat = few_clusters_caveat(self.estimation.names, counts, self.kind)
        return variance._replace(effective=tuple(counts.tolist()), caveat=caveat)

    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Under the fit's variance, or the usual sandwich for one that would refit or leave out."""
        kind = self.kind
        if isinstance(kind, Bootstrap | Jackknife | BiasReduced):
            kind = Clustered(kind.cluster) if kind.cluster else Robust()
        with single_threaded_blas():
            return self.scores.diagnostics(kind, self.convention)

    def degrees_of_each(self, matrix: Floats) -> Degrees:
        """Where tests use t, for each of the combinations in the matrix's rows."""
        combined = copy(self.scores)
        combined.influence = matrix @ combined.influence
        with showing_progress("Degrees of freedom"), single_threaded_blas():
            degrees = self.kind.prepared(combined).degrees(combined, joint=False)
        assert degrees is not None
        return degrees

    def joint_degrees(self, matrix: Floats) -> float:
        """Where tests use t, for a test of the combinations in the matrix's rows."""
        with showing_progress("Degrees of freedom"), single_threaded_blas():
            prepared = self.kind.prepared(self.scores)
            assert isinstance(prepared, Prepared)
            return prepared.joint_degrees(self.scores, matrix)

    def absorbed(self, variance: Variance) -> pd.DataFrame:
        """Absorbed degrees of freedom, given the variance's clusters."""
        return absorbed_table(self.estimation, variance.clusters)

    def sample(self) -> pd.Series:
        """What became of each input row."""
        return self.estimation.dataset.reasons(self.estimation.dropped)

    def predict(self, new: object, kind: str, variance: Variance) -> pd.Series:
        """On the input's rows, or on `new` ones."""
        require_choice("kind", kind, prediction.PREDICTIONS)
        with_effects = kind not in ("xb", "stdp")
        if new is None and with_effects:
            return prediction.on_sample(self.estimation, kind, self._intercept)
        rows = self._new_rows(new, with_effects, "predict(kind=...)")
        return rows.series(self._predict_rows(rows, kind, variance), kind)

    def _new_rows(self, new: object, with_effects: bool, purpose: str) -> prediction.NewRows:
        dataset = self.estimation.dataset
        table = dataset.local_table(purpose) if new is None else Table.of(new)
        table = replace(table, respelt=dict(dataset.table.respelt))  # the notes have these
        return prediction.NewRows.of(
            table, without_instruments(dataset.model), self.encoding, with_effects, new is None
        )

    def predict_interval(
        self, new: object, kind: str, level: float, variance: Variance
    ) -> pd.DataFrame:
        """With the fewest degrees of freedom of any slope, if tests use t."""
        require_choice("kind", kind, ("mu", "eta", "xbd"))
        require_level(level)
        self.estimation.dataset.local_table("predict_interval()")
        with silenced("The prediction is NaN") if new is None else nullcontext():
            rows = self._new_rows(new, True, "predict_interval()")
            index = self._predict_rows(rows, "eta", variance)
        if new is None:
            index[(self.sample() != "used").to_numpy()[rows.usable]] = np.nan
        with showing_progress("Prediction intervals"), single_threaded_blas():
            errors = index_errors(self.scores, rows, ~np.isnan(index), self.kind, self.convention)
        degrees = variance.degrees and np.full(
            len(rows.index),
            np.fmin.reduce(variance.degrees.each[: len(self.estimation.names) or 1]),
        )
        columns = rows.series(index, "estimate"), rows.series(errors, "std_error")
        exponentiate = kind == "mu" and self.estimation.family.has_log_link
        table = coefficient_table(*columns, level, exponentiate, degrees)
        return table[["estimate", "std_error", "lower", "upper"]]

    def _predict_rows(self, rows: prediction.NewRows, kind: str, variance: Variance) -> Floats:
        estimation = self.estimation
        slopes = np.zeros(len(estimation.encoding.names))
        slopes[estimation.positions] = estimation.slopes
        if kind in ("xb", "stdp"):
            prediction.warn_of_gaps(rows.unseen, 0)
        if kind == "stdp":
            arguments = estimation.positions, len(slopes), variance
            return prediction.prediction_errors(rows, *arguments)
        if kind == "xb":
            return rows.regressors_times(slopes) + self._intercept + rows.offset
        index = prediction.identified_index(rows, self._estimates, self._probe)
        if kind == "d":
            return index - rows.regressors_times(slopes) - self._intercept
        return estimation.family.mean(index + rows.offset) if kind == "mu" else index + rows.offset

    def resid(self, kind: str) -> pd.Series:
        """On the rows used."""
        require_choice("kind", kind, prediction.RESIDUALS)
        return prediction.residuals(self.estimation, kind)

    def fixef(self, reference: Mapping[str, object] | None) -> dict[str, pd.Series]:
        """Each effect's values by level."""
        from hdfe_pml.analysis.fixef import normalised_effects  # SciPy's solvers load slowly

        with single_threaded_blas():
            probe = identification.probe(self.estimation, with_regressors=False).effects
        fitted = self._estimates.effects
        return normalised_effects(self.estimation, fitted, probe, self._intercept, reference)

    @cached_property
    def _estimates(self) -> identification.Combination:
        return identification.estimates(self.estimation)

    @cached_property
    def _probe(self) -> identification.Combination:
        with single_threaded_blas():
            return identification.probe(self.estimation, with_regressors=True)

    @property
    def undetermined(self) -> Floats:
        """A random change in all the regressors' coefficients that the sample cannot see."""
        return self._probe.slopes if self.estimation.omitted else np.zeros(len(self.encoding.names))

    def _require_no_instruments(self, purpose: str) -> None:
        if self.scores.is_instrumented:
            raise SpecificationError(f"{purpose} does not hold with instruments. Use wald.")

    def is_identified(self, changes: Floats) -> bool:
        """Whether the sample determines the effect of these changes in all the regressors."""
        return bool((np.abs(changes @ self.undetermined) <= identification.VISIBLE).all())

    def margins(self, averaging: Averaging) -> tuple[pd.Series, list[Variance]]:
        """Average marginal effects, and the variances of which the largest counts."""
        kinds = with_independent(self.kind) if averaging.kind == "mean" else [self.kind]
        with showing_progress("Marginal effects"), single_threaded_blas():
            values, scores = average_effects(self.scores, averaging)
            return values, [variance_of(scores, kind, self.convention) for kind in kinds]

    def with_squared_index(self, is_whole: bool) -> tuple[Floats, Variance]:
        """The coefficients of RESET's larger model, and their variance."""
        self._require_no_instruments("RESET")
        with showing_progress("RESET"), single_threaded_blas():
            scores = with_squared_index(self.estimation, is_whole)
            return scores.coefficients, variance_of(scores, self.kind, self.convention)

    def restricted_scores(
        self, restrictions: Restrictions, cluster: str | None, variance: Variance
    ) -> tuple[Floats, str]:
        """Each cluster's pull on the restrictions when they are imposed, and the cluster term."""
        self._require_no_instruments("The score bootstrap")
        (_, matrix, targets), width = restrictions, len(self.estimation.positions)
        if matrix[:, width:].any():
            raise SpecificationError("score_bootstrap cannot restrict the Intercept. Use wald.")
        if cluster is None and len(variance.clusters) != 1:
            raise SpecificationError("score_bootstrap needs one cluster term. Give it cluster=.")
        ids = variance.clusters[0] if cluster is None else one_term(cluster, "cluster")
        with showing_progress("Score bootstrap"), single_threaded_blas():
            return restricted_scores(self.estimation, matrix[:, :width], targets, ids), "^".join(
                ids
            )
