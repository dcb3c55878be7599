"""`hdfe-pml stata`."""

from typing import Annotated

import typer

import hdfe_pml as hp
from hdfe_pml.cli.commands import given, named_values, option, refuse
from hdfe_pml.cli.options import Convention, Count, File, FileOptions, SolverOptions, Text, Texts
from hdfe_pml.cli.outputs import FRAME_SUFFIXES, Outputs
from hdfe_pml.cli.reports import ReportOptions
from hdfe_pml.cli.saving import SaveOptions
from hdfe_pml.errors import SpecificationError, warn


def stata(
    file: File,
    command: Annotated[
        str, typer.Argument(metavar="COMMAND", help="A ppmlhdfe line from a do-file, in quotes.")
    ],
    *,
    macro: Annotated[Texts, option("A local or a global. May repeat.", "NAME=VALUE")] = None,
    panel: Annotated[
        Texts, option("The panel variable, as in xtset. May repeat.", "COLUMN")
    ] = None,
    time: Annotated[Text, option("The time variable, for lags and leads.", "COLUMN")] = None,
    delta: Annotated[Count, option("The step between periods (default 1).", "N")] = None,
    convention: Convention = None,
    save_variables: Annotated[
        Text, option("What d(), savefe and tagsep() create, as .csv or .parquet.", "PATH")
    ] = None,
    report: ReportOptions,
    save: SaveOptions,
    reading: FileOptions,
    solving: SolverOptions,
) -> None:
    """Run a ppmlhdfe command as Stata would.

    Weights, effects and clusters go in the command. The input file is never changed, so
    variables that the command creates go to --save-variables.

    \b
    Examples:
      hdfe-pml stata flows.dta "ppmlhdfe trade rta, absorb(exp#year imp#year) cluster(exp#imp)"
      hdfe-pml stata flows.dta 'ppmlhdfe trade $controls, a(pair)' --macro "controls=rta tariff"
      hdfe-pml stata flows.dta "trade L.rta [pw=w], a(pair year)" --panel pair --time year
      hdfe-pml stata flows.dta "trade rta, a(pair) d(sum_fe)" --save-variables new.csv
    """
    if time is None:
        refuse("without --time", panel=panel, delta=delta)
    keywords = given(panel=panel, time=time, delta=delta, convention=convention)
    keywords["macros"] = named_values("--macro", macro)
    data, outputs = reading.open(file), Outputs(file)
    outputs.claim("--output", report.output)
    outputs.claim("--save-variables", save_variables, FRAME_SUFFIXES)
    save.claim(outputs, data, saves_other_rows=save_variables is not None)
    fit = hp.ppmlhdfe(command, data, **keywords, solver=solving.solver())
    variables = fit.variables
    created = ", ".join(variables.columns)
    if save_variables is not None and not created:
        raise SpecificationError(
            "--save-variables does not apply: the command creates none. Add d(), savefe or "
            "tagsep()."
        )
    if save_variables is None and created:
        warn(f"The command creates {created}. To keep them, add --save-variables PATH.")
    others = {} if save_variables is None else {"save_variables": variables}
    outputs.finish(report.render(fit), save.tables(fit, data, report.confidence(fit), **others))
