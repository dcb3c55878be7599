"""The Python expressions in a formula, such as `log(dist)`. They see columns and nothing else."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats
from hdfe_pml.design.syntax import plain_name
from hdfe_pml.errors import DataError, HdfeError, SpecificationError, plural

FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p, "asinh": np.arcsinh}
_MODULES = {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
# Rows with a missing value are gone before a formula is evaluated, and the rest may be reordered.
_NEEDS_EVERY_ROW = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "ffill", "bfill"),
    *("shift", "diff", "lag", "cumsum", "cumprod", "rolling", "pct_change", "roll"),
}
_STATISTICS = {
    *("mean", "average", "std", "var", "sum", "min", "max", "median", "quantile", "percentile"),
    *("rank", "groupby", "count", "len", "ptp"),
}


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
        callees = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        variables = []
        for node in ast.walk(tree):
            _refuse_misleading(node, id(node) in callees, text)
            if isinstance(node, ast.Name) and id(node) not in callees and node.id not in _MODULES:
                variables.append(quoted.get(node.id, node.id))
            elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
                variables += [str(a.value) for a in node.args if isinstance(a, ast.Constant)]
        if not variables:
            raise SpecificationError(f"{text!r} uses no column. Remove it from the formula.")
        return cls(text, tuple(dict.fromkeys(variables)), None)

    def evaluate(self, frame: pd.DataFrame, state: dict[str, Any] | None = None) -> Any:
        """The values on a frame that has no missing value. Transforms record in `state`."""
        if self.column is not None:
            return frame[self.column]
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        columns = {name: frame[name] for name in self.variables}
        code = self.text
        if not self.is_categorical:
            columns = {name: without_integers(column) for name, column in columns.items()}
            code = _with_counting_sums(code)
        names = {
            **TRANSFORMS,
            **FUNCTIONS,
            "Q": columns.__getitem__,
            "_counted": _counted,
            **columns,
        }
        with evaluating(self.text):
            return stateful_eval(code, names, {}, {} if state is None else state, None)

    @property
    def is_categorical(self) -> bool:
        """Whether it asks for dummies."""
        return self.column is None and self.text.startswith("C(")

    @property
    def uses_other_rows(self) -> bool:
        """Whether it takes a statistic of its rows, which other rows would not reproduce."""
        calls = [] if self.column else ast.walk(parse_code(self.text)[0])
        names = {_name_of(node.func) for node in calls if isinstance(node, ast.Call)}
        return bool(_STATISTICS & {str(name).removeprefix("nan") for name in names})

    def numbers(self, frame: pd.DataFrame) -> Floats:
        """The values, which must be one number for each row."""
        values = self.evaluate(frame)
        if not is_numeric_vector(values, len(frame)):
            raise DataError(f"{self.text!r} must give one number for each row. Check its columns.")
        return np.asarray(values, np.float64)


def without_integers(column: pd.Series) -> pd.Series:
    """As doubles, since a product of integers such as two GDPs would wrap around in silence."""
    return column.astype(np.float64) if column.dtype.kind in "iu" else column


def _counted(values: Any) -> Any:
    return values * 1.0 if getattr(getattr(values, "dtype", None), "kind", "") == "b" else values


def _with_counting_sums(text: str) -> str:
    """Code in which true plus true is 2, as in R and Stata. In NumPy it is true."""
    tree, quoted = parse_code(text)
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            node.left = ast.Call(ast.Name("_counted"), [node.left], [])
    return with_backticks(ast.unparse(tree), quoted)


def with_backticks(code: str, quoted: dict[str, str]) -> str:
    """Undo the stand-ins of `parse_code`."""
    return re.sub(r"_quoted_\d+", lambda match: f"`{quoted[match[0]]}`", code)


def _name_of(node: ast.AST) -> str | None:
    return getattr(node, "attr", None) or getattr(node, "id", None)


def parse_code(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the column that each stand-in for a name in backticks means."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}"] = match[1]
        return name

    try:
        return ast.parse(re.sub(r"`([^`]*)`", stand_in, text).strip(), mode="eval").body, quoted
    except SyntaxError:
        raise SpecificationError(
            f"{text!r} in the formula is not understood. Join terms with '+', and put a column "
            "name with spaces or signs in backticks."
        ) from None


def _refuse_misleading(node: ast.AST, is_called: bool, text: str) -> None:
    if isinstance(node, ast.BitXor):
        raise SpecificationError(f"In {text!r}, '^' is not a power. Write ** instead.")
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
    conditions = sum(isinstance(part, ast.Compare) for part in ast.iter_child_nodes(node))
    if text.startswith("C(") and is_sum and conditions == 2:
        raise SpecificationError(f"In {text!r}, conditions do not add up. Multiply each by 1.")
    if is_called and _name_of(node) in _NEEDS_EVERY_ROW:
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
        raise SpecificationError(
            f"{text!r} cannot be evaluated: {reason}. Check its functions and the types of its "
            "columns, or compute it first as a column of the data."
        ) from error


def is_numeric_vector(values: Any, rows: int) -> bool:
    """Whether this is a plain column of numbers, and not a categorical or a matrix."""
    if hasattr(values, "__formulaic_metadata__") or not isinstance(values, pd.Series | np.ndarray):
        return False
    return values.shape == (rows,) and getattr(values.dtype, "kind", "O") in "biuf"


def require_finite(values: Any, label: str) -> None:
    """Refuse what a transformation has made of valid inputs, rather than drop those rows."""
    count = len(values) - int(np.isfinite(values).sum())
    if count:
        cause = " The log of zero or of a negative number is the usual cause." * ("log" in label)
        raise DataError(
            f"{label} is infinite or undefined in {plural(count, 'row')}.{cause} Correct those "
            "rows, remove them, or set them to missing."
        )
