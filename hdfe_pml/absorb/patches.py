"""The preconditioner: a diagonal, plus a solve on each coupling between terms that needs one.

Conjugate gradients are slow where two effects can nearly cancel, as exporter-year and
importer-year do on heavy flows. A patch solves such a coupling on its own, densely if it falls
into small components and by an approximate factor if not. The patches' solutions are added up
(additive Schwarz), so any number may overlap.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.couplings import Coupling, Levels
from hdfe_pml.absorb.dense_factor import (
    CHEAP_FLOPS,
    MOST_FLOPS,
    DenseFactor,
    DensePlan,
    factor_dense,
    plan_dense,
)
from hdfe_pml.absorb.laplacian_factor import GraphPlan, factor_graph, plan_graph
from hdfe_pml.arrays import Floats
from hdfe_pml.runtime.lanes import WIDTH, aligned
from hdfe_pml.runtime.passes import SERIAL, Shards, each

SMALLEST_GRAPH = 100  # a term with fewer levels cannot slow conjugate gradients much
NOTABLE = (0.05, 0.2)  # by effort: of the strongest coupling that has no patch
RIVAL = 0.5
Factor = Callable[[Floats, Floats], None]  # adds the solution for one array to another
Plans = dict[Coupling, DensePlan | GraphPlan]


class Patches(NamedTuple):
    """The couplings that are solved, and those found too large for a dense factor."""

    plans: Plans
    too_large: frozenset[Coupling] = frozenset()
    is_whole: bool = False  # one dense factor holds the entire system
    effort: int = 0  # what a slow solve may add: 0 dense factors, 1 graphs too, 2 nothing

    @property
    def name(self) -> str:
        """For the fit's record."""
        kinds = {isinstance(plan, DensePlan) for plan in self.plans.values()}
        names = ["dense blocks"] * (True in kinds) + ["approximate Cholesky"] * (False in kinds)
        return " and ".join(names) or "diagonal"


def whole_system(levels: Levels) -> Patches | None:
    """If it costs no more than a few passes."""
    layout = levels.layout
    terms = tuple(term for term in range(len(layout.order)) if term != layout.trend)
    if len(terms) < 1 + (layout.eliminated is None):
        return None  # the diagonal is exact
    coupling = Coupling(terms, layout.eliminated is not None, layout.trend)
    plan = plan_dense(levels, coupling, CHEAP_FLOPS)
    return None if plan is None else Patches({coupling: plan}, is_whole=True, effort=2)


def strengthened(patches: Patches, levels: Levels, strengths: dict[Coupling, float]) -> Patches:
    """With patches for the strongest couplings that lack one. Failing that, with more effort."""
    refused = {c for c in patches.too_large if not (patches.effort and is_graph(levels, c))}
    lacking = {c: s for c, s in strengths.items() if c not in patches.plans and c not in refused}
    least = NOTABLE[patches.effort] * max(lacking.values(), default=0)
    plans, too_large = dict(patches.plans), set(patches.too_large)
    for coupling in sorted(lacking, key=lacking.__getitem__, reverse=True):
        # A lesser coupling is not worth a patch while a greater one has none.
        waiting = [strengths[c] for c in too_large if patches.effort == 0]
        if not lacking[coupling] > max(least, RIVAL * max(waiting, default=0), 0):
            break
        if coupling._replace(trend=levels.layout.trend) in plans:
            continue
        plan = None if coupling in too_large else plan_dense(levels, coupling, MOST_FLOPS)
        if plan is not None:
            plans[coupling] = plan
            continue
        too_large.add(coupling)
        if patches.effort and is_graph(levels, coupling):
            plans[coupling] = plan_graph(levels, coupling)
    is_news = len(plans) > len(patches.plans) or (patches.effort and too_large > patches.too_large)
    effort = patches.effort + (not is_news)
    return Patches(plans, frozenset(too_large), effort=effort)


def is_graph(levels: Levels, coupling: Coupling) -> bool:
    """Whether it is a large Laplacian: two intercept terms, or one with the groups."""
    sizes = np.bincount(levels.term_of)[list(coupling.terms)]
    return (
        len(coupling.covered) + coupling.through_groups == 2
        and max(coupling.covered) < levels.layout.intercept_count
        and sizes.min() >= SMALLEST_GRAPH
    )


def coupling_strengths(
    levels: Levels, energies: Floats, own_energies: Floats
) -> dict[Coupling, float]:
    """How much of a slow direction's energy each coupling cancels.

    `energies` holds the products, through the system, of the direction's parts in each term.
    `own_energies` is what the diagonal alone makes of each part.
    """
    layout, strengths = levels.layout, {}
    for first, second in combinations(range(layout.intercept_count), 2):
        strengths[Coupling((first, second), False)] = -2 * energies[first, second]
    for terms, beside_groups in layout.families:
        through_groups = layout.eliminated is not None and (beside_groups or len(terms) == 1)
        trends = [layout.trend] * (through_groups and layout.trend is not None) + [None]
        for trend in trends if terms != (layout.trend,) and (through_groups or terms[1:]) else ():
            at = list((coupling := Coupling(terms, through_groups, trend)).covered)
            strengths[coupling] = own_energies[at].sum() - energies[np.ix_(at, at)].sum()
    return strengths


@dataclass(frozen=True)
class PatchedInverse:
    """The patches, factored at some weights."""

    scales: Floats | None  # by level, in every lane
    factors: Sequence[Factor]  # in the order of the plans

    @classmethod
    def of(
        cls,
        patches: Patches,
        levels: Levels,
        weights: Shards[Floats],
        diagonal: Floats,
        own: Floats,
        kept: Sequence[Factor],
    ) -> "PatchedInverse":
        """`diagonal` is that of D'WD. `own` is one over that of the system, groups and all.

        The first patches may have factors already.
        """

        def factor(plan: DensePlan | GraphPlan) -> Factor:
            if isinstance(plan, DensePlan):
                return factor_dense(plan, levels, weights, diagonal)
            return factor_graph(plan, levels, weights, diagonal)

        runner = levels.effects.runner if levels.effects.runner.is_local else SERIAL
        new = each(factor, Shards([*patches.plans.values()][len(kept) :], runner))
        scales, factors = own.copy(), [*kept, *new.parts]
        for coupling in patches.plans:
            # A patch stands for the diagonal, or for the part of it that ignores the groups.
            inside = np.isin(levels.term_of, coupling.covered) & (diagonal > 0)
            covered = own[inside] if coupling.through_groups else 1 / diagonal[inside]
            scales[inside] = np.minimum(scales[inside], np.maximum(own[inside] - covered, 0))
        return cls(np.repeat(scales[:, None], WIDTH, 1) if scales.any() else None, factors)

    @property
    def is_sound(self) -> bool:
        """Whether every dense factor succeeded."""
        return all(f.is_sound for f in self.factors if isinstance(f, DenseFactor))

    def __call__(self, residuals: Floats) -> Floats:
        solutions = aligned(*residuals.shape)
        if self.scales is not None:
            np.multiply(residuals, self.scales, out=solutions)
        for factor in self.factors:
            factor(residuals, solutions)
        return solutions
