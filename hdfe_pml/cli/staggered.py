"""`hdfe-pml staggered`."""

import re
from dataclasses import replace
from typing import Annotated

import hdfe_pml as hp
from hdfe_pml.cli.commands import given, option, refuse, switch
from hdfe_pml.cli.console import tell
from hdfe_pml.cli.options import (
    Count,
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
from hdfe_pml.cli.reports import ReportOptions
from hdfe_pml.errors import SpecificationError


def staggered(
    file: File,
    formula: Formula,
    *,
    unit: Annotated[str, option("Such as id, or exporter^importer.", "TERM")],
    cohort: Annotated[Text, option("Each unit's first treated period.", "COLUMN")] = None,
    treatment: Annotated[Text, option("Or a dummy that is 1 from then on.", "COLUMN")] = None,
    control: Annotated[Text, option("not_yet (default) or never.", "NAME")] = None,
    anticipation: Annotated[Count, option("Periods affected beforehand (default 0).", "N")] = None,
    covariates: Annotated[Text, option("With which effects may vary.", "TERMS")] = None,
    family: Annotated[Text, option("poisson (default), gamma, gaussian, linear.", "NAME")] = None,
    by: Annotated[Text, option("Only averages: overall, event, cohort or period.", "NAME")] = None,
    scale: Annotated[Text, option("Of those: log (default), level, proportional.", "NAME")] = None,
    pool: Annotated[Texts, option("Event times to merge, as in 4: or -9:-4.", "RANGE")] = None,
    skip_undefined: Annotated[
        bool, switch("--skip-undefined", "Average without the cells that have no estimate.")
    ] = False,
    pretrend: Annotated[bool, switch("--pretrend", "Test for effects before treatment.")] = False,
    model: ModelOptions,
    variance: VarianceOptions,
    report: ReportOptions,
    reading: FileOptions,
    solving: SolverOptions,
) -> None:
    """Estimate a treatment that units take up in different periods.

    --time is required. Errors are clustered by unit unless told otherwise, as are the jackknife,
    bias-reduced errors and the bootstrap.

    \b
    Examples:
      hdfe-pml staggered jobs.csv "jobs ~ 1 | id + year" --unit id --time year --cohort first
      hdfe-pml staggered flows.csv "trade ~ 1 | exporter^year + importer^year + pair"
        --unit pair --time year --treatment rta --control never --by event --pool 8:
    """
    if (time := variance.time) is None:
        raise SpecificationError("staggered needs --time, the column of periods.")
    if by is None:
        refuse("without --by", scale=scale, pool=pool, skip_undefined=skip_undefined)
    if variance.vcov in ("jackknife", "bias-reduced", "bootstrap") and not variance.cluster:
        variance = replace(variance, cluster=[unit])
    is_serial = variance.vcov in ("newey-west", "driscoll-kraay")
    keywords = (
        model.keywords() | (variance if is_serial else replace(variance, time=None)).keywords()
    )
    keywords |= given(
        cohort=cohort, treatment=treatment, control=control, anticipation=anticipation
    )
    keywords |= given(covariates=covariates, family=family, solver=solving.solver())
    options = given(
        scale=scale, pool=pool and list(map(_range, pool)), skip_undefined=skip_undefined
    )
    data, outputs = reading.open(file), Outputs(file)
    outputs.claim("--output", report.output)
    fit = hp.staggered(formula, data, unit=unit, time=time, **keywords)
    if pretrend:
        tell(f"Note: {' '.join(repr(fit.pretrend_test()).split())}")
    outputs.finish(report.render(fit if by is None else fit.averages(by, **options)), {})


def _range(text: str) -> tuple[int | None, ...]:
    if (match := re.fullmatch(r"(-?\d+)?:(-?\d+)?", text)) is None:
        raise SpecificationError(f"--pool {text} must be a range, as in 4:8, 4: or :-4.")
    return tuple(None if end is None else int(end) for end in match.groups())
