"""Coefficients' names as people type them in expressions, Stata's among them."""

import re
from collections.abc import Callable, Sequence

_PART = r"(?:\w+\.)*[^\W\d]\w*"
_STATA = rf"(?<![\w.])(?!\d+\.[eE][-+]?\d+\b)(?=\w+[.#]){_PART}(?:\s*#\s*{_PART})*(?![\w(])"
_SAVED = r"\b_(?:b|coef)\[((?:[^\[\]]|\[[^\]]*\])*)\]"


def with_stand_ins(text: str, names: Sequence[str], stand_in: Callable[[str], str]) -> str:
    """The text with each name that Python could not read replaced, in its own spelling."""
    by_key = {_key(name): name for name in names}
    odd = sorted((name for name in names if re.search(r"[`:]|\]$", name)), key=len, reverse=True)
    literal = [rf"(?<![\w.`]){re.escape(name)}(?![\w.:])" for name in odd if name in text]

    def replaced(match: re.Match[str]) -> str:
        name = match[1] or match[2] or match[0]
        return stand_in(name if name in names else by_key.get(_key(name), name.strip()))

    return re.sub("|".join([*literal, r"`([^`]*)`", _SAVED, _STATA]), replaced, text)


def _key(name: str) -> tuple[str, ...]:
    """The same for `c.x#1.a` and `1.a#c.x`, for `1bn.a` and `1.a`, and for `l1.x` and `L.x`."""
    parts = []
    for part in name.split("#"):
        *prefixes, variable = part.strip().split(".")
        operators = re.sub(r"^[ci](?=[\dLFDlfd]|$)|(?<=\d)bn", "", "".join(prefixes))
        if re.fullmatch(r"\d*([LFDlfd]\d*)+", operators):
            operators = re.sub(r"([LFD])1(?!\d)", r"\1", operators.upper())
        parts.append(f"{operators}.{variable}")
    return tuple(sorted(parts))
