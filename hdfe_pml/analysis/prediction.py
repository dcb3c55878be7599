"""Fitted values and residuals, on the sample and on new rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.absorb.blocks import NO_VALUES, Block, Columns
from hdfe_pml.absorb.kernels import linear_index
from hdfe_pml.analysis.combinations import sum_of_effects
from hdfe_pml.analysis.identification import VISIBLE, Combination
from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.design.expressions import Expression
from hdfe_pml.design.faults import Fault
from hdfe_pml.design.lags import with_lags
from hdfe_pml.design.matrix import Matrix
from hdfe_pml.design.model import Model
from hdfe_pml.design.regressors import Encoding
from hdfe_pml.design.rows import gaps_in, union
from hdfe_pml.design.tables import Table, as_floats, missing_in
from hdfe_pml.errors import plural, warn
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.fitting.family import Family
from hdfe_pml.runtime.passes import each
from hdfe_pml.variance.covariance import NO_ERROR, Variance

PREDICTIONS = ("mu", "eta", "xbd", "xb", "d", "stdp")
RESIDUALS = ("response", "scores", "pearson", "working", "deviance", "signed_deviance", "anscombe")


def on_sample(estimation: Estimation, kind: str, intercept: float) -> Any:
    """`mu`, `eta` or `d` on the rows used."""
    values = estimation.eta()
    if kind == "mu":
        values = each(estimation.family.mean, values)
    elif kind == "d":
        slopes = estimation.optimum.point.slopes
        constant = intercept + estimation.centres @ estimation.slopes
        arguments = estimation.blocks, estimation.optimum.columns, slopes, constant
        values = each(_effects_part, *arguments, values)
    return estimation.dataset.series(estimation.blocks, values, kind)


def _effects_part(
    block: Block, columns: Columns, slopes: Floats, constant: float, eta: Floats
) -> Floats:
    no_terms = block.effects._replace(
        codes=block.effects.codes[:0], slopes=block.effects.slopes[:0]
    )
    start = eta - constant - (0 if block.offset is None else block.offset)
    return start - linear_index(no_terms, columns, slopes, NO_VALUES)


def residuals(estimation: Estimation, kind: str) -> Any:
    """On the rows used."""
    values = each(_residuals, estimation.family, estimation.blocks, estimation.eta(), kind)
    return estimation.dataset.series(estimation.blocks, values, kind)


def _residuals(family: Family, block: Block, eta: Floats, kind: str) -> Floats:
    y, mean = block.y, family.mean(eta)
    formulas: dict[str, Callable[[], Floats]] = {
        "response": lambda: y - mean,
        "scores": lambda: (y - mean) * family.slope(mean) / family.variance(mean),
        "pearson": lambda: (y - mean) / np.sqrt(family.variance(mean)),
        "working": lambda: (y - mean) / family.slope(mean),
        "deviance": lambda: family.unit_deviance(y, mean),
        "signed_deviance": lambda: np.sign(y - mean) * np.sqrt(family.unit_deviance(y, mean)),
        "anscombe": lambda: family.anscombe(y, mean),
    }
    with np.errstate(invalid="ignore", divide="ignore"):
        return formulas[kind]()


class NewRows(NamedTuple):
    """The rows of a table on which the regressors can be evaluated."""

    index: pd.Index
    usable: Mask
    frame: pd.DataFrame  # the usable rows
    matrix: Matrix
    offset: Floats
    unseen: int  # rows left out for a category that the sample did not have

    @classmethod
    def of(
        cls,
        table: Table,
        model: Model,
        encoding: Encoding,
        with_effects: bool,
        is_input: bool = False,
    ) -> "NewRows":
        """The outcome, the weights and the clusters need not be there."""
        for code in () if is_input else model.offsets:
            code.require_row_by_row()
        effects = model.effects if with_effects else ()
        names = [n for effect in effects for n in (*effect.ids, *effect.slopes)]
        names += [] if model.regressors.expressions else model.regressors.variables
        needed = [*model.regressors.expressions, *model.offsets, *map(Expression.of_column, names)]
        names = list(dict.fromkeys(name for expression in needed for name in expression.variables))
        table = with_lags(table, model, names)[0]
        whole = table.load(names, set(model.labels) & set(names), set(model.numbers) & set(names))
        missing = union(gaps_in(whole, needed, lambda name: missing_in(whole[name])).values())
        usable = np.ones(len(whole), bool) if missing is None else ~missing
        unseen = encoding.unseen(whole[usable])
        usable[usable] = ~unseen
        frame = whole[usable]
        columns = (
            encoding.columns(frame, None) if len(frame) else [np.zeros(0)] * len(encoding.names)
        )
        offset = np.zeros(len(frame))
        if model.offset is not None:
            offset = as_floats(model.role(model.offset).on_all_rows(whole), "offset")[usable]
        if model.exposure is not None:
            exposure = as_floats(model.role(model.exposure).on_all_rows(whole), "exposure")[usable]
            subject = f"The exposure {model.exposure!r}"
            Fault(subject, "zero or negative", "Correct or remove those rows.").refuse(
                exposure <= 0
            )
            offset = np.log(exposure)
        matrix = Matrix.of(columns, len(frame))
        return cls(whole.index, usable, frame, matrix, offset, int(unseen.sum()))

    def regressors_times(self, slopes: Floats) -> Floats:
        """For a vector or a matrix of slopes."""
        return self.matrix.times(slopes, len(self.frame))

    def index_under(self, combination: Combination) -> Floats:
        """NaN where a level is unknown."""
        return self.regressors_times(combination.slopes) + sum_of_effects(
            combination.effects, self.frame
        )

    def series(self, values: Floats, name: str) -> pd.Series:
        """On the table's index."""
        full = np.full(len(self.index), np.nan)
        full[self.usable] = values
        return pd.Series(full, self.index, name=name)


def identified_index(rows: NewRows, fitted: Combination, probe: Combination) -> Floats:
    """The linear predictor less the offset, and NaN with a warning where it is not identified."""
    values = rows.index_under(fitted)
    unseen = int(np.isnan(values).sum()) + rows.unseen
    size = 1 + np.abs(rows.regressors_times(probe.slopes)) * 1e-4
    unidentified = np.abs(rows.index_under(probe)) > VISIBLE * size
    values[unidentified] = np.nan
    warn_of_gaps(unseen, int(unidentified.sum()))
    return values


def warn_of_gaps(unseen: int, unidentified: int) -> None:
    """Say why some predictions are NaN."""
    causes = [f"{plural(unseen, 'row')} with a level that is not in the fit's sample"] * bool(
        unseen
    )
    if unidentified:
        causes.append(
            f"{plural(unidentified, 'row')} with a combination of levels or omitted regressors "
            "that the sample does not identify"
        )
    if causes:
        warn(f"The prediction is NaN for {' and '.join(causes)}.")


def prediction_errors(rows: NewRows, positions: Integers, width: int, variance: Variance) -> Floats:
    """The standard error of `xb`. The variance ends with the intercept's, if there is one."""

    def times(coefficients: Floats) -> Floats:
        slopes = np.zeros(width)
        slopes[positions] = coefficients[: len(positions)]
        return rows.regressors_times(slopes) + coefficients[len(positions) :].sum()

    errors = variance.errors(times)
    if count := int(np.isnan(errors).sum()):
        warn(f"stdp is NaN for {plural(count, 'row')}: {NO_ERROR}")
    return errors
