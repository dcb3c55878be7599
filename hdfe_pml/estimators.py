"""The public estimators."""

from typing import Any

from hdfe_pml.dataset import Dataset, FrameDataset
from hdfe_pml.design.formula import parse_formula
from hdfe_pml.design.model import Model
from hdfe_pml.design.tables import Table
from hdfe_pml.errors import SpecificationError, require_choice
from hdfe_pml.estimation import Settings, estimate
from hdfe_pml.existence.sample import parse_checks
from hdfe_pml.fitting.family import Family
from hdfe_pml.fitting.poisson import Poisson
from hdfe_pml.inference.variance import CONVENTIONS, Clustered, ModelBased, Robust, VarianceRule
from hdfe_pml.results.fit import Fit
from hdfe_pml.results.rules import variance_rule
from hdfe_pml.results.separation import Separation, separation_report
from hdfe_pml.runtime.blas import single_threaded_blas
from hdfe_pml.runtime.passes import Threads, available_cores
from hdfe_pml.runtime.progress import showing_progress
from hdfe_pml.solver import Solver
from hdfe_pml.storage import recorded


@recorded
def ppml(
    formula: str,
    data: Any,
    *,
    cluster: str | list[str] | None = None,
    vcov: Any = None,
    weights: str | None = None,
    weight_type: str = "probability",
    offset: str | None = None,
    exposure: str | None = None,
    keep_singletons: bool = False,
    separation: str | list[str] = "exact",
    convention: str = "stata",
    solver: Solver | None = None,
) -> Fit:
    """Poisson pseudo-maximum likelihood with any number of absorbed effects.

    Args:
        formula: As in fixest: `"trade ~ rta + log(dist) | exporter^year + importer^year"`.
        data: A pandas, Polars or Arrow table, or the path of a file. It is never changed.
        cluster: A term such as `"exporter^importer"`, or a list of terms for multi-way clustering.
        vcov: Another kind of variance. With neither this nor `cluster`, errors are robust.
        weights: The column of weights.
        weight_type: "probability", or "frequency" if a row stands for that many observations.
        offset: A column added to the linear predictor.
        exposure: A column whose log is added to the linear predictor.
        keep_singletons: Keep rows that are alone in a level. The separation check stays on.
        separation: "exact", "none", or any of ppmlhdfe's "fe", "simplex", "ir" and "mu".
        convention: Whose small-sample factors to use: "stata" or "fixest".
        solver: Numerical settings.

    Raises:
        HdfeError: If the input is invalid or the fit does not converge.
    """
    rule = variance_rule(vcov, cluster)
    roles = {"weights": weights, "weight_type": weight_type, "offset": offset, "exposure": exposure}
    model = parse_formula(formula, variance_ids=rule.ids, **roles)
    settings = read_settings(keep_singletons, separation, solver)
    return fit_model(model, data, Poisson(), rule, convention, settings)


def check_separation(formula: str, data: Any, *, solver: Solver | None = None) -> Separation:
    """Find the separated rows without fitting, with a certificate that can be checked by hand.

    Singletons are not dropped, and neither weights nor an offset would change the answer.
    """
    settings = read_settings(True, "exact", solver)
    with showing_progress("Checking separation"), single_threaded_blas():
        return separation_report(
            open_dataset(parse_formula(formula), data, settings.solver), settings
        )


def read_settings(keep_singletons: Any, separation: Any, solver: Any) -> Settings:
    """Check the arguments that steer the sample and the solver."""
    if keep_singletons not in (True, False):
        raise SpecificationError(f"keep_singletons must be True or False, not {keep_singletons!r}.")
    if not isinstance(solver, Solver | None):
        raise SpecificationError(
            f'solver must be a Solver, as in Solver(method="map"), not {solver!r}.'
        )
    return Settings(bool(keep_singletons), parse_checks(separation), solver or Solver())


def open_dataset(model: Model, data: Any, solver: Solver) -> Dataset:
    """The kind of dataset that suits the data."""
    table = Table.of(data)
    if table.is_distributed:
        from hdfe_pml.distributed.dataset import DaskDataset

        return DaskDataset(model, table, solver)
    return FrameDataset(model, table, Threads(solver.threads or available_cores()))


def fit_model(
    model: Model, data: Any, family: Family, rule: VarianceRule, convention: str, settings: Settings
) -> Fit:
    """What every estimator does once its arguments are understood."""
    require_choice("convention", convention, CONVENTIONS)
    with showing_progress("Fitting"), single_threaded_blas():
        dataset = open_dataset(model, data, settings.solver)
        if not isinstance(rule, Robust | Clustered | ModelBased):
            dataset.local_table("A dyadic, serial or bootstrap variance")  # before the long part
        try:
            return Fit._of(estimate(dataset, family, settings), rule, convention)
        except BaseException:
            dataset.abandon()
            raise
