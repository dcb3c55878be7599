"""The separation check on its own."""

from hdfe_pml.analysis.separation import Separation, separation_report
from hdfe_pml.design.formula import parse_formula
from hdfe_pml.design.model import Model
from hdfe_pml.design.tables import Table
from hdfe_pml.estimators.shared import open_dataset, read_settings
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.runtime.blas import single_threaded_blas
from hdfe_pml.runtime.progress import showing_progress


def check_separation(formula: str, data: object, *, solver: Solver | None = None) -> Separation:
    """Find the separated rows without fitting, with a certificate that can be checked by hand.

    Singletons are not dropped, and neither weights nor an offset would change the answer.

    Args:
        formula: As in fixest: `"trade ~ rta | exporter^year + importer^year"`.
        data: A pandas, Polars or Arrow table, or the path of a file.
        solver: Numerical settings, as a `Solver`.
    """
    return separation_of(parse_formula(formula), Table.of(data), solver)


def separation_of(model: Model, table: Table, solver: Solver | None) -> Separation:
    """For a model that is already understood."""
    settings = read_settings(True, "exact", solver)
    with showing_progress("Checking separation"), single_threaded_blas():
        return separation_report(open_dataset(model, table, settings.solver), settings)
