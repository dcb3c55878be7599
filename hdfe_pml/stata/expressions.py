"""Stata's expressions, in `if` and in weights. Text is parsed to a tree and never executed."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hdfe_pml.errors import DataError, SpecificationError
from hdfe_pml.stata import dates
from hdfe_pml.stata.functions import FUNCTIONS, Values, apply, is_text
from hdfe_pml.stata.variables import TIME_OPERATOR, Columns, Variable

_TOKEN = re.compile(
    r"(?P<date>\bt[dmq]\([^()]*\))|"
    r'(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))|(?P<string>"[^"]*")|'
    r"(?P<name>\w+(?:\.\w+)*)|(?P<sign>[=!~<>]=|\.\w*|\S)"
)
_POWERS = {"|": 1, "&": 2, "+": 4, "-": 4, "*": 5, "/": 5, "^": 7}
_COMPARISON, _NEGATION, _NOT = 3, 6, 8
_POWERS |= dict.fromkeys(("==", "!=", "~=", "<", "<=", ">", ">="), _COMPARISON)


class Node(NamedTuple):
    """A constant, a variable, `_n`, `_N`, or an operator or function with its arguments."""

    kind: str
    value: Any = None
    arguments: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @property
    def variables(self) -> list[Variable]:
        """Those used anywhere in it."""
        return [node.value for node in self.walk() if node.kind == "variable"]

    @property
    def text_columns(self) -> set[str]:
        """Columns set beside a string, whose leading zeros a file's reader must keep."""
        return {
            argument.value.column
            for node in self.walk()
            if any(a.kind == "constant" and isinstance(a.value, str) for a in node.arguments)
            for argument in node.arguments
            if argument.kind == "variable"
        }

    def evaluate(self, values_of: Callable[[Variable], Values], length: int) -> Values:
        """Doubles with NaN for missing, or strings. Constants stay scalars."""
        if self.kind == "constant":
            return np.array(self.value, object if isinstance(self.value, str) else float)
        if self.kind == "variable":
            return values_of(self.value)
        if self.kind in ("_n", "_N"):
            return np.arange(1.0, length + 1) if self.kind == "_n" else np.array(float(length))
        arguments = [argument.evaluate(values_of, length) for argument in self.arguments]
        return apply(self.value, self._with_dates_counted(arguments), self._names)

    @property
    def _names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def _unit(self) -> int | None:
        """Of the date that it gives, if it is known to give one."""
        if self.kind == "call" and self.value in ("+", "-"):
            first, second = (argument._unit for argument in self.arguments)
            return first if second is None else second if self.value == "+" else None
        return dates.UNITS.get(self.value) if self.kind == "call" else None

    def _with_dates_counted(self, arguments: list[Values]) -> list[Values]:
        """A column of dates does not say how Stata stored it, so its use must."""
        units = {argument._unit for argument in self.arguments} - {None}
        if self.value in dates.OF_DATES:
            units = {dates.OF_DATES[self.value][1]}
        if units:
            arguments = [dates.from_text(a) if is_text(a) and a.ndim else a for a in arguments]
        are_dates = [argument.dtype.kind == "M" for argument in arguments]
        if not any(are_dates):
            return arguments
        if self.value in ("missing", "mi") or (all(are_dates) and len(arguments) > 1):
            units = {dates.DAY}
        if len(units) != 1:
            raise DataError(
                f"{', '.join(self._names)} holds dates, which have no number of their own. Compare "
                "them with td(), tm() or tq(), or take their year() or month()."
            )
        (unit,) = units
        return [dates.counted(a, unit or 0) if a.dtype.kind == "M" else a for a in arguments]


def parse_expression(text: str, columns: Columns) -> Node:
    """With Stata's precedence: `!`, `^`, negation, `* /`, `+ -`, comparisons, `&`, `|`."""
    parser = _Parser(text, columns)
    tree = parser.expression(0)
    parser.expect("")
    return tree


def _date_node(function: str, value: float) -> Node:
    """A constant that keeps its unit."""
    return Node("call", function, (Node("constant", value),))


class _Parser:
    def __init__(self, text: str, columns: Columns) -> None:
        self.text, self.columns = text, columns
        found = [(str(match.lastgroup), match[0]) for match in _TOKEN.finditer(text)]
        self.tokens = [("end", ""), *reversed(found)]

    def expression(self, floor: int) -> Node:
        tree, previous = self._operand(floor), ""
        while _POWERS.get(self.tokens[-1][1], 0) > floor:
            sign = self.tokens.pop()[1]
            # Stata's manual ranks the comparisons, == last. Only a > b == c reads one way.
            is_chained = _POWERS[sign] == _POWERS.get(previous) == _COMPARISON
            if is_chained and (sign != "==" or previous == "=="):
                raise SpecificationError(
                    f"In {self.text!r}, {previous} and {sign} are chained. Put the comparison that "
                    "comes first in brackets, or join two conditions with &, as in 0 < x & x < 5."
                )
            previous = sign
            tree = Node("call", sign.replace("~", "!"), (tree, self.expression(_POWERS[sign])))
        return tree

    def expect(self, wanted: str) -> None:
        found = self.tokens.pop()[1]
        if found != wanted:
            raise self._unexpected(found)

    def _operand(self, floor: int) -> Node:
        kind, text = self.tokens.pop()
        if kind == "date":
            return _date_node(text[:2], dates.literal(text[:2], text[3:-1]))
        if kind == "string":
            return Node("constant", text[1:-1])
        if kind == "number" or text == ".":
            return Node("constant", np.nan if text == "." else float(text))
        if kind == "name":
            return self._call(text) if self.tokens[-1][1] == "(" else self._name(text)
        if text in ("!", "~"):
            return Node("call", "!", (self.expression(_NOT),))
        if text in ("-", "+"):
            zero = Node("constant", 0.0)
            return Node("call", text, (zero, self.expression(max(floor, _NEGATION))))
        if text != "(":
            raise self._unexpected(text)
        tree = self.expression(0)
        self.expect(")")
        return tree

    def _name(self, text: str) -> Node:
        if text in ("_n", "_N"):
            return Node(text)
        if text == "_pi":
            return Node("constant", np.pi)
        *prefixes, name = text.split(".")
        operators = ".".join(prefixes)
        level = re.fullmatch(r"(?:i?(\d+)(?:bn)?)?", TIME_OPERATOR.sub("", operators).strip("."))
        if level is None:
            raise SpecificationError(
                f"The operator in {text!r} is not supported in an expression. Only L., F., D. and "
                "one level, as in 2.g, are."
            )
        variable = Variable(self.columns.resolve(name))
        for letter, count in TIME_OPERATOR.findall(operators):
            variable = variable.operated(letter, int(count or 1))
        node = Node("variable", variable)
        if level[1] is None:
            return node
        return Node("call", "level", (node, Node("constant", float(level[1]))))

    def _call(self, name: str) -> Node:
        if name in ("date", "daily"):
            return self._date(name)
        if name not in FUNCTIONS or name in dates.LITERALS:
            raise SpecificationError(
                f"The function {name}() in {self.text!r} is not supported. Add its values to the "
                f"data as a column, or use one of: {', '.join(sorted(FUNCTIONS))}."
            )
        arguments = self._arguments()
        if len(arguments) not in FUNCTIONS[name].counts:
            raise SpecificationError(
                f"{name}() in {self.text!r} has the wrong number of arguments. Check its commas."
            )
        return Node("call", name, arguments)

    def _date(self, name: str) -> Node:
        texts = [node.value if node.kind == "constant" else None for node in self._arguments()]
        if [type(text) for text in texts] != [str, str]:
            raise SpecificationError(
                f'{name}() in {self.text!r} takes two quoted strings, as in date("2020-03-31", '
                '"YMD"). Convert a column of text to dates in Python, and compare it as it is.'
            )
        return _date_node("td", dates.by_mask(*map(str, texts)))

    def _arguments(self) -> tuple[Node, ...]:
        arguments: list[Node] = []
        while self.tokens[-1][1] == ("," if arguments else "("):
            self.tokens.pop()
            arguments.append(self.expression(0))
        self.expect(")")
        return tuple(arguments)

    def _unexpected(self, token: str) -> SpecificationError:
        remedy = {
            "=": "Write == to compare.",
            "[": "Subscripts are not supported: use L. or F.",
            "'": "Put strings in double quotes.",
        }.get(token, "Check its operators and parentheses.")
        if re.fullmatch(r"\.[a-z]", token):
            remedy = "Extended missing values are not told apart: use missing()."
        where = f"at {token!r}" if token else "at its end"
        return SpecificationError(
            f"The expression {self.text!r} is not understood {where}. {remedy}"
        )
