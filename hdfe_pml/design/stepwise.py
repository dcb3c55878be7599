"""fixest's formulas for several models: `c(y1, y2) ~ csw(x, z) | sw(id, id + year)`."""

import re
from collections.abc import Iterator
from itertools import accumulate, combinations, islice, product
from typing import NamedTuple

from hdfe_pml.design.r_syntax import QUOTED
from hdfe_pml.design.syntax import split_outside_brackets
from hdfe_pml.errors import SpecificationError

MOST_MODELS = 1_024
_STEPWISE = re.compile(r"(?s)(c?sw0?|mvsw|c)\s*\((.*)\)")
_ANY_STEPWISE = re.compile(r"(?<![\w.`])(c?sw0?|mvsw)\s*\(|^\s*c\s*\(")


class Step(NamedTuple):
    """One of the models."""

    title: str  # the parts in which it differs from the others
    formula: str
    family: tuple[str, str]  # its outcome and effects
    size: int  # its terms


def is_stepwise(formula: str) -> bool:
    """Whether it asks for several models."""
    return bool(_ANY_STEPWISE.search(re.sub(QUOTED, "``", formula)))


def expand(formula: str) -> list[Step]:
    """In fixest's order: by effects, then by outcome, then by regressors."""
    left, *rest = split_outside_brackets(formula, "~")
    right, *others = split_outside_brackets("~".join(rest), "|")
    has_effects = bool(others) and len(split_outside_brackets(others[0], "~")) == 1
    effects = _variants(others.pop(0), True) if has_effects else [[]]
    outcomes = [terms[0] for terms in _variants(left, True, is_outcome=True)]
    regressors = _variants(right, keeps_empty=not has_effects)
    if len(effects) * len(outcomes) * len(regressors) > MOST_MODELS:
        raise _too_many()
    steps = []
    for absorbed, outcome, terms in product(effects, outcomes, regressors):
        listed, after = " + ".join(terms) or "1", " + ".join(absorbed)
        whole = " | ".join(filter(None, [f"{outcome} ~ {listed}", after, *others]))
        title = " ~ ".join([outcome] * (len(outcomes) > 1) + [listed] * (len(regressors) > 1))
        title += f" | {after or 'none'}" * (len(effects) > 1)
        steps.append(Step(title.strip(), whole, (outcome, after), len(terms)))
    if len({step.formula for step in steps}) < len(steps):
        raise SpecificationError(f"{formula!r} gives the same model twice. Name each term once.")
    return steps


def _variants(text: str, keeps_empty: bool, is_outcome: bool = False) -> list[list[str]]:
    """Lists of terms, with the one stepwise call filled in each way."""
    terms = [text] if is_outcome else split_outside_brackets(text, "+")
    calls = {at: m for at, term in enumerate(terms) if (m := _call(term, is_outcome))}
    if len(calls) > 1 or any(is_stepwise(f"~{t}") for at, t in enumerate(terms) if at not in calls):
        raise SpecificationError(
            f"In {text!r}, a stepwise function must be a term of its own, and the only one of its "
            "part. Write interactions inside it, as in sw(x:a, x:b)."
        )
    if not calls:
        return [terms]
    ((at, match),) = calls.items()
    arguments = split_outside_brackets(match[2], ",")
    if not all(arguments) or is_stepwise(f"~{match[2]}"):
        raise SpecificationError(f"{match[0]!r} must list terms, with no empty or stepwise one.")
    choices = list(islice(_choices(match[1], arguments), MOST_MODELS + 1))
    if len(choices) > MOST_MODELS:
        raise _too_many()
    variants = [[*terms[:at], *choice, *terms[at + 1 :]] for choice in choices]
    return [v for v in variants if v or keeps_empty or match[1] != "mvsw"]


def _call(term: str, is_outcome: bool) -> re.Match[str] | None:
    match = _STEPWISE.fullmatch(term)
    return (
        match
        if match
        and match[1] in (("c", "sw") if is_outcome else ("sw", "sw0", "csw", "csw0", "mvsw"))
        else None
    )


def _choices(function: str, terms: list[str]) -> Iterator[list[str]]:
    if function.endswith("0") or function == "mvsw":
        yield []
    if function == "mvsw":
        yield from (list(c) for size in range(len(terms)) for c in combinations(terms, size + 1))
    else:
        alone = ([term] for term in terms)
        yield from accumulate(alone) if function.startswith("csw") else alone


def _too_many() -> SpecificationError:
    return SpecificationError(
        f"That is over the limit of {MOST_MODELS:,} models. Step fewer terms."
    )
