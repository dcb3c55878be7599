"""Staggered treatment, with a coefficient for each cohort and period (Wooldridge 2023)."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from hdfe_pml.analysis.cell_effects import CellEffects
from hdfe_pml.arrays import Integers
from hdfe_pml.design.cells import CellRegressors, determines
from hdfe_pml.design.codes import Coder
from hdfe_pml.design.cohorts import Rows, Timing, read_adoption
from hdfe_pml.design.formula import as_term, parse_ids
from hdfe_pml.design.joined import JoinedEncoding, JoinedRegressors
from hdfe_pml.design.regressors import FormulaRegressors
from hdfe_pml.design.rows import count_left_out, read_rows
from hdfe_pml.design.tables import Workspace, not_on_dask
from hdfe_pml.errors import (
    DataError,
    SpecificationError,
    plural,
    require_choice,
    warn,
    whole_number,
)
from hdfe_pml.estimators.arguments import sharing_arguments
from hdfe_pml.estimators.pml import FAMILIES, ppml
from hdfe_pml.estimators.shared import Request
from hdfe_pml.fitting.least_squares import Linear
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.results.staggered import StaggeredFit
from hdfe_pml.variance.clustered import Clustered

CONTROLS = {"not_yet": "not yet treated", "never": "never treated"}
_KEPT = "rows with a comparison"


@sharing_arguments(ppml)
def staggered(
    formula: str,
    data: object,
    *,
    unit: str,
    time: str,
    cohort: str | None = None,
    treatment: str | None = None,
    control: str = "not_yet",
    anticipation: int = 0,
    covariates: str | None = None,
    family: str = "poisson",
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
) -> StaggeredFit:
    """Difference-in-differences where units are treated from different periods on, and stay so.

    The fit's `aggregate` averages the effects. Errors are clustered by unit unless `cluster` or
    `vcov` says otherwise.

    Args:
        formula: Without the treatment, as in `"y ~ 1 | id + year"`.
        data: A pandas, Polars or Arrow table, or the path of a file.
        unit: A column, or a term such as `"exporter^importer"`.
        time: A column of whole numbers, dates or periods.
        cohort: The column of each unit's first treated period. Never is 0, missing, or any time
            after the sample.
        treatment: In place of `cohort`, a column that is 1 from that period on, and 0 before.
        control: `"not_yet"` compares with all untreated rows. `"never"` compares with the never
            treated, and estimates effects before treatment too.
        anticipation: For how long before treatment there may be an effect, in event time.
        covariates: Terms such as `"size + C(region)"`, with which trends and effects may vary. By
            default, the formula's regressors that are constant within units; `"1"` for none.
        vcov: Another kind of variance, such as `Jackknife(unit)`.
        family: `"poisson"`, `"gamma"`, `"gaussian"`, or `"linear"` for least squares.
    """
    request = Request.of("staggered", locals())
    require_choice("control", control, CONTROLS)
    require_choice("family", family, [*FAMILIES, "linear"])
    timing = _timing(request, unit, time, cohort, treatment, control, anticipation)
    if cluster is None and vcov is None:
        request = request._replace(kind=Clustered(as_term(timing.unit)))
    if family == "linear":
        request = request.for_least_squares()
    request, design = _with_cells(request, timing, covariates)
    record, rows = request.results(Linear() if family == "linear" else FAMILIES[family])
    effects, adoption = CellEffects(rows), design.adoption
    cells, doubts = effects.described(), []
    if empty := sum(not cell["weight"] and cell["probe"] is not None for cell in cells):
        doubts.append(
            f"The averages leave out {plural(empty, 'cell')} whose rows are all in levels with no "
            "positive outcome, and so say nothing of the effect."
        )
    if thin := effects.thin_cells():
        doubts.append(
            f"{thin:,} of {len(cells):,} cells rest on one or two clusters, so their errors are "
            "far too small. Rely on averages over many clusters, or merge small cohorts."
        )
    for doubt in doubts:
        warn(doubt)
    details = [f"Treatment: staggered by {timing.column}, against the {CONTROLS[control]}"]
    details[0] += f", with {plural(anticipation, 'period')} of anticipation" * bool(anticipation)
    details += [f"Covariates: {' + '.join(t.text for t in design.covariates.terms)}"] * bool(
        design.covariates.terms
    )
    details += [f"Subset: {subset}"] * isinstance(subset, str)
    why = "without a comparison" + ", outside the condition" * (subset is not None)
    record = replace(
        record,
        details=tuple(details),
        remarks=(
            *adoption.notes,
            *(note.replace("outside the condition", why) for note in record.remarks),
        ),
        warnings=(*record.warnings, *doubts),
        staggered={
            "cells": cells,
            "control": control,
            "unit": timing.unit,
            "controls": list(cast(JoinedEncoding, rows.encoding).parts[0].names),
            "references": adoption.references,
            "is_dated": adoption.periods.dtype.kind == "M",
        },
    )
    return StaggeredFit(record, rows, request.call)


def _timing(
    request: Request,
    unit: object,
    time: object,
    cohort: object,
    treatment: object,
    control: str,
    anticipation: int,
) -> Timing:
    if (cohort is None) == (treatment is None):
        raise SpecificationError("Give either cohort= or treatment=.")
    column = treatment if cohort is None else cohort
    if not (isinstance(unit, str) and isinstance(time, str) and isinstance(column, str)):
        raise SpecificationError("unit, time and cohort or treatment must each name a column.")
    ids = (unit,) if unit in request.table.names() else parse_ids(unit, "unit")
    if time in (*ids, column) or (cohort is None and column in ids):
        raise SpecificationError("unit, time and cohort or treatment must be different columns.")
    if cohort is None and column in request.model.regressors.variables:
        raise SpecificationError(f"The cells stand for {column!r}. Leave it out of the formula.")
    return Timing(
        ids, time, column, cohort is None, control, whole_number("anticipation", anticipation, 0)
    )


def _with_cells(
    request: Request, timing: Timing, covariates: str | None
) -> tuple[Request, CellRegressors]:
    """With the cells among the regressors, and without the rows that have no comparison."""
    if not isinstance(covariates, str | None):
        raise SpecificationError('covariates must be terms as text, such as "size + C(region)".')
    if request.table.is_distributed:
        raise not_on_dask("staggered()")
    table, controls = request.table, cast(FormulaRegressors, request.model.regressors)
    given = FormulaRegressors.parse((covariates or "1").strip().removeprefix("~"))
    ids = tuple(dict.fromkeys([*request.kind.ids, *timing.unit, timing.time]))
    model = replace(
        request.model, variance_ids=ids, regressors=JoinedRegressors((controls, given), 2)
    )
    table.headers([*model.columns, timing.column], model.ids)
    frame = table.load(
        list(dict.fromkeys([*model.columns, timing.column])), model.labels, model.numbers
    )
    if not timing.is_dummy and timing.column in model.columns and frame[timing.column].isna().any():
        raise DataError(
            f"The model uses {timing.column!r} itself, so it would drop the units where that is "
            "missing. For never treated, write 0 or a time after the sample."
        )
    coder = Coder(frame)
    rows, counts = read_rows(model, frame, coder, non_negative=False)
    count_left_out(model, [counts])
    usable = np.ones(len(frame), bool) if rows.usable is None else rows.usable
    adoption, codes = read_adoption(frame, coder, timing, usable)
    units = codes.units[codes.kept]
    fixed = {n for n in controls.variables if determines(units, frame[n].to_numpy()[codes.kept])}
    fixed -= {timing.column, *timing.unit}  # their dummies stand for effects
    if covariates is None:
        given = replace(given, terms=tuple(t for t in controls.terms if set(t.variables) <= fixed))
    controls = replace(controls, terms=tuple(t for t in controls.terms if t not in given.terms))
    terms = [effect.ids for effect in model.effects if effect.intercept]
    terms += [(name,) for name in controls.ids]
    levels = [coder.interaction(ids).values[codes.kept] for ids in terms]
    _require_effects(levels, codes)
    has_unit_effects = any(determines(level, units) for level in levels)
    design = CellRegressors(timing, adoption, codes, given, has_unit_effects)
    model = replace(
        model,
        regressors=JoinedRegressors((controls, design), 2),
        subset=_KEPT,
        computed=tuple(code for code in model.computed if code.text != model.subset),
    )
    # Rows of zero weight keep their label.
    kept = codes.kept | (~usable & (rows.missing is None or ~rows.missing))
    workspace = Workspace(
        pd.DataFrame({_KEPT: kept}, frame.index), respelt=table.respelt, origin=table
    )
    return request._replace(table=workspace, model=model), design


def _require_effects(levels: list[Integers], codes: Rows) -> None:
    """Without both, the cells would compare levels and not changes."""
    for what, values in ("unit or cohort", codes.cohorts), ("period", codes.periods):
        if not any(determines(level, values[codes.kept]) for level in levels):
            raise SpecificationError(
                f"The formula has no effects by {what}, so this would not be a difference in "
                "differences. Write it as in 'y ~ 1 | id + year'."
            )
