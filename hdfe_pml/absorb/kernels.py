"""The passes over a block's rows. Each works a tile at a time, with columns packed in fours."""

from collections.abc import Iterator

import numpy as np

from hdfe_pml.absorb.blocks import NO_VALUES, Columns, Effects
from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.runtime.compiling import kernel, subroutine
from hdfe_pml.runtime.lanes import (
    WIDTH,
    add_to,
    aligned,
    lane_sum,
    load,
    load_some,
    only_in,
    prefetch,
    store,
    unpacked,
    zero,
)

_CHUNK_VALUES = 2**16
_AHEAD = 512  # values to prefetch
_FUSED = 3  # intercept terms that are handled as each group goes by
_MANY_PACKS, _CACHED_LEVELS = 6, 2**13
EVERY_PACK = slice(0, None)
_NO_SUMS, _NO_GRAM = np.zeros((0, 0, WIDTH)), np.zeros((0, 0))


def apply_system(effects: Effects, weights: Floats, vectors: Floats) -> Floats:
    """D'W(I - P)D times packed vectors, where D holds the levels and P averages within groups."""
    products = aligned(*vectors.shape)
    _apply_system(effects, weights, vectors, aligned(effects.longest_tile, WIDTH), products)
    return products


def residual_moments(
    effects: Effects,
    columns: Columns,
    response: Floats,
    weights: Floats,
    coefficients: Floats,
) -> tuple[Floats, Floats]:
    """U'WU and the packed D'WU, where U = (I - P)([columns, response] - D coefficients).

    Lanes beyond the response start from zero, as does the response if it is empty. Group means are
    removed twice. Otherwise rounding leaves part of D'WU outside the system's range where U is
    tiny, and a solve runs off along the null space.
    """
    packs = len(coefficients)
    gram, sums = np.zeros((WIDTH * packs, WIDTH * packs)), aligned(*coefficients.shape)
    rows = effects, columns, response, weights
    if packs < _MANY_PACKS or len(columns.centres) > packs or not len(columns.row_starts):
        work = aligned(packs, effects.longest_tile, WIDTH)
        _residualise(*rows, coefficients, 0, effects.tiles, work, sums, gram)
        return _mirrored(gram), sums
    # U'WU is X'WU less what the levels take, and X'WU costs only X's nonzeros.
    last = np.zeros((WIDTH, WIDTH))
    for batch in pack_batches(effects, packs):
        for at, work in residual_chunks(
            effects, columns, weights, coefficients, response, batch, sums
        ):
            _add_products(columns, weights, at.start, batch.start, work, gram)
            if batch.stop == packs:  # the response's, which X lacks
                _add_gram(work[-1:], weights[at], last)
    gram -= unpacked(coefficients).T @ unpacked(sums)
    gram[-WIDTH:, -WIDTH:] = last
    return _mirrored(gram), sums


def pack_batches(effects: Effects, packs: int) -> list[slice]:
    """Runs of packs whose levels fit in the cache together."""
    count = max(_CACHED_LEVELS // max(effects.level_count, 1), 1)
    return [slice(first, min(first + count, packs)) for first in range(0, packs, count)]


def residual_chunks(
    effects: Effects,
    columns: Columns,
    weights: Floats,
    coefficients: Floats,
    response: Floats = NO_VALUES,
    batch: slice = EVERY_PACK,
    sums: Floats = _NO_SUMS,
) -> Iterator[tuple[slice, Floats]]:
    """The packed residuals of `residual_moments`, a few thousand rows at a time, in one buffer."""
    packs, tile_starts = len(coefficients[batch]), effects.starts[effects.tiles]
    rows_per_chunk = max(_CHUNK_VALUES // (WIDTH * packs), 1)
    firsts = np.flatnonzero(np.diff(tile_starts[:-1] // rows_per_chunk, prepend=-1))
    room = aligned(packs * (min(rows_per_chunk, len(weights)) + effects.longest_tile) * WIDTH)
    inputs = effects, columns, response, weights, coefficients[batch], batch.start
    for first, last in zip(firsts, [*firsts[1:], len(tile_starts) - 1], strict=False):
        rows = slice(tile_starts[first], tile_starts[last])
        work = room[: packs * (rows.stop - rows.start) * WIDTH].reshape(packs, -1, WIDTH)
        _residualise(*inputs, effects.tiles[np.array([first, last])], work, sums[batch], _NO_GRAM)
        yield rows, work


def weighted_gram(packs: Floats, weights: Floats) -> Floats:
    """U'WU for a packed U."""
    gram = np.zeros((WIDTH * len(packs), WIDTH * len(packs)))
    _add_gram(packs, weights, gram)
    return _mirrored(gram)


def _mirrored(gram: Floats) -> Floats:
    return np.where(np.tri(len(gram), dtype=bool), gram.T, gram)


def level_sums(effects: Effects, values: Floats, slope_power: int = 1) -> Floats:
    """D'values. With weights and a power of 2, the diagonal of D'WD."""
    sums = np.zeros(effects.level_count)
    intercepts = len(effects.codes) - len(effects.slopes)
    if intercepts:
        add_by_codes(effects.codes[:intercepts], values, sums)
    for codes, variable in zip(effects.codes[intercepts:], effects.slopes, strict=True):
        add_by_codes(codes[None], values * variable**slope_power, sums)
    return sums


def group_shares(effects: Effects, weights: Floats) -> Floats:
    """The diagonal of D'WPD: how much of each level's weight its groups take up."""
    shares, cells = np.zeros((2, effects.level_count))
    _add_group_shares(effects, weights, cells, shares)
    return shares


@kernel
def _add_group_shares(effects: Effects, weights: Floats, cells: Floats, shares: Floats) -> None:
    starts, intercepts = effects.starts, len(effects.codes) - len(effects.slopes)
    for term in range(len(effects.codes)):
        codes, is_slope = effects.codes[term], term >= intercepts
        variable = effects.slopes[term - intercepts] if is_slope else weights
        for group in range(len(starts) - 1):
            members, mass = range(np.uint64(starts[group]), np.uint64(starts[group + 1])), 0.0
            for row in members:
                cells[codes[row]] += weights[row] * (variable[row] if is_slope else 1.0)
                mass += weights[row]
            scale = 1.0 / mass if mass > 0 else 0.0
            for row in members:
                cell, cells[codes[row]] = cells[codes[row]], 0.0
                shares[codes[row]] += cell * (cell * scale)


def linear_index(
    effects: Effects, columns: Columns, slopes: Floats, levels: Floats, shift: float = 0.0
) -> Floats:
    """`shift + columns @ slopes + D @ levels`."""
    index, slopes = np.empty(effects.starts[-1]), np.ascontiguousarray(slopes)
    _fill_index(effects, columns, slopes[columns.dense_lanes], slopes, levels, shift, index)
    return index


def within_index(
    effects: Effects, columns: Columns, slopes: Floats, levels: Floats, weights: Floats
) -> Floats:
    """`columns @ slopes + D @ levels`, less its weighted mean in each group."""
    index = linear_index(effects, columns, slopes, levels)
    if effects.eliminated:
        centre_groups(effects.starts, weights, index)
    return index


@kernel
def centre_groups(starts: Integers, weights: Floats, values: Floats) -> None:
    """Subtract each group's weighted mean, in place."""
    for group in range(len(starts) - 1):
        members = range(np.uint64(starts[group]), np.uint64(starts[group + 1]))
        weighted, mass = 0.0, 0.0
        for row in members:
            weighted += weights[row] * values[row]
            mass += weights[row]
        mean = weighted / mass if mass > 0 else 0.0
        for row in members:
            values[row] -= mean


@kernel
def add_by_codes(codes: Integers, values: Floats, sums: Floats) -> None:
    """Add each value to the sum that each line of `codes` names."""
    for line in range(0, len(codes), 2):  # in pairs, since a run of one code waits on itself
        is_pair = line + 1 < len(codes)
        one, two = codes[line], codes[line + is_pair]
        for row in range(len(values)):
            sums[one[row]] += values[row]
            if is_pair:
                sums[two[row]] += values[row]


@kernel
def add_packs_by_code(codes: Integers, packs: Floats, factors: Floats, sums: Floats) -> None:
    """Add each row of `packs`, times any factor, to the row of `sums` that its code names."""
    for pack in range(len(packs)):
        source, target = packs[pack], sums[pack]
        for row in range(len(codes)):
            add_to(target, codes[row], load(source, row) * (factors[row] if len(factors) else 1.0))


@subroutine
def _sweep_others(
    effects: Effects, low: int, high: int, weights: Floats, tile: Floats, by_level: Floats
) -> None:
    """For the terms beyond the fused ones: with weights, add the tile to the levels. Without, take
    the levels from the tile.
    """
    intercepts = len(effects.codes) - len(effects.slopes)
    for term in range(min(intercepts, _FUSED), len(effects.codes)):
        codes, is_slope = effects.codes[term], term >= intercepts
        variable = effects.slopes[term - intercepts] if is_slope else weights
        for row in range(np.uint64(low), np.uint64(high)):
            scale, at = variable[row] if is_slope else 1.0, row - np.uint64(low)
            if len(weights):
                add_to(by_level, codes[row], load(tile, at) * (weights[row] * scale))
            else:
                store(tile, at, load(tile, at) - load(by_level, codes[row]) * scale)


@subroutine
def _sweep_tile(
    effects: Effects,
    first: int,
    last: int,
    weights: Floats,
    levels: Floats,
    tile: Floats,
    sums: Floats,
) -> None:
    """Subtract the levels and then the group means from a tile, and add it, weighted, to `sums`.

    `sums` may be empty.
    """
    starts, codes = effects.starts, effects.codes
    low, high = starts[first], starts[last]
    fused = min(len(codes) - len(effects.slopes), _FUSED)
    one, two, three = codes[0], codes[min(1, fused - 1)], codes[fused - 1]
    summed, origin = fused if len(sums) else 0, np.uint64(low)
    _sweep_others(effects, low, high, weights[:0], tile, levels)
    for group in range(first, last):
        members = range(np.uint64(starts[group]), np.uint64(starts[group + 1]))
        weighted, mass = zero(), 0.0
        for row in members:
            value = load(tile, row - origin)
            value = value - load(levels, one[row]) if fused > 0 else value
            value = value - load(levels, two[row]) if fused > 1 else value
            value = value - load(levels, three[row]) if fused > 2 else value
            store(tile, row - origin, value)
            weighted, mass = weighted + value * weights[row], mass + weights[row]
        share = 1.0 / mass if effects.eliminated and mass > 0 else 0.0
        mean, rest = weighted * share, zero()
        for row in members:
            rest = rest + (load(tile, row - origin) - mean) * weights[row]
        rest = rest * share
        for row in members:
            value = load(tile, row - origin) - mean - rest
            store(tile, row - origin, value)
            value = value * weights[row]
            if summed > 0:
                add_to(sums, one[row], value)
            if summed > 1:
                add_to(sums, two[row], value)
            if summed > 2:
                add_to(sums, three[row], value)
    if len(sums):
        _sweep_others(effects, low, high, weights, tile, sums)


@kernel
def _apply_system(
    effects: Effects, weights: Floats, vectors: Floats, tile: Floats, products: Floats
) -> None:
    """The inner loop of every fit. Only with more terms than it fuses does it go by tiles."""
    starts, codes, count = effects.starts, effects.codes, len(effects.codes)
    one, two, three = codes[0], codes[min(1, count - 1)], codes[min(2, count - 1)]
    last_codes = codes[count - 1]
    is_slope = len(effects.slopes) > 0
    variable = effects.slopes[0] if is_slope else weights
    is_fused = count <= 4 and len(effects.slopes) <= (count > 2)
    for pack in range(len(vectors)):
        vector, product = vectors[pack], products[pack]
        for group in range(len(starts) - 1 if is_fused else 0):
            origin = np.uint64(starts[group])
            members, weighted, mass = range(origin, np.uint64(starts[group + 1])), zero(), 0.0
            for row in members:
                value = load(vector, one[row])
                value = value + load(vector, two[row]) if count > 1 else value
                if count > 2:
                    value = value + load(vector, last_codes[row]) * (
                        variable[row] if is_slope else 1.0
                    )
                    value = value + load(vector, three[row]) if count > 3 else value
                store(tile, row - origin, value)
                weighted, mass = weighted + value * weights[row], mass + weights[row]
            mean = weighted * (1.0 / mass if effects.eliminated and mass > 0 else 0.0)
            for row in members:
                value = (load(tile, row - origin) - mean) * weights[row]
                add_to(product, one[row], value)
                if count > 1:
                    add_to(product, two[row], value)
                if count > 2:
                    add_to(product, last_codes[row], value * (variable[row] if is_slope else 1.0))
                    if count > 3:
                        add_to(product, three[row], value)
        for position in range(0 if is_fused else len(effects.tiles) - 1):
            first, last = effects.tiles[position], effects.tiles[position + 1]
            for row in range(starts[last] - starts[first]):
                store(tile, row, zero())
            _sweep_tile(effects, first, last, weights, vector, tile, product)
        for level in range(0 if is_fused else len(product)):
            store(product, level, zero() - load(product, level))


@subroutine
def _load_columns(
    columns: Columns, response: Floats, low: int, high: int, skipped: int, work: Floats
) -> None:
    by_row, count, is_sparse = columns.by_row, len(columns.centres), len(columns.row_starts) > 0
    for pack in range(len(work)):
        tile, first = work[pack], WIDTH * (skipped + pack)
        present = 0 if is_sparse else count - first
        centres, place = load_some(columns.centres, first, present), only_in(columns.width - first)
        responds = len(response) > 0 and 0 <= columns.width - first < WIDTH
        for row in range(low, high):
            prefetch(by_row, (row + high - low) * count + first)
            value = load_some(by_row, row * count + first, present) - centres
            store(tile, row - low, value + place * response[np.uint64(row)] if responds else value)
    if is_sparse:
        for column in range(count):
            pack, lane = divmod(columns.dense_lanes[column] - WIDTH * skipped, WIDTH)
            for row in range(low, high if 0 <= pack < len(work) else low):
                work[pack, row - low, lane] = by_row[row, column] - columns.centres[column]
        for entry in range(np.uint64(columns.row_starts[low]), np.uint64(columns.row_starts[high])):
            lane = columns.sparse_lanes[entry] - WIDTH * skipped
            if 0 <= lane < WIDTH * len(work):
                row = columns.sparse_rows[entry] - low
                work[lane // WIDTH, row, lane % WIDTH] = columns.sparse_values[entry]


@kernel
def _add_gram(packs: Floats, weights: Floats, gram: Floats) -> None:
    """Fills the upper triangle, 4 by 8 entries at a time, which are summed in registers."""
    stride = len(packs)
    for start in range(0, len(weights), 256):
        within = weights[start : start + 256]
        for low in range(0, stride, 2):
            high = min(low + 1, stride - 1)
            one, two = packs[low, start:], packs[high, start:]
            for left in range(high + 1):
                factors = packs[left, start:]
                a = b = c = d = e = f = g = h = zero()
                for row in range(len(within)):
                    u, v = load(one, row) * within[row], load(two, row) * within[row]
                    a, b = a + u * factors[row, 0], b + u * factors[row, 1]
                    c, d = c + u * factors[row, 2], d + u * factors[row, 3]
                    if high > low:
                        e, f = e + v * factors[row, 0], f + v * factors[row, 1]
                        g, h = g + v * factors[row, 2], h + v * factors[row, 3]
                for lane in range(WIDTH):
                    line = (WIDTH * left + lane) * stride
                    add_to(gram, line + low, (a, b, c, d)[lane])
                    if high > low:
                        add_to(gram, line + high, (e, f, g, h)[lane])


@kernel
def _residualise(
    effects: Effects,
    columns: Columns,
    response: Floats,
    weights: Floats,
    coefficients: Floats,
    skipped: int,
    tiles: Integers,
    work: Floats,
    sums: Floats,
    gram: Floats,
) -> None:
    """Leaves the last tile in `work`. `skipped` packs come before these. The sums may be empty."""
    for position in range(len(tiles) - 1):
        first, last = tiles[position], tiles[position + 1]
        low, high = effects.starts[first], effects.starts[last]
        _load_columns(columns, response, low, high, skipped, work)
        for pack in range(len(work)):
            target = sums[pack] if len(sums) else coefficients[pack, :0]
            _sweep_tile(effects, first, last, weights, coefficients[pack], work[pack], target)
        if len(gram):
            _add_gram(work, weights[low:high], gram)


@kernel
def _add_products(
    columns: Columns, weights: Floats, low: int, skipped: int, work: Floats, cross: Floats
) -> None:
    """Adds X'WU for the rows from `low` on, to the upper triangle at least."""
    length, stride = work.shape[1], len(cross) // WIDTH
    for column in range(len(columns.centres)):
        lane, centre = columns.dense_lanes[column], columns.centres[column]
        for pack in range(max(lane // WIDTH - skipped, 0), len(work)):
            sums = zero()
            for row in range(low, low + length):
                scale = (columns.by_row[row, column] - centre) * weights[row]
                sums = sums + load(work, pack * length + row - low) * scale
            add_to(cross, lane * stride + skipped + pack, sums)
    starts = columns.row_starts
    for entry in range(np.uint64(starts[low]), np.uint64(starts[low + length])):
        row, line = columns.sparse_rows[entry], columns.sparse_lanes[entry]
        scale = columns.sparse_values[entry] * weights[row]
        for pack in range(max(line // WIDTH - skipped, 0), len(work)):
            product = load(work, pack * length + row - low) * scale
            add_to(cross, line * stride + skipped + pack, product)


@kernel
def _fill_index(
    effects: Effects,
    columns: Columns,
    dense_slopes: Floats,
    slopes: Floats,
    levels: Floats,
    shift: float,
    index: Floats,
) -> None:
    codes, by_row, count = effects.codes, columns.by_row, len(dense_slopes)
    intercepts = len(codes) - len(effects.slopes)
    fused, whole = min(intercepts, _FUSED), max(count - 1, 0) // WIDTH
    one, two, three = codes[0], codes[min(1, fused - 1)], codes[fused - 1]
    done, left = WIDTH * whole, count - WIDTH * whole
    centres, last = load_some(columns.centres, done, left), load_some(dense_slopes, done, left)
    for row in range(0 if count else len(index)):
        value = shift + levels[one[row]] if fused > 0 else shift
        value += levels[two[row]] if fused > 1 else 0.0
        index[row] = value + levels[three[row]] if fused > 2 else value
    for row in range(len(index) if count else 0):
        prefetch(by_row, row * count + _AHEAD)
        sums = (load_some(by_row, row * count + done, left) - centres) * last
        for pack in range(whole):
            deviations = load_some(by_row, row * count + WIDTH * pack, WIDTH) - load(
                columns.centres, pack
            )
            sums = sums + deviations * load(dense_slopes, pack)
        value = shift + lane_sum(sums)
        value += levels[one[row]] if fused > 0 else 0.0
        value += levels[two[row]] if fused > 1 else 0.0
        index[row] = value + levels[three[row]] if fused > 2 else value
    for term in range(fused, len(codes)):
        other, is_slope = codes[term], term >= intercepts
        variable = effects.slopes[term - intercepts] if is_slope else index
        for row in range(len(index)):
            index[row] += levels[other[row]] * (variable[row] if is_slope else 1.0)
    for entry in range(len(columns.sparse_values)):
        product = slopes[columns.sparse_lanes[entry]] * columns.sparse_values[entry]
        index[columns.sparse_rows[entry]] += product
