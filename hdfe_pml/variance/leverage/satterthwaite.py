"""The moments of a leverage-adjusted variance, if residuals were independent, normal and alike.

Its entry for statistics a and b is a quadratic form in the residuals. Ω holds the products
pₐ'(I - H)p_b of the adjusted loadings of every two clusters (Pustejovsky and Tipton 2018).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from hdfe_pml.arrays import Floats, reciprocal
from hdfe_pml.variance.leverage.clusters import Leverage
from hdfe_pml.variance.leverage.hat import Sparse, coefficients

EXACT_SECONDS = 1.0  # as `planning` counts them
HEAVIEST, PROBES, BATCH_ENTRIES = 64, 32, 2**20
Reduce = Callable[
    [Floats], Floats
]  # sums a quadratic function of matrices, stacked on the last axis


def all_products(stack: Floats) -> Floats:
    """Of every two entries."""
    flat = stack.reshape(len(stack) ** 2, -1)
    return (flat @ flat.T).reshape(stack.shape[:2] * 2)


def traces(stack: Floats) -> Floats:
    """tr(Ω²) + (tr Ω)², which is the summed variance of all entries."""
    return np.asarray(np.einsum("abg,bag", stack, stack) + np.square(np.trace(stack)).sum())


class QuadraticForm:
    """For the statistics whose loadings, as `Leverage.adjusted` leaves them, are these columns."""

    def __init__(
        self, leverage: Leverage, adjusted: Floats, residual: Floats, repeats: int = 1
    ) -> None:
        """`residual` is each cluster's own I - H times `adjusted`. `repeats` share the time."""
        self._leverage, self._adjusted, rows = leverage, adjusted, np.arange(len(adjusted))
        self._members = Sparse((np.ones(len(rows)), (leverage.clusters, rows)))
        self._own = self._by_cluster(adjusted, residual)
        self._fitted = self._by_cluster(adjusted, adjusted) - self._own
        self.mean, width, count = self._own.sum(axis=2), adjusted.shape[1], len(leverage.sizes)
        each_probe = leverage.plan.solve_seconds + 1e-9 * width * (
            leverage.hat.levels.nnz + len(rows)
        )
        seconds = repeats * count * width * each_probe
        self.is_exact = count <= 2 * (HEAVIEST + PROBES) or seconds <= EXACT_SECONDS

    def _by_cluster(self, first: Floats, second: Floats) -> Floats:
        return np.array([(self._members @ (second * column[:, None])).T for column in first.T])

    def sum_of(self, reduce: Reduce) -> Floats:
        """Over all pairs of clusters."""
        leverage, hat, width = self._leverage, self._leverage.hat, len(self.mean)
        copies = np.ones(len(leverage.sizes)) if leverage.copies is None else leverage.copies
        total = reduce(self._own / np.sqrt(copies)) + reduce(self._fitted * np.sqrt(1 - 1 / copies))
        members, sums = sparse.diags_array(copies**-0.5) @ self._members, []
        for column in self._adjusted.T:
            weighted = members.multiply(column).tocsr()
            parts = (
                weighted @ hat.local,
                weighted @ hat.levels,
                Sparse(weighted @ leverage.regressors),
            )
            sums.append(sparse.hstack(parts, format="csr"))
        for probes in self._probes():
            right = sparse.hstack([(probes @ part).T for part in sums]).toarray(order="C")
            by_group, by_level, by_slope = np.split(right, np.cumsum(hat.links.shape))
            solved = np.vstack(
                [*coefficients(leverage.solve, hat.links, by_group, by_level), by_slope]
            )
            between, signs = np.empty((width, width, *probes.shape[::-1])), probes.tocoo()
            for b, columns in enumerate(map(np.ascontiguousarray, np.split(solved, width, axis=1))):
                for a, part in enumerate(sums):
                    between[a, b] = part @ columns
            between[..., signs.col, signs.row] -= self._fitted[..., signs.col] * signs.data
            total += reduce(between.reshape(width, width, -1))
        return total

    def _probes(self) -> Iterator[Sparse]:
        """Their outer products add up to the identity: beyond the heaviest, only on average."""
        count, random = len(self._leverage.sizes), np.random.default_rng(self._leverage.seed)
        shares = self._own.diagonal() @ reciprocal(np.diag(self.mean))
        exact = np.argsort(-shares, kind="stable")[: count if self.is_exact else HEAVIEST]
        longest = max(self._own.size, len(self.mean) * sum(self._leverage.hat.links.shape))
        step, identity = max(BATCH_ENTRIES // longest, 4), sparse.eye_array(count, format="csr")
        yield from (identity[exact[first : first + step]] for first in range(0, len(exact), step))
        for first in range(0, 0 if self.is_exact else PROBES, step):
            signs = random.choice([-1.0, 1.0], (min(step, PROBES - first), count))
            signs[:, exact] = 0
            yield Sparse(signs / np.sqrt(PROBES))
