"""Numbers as text: which marks a file uses, and what its numerals are worth."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from hdfe_pml.reading.options import Options

GROUP_MARKS = {",": ",", ".": r"\.", " ": "[ \u00a0\u202f\u2009]", "'": "['’]"}


class Style(NamedTuple):
    """A decimal mark and a thousands separator, which may be empty."""

    decimal: str
    thousands: str

    @property
    def pattern(self) -> str:
        """A regular expression for its numerals, in the syntax that `re` and Arrow share."""
        whole, point = "[0-9]+", f"[{self.decimal}]"
        if self.thousands:
            mark = GROUP_MARKS[self.thousands]
            whole += f"|[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+"
        if self.thousands == ",":  # Indian grouping: 12,34,567.
            whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
        digits = f"(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)"
        return f"[-+−]?(?:{digits}(?:[eE][-+]?[0-9]{{1,4}})?|(?i:inf|infinity))"

    def matches(self, text: pa.Array) -> pa.Array:
        """Which texts are numerals of this style."""
        return pc.match_substring_regex(text, f"^(?:{self.pattern})$")

    def to_plain(self, text: pa.Array) -> pa.Array:
        """Its numerals as a program would write them."""
        if self.thousands:
            text = pc.replace_substring_regex(text, GROUP_MARKS[self.thousands], "")
        return pc.replace_substring(pc.replace_substring(text, self.decimal, "."), "−", "-")


PLAIN = Style(".", "")
STYLES = [Style(point, mark) for point in ".," for mark in ["", *GROUP_MARKS] if mark != point]
ANY_NUMERAL = "|".join(style.pattern for style in STYLES)
_BY_DECIMAL = {
    point: re.compile("|".join(style.pattern for style in STYLES if style.decimal == point))
    for point in ".,"
}


def is_numeral(cell: object) -> bool:
    """Whether a cell is a number in some style."""
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell.strip()) for pattern in _BY_DECIMAL.values())
    return isinstance(cell, int | float)


@dataclass(frozen=True)
class Notation:
    """What the options and the top of a file say about its numerals."""

    styles: tuple[Style, ...] = tuple(STYLES)
    # The decimal mark that settles 1.234 or 1,234. Empty where the file does not show it.
    point_reading: str = "."
    comma_reading: str = ""
    # Whether a rare 12,3 among whole numbers is a decimal, rather than a slip.
    expects_comma: bool = False


def detect_notation(cells: Iterable[object], delimiter: str, options: Options) -> Notation:
    """Judge from sample cells of all columns, so that the columns asked for do not matter."""
    decimal = options.decimal or {",": ".", ".": ","}.get(options.thousands or "")
    styles = tuple(
        style
        for style in STYLES
        if decimal in (None, style.decimal) and options.thousands in (None, style.thousands)
    )
    if decimal or options.thousands is not None:
        return Notation(styles, decimal or ".", decimal or ",", expects_comma=True)
    shown = set()
    for cell in {cell.strip() for cell in cells if isinstance(cell, str)}:
        if "." in cell or "," in cell:
            fitting = [point for point, pattern in _BY_DECIMAL.items() if pattern.fullmatch(cell)]
            if len(fitting) == 1:
                shown.add(fitting[0])
    # One sign is too little, since codes such as 10.1 and lists such as 1,2 look like numbers.
    if delimiter == ";" and shown == {","}:
        return Notation(styles, ",", ",", expects_comma=True)
    point_is_safe = "," not in shown and (delimiter not in ";\t" or "." in shown)
    return Notation(
        styles,
        point_reading="." if point_is_safe else "",
        comma_reading="." if delimiter != ";" and shown == {"."} else "",
        expects_comma=delimiter != "," and "." not in shown,
    )
