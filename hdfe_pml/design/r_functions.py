"""R's functions in a formula, and its logic of missing values, in which NaN stands for NA."""

import ast
import operator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.design.arithmetic import Rewriter, call_of

_SEE_MISSING = ("ifelse", "is_na", "_among")


def ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    """Missing only where the test, or the value chosen, is."""
    test, yes, no = _numbers(test), *(np.asarray(_plain(values)) for values in (yes, no))
    if (yes.dtype.kind in "OU") != (no.dtype.kind in "OU"):
        raise ValueError("ifelse() must give text on both sides, or numbers on both")
    chosen = np.where(test != 0, yes, no)
    return pd.Series(chosen.astype(object if chosen.dtype.kind in "OU" else float)).mask(
        test != test
    )


def as_numeric(values: Any) -> Any:
    """R would give a factor's codes, which is seldom meant."""
    if getattr(values, "dtype", None) == "category":
        raise ValueError("as.numeric() of a categorical is ambiguous")
    return pd.to_numeric(pd.Series(values)).astype(float)


def factor(values: Any, levels: Any = None) -> pd.Series:
    """Whole numbers lose their decimal point, as in R's names."""
    column = pd.Series(values)
    if column.dtype.kind == "f" and (column % 1 == 0).all() and (column.abs() < 2**53).all():
        column = column.astype(np.int64)
    if levels is None:
        return column.astype("category")
    if not (column.isin(levels) | column.isna()).all():
        raise ValueError("levels= must list every value")
    return column.astype(object).astype(pd.CategoricalDtype(levels)).cat.remove_unused_categories()


def relevel(values: Any, ref: object, _state: dict[str, Any] | None = None) -> pd.Series:
    """With `ref` first. `_state` remembers that the sample had it, since new rows need not."""
    column, state = factor(values), {} if _state is None else _state
    levels = sorted(column.cat.categories, key=lambda level: str(level) != str(ref))
    if not state.setdefault("has_reference", str(levels[0]) == str(ref)):
        raise ValueError(f"{ref!r} is not a level in the sample")
    return column.cat.reorder_categories(levels)


def _among(values: Any, choices: Any) -> pd.Series:
    if isinstance(choices, pd.Series | np.ndarray):
        raise ValueError("%in% needs fixed values on its right, as in c(1, 3)")
    column, choices = pd.Series(_plain(values)), choices if isinstance(choices, list) else [choices]
    if any(isinstance(choice, str) != (column.dtype.kind in "OU") for choice in choices):
        raise ValueError("%in% must compare text with text, and numbers with numbers")
    return column.isin([float(c) if isinstance(c, bool) else c for c in choices]).astype(float)


def _plain(values: Any) -> Any:
    if getattr(values, "dtype", None) == "category":
        return values.astype(object).infer_objects()
    return values.astype(float) if getattr(values, "dtype", None) == np.bool_ else values


def _numbers(values: Any) -> Any:
    if (numbers := np.asarray(_plain(values))).dtype.kind not in "biuf":
        raise ValueError("a condition or a number is needed, and not text")
    return numbers.astype(float)


def _compared(relation: str, left: Any, right: Any) -> pd.Series:
    left, right = (pd.Series(_plain(side)) if np.ndim(side) else side for side in (left, right))
    known = np.atleast_1d(~(pd.isna(left) | pd.isna(right)))
    left, right = (side[known] if np.ndim(side) else side for side in (left, right))
    kinds = {
        "O" if isinstance(s, str) else getattr(s, "dtype", np.dtype(float)).kind
        for s in (left, right)
    }
    if "O" in kinds and kinds & set("iuf"):
        raise ValueError("text cannot be compared with a number")
    result = np.full(len(known), np.nan)
    result[known] = getattr(operator, relation)(left, right)
    return pd.Series(result)


def _decided(by: bool, left: Any, right: Any) -> pd.Series:
    """`&` is decided by a false side, and `|` by a true one, whatever the other."""
    left, right = np.broadcast_arrays(np.atleast_1d(_numbers(left)), _numbers(right))
    is_decided = ((np.abs(left) > 0) | (np.abs(right) > 0)) if by else (left == 0) | (right == 0)
    return pd.Series(np.where(is_decided, by, np.where(np.isnan(left + right), np.nan, not by)))


def _not(values: Any) -> pd.Series:
    numbers = np.atleast_1d(_numbers(values))
    return pd.Series(np.where(np.isnan(numbers), np.nan, numbers == 0))


def sees_missing(node: ast.AST) -> bool:
    """Whether it can have a value although one of its columns has none."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return sees_missing(node.left) or sees_missing(node.right)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return sees_missing(node.operand)
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in _SEE_MISSING


_RELATIONS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}


class RRewriter(Rewriter):
    """Within whatever sees missing values, conditions are 0, 1 or NaN."""

    def __init__(self, is_lenient: bool = False) -> None:
        self.is_lenient = is_lenient

    def visit(self, node: ast.AST) -> Any:
        """Hands such a part to a rewriter that is lenient."""
        if not self.is_lenient and sees_missing(node):
            return RRewriter(True).visit(node)
        match node:
            case ast.UnaryOp(ast.Not(), operand):
                return call_of(_not, self.visit(operand))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as sign, right) if self.is_lenient:
                by = ast.Constant(isinstance(sign, ast.BitOr))
                return call_of(_decided, by, self.visit(left), self.visit(right))
            case ast.Compare(left, [sign], [right]) if (
                self.is_lenient and type(sign).__name__ in _RELATIONS
            ):
                relation = ast.Constant(_RELATIONS[type(sign).__name__])
                return call_of(_compared, relation, self.visit(left), self.visit(right))
        return super().visit(node)


R_FUNCTIONS = {
    **{f.__name__: f for f in (ifelse, as_numeric, factor, _among, _compared, _decided, _not)},
    "as_integer": lambda values: np.trunc(as_numeric(values)),
    "is_na": lambda values: pd.Series(pd.isna(values)).astype(float),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "floor": np.floor,
    "ceiling": lambda values: np.ceil(values),
    "_modulo": np.mod,
    "_quotient": np.floor_divide,
}
