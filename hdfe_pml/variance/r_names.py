"""Variances as fixest's users write them: `"~id"`, `"hetero"`, `"NW(2) ~ id + year"`."""

import ast
import re
from typing import Any

from hdfe_pml.design.formula import as_term, parse_ids
from hdfe_pml.design.model import Model
from hdfe_pml.design.syntax import parse_code, split_outside_brackets
from hdfe_pml.errors import SpecificationError
from hdfe_pml.variance.clustered import Clustered
from hdfe_pml.variance.sandwich import ModelBased, Robust, VarianceKind
from hdfe_pml.variance.serial import DriscollKraay, NeweyWest
from hdfe_pml.variance.spatial import Conley

_PLAIN: dict[str, VarianceKind] = dict.fromkeys(("robust", "hetero", "white", "hc1"), Robust())
_PLAIN |= dict.fromkeys(("model", "iid", "normal", "standard"), ModelBased())
_WAYS = {"cluster": 1, "twoway": 2, "threeway": 3, "fourway": 4}
_SERIAL = {"nw": True, "newey_west": True, "dk": False, "driscoll_kraay": False}  # within units
_NEAREST = {"hc2": "BiasReduced()", "cr2": "BiasReduced(cluster)"}
_NEAREST |= {"hc3": "Jackknife()", "cr3": "Jackknife(cluster)", "jackknife": "Jackknife(cluster)"}
_MILE = 1.60934


def named_variance(text: str, model: Model | None) -> VarianceKind | None:
    """None if it names none. The model's panel or effects stand in for columns not given."""
    left, *right = split_outside_brackets(text, "~")
    match = re.fullmatch(r"(?s)(\w*)\s*(\(.*\))?", left)
    if match is None or len(right) > 1:
        return None
    name, terms = match[1].lower(), split_outside_brackets(right[0], "+") if right else []
    if name in _NEAREST:
        raise SpecificationError(f"For vcov={text!r}, write vcov={_NEAREST[name]}.")
    if name in _SERIAL:
        return _serial(
            text, _SERIAL[name], _arguments(text, match[2], "lag").get("lag"), terms, model
        )
    if name == "conley":
        return _conley(text, _arguments(text, match[2], "cutoff", "pixel", "distance"), terms)
    if match[2]:
        return None
    if terms:
        return Clustered(terms) if name == "" or name in _WAYS else None
    if name not in _WAYS or model is None:
        return _PLAIN.get(name)
    ways = _WAYS[name]
    sources = [[effect.ids for effect in model.effects]]
    sources += [[model.panel.ids, (model.panel.time,)]] if model.panel else []
    guesses = {frozenset(map(frozenset, s[:ways])): s[:ways] for s in sources if len(s) >= ways}
    if len(guesses) != 1:
        cause = "could mean the effects or the panel" if guesses else "needs more effects"
        raise SpecificationError(f'vcov={text!r} {cause}. Name the clusters, as in "~id".')
    return Clustered([as_term(ids) for ids in guesses.popitem()[1]])


def _arguments(text: str, brackets: str | None, *names: str) -> dict[str, object]:
    call = parse_code(f"variance{brackets or '()'}")[0]
    try:
        if not isinstance(call, ast.Call) or len(call.args) > len(names):
            raise ValueError
        nodes = dict(zip(names, call.args, strict=False)) | {
            str(k.arg): k.value for k in call.keywords
        }
        if nodes.keys() - set(names):
            raise ValueError
        return {name: ast.literal_eval(node) for name, node in nodes.items()}
    except (ValueError, TypeError):
        raise SpecificationError(
            f"vcov={text!r} is not understood. It takes fixed values for {', '.join(names)}."
        ) from None


def _serial(
    text: str, is_within: bool, lags: Any, terms: list[str], model: Model | None
) -> VarianceKind:
    if not terms and model is not None and model.panel is not None:
        terms = [as_term(model.panel.ids)] * is_within + [as_term((model.panel.time,))]
    if not 1 <= len(terms) <= 1 + is_within or len(parse_ids(terms[-1], "time")) > 1:
        example = "NW(2) ~ id + year" if is_within else "DK(2) ~ year"
        raise SpecificationError(
            f'vcov={text!r} needs its columns, as in "{example}", or panel_id=.'
        )
    (time,) = parse_ids(terms[-1], "time")
    if is_within:
        return NeweyWest(time, terms[0] if len(terms) > 1 else None, lags, by_rank=True)
    return DriscollKraay(time, lags, by_rank=True)


def _conley(text: str, given: dict[str, Any], terms: list[str]) -> Conley:
    if given.get("pixel") or given.get("distance", "spherical") != "spherical":
        raise SpecificationError(
            f"In vcov={text!r}, only exact distances on the sphere are supported. Write "
            'distance = "spherical", and no pixel.'
        )
    cutoff = given.get("cutoff")
    if isinstance(cutoff, str) and (match := re.fullmatch(r"(\d+\.?\d*) *(km|mi)", cutoff)):
        cutoff = float(match[1]) * (_MILE if match[2] == "mi" else 1)
    if cutoff is None or len(terms) != 2:
        raise SpecificationError(
            f'vcov={text!r} needs a cutoff and coordinates, as in "conley(200) ~ lat + lon".'
        )
    return Conley(terms[0], terms[1], cutoff)
