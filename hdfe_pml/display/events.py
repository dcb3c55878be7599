"""The coefficients of an event study, found among a fit's terms."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from hdfe_pml.errors import SpecificationError, unknown_name
from hdfe_pml.results.record import Record

# Under other contrasts than treatment coding, a coefficient is not one period's effect.
_FORMULAIC = re.compile(
    r"C\(`?(?P<factor>[^,`()]+)`?(?:, *contr\.treatment\([^()]*\))?\)\[(?:T\.)?(?P<level>[^\]]*)\]"
)
_R = re.compile(r"(?:as\.)?factor\(`?(?P<factor>[^,`()]+)`?\)(?P<level>.+)")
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


def find_event(record: Record, wanted: str | None) -> Event:
    """The one that `wanted` names, by its factor or in full. With None, the only one."""
    events = list(_of_indicators(record))
    if wanted is not None or not events:
        events += _of_names(record)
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


def _of_indicators(record: Record) -> Iterator[Event]:
    """From names such as `year::1991:rta` and `rta:year::1991`."""
    for factor, levels in record.levels.items():
        events: dict[str, dict[str, str | None]] = {}
        longest_first = "|".join(map(re.escape, sorted(levels, key=len, reverse=True)))
        pattern = re.compile(
            rf"(?s)(?:((?:(?!::).)+):)?{re.escape(factor)}::({longest_first})(?::(.+))?"
        )
        for match in filter(None, map(pattern.fullmatch, record.terms)):
            variable = ":".join(filter(None, (match[1], match[3])))
            events.setdefault(variable, dict.fromkeys(levels))[match[2]] = match[0]
        yield from (Event(factor, variable, periods) for variable, periods in events.items())


def _of_names(record: Record) -> Iterator[Event]:
    """From names such as `C(year)[T.1991]:rta` and `1991.year#c.rta`."""
    events: dict[tuple[str, str], dict[str, str]] = {}
    for term in record.terms:
        parts = re.split(r"[:#](?![^\[(]*[\])])", term)
        for at, part in enumerate(parts):
            if match := _FORMULAIC.fullmatch(part) or _R.fullmatch(part) or _STATA.fullmatch(part):
                others = (other.removeprefix("c.") for other in parts[:at] + parts[at + 1 :])
                terms = events.setdefault((match["factor"], ":".join(others)), {})
                terms[_as_level(match["level"])] = term
    for (factor, variable), terms in events.items():
        # In 1991.year#1.treated, the factor with one term is the treatment and not the time.
        if len(terms) > 1 or not variable:
            seen = map(_as_level, record.levels.get(factor, ()))
            yield Event(factor, variable, {**dict.fromkeys(seen), **terms})


def _as_level(text: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", text.removesuffix(" 00:00:00"))
