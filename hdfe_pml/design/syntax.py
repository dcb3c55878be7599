"""Splitting formula text while respecting brackets, quotes and backticks."""

import keyword

from hdfe_pml.errors import SpecificationError

_CLOSING = {"(": ")", "[": "]", "{": "}"}


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """The stripped pieces between separators that are not enclosed in anything."""
    pieces, start = [], 0
    expected: list[str] = []
    for position, character in enumerate(text):
        if expected and expected[-1] in "`'\"":
            if character == expected[-1]:
                expected.pop()
        elif character in "`'\"([{":
            expected.append(_CLOSING.get(character, character))
        elif character in ")]}":
            if not expected or expected.pop() != character:
                raise SpecificationError(f"{text!r} has an unmatched {character!r}. Remove it.")
        elif character == separator and not expected:
            pieces.append(text[start:position].strip())
            start = position + 1
    if expected:
        raise SpecificationError(f"{text!r} lacks a closing {expected[-1]!r}. Add it.")
    return [*pieces, text[start:].strip()]


def plain_name(text: str) -> str | None:
    """The column that `text` names, if it is just a name, bare or in backticks."""
    text = text.strip()
    if len(text) > 2 and text[0] == text[-1] == "`" and "`" not in text[1:-1]:
        return text[1:-1]
    is_word = text.replace(".", "_").isidentifier() and not text.startswith(".")
    return text if is_word or keyword.iskeyword(text) else None
