"""A few lines of a do-file: macros, `xtset` and `#delimit`, then one command."""

import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np

from hdfe_pml.errors import SpecificationError, plural
from hdfe_pml.stata.expressions import parse_expression
from hdfe_pml.stata.syntax import unquoted
from hdfe_pml.stata.variables import Columns

_STRING_OR_COMMENT = re.compile(r'"[^"\n]*"|/\*|(?<!\S)///[^\n]*\n?|(?<!\S)//[^\n]*')
_COMMENT_MARK = re.compile(r"/\*|\*/")
_DELIMIT = re.compile(
    r"(?m)^[ \t]*(?:\. )?#d(?:e|el|eli|elim|elimi|elimit)?\b[ \t]*(;|cr\b)?[ \t;]*"
)
_QUIETLY = r"(?:qui\w*\s*:?\s+)?"
_DEFINITION = re.compile(rf"(?s){_QUIETLY}(loc(?:al?)?|gl(?:o|ob|oba|obal)?)\s+([^\s=:\"]+)\s*(.*)")
_PANEL = re.compile(rf"{_QUIETLY}(?:xtset|tsset)\s+(?:(\w+)\s+)?(\w+)\s*(?:,\s*(.*))?")
_LOCAL, _GLOBAL = re.compile(r"`(?!\")([^`']*)'"), re.compile(r"\$\{([^${}]*)\}|\$([^\W\d]\w*)")
MOST_EXPANSIONS, LONGEST = 10_000, 2**17


class Script(NamedTuple):
    """The command, with nothing left to expand."""

    command: str
    panel: tuple[str | None, str, int] | None  # the unit, the time and the step
    has_macros: bool


def plain_macros(macros: object) -> dict[str, str]:
    """Lists are joined by spaces."""
    if not isinstance(macros, Mapping | None):
        raise SpecificationError('macros must map names to text, as in {"controls": "x z"}.')
    plain = {}
    for name, value in (macros or {}).items():
        words = value if isinstance(value, list | tuple | range) else [value]
        is_text = all(isinstance(w, str | Real) and not isinstance(w, bool) for w in words)
        if not re.fullmatch(r"\w+", str(name)) or not is_text:
            raise SpecificationError(
                f"The macro {name!r} needs a plain name, and text, a number or a list of them."
            )
        plain[str(name)] = " ".join(map(str, words))
    return plain


def read_script(text: str, given: Mapping[str, str], columns: Columns) -> Script:
    """`given` stands behind both locals and globals."""
    macros, panel, statements = _Macros(given), None, list(_statements(text))
    for number, statement in enumerate(statements, 1):
        statement = macros.expanded(statement)
        is_last = number == len(statements)
        if (match := _DEFINITION.fullmatch(statement)) and not (is_last and match[1] in columns):
            macros.define(match[1][0], match[2], match[3])
        elif (match := _PANEL.fullmatch(statement)) and not is_last:
            panel = _declared(statement, *match.groups())
        elif is_last:
            statement = re.sub(r"""`("[^"]*")'""", r"\1", statement)
            command = re.sub(r'("[^"]*")|\s+', lambda match: match[1] or " ", statement).strip()
            return Script(command, panel, macros.count > 0)
        else:
            other = statements[number] if "ppmlhdfe" in statement else statement
            raise SpecificationError(
                f"The text holds more than one command, {other[:40]!r} among them. Only local, "
                "global and xtset may come before ppmlhdfe, and nothing after it: write loops and "
                "data steps in Python, and end continued lines with ///."
            )
    raise SpecificationError(
        "The text has no command, and names no outcome. Write it as in 'ppmlhdfe y x, absorb(id)'."
    )


def _uncommented(text: str) -> str:
    """Without `//`, `///` and `/* */`, which nests."""
    pieces, position = list[str](), 0
    while match := _STRING_OR_COMMENT.search(text, position):
        pieces += text[position : match.start()], match[0] if match[0][0] == '"' else " "
        position, depth = match.end(), int(match[0] == "/*")
        while depth:
            if (mark := _COMMENT_MARK.search(text, position)) is None:
                raise SpecificationError("A comment that opens with /* lacks its */. Add it.")
            position, depth = mark.end(), depth + (1 if mark[0] == "/*" else -1)
        if (
            match[0].startswith("///")
            and match[0].strip("/ \t\r\n")
            and not text[position:].strip()
        ):
            raise SpecificationError(
                f"No line follows {match[0].strip()!r}, and Stata would read that text as a "
                "comment. Break the line after ///, or remove the ///."
            )
    return "".join(pieces) + text[position:]


def _statements(text: str) -> Iterator[str]:
    """A star makes a comment only at the start of one, and then of all of it."""
    first, *rest = _DELIMIT.split(_uncommented(text))
    # Text that ends with a semicolon was under #delimit ; even if that line was left behind.
    lines = [line.strip() for line in first.splitlines() if line.strip()[:1] not in ("", "*")]
    marks = [";" if lines and lines[-1].endswith(";") else None, *rest[::2]]
    for mark, part in zip(marks, [first, *rest[1::2]], strict=True):
        ending = ";" if mark == ";" else r"\n\r"
        pattern = rf'(?:\. )?\*[^{ending}]*|((?![\s;])(?:"[^"\n]*"|[^{ending};])+)'
        for statement in filter(None, re.findall(pattern, part)):
            yield re.sub(r"[\r\n]", " ", statement).strip().removeprefix(". ")


def _declared(
    text: str, unit: str | None, time: str, options: str | None
) -> tuple[str | None, str, int] | None:
    lacks_time = unit is None and re.search(r"\bxtset\s", text) is not None
    if lacks_time and not options:
        return None  # a unit alone allows no lags, and ppmlhdfe has no other use for it
    units = r"(?:daily|weekly|monthly|quarterly|halfyearly|yearly|generic)"
    match = re.fullmatch(rf"{units}?\s*(?:delta\((\d{{1,9}})\))?\s*{units}?", options or "")
    if match is None or lacks_time:
        raise SpecificationError(
            f"{text!r} is not supported. Write xtset unit time, with at most delta()."
        )
    return unit, time, int(match[1] or 1)


class _Macros:
    def __init__(self, given: Mapping[str, str]) -> None:
        self.values, self.count = {"l": dict(given), "g": dict(given)}, 0

    def define(self, scope: str, name: str, rest: str) -> None:
        if not re.fullmatch(r"\w+", name) or rest.startswith(":"):
            raise SpecificationError(
                f"The definition of the macro {name!r} is not supported. Work out its contents in "
                "Python, and give them in macros=."
            )
        if rest[:1] == "=":
            self.values[scope][name] = _computed(rest[1:])
        else:  # the outer quotes go, whatever is between them
            self.values[scope][name] = rest[1:-1] if re.fullmatch('".*"', rest) else unquoted(rest)

    def expanded(self, text: str) -> str:
        """Innermost first, and locals before globals, so that $x`i' is $x1 as in Stata."""
        while match := _LOCAL.search(text) or _GLOBAL.search(text):
            self.count += 1
            if self.count > MOST_EXPANSIONS or len(text) > LONGEST:
                raise SpecificationError(
                    f"Expanding {match[0]} does not end, after {plural(self.count, 'step')}. Look "
                    "for a macro that holds itself."
                )
            text = text[: match.start()] + self._value(match) + text[match.end() :]
        return text

    def _value(self, match: re.Match[str]) -> str:
        name, is_local = (match[1] or match[match.lastindex or 1]).strip(), match.re is _LOCAL
        if name.startswith("=") and is_local:
            return _computed(self.expanded(name[1:]))
        name, values = self.expanded(name), self.values["l" if is_local else "g"]
        if name not in values:
            raise SpecificationError(
                f"The macro {match[0]} is not defined, and leaving it empty would change the "
                f"model. Give it as macros={{{name!r}: ...}}, or in a "
                f"{'local' if is_local else 'global'} line before the command."
            )
        return values[name]


def _computed(code: str) -> str:
    """Of constants alone."""
    tree = parse_expression(re.sub(r"`\"|\"'", '"', code), Columns([]))
    if any(node.kind in ("_n", "_N") for node in tree.walk()):
        raise SpecificationError(f"A macro cannot depend on the data, as {code.strip()!r} does.")
    value = tree.evaluate(lambda _: np.zeros(0), 1).item()
    return value if isinstance(value, str) else f"{value:.16g}".replace("nan", ".")
