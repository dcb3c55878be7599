"""Poisson with instruments."""

import math
from dataclasses import replace

from hdfe_pml.analysis.fitted import FittedRows
from hdfe_pml.design.dataset import Dataset, FrameDataset
from hdfe_pml.design.formula import as_term
from hdfe_pml.design.joined import JoinedEncoding, JoinedRegressors
from hdfe_pml.errors import SpecificationError, in_words, require_choice, warn
from hdfe_pml.estimators.arguments import sharing_arguments
from hdfe_pml.estimators.pml import ppml
from hdfe_pml.estimators.shared import Request
from hdfe_pml.fitting.estimation import estimate
from hdfe_pml.fitting.instruments import ENDOGENOUS, INSTRUMENT, Instrumented
from hdfe_pml.fitting.poisson import Poisson
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.results.fit import Fit, record_of
from hdfe_pml.results.record import Record
from hdfe_pml.runtime.blas import single_threaded_blas
from hdfe_pml.runtime.progress import showing_progress
from hdfe_pml.variance.bootstrap import Bootstrap
from hdfe_pml.variance.clustered import Clustered
from hdfe_pml.variance.degrees import Structure
from hdfe_pml.variance.instruments import ControlScores, InstrumentScores
from hdfe_pml.variance.relations import is_nested
from hdfe_pml.variance.split_panel import SPLITS, SplitPanel

METHODS = {
    "additive": "additive moments",
    "control_function": "control function",
    "jackknife": "additive moments, with the split-panel jackknife",
}
FEW_ROWS, WEAK, DRAWS = 50, 10, 200


@sharing_arguments(ppml)
def ivppml(
    formula: str,
    data: object,
    method: str = "additive",
    *,
    cluster: str | list[str] | None = None,
    vcov: object = None,
    weights: str | None = None,
    weight_type: str = "probability",
    offset: str | None = None,
    exposure: str | None = None,
    subset: object = None,
    panel_id: str | list[str] | None = None,
    keep_singletons: bool = False,
    separation: str | list[str] = "exact",
    convention: str = "stata",
    solver: Solver | None = None,
) -> Fit:
    """Poisson with endogenous regressors, instruments and absorbed effects.

    The fit's `diagnostics` has the strength of each first stage, and a test of exogeneity.

    Args:
        formula: As in fixest: `"y ~ x2 | id + year | x1 ~ z"`, or `"y ~ x2 | x1 ~ z"`.
        data: A pandas, Polars or Arrow table, or the path of a file.
        method: `"additive"` makes the residuals orthogonal to the instruments, as Stata's
            ivppmlhdfe does, and is biased where levels have few rows. `"jackknife"` corrects it
            by halving the panel that `panel_id` names, with errors from a bootstrap of its units.
            `"control_function"` adds the residuals of a linear first stage as regressors.

    Raises:
        HdfeError: If the instruments are too few, or the moments have no root.
    """
    request = Request.of("ivppml", locals(), has_instruments=True)
    require_choice("method", method, METHODS)
    model, kind = request.model, request.kind
    assert isinstance(model.regressors, JoinedRegressors)
    if method == "control_function":
        model = replace(model, regressors=replace(model.regressors, fitted=INSTRUMENT))
    if method == "jackknife":
        kind = _bootstrap(request, vcov is None)
        ids = (*kind.ids, *model.panel.columns) if model.panel else ()
        model = replace(model, variance_ids=tuple(dict.fromkeys(ids)))
        request = request._replace(kind=Clustered(kind.cluster or ""))

    def scores_of(dataset: Dataset) -> InstrumentScores:
        dataset.local_table("ivppml()")
        assert isinstance(dataset, FrameDataset)
        assert isinstance(model.regressors, JoinedRegressors)
        base = estimate(dataset, Poisson(), request.settings)
        encoding, columns = dataset.regressors(base.blocks, replace(model.regressors, fitted=3))
        assert isinstance(encoding, JoinedEncoding)
        design = Instrumented(base, encoding, columns)
        return (ControlScores if method == "control_function" else InstrumentScores)(design)

    record, rows = request._replace(model=model).described(scores_of)
    record = _explained(record, rows, method)
    fit = Fit(record, rows, request.call)
    if isinstance(kind, Bootstrap) and method == "jackknife":
        return _corrected(fit, rows, kind)
    return fit


def _bootstrap(request: Request, is_default: bool) -> Bootstrap:
    panel, kind = request.model.panel, request.kind
    if panel is None:
        raise SpecificationError(
            'method="jackknife" halves a panel. Name it, as in panel_id="id + year" or '
            '"exporter^importer + year".'
        )
    if request.model.is_frequency_weighted:
        raise SpecificationError("The jackknife cannot halve frequency weights. Repeat the rows.")
    ids = panel.ids if not kind.units else kind.units[0]
    term = as_term(ids)
    if isinstance(kind, Bootstrap):
        return replace(kind, cluster=term)
    if not is_default or len(kind.units) > 1:
        raise SpecificationError(
            'Only a bootstrap of whole units gives the errors of method="jackknife". Leave out '
            "vcov, or give Bootstrap(cluster, draws)."
        )
    return Bootstrap(term, DRAWS)


def _explained(record: Record, rows: FittedRows, method: str) -> Record:
    assert isinstance(rows.scores, InstrumentScores)
    design, remarks, doubts = rows.scores.design, [], []
    if lost := design.lost_instruments:
        remarks.append(f"Left out the collinear instruments {in_words(lost)}.")
    stages = dict(zip(design.names(ENDOGENOUS), record.diagnostics, strict=False))
    if weak := [name for name, line in stages.items() if line.statistic < WEAK]:
        doubts.append(
            f"The instruments are weak for {in_words(weak)}, with F below {WEAK}, so the estimates "
            "may be biased and the intervals too narrow."
        )
    if untested := [name for name, line in stages.items() if math.isnan(line.statistic)]:
        doubts.append(
            f"The instruments for {in_words(untested)} may be weak: there are too few clusters to "
            "test them. Use fewer instruments, or cluster more finely."
        )
    terms = range(sum(len(effect.term_names) for effect in rows.model.effects))
    if (
        method == "additive"
        and terms
        and any(line.statistic != math.inf for line in stages.values())
    ):
        size = int(design.base.row_counts[0]) / max(map(Structure(design.base).categories, terms))
        (doubts if size < FEW_ROWS else remarks).append(
            "The additive estimator has a bias of the order of one over the rows in a level, "
            f'which are {size:,.0f} here. Compare method="jackknife" or "control_function".'
        )
    for doubt in doubts:
        warn(doubt)
    instruments = ", ".join(design.names(INSTRUMENT)) or "the regressors themselves"
    line = f"Instruments: {instruments} ({METHODS[method]})"
    return replace(
        record,
        family="Instrumented Poisson",
        details=(*record.details, line),
        remarks=(*record.remarks, *remarks),
        warnings=(*record.warnings, *doubts),
    )


def _corrected(fit: Fit, rows: FittedRows, kind: Bootstrap) -> Fit:
    """Without rows or intercept, since no effects go with the corrected slopes."""
    assert isinstance(rows.scores, InstrumentScores)
    assert rows.model.panel is not None
    names, record, ids = rows.estimation.names, record_of(fit), rows.model.panel.ids
    if not is_nested(rows.scores, ids, kind.ids):
        raise SpecificationError(
            "The bootstrap must draw whole units. Cluster on them, or on more."
        )
    with showing_progress("Split-panel jackknife"), single_threaded_blas():
        scores, lost = SplitPanel(rows.scores, rows.model.panel, kind.seed).estimate()
        variance = kind.estimate(scores, rows.convention).first(len(names))
    doubts = [f"{lost} of {SPLITS} splits had no estimate, and were discarded."] * bool(lost)
    for doubt in (*doubts, *variance.notes):
        warn(doubt)
    bias = rows.estimation.slopes - scores.coefficients[: len(names)]
    return Fit(record.corrected(bias, variance, doubts))
