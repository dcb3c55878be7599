"""The arguments that every estimator takes, and the steps from them to a fit."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from hdfe_pml.analysis.fitted import FittedRows
from hdfe_pml.design.dataset import Dataset, FrameDataset
from hdfe_pml.design.formula import parse_formula, parse_instrumented, parse_panel
from hdfe_pml.design.lags import with_lags
from hdfe_pml.design.model import Model
from hdfe_pml.design.subsets import with_subset
from hdfe_pml.design.tables import Table
from hdfe_pml.errors import SpecificationError, require_choice, warn
from hdfe_pml.existence.sample import parse_checks
from hdfe_pml.fitting.dispersion import Dispersion
from hdfe_pml.fitting.estimation import Settings, estimate
from hdfe_pml.fitting.family import Family
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.results.calls import Call
from hdfe_pml.results.describing import describe
from hdfe_pml.results.fit import Fit
from hdfe_pml.results.record import Record
from hdfe_pml.runtime.blas import single_threaded_blas
from hdfe_pml.runtime.passes import Threads, available_cores
from hdfe_pml.runtime.progress import showing_progress
from hdfe_pml.variance.choosing import variance_kind
from hdfe_pml.variance.covariance import CONVENTIONS
from hdfe_pml.variance.sandwich import VarianceKind
from hdfe_pml.variance.scores import EstimationScores

_ROLES = ("weights", "weight_type", "offset", "exposure", "subset")


class Request(NamedTuple):
    """A call, understood."""

    call: Call
    table: Table
    model: Model
    kind: VarianceKind
    settings: Settings

    @classmethod
    def of(
        cls, estimator: str, parameters: Mapping[str, Any], has_instruments: bool = False
    ) -> "Request":
        """From the `locals()` of an estimator that takes a formula and `ppml`'s keywords."""
        call = Call.of(estimator, parameters)
        given, table = call.arguments, call.table
        roles = {role: given[role] for role in _ROLES} | {"panel": parse_panel(given["panel_id"])}
        if not isinstance(subset := given["subset"], str | None):
            table, roles["subset"] = with_subset(table, subset)
            given["subset"] = table.source[roles["subset"]].copy()  # later edits must not reach it
        parse = parse_instrumented if has_instruments else parse_formula
        model = parse(given["formula"], table.names(), **roles)
        kind = variance_kind(given["vcov"], given["cluster"], model)
        if isinstance(given["vcov"], str) and kind.ids:  # it may depend on the model
            given["vcov"] = kind
        model = replace(model, variance_ids=kind.ids)
        settings = read_settings(given["keep_singletons"], given["separation"], given["solver"])
        if model.panel is not None:
            table.headers(model.panel.columns, model.panel.ids)
        return cls(call, *with_lags(table, model, model.columns), kind, settings)

    def for_least_squares(self) -> "Request":
        """Refuses the arguments that need a log link."""
        if self.model.exposure is not None:
            raise SpecificationError(
                "ols has no log link, so no exposure. Give its log as offset=."
            )
        if self.settings.checks != parse_checks("exact"):
            raise SpecificationError(
                "Least squares has no separation to check. Leave separation= out."
            )
        return self._replace(settings=self.settings._replace(checks=frozenset()))

    def fit(self, family: Family | Dispersion) -> Fit:
        """Estimate the model."""
        return Fit(*self.results(family), self.call)

    def results(self, family: Family | Dispersion) -> tuple[Record, FittedRows]:
        """The parts of the fit."""
        return self.described(lambda data: EstimationScores(estimate(data, family, self.settings)))

    def described(self, fit: Callable[[Dataset], EstimationScores]) -> tuple[Record, FittedRows]:
        """Those of any fit to the data. Warns of whatever changes how it is read."""
        convention = self.call.arguments["convention"]
        require_choice("convention", convention, CONVENTIONS)
        with showing_progress("Fitting"), single_threaded_blas():
            dataset = open_dataset(self.model, self.table, self.settings.solver)
            if self.kind.needs_rows_here:  # refused before the long part
                dataset.local_table(f"A {type(self.kind).__name__} variance")
            try:
                rows = FittedRows(fit(dataset), self.kind, convention)
                record = describe(rows)
                dataset.release()
                for note in record.warnings:
                    warn(note)
            except BaseException:
                dataset.abandon()
                raise
        return record, rows


def read_settings(keep_singletons: object, separation: object, solver: object) -> Settings:
    """Check the arguments that steer the sample and the solver."""
    if keep_singletons not in (True, False):
        raise SpecificationError(f"keep_singletons must be True or False, not {keep_singletons!r}.")
    if not isinstance(solver, Solver | None):
        raise SpecificationError(
            f'solver must be a Solver, as in Solver(method="map"), not {solver!r}.'
        )
    return Settings(bool(keep_singletons), parse_checks(separation), solver or Solver())


def open_dataset(model: Model, table: Table, solver: Solver) -> Dataset:
    """The kind of dataset that suits the data."""
    if table.is_distributed:
        from hdfe_pml.distributed.dataset import DaskDataset

        return DaskDataset(model, table, solver.method, solver.threads)
    return FrameDataset(model, table, Threads(solver.threads or available_cores()))
