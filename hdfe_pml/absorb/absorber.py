"""Weighted projection of columns on the effects.

Residuals are never stored. A projection is a packed matrix of coefficients, one row per level and
one lane per column, from which a pass recomputes the residuals. Coefficients found at other
weights are therefore a valid start, and every pass corrects the rounding of those before it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.blocks import NO_VALUES, Block, Columns, Effects
from hdfe_pml.absorb.conjugate_gradients import SHIFT, Accuracy
from hdfe_pml.absorb.couplings import Levels
from hdfe_pml.absorb.kernels import level_sums, residual_chunks, residual_moments
from hdfe_pml.absorb.levels import LevelMap
from hdfe_pml.absorb.system import NO_LEVELS, LevelSystem, Preconditioner
from hdfe_pml.arrays import Floats, reciprocal
from hdfe_pml.errors import ConvergenceError
from hdfe_pml.runtime.lanes import WIDTH, pack_count, unpacked
from hdfe_pml.runtime.passes import SERIAL, Shards, each, fetch, field_totals, stream, total

ROUNDING = 1e-14  # relative to a column as given, no residual is known better than this
CANCELLATION = 1e-4  # a sum of squares that shrinks by more is recomputed from the rows
MAX_REFINEMENTS = 12
ROWS_WITH_KEPT_FACTORS = 2**22  # beyond, a block that stands alone factors anew to save memory


class Regression(NamedTuple):
    """Columns, and perhaps a response in the lane after them, to project with some weights."""

    columns: Shards[Columns] | Columns
    weights: Shards[Floats]
    response: Shards[Floats] | Floats = NO_VALUES
    sizes: Shards[Floats] | None = None  # positive weights like these, if some are negative

    @property
    def positive_weights(self) -> Shards[Floats]:
        """Those to precondition and to scale by."""
        return self.weights if self.sizes is None else self.sizes


class _BlockMoments(NamedTuple):
    gram: Floats
    mass: float
    sums: Floats  # D'WU
    diagonal: Floats


@dataclass(frozen=True)
class Moments:
    """Cross-products of the residuals U that some coefficients leave."""

    regression: Regression
    coefficients: Shards[Floats]
    gram: Floats  # U'WU
    mass: float  # the sum of the weights
    parts: Shards[_BlockMoments]


class Projection(NamedTuple):
    """Coefficients on the levels, with what they leave."""

    coefficients: Shards[Floats]
    gram: Floats  # U'WU
    errors: Floats  # by lane: the estimated weighted sum of squared errors in U
    mass: float


class _Update(NamedTuple):
    coefficients: Floats
    explained: Floats
    errors: Floats
    passes: int
    preconditioner: Preconditioner


class Absorber:
    """Projects on the effects of a set of blocks, keeping its last preconditioner for reuse.

    Blocks that share no level are solved one by one, each in cache and with no exchange.
    """

    def __init__(self, blocks: Shards[Block], level_map: LevelMap, method: str) -> None:
        self.blocks, self.level_map = blocks, level_map
        self.effects: Shards[Effects] = blocks.field("effects")
        self.passes = 0
        self._keeps_factors = total(len, blocks) <= ROWS_WITH_KEPT_FACTORS
        self._system: Shards[LevelSystem] | LevelSystem
        self._preconditioner: Shards[Preconditioner] | Preconditioner | None = None
        layout = level_map.layout
        if level_map.independent:
            self._system = each(LevelSystem.of_block, blocks, layout, method)
        else:
            term_of = layout.position_of(np.arange(level_map.size))
            self._system = LevelSystem(
                Levels(self.effects, level_map.levels, term_of, layout), method
            )

    @property
    def description(self) -> str:
        """The preconditioner last used."""
        if isinstance(self._preconditioner, Shards):
            names = set(fetch(self._preconditioner.field("name")))
            return ", ".join(sorted(names - {NO_LEVELS} or names))  # a block may be empty
        return "none" if self._preconditioner is None else self._preconditioner.name

    def adopt(self, other: "Absorber") -> None:
        """Take the patches and factors of one on the same rows."""
        self._preconditioner = other._preconditioner

    def zeros(self, lanes: int) -> Shards[Floats]:
        """Coefficients to start from."""
        return each(_zeros, self.effects, pack_count(lanes))

    def moments(self, regression: Regression, coefficients: Shards[Floats]) -> Moments:
        """One pass over the rows."""
        parts = each(_block_moments, self.effects, *regression, coefficients)
        self.passes += 1
        gram, mass = field_totals(parts, "gram", "mass")
        return Moments(regression, coefficients, np.asarray(gram), mass, parts)

    def largest_level_mean(self, moments: Moments, lane: int) -> float:
        """The largest weighted mean, over any one level, of a lane's residuals."""
        sums = self.level_map.share(each(_lane_sums, moments.parts, lane))
        return max(stream(_largest_ratio, sums))

    def improve(
        self, moments: Moments, floors: Floats, reductions: Floats, refactor: bool
    ) -> Projection:
        """Solve until each lane's squared error is below its floor or shrunk by its reduction."""
        floors = (floors / moments.mass).reshape(-1, WIDTH)
        if refactor and isinstance(self._preconditioner, Shards) and self._keeps_factors:
            self._preconditioner = each(_spent, self._preconditioner)  # frees room for the new
        elif refactor and isinstance(self._preconditioner, Preconditioner):
            self._preconditioner = _spent(self._preconditioner)
        settings = floors, reductions.reshape(-1, WIDTH), self._preconditioner
        weights, sizes = moments.regression.weights, moments.regression.sizes
        if isinstance(self._system, Shards):
            arguments = self._system, weights, sizes, moments.parts, moments.coefficients
            updates = each(_improve_block, *arguments, *settings, self._keeps_factors)
            self._preconditioner = updates.field("preconditioner")
            explained, errors, passes = field_totals(updates, "explained", "errors", "passes")
            self.passes += round(passes / len(updates.parts))
            coefficients = updates.field("coefficients")
        else:
            whole = _BlockMoments(
                moments.gram,
                moments.mass,
                self._system.add_up(fetch(moments.parts.field("sums"))),
                self.level_map.add_up(moments.parts.field("diagonal")),
            )
            update = _solve(self._system, weights, sizes, whole, *settings)  # type: ignore[arg-type]
            self._preconditioner = update.preconditioner
            self.passes += update.passes
            explained, errors = update.explained, update.errors
            changes = [update.coefficients.take(at, axis=1) for at in self.level_map.levels]
            coefficients = each(np.add, moments.coefficients, weights.alongside(changes))
        return Projection(coefficients, moments.gram - explained, np.asarray(errors), moments.mass)

    def project(
        self,
        regression: Regression,
        start: Shards[Floats],
        tolerances: Floats | float,
        floors: Floats | float = 0.0,
        refactor: bool = True,
    ) -> Projection:
        """Project until each lane's error is within its tolerance of the residual that it leaves.

        A lane is also done once its squared error is below its floor.
        """
        coefficients = start
        for _ in range(MAX_REFINEMENTS):
            moments = self.moments(regression, coefficients)
            before = np.diag(moments.gram)
            floors = np.maximum(floors, ROUNDING**2 * before)
            targets = np.square(tolerances) * before + floors
            projection = self.improve(moments, targets, np.zeros(len(before)), refactor)
            coefficients, refactor = projection.coefficients, False
            cancelled = np.diag(projection.gram) < CANCELLATION * before
            cancelled &= (before > 1e6 * floors) & (np.asarray(tolerances) > 0)
            unsolved = ~(projection.errors <= 1e4 * targets)
            if not cancelled.any() and not unsolved.any():
                return projection
        raise ConvergenceError(
            "The projection on the effects did not converge: they are very weakly connected. "
            'Try Solver(method="cholesky"), or absorb fewer effects.'
        )

    def triangle(self, regression: Regression, coefficients: Shards[Floats]) -> Floats:
        """R with R'R = U'WU, by QR. It resolves twice the digits that U'WU does, but is slower."""
        rows = regression.columns, regression.positive_weights, regression.response
        parts = fetch(each(_triangle, self.effects, *rows, coefficients))
        return _stacked_triangle(*parts)


def residuals(
    effects: Effects,
    columns: Columns,
    weights: Floats,
    response: Floats,
    coefficients: Floats,
    combinations: Floats,
) -> Floats:
    """A block's U @ combinations. Lanes beyond the last row of `combinations` are left out."""
    result = np.empty((len(weights), *combinations.shape[1:]))
    for rows, work in residual_chunks(effects, columns, weights, coefficients, response):
        result[rows] = unpacked(work)[:, : len(combinations)] @ combinations
    return result


def _triangle(
    effects: Effects, columns: Columns, weights: Floats, response: Floats, coefficients: Floats
) -> Floats:
    triangle = np.zeros((WIDTH * len(coefficients),) * 2)
    for rows, work in residual_chunks(effects, columns, weights, coefficients, response):
        scaled = unpacked(work) * np.sqrt(weights[rows, None])
        triangle = _stacked_triangle(triangle, scaled)
    return triangle


def _stacked_triangle(*matrices: Floats) -> Floats:
    return np.asarray(np.linalg.qr(np.vstack(matrices), mode="r"))


def _spent(preconditioner: Preconditioner) -> Preconditioner:
    return preconditioner._replace(apply=np.copy, is_spent=True)


def _zeros(effects: Effects, packs: int) -> Floats:
    return np.zeros((packs, effects.level_count, WIDTH))


def _block_moments(
    effects: Effects,
    columns: Columns,
    weights: Floats,
    response: Floats,
    sizes: Floats | None,
    coefficients: Floats,
) -> _BlockMoments:
    gram, sums = residual_moments(effects, columns, response, weights, coefficients)
    sizes = weights if sizes is None else sizes
    return _BlockMoments(gram, float(sizes.sum()), sums, level_sums(effects, sizes, 2))


def _lane_sums(moments: _BlockMoments, lane: int) -> Floats:
    return np.stack([moments.sums[lane // WIDTH, :, lane % WIDTH], moments.diagonal])


def _largest_ratio(sums: Floats) -> float:
    return float(np.abs(sums[0] * reciprocal(sums[1])).max(initial=0))


def _improve_block(
    system: LevelSystem,
    weights: Floats,
    sizes: Floats | None,
    moments: _BlockMoments,
    coefficients: Floats,
    floors: Floats,
    reductions: Floats,
    preconditioner: Preconditioner | None,
    keep_factor: bool,
) -> _Update:
    alone: Shards[Floats] = Shards([weights], SERIAL)
    positive = None if sizes is None else alone.alongside([sizes])
    update = _solve(system, alone, positive, moments, floors, reductions, preconditioner)
    kept = update.preconditioner if keep_factor else _spent(update.preconditioner)
    return update._replace(coefficients=coefficients + update.coefficients, preconditioner=kept)


def _solve(
    system: LevelSystem,
    weights: Shards[Floats],
    sizes: Shards[Floats] | None,
    moments: _BlockMoments,
    floors: Floats,
    reductions: Floats,
    preconditioner: Preconditioner | None,
) -> _Update:
    sums, diagonal = moments.sums, moments.diagonal
    understatement = 1.0 if preconditioner is None else preconditioner.understatement
    if preconditioner is None or preconditioner.is_spent:
        patches = preconditioner and preconditioner.patches
        preconditioner = system.preconditioner(sizes or weights, diagonal, patches)
        preconditioner = preconditioner._replace(understatement=understatement)
        # A rough answer from an exact factor needs no pass to check it.
        if preconditioner.is_exact and sizes is None and reductions.all():
            values, unknown = preconditioner.apply(sums), np.full(floors.size, np.inf)
            return _Update(values, _explained(values, sums), unknown, 0, preconditioner)
    accuracy = Accuracy(floors * moments.mass, reductions)
    solution, preconditioner = system.solve(
        weights, sizes or weights, diagonal, sums, accuracy, preconditioner
    )
    values, residuals, errors, passes, _ = solution
    explained = _explained(values, sums + residuals + values * (SHIFT * diagonal[:, None]))
    return _Update(values, explained, errors.ravel(), passes, preconditioner)


def _explained(values: Floats, before_and_after: Floats) -> Floats:
    """The fall in U'WU, from the sum of D'WU before and after. Exact, however rough the solve."""
    cross = unpacked(values).T @ unpacked(before_and_after)
    return (cross + cross.T) / 2
