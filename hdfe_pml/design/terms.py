"""The text of the regressors to formulaic's terms, within a limit on their number."""

import keyword
import re
from collections.abc import Callable, Iterable, MutableMapping
from functools import partial
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Operator, OrderedSet, Term, Token

from hdfe_pml.design.matrix import require_few_terms
from hdfe_pml.design.r_syntax import QUOTED, is_lag
from hdfe_pml.design.syntax import (
    lag_arguments,
    split_outside_brackets,
    tidy_code,
    with_calls_replaced,
)
from hdfe_pml.errors import SpecificationError

_NEAREST = {
    "sunab": "Use hp.staggered, with control='never'.",
    "offset": "An offset must be a term of its own, as in x + offset(log(pop)).",
    "interaction": "Write i(a, i.b), or absorb a^b.",
    "cut": "Make the bins with pandas.cut, or merge levels with i(g, bin=...).",
    "bin": "Write i(g, bin=...).",
    "ref": "Write i(g, ref=...), or relevel(factor(g), ref=...).",
    "ns": "Write cr(x, df=...) for a natural spline.",
    "paste0?": "Write i(a, i.b), or absorb a^b.",
    r"as\.character": "Write factor(g).",
    "xpd": "Build the formula's text in Python.",
}
_MASK = re.compile(r"_call_(\d+)\(\)")


def parse_terms(text: str) -> list[Term]:
    """Raises `SpecificationError` on text that is malformed or would be misread."""
    for term in split_outside_brackets(text, "+"):
        _refuse_misleading(term)
    calls: list[str] = []

    def masked(call: str) -> str:
        """formulaic would read code as Python, and tidy it by Python's precedence."""
        calls.append(call[1:-1] if call.startswith("{") else call)
        return f"_call_{len(calls) - 1}()"

    text = with_calls_replaced(text, _each_lag)
    try:
        masks = with_calls_replaced(text, masked)
        return list(Formula(masks, _parser=_PARSER, _context={"calls": calls}))
    except SpecificationError:
        raise
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        AttributeError,
        IndexError,
        KeyError,
        TypeError,
    ) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise SpecificationError(
            f"The regressors {text!r} are not understood: {reason}. Join terms with '+', and put "
            "a column name with spaces or signs in backticks."
        ) from None


def _each_lag(call: str) -> str:
    if not is_lag(call):
        return call
    code, counts = lag_arguments(call)
    require_few_terms(len(counts))
    return (
        call if len(counts) == 1 else f"({' + '.join(f'{call[0]}({code}, {n})' for n in counts)})"
    )


def _refuse_misleading(term: str) -> None:
    reserved = [name for name in re.findall(r"`([^`]*)`", term) if keyword.iskeyword(name)]
    if reserved and "(" in term:
        raise SpecificationError(
            f"{reserved[0]!r} is a Python keyword, which cannot go inside {term!r}. Rename the "
            "column."
        )
    pieces = split_outside_brackets(term.replace("**", "^"), "^")
    if len(pieces) > 1 and not pieces[0].startswith("("):
        raise SpecificationError(
            f"Among regressors, {term!r} is neither a power nor an interaction. Write I(x^2) "
            "for a square and a:b for an interaction."
        )
    unquoted = re.sub(QUOTED, "", term)
    if re.search(r"(?<![\w.])\.(\.\w|\[)", unquoted):
        raise SpecificationError(f"{term!r} has one of fixest's macros. Build the text in Python.")
    for function, remedy in _NEAREST.items():
        if re.search(rf"(?<![\w.]){function}\s*\(", unquoted):
            raise SpecificationError(f"{term!r} is not supported. {remedy}")


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for operator in operators:
            if operator.symbol in ("*", ":", "/", "in"):
                operator._to_terms = partial(_limited, operator._to_terms)
            elif operator.symbol in ("**", "^"):
                operator._to_terms = _power
        return operators


def _limited(expand: Callable[..., OrderedSet], left: OrderedSet, right: OrderedSet) -> OrderedSet:
    require_few_terms(len(left) * len(right) // 20)  # before the work; many may be repeats
    terms = expand(left, right)
    require_few_terms(len(terms))
    return terms


def _power(terms: OrderedSet, exponent: OrderedSet) -> OrderedSet:
    """One order at a time: formulaic would list 3**20 products for the 7 terms of (a+b+c)**20."""
    order = " ".join(map(str, exponent))
    if not order.isdecimal() or not int(order):
        raise ValueError("the power of a sum of terms must be a positive whole number")
    product = terms
    for _ in range(min(int(order), len(terms) + 1) - 1):
        product = _limited(lambda a, b: OrderedSet(s * t for s in a for t in b), product, terms)
    return product


class _Parser(DefaultFormulaParser):
    def get_tokens_from_formula(
        self, formula: str, *, context: MutableMapping[str, Any]
    ) -> Iterable[Token]:
        """With the calls in place of their masks."""
        typed = {token.source_start: token.token for token in tokenize(formula)}
        for token in super().get_tokens_from_formula(formula, context=context):
            if token.kind is Token.Kind.PYTHON:
                code = _MASK.sub(lambda m: context["calls"][int(m[1])], typed[token.source_start])
                token.token = tidy_code(code)
            yield token


_PARSER = _Parser(operator_resolver=_Operators())
