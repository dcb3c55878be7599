"""A preconditioner for levels that fall into many small components, as in gravity.

Within a component, "heads" never meet one another, so they are eliminated by division. What is
left on the "tails" is factored densely. Either the heads are the groups, which makes the factor
exact, or they are the largest remaining term, and the groups are ignored. The second suits
exporter-year and importer-year effects beside eliminated pairs: it has one component per year.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from hdfe_pml.absorb.blocks import Effects
from hdfe_pml.absorb.graphs import link_levels, merge_links
from hdfe_pml.arrays import Floats, Integers, boundaries, reciprocal
from hdfe_pml.runtime.compiling import kernel, subroutine
from hdfe_pml.runtime.lanes import WIDTH, add_to, load, store, zero
from hdfe_pml.runtime.passes import Runner, Shards, each

RIDGE = 1e-8  # covers null directions other than the one each intercept term is known to add
ENTRIES_PER_ROW, SPARE_ENTRIES = 12, 2**20
FLOPS_PER_ROW, SPARE_FLOPS = 6000, 10**9


def _external(module: str, name: str, pointers: int) -> types.ExternalFunction:
    """SciPy's BLAS or LAPACK routine, bound by name so that its callers can be cached."""
    binding.add_symbol(f"hdfe_pml_{name}", get_cython_function_address(module, name))
    return types.ExternalFunction(f"hdfe_pml_{name}", types.void(*[types.intp] * pointers))


_dsyrk = _external("scipy.linalg.cython_blas", "dsyrk", 10)
_dpotrf = _external("scipy.linalg.cython_lapack", "dpotrf", 5)
_UPPER_PLAIN = np.frombuffer(b"UN", np.uint8).copy()


class DensePlan(NamedTuple):
    """Where each level sits. Levels outside every component are scaled by their diagonal."""

    terms: Integers  # the terms covered, by position; the head term first if there is one
    groups_are_heads: bool
    components: Integers  # by level
    slots: Integers  # by level: its rank among its component's heads or tails
    members: Integers  # levels by component: heads (unless they are groups), then tails
    member_starts: Integers
    grounding: Integers  # by member: its term if that has a null direction to pin, else -1
    head_starts: Integers
    tail_starts: Integers
    table_starts: Integers  # of the heads-by-tails weights
    square_starts: Integers  # of the tails-by-tails factors


def plan_dense(
    effects: Sequence[Effects], levels: Sequence[Integers], term_of: Integers
) -> DensePlan | None:
    """The plan that covers most terms at a cost in proportion to the rows, if there is one."""
    term_count, slope_count = len(effects[0].codes), len(effects[0].slopes)
    intercepts, eliminated = term_count - slope_count, effects[0].eliminated
    choices = [term_count, *range(intercepts - (slope_count == 0), 0, -1)]
    for covered in choices:
        terms = np.arange(covered)
        for groups_are_heads in (True, False):
            if eliminated if groups_are_heads else intercepts > 0 and covered > 1:
                plan = _try_plan(effects, levels, term_of, terms, groups_are_heads, intercepts)
                if plan is not None:
                    return plan
    return None


def _try_plan(
    effects: Sequence[Effects],
    levels: Sequence[Integers],
    term_of: Integers,
    terms: Integers,
    groups_are_heads: bool,
    intercepts: int,
) -> DensePlan | None:
    rows = sum(part.codes.shape[1] for part in effects)
    entry_budget = ENTRIES_PER_ROW * rows + SPARE_ENTRIES
    links = [link_levels(part, terms, groups_are_heads) for part in effects]
    roots = merge_links(links, levels, len(term_of))
    firsts = [at[part.codes[0, part.starts[:-1]]] for part, at in zip(effects, levels, strict=True)]
    group_roots = roots[np.concatenate(firsts)]
    covered = term_of < len(terms)
    is_head = (term_of == 0) & (not groups_are_heads)
    tails = np.bincount(roots[covered & ~is_head], minlength=len(roots))
    heads = np.bincount(group_roots if groups_are_heads else roots[is_head], minlength=len(roots))
    used = (tails > 0) & (heads > 0)
    tails, heads = tails[used], heads[used]
    wide = tails.astype(float)
    if (
        not used.any()
        or wide @ (heads + wide) > entry_budget
        or wide**2 @ (heads + wide / 3) > FLOPS_PER_ROW * rows + SPARE_FLOPS
    ):
        return None
    # Ignoring the groups is harmless only if each is spread over several components.
    if not groups_are_heads and effects[0].eliminated and heads.max() > 0.75 * heads.sum():
        return None
    components = np.where(covered & used[roots], (np.cumsum(used) - 1)[roots], -1)
    inside = np.flatnonzero(components >= 0)
    members = inside[np.argsort(components[inside] * len(terms) + term_of[inside], kind="stable")]
    level_heads = heads * (not groups_are_heads)
    member_starts = boundaries(tails + level_heads)
    slots = np.zeros(len(roots), np.int64)
    owner = components[members]
    slots[members] = (
        np.arange(len(members)) - member_starts[owner] - level_heads[owner] * ~is_head[members]
    )
    return DensePlan(
        terms,
        groups_are_heads,
        components,
        slots,
        members,
        member_starts,
        np.where(term_of[members] < intercepts, term_of[members], -1),
        *map(boundaries, (heads, tails, heads * tails, tails * tails)),
    )


@dataclass(frozen=True)
class DenseFactor:
    """The factored components."""

    plan: DensePlan
    head_scales: Floats  # one over the root of each head's weight
    tables: Floats  # rows multiplied by those scales
    squares: Floats  # lower Cholesky factors, with the diagonal inverted
    inverse_diagonal: Floats
    spans: Shards[tuple[int, int]]

    def __call__(self, residuals: Floats) -> Floats:
        solutions = residuals * self.inverse_diagonal[:, None]
        each(self._solve, self.spans, residuals, solutions)  # spans write to separate levels
        return solutions

    def _solve(self, span: tuple[int, int], residuals: Floats, solutions: Floats) -> None:
        work = np.empty((len(self.plan.members), WIDTH))
        factors = self.head_scales, self.tables, self.squares
        _solve(self.plan, *span, *factors, residuals, work, solutions)


def factor_dense(
    plan: DensePlan,
    effects: Sequence[Effects],
    levels: Sequence[Integers],
    weights: Sequence[Floats],
    diagonal: Floats,
    runner: Runner,
) -> DenseFactor:
    """Factor every component at these weights."""
    heads = np.zeros(plan.head_starts[-1])
    tables, squares = np.zeros(plan.table_starts[-1]), np.zeros(plan.square_starts[-1])
    next_slots = np.zeros(len(plan.head_starts), np.int64)
    for part, positions, part_weights in zip(effects, levels, weights, strict=True):
        components, slots = plan.components[positions], plan.slots[positions]
        _fill(plan, part, components, slots, part_weights, next_slots, heads, tables, squares)
    scales = np.sqrt(reciprocal(heads))
    count = len(plan.head_starts) - 1
    pieces = min(count, 8) if len(tables) > 2**17 else 1
    cuts = np.linspace(0, count, pieces + 1).astype(int).tolist()
    spans: Shards[tuple[int, int]] = Shards(list(pairwise(cuts)), runner)

    def factor(span: tuple[int, int]) -> None:
        scratch = np.zeros(3, np.int32), np.array([-1.0, 1.0])
        _factor(plan, *span, scales, diagonal, tables, squares, _UPPER_PLAIN, *scratch)

    each(factor, spans)
    if plan.groups_are_heads:
        scales, tables = np.zeros(0), np.zeros(0)
    return DenseFactor(plan, scales, tables, squares, reciprocal(diagonal), spans)


@kernel
def _fill(
    plan: DensePlan,
    effects: Effects,
    components: Integers,
    slots: Integers,
    weights: Floats,
    next_slots: Integers,
    heads: Floats,
    tables: Floats,
    squares: Floats,
) -> None:
    """Add a block's weights to the heads, the tables and the squares below their diagonal."""
    codes, intercepts = effects.codes, len(effects.codes) - len(effects.slopes)
    first_tail = 0 if plan.groups_are_heads else 1
    for group in range(len(effects.starts) - 1):
        head = 0
        if plan.groups_are_heads:
            owner = components[codes[0, effects.starts[group]]]
            head = next_slots[owner]
            next_slots[owner] += 1
        for row in range(effects.starts[group], effects.starts[group + 1]):
            owner = components[codes[0, row]]
            if not plan.groups_are_heads:
                head = slots[codes[0, row]]
            width = plan.tail_starts[owner + 1] - plan.tail_starts[owner]
            heads[plan.head_starts[owner] + head] += weights[row]
            for term in range(first_tail, len(plan.terms)):
                tail, value = slots[codes[term, row]], weights[row]
                if term >= intercepts:
                    value *= effects.slopes[term - intercepts, row]
                tables[plan.table_starts[owner] + head * width + tail] += value
                for earlier in range(first_tail, term):
                    cell = plan.square_starts[owner] + tail * width + slots[codes[earlier, row]]
                    if earlier >= intercepts:
                        squares[cell] += value * effects.slopes[earlier - intercepts, row]
                    else:
                        squares[cell] += value


@kernel
def _factor(
    plan: DensePlan,
    first: int,
    last: int,
    scales: Floats,
    diagonal: Floats,
    tables: Floats,
    squares: Floats,
    letters: Integers,
    sizes: Integers,
    signs: Floats,
) -> None:
    for owner in range(first, last):
        width = plan.tail_starts[owner + 1] - plan.tail_starts[owner]
        head_scales = scales[plan.head_starts[owner] : plan.head_starts[owner + 1]]
        table, square = tables[plan.table_starts[owner] :], squares[plan.square_starts[owner] :]
        for head in range(len(head_scales)):
            line, scale = table[head * width :], head_scales[head]
            for tail in range(width):
                line[tail] *= scale
        end = plan.member_starts[owner + 1]
        tails, grounding = plan.members[end - width : end], plan.grounding[end - width : end]
        heaviest = 0
        for tail in range(width):
            weight = diagonal[tails[tail]]
            square[tail * (width + 1)] = weight * (1 + RIDGE) if weight > 0 else 1.0
            if grounding[tail] != grounding[heaviest] or weight > diagonal[tails[heaviest]]:
                heaviest = tail
            # Tying one level of a term to zero removes the null direction that the term brings.
            if grounding[tail] >= 0 and (
                tail + 1 == width or grounding[tail + 1] != grounding[tail]
            ):
                square[heaviest * (width + 1)] *= 2
        sizes[0], sizes[1] = width, len(head_scales)
        upper, n, sign = letters.ctypes.data, sizes.ctypes.data, signs.ctypes.data
        a, c = table.ctypes.data, square.ctypes.data
        _dsyrk(upper, upper + 1, n, n + 4, sign, a, n, sign + 8, c, n)
        _dpotrf(upper, n, c, n, n + 8)
        for tail in range(width):
            if sizes[2] != 0:  # rounding defeated the ridge: fall back on the diagonal
                for other in range(tail):
                    square[tail * width + other] = 0.0
                square[tail * (width + 1)] = np.sqrt(diagonal[tails[tail]])
            pivot = square[tail * (width + 1)]
            square[tail * (width + 1)] = 1 / pivot if diagonal[tails[tail]] > 0 else 0.0


@subroutine
def _subtract_multiples(factors: Floats, source: int, work: Floats) -> None:
    """work[i] -= factors[i] * work[source]."""
    value = zero() - load(work, source)
    for row in range(len(factors)):
        add_to(work, row, value * factors[row])


@subroutine
def _reduce_row(factors: Floats, target: int, scale: float, work: Floats) -> None:
    """work[target] = scale * (work[target] - factors @ work), in four sums that overlap in time."""
    first, second, third, fourth = zero(), zero(), zero(), zero()
    whole = len(factors) // 4
    for quad in range(whole):
        row = 4 * quad
        first = first + load(work, row) * factors[row]
        second = second + load(work, row + 1) * factors[row + 1]
        third = third + load(work, row + 2) * factors[row + 2]
        fourth = fourth + load(work, row + 3) * factors[row + 3]
    for row in range(4 * whole, len(factors)):
        first = first + load(work, row) * factors[row]
    store(work, target, (load(work, target) - ((first + second) + (third + fourth))) * scale)


@kernel
def _solve(
    plan: DensePlan,
    first: int,
    last: int,
    scales: Floats,
    tables: Floats,
    squares: Floats,
    residuals: Floats,
    work: Floats,
    solutions: Floats,
) -> None:
    """`work` holds a component's tails, then its heads."""
    for owner in range(first, last):
        width = plan.tail_starts[owner + 1] - plan.tail_starts[owner]
        members = plan.members[plan.member_starts[owner] : plan.member_starts[owner + 1]]
        heads = len(members) - width
        head_scales = scales[plan.head_starts[owner] :]
        table, square = tables[plan.table_starts[owner] :], squares[plan.square_starts[owner] :]
        for pack in range(len(residuals)):
            right, solution = residuals[pack], solutions[pack]
            for tail in range(width):
                store(work, tail, load(right, members[heads + tail]))
            for head in range(heads):
                store(work, width + head, load(right, members[head]) * head_scales[head])
                _subtract_multiples(table[head * width : (head + 1) * width], width + head, work)
            for tail in range(width):
                line = square[tail * width : tail * (width + 1)]
                _reduce_row(line, tail, square[tail * (width + 1)], work)
            for tail in range(width - 1, -1, -1):
                store(work, tail, load(work, tail) * square[tail * (width + 1)])
                store(solution, members[heads + tail], load(work, tail))
                _subtract_multiples(square[tail * width : tail * (width + 1)], tail, work)
            for head in range(heads):
                line = table[head * width : (head + 1) * width]
                _reduce_row(line, width + head, head_scales[head], work)
                store(solution, members[head], load(work, width + head))
