"""The exact separation check.

A zero row is separated if some combination of regressors and effects vanishes wherever the
outcome is positive, is non-negative wherever it is zero, and is positive on that row.

Projecting random coefficients on the positive rows leaves a random combination that vanishes
there. If that is zero on the zero rows too, and the regressors have full rank on the positive
rows, nothing is separated: the usual case, settled by the solve that the rank check needs anyway.
Otherwise those combinations are spanned, from the codes where possible and by more draws where
not, and a linear programme searches the span.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.absorber import Absorber, Regression, residuals
from hdfe_pml.absorb.blocks import NO_COLUMNS, NO_VALUES, Block, Columns
from hdfe_pml.absorb.graphs import link_levels
from hdfe_pml.absorb.kernels import within_index
from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.existence.plain_directions import PlainDirections, on_all_rows, united
from hdfe_pml.existence.programme import (
    NOISE,
    Span,
    Undecided,
    echelon,
    split_by,
    widest_certificate,
)
from hdfe_pml.existence.rank import ColumnSizes, Rank, find_rank
from hdfe_pml.runtime.lanes import WIDTH, pack_count
from hdfe_pml.runtime.passes import Shards, each, fetch, split_like, stream, total
from hdfe_pml.runtime.progress import report

SCREEN_ERROR = 1e-8  # per row, beside draws of order one
SCREEN_THRESHOLD = 1e-6
REFINED_ERROR = 1e-7  # over all rows together
DRAW_ERROR = 1e-12
SPARE_DRAWS = 3  # beyond the rank found, to be sure that the span is complete
MAX_DRAWS, MAX_DRAWN_VALUES, DRAWS_AT_ONCE = 1024, 10**8, 32


def positive_rows(block: Block) -> Floats:
    """Weights that select the rows with a positive outcome."""
    return (block.y > 0).astype(np.float64)


class _Values(NamedTuple):
    """Combinations evaluated on some of a block's rows."""

    rows: Integers
    values: Floats


@dataclass(frozen=True)
class Screen:
    """What a regression on the positive rows shows."""

    regression: Regression
    mass: float
    rank: Rank
    draw: Shards[_Values] | None  # where the draw did not vanish; None if that is nowhere


def screen(
    absorber: Absorber, regression: Regression, sizes: ColumnSizes, mass: float, draw: bool
) -> Screen:
    """Find the regressors' rank on the positive rows, with one draw in the next lane."""
    width = len(sizes.raw)
    draw = draw and absorber.level_map.size > 0
    spare = WIDTH * pack_count(width + 1) - width
    start = random_start(absorber, width, int(draw), width + 1, seed=0)
    rank = find_rank(absorber, regression, sizes, start, np.full(spare, mass * SCREEN_ERROR**2))
    if draw:
        levels = each(lane_of, rank.coefficients, width)
        left = each(_surviving_draw, absorber.blocks, regression.weights, levels)
        blurred = np.array(list(stream(_is_blurred, left)))
        if blurred.any():  # the solve's own error shows on some rows: go on from where it ended
            active = absorber.blocks.alongside(
                (blurred | (not absorber.level_map.independent)).tolist()
            )
            start = each(in_lanes, each(np.multiply, levels, active), 0, 1)
            alone = Regression(NO_COLUMNS, regression.weights)
            refined = absorber.project(alone, start, 0.0, REFINED_ERROR**2, False).coefficients
            levels = each(np.where, active, each(lane_of, refined, 0), levels)
            left = each(_surviving_draw, absorber.blocks, regression.weights, levels)
        if total(len, left.field("rows")):
            return Screen(regression, mass, rank, left)
    return Screen(regression, mass, rank, None)


def find_certificate(absorber: Absorber, found: Screen, chosen: Mask) -> Shards[Floats] | None:
    """A combination that is positive on exactly the separated rows, or None if there are none.

    Only the `chosen` regressors take part. Raises `Undecided` if the problem is too large.
    """
    blocks = absorber.blocks
    through, noise = _regressor_directions(blocks, found, chosen)
    reached = [] if through is None else [through.field("rows")]
    if found.draw is not None:
        rows, span = _span_of_effects(absorber, found, found.draw, reached)
    elif reached:
        rows, span = reached[0], Span(total(len, reached[0]))
    else:
        return None
    if through is not None:
        added = span.remainder(np.vstack(list(stream(_on_rows, through, rows))))
        span.add([echelon(np.arange(len(added)), added, noise)])
    certificate = widest_certificate(span.basis())
    if not certificate.any():
        return None
    return each(on_all_rows, blocks, rows, split_like(rows, certificate))


def _regressor_directions(
    blocks: Shards[Block], found: Screen, chosen: Mask
) -> tuple[Shards[_Values] | None, float]:
    """Combinations with regressors in them, scaled to order one, and their relative error."""
    kept, relations = found.rank.among(chosen)
    directions = relations[:, chosen & ~kept]
    if not directions.size:
        return None, NOISE
    columns, weights = found.regression[:2]
    through = each(
        _through_regressors, blocks, columns, weights, found.rank.coefficients, directions
    )
    on_positives, on_zeros = np.max(fetch(through.field("extremes")), axis=0)
    floor = 1e-12 * np.abs(directions.T) @ found.rank.sizes.centred / np.sqrt(found.mass)
    errors = 30 * on_positives + floor
    real = on_zeros > 10 * errors
    if not real.any():
        return None, NOISE
    scales = real / np.where(real, on_zeros, 1)
    noise = max(NOISE, float((errors * scales).max()))
    return each(_scaled, through.field("on_zeros"), scales, noise), noise


def _span_of_effects(
    absorber: Absorber, found: Screen, draw: Shards[_Values], reached: list[Shards[Integers]]
) -> tuple[Shards[Integers], Span]:
    """The rows in doubt, which include those `reached`, and a basis there for the effects alone."""
    active = np.array(list(stream(len, draw.field("rows")))) > 0
    plain = PlainDirections(absorber.blocks, absorber.level_map, active)

    def beyond_plain(draws: Shards[_Values]) -> tuple[Shards[Integers], Span, Floats]:
        rows = each(united, draws.field("rows"), *plain.rows, *reached)
        span = Span(total(len, rows))
        span.start_with(plain.on(rows))
        return rows, span, span.remainder(np.vstack(list(stream(_on_rows, draws, rows))))

    rows, span, left = beyond_plain(draw)
    if np.abs(left).max() > SCREEN_THRESHOLD:
        # One rough draw may be small by chance on a row in doubt. Four precise ones are not.
        draws = _draw(absorber, found, WIDTH, 1, active)
        weights = found.regression.weights
        rows, span, left = beyond_plain(each(_surviving_draws, absorber.blocks, weights, draws))
        _complete_by_drawing(absorber, found, rows, span, left)
    return rows, span


def _complete_by_drawing(
    absorber: Absorber, found: Screen, rows: Shards[Integers], span: Span, values: Floats
) -> None:
    """Draw until each component's span is complete. One draw serves all components at once."""
    blocks, weights, alone = (
        absorber.blocks,
        found.regression.weights,
        absorber.level_map.independent,
    )
    counts = list(stream(len, rows))
    owners = np.repeat(np.arange(len(counts)), counts)
    components = np.concatenate(list(stream(_components, blocks, rows, alone)))
    flexible = np.flatnonzero((np.abs(values) > NOISE).any(axis=1))
    pending = [(members, values[members]) for members in split_by(flexible, components)]
    pieces, drawn = [], WIDTH
    while True:
        unfinished = []
        for members, vectors in pending:
            reduced = echelon(members, vectors)
            if len(reduced.pivots) <= drawn - SPARE_DRAWS or len(reduced.pivots) == len(members):
                pieces.append(reduced)
            else:
                unfinished.append((members, vectors))
        if not unfinished:
            span.add(pieces)
            return
        waiting = np.concatenate([members for members, _ in unfinished])
        if 2 * drawn > MAX_DRAWS or drawn * len(owners) > MAX_DRAWN_VALUES:
            raise Undecided
        report(f"separation: {len(waiting):,} rows in doubt, {drawn} draws")
        active, batches = np.isin(np.arange(len(counts)), owners[waiting]), []
        for seed in range(drawn, 2 * drawn, DRAWS_AT_ONCE):
            draws = _draw(absorber, found, min(drawn, DRAWS_AT_ONCE), seed, active)
            batches.append(
                span.remainder(np.vstack(list(stream(_drawn_values, blocks, weights, draws, rows))))
            )
        pending = [(at, np.hstack([old, *(new[at] for new in batches)])) for at, old in unfinished]
        drawn *= 2


def random_start(
    absorber: Absorber, first: int, count: int, lanes: int, seed: int, active: Mask | None = None
) -> Shards[Floats]:
    """Coefficients that are random in `count` lanes from `first` on, and zero in the others."""
    level_map = absorber.level_map
    random = np.random.default_rng(seed).uniform(-1, 1, (level_map.size, count))
    parts = [
        random[levels] * (active is None or active[block])
        for block, levels in enumerate(level_map.levels)
    ]
    return each(in_lanes, absorber.blocks.alongside(parts), first, lanes)


def in_lanes(values: Floats, first: int, lanes: int) -> Floats:
    """Packed, from the lane `first` on."""
    packs = np.zeros((pack_count(lanes), len(values), WIDTH))
    for lane, column in enumerate(values.T, first):
        packs[lane // WIDTH, :, lane % WIDTH] = column
    return packs


def _draw(absorber: Absorber, found: Screen, count: int, seed: int, active: Mask) -> Shards[Floats]:
    """Coefficients of random combinations of the effects that vanish on the positive rows."""
    only = active if absorber.level_map.independent else None
    start = random_start(absorber, 0, count, count, seed, only)
    regression = Regression(NO_COLUMNS, found.regression.weights)
    # The second solve starts from recomputed residuals, and so gains the last digits.
    for error in (SCREEN_ERROR, DRAW_ERROR):
        start = absorber.project(regression, start, 0.0, found.mass * error**2, False).coefficients
    return start


def _drawn_values(block: Block, weights: Floats, draws: Floats, rows: Integers) -> Floats:
    lanes = WIDTH * len(draws)
    if not len(rows) or not draws.any():
        return np.zeros((len(rows), lanes))
    return residuals(block.effects, NO_COLUMNS, weights, NO_VALUES, draws, np.eye(lanes))[rows]


def _surviving_draws(block: Block, weights: Floats, draws: Floats) -> _Values:
    zeros = np.flatnonzero(weights == 0)
    return _scaled(_Values(zeros, _drawn_values(block, weights, draws, zeros)), 1.0, NOISE / 100)


def lane_of(coefficients: Floats, lane: int) -> Floats:
    """One lane of packed coefficients, as a column."""
    return coefficients[lane // WIDTH, :, lane % WIDTH, None].copy()


def _is_blurred(draw: _Values) -> bool:
    return bool((np.abs(draw.values) < 100 * SCREEN_THRESHOLD).any())


def _surviving_draw(block: Block, weights: Floats, levels: Floats) -> _Values:
    values = within_index(block.effects, NO_COLUMNS, NO_VALUES, levels.ravel(), weights)
    rows = np.flatnonzero(np.abs(values) > SCREEN_THRESHOLD)
    return _Values(rows, values[rows, None])


class _Through(NamedTuple):
    on_zeros: _Values
    extremes: Floats  # the largest magnitudes on the positive rows, and on the zero rows


def _through_regressors(
    block: Block, columns: Columns, weights: Floats, coefficients: Floats, directions: Floats
) -> _Through:
    values = residuals(block.effects, columns, weights, NO_VALUES, coefficients, directions)
    sides = values[weights > 0], values[weights == 0]
    extremes = np.array([np.abs(side).max(axis=0, initial=0) for side in sides])
    return _Through(_Values(np.flatnonzero(weights == 0), sides[1]), extremes)


def _scaled(found: _Values, scales: Floats | float, noise: float) -> _Values:
    """On the rows where some value is then above the noise."""
    values = found.values * scales
    above = (np.abs(values) > noise).any(axis=1)
    return _Values(found.rows[above], values[above])


def _on_rows(found: _Values, rows: Integers) -> Floats:
    values = np.zeros((len(rows), found.values.shape[1]))
    values[np.searchsorted(rows, found.rows)] = found.values
    return values


def _components(block: Block, rows: Integers, alone: bool) -> Integers:
    if not alone or not len(rows):
        return np.zeros(len(rows), np.int64)
    effects = block.effects
    links = link_levels(effects, range(len(effects.codes)), effects.eliminated)
    return block.levels[links[effects.codes[0, rows]]]
