"""The `bootstrap` prefix."""

import re
from typing import NamedTuple

from hdfe_pml.design.formula import as_term
from hdfe_pml.errors import SpecificationError
from hdfe_pml.stata.syntax import abbreviates, options_in, split_outside
from hdfe_pml.stata.variables import Columns
from hdfe_pml.stata.varlists import parse_terms
from hdfe_pml.variance.bootstrap import Bootstrap

NOTE = "The bootstrap's draws are not Stata's, so its errors differ by chance even with one seed."
_USED = ("Reps", "SEED", "CLuster", "IDcluster")
_DISPLAY = ("NODOTS", "DOTS", "NOIsily", "NOHeader", "NOLegend", "NOWARN", "Verbose", "NOTABLE")
STATA_DRAWS = 50


class Resampling(NamedTuple):
    """What the prefix asks for."""

    draws: int
    seed: int
    cluster: tuple[str, ...]
    new_id: str | None  # the name under which the command knows each drawn cluster

    @classmethod
    def of(cls, text: str, columns: Columns) -> "Resampling":
        """From what stands between the prefix's name and its colon."""
        statistics, *options = split_outside(text, ",")
        if statistics not in ("", "_b"):
            raise SpecificationError(
                f"bootstrap of {statistics!r} is not supported. Leave that out, and use nlcom."
            )
        given = {}
        for whole, typed, argument in options_in(" ".join(options)):
            name = next((n.lower() for n in (*_USED, *_DISPLAY) if abbreviates(typed, n)), None)
            if name is None or name in given or (name in map(str.lower, _USED) and not argument):
                raise SpecificationError(
                    f"The bootstrap option {whole!r} is not supported here. These are: reps(), "
                    "seed(), cluster() and idcluster(), each once."
                )
            given[name] = argument or ""
        counts = given.get("reps", str(STATA_DRAWS)), given.get("seed", "0")
        if not all(re.fullmatch(r"\d{1,18}", count) for count in counts):
            raise SpecificationError("The bootstrap's reps() and seed() must hold whole numbers.")
        terms = parse_terms(given.get("cluster", ""), columns)
        cluster = tuple(part.variable.name for term in terms for part in term)
        if "idcluster" in given and not (cluster and given["idcluster"].isidentifier()):
            raise SpecificationError("idcluster() needs one name, and cluster() beside it.")
        return cls(int(counts[0]), int(counts[1]), cluster, given.get("idcluster"))

    def with_old_ids(self, command: str) -> str:
        """A draw here reweights a cluster, which is as if each copy had effects of its own."""
        if self.new_id is None:
            return command
        return re.sub(rf"\b{self.new_id}\b", "#".join(self.cluster), command)

    def variance(self, clusters: tuple[tuple[str, ...], ...]) -> Bootstrap:
        """As in Stata, the command's own clusters serve if the prefix names none."""
        if len(clusters) > 1 and not self.cluster:
            raise SpecificationError("The bootstrap draws one kind of cluster. Give it cluster().")
        ids = self.cluster or next(iter(clusters), ())
        return Bootstrap(as_term(ids) or None, self.draws, self.seed)
