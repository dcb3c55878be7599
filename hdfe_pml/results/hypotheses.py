"""Tests and functions of the coefficients, and how they print."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.analysis.delta_method import Reader, Value, differentiate, require_finite
from hdfe_pml.analysis.intervals import coefficient_table
from hdfe_pml.analysis.restrictions import Restrictions
from hdfe_pml.analysis.score_bootstrap import perturb_scores
from hdfe_pml.arrays import Floats
from hdfe_pml.errors import DataError, SpecificationError, in_words, warn
from hdfe_pml.results.record import Record
from hdfe_pml.results.summary import fixed, significant
from hdfe_pml.variance.covariance import NO_ERROR, Variance, wald_p_value

DegreesOf = Callable[[Floats], float]  # for a test of the combinations in a matrix's rows


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test's outcome. `df` counts the independent restrictions.

    With `denominator_df` the statistic is F, and otherwise chi-squared.
    """

    title: str
    hypotheses: tuple[str, ...]
    statistic: float
    df: int
    p_value: float
    notes: tuple[str, ...] = ()
    denominator_df: float | None = None

    def __repr__(self) -> str:
        nulls = [f"  ({number}) {text}" for number, text in enumerate(self.hypotheses, 1)]
        p_value = "p < 0.0001" if self.p_value < 1e-4 else f"p = {fixed(self.p_value, 4)}"
        second = "" if self.denominator_df is None else f" and {fixed(self.denominator_df, 1)}"
        result = f"statistic = {fixed(self.statistic, 4)}, df = {self.df}{second}, {p_value}"
        notes = [textwrap.fill(note, 78, subsequent_indent="  ") for note in self.notes]
        return "\n".join([self.title, *nulls, result, *notes])


class _Estimates(pd.DataFrame):
    """Prints every column, to the digits of a summary. Any operation gives a plain frame."""

    _caveat, _metadata = "", ["_caveat"]  # pandas pickles what the second lists

    def __repr__(self) -> str:
        if self.empty or not (self.dtypes == np.float64).all():
            return super().__repr__()
        formats = {c: partial(fixed, decimals=n) for c, n in (("z", 2), ("p_value", 3), ("df", 1))}
        names = self.index.nlevels > 1
        text = self.to_string(formatters=formats, float_format=significant, index_names=names)
        return "\n".join([text, *textwrap.wrap(self._caveat, 78, subsequent_indent="  ")])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + f"<p>{escape(self._caveat)}</p>" * bool(self._caveat)


def printable(table: pd.DataFrame, caveat: str = "") -> pd.DataFrame:
    """A table laid out as `tidy` is, which prints as a summary does, and with any caveat."""
    estimates = _Estimates(table)
    estimates._caveat = caveat
    return estimates


def _wald_outcome(
    name: str, nulls: tuple[str, ...], chi2: float, count: int, degrees: float | None, *notes: str
) -> HypothesisTest:
    p_value, notes = wald_p_value(chi2, count, degrees), tuple(filter(None, notes))
    if degrees is None:
        return HypothesisTest(f"{name} (chi-squared)", nulls, chi2, count, p_value, notes)
    left = degrees - count + 1
    if left <= 0:
        notes += ("There is no test: too few clusters count for so many restrictions. Test fewer.",)
        warn(notes[-1])
    statistic = chi2 * left / (degrees * count) if left > 0 else math.nan
    return HypothesisTest(f"{name} (F)", nulls, statistic, count, p_value, notes, left)


def wald_test(record: Record, restrictions: Restrictions, degrees_of: DegreesOf) -> HypothesisTest:
    """NaN with a warning, if a restriction has no variance."""
    texts, matrix, targets = restrictions
    gaps, variance = matrix @ record.coefficients.to_numpy() - targets, record.variance
    statistic, notes = variance.wald(gaps, matrix), [f"Variance: {variance.label}."]
    if math.isnan(statistic) and np.isnan(variance.errors(matrix.dot)).any():
        notes.append(f"There is no test: {NO_ERROR}")
        warn(notes[-1])
    elif math.isnan(statistic):
        raise DataError(
            f"The variance of these restrictions is singular with errors {variance.label}, as "
            "when there are too few clusters. Test fewer, or use another variance."
        )
    degrees = None if variance.degrees is None else degrees_of(matrix)
    return _wald_outcome("Wald test", texts, statistic, len(gaps), degrees, *notes, variance.caveat)


def delta_table(
    record: Record, arguments: Sequence[object], level: float, linear: bool, degrees_of: DegreesOf
) -> pd.DataFrame:
    """Functions of the coefficients, given as text or, unless they must be linear, as callables."""
    reader, values = Reader(record.coefficients, record.omitted), dict[str, Value]()
    for label, function in _labelled(arguments).items():
        if callable(function) and not linear:
            values[label] = differentiate(function, record.coefficients, record.variance.errors())
        else:
            values[label] = reader.expression(function)
        if linear and values[label].degree > 1:
            raise SpecificationError(f"{function!r} is not linear. Use nlcom.")
        require_finite(label, values[label])
    gradients = np.array([value.gradient for value in values.values()])
    index = pd.Index(list(values), name="term")
    estimates = pd.Series([float(value.value) for value in values.values()], index)
    errors = pd.Series(record.variance.errors(gradients.dot), index)
    if lost := [repr(label) for label in index[errors.isna()]]:
        warn(f"There is no standard error for {in_words(lost)}: {NO_ERROR}")
    degrees = record.variance.degrees and [
        degrees_of(row[None]) if error > 0 else math.nan
        for row, error in zip(gradients, errors, strict=True)
    ]
    return printable(
        coefficient_table(estimates, errors, level, degrees=degrees), record.variance.caveat
    )


def margins_table(
    values: pd.Series, variances: Sequence[Variance], level: float, caveat: str
) -> pd.DataFrame:
    """With the largest error of each. Warns of any that has none."""
    variance, errors = variances[0], np.array([each.errors() for each in variances])
    largest = np.nan_to_num(errors).argmax(axis=0), np.arange(len(values))
    if np.isnan(errors[largest]).any():
        reasons = variance.reasons([str(label) for label in values.index])
        warn(" ".join(reasons or variance.notes + variance.remarks))
    degrees = variance.degrees and np.array([each.each_degrees for each in variances])[largest]
    table = coefficient_table(
        values, pd.Series(errors[largest], values.index), level, False, degrees
    )
    return printable(table, caveat)


def reset_test(
    record: Record, is_whole: bool, coefficients: Floats, variance: Variance
) -> HypothesisTest:
    """From the model that has the squared index after the other slopes."""
    square = np.eye(1, len(coefficients), record.df_model)
    statistic = variance.wald(square @ coefficients, square)
    names = ["the squared index" * bool(flag) for flag in square[0]]
    doubts = variance.notes + variance.reasons(names)
    if variance.missing.all():
        doubts += variance.remarks
    for doubt in doubts:
        warn(doubt)
    notes = (
        f"Its coefficient is {coefficients[record.df_model]:.6g}.",
        f"Variance: {variance.label}.",
        *doubts,
    )
    if record.variance.caveat:
        notes += (f"{record.variance.caveat} As it is, this test rejects too often.",)
    if record.effects and is_whole:
        notes += ("Effects estimated from few rows each make this test reject too often.",)
    index = "index" if is_whole or not record.effects else "index of the regressors"
    degrees = variance.degrees and variance.degrees.each[record.df_model]
    return _wald_outcome(
        "RESET", (f"the squared {index} has no effect",), statistic, 1, degrees, *notes
    )


def score_test(
    texts: tuple[str, ...], scores: Floats, cluster: str, weights: str, draws: int, seed: int
) -> HypothesisTest:
    """From each cluster's pull on the restrictions."""
    result = perturb_scores(scores, weights, draws, seed)
    used = f"all {result.draws:,} patterns" if result.enumerated else f"{draws:,} draws"
    used += f" of {weights.title()} weights" + f", seed {seed}" * (not result.enumerated)
    notes = [f"{len(scores):,} clusters of {cluster}; {used}."]
    if weights == "rademacher" and len(scores) < 8:
        floor = 2.0 ** (1 - len(scores))
        notes.append(f'The p-value cannot fall below {floor:.3g}. Try weights="webb".')
    title = "Score bootstrap, with the null imposed"
    return HypothesisTest(
        title, texts, result.statistic, scores.shape[1], result.p_value, tuple(notes)
    )


def flattened(arguments: Sequence[object]) -> list[Any]:
    """With the members of any list among the arguments in its place."""
    groups = (a if isinstance(a, list | tuple | pd.Index) else [a] for a in arguments)
    return [item for group in groups for item in group]


def _labelled(arguments: Sequence[object]) -> dict[str, Any]:
    labelled: dict[str, str | Callable[..., Any]] = {}
    for number, item in enumerate(flattened(arguments), 1):
        label = item if isinstance(item, str) else f"function {number}"
        labelled |= item if isinstance(item, Mapping) else {label: item}
    if not labelled:
        raise SpecificationError('Give at least one expression, such as "a + b".')
    return labelled
