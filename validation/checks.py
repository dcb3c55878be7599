"""What a validation case yields: checks, each with its verdict, and tables to read."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from math import isfinite

import pandas as pd


@dataclass(frozen=True)
class Check:
    """One comparison, ready to print. `rule` says what counts as agreement."""

    figure: str
    published: str
    ours: str
    rule: str
    passed: bool
    note: str = ""
    # False when ours is not a number, which no control should count as a success.
    computed: bool = True


@dataclass(frozen=True)
class Table:
    """Results that are shown but not judged."""

    title: str
    frame: pd.DataFrame


Case = Callable[[], Iterable[Check | Table]]


def equal(figure: str, published: object, ours: object) -> Check:
    """Counts, names and lists must be the same."""
    return Check(figure, str(published), str(ours), "equal", bool(published == ours))


def printed(figure: str, published: str, ours: float) -> Check:
    """Ours must round to the published digits, given as text so that trailing zeros count."""
    decimals = len(published.partition(".")[2])
    passed = round(float(ours), decimals) == float(published)
    shown = f"{ours:.{decimals + 2}f}"
    return Check(figure, published, shown, "printed digits", passed, computed=isfinite(ours))


def close(figure: str, published: float, ours: float, *, rtol: float = 0, atol: float = 0) -> Check:
    """Ours must lie within `atol + rtol * |published|` of the published figure."""
    passed = bool(abs(ours - published) <= atol + rtol * abs(published))
    limits = [f"{size:g} {kind}" for size, kind in [(rtol, "relative"), (atol, "absolute")] if size]
    rule = " + ".join(limits) or "equal"
    return Check(figure, f"{published:.12g}", f"{ours:.12g}", rule, passed, computed=isfinite(ours))


def between(figure: str, low: float, high: float, ours: float) -> Check:
    """Ours must lie in a claimed range, either end of which may be infinite."""
    passed = bool(low <= ours <= high)
    claim = f"{low:g} to {high:g}"
    return Check(figure, claim, f"{ours:.6g}", "in range", passed, computed=isfinite(ours))


def must_fail(check: Check) -> Check:
    """A control: a wrong method has to miss, or the check that it is given shows nothing."""
    return replace(
        check, rule=f"must miss: {check.rule}", passed=check.computed and not check.passed
    )
