"""The exact separation check.

A zero row is separated if some combination of regressors and effects vanishes wherever the
outcome is positive, is non-negative wherever it is zero, and is positive on that row.

Projecting random coefficients on the positive rows leaves a random combination that vanishes
there. If that is zero on the zero rows too, and the regressors have full rank on the positive
rows, nothing is separated: the usual case, settled by the solve that the rank check needs anyway.
Otherwise more draws span those combinations, and a linear programme searches the span.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.absorber import Absorber, Regression, residuals
from hdfe_pml.absorb.blocks import NO_COLUMNS, NO_VALUES, Block, Columns
from hdfe_pml.absorb.graphs import link_levels
from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.existence.programme import (
    NOISE,
    Echelon,
    Undecided,
    echelon,
    joint_basis,
    widest_certificate,
)
from hdfe_pml.existence.rank import ColumnSizes, Rank, find_rank
from hdfe_pml.runtime.lanes import WIDTH, pack_count, packed
from hdfe_pml.runtime.passes import Shards, each, fetch
from hdfe_pml.runtime.progress import report

SCREEN_ERROR = 1e-8  # per row, beside draws of order one
SCREEN_THRESHOLD = 1e-6
DRAW_ERROR = 1e-12
SPARE_DRAWS = 3  # beyond the rank found, to be sure that the span is complete
MAX_DRAWS, MAX_DRAWN_VALUES, DRAWS_AT_ONCE = 1024, 10**8, 32


def positive_rows(block: Block) -> Floats:
    """Weights that select the rows with a positive outcome."""
    return (block.y > 0).astype(np.float64)


@dataclass(frozen=True)
class Screen:
    """What a regression on the positive rows shows."""

    regression: Regression
    rank: Rank
    effects_in_doubt: bool  # some combination of the effects alone may separate


def screen(
    absorber: Absorber, regression: Regression, sizes: ColumnSizes, mass: float, draw: bool
) -> Screen:
    """Find the regressors' rank on the positive rows, with one draw in the next lane."""
    width = len(sizes.raw)
    draw = draw and absorber.level_map.size > 0
    spare = WIDTH * pack_count(width + 1) - width
    start = _random_start(absorber, width, int(draw), width + 1, seed=0)
    rank = find_rank(absorber, regression, sizes, start, np.full(spare, mass * SCREEN_ERROR**2))
    if not draw:
        return Screen(regression, rank, False)
    arguments = absorber.blocks, regression.weights, rank.coefficients, width
    return Screen(regression, rank, max(fetch(each(_largest_draw, *arguments))) > SCREEN_THRESHOLD)


def find_certificate(
    absorber: Absorber, found: Screen, chosen: Mask, mass: float
) -> Shards[Floats] | None:
    """A combination that is positive on exactly the separated rows, or None if there are none.

    Only the `chosen` regressors take part. Raises `Undecided` if the problem is too large.
    """
    kept, relations = found.rank.among(chosen)
    directions = relations[:, chosen & ~kept]
    if not directions.size and not found.effects_in_doubt:
        return None
    blocks, (columns, weights, _) = absorber.blocks, found.regression
    coefficients = found.rank.coefficients
    through = each(_through_regressors, blocks, columns, weights, coefficients, directions)
    extremes = np.max(fetch(through.field("extremes")), axis=0)
    floor = 1e-12 * np.abs(directions.T) @ found.rank.sizes.centred / np.sqrt(mass)
    errors = 30 * extremes[0] + floor
    real = extremes[1] > 10 * errors
    scales = real / np.where(real, extremes[1], 1)
    noise = max(NOISE, float((errors * scales).max(initial=0)))
    draws = _draw(absorber, weights, mass, WIDTH * found.effects_in_doubt, seed=1)
    alone = absorber.level_map.independent
    doubts = each(_doubtful_rows, blocks, weights, through, scales, draws, alone)
    parts = fetch(doubts)
    if not any(len(part.rows) for part in parts):
        return None
    pieces = _span_of_effects(absorber, weights, mass, doubts) if found.effects_in_doubt else []
    basis = joint_basis(pieces, np.vstack([part.through_regressors for part in parts]), noise)
    certificate = widest_certificate(basis)
    if not certificate.any():
        return None
    by_block = np.split(certificate, np.cumsum([len(part.rows) for part in parts])[:-1])
    return each(_on_all_rows, blocks, doubts.field("rows"), blocks.alongside(by_block))


class _Through(NamedTuple):
    values: Floats  # on the zero rows
    extremes: Floats  # the largest magnitudes on the positive rows, and on the zero rows


class _Doubts(NamedTuple):
    rows: Integers
    components: Integers
    through_regressors: Floats
    draws: Floats


def _random_start(
    absorber: Absorber, first: int, count: int, lanes: int, seed: int, active: Mask | None = None
) -> Shards[Floats]:
    """Coefficients that are random in `count` lanes from `first` on, and zero in the others."""
    level_map = absorber.level_map
    random = np.random.default_rng(seed).uniform(-1, 1, (level_map.size, count))
    parts = [
        random[levels] * (active is None or active[block])
        for block, levels in enumerate(level_map.levels)
    ]
    return each(_in_lanes, absorber.blocks.alongside(parts), first, lanes)


def _in_lanes(values: Floats, first: int, lanes: int) -> Floats:
    matrix = np.zeros((len(values), lanes))
    matrix[:, first : first + values.shape[1]] = values
    return packed(matrix)


def _draw(
    absorber: Absorber,
    weights: Shards[Floats],
    mass: float,
    count: int,
    seed: int,
    active: Mask | None = None,
) -> Shards[Floats]:
    """Coefficients of random combinations of the effects that vanish where `weights` is positive."""
    start = _random_start(absorber, 0, count, count, seed, active)
    if not count:
        return start
    regression = Regression(NO_COLUMNS, weights)
    # The second solve starts from recomputed residuals, and so gains the last digits.
    for error in (SCREEN_ERROR, DRAW_ERROR):
        start = absorber.project(regression, start, 0.0, mass * error**2, False).coefficients
    return start


def _drawn_values(block: Block, weights: Floats, draws: Floats) -> Floats:
    if not len(draws):
        return np.zeros((len(block), 0))
    return residuals(
        block.effects, NO_COLUMNS, weights, NO_VALUES, draws, np.eye(WIDTH * len(draws))
    )


def _largest_draw(block: Block, weights: Floats, coefficients: Floats, lane: int) -> float:
    pack, only = coefficients[lane // WIDTH][None], np.eye(WIDTH)[lane % WIDTH]
    values = residuals(block.effects, NO_COLUMNS, weights, NO_VALUES, pack, only)
    return float(np.abs(values).max(initial=0))


def _through_regressors(
    block: Block, columns: Columns, weights: Floats, coefficients: Floats, directions: Floats
) -> _Through:
    values = residuals(block.effects, columns, weights, NO_VALUES, coefficients, directions)
    sides = values[weights > 0], values[weights == 0]
    return _Through(sides[1], np.array([np.abs(side).max(axis=0, initial=0) for side in sides]))


def _doubtful_rows(
    block: Block, weights: Floats, through: _Through, scales: Floats, draws: Floats, alone: bool
) -> _Doubts:
    zeros = np.flatnonzero(weights == 0)
    scaled, drawn = through.values * scales, _drawn_values(block, weights, draws)[zeros]
    doubtful = (np.abs(np.hstack([scaled, drawn])) > NOISE).any(axis=1)
    rows, effects = zeros[doubtful], block.effects
    components = np.zeros(len(rows), np.int64)
    if alone and len(rows) and len(draws):
        links = link_levels(effects, range(len(effects.codes)), effects.eliminated)
        components = block.levels[links[effects.codes[0, rows]]]
    return _Doubts(rows, components, scaled[doubtful], drawn[doubtful])


def _span_of_effects(
    absorber: Absorber, weights: Shards[Floats], mass: float, doubts: Shards[_Doubts]
) -> list[tuple[Integers, Echelon]]:
    """Draw until each component's span is complete. One draw serves all components at once."""
    parts = fetch(doubts)
    owners = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
    components = np.concatenate([part.components for part in parts])
    values = np.vstack([part.draws for part in parts])
    flexible = np.flatnonzero((np.abs(values) > NOISE).any(axis=1))
    flexible = flexible[np.argsort(components[flexible], kind="stable")]
    splits = np.flatnonzero(np.diff(components[flexible])) + 1
    pending = [(members, values[members]) for members in np.split(flexible, splits) if len(members)]
    pieces, drawn = [], WIDTH
    while True:
        unfinished = []
        for members, vectors in pending:
            reduced = echelon(vectors)
            if len(reduced.pivots) <= drawn - SPARE_DRAWS or len(reduced.pivots) == len(members):
                pieces.append((members, reduced))
            else:
                unfinished.append((members, vectors))
        if not unfinished:
            return pieces
        rows = np.concatenate([members for members, _ in unfinished])
        if 2 * drawn > MAX_DRAWS or 2 * drawn * len(rows) > MAX_DRAWN_VALUES:
            raise Undecided
        report(f"separation: {len(rows):,} rows in doubt, {drawn} draws")
        active = np.isin(np.arange(len(parts)), owners[rows]) | (not absorber.level_map.independent)
        batches = []
        for seed in range(drawn, 2 * drawn, DRAWS_AT_ONCE):
            draws = _draw(absorber, weights, mass, min(drawn, DRAWS_AT_ONCE), seed, active)
            arguments = absorber.blocks, weights, draws, doubts.field("rows")
            batches.append(np.vstack(fetch(each(_drawn_values_at, *arguments))))
        pending = [(at, np.hstack([old, *(new[at] for new in batches)])) for at, old in unfinished]
        drawn *= 2


def _drawn_values_at(block: Block, weights: Floats, draws: Floats, rows: Integers) -> Floats:
    if not len(rows) or not draws.any():
        return np.zeros((len(rows), WIDTH * len(draws)))
    return _drawn_values(block, weights, draws)[rows]


def _on_all_rows(block: Block, rows: Integers, values: Floats) -> Floats:
    full = np.zeros(len(block))
    full[rows] = values
    return full
