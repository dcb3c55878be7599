"""`hdfe-pml bias`."""

from typing import Annotated

import hdfe_pml as hp
from hdfe_pml.cli.commands import given, option, refuse
from hdfe_pml.cli.options import (
    Count,
    File,
    FileOptions,
    Formula,
    ModelOptions,
    SolverOptions,
    Text,
)
from hdfe_pml.cli.outputs import Outputs
from hdfe_pml.cli.reports import ReportOptions


def bias(
    file: File,
    formula: Formula,
    *,
    exporter: Annotated[Text, option("The sellers (default exporter).", "COLUMN")] = None,
    importer: Annotated[Text, option("The buyers (default importer).", "COLUMN")] = None,
    time: Annotated[Text, option("The period, in a panel.", "COLUMN")] = None,
    splits: Annotated[Count, option("Use the split-panel jackknife, so many times.", "N")] = None,
    seed: Annotated[Count, option("For the splits (default 0).", "N")] = None,
    model: ModelOptions,
    report: ReportOptions,
    reading: FileOptions,
    solving: SolverOptions,
) -> None:
    """Fit a gravity model, with Weidner and Zylkin's bias correction.

    Errors are clustered by directed pair, and corrected too.

    \b
    Example:
      hdfe-pml bias flows.csv --time year -o corrected.json
        "trade ~ rta | exporter^year + importer^year + exporter^importer"
    """
    refuse("to the bias correction", weights=model.weights)
    if splits is None:
        refuse("without --splits", seed=seed)
    options = given(exporter=exporter, importer=importer, time=time, splits=splits, seed=seed)
    data, outputs = reading.open(file), Outputs(file)
    outputs.claim("--output", report.output)
    fit = hp.ppml(formula, data, **model.keywords(), solver=solving.solver())
    method = "analytical" if splits is None else "jackknife"
    outputs.finish(report.render(hp.gravity.bias_correction(fit, method=method, **options)), {})
