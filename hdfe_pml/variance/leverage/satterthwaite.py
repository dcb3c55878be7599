"""The moments of a leverage-adjusted variance, if residuals were independent, normal and alike.

Its entry for statistics a and b is a quadratic form in the residuals. Ω holds the products
pₐ'(I - H)p_b of the adjusted loadings of every two clusters (Pustejovsky and Tipton 2018).
"""

from collections.abc import Callable, Iterator
from operator import matmul

import numpy as np
from scipy import sparse

from hdfe_pml.arrays import Floats
from hdfe_pml.variance.leverage.clusters import Leverage
from hdfe_pml.variance.leverage.hat import Sparse, coefficients

EXACT_SECONDS = 1.0  # as `planning` counts them
HEAVIEST, PROBES, BATCH_ENTRIES = 64, 32, 2**21
Reduce = Callable[[Floats], Floats]  # sums a quadratic function over a stack of square matrices


def all_products(stack: Floats) -> Floats:
    """Of every two entries."""
    flat = stack.reshape(len(stack), -1)
    return (flat.T @ flat).reshape(stack.shape[1:] * 2)


def traces(stack: Floats) -> Floats:
    """tr(Ω²) + (tr Ω)², which is the summed variance of all entries."""
    return np.asarray(
        np.einsum("gab,gba", stack, stack) + np.square(np.einsum("gaa->g", stack)).sum()
    )


class QuadraticForm:
    """For the statistics whose loadings, as `Leverage.adjusted` leaves them, are these columns."""

    def __init__(self, leverage: Leverage, adjusted: Floats, residual: Floats) -> None:
        """`residual` is each cluster's own block of I - H times `adjusted`."""
        self._leverage, self._adjusted, rows = leverage, adjusted, np.arange(len(adjusted))
        self._members = Sparse((np.ones(len(rows)), (leverage.clusters, rows)))
        self._own = self._by_cluster(adjusted, residual)
        self._fitted = self._by_cluster(adjusted, adjusted) - self._own
        self.mean = self._own.sum(axis=0)
        hat, width = leverage.hat, adjusted.shape[1]
        each_probe = leverage.plan.solve_seconds + 1e-9 * width * (hat.levels.nnz + len(rows))
        self.is_exact = len(self._own) <= 2 * (HEAVIEST + PROBES) or (
            len(self._own) * width * each_probe <= EXACT_SECONDS
        )

    def _by_cluster(self, first: Floats, second: Floats) -> Floats:
        return np.stack([self._members @ (second * column[:, None]) for column in first.T], 1)

    def sum_of(self, reduce: Reduce) -> Floats:
        """Over all pairs of clusters."""
        leverage, hat = self._leverage, self._leverage.hat
        copies = np.ones(len(self._own)) if leverage.copies is None else leverage.copies
        roots = np.sqrt(copies)[:, None, None]
        total = reduce(self._own / roots) + reduce(self._fitted * np.sqrt(1 - roots**-2))
        sums = []
        for column in self._adjusted.T:
            weighted = sparse.diags_array(copies**-0.5) @ self._members.multiply(column).tocsr()
            sums.append([weighted @ part for part in (hat.local, hat.levels, leverage.regressors)])
        for probes in self._probes():
            between = -self._fitted[..., None] * probes[:, None, None]
            by_group, by_level, by_slope = (
                np.hstack([part.T @ probes for part in parts]) for parts in zip(*sums, strict=True)
            )
            solved = *coefficients(leverage.solve, hat.links, by_group, by_level), by_slope
            for a, parts in enumerate(sums):
                between[:, a] += np.reshape(sum(map(matmul, parts, solved)), between[:, a].shape)
            total += reduce(np.moveaxis(between, 3, 0).reshape(-1, *self.mean.shape))
        return total

    def _probes(self) -> Iterator[Floats]:
        """Columns whose outer products add up to the identity: exactly, or beyond the heaviest
        clusters on average.
        """
        count, random = len(self._own), np.random.default_rng(self._leverage.seed)
        shares = np.einsum("gaa->ga", self._own) / np.maximum(np.diag(self.mean), 1e-300)
        exact = np.argsort(-shares.sum(axis=1), kind="stable")[
            : count if self.is_exact else HEAVIEST
        ]
        step = max(
            BATCH_ENTRIES
            // max(self._own.size, len(self.mean) * self._leverage.hat.links.shape[0]),
            4,
        )
        for first in range(0, len(exact), step):
            yield 1.0 * (np.arange(count)[:, None] == exact[first : first + step])
        for first in range(0, 0 if self.is_exact else PROBES, step):
            signs = random.choice([-1.0, 1.0], (count, min(step, PROBES - first)))
            signs[exact] = 0
            yield signs / np.sqrt(PROBES)
