"""Reading formula text while respecting brackets, quotes and backticks."""

import ast
import keyword
import re
from collections.abc import Callable, Mapping
from itertools import pairwise

from hdfe_pml.design import r_syntax
from hdfe_pml.errors import SpecificationError

# What opens, and what closes it. A quote closes itself, and nothing opens inside one.
_FORMULA_PAIRS = {"(": ")", "[": "]", "{": "}", "`": "`", "'": "'", '"': '"'}
_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_QUOTED = re.compile(rf"`([^`]*)`|{_STRING}")
_CALL_OR_BRACES = re.compile(
    rf"(?P<quoted>`[^`]*`|{_STRING})|(?P<call>(?<![\w.])[^\W\d][\w.]*\()|{{[^{{}}]*}}"
)


def blank_enclosed(text: str, pairs: Mapping[str, str]) -> str:
    """The text with whatever is inside quotes and brackets blanked, so positions carry over."""
    shown: list[str] = []
    awaited: list[str] = []
    closers = set(pairs.values())
    for character in text:
        inside = bool(awaited)
        if inside and character == awaited[-1]:
            awaited.pop()
        elif not (inside and awaited[-1] in pairs):
            if character in pairs:
                awaited.append(pairs[character])
            elif character in closers:
                raise SpecificationError(f"{text!r} has an unmatched {character!r}. Remove it.")
        shown.append("\0" if inside and awaited else character)
    if awaited:
        raise SpecificationError(f"{text!r} lacks a closing {awaited[-1]!r}. Add it.")
    return "".join(shown)


def split_outside_brackets(
    text: str, separator: str, pairs: Mapping[str, str] = _FORMULA_PAIRS
) -> list[str]:
    """The stripped pieces between separators that are not enclosed in anything."""
    cuts = [at for at, shown in enumerate(blank_enclosed(text, pairs)) if shown == separator]
    return [text[a + 1 : b].strip() for a, b in pairwise([-1, *cuts, len(text)])]


def plain_name(text: str) -> str | None:
    """The column that `text` names, if it is just a name, bare or in backticks."""
    text = text.strip()
    if len(text) > 2 and text[0] == text[-1] == "`" and "`" not in text[1:-1]:
        return text[1:-1]
    is_word = text.replace(".", "_").isidentifier() and not text.startswith(".")
    return text if is_word or keyword.iskeyword(text) else None


def parse_code(text: str, as_python: bool = False) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the column that each stand-in for a name means.

    Unless `as_python`, R's spellings are read too, and `&` and `|` bind as in R, more loosely than
    comparisons.
    """
    quoted: dict[str, str] = {}

    def stand_in(column: str) -> str:
        quoted[name := f"_quoted_{len(quoted)}"] = column
        return name

    if as_python:
        code = _QUOTED.sub(lambda m: f" {stand_in(m[1])} " if m[1] is not None else m[0], text)
    else:
        code = r_syntax.as_python(text, stand_in)
    try:
        tree = ast.parse(f"({code}\n)" if "\n" in code else code.strip(), mode="eval").body
        return tree if as_python else r_syntax.with_r_operators(tree), quoted
    except (SyntaxError, ValueError):
        raise SpecificationError(
            f"{text!r} in the formula is not understood. Join terms with '+', and put a column "
            "name with spaces or signs in backticks."
        ) from None
    except (RecursionError, MemoryError):  # how Python's parser says that code is too deep
        raise too_deep() from None


def too_deep() -> SpecificationError:
    """The error for code that exhausts the stack."""
    return SpecificationError(
        "A term of the formula chains or nests too many operations. Compute it first as a column "
        "of the data."
    )


def tidy_code(text: str) -> str:
    """With standard spacing and no needless brackets, or as typed if that would read otherwise."""
    meaning = parse_code(text)
    try:
        tree, quoted = parse_code(text, as_python=True)
        tidy = re.sub(r"_quoted_\d+", lambda match: f"`{quoted[match[0]]}`", ast.unparse(tree))
        again = parse_code(tidy)
    except SpecificationError:
        return r_syntax.standard_spacing(text)
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        return r_syntax.standard_spacing(text)
    is_same = ast.dump(again[0]) == ast.dump(meaning[0]) and again[1] == meaning[1]
    return tidy if is_same else text.strip()


def with_calls_replaced(text: str, replace: Callable[[str], str]) -> str:
    """Each outermost call, and each piece of code in braces."""
    pieces, position = list[str](), 0
    while match := _CALL_OR_BRACES.search(text, position):
        end = r_syntax.call_end(text, match.end() - 1) if match["call"] else match.end()
        found = text[match.start() : end]
        pieces += text[position : match.start()], found if match["quoted"] else replace(found)
        position = end
    return "".join(pieces) + text[position:]


def with_conditions_as_calls(text: str) -> str:
    """`x:I(year > 2005)`, for R's `x:(year > 2005)`."""
    groups = re.finditer(r"(?<![\w.])\((\0+)\)", blank_enclosed(text, _FORMULA_PAIRS))
    for group in reversed(list(groups)):
        if re.search(r"[<>]|[=!]=", blank_enclosed(text[slice(*group.span(1))], _FORMULA_PAIRS)):
            text = f"{text[: group.start()]}I{text[group.start() :]}"
    return text


def without_factor(code: str) -> str:
    """`g`, for `factor(g)`."""
    match = re.fullmatch(r"(?:as\.)?factor\(\s*(`[^`]*`|[\w.]+)\s*\)", code.strip())
    return match[1] if match else code


def lag_arguments(call: str) -> tuple[str, list[int]]:
    """The variable and the lags in `l(x)`, `l(x, 2)` or `l(x, 0:2)`."""
    code, *rest = split_outside_brackets(call[call.index("(") + 1 : -1], ",")
    typed = re.sub(r"^(k|lag|lead)\s*=", "", rest[0]) if rest else "1"
    try:
        value = ast.literal_eval(parse_code(typed)[0])
    except (ValueError, TypeError):
        value = None
    counts = value if isinstance(value, list) else [value]
    if (
        not code
        or rest[1:]
        or not counts
        or any(type(n) is not int or abs(n) > 10**6 for n in counts)
    ):
        raise SpecificationError(
            f"{call} is not understood. Give a column and whole numbers, as in l(x, 1) or "
            "l(x, 0:2). To fill gaps, make the column first."
        )
    return code, counts
