"""`hdfe-pml fit`."""

from dataclasses import asdict, replace
from typing import Annotated

import hdfe_pml as hp
from hdfe_pml.cli.cluster import ClusterOptions
from hdfe_pml.cli.commands import given, option, refuse, switch
from hdfe_pml.cli.options import (
    EstimatorOptions,
    File,
    FileOptions,
    Formula,
    ModelOptions,
    SolverOptions,
    Text,
    VarianceOptions,
)
from hdfe_pml.cli.outputs import Outputs
from hdfe_pml.cli.reports import ReportOptions
from hdfe_pml.cli.saving import SaveOptions
from hdfe_pml.design.formula import has_instruments, parse_formula, parse_instrumented
from hdfe_pml.design.stepwise import is_stepwise
from hdfe_pml.results.fit import record_of
from hdfe_pml.results.summary import fixed


def fit(
    file: File,
    formula: Formula,
    estimator: EstimatorOptions,
    model: ModelOptions,
    variance: VarianceOptions,
    report: ReportOptions,
    save: SaveOptions,
    reading: FileOptions,
    solving: SolverOptions,
    dask: ClusterOptions,
    reset: Annotated[bool, switch("--reset", "Add the RESET test to the notes.")] = False,
    split: Annotated[Text, option("Fit each level of this column apart.", "COLUMN")] = None,
    fsplit: Annotated[Text, option("The same, after all rows together.", "COLUMN")] = None,
) -> None:
    """Fit a Poisson or related model with fixed effects to a file.

    Formulas are fixest's. After the bar, a^b interacts two ids, firm[t] absorbs an intercept and a
    slope for each firm, and firm[[t]] a slope alone. Before it, log(x), C(g), a:b and
    i(year,rta,ref=1990) make regressors. c(y1,y2), sw(), csw() and mvsw() make several models.

    \b
    Examples:
      hdfe-pml fit flows.csv "trade ~ rta + log(dist) | exporter + importer"
      hdfe-pml fit flows.dta "trade ~ rta | pair + year" --cluster pair -o fit.json
      hdfe-pml fit flows.csv "trade ~ rta | pair" --vcov driscoll-kraay --time year
      hdfe-pml fit jobs.csv "hires ~ size | firm + year | wage ~ shock" --cluster firm
      hdfe-pml fit ships.xlsx "accidents ~ age | ship" --exposure months --irr
      hdfe-pml fit jobs.parquet "hires ~ x | firm[t]" --save-predictions mu.csv
      hdfe-pml fit flows.csv "trade ~ rta | exporter" --estimator mpml --market importer
    """
    estimate = estimator.function(model, formula)
    if estimator.estimator == "ols":
        refuse("to --estimator ols", irr=report.irr)
    keywords = model.keywords() | variance.keywords() | {"solver": solving.solver()}
    data, outputs = reading.open(file), Outputs(file)
    outputs.claim("--output", report.output)
    if given(split=split, fsplit=fsplit) or is_stepwise(formula):
        refuse("to several models", reset=reset, **asdict(save), **asdict(dask))
        report.require_many()
        fits = hp.fit_many(
            formula, data, split=split, fsplit=fsplit, estimator=estimate, **keywords
        )
        outputs.finish(report.render_many(fits), {})
        return
    save.claim(outputs, data)
    if (
        not (parse_instrumented if has_instruments(formula) else parse_formula)(formula).effects
        and estimator.estimator != "mpml"
    ):
        refuse("to a model without fixed effects", save_effects=save.save_effects)
    if dask.is_wanted:
        rows = {"save_predictions": save.save_predictions, "save_sample": save.save_sample}
        refuse("on a cluster; in Python, fit.predict() gives a Dask Series to save", **rows)
    with dask.opened(data) as table:
        result = estimate(formula, table, **keywords)
        tables = save.tables(result, data, report.confidence(result))
        outputs.finish(report.render(_with_reset(result) if reset else result), tables)


def _with_reset(fit: hp.Fit) -> hp.Fit:
    record, test = record_of(fit), fit.reset()
    line = f"RESET: p = {fixed(test.p_value, 4)}, that {test.hypotheses[0]}."
    return hp.Fit(replace(record, remarks=(*record.remarks, line)))
