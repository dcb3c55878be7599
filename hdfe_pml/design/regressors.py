"""The regressor part of a formula: formulaic's, with `i()` added.

Numeric terms skip formulaic's model matrix, which would copy them, and plain columns skip
formulaic altogether. Categoricals take their levels from the rows in the sample.
"""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Integers, Mask
from hdfe_pml.design.expressions import (
    Expression,
    evaluating,
    formula_frame,
    is_numeric_vector,
    unwrapped,
)
from hdfe_pml.design.faults import require_finite
from hdfe_pml.design.indicators import Indicators, level_text
from hdfe_pml.design.matrix import (
    Column,
    SparseColumn,
    on_all_rows,
    require_few_factors,
    require_room_for_dummies,
)
from hdfe_pml.design.syntax import plain_name, split_outside_brackets, with_conditions_as_calls
from hdfe_pml.design.tables import as_regressor, holds_numbers
from hdfe_pml.errors import DataError, SpecificationError

if TYPE_CHECKING:
    from formulaic import ModelSpec
    from formulaic.parser.types import Term

_FACTOR_OF = re.compile(
    r"(?:C|(?:relevel\()?(?:as\.)?factor|relevel)\(`?([lfd]\([^()]*\)|[^`]*?)`?[,)]"
)
States = Mapping[Expression, dict[str, Any]]  # what transforms such as scale() have learnt


class Encoding(Protocol):
    """Regressors whose levels and transforms have been fixed on a sample."""

    @property
    def names(self) -> Sequence[str]:
        """One for each column."""

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Of each column that is made into dummies: its levels in the sample, bases included."""

    @property
    def empty_terms(self) -> Sequence[str]:
        """Terms to report as omitted, since a factor with one level left them no column."""

    def columns(self, frame: pd.DataFrame, rows: Integers | None) -> list[Column]:
        """Columns as long as the frame, valid on `rows` (None: all), which have nothing missing."""

    def unseen(self, frame: pd.DataFrame) -> Mask:
        """Rows of a frame without missing values that hold a category the sample did not have."""


class Regressors(Protocol):
    """Regressors as written, before they meet the data."""

    @property
    def variables(self) -> Sequence[str]:
        """The columns used."""

    @property
    def ids(self) -> Sequence[str]:
        """Those used only for their categories."""

    @property
    def expressions(self) -> Sequence[Expression]:
        """The factors whose values decide whether they are numbers or categories."""

    def learn(
        self, frame: pd.DataFrame, rows: Integers | None, has_intercept: bool
    ) -> tuple[Encoding, list[Column]]:
        """Fix levels and transforms on `rows`, and give the columns."""


@dataclass(frozen=True)
class _Product:
    """A term: the product of some factors."""

    factors: tuple[Expression, ...]

    @property
    def text(self) -> str:
        return ":".join(factor.text for factor in self.factors)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.variables))


@dataclass(frozen=True)
class FormulaRegressors:
    """The terms between '~' and '|'."""

    terms: tuple[_Product | Indicators, ...]
    wants_constant: bool

    @classmethod
    def parse(cls, text: str) -> "FormulaRegressors":
        """Raises `SpecificationError` on text that is malformed or would be misread."""
        names = [plain_name(piece) for piece in split_outside_brackets(text, "+") if piece != "1"]
        if None not in names:
            unique = dict.fromkeys(name for name in names if name is not None)
            return cls(tuple(_Product((Expression.of_column(name),)) for name in unique), True)
        from hdfe_pml.design.terms import parse_terms  # formulaic is slow to import

        parsed = parse_terms(with_conditions_as_calls(text))
        terms = tuple(_convert(term) for term in parsed if term.degree > 0)
        return cls(terms, len(terms) < len(parsed))

    @property
    def variables(self) -> list[str]:
        """The columns used."""
        return list(dict.fromkeys(name for term in self.terms for name in term.variables))

    @property
    def expressions(self) -> list[Expression]:
        """The factors of all terms."""
        products = [term.factors for term in self.terms if isinstance(term, _Product)]
        others = [term.expressions for term in self.terms if isinstance(term, Indicators)]
        return [*chain(*products, *others)]

    @property
    def ids(self) -> list[str]:
        """Columns that stand alone in `C()` or `factor()`, or as factors in `i()`."""
        names = [name for term in self.terms if isinstance(term, Indicators) for name in term.ids]
        for factor in self.expressions:
            if match := _FACTOR_OF.match(factor.text):
                names += [match[1]] * (match[1] in factor.variables)
        return names

    def are_plain(self, frame: pd.DataFrame) -> bool:
        """Whether all are columns of numbers, so that the sample makes no difference to them."""
        return all(isinstance(t, _Product) and _plain_column(t, frame) for t in self.terms)

    def learn(
        self, frame: pd.DataFrame, rows: Integers | None, has_intercept: bool
    ) -> tuple["FormulaEncoding", list[Column]]:
        """Fix levels and transforms on `rows`, and give the columns."""
        pieces: list[_Product | Indicators | range] = []
        columns: dict[int, list[Column]] = {}
        deferred: dict[int, _Product] = {}
        for position, term in enumerate(self.terms):
            if isinstance(term, Indicators):
                inputs = formula_frame(frame, term.variables, rows)
                term = term.learn(inputs, has_intercept)
                columns[position] = term.columns(inputs, rows)
            elif (values := _numeric_product(term, frame, rows)) is not None:
                columns[position] = [values]
            else:
                deferred[position] = term
            pieces.append(term)
        spec = None
        states: States = {factor: {} for term in deferred.values() for factor in term.factors}
        if deferred:
            # Whether x:C(g) leaves out a level depends on whether x is in the model too.
            wholes = [set(term.factors) for term in deferred.values()]
            margins = [
                term
                for term in self.terms
                if isinstance(term, _Product) and any(map(set(term.factors).issubset, wholes))
            ]
            for term in deferred.values():
                _require_room(term, formula_frame(frame, term.variables, rows))
            spec, built = _model_matrix(_spec_of(margins, has_intercept), states, frame, rows)
            indices_by_term = spec.term_indices
            for position, term in deferred.items():
                indices = indices_by_term[_formulaic_term(term)]
                pieces[position] = range(indices[0], indices[-1] + 1) if indices else range(0)
                columns[position] = [built[index] for index in indices]
        empty = tuple(term.text for at, term in enumerate(self.terms) if not columns[at])
        encoding = FormulaEncoding(tuple(pieces), spec, states, tuple(self.expressions), empty)
        return encoding, [column for position in sorted(columns) for column in columns[position]]


@dataclass(frozen=True)
class FormulaEncoding:
    """Each piece is a numeric product, an `i()` term, or a range of formulaic's columns."""

    pieces: tuple[_Product | Indicators | range, ...]
    spec: Any  # formulaic's, or None if no piece is a range
    states: States  # of each factor in formulaic's columns
    expressions: tuple[Expression, ...]
    empty_terms: tuple[str, ...]  # factors with one level, which make no column

    @property
    def names(self) -> list[str]:
        """One for each column."""
        names: list[str] = []
        for piece in self.pieces:
            if isinstance(piece, range):
                names += [_r_name(self.spec.column_names[index]) for index in piece]
            else:
                names += piece.names if isinstance(piece, Indicators) else [piece.text]
        return names

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Of each column that is made into dummies."""
        seen = {f.variables[0]: self._categories(f) for f in self.states if len(f.variables) == 1}
        for piece in self.pieces:
            seen |= piece.levels if isinstance(piece, Indicators) else {}
        return {name: tuple(map(level_text, found)) for name, found in seen.items() if found}

    def _categories(self, factor: Expression) -> Sequence[object] | None:
        return self.spec.encoder_state.get(factor.text, (None, {}))[1].get("categories")

    def columns(self, frame: pd.DataFrame, rows: Integers | None) -> list[Column]:
        """Columns as long as the frame, valid on `rows`."""
        for expression in self.expressions:
            expression.require_row_by_row(has_learnt=True)
        built: list[Column] = []
        if self.spec is not None:
            built = _model_matrix(self.spec, self.states, frame, rows)[1]
        columns: list[Column] = []
        for piece in self.pieces:
            if isinstance(piece, range):
                columns += [built[index] for index in piece]
            elif isinstance(piece, Indicators):
                columns += piece.columns(formula_frame(frame, piece.variables, rows), rows)
            elif (values := _numeric_product(piece, frame, rows)) is not None:
                columns.append(values)
            else:
                raise DataError(
                    f"{piece.text!r} was numeric in the fit but is not here. Convert it."
                )
        return columns

    def unseen(self, frame: pd.DataFrame) -> Mask:
        """Rows that hold a category the sample did not have."""
        unseen = np.zeros(len(frame), bool)
        for piece in self.pieces:
            if isinstance(piece, Indicators):
                unseen |= piece.unseen(formula_frame(frame, piece.variables, None))
        for factor, state in self.states.items():
            if (categories := self._categories(factor)) is not None:
                values = factor.evaluate(formula_frame(frame, factor.variables, None), state)
                unseen |= ~pd.Series(unwrapped(values)).isin(categories).to_numpy(bool)
        return unseen


def _convert(term: "Term") -> _Product | Indicators:
    factors: list[Expression | Indicators] = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            factors.append(Expression.of_column(factor.expr))
        else:
            factors.append(
                (Indicators if factor.expr.startswith("i(") else Expression).parse(factor.expr)
            )
    numbers = tuple(factor for factor in factors if isinstance(factor, Expression))
    for at, factor in enumerate(factors):
        if isinstance(factor, Indicators):
            if len(numbers) < len(factors) - 1 or any(number.is_categorical for number in numbers):
                raise SpecificationError(
                    f"i() can be interacted with numbers only, unlike in {term}. Write i(a, i.b)."
                )
            return replace(factor, before=numbers[:at], after=numbers[at:])
    return _Product(numbers)


def _r_name(name: str) -> str:
    """`factor(g)2`, for formulaic's `factor(g)[T.2]`."""
    pattern = r"((?:^|:)(?:as\.factor|factor|relevel)\(.*?\))\[(?:T\.)?(.*?)\](?=:|$)"
    return re.sub(pattern, r"\1\2", name)


def _formulaic_term(term: _Product) -> "Term":
    from formulaic.parser.types import Factor, Term

    return Term([Factor(factor.text, eval_method="lookup") for factor in term.factors])


def _plain_column(term: _Product, frame: pd.DataFrame) -> str | None:
    name = term.factors[0].column if len(term.factors) == 1 else None
    return name if name is not None and holds_numbers(frame[name]) else None


def _numeric_product(term: _Product, frame: pd.DataFrame, rows: Integers | None) -> Column | None:
    """The term's one column, or None if it has categories, several columns or state."""
    if (name := _plain_column(term, frame)) is not None:
        return as_regressor(frame[name])
    inputs = formula_frame(frame, term.variables, rows)
    product = np.ones(len(inputs))
    for factor in term.factors:
        state: dict[str, Any] = {}
        values = factor.evaluate(inputs, state)
        if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M", "c") and factor.column:
            raise DataError(
                f"The regressor {factor.text!r} has type {values.dtype}. Convert it to a real "
                f"number, or write C({factor.text}) for dummies."
            )
        if state or not is_numeric_vector(values, len(inputs)):
            return None
        with np.errstate(all="ignore"):
            product *= np.asarray(values, np.float64)
    require_finite(product, f"The regressor {term.text!r}")
    return on_all_rows(product, rows, len(frame))


def _require_room(term: _Product, inputs: pd.DataFrame) -> None:
    widths = []
    for factor in term.factors:
        values = unwrapped(factor.evaluate(inputs))
        if isinstance(values, dict) or np.ndim(values) > 1:  # a spline or a polynomial
            widths.append(len(values) if isinstance(values, dict) else np.shape(values)[1])
        elif factor.is_categorical or not holds_numbers(pd.Series(values)):
            widths.append(pd.Series(values).nunique())
    require_room_for_dummies(term.text, math.prod(widths), len(inputs))
    require_few_factors(term.text, len(widths))


def _spec_of(terms: Sequence[_Product], has_intercept: bool) -> "ModelSpec":
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    constant = [Term([Factor("1", eval_method="literal")])] * has_intercept
    formula = SimpleFormula([*constant, *map(_formulaic_term, terms)])
    return ModelSpec(formula, output="sparse", na_action="ignore")


def _model_matrix(
    spec: "ModelSpec", states: States, frame: pd.DataFrame, rows: Integers | None
) -> tuple["ModelSpec", list[Column]]:
    """formulaic is handed each factor's values, so that code means the same in every term."""
    from formulaic.errors import DataMismatchWarning

    inputs = formula_frame(frame, {name for factor in states for name in factor.variables}, rows)
    factors = {factor.text: factor.evaluate(inputs, state) for factor, state in states.items()}
    with evaluating(" + ".join(factors)), warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)  # it would code those rows as the base
        matrix = spec.get_model_matrix(inputs[[]], context=factors)
    spec, values = matrix.model_spec, matrix.__wrapped__.tocsc()
    columns: list[Column] = []
    for position, name in enumerate(spec.column_names):
        entries = slice(*values.indptr[position : position + 2])
        at, numbers = values.indices[entries], values.data[entries].astype(np.float64)
        require_finite(numbers, f"The regressor {name!r}")
        columns.append(SparseColumn(at if rows is None else rows[at], numbers))
    return spec, columns
