"""Errors and warnings. Each message says what is wrong and what to do about it."""

import difflib
import math
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any, TypeGuard


class HdfeError(Exception):
    """Base class of every error that hdfe_pml raises on purpose."""


class SpecificationError(HdfeError, ValueError):
    """A formula or an argument cannot be understood."""


class DataError(HdfeError, ValueError):
    """The data cannot be read, or the model cannot be fitted to them."""


class ConvergenceError(HdfeError, RuntimeError):
    """An iterative method stopped short. `message` says why, and `history` has each iteration."""

    def __init__(self, message: str, history: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.history = tuple(history)


class HdfeWarning(UserWarning):
    """A result is valid, but easy to misread."""


_collected = ContextVar[list[str] | None]("warnings", default=None)


def warn(message: str) -> None:
    """Warn, pointing at the line that called into this package."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("hdfe_pml"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, HdfeWarning, stacklevel=depth)


@contextmanager
def silenced(pattern: str = "") -> Iterator[None]:
    """Ignore this package's warnings, or only those that start with `pattern`."""
    with collecting_warnings() as heard:
        yield
    for message in heard:
        if not re.match(pattern, message, re.IGNORECASE):
            warn(message)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Hold back this package's warnings, in this thread alone."""
    token = _collected.set(heard := list[str]())
    try:
        yield heard
    finally:
        _collected.reset(token)


@contextmanager
def prefixed(
    prefix: str, kinds: tuple[type[HdfeError], ...] = (DataError, ConvergenceError)
) -> Iterator[None]:
    """Say in which part of the work an error arose."""
    try:
        yield
    except kinds as error:
        error.args = (f"{prefix}{error}",)
        raise


def plural(count: float, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def listed(labels: Iterable[Any], most: int = 6) -> str:
    """The first few, for a message. Text is quoted, so that '1' differs from 1."""
    shown = [repr(str(label)) if isinstance(label, str) else str(label) for label in labels]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def in_words(names: Sequence[str]) -> str:
    """`a, b and c`, or the first few of many."""
    if len(names) > 8:
        return f"{', '.join(names[:6])} and {len(names) - 6} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def unknown_name(kind: str, name: object, known: Iterable[str]) -> SpecificationError:
    """The error for a name that is not among `known`, suggesting the nearest."""
    names = [str(candidate) for candidate in known]
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    typed = str(name).lower()
    for side, other in ("exp", "imp"), ("imp", "exp"):  # spelled alike, but never what was meant
        if side in typed:
            by_lower_case.pop(typed.replace(side, other), None)
    nearest = difflib.get_close_matches(typed, by_lower_case, n=1, cutoff=0.5)
    if nearest:
        match = by_lower_case[nearest[0]]
        needs_quoting = kind == "column" and not match.isidentifier()
        remedy = f"Did you mean {match!r}?" + " In a formula it goes in backticks." * needs_quoting
    elif names:
        remedy = f"Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"
    else:
        remedy = "There are none to choose from."
    return SpecificationError(f"There is no {kind} {name!r}. {remedy}")


def require_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of `choices`."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise SpecificationError(f"{argument} must be one of {listed}, not {value!r}.")


def whole_number(argument: str, value: object, least: int) -> int:
    """The value as a built-in integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(
            f"{argument} must be a whole number, at least {least}, not {value!r}."
        )
    return int(value)


def is_number(value: object) -> TypeGuard[float]:
    """Whether it is finite and real, and not True or False."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_positive(
    argument: str, value: object, *, or_zero: bool = False, remedy: str = ""
) -> None:
    """Refuse anything but a finite number above zero."""
    if not is_number(value) or value < 0 or (value == 0 and not or_zero):
        allowed = "zero or a positive number" if or_zero else "a positive number"
        raise SpecificationError(f"{argument} must be {allowed}, not {value!r}. {remedy}".rstrip())
