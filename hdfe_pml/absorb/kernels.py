"""The passes over a block's rows. Each works a tile at a time, with columns packed in fours."""

from collections.abc import Iterator

import numpy as np

from hdfe_pml.absorb.blocks import NO_VALUES, Columns, Effects
from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.runtime.compiling import kernel, subroutine
from hdfe_pml.runtime.lanes import WIDTH, add_to, load, store, zero

_CHUNK_VALUES = 2**17


def apply_system(effects: Effects, weights: Floats, vectors: Floats) -> Floats:
    """D'W(I - P)D times packed vectors, where D holds the levels and P averages within groups."""
    products = np.zeros_like(vectors)
    _apply_system(effects, weights, vectors, np.empty((effects.longest_tile, WIDTH)), products)
    return products


def residual_moments(
    effects: Effects,
    columns: Columns,
    response: Floats,
    weights: Floats,
    coefficients: Floats,
    careful: bool,
) -> tuple[Floats, Floats]:
    """U'WU and the packed D'WU, where U = (I - P)([columns, response] - D coefficients).

    Lanes beyond the response start from zero, as does the response if it is empty. With `careful`,
    group means are removed twice, which keeps D'WU in the system's range even where U is tiny.
    """
    packs = len(coefficients)
    gram, sums = np.zeros((WIDTH * packs, WIDTH * packs)), np.zeros_like(coefficients)
    work = np.empty((packs, effects.longest_tile, WIDTH))
    _residual_moments(effects, columns, response, weights, coefficients, careful, work, gram, sums)
    return _mirrored(gram), sums


def residual_chunks(
    effects: Effects,
    columns: Columns,
    weights: Floats,
    coefficients: Floats,
    response: Floats = NO_VALUES,
) -> Iterator[tuple[slice, Floats]]:
    """The packed residuals of `residual_moments`, a few thousand rows at a time."""
    packs, tile_starts = len(coefficients), effects.starts[effects.tiles]
    rows_per_chunk = max(_CHUNK_VALUES // (WIDTH * packs), 1)
    firsts = np.flatnonzero(np.diff(tile_starts[:-1] // rows_per_chunk, prepend=-1))
    for first, last in zip(firsts, [*firsts[1:], len(tile_starts) - 1], strict=False):
        rows = slice(tile_starts[first], tile_starts[last])
        work = np.empty((packs, rows.stop - rows.start, WIDTH))
        groups = effects.tiles[first], effects.tiles[last]
        _residualise(effects, columns, response, weights, coefficients, *groups, work)
        yield rows, work


def weighted_gram(packs: Floats, weights: Floats) -> Floats:
    """U'WU for a packed U."""
    gram = np.zeros((WIDTH * len(packs), WIDTH * len(packs)))
    _add_gram(packs, weights, gram)
    return _mirrored(gram)


def _mirrored(gram: Floats) -> Floats:
    return np.where(np.tri(len(gram), dtype=bool), gram, gram.T)


def level_sums(effects: Effects, values: Floats, slope_power: int = 1) -> Floats:
    """D'values. With weights and a power of 2, the diagonal of D'WD."""
    sums = np.zeros(effects.level_count)
    intercepts = len(effects.codes) - len(effects.slopes)
    for term, codes in enumerate(effects.codes):
        scaled = values
        if term >= intercepts:
            scaled = values * effects.slopes[term - intercepts] ** slope_power
        add_by_code(codes, scaled, sums)
    return sums


def linear_index(
    effects: Effects, columns: Columns, slopes: Floats, levels: Floats, start: Floats
) -> Floats:
    """`start + columns @ slopes + D @ levels`, written over `start`."""
    _add_index(effects, columns, slopes, levels, start)
    return start


def within_index(
    effects: Effects, columns: Columns, slopes: Floats, levels: Floats, weights: Floats
) -> Floats:
    """`columns @ slopes + D @ levels`, less its weighted mean in each group."""
    index = linear_index(effects, columns, slopes, levels, np.zeros(len(weights)))
    if effects.eliminated:
        _centre_groups(effects.starts, weights, index)
    return index


@kernel
def _centre_groups(starts: Integers, weights: Floats, values: Floats) -> None:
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
def add_by_code(codes: Integers, values: Floats, sums: Floats) -> None:
    """Add each value to the sum that its code names."""
    for row in range(len(codes)):
        sums[codes[row]] += values[row]


@kernel
def add_packs_by_code(codes: Integers, packs: Floats, factors: Floats, sums: Floats) -> None:
    """Add each row of `packs`, times its factor, to the row of `sums` that its code names."""
    for pack in range(len(packs)):
        source, target = packs[pack], sums[pack]
        for row in range(len(codes)):
            add_to(target, codes[row], load(source, row) * factors[row])


@subroutine
def _subtract_levels(effects: Effects, low: int, high: int, levels: Floats, tile: Floats) -> None:
    intercepts = len(effects.codes) - len(effects.slopes)
    for term in range(len(effects.codes)):
        codes = effects.codes[term, low:high]
        if term < intercepts:
            for row in range(len(codes)):
                store(tile, row, load(tile, row) - load(levels, codes[row]))
        else:
            variable = effects.slopes[term - intercepts, low:high]
            for row in range(len(codes)):
                store(tile, row, load(tile, row) - load(levels, codes[row]) * variable[row])


@subroutine
def _subtract_means(effects: Effects, first: int, last: int, weights: Floats, tile: Floats) -> None:
    if not effects.eliminated:
        return
    origin = effects.starts[first]
    for group in range(first, last):
        low, high = effects.starts[group], effects.starts[group + 1]
        within, shift = weights[low:high], low - origin
        weighted, mass = zero(), 0.0
        for row in range(len(within)):
            weighted = weighted + load(tile, shift + row) * within[row]
            mass += within[row]
        mean = weighted * (1.0 / mass if mass > 0 else 0.0)
        for row in range(shift, shift + len(within)):
            store(tile, row, load(tile, row) - mean)


@subroutine
def _add_to_levels(
    effects: Effects, low: int, high: int, weights: Floats, tile: Floats, sums: Floats
) -> None:
    intercepts = len(effects.codes) - len(effects.slopes)
    within = weights[low:high]
    for term in range(len(effects.codes)):
        codes = effects.codes[term, low:high]
        if term < intercepts:
            for row in range(len(codes)):
                add_to(sums, codes[row], load(tile, row) * within[row])
        else:
            variable = effects.slopes[term - intercepts, low:high]
            for row in range(len(codes)):
                add_to(sums, codes[row], load(tile, row) * (within[row] * variable[row]))


@kernel
def _apply_system(
    effects: Effects, weights: Floats, vectors: Floats, tile: Floats, products: Floats
) -> None:
    for pack in range(len(vectors)):
        product = products[pack]
        for position in range(len(effects.tiles) - 1):
            first, last = effects.tiles[position], effects.tiles[position + 1]
            low, high = effects.starts[first], effects.starts[last]
            for row in range(high - low):
                store(tile, row, zero())
            _subtract_levels(effects, low, high, vectors[pack], tile)
            _subtract_means(effects, first, last, weights, tile)
            _add_to_levels(effects, low, high, weights, tile, product)
        for level in range(len(product)):
            store(product, level, zero() - load(product, level))


@subroutine
def _load_columns(columns: Columns, response: Floats, low: int, high: int, work: Floats) -> None:
    for pack in range(len(work)):
        tile = work[pack]
        for row in range(high - low):
            store(tile, row, zero())
    for column in range(len(columns.dense)):
        values, centre = columns.dense[column, low:high], columns.centres[column]
        lane = columns.dense_lanes[column]
        target = work[lane // WIDTH, :, lane % WIDTH]
        for row in range(len(values)):
            target[row] = values[row] - centre
    if len(columns.row_starts):
        for row in range(low, high):
            for entry in range(columns.row_starts[row], columns.row_starts[row + 1]):
                lane = columns.sparse_lanes[entry]
                work[lane // WIDTH, row - low, lane % WIDTH] = columns.sparse_values[entry]
    if len(response):
        values, target = response[low:high], work[columns.width // WIDTH, :, columns.width % WIDTH]
        for row in range(len(values)):
            target[row] = values[row]


@kernel
def _residualise(
    effects: Effects,
    columns: Columns,
    response: Floats,
    weights: Floats,
    coefficients: Floats,
    first: int,
    last: int,
    work: Floats,
) -> None:
    low, high = effects.starts[first], effects.starts[last]
    _load_columns(columns, response, low, high, work)
    for pack in range(len(work)):
        _subtract_levels(effects, low, high, coefficients[pack], work[pack])
        _subtract_means(effects, first, last, weights, work[pack])


@kernel
def _add_gram(packs: Floats, weights: Floats, gram: Floats) -> None:
    """Fills the lower triangle, in 4 by 4 squares that are summed in registers."""
    stride = len(packs)
    for left in range(stride):
        factors = packs[left]
        for right in range(left + 1):
            tile = packs[right]
            first, second, third, fourth = zero(), zero(), zero(), zero()
            for row in range(len(weights)):
                weighted = load(tile, row) * weights[row]
                first = first + weighted * factors[row, 0]
                second = second + weighted * factors[row, 1]
                third = third + weighted * factors[row, 2]
                fourth = fourth + weighted * factors[row, 3]
            corner = WIDTH * left * stride + right
            add_to(gram, corner, first)
            add_to(gram, corner + stride, second)
            add_to(gram, corner + 2 * stride, third)
            add_to(gram, corner + 3 * stride, fourth)


@kernel
def _residual_moments(
    effects: Effects,
    columns: Columns,
    response: Floats,
    weights: Floats,
    coefficients: Floats,
    careful: bool,
    work: Floats,
    gram: Floats,
    sums: Floats,
) -> None:
    for position in range(len(effects.tiles) - 1):
        first, last = effects.tiles[position], effects.tiles[position + 1]
        low, high = effects.starts[first], effects.starts[last]
        _residualise(effects, columns, response, weights, coefficients, first, last, work)
        for pack in range(len(work)):
            if careful:
                _subtract_means(effects, first, last, weights, work[pack])
            _add_to_levels(effects, low, high, weights, work[pack], sums[pack])
        _add_gram(work, weights[low:high], gram)


@kernel
def _add_index(
    effects: Effects, columns: Columns, slopes: Floats, levels: Floats, index: Floats
) -> None:
    intercepts = len(effects.codes) - len(effects.slopes)
    for low in range(0, len(index), 2048):
        part = index[low : low + 2048]
        for column in range(len(columns.dense)):
            values, centre = columns.dense[column, low:], columns.centres[column]
            slope = slopes[columns.dense_lanes[column]]
            for row in range(len(part)):
                part[row] += slope * (values[row] - centre)
        for term in range(len(effects.codes)):
            codes = effects.codes[term, low:]
            if term < intercepts:
                for row in range(len(part)):
                    part[row] += levels[codes[row]]
            else:
                values = effects.slopes[term - intercepts, low:]
                for row in range(len(part)):
                    part[row] += levels[codes[row]] * values[row]
    for row in range(len(columns.row_starts) - 1):
        for entry in range(columns.row_starts[row], columns.row_starts[row + 1]):
            index[row] += slopes[columns.sparse_lanes[entry]] * columns.sparse_values[entry]
