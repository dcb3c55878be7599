"""What operators and functions compute in a formula: R's logic, in double precision."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.design.matrix import MOST_DUMMIES

FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p, "asinh": np.arcsinh}
_SPLINE_LIMITS = {"df": 1_000, "knots": 1_000}
# The arguments that follow a transform's variable, in order, and the largest value of each.
_LIMITS = {
    "poly": {"degree": 100},
    "bs": _SPLINE_LIMITS | {"degree": 100},
    **dict.fromkeys(("cr", "cs", "cc"), _SPLINE_LIMITS),
    "hashed": {"levels": MOST_DUMMIES},
}


class Rewriter(ast.NodeTransformer):
    """Routes operators through `HELPERS`, wherever NumPy's own would give another number."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """True plus true is 2. True times true stays a condition."""
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            return call_of(_both if isinstance(node.op, ast.BitAnd) else _either, left, right)
        if isinstance(node.op, ast.Pow):
            return call_of(_power, left, right)
        widen = _widened if isinstance(node.op, ast.Mult) else _counted
        return ast.BinOp(call_of(widen, left), node.op, call_of(_widened, right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """In pandas, minus true is false, and ~1 is -2."""
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert):
            return call_of(_negation, operand)
        return ast.UnaryOp(node.op, call_of(_counted, operand))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """NumPy takes the log of a boolean in half precision."""
        self.generic_visit(node)
        name = name_of(node.func)
        _refuse_output(node)
        loops = getattr(getattr(np, name, None), "types", ())
        if name == "add" or (loops and not any(loop.startswith("?") for loop in loops)):
            node.args = [call_of(_counted, argument) for argument in node.args]
        limits = _LIMITS.get(name, {})

        def bounded(role: str, value: ast.expr) -> ast.expr:
            return call_of(_bounded, value, ast.Constant(role), ast.Constant(limits[role]))

        node.args[1 : len(limits) + 1] = map(bounded, limits, node.args[1:])
        for keyword in node.keywords:
            if keyword.arg in limits:
                keyword.value = bounded(keyword.arg, keyword.value)
        return node


def _refuse_output(call: ast.Call) -> None:
    """NumPy takes a further argument for the place to write to."""
    name, is_bare = name_of(call.func), isinstance(call.func, ast.Name)
    if (is_bare and name != "log") or name_of(getattr(call.func, "value", call)) == "np":
        most = getattr(FUNCTIONS.get(name, getattr(np, name, None)), "nin", len(call.args))
        if len(call.args) > most or any(keyword.arg == "out" for keyword in call.keywords):
            raise ValueError(f"{name}() has too many arguments")


def name_of(node: ast.AST) -> str:
    """Of a variable, function or attribute. Empty for anything else."""
    return getattr(node, "attr", None) or getattr(node, "id", "")


def call_of(helper: Callable[..., object], *arguments: ast.expr) -> ast.Call:
    """Of one of the helpers, by its name."""
    return ast.Call(ast.Name(helper.__name__), list(arguments), [])


def _kind(values: object) -> str:
    return "i" if type(values) is int else getattr(getattr(values, "dtype", None), "kind", "O")


def _widened(values: Any) -> Any:
    if _kind(values) in "iuf" and getattr(getattr(values, "dtype", None), "itemsize", 8) < 8:
        return values.astype(np.float64 if _kind(values) == "f" else np.int64)
    return values


def _counted(values: Any) -> Any:
    return values.astype(np.int64) if _kind(values) == "b" else _widened(values)


def _power(base: Any, exponent: Any) -> Any:
    is_exact = isinstance(base, int) and isinstance(exponent, int)  # and so of unlimited length
    if is_exact and abs(base) > 1 and exponent >= 1024 / math.log2(abs(base)):
        raise ValueError("a power exceeds 1e308, the limit of double precision")
    return _counted(base) ** _counted(exponent)


def _bounded(value: Any, role: str, limit: int) -> Any:
    if value is not None and (np.size(value) if role == "knots" else value) > limit:
        raise ValueError(f"the limit on {role} is {limit:,}")
    return value


def _truth(values: Any) -> Any:
    """As in R, any number but zero is true."""
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
        raise ValueError("&, | and ~ take conditions or numbers, and not text or undefined values")
    return pd.Series(numbers != 0, values.index) if isinstance(values, pd.Series) else numbers != 0


def _joined(join: Any, left: Any, right: Any) -> Any:
    are_integers = _kind(left) in "iu" and _kind(right) in "iu"
    if not (np.ndim(left) and np.ndim(right)):
        if are_integers and np.ndim(left) != np.ndim(right):  # a mask of bits, as in C(flags & 4)
            return join(left, right)
        raise ValueError("each side of & and | needs a column, as in g == 1 | g == 2")
    truth = join(_truth(left), _truth(right))
    return truth.astype(np.int64) if are_integers else truth


def _both(left: Any, right: Any) -> Any:
    return _joined(operator.and_, left, right)


def _either(left: Any, right: Any) -> Any:
    return _joined(operator.or_, left, right)


def _negation(values: Any) -> Any:
    truth = _truth(values)
    if (truth != np.asarray(values)).any():  # R's ! would take in all of g == 1, and ~ takes g
        raise ValueError("~ needs a condition in brackets, as in ~(g == 1), or zeros and ones")
    return ~truth


HELPERS = {
    **{f.__name__: f for f in (_widened, _counted, _power, _bounded, _both, _either, _negation)},
    "pow": _power,
    "exp10": lambda exponent: _power(10.0, exponent),  # formulaic's is x**10
}
