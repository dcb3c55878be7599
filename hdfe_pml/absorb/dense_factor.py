"""An exact solve on a coupling whose levels fall into many small components, as in gravity.

Within a component, "heads" never meet one another, so they are eliminated by division. What is
left on the "tails" is factored densely. The heads are the groups and their trends, or else the
coupling's first term: exporter-years, say, with importer-years as tails and one component a year.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from hdfe_pml.absorb.blocks import Effects
from hdfe_pml.absorb.couplings import Coupling, Levels
from hdfe_pml.absorb.kernels import centre_groups
from hdfe_pml.arrays import Floats, Integers, boundaries, reciprocal
from hdfe_pml.runtime.compiling import kernel, subroutine
from hdfe_pml.runtime.lanes import WIDTH, add_to, aligned, load, prefetch, store, zero
from hdfe_pml.runtime.passes import SERIAL, Shards, each, total

RIDGE = 1e-12  # covers null directions other than the one each intercept term is known to add
ENTRIES_PER_ROW, SPARE_ENTRIES = 12, 2**20
CHEAP_FLOPS, MOST_FLOPS, SPARE_FLOPS = 400, 4000, 10**8  # two budgets per row, and one in all
_AHEAD = 256  # entries: processors do not foresee reads that go down several short lines at once


def _external(module: str, name: str, pointers: int) -> types.ExternalFunction:
    """SciPy's BLAS or LAPACK routine, bound by name so that its callers can be cached."""
    binding.add_symbol(f"hdfe_pml_{name}", get_cython_function_address(module, name))
    return types.ExternalFunction(f"hdfe_pml_{name}", types.void(*[types.intp] * pointers))


_dsyrk = _external("scipy.linalg.cython_blas", "dsyrk", 10)
_dpotrf = _external("scipy.linalg.cython_lapack", "dpotrf", 5)
_UPPER_PLAIN = np.frombuffer(b"UN", np.uint8).copy()


class _Cells(NamedTuple):
    """What the kernels need of a plan."""

    members: Integers  # levels by component: heads, then tails
    member_starts: Integers
    grounding: Integers  # by member: its term if that has a null direction to pin, else -1
    head_starts: Integers  # a component's heads are levels, then groups
    tail_starts: Integers
    table_starts: Integers  # of the heads-by-tails weights
    square_starts: Integers  # of the tails-by-tails factors


class DensePlan(NamedTuple):
    """Where each level and group sits."""

    coupling: Coupling
    cells: _Cells
    slots: Integers  # by level: its rank among its component's heads or tails
    lines: Integers  # by level: where its row starts, in the tables or the squares
    places: Integers  # by level: its position among all heads, or one beyond them
    group_lines: Integers
    group_places: Integers


def plan_dense(levels: Levels, coupling: Coupling, flops_per_row: int) -> DensePlan | None:
    """None, if it would take more work or memory than is in proportion to the rows."""
    effects, term_of, roots = levels.effects.parts, levels.term_of, levels.components(coupling)
    rows = sum(part.codes.shape[1] for part in effects)
    firsts = [
        at[part.codes[coupling.terms[0], part.starts[: -1 if coupling.through_groups else 0]]]
        for part, at in zip(effects, levels.positions, strict=True)
    ]
    group_roots = roots[np.concatenate(firsts)]
    covered, is_head = np.isin(term_of, coupling.covered), term_of == coupling.head
    counts = [
        np.bincount(of, minlength=len(roots))
        for of in (roots[covered & ~is_head], roots[is_head], group_roots)
    ]
    used = (counts[0] > 0) & (counts[1] + counts[2] > 0)
    tails, level_heads, groups = (count[used] for count in counts)
    heads, wide = level_heads + groups, tails.astype(float)
    if (
        not used.any()
        or wide @ (heads + wide) > ENTRIES_PER_ROW * rows + SPARE_ENTRIES
        or wide**2 @ (heads + wide / 3) > flops_per_row * rows + SPARE_FLOPS
    ):
        return None
    components = np.where(covered & used[roots], (np.cumsum(used) - 1)[roots], -1)
    inside = np.flatnonzero(components >= 0)
    members = inside[np.argsort(2 * components[inside] + ~is_head[inside], kind="stable")]
    cells = _Cells(
        members,
        boundaries(level_heads + tails),
        np.where(term_of[members] < levels.layout.intercept_count, term_of[members], -1),
        *map(boundaries, (heads, tails, heads * tails, tails**2)),
    )
    slots, owner = np.zeros(len(roots), np.int64), components[members]
    slots[members] = np.arange(len(members)) - cells.member_starts[owner]
    slots[members] -= level_heads[owner] * ~is_head[members]
    lines = np.where(is_head, cells.table_starts[components], cells.square_starts[components])
    places = np.where(
        is_head & (components >= 0), cells.head_starts[components] + slots, heads.sum()
    )
    owners, ranks = components[group_roots], np.empty(len(group_roots), np.int64)
    ranks[np.argsort(owners, kind="stable")] = np.arange(len(owners))
    ranks += level_heads[owners] - boundaries(groups)[owners]
    by_group = cells.table_starts[owners] + ranks * tails[owners], cells.head_starts[owners] + ranks
    return DensePlan(coupling, cells, slots, lines + slots * tails[components], places, *by_group)


@dataclass(frozen=True)
class DenseFactor:
    """The factored components."""

    cells: _Cells
    head_scales: Floats  # one over the root of each head's weight
    tables: Floats  # rows multiplied by those scales
    squares: Floats  # lower Cholesky factors, with the diagonal inverted
    spans: Shards[tuple[int, int]]
    widest: int
    is_sound: bool  # no component fell back on its diagonal

    def __call__(self, residuals: Floats, solutions: Floats) -> None:
        each(self._solve, self.spans, residuals, solutions)  # spans add to separate levels

    def _solve(self, span: tuple[int, int], residuals: Floats, solutions: Floats) -> None:
        work = aligned(self.widest, WIDTH)
        factors = self.head_scales, self.tables, self.squares
        _solve(self.cells, *span, *factors, residuals, work, solutions)


def factor_dense(
    plan: DensePlan, levels: Levels, weights: Shards[Floats], diagonal: Floats
) -> DenseFactor:
    """Factor every component at these weights."""
    runner, cells, coupling = levels.effects.runner, plan.cells, plan.coupling
    tables, squares = np.zeros(cells.table_starts[-1]), np.zeros(cells.square_starts[-1])
    heads, first_group = np.zeros(cells.head_starts[-1] + 1), 0
    heads[plan.places] = diagonal * (RIDGE if coupling.through_groups else 1)
    blocks = zip(levels.effects.parts, levels.positions, weights.parts, strict=True)
    for part, positions, part_weights in blocks:
        groups = slice(first_group, first_group := first_group + len(part.starts) - 1)
        _fill(plan, part, positions, groups, part_weights, heads, tables, squares)
    scales, count = np.sqrt(reciprocal(heads)), len(cells.head_starts) - 1
    pieces = min(count, 8) if len(tables) > 2**17 and runner != SERIAL else 1
    cuts = np.linspace(0, count, pieces + 1).astype(int).tolist()
    spans: Shards[tuple[int, int]] = Shards(list(pairwise(cuts)), runner)

    def factor(span: tuple[int, int]) -> int:
        scratch = np.zeros(3, np.int32), np.array([-1.0, 1.0])
        return _factor(cells, *span, scales, diagonal, tables, squares, _UPPER_PLAIN, *scratch)

    failures = total(factor, spans)
    if coupling.head is None:  # the groups are not solved for
        scales, tables = np.zeros(0), np.zeros(0)
    widest = int(np.diff(cells.member_starts).max())
    return DenseFactor(cells, scales, tables, squares, spans, widest, not failures)


def _fill(
    plan: DensePlan,
    effects: Effects,
    levels: Integers,
    groups: slice,
    weights: Floats,
    heads: Floats,
    tables: Floats,
    squares: Floats,
) -> None:
    """Add a block's weights to the heads, the tables, and the squares below their diagonal."""
    codes, intercepts = effects.codes, len(effects.codes) - len(effects.slopes)
    columns, lines, coupling = plan.slots[levels], plan.lines[levels], plan.coupling

    def times(values: Floats, term: int) -> Floats:
        return values if term < intercepts else values * effects.slopes[term - intercepts]

    if coupling.through_groups:
        heads[plan.group_places[groups]] = masses = effects.group_sums(weights)
        numbers = effects.spread(np.arange(len(masses), dtype=np.uint32))
        kinds = [(numbers, plan.group_lines[groups], weights)]
    else:
        kinds = [(codes[coupling.terms[0]], lines, times(weights, coupling.terms[0]))]
    if coupling.trend is not None:  # centred, so that it does not meet the groups
        variable = effects.slopes[coupling.trend - intercepts].copy()
        for _ in range(2):
            centre_groups(effects.starts, weights, variable)
        kinds.append((codes[coupling.trend], lines, weights * variable))
        places = plan.places[levels[codes[coupling.trend, effects.starts[:-1]]]]
        heads[places] += effects.group_sums(weights * variable**2)
    tails = [term for term in coupling.terms if term != coupling.head]
    for rank, term in enumerate(tails):
        for head_codes, head_lines, values in kinds:
            _add_to_cells(head_codes, head_lines, codes[term], columns, times(values, term), tables)
        for earlier in tails[:rank]:
            values = times(times(weights, term), earlier)
            _add_to_cells(codes[term], lines, codes[earlier], columns, values, squares)


@kernel
def _add_to_cells(
    first: Integers,
    lines: Integers,
    second: Integers,
    columns: Integers,
    values: Floats,
    cells: Floats,
) -> None:
    for row in range(len(values)):
        cells[np.uint64(lines[first[row]] + columns[second[row]])] += values[row]


@kernel
def _factor(
    plan: _Cells,
    first: int,
    last: int,
    scales: Floats,
    diagonal: Floats,
    tables: Floats,
    squares: Floats,
    letters: Integers,
    sizes: Integers,
    signs: Floats,
) -> int:
    failures = 0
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
        failures += sizes[2] != 0
        for tail in range(width):
            if sizes[2] != 0:  # rounding defeated the ridge: fall back on the diagonal
                for other in range(tail):
                    square[tail * width + other] = 0.0
                square[tail * (width + 1)] = np.sqrt(diagonal[tails[tail]])
            pivot = square[tail * (width + 1)]
            square[tail * (width + 1)] = 1 / pivot if diagonal[tails[tail]] > 0 else 0.0
    return failures


@subroutine
def _subtract_lines(lines: Floats, width: int, length: int, sources: Floats, work: Floats) -> None:
    """work[:length] -= lines' sources, for up to four lines, which share the loads and stores."""
    last = len(sources) - 1
    p, q = lines[:length], lines[min(1, last) * width :]
    r, s = lines[min(2, last) * width :], lines[last * width :]
    a, b = load(sources, 0), load(sources, 1) if last > 0 else zero()
    c, d = load(sources, 2) if last > 1 else zero(), load(sources, 3) if last > 2 else zero()
    for at in range(len(p)):
        prefetch(lines, 4 * (width + at) + _AHEAD)
        store(work, at, load(work, at) - a * p[at] - b * q[at] - c * r[at] - d * s[at])


@subroutine
def _subtract_dots(lines: Floats, width: int, length: int, targets: Floats, work: Floats) -> None:
    """targets -= lines work[:length], for up to four lines, whose sums overlap in time."""
    last = len(targets) - 1
    p, q = lines[:length], lines[min(1, last) * width :]
    r, s = lines[min(2, last) * width :], lines[last * width :]
    a = b = c = d = zero()
    for at in range(len(p)):
        prefetch(lines, 4 * (width + at) + _AHEAD)
        value = load(work, at)
        a, b, c, d = a - value * p[at], b - value * q[at], c - value * r[at], d - value * s[at]
    add_to(targets, 0, a)
    if last > 0:
        add_to(targets, 1, b)
    if last > 1:
        add_to(targets, 2, c)
    if last > 2:
        add_to(targets, 3, d)


@kernel
def _solve(
    plan: _Cells,
    first: int,
    last: int,
    scales: Floats,
    tables: Floats,
    squares: Floats,
    residuals: Floats,
    work: Floats,
    solutions: Floats,
) -> None:
    """`work` holds a component's tails, then its heads. Both go by fours."""
    for owner in range(first, last):
        width = plan.tail_starts[owner + 1] - plan.tail_starts[owner]
        members = plan.members[plan.member_starts[owner] : plan.member_starts[owner + 1]]
        heads = len(members) - width
        head_scales, tails = scales[plan.head_starts[owner] :], work[:width]
        table, square = tables[plan.table_starts[owner] :], squares[plan.square_starts[owner] :]
        by_head = work[width : len(members)]
        for pack in range(len(residuals)):
            right, solution = residuals[pack], solutions[pack]
            for tail in range(width):
                store(tails, tail, load(right, members[heads + tail]))
            for head in range(heads):
                store(by_head, head, load(right, members[head]) * head_scales[head])
            for top in range(0, heads, 4):
                _subtract_lines(table[top * width :], width, width, by_head[top : top + 4], tails)
                for at in range(top * width, min(top + 4, width) * width, 8):
                    prefetch(square, at)
            for top in range(0, width, 4):
                _subtract_dots(square[top * width :], width, top, tails[top : top + 4], tails)
                for tail in range(top, min(top + 4, width)):
                    value = load(tails, tail)
                    for other in range(top, tail):
                        value = value - load(tails, other) * square[tail * width + other]
                    store(tails, tail, value * square[tail * (width + 1)])
            for top in range((width - 1) // 4 * 4, -1, -4):
                for tail in range(min(top + 4, width) - 1, top - 1, -1):
                    value = load(tails, tail)
                    for other in range(tail + 1, min(top + 4, width)):
                        value = value - load(tails, other) * square[other * width + tail]
                    store(tails, tail, value * square[tail * (width + 1)])
                    add_to(solution, members[heads + tail], load(tails, tail))
                _subtract_lines(square[top * width :], width, top, tails[top : top + 4], tails)
            for top in range(0, heads, 4):
                _subtract_dots(table[top * width :], width, width, by_head[top : top + 4], tails)
            for head in range(heads):
                add_to(solution, members[head], load(by_head, head) * head_scales[head])
