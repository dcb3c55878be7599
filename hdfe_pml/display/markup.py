"""A finished table as text, Markdown, LaTeX and HTML."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Cell(NamedTuple):
    """Plain text. Each format escapes it, and raises the mark where it can."""

    text: str
    mark: str = ""
    is_number: bool = False


Section = Sequence[Sequence[Cell]]

_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    # Unbraced, these would be read as arguments of the \\ or the rule before them.
    | {sign: f"{{{sign}}}" for sign in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': "''",
        "×": r"$\times$",
        "·": r"$\cdot$",
        "†": r"\dag{}",
        "²": r"\textsuperscript{2}",
    }
)


@dataclass(frozen=True, repr=False)
class RegressionTable:
    """Print it, leave it as the last value of a notebook cell, or ask for a format."""

    header: Section
    sections: Sequence[Section]
    notes: Sequence[str]

    def text(self) -> str:
        """For a terminal."""
        parts = [self.header, *self.sections]
        hang = max(_width(cell.mark) for part in parts for row in part for cell in row)

        def plain(cell: Cell) -> str:
            return _one_line(cell.text) + (cell.mark.ljust(hang) if cell.is_number else "")

        blocks = [[[plain(cell) for cell in row] for row in part] for part in parts]
        widths = _widths([row for block in blocks for row in block])
        rule = "-" * (sum(widths) + 3 * (len(widths) - 1))
        lines = [rule]
        for block in blocks:
            lines += [*("   ".join(_padded(row, widths)).rstrip() for row in block), rule]
        for note in self.notes:
            lines += textwrap.wrap(note, max(len(rule), 72), break_on_hyphens=False)
        return "\n".join(lines)

    __str__ = __repr__ = text

    def markdown(self) -> str:
        """A pipe table, as GitHub, Quarto and Pandoc read it."""
        rows = [
            [_markdown(cell.text + cell.mark) for cell in row]
            for part in (self.header, *self.sections)
            for row in part
        ]
        widths = [max(width, 3) for width in _widths(rows)]
        rule = [":" + "-" * (widths[0] - 1), *(f":{'-' * (width - 2)}:" for width in widths[1:])]
        lines = [f"| {' | '.join(_padded(row, widths))} |" for row in [rows[0], rule, *rows[1:]]]
        return "\n".join([*lines, "", _markdown(" ".join(self.notes))])

    def latex(self) -> str:
        """A `tabular` and its notes, to put inside a `table`. It needs the booktabs package."""
        lines = [rf"\begin{{tabular}}{{l{'c' * (len(self.header[0]) - 1)}}}", r"\toprule"]
        for position, part in enumerate((self.header, *self.sections)):
            lines += [r"\midrule"] * bool(position)
            lines += [" & ".join(map(_latex_cell, row)) + r" \\" for row in part]
        notes = _latex(" ".join(self.notes))
        lines += [r"\bottomrule", r"\end{tabular}", rf"\par\smallskip{{\footnotesize {notes}\par}}"]
        return "\n".join(lines)

    def html(self) -> str:
        """A `<table>` that needs no style sheet."""

        def group(tag: str, part: Section, cell_tag: str) -> str:
            rows = (
                "".join(_html_cell(cell, cell_tag, column) for column, cell in enumerate(row))
                for row in part
            )
            body = "".join(f"<tr>{row}</tr>\n" for row in rows)
            return f'<{tag} style="border-bottom:1px solid">\n{body}</{tag}>\n'

        notes = _html(" ".join(self.notes))
        return (
            '<table style="border-collapse:collapse;border-top:1px solid">\n'
            '<caption style="caption-side:bottom;text-align:left;font-size:smaller">'
            f"{notes}</caption>\n"
            + group("thead", self.header, "th")
            + "".join(group("tbody", part, "td") for part in self.sections)
            + "</table>"
        )

    _repr_html_ = html


FORMATS: dict[str, Callable[[RegressionTable], str]] = {
    "markdown": RegressionTable.markdown,
    "latex": RegressionTable.latex,
    "html": RegressionTable.html,
}


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def _width(text: str) -> int:
    """In a terminal's columns."""
    return sum(
        0 if unicodedata.combining(sign) else 1 + (unicodedata.east_asian_width(sign) in "WF")
        for sign in text
    )


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(_width, column)) for column in zip(*rows, strict=True)]


def _padded(row: Sequence[str], widths: Sequence[int]) -> list[str]:
    """The first cell to the left, and the others centred."""
    spaces = [width - _width(cell) for cell, width in zip(row, widths, strict=True)]
    before = [0, *(space // 2 for space in spaces[1:])]
    return [
        " " * left + cell + " " * (space - left)
        for cell, space, left in zip(row, spaces, before, strict=True)
    ]


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~^@])", r"\\\1", _one_line(text))


def _latex(text: str) -> str:
    return re.sub(r"-(?=-)", "-{}", _one_line(text).translate(_LATEX))


def _latex_cell(cell: Cell) -> str:
    text = _latex(cell.text)
    if cell.is_number:
        text = text.strip().replace("-", "$-$")
    return text + (rf"\rlap{{\textsuperscript{{{_latex(cell.mark)}}}}}" if cell.mark else "")


def _html(text: str) -> str:
    # Notebooks run MathJax over HTML, and it does not pair dollars across elements.
    return html.escape(text).replace("$", "<span>$</span>")


def _html_cell(cell: Cell, tag: str, column: int) -> str:
    mark = f"<sup>{cell.mark}</sup>" if cell.mark else ""
    style = f"text-align:{'center' if column else 'left'};padding:0.1em 0.8em"
    return f'<{tag} style="{style}">{_html(cell.text)}{mark}</{tag}>'
