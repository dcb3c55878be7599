"""Functions of the coefficients, with their derivatives. Text is parsed and never executed."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.analysis.spellings import with_stand_ins
from hdfe_pml.arrays import Floats
from hdfe_pml.errors import SpecificationError, unknown_name

_FUNCTIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "exp": (np.exp, np.exp),
    "expm1": (np.expm1, np.exp),
    "log": (np.log, np.reciprocal),
    "ln": (np.log, np.reciprocal),
    "log1p": (np.log1p, lambda x: 1 / (1 + x)),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "abs": (np.abs, lambda x: x / np.abs(x)),
}
_USAGE = (
    f"Use coefficients, numbers, + - * / ^ and {', '.join(_FUNCTIONS)}, and put a name with "
    "spaces or signs in backticks."
)


class Value(NamedTuple):
    """A function at some coefficients. Its degree is 0 if constant, 1 if linear, else more."""

    value: Any
    gradient: Floats
    degree: int


class Reader:
    """Evaluates text at given coefficients, carrying exact derivatives along."""

    def __init__(self, coefficients: pd.Series, omitted: Mapping[str, str]) -> None:
        self.names, self.omitted = list(coefficients.index), omitted
        self.values = coefficients.to_numpy()

    def expression(self, text: str) -> Value:
        """A function with no equals sign."""
        sides = self._sides(text)
        if len(sides) > 1:
            raise SpecificationError(f"{text!r} is an equation. Give one side, or test it by wald.")
        return sides[0]

    def equations(self, text: str) -> list[Value]:
        """What `a = b = c` says is zero. A lone expression is itself zero.

        As in Stata's test, there may be several: `a b`, or `(a = 1) (b = 2)`.
        """
        if isinstance(text, str) and text not in self.names and len(parts := _listed(text)) > 1:
            return [value for part in parts for value in self.equations(part)]
        sides = self._sides(text)
        return [_combine(ast.Sub(), *pair) for pair in pairwise(sides)] or sides

    def _sides(self, text: str) -> list[Value]:
        if not isinstance(text, str):
            raise SpecificationError(f'Expected text such as "a + b", not {text!r}.')
        if text in self.names or text in self.omitted:
            return [self._coefficient(text)]
        self._text, self._quoted = text, dict[str, str]()
        code = with_stand_ins(text, [*self.names, *self.omitted], self._stand_in).replace("^", "**")
        if "#" in code:  # Python would read the rest as a comment
            raise self._not_understood()
        try:
            trees = [ast.parse(side.strip(), mode="eval") for side in re.split("==?", code)]
            with np.errstate(all="ignore"):
                return [self._evaluate(tree.body) for tree in trees]
        except SpecificationError:
            raise
        except (SyntaxError, ValueError, RecursionError, OverflowError):
            raise self._not_understood() from None

    def _stand_in(self, name: str) -> str:
        self._quoted[key := f"_quoted_{len(self._quoted)}"] = name
        return key

    def _not_understood(self) -> SpecificationError:
        return SpecificationError(f"{self._text!r} is not understood. {_USAGE}")

    def _coefficient(self, name: str) -> Value:
        name = "Intercept" if name == "_cons" and name not in self.names else name
        if name in self.omitted:
            raise SpecificationError(
                f"{name!r} was omitted and has no estimate: {self.omitted[name]}. Leave it out."
            )
        if name not in self.names:
            raise unknown_name("coefficient", name, self.names)
        gradient = np.zeros(len(self.names))
        gradient[position := self.names.index(name)] = 1
        return Value(self.values[position], gradient, 1)

    def _evaluate(self, node: ast.expr) -> Value:
        if isinstance(node, ast.Call | ast.Subscript):  # log(dist) may be a coefficient's name
            written = ast.unparse(node).replace(" ", "")
            for name in (*self.names, *self.omitted):
                if name.replace(" ", "") == written:
                    return self._coefficient(name)
        match node:
            case ast.Name(id=name):
                return self._coefficient(self._quoted.get(name, name))
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return Value(np.float64(number), np.zeros(len(self.names)), 0)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                inner, factor = self._evaluate(operand), -1 if isinstance(sign, ast.USub) else 1
                return Value(factor * inner.value, factor * inner.gradient, inner.degree)
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow()):
                return _combine(node.op, self._evaluate(node.left), self._evaluate(node.right))
            case ast.Call(func=ast.Name(id=name), args=[operand], keywords=[]) if (
                name in _FUNCTIONS
            ):
                (function, slope), inner = _FUNCTIONS[name], self._evaluate(operand)
                gradient = slope(inner.value) * inner.gradient if inner.degree else inner.gradient
                return Value(function(inner.value), gradient, 2 * inner.degree)
        raise self._not_understood()


def _listed(text: str) -> list[str]:
    if re.fullmatch(r"[\w.#\[\]\s]+", text) and not re.search(r"\s#|#\s|\[[^\]]*\s", text):
        return [] if any(word.replace(".", "").isdigit() for word in text.split()) else text.split()
    brackets = r"\(((?:[^()]|\([^()]*\))*)\)"
    return re.findall(brackets, text) if re.fullmatch(rf"(?:\s*{brackets})+\s*", text) else []


def _combine(operator: ast.operator, left: Value, right: Value) -> Value:
    (a, da, p), (b, db, q) = left, right
    match operator:
        case ast.Add():
            return Value(a + b, da + db, max(p, q))
        case ast.Sub():
            return Value(a - b, da - db, max(p, q))
        case ast.Mult():
            return Value(a * b, da * b + a * db, p + q)
        case ast.Div():
            return Value(a / b, (da - a / b * db) / b, p + 2 * q)
    gradient = b * a ** (b - 1) * da if p else da
    return Value(a**b, gradient + a**b * np.log(a) * db if q else gradient, 2 * (p + q))


def require_finite(label: str, value: Value) -> None:
    """Refuse a function that is undefined at the estimates."""
    if not np.isfinite(value.value) or not np.isfinite(value.gradient).all():
        raise SpecificationError(
            f"{label!r} or its derivative is undefined at the estimates. Look for a division by "
            "zero, or the log or root of a negative number."
        )


def differentiate(function: Callable[[pd.Series], Any], at: pd.Series, errors: Floats) -> Value:
    """By the complex step, checked by differences because `abs` and its like defeat it silently."""
    refusal = SpecificationError(
        "The function cannot be differentiated. It must return one number, using only arithmetic "
        "and smooth NumPy functions such as np.exp (not math.exp or abs). Or write it as text."
    )
    try:
        value = function(at.copy())
    except KeyError as error:
        raise unknown_name("coefficient", error.args[0], at.index) from None
    if np.ndim(value) or not isinstance(value, int | float | np.number):
        raise refusal
    units = np.where(errors > 0, errors, np.abs(at.to_numpy()) + 1e-8)
    steps = np.diag(units)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            exact = np.array([np.imag(function(at + 1e-20j * step)) for step in steps]) / 1e-20
        except TypeError:
            raise refusal from None
        rough = np.array([function(at + 1e-5 * s) - function(at - 1e-5 * s) for s in steps]) / 2e-5
    if np.abs(exact - rough).max() > 1e-4 * np.abs(rough).max() + 1e-9 * abs(float(value)):
        raise refusal
    return Value(value, exact / units, 2)
