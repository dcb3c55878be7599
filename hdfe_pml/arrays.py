"""Names for the array types that appear in signatures."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# NumPy's annotations often mistake the element type of a result, so these only inform the reader.
Floats: TypeAlias = NDArray[Any]  # always float64
Integers: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]


def reciprocal(values: Floats) -> Floats:
    """1/x where x is positive, and 0 elsewhere."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 1e-300)


def boundaries(sizes: Integers) -> Integers:
    """Where consecutive runs of these sizes start, followed by where the last one ends."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def smallest_pivot(gram: Floats) -> float:
    """The least share of a column's sum of squares that the columns before it leave unexplained."""
    scales = np.sqrt(reciprocal(np.diag(gram)))
    try:
        root = np.linalg.cholesky(gram * scales * scales[:, None])
    except np.linalg.LinAlgError:
        return 0.0
    return float(np.diag(root).min(initial=1)) ** 2


def scaled_inverse(gram: Floats) -> Floats:
    """Through a unit diagonal, so that the columns' units cost no digits."""
    scales = 1 / np.sqrt(np.diag(gram))
    inverse = np.linalg.inv(gram * scales * scales[:, None])
    return np.asarray(inverse * scales * scales[:, None])


def scaled_solve(gram: Floats, right: Floats) -> Floats:
    """The same for one right side."""
    scales = 1 / np.sqrt(np.diag(gram))
    return np.asarray(scales * np.linalg.solve(gram * scales * scales[:, None], scales * right))


def symmetric_root(matrix: Floats) -> Floats:
    """Of a semi-definite matrix. Unlike its eigenvectors, it is the same on every machine."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def sums_by_code(rows: Floats, codes: Integers, size: int) -> Floats:
    """Add up the rows of a matrix that share a code."""
    sums = np.zeros((size, rows.shape[1]))
    for position, column in enumerate(rows.T):
        sums[:, position] = np.bincount(codes, column, size)
    return sums
