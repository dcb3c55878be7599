"""Average marginal effects, with errors from the delta method on slopes and effects together.

An average moves with the rows' indices. The regression of those derivatives on the whole design
says how much each row's residual moves it, so the effects' covariance is never formed.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.absorb.absorber import residuals
from hdfe_pml.absorb.blocks import NO_VALUES, Block, Columns
from hdfe_pml.analysis.populations import constant_column, grid_of, populations_of
from hdfe_pml.arrays import Floats
from hdfe_pml.design.formula import without_instruments
from hdfe_pml.design.indicators import level_text
from hdfe_pml.design.lags import is_difference_of, shares_values, synonyms
from hdfe_pml.design.matrix import as_dense
from hdfe_pml.design.tables import as_floats, holds_numbers
from hdfe_pml.errors import HdfeError, SpecificationError, require_choice, unknown_name, warn
from hdfe_pml.fitting.points import State
from hdfe_pml.fitting.refitting import pulled_effects
from hdfe_pml.runtime.lanes import WIDTH, unpacked
from hdfe_pml.runtime.passes import each, joined, split_like, total
from hdfe_pml.variance.partialled import chunk_arguments, score_chunks
from hdfe_pml.variance.scores import DerivedScores, EstimationScores

STEP = 1e-4  # relative; extrapolation leaves an error near its fourth power
MOST_ENTRIES = 2**28


class _Average(NamedTuple):
    """A mean over the rows, and its derivatives."""

    value: float
    by_index: Floats  # with respect to each row's fitted index
    by_slope: Floats  # with respect to the slopes, with that index held fixed


class _Terms(NamedTuple):
    """The same by row. The derivative by the slopes adds up scaled changes in the regressors."""

    values: Floats
    by_index: Floats
    changes: tuple[tuple[Floats, Floats], ...]

    def minus(self, other: "_Terms") -> "_Terms":
        negated = ((-scales, change) for scales, change in other.changes)
        by_index = self.by_index - other.by_index
        return _Terms(self.values - other.values, by_index, (*self.changes, *negated))

    def average(self, shares: Floats) -> _Average:
        by_slope = np.sum([shares * scales @ change for scales, change in self.changes], axis=0)
        return _Average(float(shares @ self.values), shares * self.by_index, by_slope)


class _Undefined(Exception):
    """Says why a variable has no marginal effect."""


class Averaging(NamedTuple):
    """The arguments of `Fit.margins`."""

    variables: Sequence[str]
    kind: str = "effect"
    at: Mapping[str, object] | None = None
    over: str | Sequence[str] | None = None
    subset: object = None


def average_effects(scores: EstimationScores, asked: Averaging) -> tuple[pd.Series, DerivedScores]:
    """Of the variables named, or of all that have one."""
    require_choice("kind", asked.kind, ("effect", "mean"))
    if asked.kind == "mean" and asked.variables:
        raise SpecificationError('kind="mean" takes no variables. To set their values, use at=.')
    if asked.at and scores.structural.dataset.model.market:
        raise SpecificationError(
            "With at=, the shares would not add up to one. Take predict(new), and divide it by its "
            "sum within each market."
        )
    fitted = _Rows(scores)
    over, populations = populations_of(scores.estimation, asked.over, asked.subset)
    grid, averages, refusals = grid_of(asked.at, fitted.frame), {}, list[str]()
    for values in grid:
        rows = fitted.at(values)
        for label, terms in rows.terms(asked, refusals):
            for levels, shares in populations.items():
                averages[label, *values.values(), *levels] = terms.average(shares)
        if len(averages) * len(rows.eta) > MOST_ENTRIES:
            raise SpecificationError(
                f"{len(averages):,} or more averages over {len(rows.eta):,} rows would take too "
                "much memory. Ask for fewer at a time, with subset= or coarser at= and over=."
            )
    message = " ".join(dict.fromkeys(refusals))
    if not averages or (refusals and asked.variables):
        raise SpecificationError(message or "The model has no regressor to vary.")
    if refusals:
        warn(message)
    labels = list(dict.fromkeys(key[0] for key in averages))
    keys = sorted(averages, key=lambda key: labels.index(key[0]))
    index = pd.MultiIndex.from_tuples(keys, names=["term", *grid[0], *over])
    index = index if index.nlevels > 1 else index.get_level_values(0)
    loadings = _loadings(scores, [averages[key] for key in keys])
    estimates = pd.Series([averages[key].value for key in keys], index)
    return estimates, DerivedScores(scores.estimation, loadings, scores.nuisance)


class _Rows:
    """The sample, and what becomes of its fitted means when one variable changes."""

    def __init__(self, scores: EstimationScores) -> None:
        self.estimation = estimation = scores.structural
        self.model, self.family = estimation.dataset.model, estimation.family
        regressors = without_instruments(self.model).regressors
        table = estimation.dataset.local_table("margins()").load(regressors.variables)
        frame = table.take(joined(estimation.blocks.field("rows"))).reset_index(drop=True)
        same = synonyms(frame, estimation.dataset.table.respelt) if self.model.panel else {}
        self.copies = {name: other for name, other in same.items() if name != other}
        originals = {self.copies.get(name, name): frame[name] for name in frame}
        self.frame = pd.DataFrame({n: frame.get(n, c) for n, c in originals.items()}, copy=False)
        self.eta, self.sample = joined(estimation.eta()), self.frame
        self.actual = self._regressors(self.frame)
        self.moved = np.zeros((len(self.eta), len(estimation.positions)))  # from the fitted rows
        self._require_row_by_row()

    def at(self, values: Mapping[str, object]) -> "_Rows":
        """With some columns set to one value in every row."""
        rows = copy(self)
        if not values:
            return rows
        rows.frame = self.frame.copy(deep=False)
        try:
            for name, value in values.items():
                self._require_free(name)
                rows.frame[name] = constant_column(self.frame[name], value, self._is_number(name))
            rows.actual = self._regressors(rows.frame)
            rows.moved = self._identified(rows.actual - self.actual)
        except _Undefined as reason:
            raise SpecificationError(f"at={dict(values)} cannot be set: {reason}.") from None
        rows.eta = self.eta + rows.moved @ self.estimation.slopes
        return rows

    def terms(self, asked: Averaging, refusals: list[str]) -> Iterator[tuple[str, _Terms]]:
        """What is to be averaged. Adds to `refusals` why a variable has nothing."""
        known = list(self.frame.columns)
        if asked.kind == "mean":
            yield "mean", self._mean(0 * self.moved)
        named = [self.copies.get(str(name), name) for name in asked.variables]
        for name in (named or known) if asked.kind == "effect" else ():
            if name not in known:
                raise unknown_name("variable among the regressors", name, known)
            try:
                yield from self._effects_of(name)
            except _Undefined as reason:
                refusals.append(f"There is no marginal effect of {name!r}: {reason}.")

    def _regressors(self, frame: pd.DataFrame) -> Floats:
        frame = frame.assign(**{twin: frame[name] for twin, name in self.copies.items()})
        columns = self.estimation.encoding.columns(frame, None)
        matrix = np.empty((len(frame), len(columns)), order="F")
        for position, column in enumerate(columns):
            matrix[:, position] = as_dense(column, len(frame))
        return matrix

    def _with(self, name: str, values: Any) -> Floats:
        frame = self.frame.copy(deep=False)
        frame[name] = values
        return self._regressors(frame)

    def _require_row_by_row(self) -> None:
        """In `I(x - x.mean())`, changing x would move the mean too."""
        for half in (slice(0, None, 2), slice(1, None, 2)):
            alone = self._regressors(self.frame.iloc[half].reset_index(drop=True))
            gaps = np.abs(alone - self.actual[half]).max(axis=0)
            for position in np.flatnonzero(gaps > 1e-11 * np.abs(self.actual).max(axis=0)).tolist():
                raise SpecificationError(
                    f"{self.estimation.encoding.names[position]!r} depends on other rows, so "
                    "marginal effects are undefined. Use center() or scale(), or write the number."
                )

    def _require_free(self, name: str) -> None:
        names = {name, *(n for n in self.model.columns if shares_values(n, name))}
        if any(names & {*effect.ids, *effect.slopes} for effect in self.model.effects):
            raise _Undefined("it is also part of an absorbed effect")
        if any(names & set(offset.variables) for offset in self.model.offsets):
            raise _Undefined("it is also the offset or exposure")
        if inside := sorted(names.intersection(self.frame) - {name}):
            raise _Undefined(f"it moves with {inside[0]!r}. Put the lag inside, as in log(l(x))")
        if held := [other for other in self.frame if is_difference_of(other, name)]:
            warn(f"As {name!r} changes, {held[0]!r} is held fixed, so other periods change too.")

    def _is_number(self, name: str) -> bool:
        column = self.sample[name]
        categories = {self.copies.get(other, other) for other in self.model.regressors.ids}
        return holds_numbers(column) and column.dtype.kind != "b" and name not in categories

    def _effects_of(self, name: str) -> Iterator[tuple[str, _Terms]]:
        """A derivative, or a change from the base level to each other one."""
        self._require_free(name)
        if self._is_number(name):
            yield name, self._derivative(name)
            return
        column = self.sample[name]
        examples = column.drop_duplicates().sort_values().index
        if len(examples) < 2:
            raise _Undefined("it has one level in the sample")

        def at_level(row: int) -> tuple[int, _Terms]:
            regressors = self._with(name, column.array.take(np.full(len(self.eta), row)))
            return int(np.count_nonzero(regressors)), self._mean(
                self._identified(regressors - self.actual)
            )

        base = examples[int(np.argmin([at_level(row)[0] for row in examples]))]  # it has no dummy
        at_base = at_level(base)[1]
        for row in examples.drop(base):
            label = f"{name}: {level_text(column[row])} vs {level_text(column[base])}"
            yield label, at_level(row)[1].minus(at_base)

    def _mean(self, change: Floats) -> _Terms:
        mean = self.family.mean(self.eta + change @ self.estimation.slopes)
        slope = self.family.slope(mean)
        return _Terms(mean, slope, ((slope, change + self.moved),))

    def _derivative(self, name: str) -> _Terms:
        change = self._identified(self._regressor_slopes(name))
        mean, of_index = self.family.mean(self.eta), change @ self.estimation.slopes
        slope, step = self.family.slope(mean), 1e-3 * np.abs(mean) + 1e-300
        bend = (self.family.slope(mean + step) - self.family.slope(mean - step)) / (2 * step)
        by_index = slope * bend * of_index
        return _Terms(slope * of_index, by_index, ((slope, change), (by_index, self.moved)))

    def _regressor_slopes(self, name: str) -> Floats:
        """Differences through the formula itself, accepted only if two step sizes agree."""
        values = as_floats(self.frame[name], "regressor")
        sizes = np.abs(values)
        typical = min(float(np.median(sizes[sizes > 0])), 1.0) if sizes.any() else 1.0
        # A floor under the step spares digits in log(1 + x), but would cross zero in log(x).
        for scales in (np.maximum(sizes, typical), np.where(sizes > 0, sizes, 1e-3 * typical)):
            try:
                wide, narrow = (self._difference(name, values, STEP * scales / n) for n in (1, 2))
            except HdfeError:
                continue
            allowed = 1e-5 * (np.abs(narrow) + np.abs(narrow).mean(axis=0))
            if (np.abs(wide - narrow) <= allowed).all():
                self._require_no_steps(name, as_floats(self.sample[name], "regressor"), narrow)
                return (4 * narrow - wide) / 3
        raise _Undefined("the regressors have no derivative in it at some rows")

    def _difference(self, name: str, values: Floats, steps: Floats) -> Floats:
        up, down = values + steps, values - steps
        return (self._with(name, up) - self._with(name, down)) / (up - down)[:, None]

    def _require_no_steps(self, name: str, values: Floats, slopes: Floats) -> None:
        flat = ~slopes.any(axis=0)
        for value in (values.min(), values.max()) if flat.any() else ():
            try:
                moved = (self._with(name, np.full(len(values), value)) != self.actual).any(axis=0)
            except HdfeError:  # this value is outside a function's domain on some other row
                continue
            for position in np.flatnonzero(flat & moved).tolist():
                raise _Undefined(
                    f"{self.estimation.encoding.names[position]!r} moves with it in steps. Make "
                    "that a column of the data"
                )

    def _identified(self, change: Floats) -> Floats:
        """The kept columns of a change that respects the relations among the omitted ones."""
        for position, omission in self.estimation.omitted.items():
            parts = change[:, list(omission.partners)] * list(omission.partners.values())
            size = np.abs(change[:, position]).max() + np.abs(parts).max(initial=0)
            if np.abs(change[:, position] - parts.sum(axis=1)).max() > 1e-6 * size:
                name = self.estimation.encoding.names[position]
                raise _Undefined(f"it depends on the coefficient of {name!r}, which was omitted")
        return change[:, self.estimation.positions]


def _loadings(scores: EstimationScores, averages: Sequence[_Average]) -> Floats:
    by_index = np.column_stack([average.by_index for average in averages])
    by_slope = np.column_stack([average.by_slope for average in averages])
    return loadings_of(scores, by_index, by_slope)


def loadings_of(scores: EstimationScores, by_index: Floats, by_slope: Floats) -> Floats:
    """How far each row's weighted residual moves some statistics, from their derivatives.

    Those are by each row's fitted index, and by the slopes with that index held fixed.
    """
    estimation, width = scores.structural, len(scores.structural.positions)
    pulls = split_like(estimation.blocks, by_index)
    gradient = total(_partialled_sums, *chunk_arguments(estimation), pulls)[:width]
    moves = scores.bread[:width, :width] @ (gradient + estimation.optimum.basis.T @ by_slope)
    return joined(pulled_effects(estimation, pulls)) + joined(
        each(_partialled_times, *scores.arguments, moves)
    )


def _partialled_sums(
    block: Block, columns: Columns, state: State, projection: Floats, pulls: Floats
) -> Floats:
    sums = np.zeros((WIDTH * len(projection), pulls.shape[1]))
    for rows, work, _ in score_chunks(block, columns, state, projection):
        sums += unpacked(work).T @ pulls[rows]
    return sums


def _partialled_times(
    block: Block, columns: Columns, state: State, projection: Floats, moves: Floats
) -> Floats:
    return residuals(block.effects, columns, state.weights, NO_VALUES, projection, moves)
