"""fixest's `i(factor, variable, ref=, keep=, bin=, ...)`: one column for each level or cell."""

import ast
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Integers, Mask, boundaries
from hdfe_pml.design.expressions import Expression, unwrapped
from hdfe_pml.design.faults import require_finite
from hdfe_pml.design.matrix import Column, SparseColumn, require_room_for_dummies
from hdfe_pml.design.periods import same_time
from hdfe_pml.design.syntax import parse_code, split_outside_brackets, tidy_code, without_factor
from hdfe_pml.design.tables import holds_numbers
from hdfe_pml.errors import SpecificationError

_USAGE = (
    "Write i(factor), i(factor, variable) or i(factor, i.other), with any of ref=, keep=, bin=, "
    "ref2=, keep2= and bin2=."
)
_ARGUMENTS = ("factor_var", "var", "ref", "keep", "bin", "ref2", "keep2", "bin2")
Levels = tuple[object, ...]


@dataclass(frozen=True)
class _Side:
    """A factor, and which of its levels have columns."""

    values: Expression
    reference: Levels | None
    keep: Levels | None
    bins: tuple[tuple[object, Levels], ...] | str  # each label with its members, or a rule
    seen: Levels = ()  # the levels in the sample, once learnt
    places: tuple[int, ...] = ()  # of each of those among the labels
    labels: Levels = ()
    wanted: tuple[bool, ...] = ()  # by label

    def column(self, frame: pd.DataFrame) -> pd.Series:
        name = self.values.column
        return frame[name] if name else pd.Series(unwrapped(self.values.evaluate(frame)))

    def learn(self, frame: pd.DataFrame, text: str, drops_first: bool) -> "_Side":
        seen = pd.Index(self.column(frame).astype("category").cat.categories)
        require_room_for_dummies(text, len(self.keep or seen), len(frame))
        binned = list(seen)
        if isinstance(self.bins, str):
            binned = _by_rule(self.bins, seen, text)
        for label, members in () if isinstance(self.bins, str) else self.bins:
            for at in np.flatnonzero(self._find(members, seen, text, needs_all=False)):
                binned[at] = label
        places, labels = pd.factorize(pd.Index(binned, dtype=object, tupleize_cols=False))
        wanted = np.ones(len(labels), bool)
        if self.keep is not None:  # a range may reach beyond the sample
            is_range = len(self.keep) > 2 and all(type(level) is int for level in self.keep)
            wanted = self._find(self.keep, labels, text, needs_all=not is_range)
        reference = self.reference
        if reference and reference[0] is True and not pd.api.types.is_bool_dtype(seen):
            reference = (labels[0], *reference[1:])
        if (
            reference
            and reference[0] is False
            and not any(label in (0, "FALSE") for label in labels)
        ):
            reference = reference[1:]  # it is no level, so it says that there is no reference
        if reference is not None:
            wanted &= ~self._find(reference, labels, text)
        elif drops_first and self.keep is None:
            wanted[:1] = False
        learnt = map(tuple, (seen, places.tolist(), labels, wanted.tolist()))
        return _Side(self.values, self.reference, self.keep, self.bins, *learnt)

    def _find(self, named: Levels, seen: pd.Index, text: str, needs_all: bool = True) -> Mask:
        texts, found = pd.Index([level_text(level) for level in seen]), np.zeros(len(seen), bool)
        for level in named:
            matches = np.asarray(texts == level_text(level))
            if not matches.any() and isinstance(level, int | str):
                matches = np.array([_is_same_truth(level, other) for other in seen], bool)
            if not matches.any() and not isinstance(level, int | float):
                matches = same_time(seen, level)
            found |= matches
            if not matches.any() and (needs_all or (level is named[-1] and not found.any())):
                raise not_a_level(f"In {text}, {level!r}", self.values.text, seen)
        return found

    def codes(self, frame: pd.DataFrame) -> Integers:
        """Each row's label, or -1 if its level is unknown."""
        return np.array([*self.places, -1])[pd.Index(self.seen).get_indexer(self.column(frame))]


@dataclass(frozen=True)
class Indicators:
    """Dummies for one factor or for the cells of two, times any numbers."""

    text: str
    sides: tuple[_Side, ...]  # the second may prove to be a number
    before: tuple[Expression, ...] = ()  # numbers, as they stand in the names
    after: tuple[Expression, ...] = ()
    is_crossed: bool = False  # the second side was marked as a factor
    cells: tuple[int, ...] = ()  # those that have a column, once learnt

    @classmethod
    def parse(cls, text: str) -> "Indicators":
        """From the text of a call."""
        if not isinstance(parse_code(text)[0], ast.Call):
            raise SpecificationError(f"{text!r} is not understood. {_USAGE}")
        given = _arguments(text)
        variable = given.pop("var", None)
        is_marked = variable is not None and (
            variable.startswith("i.") or without_factor(variable) != variable
        )
        codes = [given.pop("factor_var"), *[(variable or "").removeprefix("i.")] * bool(variable)]
        sides = tuple(
            _Side(
                Expression.parse(tidy_code(without_factor(code))),
                _literal_levels(given.pop(f"ref{suffix}", "None"), text),
                _literal_levels(given.pop(f"keep{suffix}", "None"), text),
                _literal_bins(given.pop(f"bin{suffix}", None), text),
            )
            for code, suffix in zip(codes, ("", "2"), strict=False)
        )
        if given:
            raise SpecificationError(
                f"In {text}, {next(iter(given))}= needs a second factor. {_USAGE}"
            )
        last = sides[-1]
        is_crossed = len(sides) > 1 and bool(is_marked or last.reference or last.keep or last.bins)
        return cls(text, sides, is_crossed=is_crossed)

    @property
    def expressions(self) -> list[Expression]:
        """All that it evaluates."""
        return [*(side.values for side in self.sides), *self.before, *self.after]

    @property
    def ids(self) -> list[str]:
        """The columns that are surely factors."""
        return [s.values.column for s in self.sides[: 1 + self.is_crossed] if s.values.column]

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns used."""
        return tuple(dict.fromkeys(name for part in self.expressions for name in part.variables))

    @property
    def levels(self) -> dict[str, Levels]:
        """Of each factor, after any binning."""
        return {side.values.text: side.labels for side in self.sides}

    @property
    def names(self) -> list[str]:
        """As fixest names them: `year::1991:rta`."""
        places = np.unravel_index(np.array(self.cells, int), [len(s.labels) for s in self.sides])
        parts = [
            [f"{side.values.text}::{level_text(side.labels[at])}" for at in ats]
            for side, ats in zip(self.sides, places, strict=True)
        ]
        before, after = ([part.text for part in numbers] for numbers in (self.before, self.after))
        return [":".join([*before, *cell, *after]) for cell in zip(*parts, strict=True)]

    def learn(self, frame: pd.DataFrame, has_intercept: bool) -> "Indicators":
        """Fix the levels. Plain dummies leave out the first unless told otherwise."""
        sides, after = self.sides, self.after
        if len(sides) > 1 and not self.is_crossed and holds_numbers(sides[1].column(frame)):
            sides, after = sides[:1], (sides[1].values, *after)
        is_plain = len(sides) == 1 and not after and not self.before
        sides = tuple(side.learn(frame, self.text, is_plain and has_intercept) for side in sides)
        learnt = replace(self, sides=sides, after=after)
        cells = np.unique(learnt._cells(frame))
        require_room_for_dummies(self.text, len(cells), len(frame))
        return replace(learnt, cells=tuple(cells[cells >= 0].tolist()))

    def _cells(self, frame: pd.DataFrame) -> Integers:
        """-1 on rows that have no column."""
        cells, is_wanted = np.zeros(len(frame), np.int64), np.ones(len(frame), bool)
        for side in self.sides:
            codes = side.codes(frame)
            cells = cells * len(side.labels) + codes
            is_wanted &= np.array([*side.wanted, False])[codes]
        return np.where(is_wanted, cells, -1)

    def unseen(self, frame: pd.DataFrame) -> Mask:
        """Rows with a level or a cell that the sample did not have."""
        unknown = np.logical_or.reduce([side.codes(frame) < 0 for side in self.sides])
        return unknown | ~np.isin(self._cells(frame), [-1, *self.cells])

    def columns(self, inputs: pd.DataFrame, rows: Integers | None) -> list[Column]:
        """From `inputs`, which are these rows of the table and have no missing values."""
        codes = pd.Index(self.cells, dtype=np.int64).get_indexer(self._cells(inputs))
        values = np.ones(len(inputs))
        for number in (*self.before, *self.after):
            values = values * number.numbers(inputs)
        require_finite(values[codes >= 0], f"The regressor {self.text!r}")
        return dummy_columns(codes, len(self.cells), values, rows)


def _is_same_truth(named: object, level: object) -> bool:
    """As in R, 0 and "FALSE" can stand for False, and the other way round."""
    if isinstance(named, bool | np.bool_):
        named, level = level, named
    return isinstance(level, bool | np.bool_) and named in (int(level), str(level).upper())


def _by_rule(rule: str, seen: pd.Index, text: str) -> list[object]:
    """`bin::5` rounds down to a multiple of 5, and `!bin::5` takes the levels five at a time."""
    width = int(rule.partition("::")[2])
    if rule.startswith("!"):
        return [seen[at - at % width] for at in range(len(seen))]
    if not holds_numbers(seen.to_series()):
        raise SpecificationError(f'In {text}, {rule!r} needs numbers. Write "!{rule}".')
    return list(seen // width * width)


def _arguments(text: str) -> dict[str, str]:
    """By name, as typed. As in fixest, fixed values in second place are the reference."""
    given, unnamed = {}, []
    for piece in split_outside_brackets(text[2:-1], ","):
        if match := re.match(r"(?s)(\w+)\s*=(?!=)(.*)", piece):
            given["factor_var" if match[1] == "factor" else match[1]] = match[2].strip()
        else:
            unnamed += [piece] * bool(piece)
    free = [name for name in _ARGUMENTS if name not in given]
    if len(unnamed) > 1 and free[1:3] == ["var", "ref"] and _is_literal(unnamed[1]):
        free.remove("var")
    given |= dict(zip(free, unnamed, strict=False))
    if "factor_var" not in given or len(unnamed) > len(free) or given.keys() - set(_ARGUMENTS):
        raise SpecificationError(f"{text!r} is not understood. {_USAGE}")
    return given


def _is_literal(code: str) -> bool:
    return not any(isinstance(node, ast.Name) for node in ast.walk(parse_code(code)[0]))


def _levels_in(node: ast.expr, text: str) -> Levels | None:
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError):
        raise SpecificationError(
            f"In {text}, levels must be numbers or quoted strings. {_USAGE}"
        ) from None
    if value is None:
        return None
    return tuple(value) if isinstance(value, list | tuple | set) else (value,)


def _literal_levels(code: str, text: str) -> Levels | None:
    return _levels_in(parse_code(code)[0], text)


def _literal_bins(code: str | None, text: str) -> tuple[tuple[object, Levels], ...] | str:
    """From `list(early = 2000:2002)`, a dictionary, values to merge, or `"bin::2"`."""
    if code is None:
        return ()
    tree, quoted = parse_code(code)
    named: list[tuple[object, ast.expr]] = [(None, tree)]
    match tree:
        case ast.Constant(str(rule)):
            if re.fullmatch(r"!?bin::[1-9]\d{0,8}", rule):
                return rule
            raise SpecificationError(
                f'In {text}, {rule!r} is not supported. Write "bin::2", or list the levels as in '
                "list(early = 2000:2002)."
            )
        case ast.Call(ast.Name("list"), unnamed, keywords):
            named = [(None, node) for node in unnamed]
            named += [(quoted.get(str(k.arg), k.arg), k.value) for k in keywords]
        case ast.Dict(keys, values) if all(isinstance(key, ast.Constant) for key in keys):
            named = [(ast.literal_eval(k), v) for k, v in zip(keys, values, strict=True) if k]
    bins = [(label, _levels_in(node, text) or ()) for label, node in named]
    members = [level_text(level) for _, levels in bins for level in levels]
    if len(set(members)) < len(members) or not all(levels for _, levels in bins):
        raise SpecificationError(f"In {text}, each bin needs levels of its own. Correct bin=.")
    return tuple((levels[0] if label is None else label, levels) for label, levels in bins)


def dummy_columns(
    codes: Integers, count: int, values: Floats, rows: Integers | None
) -> list[Column]:
    """For each code below `count`, the values on its `rows`. A negative code has no column."""
    filled = np.flatnonzero((codes >= 0) & (values != 0))
    filled = filled[np.argsort(codes[filled], kind="stable")]
    ends = boundaries(np.bincount(codes[filled], minlength=count))[1:]
    parts = np.split(filled, ends)[:count]
    return [SparseColumn(at if rows is None else rows[at], values[at]) for at in parts]


def not_a_level(subject: str, factor: str, levels: pd.Index) -> SpecificationError:
    """The error for a level that was named and does not occur."""
    shown = ", ".join(map(level_text, levels[:12])) + ", ..." * (len(levels) > 12)
    return SpecificationError(
        f"{subject} is not a level of {factor!r} in the sample. Choose from: {shown}."
    )


def level_text(level: object) -> str:
    """A level as people write it: 1990, not 1990.0, and a date without its midnight."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return str(level).removesuffix(" 00:00:00")
