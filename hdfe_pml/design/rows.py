"""The outcome, weights and offset of each row, checked, and which rows can be used."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.absorb.layout import RowValues, Term
from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.design.codes import Coder
from hdfe_pml.design.expressions import Expression, formula_frame
from hdfe_pml.design.faults import CORRECT, Fault
from hdfe_pml.design.matrix import on_all_rows
from hdfe_pml.design.model import Model
from hdfe_pml.design.subsets import where_true
from hdfe_pml.design.tables import (
    as_floats,
    holds_numbers,
    is_finite,
    missing_in,
    refuse_numbers_as_text,
)
from hdfe_pml.errors import DataError, plural
from hdfe_pml.existence.sample import Reason


class Rows(NamedTuple):
    """Values are arbitrary on rows that are not usable."""

    y: Floats
    weights: Floats | None
    offset: Floats | None
    missing: Mask | None
    usable: Mask | None  # None if every row is

    def reasons(self) -> Integers:
        """For each row, the `Reason` that it has before any check of the model."""
        reasons = np.zeros(len(self.y), np.int8)
        if self.usable is not None:
            reasons[~self.usable] = Reason.zero_weight
        if self.missing is not None:
            reasons[self.missing] = Reason.missing
        return reasons

    def with_terms(self, terms: Sequence[Term]) -> RowValues:
        """What the blocks are made from."""
        return RowValues(terms, self.y, self.weights, self.offset, self.usable)


class RowCounts(NamedTuple):
    """How many of one frame's rows there are of each kind."""

    usable: int
    missing: int
    zero_weight: int
    missing_by_column: dict[str, int]
    faults: dict[Fault, int]


def read_rows(
    model: Model, frame: pd.DataFrame, coder: Coder, non_negative: bool
) -> tuple[Rows, RowCounts]:
    """The rows' values. Faults are only counted, for `count_left_out` to report."""
    ids = set(model.ids)
    sound = {name for name in model.columns if name not in ids and is_finite(frame[name])}
    gaps = gaps_in(
        frame,
        model.expressions,
        lambda n: None if n in sound else coder.missing(n) if n in ids else missing_in(frame[n]),
    )
    if model.subset is not None:
        gaps[model.subset] = ~where_true(model.role(model.subset), frame)
    missing = union(gaps.values())
    usable = None if missing is None else ~missing
    faults: dict[Fault, int] = {}

    def check(bad: Mask, subject: str, problem: str, remedy: str = CORRECT) -> None:
        count = int(np.count_nonzero(bad if usable is None else bad & usable))
        faults[Fault(subject, problem, remedy)] = count

    def numbers(name: str, role: str) -> Floats:
        if (code := model.role(name)).column is None:
            values = as_floats(code.on_all_rows(frame), role)
            check(~np.isfinite(values), f"The {role} {name!r}", "infinite or undefined")
            return values
        values = as_floats(frame[name], role)
        if name not in sound:
            check(np.isinf(values), f"The {role} {name!r}", "infinite")
        return values

    weights = None
    if model.weights is not None:
        weights, subject = numbers(model.weights, "weight"), f"The weight {model.weights!r}"
        check(weights < 0, subject, "negative")
        if model.is_frequency_weighted:
            remedy = 'Frequency weights count rows: round them, or use weight_type="probability".'
            check(weights != np.round(weights), subject, "not a whole number", remedy)
        if not weights.all():
            usable = weights != 0 if usable is None else usable & (weights != 0)
    if model.outcome.column is not None:
        y = numbers(model.outcome.column, "outcome")
    else:
        y, rows = np.zeros(len(frame)), None if usable is None else np.flatnonzero(usable)
        inputs = formula_frame(frame, model.outcome.variables, rows)
        y[slice(None) if rows is None else rows] = model.outcome.numbers(inputs)
        cause = "The log of zero is the usual cause. " * ("log" in model.outcome.text)
        problem = "infinite or undefined"
        check(~np.isfinite(y), f"The outcome {model.outcome.text!r}", problem, cause + CORRECT)
    if non_negative:
        remedy = f"This model needs an outcome of zero or more. {CORRECT}"
        check(y < 0, f"The outcome {model.outcome.text!r}", "negative", remedy)
    offset = None if model.offset is None else numbers(model.offset, "offset")
    if model.exposure is not None:
        exposure, remedy = numbers(model.exposure, "exposure"), f"Its log is the offset. {CORRECT}"
        check(exposure <= 0, f"The exposure {model.exposure!r}", "zero or negative", remedy)
        offset = np.log(np.where(exposure > 0, exposure, 1.0))
    for slope in (name for effect in model.effects for name in effect.slopes):
        numbers(slope, "slope variable")
    for name in model.regressors.variables:
        if name in gaps and name not in ids | sound and holds_numbers(frame[name]):
            numbers(name, "regressor")
    for expression in model.regressors.expressions:
        if expression.column is not None and not holds_numbers(frame[expression.column]):
            refuse_numbers_as_text(frame[expression.column])
    counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap is not None}
    kept = len(frame) if usable is None else int(np.count_nonzero(usable))
    lacking = 0 if missing is None else int(np.count_nonzero(missing))
    counted = RowCounts(kept, lacking, len(frame) - kept - lacking, counts, faults)
    return Rows(y, weights, offset, missing, usable), counted


def gaps_in(
    frame: pd.DataFrame, expressions: Sequence[Expression], missing: Callable[[str], Mask | None]
) -> dict[str, Mask | None]:
    """Where each column that is needed is missing, and each piece of code that sees such values."""
    needed = dict.fromkeys(name for expression in expressions for name in expression.needs)
    by_code = {e.text: e.gaps(frame) for e in expressions if e.column is None}
    return {name: missing(name) for name in needed} | by_code


def count_left_out(model: Model, frames: Sequence[RowCounts]) -> Integers:
    """Rows by `Reason`, over all frames. Raises on the first fault, or if no row is usable."""
    faults, gaps = Counter[Fault](), Counter[str]()
    left_out = np.zeros(len(Reason), np.int64)
    for counts in frames:
        faults.update(counts.faults)
        gaps.update(counts.missing_by_column)
        left_out[[Reason.missing, Reason.zero_weight]] += counts.missing, counts.zero_weight
    for fault, count in faults.items():
        if count:
            raise fault.error(count)
    if not any(counts.usable for counts in frames):
        raise _no_usable_rows(int(left_out.sum()), gaps, model)
    return left_out


def market_sums(
    rows: Rows, frame: pd.DataFrame, model: Model, codes: Integers, size: int
) -> Floats:
    """By market: its rows, their flows, the rows that state a total, and those totals.

    A row of the subset counts if it has a flow and a market, whatever else it lacks. The sums of
    several frames add up.
    """
    needed = [*model.outcome.variables, *model.market]
    needed += (
        model.role(model.weights).needs if model.weights and model.is_frequency_weighted else ()
    )
    outside = None if model.subset is None else ~where_true(model.role(model.subset), frame)
    gaps = union([outside, *(missing_in(frame[name]) for name in needed)])
    counted = np.arange(len(frame)) if gaps is None else np.flatnonzero(~gaps)
    if model.outcome.column is not None:
        flows = rows.y[counted]
    else:
        flows = model.outcome.numbers(formula_frame(frame, model.outcome.variables, counted))
    if model.is_frequency_weighted and rows.weights is not None:
        flows = np.where(rows.weights[counted] == 0, 0, flows) * rows.weights[counted]
    bad = ~np.isfinite(flows) | (flows < 0)
    Fault(f"The flow {model.outcome.text!r}", "negative or infinite").refuse(bad)
    totals = np.full(len(counted), np.nan)
    if model.total is not None:
        totals = as_floats(frame[model.total], "total")[counted]
        Fault(f"The total {model.total!r}", "infinite").refuse(np.isinf(totals))
    parts = np.ones(len(counted)), flows, ~np.isnan(totals), np.nan_to_num(totals)
    return np.array([np.bincount(codes[counted], part, size) for part in parts], np.float64)


def as_shares(rows: Rows, frame: pd.DataFrame, model: Model, codes: Integers, sums: Floats) -> Rows:
    """With each flow divided by its market's total. An empty market has shares of zero."""
    used = np.arange(len(frame)) if rows.usable is None else np.flatnonzero(rows.usable)
    markets = codes[used]
    totals = sums[1, markets]
    if model.total is not None:
        given, subject = as_floats(frame[model.total], "total")[used], f"The total {model.total!r}"
        varies = np.abs(given - sums[3, markets] / sums[2, markets]) > 1e-9 * np.abs(given)
        short = given < totals * (1 - 1e-6)  # allows for totals stored in single precision
        one = f"Give one total for each level of {'^'.join(model.market)}."
        units = "It must cover all sources, in the units of the flows."
        Fault(subject, "not constant within its market", one).refuse(varies)
        Fault(subject, "below the sum of its market's flows", units).refuse(short)
        totals = given
    shares = rows.y[used] / np.where(totals > 0, totals, 1)
    return rows._replace(y=on_all_rows(shares, used, len(frame)))


def count_empty_markets(sums: Floats) -> int:
    """From `market_sums`: those that have rows, and no flow."""
    return int(np.count_nonzero((sums[0] > 0) & (sums[1] == 0)))


def _no_usable_rows(row_count: int, missing_counts: dict[str, int], model: Model) -> DataError:
    if row_count == 0:
        return DataError("The data have no rows. Check the filter or the file that produced them.")
    causes = [
        f"the condition excludes {count:,}"
        if name == model.subset
        else f"{name!r} is missing in {plural(count, 'row')}"
        for name, count in missing_counts.items()
    ]
    causes += [f"any others have {model.weights!r} equal to zero"] * (model.weights is not None)
    is_excluded = missing_counts.get(model.subset or "") == row_count
    remedy = (
        "Check the condition against the data"
        if is_excluded
        else "Fill those columns, or leave them out of the model"
    )
    return DataError(f"No rows are left of {row_count:,}: {'; '.join(causes)}. {remedy}.")


def union(masks: Iterable[Mask | None]) -> Mask | None:
    """Rows in any of the masks, with None standing for no rows."""
    present = [mask for mask in masks if mask is not None]
    return np.logical_or.reduce(present) if present else None
