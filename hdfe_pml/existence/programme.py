"""The linear programme that settles separation among the few rows left in doubt.

Its input is a basis for the combinations that vanish wherever the outcome is positive, evaluated
on the doubtful rows. The basis carries rounding noise, which a programme would happily magnify
into a certificate. Reducing it to echelon form makes its true entries of order one, so that the
noise can be told apart and removed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from hdfe_pml.arrays import Floats, Integers

NOISE = 1e-7
LARGEST_MULTIPLE = 1e4
CLEARLY_POSITIVE = 1e-3
MAX_ENTRIES = 5_000_000


class Undecided(Exception):
    """The programme is too large, or its solver gave up."""


class Echelon(NamedTuple):
    """A basis that is the identity on its pivot rows."""

    basis: Any  # sparse
    pivots: Integers


def echelon(vectors: Floats, noise: float = NOISE) -> Echelon:
    """A basis for the span of columns whose true entries are at most of order one."""
    if not vectors.size:
        return Echelon(sparse.csr_array((len(vectors), 0)), np.zeros(0, np.int64))
    triangle, order = qr(vectors.T, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(np.diag(triangle)) > noise))
    basis = np.zeros((len(vectors), rank))
    if rank:
        basis[order] = solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    basis[np.abs(basis) < noise] = 0
    return Echelon(sparse.csr_array(basis), order[:rank])


def joint_basis(
    pieces: Sequence[tuple[Integers, Echelon]], through_regressors: Floats, noise: float
) -> Any:
    """Bases local to disjoint sets of rows, beside what the regressors add to their span."""
    rest = through_regressors.copy()
    rows, columns, values, width = [], [], [], 0
    for members, (basis, pivots) in pieces:
        rest[members] -= basis @ rest[members[pivots]]
        entries = basis.tocoo()
        rows.append(members[entries.row])
        columns.append(entries.col + width)
        values.append(entries.data)
        width += len(pivots)
    added = echelon(rest, noise).basis
    if not width:
        return added
    places = np.concatenate(rows), np.concatenate(columns)
    local = sparse.csr_array((np.concatenate(values), places), shape=(len(rest), width))
    return sparse.hstack([local, added], format="csr")


def widest_certificate(basis: Any) -> Floats:
    """A vector in the span that is non-negative, and positive on as many rows as any such is."""
    certificate = np.zeros(basis.shape[0])
    if basis.nnz > MAX_ENTRIES:
        raise Undecided
    open_rows = np.diff(basis.indptr) > 0
    while open_rows.any():
        rows = basis[np.flatnonzero(open_rows)]
        direction = _one_signed_columns(rows)
        if not direction.any():
            direction = _solve(rows)
        values = basis @ direction
        sizes = abs(rows).max(axis=1).toarray().ravel()
        found = np.zeros_like(open_rows)
        found[open_rows] = values[open_rows] > CLEARLY_POSITIVE * sizes
        if not found.any():
            break
        # Rows already found need no constraint: enough of their own certificate outweighs this.
        earlier = certificate > 0
        certificate *= max(1, 2 * np.max(-values[earlier] / certificate[earlier], initial=0))
        certificate += np.where(found | earlier, values, 0)
        open_rows &= ~found
    return certificate


def _one_signed_columns(rows: Any) -> Floats:
    """Most separation is this plain, and needs no solver."""
    above, below = ((rows > 0).sum(axis=0) > 0), ((rows < 0).sum(axis=0) > 0)
    return above.astype(float) - below


def _solve(rows: Any) -> Floats:
    """Maximise the sum of min(v, 1) over v >= 0 in the span."""
    from scipy.optimize import linprog

    scaled = sparse.diags_array(1 / abs(rows).max(axis=1).toarray().ravel()) @ rows
    fingerprints = scaled @ np.random.default_rng(0).uniform(1, 2, (scaled.shape[1], 2))
    scaled = scaled[np.unique(fingerprints.round(9), axis=0, return_index=True)[1]]
    count, width = scaled.shape
    result = linprog(
        np.append(np.zeros(width), -np.ones(count)),
        A_ub=sparse.hstack([-scaled, sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(-LARGEST_MULTIPLE, LARGEST_MULTIPLE)] * width + [(0, 1)] * count,
    )
    if result.status != 0:
        raise Undecided
    return result.x[:width]
