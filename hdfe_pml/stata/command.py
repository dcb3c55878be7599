"""The estimator that takes a ppmlhdfe command."""

from collections.abc import Mapping
from dataclasses import replace

from hdfe_pml.design.panels import Panel
from hdfe_pml.errors import ConvergenceError, SpecificationError
from hdfe_pml.estimators.separation import separation_of
from hdfe_pml.estimators.shared import Request, read_settings
from hdfe_pml.fitting.poisson import Poisson
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.results.calls import Call
from hdfe_pml.stata.result import Run, StataFit
from hdfe_pml.stata.script import plain_macros
from hdfe_pml.stata.specification import specify
from hdfe_pml.stata.variables import Columns


def ppmlhdfe(
    command: str,
    data: object,
    *,
    macros: Mapping[str, object] | None = None,
    panel: str | list[str] | None = None,
    time: str | None = None,
    delta: int = 1,
    convention: str = "stata",
    solver: Solver | None = None,
) -> StataFit:
    """Run a ppmlhdfe command pasted from a do-file.

    Args:
        command: Such as `"ppmlhdfe trade rta if year > 1990, absorb(i#t j#t) cluster(i#j)"`.
            Lines of `local`, `global` and `xtset` may come before it.
        data: A pandas, Polars or Arrow table, or the path of a file. It is never changed: the
            variables that Stata would add are in `fit.variables`.
        macros: The contents of locals and globals, by name: text, a number or a list.
        panel: As in `xtset`, the column or columns that identify a series.
        time: The column that lags, leads and differences need: whole numbers, periods, or dates,
            which count in the longest step that they keep to.
        delta: The step between periods.
        convention: Whose small-sample factors to use: "stata" or "fixest".
        solver: Numerical settings, besides those in the command.

    Raises:
        HdfeError: If the input is invalid or unsupported, or the fit does not converge.
    """
    call = Call.of("ppmlhdfe", locals())
    call.arguments["macros"] = defined = plain_macros(macros)
    columns = Columns(name for name in call.table.names() if isinstance(name, str))
    try:
        specification = specify(command, columns, Panel.of(panel, time, delta), defined)
        options, model = specification.options, specification.model
        settings = read_settings(options.keep_singletons, options.separation, solver)
        settings = settings._replace(solver=options.solver(settings.solver))
        workspace = specification.for_fitting(call.table)
    except RecursionError:
        raise SpecificationError(
            "The command is nested too deeply. Use inlist(), or add a column to the data."
        ) from None
    try:
        record, rows = Request(call, workspace, model, specification.kind, settings).results(
            Poisson()
        )
    except ConvergenceError as error:
        message = str(error).replace('Use separation="exact"', "Remove the separation() option")
        raise ConvergenceError(message, error.history) from None
    is_tagged = options.tagsep or options.zvarname
    separation = separation_of(model, workspace, settings.solver) if is_tagged else None
    remarks, display = record.remarks + specification.notes, (options.level, options.irr)
    record = replace(record, remarks=remarks, display=display)
    return StataFit(record, rows, call, Run(specification, workspace.source, separation))
