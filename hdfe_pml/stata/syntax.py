"""A line of a do-file, cut into its variables, qualifiers, weight and options."""

import re
from collections.abc import Collection, Iterator
from functools import partial
from string import ascii_lowercase
from typing import NamedTuple

from hdfe_pml.design.syntax import blank_enclosed, split_outside_brackets
from hdfe_pml.errors import SpecificationError

_QUIET = r"(?:qui(?:e|et|etl|etly)?|n(?:oi?|ois|oisi|oisil|oisily)?|cap(?:t|tu|tur|ture)?)"
_OTHER_COMMANDS = {
    *("reg", "regress", "areg", "reghdfe", "ivreghdfe", "xtreg", "glm", "nbreg", "logit"),
    *("poisson", "xtpoisson", "ppml", "ppml_panel_sg", "poi2hdfe", "ivppmlhdfe", "predict"),
}
_PAIRS = {"(": ")", "[": "]", '"': '"'}
outline = partial(blank_enclosed, pairs=_PAIRS)
split_outside = partial(split_outside_brackets, pairs=_PAIRS)


class Line(NamedTuple):
    """The parts of a command, still as text."""

    text: str  # the whole, without comments and prefixes
    variables: str
    condition: str | None
    rows: str | None
    weight_type: str | None  # "fweight" or "pweight"
    weight: str | None
    options: str


def split_line(text: str) -> Line:
    """From the text after the command word."""
    main, *rest = split_outside(text, ",")
    # A second comma returns from the options to the qualifiers.
    for part in rest[1::2]:
        if not re.match(r"$|(if|in)\b|\[", part):
            raise SpecificationError(
                f"There is a second comma before {part!r}. Separate options with spaces."
            )
    main, weight_type, weight = _take_weight(" ".join([main, *rest[1::2]]))
    marks = list(re.finditer(r"(?<![\w.#])(if|in)(?![\w.#*])", outline(main)))
    ends = [mark.start() for mark in marks] + [len(main)]
    qualifiers: dict[str, str] = {}
    for mark, end in zip(marks, ends[1:], strict=True):
        if mark[0] in qualifiers:
            raise SpecificationError(f"The command has {mark[0]!r} twice. Join conditions with &.")
        qualifiers[mark[0]] = main[mark.end() : end].strip()
    variables, options = main[: ends[0]].strip(), " ".join(rest[::2])
    if not variables:
        raise SpecificationError(
            "The command names no outcome. Write it as in 'ppmlhdfe y x, absorb(firm year)'."
        )
    condition, rows = qualifiers.get("if"), qualifiers.get("in")
    return Line(f"ppmlhdfe {text}", variables, condition, rows, weight_type, weight, options)


def abbreviates(typed: str, spelling: str) -> bool:
    """In Stata's notation, where the capitals of `spelling` are the least that may be typed."""
    return spelling.lower().startswith(typed) and len(typed) >= len(
        spelling.rstrip(ascii_lowercase)
    )


def unquoted(text: str) -> str:
    """Without the plain or compound quotes around all of it."""
    match = re.fullmatch(r"""(?s)`"(.*)"'|"([^"]*)\"""", text.strip())
    return (match[1] or match[2] or "") if match else text.strip()


def options_in(text: str) -> Iterator[tuple[str, str, str | None]]:
    """Each option as typed, its name, and its argument without quotes if it has one."""
    for match in re.finditer(r"(\w+)(?:\s*\((\0*)\))?|\S+", outline(text)):
        argument = None if match[2] is None else text[slice(*match.span(2))]
        argument = argument and re.sub(r"`\"|\"'|\"", "", argument).strip()
        yield text[slice(*match.span())], match[1] or match[0], argument


def split_prefixes(text: str, columns: Collection[str]) -> tuple[str | None, str]:
    """What follows the word bootstrap, if that is a prefix, and the text after the command word."""
    *prefixes, text = split_outside(text, ":")
    resampling = None
    for prefix in prefixes:
        prefix = re.sub(rf"^(?:{_QUIET}\b\s*)*", "", prefix)
        word = re.split(r"[^\w]", prefix)[0]
        if word in ("bootstrap", "bs", "bstrap") and resampling is None:
            resampling = prefix.removeprefix(word)
        elif word == "xi":
            text = _without_xi(prefix, text)
        elif prefix and word not in ("eststo", "_eststo", "version"):
            remedy = " To fit each group, use hp.fit_many with split=." * word.startswith("by")
            raise SpecificationError(
                f"The prefix {word!r} is not supported. Only quietly, noisily, capture, eststo, xi "
                f"and bootstrap may come before the command.{remedy}"
            )
    text = re.sub(rf"^(?:{_QUIET}\b\s*)*ppmlhdfe(?:\s+|$)", "", text)
    word = re.split(r"[^\w]", text)[0]
    if word in _OTHER_COMMANDS and word not in columns:
        raise SpecificationError(f"The command {word!r} is not supported. Only ppmlhdfe is.")
    return resampling, text


def _without_xi(prefix: str, text: str) -> str:
    """Its `i.a*x` and `i.a*i.b` are interactions, and not wildcards."""
    if prefix.strip() != "xi":
        raise SpecificationError("xi takes no options here. For every level, write ibn.a.")
    return re.sub(r"(?<![\w.])(i\.\w+)\*(i\.)?(?=\w)", lambda m: f"{m[1]}##{m[2] or 'c.'}", text)


def _take_weight(text: str) -> tuple[str, str | None, str | None]:
    text = re.sub(r'("[^"]*")|\[\s*\]', lambda match: match[1] or " ", text)  # an empty macro's
    found = [
        (brackets, parts)
        for brackets in re.finditer(r"\[\0*\]", outline(text))
        if (parts := re.fullmatch(r"\[\s*(\w+)\s*=(?!=)(.*)\]", text[slice(*brackets.span())]))
    ]
    if not found:
        return text, None, None
    if len(found) > 1:
        raise SpecificationError("The command has two weights. Give one.")
    brackets, parts = found[0]
    for kind in ("FWeights", "PWeights", "FREQuency", "Weights"):
        if abbreviates(parts[1], kind):
            rest = f"{text[: brackets.start()]} {text[brackets.end() :]}"
            # Without a type, Stata takes the command's default, which for ppmlhdfe is pweight.
            return rest, "fweight" if kind[0] == "F" else "pweight", parts[2].strip()
    raise SpecificationError(
        f"The weight type {parts[1]!r} is not supported. Write [pw=...] for sampling weights or "
        "[fw=...] for counts of rows."
    )
