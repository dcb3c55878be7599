"""`hdfe-pml margins`."""

from contextlib import suppress
from typing import Annotated

from hdfe_pml.cli.commands import given, named_values, option, switch
from hdfe_pml.cli.console import tell
from hdfe_pml.cli.options import (
    EstimatorOptions,
    File,
    FileOptions,
    Formula,
    ModelOptions,
    SolverOptions,
    Text,
    Texts,
    VarianceOptions,
)
from hdfe_pml.cli.outputs import Outputs
from hdfe_pml.cli.reports import EstimatesOptions
from hdfe_pml.results.fit import record_of


def margins(
    file: File,
    formula: Formula,
    *,
    variable: Annotated[
        Texts, option("A column to vary (default all). May repeat.", "COLUMN")
    ] = None,
    at: Annotated[
        Texts, option("Values to set, as in tariff=0,0.1. May repeat.", "NAME=VALUES")
    ] = None,
    over: Annotated[Texts, option("Average within its levels. May repeat.", "COLUMN")] = None,
    where: Annotated[Text, option('The rows to average, as in "year > 2001".', "CONDITION")] = None,
    means: Annotated[bool, switch("--means", "Average predictions, and not effects.")] = False,
    estimator: EstimatorOptions,
    model: ModelOptions,
    variance: VarianceOptions,
    report: EstimatesOptions,
    reading: FileOptions,
    solving: SolverOptions,
) -> None:
    """Fit a model, and give its average marginal effects.

    \b
    Example:
      hdfe-pml margins flows.csv "trade ~ rta + tariff | pair + year" --variable tariff
        --at rta=0,1 --over year
    """
    estimate = estimator.function(model, formula)
    keywords = model.keywords() | variance.keywords() | {"solver": solving.solver()}
    grid = {
        name: list(map(_value, text.split(","))) for name, text in named_values("--at", at).items()
    }
    data, outputs = reading.open(file), Outputs(file)
    outputs.claim("--output", report.output)
    fit = estimate(formula, data, **keywords)
    options = given(over=over, subset=where, at=grid, kind="mean" if means else None)
    table = fit.margins(variable or [], level=report.confidence, **options)
    for note in record_of(fit).remarks + record_of(fit).caveats:
        tell(f"Note: {note}")
    outputs.finish(report.render(table), {})


def _value(text: str) -> object:
    for number in int, float:
        with suppress(ValueError):
            return number(text)
    return {"True": True, "False": False}.get(text, text)
