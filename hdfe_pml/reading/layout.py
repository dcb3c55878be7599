"""Where the table lies among the rows of a text file or a sheet."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from hdfe_pml.errors import DataError
from hdfe_pml.reading.numerals import is_numeral
from hdfe_pml.reading.options import option

# How many rows at either end are examined.
SAMPLE_ROWS = 200
# Blanks, NULs of fixed-width exports, the DOS end mark, and spaces that cannot be seen.
PADDING = " \t\r\n\0\x1a\u00a0\u2009\u202f\u200b\u3000\ufeff"
CAPTION = re.compile(r"(?i)(data )?(sources?|notes?|quelle|fuente|fonte|last updated)\s*:|```|©")
REMARK = re.compile(r"(?i)[#*(\[]|(sources?|notes?|copyright|generated|exported|downloaded)\b")
TOTAL = re.compile(r"(?i)((grand|sub) ?)?(totals?|totale|sum|summe|gesamt|insgesamt)\s*:?")


class Row(NamedTuple):
    """A row that is not blank, with the number that an editor shows beside it."""

    number: int
    cells: Sequence[Any]
    after_gap: bool = False


def is_blank(cell: object) -> bool:
    """Whether a cell shows nothing."""
    return isinstance(cell, str) and not cell.strip(PADDING)


def filled(row: Row) -> list[int]:
    """The positions of the cells that show something."""
    return [position for position, cell in enumerate(row.cells) if not is_blank(cell)]


def column_name(cell: str) -> str:
    """A header cell without its padding and line breaks."""
    return unicodedata.normalize("NFC", re.sub(r"\s*[\r\n]\s*", " ", cell.strip(PADDING)))


def find_header(rows: Sequence[Row], header_row: int | None, place: str, unit: str) -> int:
    """The index in `rows` of the header: the first row to name every column in regular use."""
    if not rows:
        raise DataError(f"{place} is empty. Export the data again.")
    if header_row is not None:
        for index, row in enumerate(rows):
            if row.number == header_row:
                return index
        raise DataError(
            f"header_row (--header-row) is {header_row}, but {place} has nothing on that {unit}. "
            f"Count from 1, including blank {unit}s."
        )
    positions = [set(filled(row)) for row in rows]
    table = [row for row in positions if len(row) > 1]
    table = table if len(table) > 1 else positions
    counts = Counter(position for row in table for position in row)
    regular = {position for position, count in counts.items() if 2 * count > len(table)}
    index = next((index for index, row in enumerate(positions) if regular <= row), 0)
    if not _is_like_next(rows, index):
        return index
    # A header may leave columns unnamed, as pandas and R do with row labels.
    if index and 2 * len(positions[index - 1] & regular) >= len(regular):
        return index - 1
    raise DataError(
        f"{place} seems to have no header: {unit} {rows[index].number} holds numbers "
        f"({preview(rows[index])}). Add a row of column names or, if these are the names, pass "
        f"{option('header_row', rows[index].number)}."
    )


def without_footer(
    rows: Sequence[Row], width: int, footer_rows: int | None, place: str, unit: str
) -> Sequence[Row]:
    """The last rows of a table `width` cells wide, less the notes below it."""
    if footer_rows is not None:
        return rows[: max(len(rows) - footer_rows, 0)]
    end = len(rows)
    for index in reversed(range(max(len(rows) - SAMPLE_ROWS, 0), len(rows))):
        row = rows[index]
        first = str(row.cells[filled(row)[0]]).strip(PADDING)
        is_prose = _is_prose(row, width)
        if CAPTION.match(first) and (is_prose or not any(map(is_numeral, row.cells))):
            end = index
        elif not is_prose:
            break
        elif row.after_gap or REMARK.match(first):
            end = index
    _refuse_total(rows[max(end - SAMPLE_ROWS, 0) : end], len(rows) - end, place, unit)
    return rows[:end]


def preview(row: Row) -> str:
    """The start of a row, for a message."""
    text = " | ".join(str(cell).strip() for cell in row.cells)
    text = text.encode(errors="replace").decode()
    return repr(text if len(text) <= 70 else text[:67] + "...")


def _is_like_next(rows: Sequence[Row], index: int) -> bool:
    """Whether a row has numbers wherever the next one has."""
    if index + 1 == len(rows):
        return any(map(is_numeral, rows[index].cells))
    pairs = zip(rows[index].cells, rows[index + 1].cells, strict=False)
    above_numbers = [
        is_numeral(cell)
        for cell, below in pairs
        if is_numeral(below) and not is_blank(cell) and cell not in ("NA", ".")
    ]
    return bool(above_numbers) and all(above_numbers)


def _is_prose(row: Row, width: int) -> bool:
    """Whether a row is text that does not fill the table's columns."""
    positions = filled(row)
    if width == 1 or is_numeral(row.cells[positions[0]]):
        return False
    if len(positions) == 1:
        return True
    # A sentence that its own commas have split.
    words = str(row.cells[positions[0]]).split()
    return len(row.cells) != width and (len(words) > 1 or words[0].endswith(":"))


def _refuse_total(rows: Sequence[Row], notes: int, place: str, unit: str) -> None:
    """A total would be one huge observation, but 'Total' can also be a real sector's name."""
    if not rows:
        return
    last = rows[-1]
    for position, cell in enumerate(last.cells):
        if not isinstance(cell, str) or not TOTAL.fullmatch(cell.strip(PADDING)):
            continue
        if not any(cell in row.cells[position : position + 1] for row in rows[:-1]):
            raise DataError(
                f"{place}, {unit} {last.number}, looks like a row of totals ({preview(last)}). "
                f"Pass {option('footer_rows', notes + 1)} to leave it out, or "
                f"footer_rows={notes} if it is an observation."
            )
