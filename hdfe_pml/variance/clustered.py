"""Variances for rows that share a cluster or a country."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Integers, sums_by_code
from hdfe_pml.design.formula import parse_clusters
from hdfe_pml.errors import DataError, require_choice
from hdfe_pml.variance.covariance import Ids, Variance
from hdfe_pml.variance.repair import repaired
from hdfe_pml.variance.sandwich import VarianceKind, require_clusters, sandwich, unquoted
from hdfe_pml.variance.scores import Scores

REPAIRS = ("slopes", "stata", "none")


class Unchosen(str):
    """Tells a repair that was left out, which fixest's convention overrides, from one asked for."""


USUAL_REPAIR = Unchosen("slopes")


@dataclass(frozen=True)
class Clustered(VarianceKind):
    """Two rows may be correlated if they share a cluster in any term. `cluster=` is short for it.

    With several terms the matrix may have negative eigenvalues. `repair="slopes"` removes those of
    the slopes, in a way that no linear change of the regressors affects. `"stata"` gives
    ppmlhdfe's digits, and `"none"` leaves them. If it is left out, `convention="fixest"` uses
    fixest's own rule.
    """

    terms: str | Sequence[str]
    repair: str = USUAL_REPAIR
    needs_rows_here = False

    def __post_init__(self) -> None:
        parse_clusters(() if self.terms is None else self.terms)
        if isinstance(self.terms, list):
            object.__setattr__(self, "terms", tuple(self.terms))
        require_choice("repair", self.repair, REPAIRS)

    @property
    def ids(self) -> Ids:
        """The columns it needs."""
        return tuple(dict.fromkeys(name for term in parse_clusters(self.terms) for name in term))

    @property
    def units(self) -> tuple[Ids, ...]:
        """Its terms."""
        return parse_clusters(self.terms)

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """By inclusion and exclusion (Cameron, Gelbach and Miller 2011), scaled once."""
        terms, parts, counts = self.units, [], []
        for size in range(1, len(terms) + 1):
            for subset in combinations(terms, size):
                ids = tuple(dict.fromkeys(name for term in subset for name in term))
                part, count = scores.clustered(ids)
                require_clusters(ids, count, scores.nobs)
                parts.append(part if size % 2 else -part)
                counts += [count] * (size == 1)
        factor = min(counts) / (min(counts) - 1) * scores.parameter_factor(convention, terms)
        label = "clustered by " + " and ".join("^".join(term) for term in terms)
        if len(parts) == 1:
            variance = sandwich(scores, parts[0], label)
        else:
            middle, sizes = np.sum(parts, axis=0), np.diag(np.abs(parts).sum(axis=0))
            repair = repair_under(self.repair, convention)
            variance = repaired(scores, middle, sizes, repair, "multi-way clustered", label)
        return variance.scaled(factor)._replace(clusters=terms, cluster_counts=tuple(counts))


@dataclass(frozen=True)
class Dyadic(VarianceKind):
    """Two rows may be correlated if they have a country in common, on either side.

    After Fafchamps and Gubert (2007), and Aronow, Samii and Assenova (2015).

    Args:
        exporter: The column of one side.
        importer: The column of the other, with the same labels.
        repair: Of negative eigenvalues: `"slopes"`, `"stata"` or `"none"`, as in `Clustered`.
    """

    exporter: str
    importer: str
    repair: str = USUAL_REPAIR

    def __post_init__(self) -> None:
        self._require_columns("exporter", "importer")
        require_choice("repair", self.repair, REPAIRS)

    @property
    def ids(self) -> Ids:
        """The columns it needs."""
        return unquoted(self.exporter), unquoted(self.importer)

    @property
    def units(self) -> tuple[Ids, ...]:
        """The two sides."""
        return tuple((name,) for name in self.ids)

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """The sum over members counts two rows of the same pair twice, so pairs are taken off."""
        first, second, count = self._members(scores)
        rows, abroad = scores.by_row(), first != second
        foreign = rows[abroad]
        members = sums_by_code(rows, first, count) + sums_by_code(foreign, second[abroad], count)
        keys = np.minimum(first, second) * count + np.maximum(first, second)
        codes, seen = pd.factorize(keys[abroad])
        pairs = sums_by_code(foreign, codes, len(seen))
        factor = scores.parameter_factor(convention, self.units)
        added, taken = members.T @ members, pairs.T @ pairs
        label = f"dyadic in {' and '.join(self.ids)} ({count:,} members)"
        repair = repair_under(self.repair, convention)
        variance = repaired(scores, added - taken, np.diag(added + taken), repair, "dyadic", label)
        return variance.scaled(count / (count - 1) * factor)

    def _members(self, scores: Scores) -> tuple[Integers, Integers, int]:
        (first, ours), (second, theirs) = (
            scores.row_labels(name, "a dyadic variance") for name in self.ids
        )
        codes, labels = pd.factorize(np.concatenate([ours, theirs]))
        if len(labels) == len(codes):
            raise DataError(
                f"{self.ids[0]!r} and {self.ids[1]!r} have no label in common: they hold values "
                f"such as {ours[0]!r} and {theirs[0]!r}. Code both alike or, if the two sides are "
                f"different populations, use cluster={list(self.ids)}."
            )
        if len(labels) < 4:
            raise DataError(
                f"A dyadic variance needs at least 4 members, and the sample has {len(labels)}: "
                "with fewer, every two pairs overlap. Use another variance."
            )
        return codes[first], codes[len(ours) + second], len(labels)


def repair_under(repair: str, convention: str) -> str:
    """fixest's own under its convention, unless another was asked for."""
    return "fixest" if convention == "fixest" and isinstance(repair, Unchosen) else repair
