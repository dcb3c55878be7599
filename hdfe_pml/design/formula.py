"""fixest's formulas: `outcome ~ regressors | effects`."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from hdfe_pml.design.expressions import Expression
from hdfe_pml.design.joined import JoinedRegressors
from hdfe_pml.design.model import Effect, Model, merge_effects
from hdfe_pml.design.panels import Panel
from hdfe_pml.design.r_syntax import call_end, disambiguated
from hdfe_pml.design.regressors import FormulaRegressors
from hdfe_pml.design.stepwise import is_stepwise
from hdfe_pml.design.syntax import plain_name, split_outside_brackets, too_deep, without_factor
from hdfe_pml.errors import SpecificationError

_EXAMPLE = "'trade ~ rta + log(dist) | exporter^year + importer^year'"
_SLOPES = re.compile(r"(?P<ids>(?:`[^`]*`|[^`\[])+)\[(?P<inner>.*)\]", re.DOTALL)


def parse_formula(formula: str, names: Sequence[Hashable] = (), **roles: Any) -> Model:
    """The model that a formula describes. `roles` are the other fields of `Model`.

    The `names` in the data tell a column from code in the weights, offset, exposure and subset.
    """
    if not isinstance(formula, str):
        raise SpecificationError(
            f"The formula must be a string such as {_EXAMPLE}, not a {type(formula).__name__}. "
            "It comes first, and the data second."
        )
    if is_stepwise(formula):
        raise SpecificationError(f"{formula!r} has several models. Give it to hp.fit_many.")
    sides = split_outside_brackets(disambiguated(formula, names), "~")
    if len(sides) != 2 or not sides[0]:
        raise SpecificationError(
            f"The formula {formula!r} must have one '~', with the outcome on its left, as in "
            f"{_EXAMPLE}. For instruments, use hp.ivppml."
        )
    right, *effects = split_outside_brackets(sides[1], "|")
    if len(effects) > 1:
        raise SpecificationError(
            f"The formula {formula!r} has more than one '|'. Join the effects with '+', and give "
            "the columns to cluster on as cluster=. For instruments, use hp.ivppml."
        )
    if not right:
        raise SpecificationError(
            f"The formula {formula!r} has nothing after '~'. Write 1 if there are no regressors."
        )
    if len(split_outside_brackets(sides[0], "+")) > 1:
        raise SpecificationError(
            f"The outcome {sides[0]!r} has several terms. Fit one outcome at a time, or write "
            f"I({sides[0]}) for their sum."
        )
    right, offsets = _without_offsets(right)
    code = {
        role: Expression.of_argument(text, names)
        for role in ("weights", "offset", "exposure", "subset")
        if isinstance(text := roles.get(role), str)
    }
    try:
        outcome, regressors = Expression.parse(sides[0]), FormulaRegressors.parse(right)
        if offsets:  # they add up, as in R
            offsets += [
                f"`{e.column}`" if e.column else e.text for r, e in code.items() if r == "offset"
            ]
            code["offset"] = Expression.parse(
                " + ".join(f"({o})" for o in offsets) if offsets[1:] else offsets[0]
            )
    except RecursionError:
        raise too_deep() from None
    roles |= {role: expression.text for role, expression in code.items()}
    terms = split_outside_brackets(effects[0], "+") if effects and effects[0] != "0" else []
    return Model(
        text=formula.strip(),
        outcome=outcome,
        regressors=regressors,
        effects=merge_effects(map(_parse_effect, terms)),
        wants_constant=regressors.wants_constant,
        computed=tuple(expression for expression in code.values() if expression.column is None),
        **roles,
    )


def parse_instrumented(formula: str, names: Sequence[Hashable] = (), **roles: Any) -> Model:
    """`y ~ exogenous | effects | endogenous ~ instruments`, as regressors in three parts.

    A term on both sides of the last `~` instruments itself, and so is exogenous.
    """
    *plain, last = split_outside_brackets(formula, "|")
    sides = split_outside_brackets(disambiguated(last, names), "~")
    if not plain or len(sides) != 2 or not all(sides):
        raise SpecificationError(
            f"The formula {formula!r} must end with the endogenous regressors and their "
            "instruments, as in 'y ~ x2 | id + year | x1 ~ z'."
        )
    model = parse_formula(" | ".join(plain), names, **roles)
    exogenous, (endogenous, instruments) = model.regressors, map(FormulaRegressors.parse, sides)
    assert isinstance(exogenous, FormulaRegressors)
    if twice := [term.text for term in endogenous.terms if term in exogenous.terms]:
        raise SpecificationError(f"{twice[0]!r} is both exogenous and endogenous. Name it once.")
    if not endogenous.terms:
        raise SpecificationError("The formula has no endogenous regressor. Name one, or use ppml.")
    own = (*exogenous.terms, *(term for term in endogenous.terms if term in instruments.terms))
    parts = [
        replace(p, terms=tuple(t for t in p.terms if t not in own))
        for p in (endogenous, instruments)
    ]
    joined = JoinedRegressors((replace(exogenous, terms=own), *parts), 1)
    return replace(model, text=formula.strip(), regressors=joined)


def without_instruments(model: Model) -> Model:
    """As far as it determines the mean."""
    if not isinstance(regressors := model.regressors, JoinedRegressors):
        return model
    return replace(model, regressors=replace(regressors, parts=regressors.parts[:2]))


def has_instruments(formula: str) -> bool:
    """Whether it has a second `~`."""
    return len(split_outside_brackets(formula, "~")) > 2


def _without_offsets(right: str) -> tuple[str, list[str]]:
    """The other terms, and the code in each `offset()`."""
    terms, offsets = [], []
    for term in split_outside_brackets(right, "+"):
        if not term.startswith("offset(") or (rest := term[call_end(term, 0) :].strip()) not in (
            "",
            "- 1",
            "-1",
        ):
            terms.append(term)
        else:
            offsets.append(term[len("offset(") : call_end(term, 0) - 1].strip())
            terms += ["0"] * bool(rest)
    return (" + ".join(terms) or "1") if offsets else right, offsets


def parse_panel(panel_id: object) -> Panel | None:
    """From `"~id + year"`, `"exporter^importer + year"` or `["id", "year"]`."""
    if panel_id is None:
        return None
    texts = panel_id if isinstance(panel_id, list | tuple) else [panel_id]
    if all(isinstance(text, str) for text in texts):
        joined = "+".join(map(str, texts)).strip().removeprefix("~")
        terms = [
            t
            for part in split_outside_brackets(joined, "+")
            for t in split_outside_brackets(part, ",")
        ]
        *units, time = (parse_ids(term, "panel term") for term in terms)
        if units and len(time) == 1:
            return Panel(tuple(name for ids in units for name in ids), time[0], None)
    raise SpecificationError(
        f'panel_id must give the unit and then the time, as in "id + year", not {panel_id!r}.'
    )


def parse_ids(term: str, role: str) -> tuple[str, ...]:
    """The columns in `a^b`."""
    names = [plain_name(without_factor(piece)) for piece in split_outside_brackets(term, "^")]
    if None in names:
        raise SpecificationError(
            f"The {role} {term!r} is not understood. Write column names, interacted with '^' as "
            "in exporter^year, and put a name with spaces or signs in backticks. Ids need no "
            "C()."
        )
    return tuple(dict.fromkeys(name for name in names if name is not None))


def as_term(ids: Iterable[str]) -> str:
    """The text from which `parse_ids` reads these columns, whatever their names."""
    return "^".join(f"`{name}`" for name in ids)


def within_markets(model: Model, market: object, total: str | None) -> Model:
    """The model for shares, which has an effect for each market."""
    if not isinstance(market, str):
        raise SpecificationError(
            f'market must be a term such as "importer" or "importer^year", not {market!r}.'
        )
    ids = parse_ids(market, "market")
    effects = merge_effects([*model.effects, Effect(ids)])
    return replace(model, effects=effects, market=ids, total=total)


def parse_clusters(cluster: object) -> tuple[tuple[str, ...], ...]:
    """The terms in `"a^b"`, `"a + b"` or `["a", "b"]`."""
    if cluster is None:
        return ()
    texts = [cluster] if isinstance(cluster, str) else cluster
    if (
        not isinstance(texts, list | tuple)
        or not all(isinstance(t, str) for t in texts)
        or not texts
    ):
        raise SpecificationError(
            'cluster must be a term such as "exporter^importer", or a list of terms. To cluster on '
            "other values, add them to the data as a column. For robust errors, leave it out."
            + " This object goes in vcov=."
            * hasattr(cluster, "ids")
        )
    pieces = [
        piece
        for text in texts
        for piece in split_outside_brackets(text.strip().removeprefix("~"), "+")
    ]
    return checked_clusters(parse_ids(piece, "cluster term") for piece in pieces)


def checked_clusters(clusters: Iterable[tuple[str, ...]]) -> tuple[tuple[str, ...], ...]:
    """Refuse a repeated term, and more terms than their intersections allow."""
    terms = tuple(clusters)
    if len(set(map(frozenset, terms))) < len(terms):
        raise SpecificationError("The clustering names a term twice. Give each term once.")
    if len(terms) > 9:
        raise SpecificationError(f"There are {len(terms)} cluster terms. Give at most 9.")
    return terms


def _parse_effect(term: str) -> Effect:
    match = _SLOPES.fullmatch(term)
    if match is None:
        return Effect(parse_ids(term, "effect"))
    inner = match["inner"].strip()
    slope_only = inner.startswith("[") and inner.endswith("]")
    pieces = split_outside_brackets(inner[1:-1] if slope_only else inner, ",")
    slopes = tuple(name for name in map(plain_name, pieces) if name is not None)
    if len(slopes) < len(pieces):
        raise SpecificationError(
            f"The slopes in {term!r} must be column names separated by commas, as in firm[t, x]. "
            "Add a transformed variable to the data as a column."
        )
    return Effect(parse_ids(match["ids"], "effect"), slopes, intercept=not slope_only)
