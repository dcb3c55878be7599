"""ppmlhdfe's `mu` rule: a zero row whose fitted mean is tiny is taken to be separated."""

import numpy as np

from hdfe_pml.absorb.blocks import Block
from hdfe_pml.arrays import Floats
from hdfe_pml.runtime.passes import Shards, each, fetch, total

TINY_SHARE = 1e-6


def small_means(blocks: Shards[Block], eta: Shards[Floats], strict: bool) -> Shards[Floats] | None:
    """Ones on the zero rows whose mean is tiny beside the outcome's spread, or None.

    If `strict`, it must also be tiny beside the smallest mean of a positive row.
    """
    rows, observed, squares = total(_sums, blocks)
    spread = np.sqrt(max(squares - observed**2 / rows, 0) / (rows - 1)) or observed / rows
    threshold = np.log(TINY_SHARE * spread)
    if strict:
        threshold += min(0, 5 + min(fetch(each(_lowest_positive, blocks, eta))) - np.log(spread))
    flags = each(_flags, blocks, eta, threshold)
    return flags if total(np.sum, flags) else None


def _sums(block: Block) -> tuple[int, float, float]:
    return len(block), block.y.sum(), float(block.y @ block.y)


def _lowest_positive(block: Block, eta: Floats) -> float:
    return eta[block.y > 0].min(initial=np.inf)


def _flags(block: Block, eta: Floats, threshold: float) -> Floats:
    return ((block.y == 0) & (eta <= threshold)).astype(np.float64)
