"""The arrays that describe one block of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdfe_pml.arrays import Floats, Integers, Mask, boundaries

TILE_ROWS = 256  # a tile of four columns stays in the first-level cache


class Effects(NamedTuple):
    """A block's effects, as kernels take them."""

    starts: Integers  # the first row of each group, then the number of rows
    tiles: Integers  # the first group of each run of about TILE_ROWS rows, then the group count
    codes: Integers  # (terms, rows): each row's level in each term that is not eliminated
    slopes: Floats  # (slope terms, rows): the variable that each of the last terms multiplies
    eliminated: bool  # if not, groups are arbitrary runs of rows
    level_count: int
    longest_tile: int

    @classmethod
    def of(
        cls, sizes: Integers, codes: Integers, slopes: Floats, eliminated: bool, level_count: int
    ) -> "Effects":
        """From the sizes of the groups, none of them empty."""
        starts = boundaries(sizes)
        opens_tile = np.flatnonzero(np.diff(starts[:-1] // TILE_ROWS, prepend=-1))
        tiles = np.append(opens_tile, len(sizes))
        longest = int(np.diff(starts[tiles]).max(initial=0))
        return cls(starts, tiles, codes, slopes, eliminated, level_count, longest)

    def spread(self, by_group: Any) -> Any:
        """Repeat each group's value on its rows."""
        return np.repeat(by_group, np.diff(self.starts), axis=0)

    def group_sums(self, by_row: Any, dtype: Any = None) -> Any:
        """Add up rows within groups."""
        return np.add.reduceat(by_row, self.starts[:-1], dtype=dtype)


@dataclass(frozen=True)
class Block:
    """Rows that hold whole groups. Levels are numbered within the block, to stay in cache."""

    rows: Integers  # positions in the table they came from
    effects: Effects
    groups: Integers  # each group's code in the eliminated effect
    levels: Integers  # each level's position among the levels of all blocks
    y: Floats
    weights: Floats | None
    offset: Floats | None

    def __len__(self) -> int:
        return len(self.rows)

    def keeping(self, keep: Mask) -> "Block":
        """Without the other rows. Levels keep their numbers, even if left with no row."""
        if keep.all():
            return self
        effects = self.effects
        sizes = effects.group_sums(keep, np.int64)
        kept = np.flatnonzero(keep)
        return replace(
            self,
            rows=self.rows.take(kept),
            effects=Effects.of(
                sizes[sizes > 0],
                effects.codes.take(kept, axis=1),
                effects.slopes.take(kept, axis=1),
                effects.eliminated,
                effects.level_count,
            ),
            groups=self.groups[sizes > 0],
            y=self.y.take(kept),
            weights=None if self.weights is None else self.weights.take(kept),
            offset=None if self.offset is None else self.offset.take(kept),
        )


class Columns(NamedTuple):
    """A block's regressors. Those that are mostly zero are stored by row, in compressed form."""

    by_row: Floats  # (rows, dense columns)
    dense_lanes: Integers  # the position of each among all columns
    centres: Floats  # subtracted from each dense column on use, so a large mean costs no digits
    row_starts: Integers  # empty if no column is sparse
    sparse_rows: Integers
    sparse_lanes: Integers
    sparse_values: Floats
    width: int

    @classmethod
    def of(
        cls, dense: Floats, dense_lanes: Sequence[int] | Integers, rest: Any = None
    ) -> "Columns":
        """`dense` has a row for each column. `rest` is CSR, as wide as all, and empty on those."""
        dense = np.ascontiguousarray(dense.T)
        lanes = np.array(dense_lanes, np.int64)
        centres = np.zeros(len(lanes))
        if rest is None:
            none = np.zeros(0, np.int32)
            nothing = np.zeros(0, np.int64), none, none, np.zeros(0)
            return cls(dense, lanes, centres, *nothing, len(lanes))
        rows = np.repeat(np.arange(rest.shape[0], dtype=np.int32), np.diff(rest.indptr))
        compressed = rest.indptr.astype(np.int64), rows, rest.indices.astype(np.int32), rest.data
        return cls(dense, lanes, centres, *compressed, rest.shape[1])

    @property
    def dense(self) -> Floats:
        """The dense columns, each as a row."""
        return self.by_row.T

    def sparse_part(self) -> Any:
        """The sparse columns as `of` takes them."""
        if not len(self.row_starts):
            return None
        arrays = self.sparse_values, self.sparse_lanes, self.row_starts
        return sparse.csr_array(arrays, shape=(len(self.row_starts) - 1, self.width))

    def sums(self, values: Floats) -> Floats:
        """Of each column, centred, times these values by row."""
        rest = self.sparse_part()
        sums = np.zeros(self.width) if rest is None else values @ rest
        sums[self.dense_lanes] = self.dense @ values - values.sum() * self.centres
        return sums

    def keeping(self, keep: Mask) -> "Columns":
        """Without the other rows."""
        if keep.all():
            return self
        kept, rest = np.flatnonzero(keep), self.sparse_part()
        dense = self.by_row.take(kept, axis=0).T
        subset = Columns.of(dense, self.dense_lanes, None if rest is None else rest[kept])
        return subset._replace(centres=self.centres)

    def selecting(self, chosen: Mask) -> "Columns":
        """Without the other columns."""
        if chosen.all():
            return self
        dense, rest = chosen[self.dense_lanes], self.sparse_part()
        lanes = (np.cumsum(chosen) - 1)[self.dense_lanes[dense]]
        rest = None if rest is None else rest[:, np.flatnonzero(chosen)]
        return Columns.of(self.by_row.compress(dense, axis=1).T, lanes, rest)._replace(
            centres=self.centres[dense]
        )

    def centred(self, centres: Floats) -> "Columns":
        """With these centres, one for every column. Sparse columns must have 0."""
        return self._replace(centres=centres[self.dense_lanes])

    def combined(self, combinations: Floats) -> "Columns":
        """The dense matrix `columns @ combinations`."""
        product = (self.by_row - self.centres) @ combinations[self.dense_lanes]
        if len(self.row_starts):
            product += self.sparse_part() @ combinations
        return Columns.of(product.T, range(product.shape[1]))


NO_COLUMNS = Columns.of(np.zeros((0, 0)), [])
NO_VALUES: Floats = np.zeros(0)
