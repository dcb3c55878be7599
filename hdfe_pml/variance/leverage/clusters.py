"""Each cluster's own block of the hat matrix, for the regressors and the effects together."""

from collections.abc import Iterator

import numpy as np

from hdfe_pml.arrays import Floats, Integers, boundaries
from hdfe_pml.errors import DataError, plural
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.runtime.passes import each, joined
from hdfe_pml.runtime.progress import report
from hdfe_pml.variance.leverage import planning
from hdfe_pml.variance.leverage.hat import Hat, Solve
from hdfe_pml.variance.leverage.inverses import DenseInverse, IterativeInverse
from hdfe_pml.variance.leverage.spectra import (
    NO_GAP,
    Spectra,
    lanczos,
    sketched_inverse,
    spectra_of_inverse,
)
from hdfe_pml.variance.partialled import partialled_columns

BATCH_ENTRIES, BATCH_ROWS, BATCH_CLUSTERS, PROBES_AT_ONCE = 2**20, 2**17, 32, 16
FLAT = 1e-8  # the least share of the expected curvature that a residual is scaled by


class Leverage:
    """Vectors are on the fit's rows, in the blocks' order, and scaled by `roots`.

    `copies` is how many separate clusters each row stands for, under frequency weights.
    """

    def __init__(
        self,
        estimation: Estimation,
        clusters: Integers,
        copies: Floats | None,
        seed: int,
        lanes: int,
    ) -> None:
        self.clusters, self.copies, self.seed = clusters, copies, seed
        self.sizes, self._blocks = np.bincount(clusters), estimation.blocks
        weights, self.is_expected = _curvature(estimation)
        self.roots, states = np.sqrt(weights), estimation.optimum.point.states
        scores = joined(states.field("weights")) * joined(states.field("response"))
        self.residuals = scores / self.roots
        hat = Hat.of(estimation.blocks, estimation.level_map, self.roots, trends=True)
        self.plan = plan = planning.cheapest_plan(hat, clusters, lanes)
        if plan.seconds > planning.LONGEST:
            raise _too_large(estimation, self.sizes)
        self.hat, self._order = plan.hat, np.argsort(clusters, kind="stable")
        self._starts = boundaries(self.sizes)
        report("the effects' leverages")
        self.solve: Solve = (
            IterativeInverse(estimation, weights)
            if plan.panels is None
            else DenseInverse(plan.hat, plan.panels, estimation.blocks.runner)
        )
        # The fit's own projection is too rough to tell a gap from none.
        columns = partialled_columns(estimation) * self.roots[:, None]
        columns /= np.linalg.norm(columns, axis=0)
        self.regressors = np.linalg.qr(self._left_by_effects(columns))[0]
        self.replicates = list[Floats]()  # of (I - H)⁻¹ times the residuals, if that is random
        batches = list(self._small_batches())
        self._spectra = (
            self._sketched(batches)
            if plan.is_sketched
            else each(self._exact, self._blocks.alongside(batches)).parts
        )
        gaps = [spectra.gaps[spectra.gaps > NO_GAP].min(initial=1) for spectra in self._spectra]
        self.smallest_gap = float(min(gaps, default=1))  # of large clusters, once they are adjusted

    def adjusted(self, vectors: Floats, power: float) -> tuple[Floats, Floats]:
        """Each cluster's rows times (I - H)^-power, and the part that the cluster alone fits."""
        kept, lost = np.empty((2, *vectors.shape))
        for spectra in self._spectra:
            kept[spectra.rows], lost[spectra.rows] = spectra.apply(vectors[spectra.rows], power)
        large = np.flatnonzero(~self.plan.is_small)
        shares = np.cumsum(np.maximum(self.sizes[large] / BATCH_ROWS, 1 / BATCH_CLUSTERS))
        for batch in filter(len, np.split(large, np.flatnonzero(np.diff(np.ceil(shares))) + 1)):
            report(f"the leverage of cluster {batch[0] + 1:,} of {len(self.sizes):,}")
            rows = np.concatenate([self._order[slice(*self._starts[g : g + 2])] for g in batch])
            times, width = self._own_part(rows, self.sizes[batch]), BATCH_ENTRIES // len(rows) + 1
            for first in range(0, vectors.shape[1], width):
                at = rows, slice(first, first + width)
                kept[at], lost[at], gap = lanczos(times, self.sizes[batch], vectors[at], power)
                self.smallest_gap = min(self.smallest_gap, gap)
        return kept, lost

    def _left_by_effects(self, vectors: Floats) -> Floats:
        return vectors - self.hat.times(self.solve, vectors) if vectors.size else vectors

    def _own_part(self, rows: Integers, sizes: Integers) -> Solve:
        of_effects = self.hat.own_part(self.solve, rows, np.repeat(np.arange(len(sizes)), sizes))
        cuts = np.cumsum(sizes)[:-1]
        regressors = np.split(self.regressors[rows], cuts)

        def times(vectors: Floats) -> Floats:
            pairs = zip(regressors, np.split(vectors, cuts), strict=True)
            fitted = of_effects(vectors) + np.concatenate([q @ (q.T @ part) for q, part in pairs])
            return fitted if self.copies is None else fitted / self.copies[rows, None]

        return times

    def _small_batches(self) -> Iterator[Integers]:
        """The rows of clusters of one size, a line for each."""
        is_small, width = self.plan.is_small, self.regressors.shape[1]
        for size in np.unique(self.sizes[is_small]):
            chosen = np.flatnonzero(is_small & (self.sizes == size))
            count = BATCH_ENTRIES / (size * (size + width) + self.plan.entries[chosen].mean())
            for batch in np.array_split(chosen, -(-len(chosen) // int(count + 1))):
                yield self._order[self._starts[batch, None] + np.arange(size)]

    def _known_part(self, rows: Integers) -> Floats:
        regressors = self.regressors[rows]
        return self.hat.within_blocks(rows) + regressors @ regressors.mT

    def _exact(self, rows: Integers) -> Spectra:
        assert isinstance(self.solve, DenseInverse)
        leverages, directions = np.linalg.eigh(self._known_part(rows) + self.solve.blocks(rows))
        return self._per_copy(Spectra(rows, 1 - leverages, directions))

    def _per_copy(self, spectra: Spectra) -> Spectra:
        if self.copies is None:
            return spectra
        return spectra._replace(gaps=1 - (1 - spectra.gaps) / self.copies[spectra.rows])

    def _sketched(self, batches: list[Integers]) -> list[Spectra]:
        """Project random columns, as Kline, Saggio and Sølvsten (2020) do for single rows."""
        random, rounds = np.random.default_rng(self.seed), planning.ROUNDS
        means = [np.zeros((*rows.shape, rows.shape[1])) for rows in batches]
        for number in range(1, rounds + 1):
            report(f"randomised leverages, round {number} of {rounds}")
            self.replicates.append(self.residuals.copy())
            sketches = self._blocks.alongside(self._sketches(batches, random))
            inverses = each(self._inverse, self._blocks.alongside(batches), sketches).parts
            for rows, mean, inverse in zip(batches, means, inverses, strict=True):
                mean += inverse / rounds
                self.replicates[-1][rows] = (inverse @ self.residuals[rows, None])[..., 0]
        spectra = each(spectra_of_inverse, *map(self._blocks.alongside, (batches, means)))
        return [self._per_copy(part) for part in spectra.parts]

    def _sketches(self, batches: list[Integers], random: np.random.Generator) -> list[Floats]:
        """Sums of squares of what the levels fit of random columns, and of what is left."""
        sums, local = [np.zeros((2, *r.shape, r.shape[1])) for r in batches], self.hat.local
        for _ in range(planning.PROBES // PROBES_AT_ONCE):
            left = random.standard_normal((len(self.roots), PROBES_AT_ONCE))
            left -= local @ (local.T @ left) + self.regressors @ (self.regressors.T @ left)
            fitted = self.hat.times(self.solve, left)
            left -= fitted
            each(_add_squares, *map(self._blocks.alongside, (batches, sums)), fitted, left)
        return sums

    def _inverse(self, rows: Integers, sums: Floats) -> Floats:
        fitted, left = sums / planning.PROBES
        return sketched_inverse(fitted + self._known_part(rows), left, planning.PROBES)


def _add_squares(rows: Integers, sums: Floats, *columns: Floats) -> None:
    for target, values in zip(sums, columns, strict=True):
        part = values[rows]
        target += part @ part.mT


def _curvature(estimation: Estimation) -> tuple[Floats, bool]:
    """The observed one, or the expected one if that is negative on some row."""
    family, blocks = estimation.family, estimation.blocks
    observed = joined(estimation.optimum.point.states.field("weights"))
    expected = joined(each(family.evaluate, blocks, estimation.eta()).field("weights"))
    is_signed = bool((observed < 0).any())
    return np.maximum(expected if is_signed else observed, FLAT * expected + 1e-300), is_signed


def _too_large(estimation: Estimation, sizes: Integers) -> DataError:
    return DataError(
        f"The leverages would take too long or too much memory: there are "
        f"{estimation.level_map.size:,} levels beyond the largest effect, and "
        f"{plural(len(sizes), 'cluster')} of up to {plural(sizes.max(), 'row')}. Use Bootstrap "
        "with the same cluster, or clustered errors if effective_clusters() is high."
    )
