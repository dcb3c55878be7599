"""Which fits and terms to show, and under what names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from hdfe_pml.errors import SpecificationError, unknown_name
from hdfe_pml.results.fit import Fit, record_of
from hdfe_pml.results.record import Record
from hdfe_pml.results.staggered import StaggeredFit

Fits = Fit | Sequence[Fit] | Mapping[str, Fit]
Patterns = str | Sequence[str] | None


def titled(fits: Fits) -> list[tuple[str, Record]]:
    """Each fit's record under its key, or else under its number."""
    pairs: list[tuple[str, Any]]
    if isinstance(fits, Mapping):
        pairs = [(str(title), fit) for title, fit in fits.items()]
    else:
        listed = fits if isinstance(fits, list | tuple) else [fits]
        pairs = [(f"({number})", fit) for number, fit in enumerate(listed, 1)]
    strays = [type(fit).__name__ for _, fit in pairs if not isinstance(fit, Fit)]
    if strays or not pairs:
        found = f"a {strays[0]}" if strays else "an empty collection"
        raise SpecificationError(f"Pass a fit, a list of fits or {{title: fit}}, not {found}.")
    return [
        (title, record_of(fit.averages() if isinstance(fit, StaggeredFit) else fit))
        for title, fit in pairs
    ]


def all_terms(records: Sequence[Record]) -> list[str]:
    """In order of appearance, omitted ones included, with the intercept last."""
    terms = dict.fromkeys(term for record in records for term in record.terms)
    return sorted(terms, key=lambda term: term == "Intercept")


def chosen(terms: Sequence[str], keep: Patterns, drop: Patterns) -> list[str]:
    """Those in `keep`, in its order, less those in `drop`."""
    kept = terms if keep is None else _matching(terms, keep, "keep")
    dropped = [] if drop is None else _matching(terms, drop, "drop")
    return [term for term in kept if term not in dropped]


def _matching(terms: Sequence[str], patterns: str | Sequence[str], argument: str) -> list[str]:
    listed = [patterns] if isinstance(patterns, str) else patterns
    if not isinstance(listed, list | tuple) or not all(isinstance(p, str) for p in listed):
        raise SpecificationError(f"{argument} must be a name or a list of names, not {patterns!r}.")
    found = []
    for pattern in listed:
        # Only * is special, since names hold brackets and dots. An exact name such as I(x**2) wins.
        wildcard = re.compile(".*".join(map(re.escape, pattern.split("*"))), re.DOTALL)
        matches = [pattern] if pattern in terms else list(filter(wildcard.fullmatch, terms))
        if not matches:
            raise unknown_name("term", pattern, terms)
        found += matches
    return list(dict.fromkeys(found))


def checked_labels(labels: Mapping[str, str] | None) -> dict[str, str]:
    """Names that no fit has are allowed, so that one mapping can serve a whole paper."""
    if labels is not None and not isinstance(labels, Mapping):
        raise SpecificationError('labels must map names to labels, as in {"rta": "Agreement"}.')
    return {name: str(label) for name, label in (labels or {}).items()}
