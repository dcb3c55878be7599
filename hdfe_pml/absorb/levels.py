"""Sums by level, where a level's rows may lie in several blocks."""

from dataclasses import dataclass

import numpy as np

from hdfe_pml.absorb.blocks import Block
from hdfe_pml.absorb.kernels import add_by_codes
from hdfe_pml.absorb.layout import Layout
from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.runtime.passes import Shards, fetch


@dataclass(frozen=True)
class LevelMap:
    """Which levels each block holds. Dropping rows does not change it."""

    layout: Layout
    levels: list[Integers]
    independent: bool  # no level is in two blocks

    @classmethod
    def of(cls, layout: Layout, blocks: Shards[Block]) -> "LevelMap":
        """Read the blocks' lists of levels."""
        levels = fetch(blocks.field("levels"))
        holders = np.bincount(np.concatenate(levels))
        return cls(layout, levels, bool(holders.max(initial=0) <= 1))

    @property
    def size(self) -> int:
        """The number of levels in all the terms that are not eliminated."""
        return int(self.layout.offsets[-1])

    def add_up(self, sums: Shards[Floats]) -> Floats:
        """Totals over the blocks. The levels are the last axis."""
        parts = fetch(sums)
        totals = np.zeros((*parts[0].shape[:-1], self.size))
        for levels, part in zip(self.levels, parts, strict=True):
            for at in np.ndindex(part.shape[:-1]):
                add_by_codes(levels.astype(np.uint32)[None], np.array(part[at], float), totals[at])
        return totals

    def share(self, sums: Shards[Floats]) -> Shards[Floats]:
        """Give each block the totals of its levels."""
        if self.independent:
            return sums
        totals = self.add_up(sums)
        return sums.alongside([totals.take(levels, axis=-1) for levels in self.levels])

    def collect(self, values: Shards[Floats]) -> Floats:
        """Values on which the blocks agree, such as coefficients. The levels are the first axis."""
        parts = fetch(values)
        collected = np.zeros((self.size, *parts[0].shape[1:]))
        for levels, part in zip(self.levels, parts, strict=True):
            collected[levels] = part
        return collected
