"""Which way to the leverages is cheapest, from rough counts of seconds. None is ever timed."""

from typing import NamedTuple

import numpy as np

from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.variance.leverage.hat import Hat
from hdfe_pml.variance.leverage.inverses import panels_of

MOST_ENTRIES = 2**28  # in the inverse, and again in the clusters' blocks
LONGEST, LONGEST_EXACT = 900.0, 120.0
LARGEST_SKETCHED, ROUNDS, PROBES = 64, 4, 128
STEPS = 15  # that Lanczos's method usually takes


class Plan(NamedTuple):
    """Small clusters have their blocks of H written out, or sketched if there are no `panels`."""

    hat: Hat
    panels: list[Integers] | None
    is_small: Mask  # by cluster
    entries: Floats  # by cluster: of U
    seconds: float
    solve_seconds: float  # for one column

    @property
    def is_sketched(self) -> bool:
        """Whether the leverages are random."""
        return self.panels is None and bool(self.is_small.any())


def cheapest_plan(hat: Hat, clusters: Integers, lanes: int) -> Plan:
    """An exact one, unless that would take minutes and a sketch less."""
    sizes = np.bincount(clusters).astype(float)
    plans = [_written_out(hat, clusters, sizes, lanes)]
    if hat.within.shape[1] and plans[0].seconds > 0.1:
        plans.append(_written_out(hat.without_elimination(), clusters, sizes, lanes))
    solve = 3e-8 * len(clusters) + 2e-4
    by_lanczos = STEPS * lanes * solve
    plans.append(Plan(hat, None, sizes < 0, sizes, by_lanczos * len(sizes), solve))
    exact = min(plans, key=lambda plan: plan.seconds)
    if exact.seconds <= LONGEST_EXACT:
        return exact
    is_small = sizes <= LARGEST_SKETCHED
    seconds = ROUNDS * (2 * PROBES * solve + 2 * _eigen_seconds(sizes[is_small]).sum())
    seconds += by_lanczos * np.count_nonzero(~is_small)
    fits = 3 * np.square(sizes[is_small]).sum() <= MOST_ENTRIES
    sketch = Plan(hat, None, is_small, sizes, seconds if fits else np.inf, solve)
    return min(exact, sketch, key=lambda plan: plan.seconds)


def _eigen_seconds(sizes: Floats) -> Floats:
    return 1e-6 + 1e-7 * sizes**2 + 2e-10 * sizes**3


def _written_out(hat: Hat, clusters: Integers, sizes: Floats, lanes: int) -> Plan:
    panels, count = panels_of(hat), hat.within.shape[1]
    widths = np.array([len(panel) for panel in panels], float)
    linked = np.diff(hat.links.indptr).astype(float)
    reach = linked[count * hat.groups] if count else np.diff(hat.levels.indptr)
    entries = np.bincount(clusters, reach)
    is_new = np.diff(hat.groups, prepend=-1) | np.diff(clusters, prepend=-1) | (count == 0)
    touched = np.minimum(np.bincount(clusters, reach * (is_new != 0)), widths.sum())
    solve = 3e-11 * (widths @ widths) + 2e-9 * linked.sum()
    by_blocks = _eigen_seconds(sizes) + 1e-9 * entries * (touched + sizes + 20)
    by_lanczos = STEPS * (lanes * (solve + 5e-8 * sizes) + 1e-4)
    is_small = (by_blocks < by_lanczos) | (by_blocks.sum() < 0.2)
    seconds = 1e-11 * np.sum(widths**3) + 5e-9 * (linked @ linked)
    seconds += np.where(is_small, by_blocks, by_lanczos).sum()
    fits = max(widths @ widths / 2, np.square(sizes[is_small]).sum()) <= MOST_ENTRIES
    return Plan(hat, panels, is_small, entries, seconds if fits else np.inf, solve)
