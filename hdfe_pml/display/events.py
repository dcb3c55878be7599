"""The coefficients of an event study, found among a fit's terms."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from hdfe_pml.design.indicators import Indicators, level_text
from hdfe_pml.errors import SpecificationError, unknown_name
from hdfe_pml.results.fit import Fit

# Under other contrasts than treatment coding, a coefficient is not one period's effect.
_FORMULAIC = re.compile(
    r"C\(`?(?P<factor>[^,`()]+)`?(?:, *contr\.treatment\([^()]*\))?\)\[(?:T\.)?(?P<level>[^\]]*)\]"
)
_STATA = re.compile(r"(?P<level>\d+)(?:bn)?\.(?P<factor>\w+)")


class Event(NamedTuple):
    """A factor's periods, in order, each with its term. A reference period has None."""

    factor: str
    variable: str
    periods: dict[str, str | None]

    @property
    def name(self) -> str:
        """`year:rta`, or `year` for plain dummies."""
        return f"{self.factor}:{self.variable}" if self.variable else self.factor


def find_event(fit: Fit, wanted: str | None) -> Event:
    """The one that `wanted` names, by its factor or in full. With None, the only one."""
    events = list(_of_indicators(fit))
    if wanted is not None or not events:
        events += _of_names(fit)
    if not events:
        raise SpecificationError(
            "The fit has no coefficients by period. Add a term such as i(year, rta, ref=1990)."
        )
    matches = [event for event in events if event.name == wanted]
    matches = matches or [event for event in events if wanted in (None, event.factor)]
    if not matches:
        raise unknown_name("factor", str(wanted), [event.name for event in events])
    if len(matches) > 1:
        choices = ", ".join(repr(event.name) for event in matches)
        raise SpecificationError(f"Several terms could be drawn. Pass factor= one of {choices}.")
    return matches[0]


def _of_indicators(fit: Fit) -> Iterator[Event]:
    events: dict[tuple[str, str], dict[str, str | None]] = {}
    for piece in getattr(fit._estimation.encoding, "pieces", ()):
        if isinstance(piece, Indicators):
            key = piece.factor, "" if piece.variable is None else piece.variable.text
            periods = events.setdefault(key, dict.fromkeys(map(level_text, piece.seen)))
            periods.update(zip(map(level_text, piece.levels), piece.names, strict=True))
    return (Event(*key, periods) for key, periods in events.items())


def _of_names(fit: Fit) -> Iterator[Event]:
    """From names such as `C(year)[T.1991]:rta` and `1991.year#c.rta`."""
    events: dict[tuple[str, str], dict[str, str]] = {}
    for term in fit._facts.terms:
        parts = re.split(r"[:#](?![^\[(]*[\])])", term)
        for at, part in enumerate(parts):
            if match := _FORMULAIC.fullmatch(part) or _STATA.fullmatch(part):
                others = (other.removeprefix("c.") for other in parts[:at] + parts[at + 1 :])
                terms = events.setdefault((match["factor"], ":".join(others)), {})
                terms[_as_level(match["level"])] = term
    for (factor, variable), terms in events.items():
        # In 1991.year#1.treated, the factor with one term is the treatment and not the time.
        if len(terms) > 1 or not variable:
            seen = [_as_level(level_text(level)) for level in _levels(fit, factor)]
            yield Event(factor, variable, {**dict.fromkeys(seen), **terms})


def _as_level(text: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", level_text(text))


def _levels(fit: Fit, factor: str) -> list[Any]:
    frame = fit._estimation.dataset.local_table("eventplot").source
    if factor not in frame:
        return []
    column = frame[factor][(fit.sample == "used").to_numpy()]
    return list(column.astype("category").cat.remove_unused_categories().cat.categories)
