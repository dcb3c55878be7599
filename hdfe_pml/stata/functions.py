"""Stata's operators and functions. A missing number is NaN here, and a missing string empty."""

import operator
import re
from collections.abc import Callable, Container, Sequence
from functools import partial, reduce
from typing import AnyStr, NamedTuple

import numpy as np

from hdfe_pml.errors import DataError, SpecificationError
from hdfe_pml.stata import dates

Values = np.ndarray  # of doubles, or of str objects


class Function(NamedTuple):
    """`kinds` is a pattern for the arguments, with n for a number and s for a string."""

    compute: Callable[..., object]
    counts: Container[int] = (1,)
    kinds: str = "n+"


def apply(name: str, arguments: Sequence[Values], variables: Sequence[str]) -> Values:
    """The result, with anything undefined as missing. `variables` are for the message."""
    function = _OPERATORS.get(name) or FUNCTIONS[name]
    kinds = "".join("s" if is_text(argument) else "n" for argument in arguments)
    if not re.fullmatch(function.kinds, kinds):
        subject = f" on {', '.join(dict.fromkeys(variables))}" if variables else ""
        raise DataError(
            f"Type mismatch in {name!r}{subject}: text and numbers do not mix. Quote strings, and "
            "compare a labelled column with its labels or load its codes."
        )
    with np.errstate(all="ignore"):
        result = np.asarray(function.compute(*arguments))
    if result.dtype.kind in "OU":
        return result.astype(object)
    return np.where(np.isfinite(result), result, np.nan)


def is_text(values: Values) -> bool:
    """Whether these are strings."""
    return values.dtype == object


def _missing(values: Values) -> Values:
    return values == "" if is_text(values) else np.isnan(values)


def _compare(relation: Callable[[Values, Values], Values], *sides: Values) -> Values:
    """Missing is larger than any number, and equal to itself."""
    return relation(*(v if is_text(v) else np.where(np.isnan(v), np.inf, v) for v in sides))


def _any_missing(*arguments: Values) -> Values:
    return reduce(np.logical_or, map(_missing, arguments))


def _inlist(values: Values, *choices: Values) -> Values:
    return reduce(np.logical_or, (_compare(operator.eq, values, choice) for choice in choices))


def _inrange(values: Values, low: Values, high: Values) -> Values:
    """A missing limit is no limit, and a missing number is in no range."""
    if is_text(values):
        return (low <= values) & (values <= high)
    return ~(np.isnan(values) | (values < low) | (values > high))


def _cond(test: Values, yes: Values, no: Values, unknown: Values | None = None) -> Values:
    chosen = np.where(test != 0, yes, no)
    return chosen if unknown is None else np.where(np.isnan(test), unknown, chosen)


def _round(values: Values, unit: Values | float = 1.0) -> Values:
    return np.where(unit == 0, values, np.floor(values / unit + 0.5) * unit)


def _substr(text: AnyStr, start: float, length: float) -> AnyStr:
    if np.isnan(start) or start == 0 or -start > len(text) or length <= 0:
        return text[:0]
    rest = text[int(start) - (start > 0) :]
    return rest if np.isnan(length) else rest[: int(length)]


def _of_text(compute: Callable[..., object], kinds: str, result: type = object) -> Function:
    return Function(np.vectorize(compute, otypes=[result]), (len(kinds),), kinds)


def _in_bytes(compute: Callable[..., object]) -> Callable[..., object]:
    """Stata's string functions see UTF-8 bytes, unless their name starts with u."""

    def on_text(*arguments: str | float) -> object:
        coding = "utf-8", "surrogateescape"  # substr() may cut a character in two
        result = compute(*(a.encode(*coding) if isinstance(a, str) else a for a in arguments))
        return result.decode(*coding) if isinstance(result, bytes) else result

    return on_text


def _position(text: AnyStr, part: AnyStr) -> int:
    return text.find(part) + 1


def _matches(is_wildcard: bool, texts: Values, pattern: Values) -> Values:
    """By Arrow's engine, whose time is linear whatever the pattern."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pattern.ndim:
        raise SpecificationError("A pattern must be a quoted string, and not a variable.")
    expression = pattern.item()
    if is_wildcard:
        expression = f"(?s)^{re.escape(expression)}$".replace(r"\*", ".*").replace(r"\?", ".")
    try:
        found = pc.match_substring_regex(pa.array(texts.ravel(), pa.string()), expression)
    except (pa.ArrowException, UnicodeError) as error:
        raise SpecificationError(f"The pattern {pattern.item()!r} is not valid: {error}.") from None
    return found.to_numpy(zero_copy_only=False).reshape(texts.shape)


_ALIKE, _MANY = "n+|s+", range(2, 1000)
_RELATIONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_OPERATORS = {
    "+": Function(np.add, kinds=_ALIKE),
    "-": Function(np.subtract),
    "*": Function(np.multiply),
    "/": Function(np.divide),
    "^": Function(lambda a, b: np.where(_any_missing(a, b), np.nan, a**b)),
    "level": Function(lambda a, level: np.where(np.isnan(a), np.nan, a == level)),
    "!": Function(lambda a: a == 0),
    "&": Function(lambda a, b: (a != 0) & (b != 0)),
    "|": Function(lambda a, b: (a != 0) | (b != 0)),
} | {
    sign: Function(partial(_compare, getattr(operator, name)), kinds=_ALIKE)
    for sign, name in _RELATIONS.items()
}

FUNCTIONS = {
    **dict.fromkeys(("missing", "mi"), Function(_any_missing, range(1, 1000), "[ns]+")),
    "inlist": Function(_inlist, _MANY, _ALIKE),
    "inrange": Function(_inrange, (3,), _ALIKE),
    "cond": Function(_cond, (3, 4), "n(n+|s+)"),
    "mod": Function(lambda a, b: np.where(b > 0, a - b * np.floor(a / b), np.nan), (2,)),
    "min": Function(lambda *values: reduce(np.fmin, values), _MANY),
    "max": Function(lambda *values: reduce(np.fmax, values), _MANY),
    "round": Function(_round, (1, 2)),
    "float": Function(lambda a: a.astype(np.float32).astype(np.float64)),
    "int": Function(np.trunc),
    "ln": Function(np.log),
    **{
        name: Function(getattr(np, name))
        for name in ("abs", "ceil", "exp", "floor", "log", "log10", "sign", "sqrt")
    },
    "substr": _of_text(_in_bytes(_substr), "snn"),
    "strpos": _of_text(_in_bytes(_position), "ss", float),
    **dict.fromkeys(("strlen", "length"), _of_text(_in_bytes(len), "s", float)),
    **dict.fromkeys(("strupper", "upper"), _of_text(_in_bytes(bytes.upper), "s")),
    **dict.fromkeys(("strlower", "lower"), _of_text(_in_bytes(bytes.lower), "s")),
    "usubstr": _of_text(_substr, "snn"),
    "ustrpos": _of_text(_position, "ss", float),
    **dict.fromkeys(("regexm", "ustrregexm"), Function(partial(_matches, False), (2,), "ss")),
    "strmatch": Function(partial(_matches, True), (2,), "ss"),
    **{name: Function(compute) for name, (compute, _) in dates.OF_DATES.items()},
    **{name: Function(compute, (count,)) for name, (compute, count) in dates.OF_PARTS.items()},
    **dict.fromkeys(dates.LITERALS, Function(np.asarray)),
    "ustrlen": _of_text(len, "s", float),
    "ustrupper": _of_text(str.upper, "s"),
    "ustrlower": _of_text(str.lower, "s"),
    **dict.fromkeys(("strtrim", "trim"), _of_text(lambda text: text.strip(" "), "s")),
}
