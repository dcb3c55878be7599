"""Ids as numbers on which all partitions agree, with no exchange between them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Integers


def hash_ids(frame: pd.DataFrame, ids: Sequence[str]) -> Integers:
    """63 bits that depend on the values alone, and not on how a partition happens to store them."""
    if len(ids) == 1:  # the same result, with the arithmetic done once for each value
        by_code, codes = _hashed_codes(frame[ids[0]])
        return _mixed(by_code)[codes]
    hashes = np.zeros(len(frame), np.uint64)
    for name in sorted(ids):
        by_code, codes = _hashed_codes(frame[name])
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes += by_code[codes]
    return _mixed(hashes)


def _hashed_codes(column: pd.Series) -> tuple[Integers, Integers]:
    """A hash for each code, and each row's code. The last hash is for missing values."""
    codes, values = pd.factorize(column)
    return np.append(_hash_values(values), np.uint64(0)), codes


def _mixed(hashes: Integers) -> Integers:
    return (pd.util.hash_array(hashes) >> np.uint64(1)).astype(np.int64)


def _hash_values(values: pd.Index) -> Integers:
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    values = values.infer_objects()
    if values.dtype.kind in "biu":
        return pd.util.hash_array(values.to_numpy().astype(np.int64))
    if values.dtype.kind == "f":
        numbers = values.to_numpy(np.float64)
        whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 2.0**63)
        bits = np.where(whole, np.where(whole, numbers, 0).astype(np.int64), numbers.view(np.int64))
        return pd.util.hash_array(bits)
    return pd.util.hash_array(np.array([str(value) for value in values], object), categorize=False)
