"""Passes that evaluate a point, and that bring a Poisson fit near its solution."""

import numpy as np

from hdfe_pml.absorb.blocks import NO_COLUMNS, Block, Columns, Effects
from hdfe_pml.absorb.kernels import level_sums, linear_index
from hdfe_pml.arrays import Floats, reciprocal
from hdfe_pml.fitting.family import Family, State


def offset_extremes(block: Block) -> tuple[float, float]:
    """The lowest and the highest."""
    if block.offset is None:
        return 0.0, 0.0
    return block.offset.min(initial=np.inf), block.offset.max(initial=-np.inf)


def outcome_totals(
    block: Block, columns: Columns, slopes: Floats, levels: Floats
) -> tuple[float, float, int]:
    """The sums of the outcome and of the index, and the number of rows."""
    index = 0.0 if block.offset is None else index_at(block, columns, slopes, levels, 0.0).sum()
    return block.y.sum(), index, len(block)


def no_levels(effects: Effects) -> Floats:
    """Coefficients of zero."""
    return np.zeros(effects.level_count)


def index_at(
    block: Block, columns: Columns, slopes: Floats, levels: Floats, shift: float
) -> Floats:
    """The linear predictor without the groups' intercepts."""
    start = np.full(len(block), shift) if block.offset is None else block.offset + shift
    return linear_index(
        block.effects, columns if slopes.any() else NO_COLUMNS, slopes, levels, start
    )


def state_at(
    family: Family, block: Block, columns: Columns, slopes: Floats, levels: Floats, shift: float
) -> State:
    """The block at these coefficients."""
    return family.evaluate(block, index_at(block, columns, slopes, levels, shift))


def term_sums(effects: Effects, state: State, term: int) -> Floats:
    """The scores and the weights, by level of one term."""
    one_term = effects._replace(codes=effects.codes[term : term + 1], slopes=effects.slopes[:0])
    scores = state.weights * state.response
    return np.stack([level_sums(one_term, scores), level_sums(one_term, state.weights)])


def log_ratios(sums: Floats) -> Floats:
    """The log of observed over fitted, from `term_sums`."""
    return np.log1p(np.maximum(sums[0] * reciprocal(sums[1]), 1e-12 - 1))


def zero_shares(block: Block, state: State) -> tuple[int, int, float, float]:
    """The rows, the zeros, and the weight of each."""
    zeros = block.y == 0
    return len(block), int(zeros.sum()), state.weights.sum(), float(state.weights @ zeros)


def stiffened(state: State, share: float) -> State:
    """The same scores, with more curvature where a mean is far below its outcome and has none."""
    ratios = 1 + share * np.maximum(state.response, 0)
    return state._replace(weights=state.weights * ratios, response=state.response / ratios)
