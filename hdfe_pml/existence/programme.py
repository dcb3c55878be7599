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
from scipy.sparse import csgraph

from hdfe_pml.arrays import Floats, Integers

NOISE = 1e-7
LARGEST_MULTIPLE = 1e4
CLEARLY_POSITIVE = 1e-3
MAX_ENTRIES, MAX_FLOPS = 5_000_000, 10**11


class Undecided(Exception):
    """The programme is too large, or its solver gave up."""


class Echelon(NamedTuple):
    """A basis on some of the rows that is the identity on its pivot rows."""

    rows: Integers
    basis: Floats
    pivots: Integers


def echelon(rows: Integers, vectors: Floats, noise: float = NOISE) -> Echelon:
    """A basis for the span of columns whose true entries are at most of order one."""
    if not vectors.size:
        return Echelon(rows, np.zeros((len(rows), 0)), rows[:0])
    triangle, order = qr(vectors.T, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(np.diag(triangle)) > noise))
    basis = np.zeros((len(rows), rank))
    if rank:
        basis[order] = solve_triangular(
            triangle[:rank, :rank], triangle[:rank], check_finite=False
        ).T
    basis[np.abs(basis) < noise] = 0
    return Echelon(rows, basis, rows[order[:rank]])


class Span:
    """A sparse basis on the doubtful rows. Each layer vanishes on the pivots of earlier ones."""

    def __init__(self, row_count: int) -> None:
        self.row_count = row_count
        self._layers: list[tuple[Any, Integers]] = []

    def basis(self) -> Any:
        """All the layers side by side."""
        nothing = sparse.csr_array((self.row_count, 0))
        return sparse.hstack([nothing, *(basis for basis, _ in self._layers)], format="csr")

    def remainder(self, vectors: Floats) -> Floats:
        """What the vectors add to the span."""
        for basis, pivots in self._layers:
            vectors = vectors - basis @ vectors[pivots]
        return vectors

    def add(self, pieces: Sequence[Echelon]) -> None:
        """Take in bases of remainders, on disjoint sets of rows."""
        if pieces:
            rows = np.concatenate([piece.rows for piece in pieces])
            stacked = sparse.block_diag([sparse.coo_array(piece.basis) for piece in pieces], "coo")
            shape = self.row_count, stacked.shape[1]
            basis = sparse.csr_array((stacked.data, (rows[stacked.row], stacked.col)), shape)
            self._layers.append((basis, np.concatenate([piece.pivots for piece in pieces])))

    def start_with(self, exact: Any) -> None:
        """Take in a sparse matrix, cluster by cluster of columns that share rows."""
        if not exact.nnz:
            return
        sizes = abs(exact)
        columns = sparse.csc_array(
            exact @ sparse.diags_array(1 / sizes.max(axis=0).toarray().ravel())
        )
        clusters = csgraph.connected_components(sizes.T @ sizes, directed=False)[1]
        alone = np.bincount(clusters)[clusters] == 1
        if alone.any():
            singles = columns[:, np.flatnonzero(alone)]
            pivots = np.ravel(abs(singles).argmax(axis=0))
            signs = singles[pivots, np.arange(len(pivots))]
            self._layers.append((singles @ sparse.diags_array(1 / signs), pivots))
        pieces = []
        for members in split_by(np.flatnonzero(~alone), clusters):
            part = columns[:, members].tocoo()
            rows, places = np.unique(part.row, return_inverse=True)
            if len(rows) * len(members) ** 2 > MAX_FLOPS:
                raise Undecided
            dense = np.zeros((len(rows), len(members)))
            dense[places, part.col] = part.data
            pieces.append(echelon(rows, dense))
        self.add(pieces)


def split_by(items: Integers, labels: Integers) -> list[Integers]:
    """The items, in sets that share a label."""
    items = items[np.argsort(labels[items], kind="stable")]
    return np.split(items, np.flatnonzero(np.diff(labels[items])) + 1) if len(items) else []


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
