"""The regressors of a staggered design: a dummy for each cell, and the covariates' interactions."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Integers, Mask, reciprocal
from hdfe_pml.design.cohorts import UNKNOWN, Adoption, Rows, Timing
from hdfe_pml.design.expressions import Expression
from hdfe_pml.design.indicators import dummy_columns, level_text
from hdfe_pml.design.matrix import Column, as_dense, require_room_for_dummies
from hdfe_pml.design.regressors import Encoding, FormulaRegressors

NO_CELL = -1


@dataclass(frozen=True)
class CellRegressors:
    """For the rows that `rows` describes."""

    timing: Timing
    adoption: Adoption
    rows: Rows
    covariates: FormulaRegressors
    has_unit_effects: bool  # if not, the covariates need slopes by cohort too

    @property
    def ids(self) -> list[str]:
        """The columns used only for their categories."""
        return [*self.timing.unit, self.timing.time, *self.covariates.ids]

    @property
    def variables(self) -> list[str]:
        """The columns used."""
        return list(dict.fromkeys([*self.ids, *self.covariates.variables]))

    @property
    def expressions(self) -> list[Expression]:
        """Those of the covariates, and the ids."""
        return [*self.covariates.expressions, *map(Expression.of_column, self.ids)]

    def learn(
        self, frame: pd.DataFrame, rows: Integers | None, has_intercept: bool
    ) -> tuple["CellEncoding", list[Column]]:
        """Covariates are centred on their cohort's mean. A column of zeros for one is not made."""
        at = slice(None) if rows is None else rows
        cohorts, periods = self.rows.cohorts[at], self.rows.periods[at]
        covariates, columns = self.covariates.learn(frame, rows, True)
        values = [as_dense(column, len(frame))[at].astype(float) for column in columns]
        require_room_for_dummies(
            "the cells", len(self.adoption.cells) * (1 + len(values)), len(cohorts)
        )
        count = len(self.adoption.table)
        per_row = reciprocal(np.bincount(cohorts, minlength=count))
        centres = [np.bincount(cohorts, value, count) * per_row for value in values]
        units = self.rows.units[at]
        absorbed = [not self.has_unit_effects or determines(units, value) for value in values]
        encoding = CellEncoding(self, covariates, tuple(centres), tuple(absorbed))
        every = encoding.all_columns(cohorts, periods, values, rows)
        chosen = [column.is_required or len(column.values[0]) > 0 for column in every]
        kept = [column for column, is_chosen in zip(every, chosen, strict=True) if is_chosen]
        names, cells = tuple(column.name for column in kept), tuple(column.cell for column in kept)
        encoding = replace(encoding, chosen=tuple(chosen), names=names, cells=cells)
        return encoding, [column.values for column in kept]


def determines(codes: Integers, values: np.ndarray) -> bool:
    """Whether rows with the same code have the same value."""
    others = values if values.dtype.kind in "iufb" else pd.factorize(values)[0]
    last = np.zeros(codes.max() + 1, others.dtype)
    last[codes] = others
    return bool((last[codes] == others).all())


class _Made(NamedTuple):
    name: str
    values: Column
    cell: int = NO_CELL  # whose effect it is part of
    is_required: bool = False


@dataclass(frozen=True)
class CellEncoding:
    """New rows take the cohort that their unit had in the fit."""

    design: CellRegressors
    covariates: Encoding
    centres: tuple[Floats, ...]  # of each covariate, by cohort
    has_base: tuple[bool, ...]  # other terms stand for its slope in the first period
    chosen: tuple[bool, ...] = ()
    names: tuple[str, ...] = ()
    cells: tuple[int, ...] = ()  # of each column
    empty_terms = ()

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """None, since cells are not drawn one by one."""
        return {}

    def all_columns(
        self, cohorts: Integers, periods: Integers, values: list[Floats], rows: Integers | None
    ) -> list[_Made]:
        """The cells come last, so that it is they that are omitted if anything is collinear."""
        timing, adoption, made = self.design.timing, self.design.adoption, list[_Made]()
        cohort, time = "cohort" if timing.is_dummy else timing.column, timing.time
        by_period = [f"{time}::{level_text(period)}" for period in adoption.periods]
        by_cohort = [f"{cohort}::{label}" for label in (*adoption.cohort_labels, "never")]
        by_cell = [f"{cohort}::{cell.cohort}:{time}::{cell.period}" for cell in adoption.cells]
        cells = adoption.table[cohorts, periods]
        first = int(np.argmax((adoption.table != UNKNOWN).any(axis=0)))
        for name, value, has_base in zip(self.covariates.names, values, self.has_base, strict=True):
            factors = [(by_cohort, cohorts)] * (not self.design.has_unit_effects)
            factors.append((by_period, np.where((periods == first) & has_base, -1, periods)))
            for labels, codes in factors:
                columns = dummy_columns(codes, len(labels), value, rows)
                made += map(_Made, [f"{label}:{name}" for label in labels], columns)
        dummies = dummy_columns(cells, len(by_cell), np.ones(len(cells)), rows)
        made += map(_Made, by_cell, dummies, range(len(by_cell)), [True] * len(by_cell))
        for name, value, centres in zip(self.covariates.names, values, self.centres, strict=True):
            centred = value - centres[cohorts]
            centred[np.abs(centred) <= 1e-9 * np.abs(value)] = 0
            columns = dummy_columns(cells, len(by_cell), centred, rows)
            made += map(_Made, [f"{cell}:{name}" for cell in by_cell], columns, range(len(by_cell)))
        return made

    def columns(self, frame: pd.DataFrame, rows: Integers | None) -> list[Column]:
        """Columns as long as the frame, valid on `rows`."""
        at = slice(None) if rows is None else rows
        places = self.design.adoption.place(frame.iloc[at], self.design.timing)
        values = [
            as_dense(c, len(frame))[at].astype(float) for c in self.covariates.columns(frame, rows)
        ]
        every = self.all_columns(*places, values, rows)
        return [column.values for column, chosen in zip(every, self.chosen, strict=True) if chosen]

    def unseen(self, frame: pd.DataFrame) -> Mask:
        """Rows of a unit, a period or a cell that the sample did not have."""
        cohorts, periods = self.design.adoption.place(frame, self.design.timing)
        is_unknown = self.design.adoption.table[cohorts, periods] == UNKNOWN
        return (cohorts < 0) | (periods < 0) | is_unknown | self.covariates.unseen(frame)
