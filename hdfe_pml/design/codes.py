"""Integer codes for id columns and their interactions."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Integers, Mask
from hdfe_pml.design.memo import Memo
from hdfe_pml.errors import DataError
from hdfe_pml.runtime.compiling import kernel


class Codes(NamedTuple):
    """Numbers from 0 to below `size`, not all of which need occur. Missing rows have 0."""

    values: Integers
    size: int


class Coder:
    """Codes the columns of one frame, each only once."""

    def __init__(self, frame: pd.DataFrame, memo: Memo | None = None) -> None:
        self.frame, self._memo = frame, memo or Memo()
        self._table_limit = min(4 * len(frame) + 2**16, 2**31 - 1)
        self._columns: dict[str, tuple[Codes, Mask | None]] = {}

    def missing(self, name: str) -> Mask | None:
        """Where an id is missing, or None if nowhere."""
        return self.column(name)[1]

    def column(self, name: str) -> tuple[Codes, Mask | None]:
        """A column's codes and where it is missing."""
        if name not in self._columns:
            self._columns[name] = self._memo.once(
                ("codes", name), lambda: self._code_column(self.frame[name])
            )
        return self._columns[name]

    def keep_only(self, names: Iterable[str]) -> None:
        """Forget the other columns' codes."""
        self._columns = {name: self._columns[name] for name in names if name in self._columns}

    def interaction(self, names: Sequence[str]) -> Codes:
        """One code for each combination that occurs, with none unused."""
        if not names:
            return Codes(np.zeros(len(self.frame), np.int32), 1)
        codes = self.column(names[0])[0]
        for name in names[1:]:
            other = self.column(name)[0]
            if codes.size * other.size > self._table_limit:
                codes, other = _compact(codes), _compact(other)
            if codes.size * other.size > self._table_limit:  # too many to list, but below 2**62
                keys, seen = pd.factorize(codes.values.astype(np.int64) * other.size + other.values)
                codes = Codes(keys.astype(np.int32), len(seen))
            else:
                combined = codes.values * np.int32(other.size)
                combined += other.values
                codes = Codes(combined, codes.size * other.size)
        return _compact(codes)

    def _code_column(self, column: pd.Series) -> tuple[Codes, Mask | None]:
        dtype = column.dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "iu" and len(column):
            values = column.to_numpy()
            low, high = values.min(), values.max()
            if int(high) - int(low) < self._table_limit:
                codes = np.empty(len(values), np.int32)
                wide = np.uint64 if dtype.kind == "u" else np.int64
                np.subtract(values, low, out=codes, dtype=wide, casting="unsafe")
                return Codes(codes, int(high) - int(low) + 1), None
        if isinstance(dtype, pd.CategoricalDtype):
            found, size = column.array.codes, len(dtype.categories)
        else:
            found, size = _factorize(column)
        codes = found.astype(np.int32)
        if codes.min(initial=0) >= 0:
            return Codes(codes, max(size, 1)), None
        return Codes(np.maximum(codes, 0), max(size, 1)), codes < 0


def _factorize(column: pd.Series) -> tuple[Integers, int]:
    if column.dtype.kind == "f":
        column = pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan), name=column.name)
    try:
        found, seen = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"The id column {column.name!r} holds values that cannot be compared ({error}). Use "
            "strings, numbers, dates or categoricals."
        ) from error
    if column.dtype == object and len(twins := seen[seen.astype(str).duplicated()]):
        raise DataError(
            f"The id column {column.name!r} has {twins[0]} both as text and as a number. Convert "
            "it to one type."
        )
    return found, len(seen)


def _compact(codes: Codes) -> Codes:
    present = np.zeros(codes.size, np.bool_)
    _mark(codes.values, present)
    if present.all():
        return codes
    ranks = np.cumsum(present, dtype=np.int32)
    renumbered = np.empty_like(codes.values)
    _look_up(codes.values, ranks - 1, renumbered)
    return Codes(renumbered, max(int(ranks[-1]), 1))


@kernel
def _mark(codes: Integers, present: Mask) -> None:
    for code in codes:
        present[np.uint32(code)] = True


@kernel
def _look_up(codes: Integers, table: Integers, found: Integers) -> None:
    for row in range(len(codes)):
        found[row] = table[np.uint32(codes[row])]
