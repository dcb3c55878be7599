"""A fit's summary, as text for a terminal and as HTML for a notebook."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

Rows = Sequence[Sequence[str]]
# Styles are inline, since outside a notebook there are no others.
_TABLE = '<table style="border-collapse:collapse;margin:0.8em 0;font-variant-numeric:tabular-nums">'
_HEAD, _CELL = '<thead style="border-bottom:1px solid">', "padding:0.15em 0.7em;white-space:nowrap"


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or leave it as the last value of a notebook cell."""

    title: str
    description: Sequence[str]
    statistics: Sequence[tuple[str, str]]
    tables: Sequence[Rows]  # each starts with its header
    notes: Sequence[str]

    def __str__(self) -> str:
        tables = [_aligned(rows) for rows in self.tables]
        width = max([78, *(len(line) for table in tables for line in table)])
        lines = [self.title]
        lines += [part for line in self.description for part in _wrapped(line, width)]
        half = -(-len(self.statistics) // 2)
        left, right = _aligned(self.statistics[:half]), _aligned(self.statistics[half:])
        lines += ["", *(f"{a}      {b}".rstrip() for a, b in zip(left, [*right, ""], strict=False))]
        for header, *body in tables:
            lines += ["", header, "-" * max(map(len, [header, *body])), *body]
        if self.notes:
            lines += ["", *(part for note in self.notes for part in _wrapped(note, width))]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        heading = "<br>".join([f"<b>{escape(self.title)}</b>", *map(escape, self.description)])
        half = -(-len(self.statistics) // 2)
        pairs = zip(self.statistics[:half], [*self.statistics[half:], ("", "")], strict=False)
        statistics = "".join(f"<tr>{_cells(a)}{_cells(b)}</tr>" for a, b in pairs)
        tables = [
            f"{_TABLE}{_HEAD}<tr>{_cells(header, 'th')}</tr></thead>"
            + f"<tbody>{''.join(f'<tr>{_cells(row)}</tr>' for row in body)}</tbody></table>"
            for header, *body in self.tables
        ]
        notes = "<br>".join(map(escape, self.notes))
        body = f"<p>{heading}</p>{_TABLE}{statistics}</table>{''.join(tables)}<p>{notes}</p>"
        # The classes keep a notebook from reading names with $ or \( as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _cells(row: Sequence[str], tag: str = "td") -> str:
    return "".join(
        f'<{tag} style="text-align:{"right" if column else "left"};{_CELL}">{escape(cell)}</{tag}>'
        for column, cell in enumerate(row)
    )


def _wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent="  ", break_on_hyphens=False)


def _aligned(rows: Rows) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def significant(value: float, digits: int = 7) -> str:
    """With as many digits as Stata prints, and an exponent where decimals would hide them."""
    if not math.isfinite(value):
        return "." if math.isnan(value) else str(value)
    if value != 0 and not 1e-4 <= abs(value) < 10**digits:
        return f"{value:.{digits - 3 if abs(value) < 1 else digits - 1}e}"
    whole_digits = len(str(int(abs(value)))) if abs(value) >= 1 else 0
    return f"{value:.{max(digits - whole_digits, 0)}f}"


def fixed(value: float, decimals: int) -> str:
    """With Stata's dot for a number that is undefined."""
    if abs(value) >= 1e9:
        return f"{value:.3e}"
    return "." if math.isnan(value) else f"{value:.{decimals}f}"
