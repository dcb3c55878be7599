"""The Python expressions in a formula, such as `log(dist)`. They see columns and nothing else."""

import ast
import builtins
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.design.arithmetic import FUNCTIONS, HELPERS, name_of
from hdfe_pml.design.periods import categorical
from hdfe_pml.design.r_functions import R_FUNCTIONS, RRewriter, relevel, sees_missing
from hdfe_pml.design.r_syntax import disambiguated
from hdfe_pml.design.syntax import parse_code, plain_name
from hdfe_pml.design.tables import for_formulas, header_of, holds_numbers, on_rows
from hdfe_pml.errors import DataError, HdfeError, SpecificationError

CATEGORICAL = ("C(", "factor(", "as.factor(", "relevel(")
_CONTRASTS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_TYPES = {"int", "float", "bool", "str"}
# Rows with a missing value are gone before a formula is evaluated, and the rest may be reordered.
_NEEDS_EVERY_ROW = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "ffill", "bfill"),
    *("shift", "diff", "lag", "cumsum", "cumprod", "rolling", "pct_change", "roll"),
}
_STATISTICS = {
    *("mean", "average", "std", "var", "sum", "min", "max", "median", "quantile", "percentile"),
    *("rank", "groupby", "count", "len", "ptp"),
}
_LEARNING = {"center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"}


@dataclass(frozen=True)
class Expression:
    """A column, or code that computes one."""

    text: str
    variables: tuple[str, ...]
    column: str | None  # set if the expression is just a name

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """A column as it stands."""
        return cls(name, (name,), name)

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Find the columns that the code uses, and refuse code that would mislead."""
        name = plain_name(text)
        if name is not None:
            return cls.of_column(name)
        tree, quoted = parse_code(text)
        if isinstance(tree, ast.Name) and quoted.get(tree.id, "").endswith(")"):  # a lag
            return cls.of_column(quoted[tree.id])
        built_in, variables = _built_in_names(tree), []
        for node in ast.walk(tree):
            _refuse_misleading(node, text)
            if isinstance(node, ast.Name) and node not in built_in:
                variables.append(quoted.get(node.id, node.id))
            elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
                variables += [str(a.value) for a in node.args if isinstance(a, ast.Constant)]
        if not variables:
            raise SpecificationError(f"{text!r} uses no column. Remove it from the formula.")
        return cls(text, tuple(dict.fromkeys(variables)), None)

    @classmethod
    def of_argument(cls, text: str, names: Sequence[Hashable]) -> "Expression":
        """A column, however it is spelt, or else code with or without R's `~` before it."""
        if header_of(text, names) is not None:
            return cls.of_column(text)
        code = disambiguated(text.strip().removeprefix("~").strip(), names)
        if not code:
            raise SpecificationError(f"{text!r} is neither a column nor code. Leave it out.")
        return cls.parse(code) if re.search(r"[^\w ]", code) else cls.of_column(code)

    def evaluate(self, frame: pd.DataFrame, state: dict[str, Any] | None = None) -> Any:
        """The values on a frame that has none of the `gaps`. Transforms record in `state`."""
        if self.column is not None:
            return without_integers(frame[self.column])
        return self._run(*parse_code(self.text), frame, state)

    def _parsed(self) -> tuple[ast.expr, dict[str, str]]:
        """A column's name is not code, so its tree has nothing in it."""
        return parse_code(self.text) if self.column is None else (ast.Constant(0), {})

    def _run(
        self,
        tree: ast.expr,
        quoted: dict[str, str],
        frame: pd.DataFrame,
        state: dict[str, Any] | None = None,
        is_lenient: bool = False,
    ) -> Any:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

        columns = {name: frame[name] for name in self.variables}
        if not self.is_categorical:
            columns = {name: without_integers(column) for name, column in columns.items()}
        library = {**TRANSFORMS, **FUNCTIONS, **R_FUNCTIONS, **HELPERS, "Q": columns.__getitem__}
        library |= {"C": stateful_transform(categorical), "relevel": stateful_transform(relevel)}
        names = library | columns | {s: columns[n] for s, n in quoted.items() if n in columns}
        with evaluating(self.text):
            shadowed = [node for node in _built_in_names(tree) if node.id in columns]
            tree = RRewriter(is_lenient).visit(tree)
            for node in shadowed:  # as in scale(scale)
                names[f"_built_in_{node.id}"] = (vars(builtins) | library)[node.id]
                node.id = f"_built_in_{node.id}"
            return stateful_eval(ast.unparse(tree), names, {}, {} if state is None else state, None)

    @cached_property
    def needs(self) -> tuple[str, ...]:
        """The columns without which a row has no value, unlike those inside `ifelse` or `is.na`."""
        tree, quoted = self._parsed()
        inside = {node for part in _lenient_parts(tree) for node in ast.walk(part)}
        if not inside:
            return self.variables
        names = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in inside]
        return tuple(name for name in self.variables if name in map(quoted.get, names, names))

    def gaps(self, frame: pd.DataFrame) -> Mask | None:
        """The rows of any frame on which such a part has no value."""
        tree, quoted = self._parsed()
        if not _lenient_parts(tree) or not len(frame):
            return None
        inputs = formula_frame(frame, self.variables, None)
        parts = [pd.isna(self._run(part, quoted, inputs)) for part in _lenient_parts(tree)]
        return np.logical_or.reduce([np.broadcast_to(part, len(frame)) for part in parts])

    def on_all_rows(self, frame: pd.DataFrame, is_lenient: bool = False) -> pd.Series:
        """On any frame, and missing where it has no value. Lenient code sees every row."""
        if self.column is not None:
            return frame[self.column].reset_index(drop=True)
        missing = [frame[name].isna().to_numpy() for name in self.needs if not is_lenient]
        rows = np.flatnonzero(~np.logical_or.reduce([np.zeros(len(frame), bool), *missing]))
        inputs = formula_frame(frame, self.variables, rows)
        values = unwrapped(self._run(*parse_code(self.text), inputs, None, is_lenient))
        if np.shape(values) != rows.shape:
            raise DataError(f"{self.text!r} must give one value for each row. Check its columns.")
        return pd.Series(values, name=self.text).set_axis(rows).reindex(range(len(frame)))

    @property
    def compared_with_text(self) -> list[str]:
        """Columns whose leading zeros a file's reader must keep."""
        tree, quoted = self._parsed()
        sides = [[n.left, *n.comparators] for n in ast.walk(tree) if isinstance(n, ast.Compare)]
        sides += [
            n.args
            for n in ast.walk(tree)
            if isinstance(n, ast.Call) and name_of(n.func) == "_among"
        ]
        return [
            quoted.get(pair[0].id, pair[0].id)
            for pair in sides
            if isinstance(pair[0], ast.Name)
            and any(isinstance(getattr(n, "value", None), str) for n in ast.walk(pair[-1]))
        ]

    @property
    def is_categorical(self) -> bool:
        """Whether it asks for dummies."""
        return self.column is None and self.text.startswith(CATEGORICAL)

    def require_row_by_row(self, has_learnt: bool = False) -> None:
        """Other rows would not reproduce a statistic, unless a transform has kept the fit's."""
        calls = ast.walk(self._parsed()[0])
        names = {name_of(node.func) for node in calls if isinstance(node, ast.Call)}
        is_learning = not has_learnt and names & _LEARNING
        if is_learning or _STATISTICS & {name.removeprefix("nan") for name in names}:
            remedy = "Fit with center() or scale(), or make" if has_learnt else "Make"
            raise SpecificationError(
                f"{self.text!r} takes a statistic of the sample, so it cannot be evaluated on "
                f"other rows. {remedy} it a column."
            )

    def numbers(self, frame: pd.DataFrame) -> Floats:
        """The values, which must be one number for each row."""
        values = self.evaluate(frame)
        if not is_numeric_vector(values, len(frame)):
            raise DataError(f"{self.text!r} must give one number for each row. Check its columns.")
        return np.asarray(values, np.float64)


def formula_frame(
    frame: pd.DataFrame, names: Collection[str], rows: Integers | None
) -> pd.DataFrame:
    """The part of a frame that some code sees."""
    ready = {n: for_formulas(on_rows(frame[n], rows).reset_index(drop=True)) for n in names}
    return pd.DataFrame(ready, copy=False)


def _lenient_parts(node: ast.AST) -> list[Any]:
    if sees_missing(node):
        return [node]
    return [part for child in ast.iter_child_nodes(node) for part in _lenient_parts(child)]


def without_integers(column: pd.Series) -> pd.Series:
    """As doubles, since a product of integers such as two GDPs would wrap around in silence."""
    is_integer = column.dtype.kind in "iuO" and holds_numbers(column)
    return column.astype(np.float64) if is_integer else column


def _built_in_names(tree: ast.expr) -> set[ast.Name]:
    """Told from columns by their place, since a column too may be named Treatment or scale."""
    found: list[ast.expr] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and name_of(node.value) in ("np", "contr"):
            found.append(node.value)
        elif isinstance(node, ast.Call):
            found.append(node.func)
            options = [*node.args[1:], *(k.value for k in node.keywords if k.arg != "data")]
            if name_of(node.func) in ("C", "hashed"):
                found += [option for option in options if name_of(option) in _CONTRASTS]
            elif name_of(node.func) == "astype":
                found += [argument for argument in node.args if name_of(argument) in _TYPES]
    return {node for node in found if isinstance(node, ast.Name)}


def _refuse_misleading(node: ast.AST, text: str) -> None:
    if isinstance(node, ast.Call) and name_of(node.func) in _NEEDS_EVERY_ROW:
        raise SpecificationError(
            f"{text!r} depends on missing values or on the order of rows, and formulas see only "
            "the rows in the sample. Compute it first, as a column of the data."
        )


@contextmanager
def evaluating(text: str) -> Iterator[None]:
    """Turn whatever the user's code raises into an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (HdfeError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        if reason.startswith("The truth value"):
            raise SpecificationError(
                f"In {text!r}, comparisons cannot be chained, nor joined by and, or and not. Use "
                "&, | and ~, as in 0 < x & x < 1."
            ) from None
        raise SpecificationError(
            f"{text!r} cannot be evaluated: {reason}. Check its functions and the types of its "
            "columns, or compute it first as a column of the data."
        ) from error


def unwrapped(values: Any) -> Any:
    """Without the proxy in which formulaic's transforms return their values."""
    return getattr(values, "__wrapped__", values)


def is_numeric_vector(values: object, rows: int) -> bool:
    """Whether this is a plain column of numbers, and not a categorical or a matrix."""
    if hasattr(values, "__formulaic_metadata__") or not isinstance(values, pd.Series | np.ndarray):
        return False
    return values.shape == (rows,) and getattr(values.dtype, "kind", "O") in "biuf"
