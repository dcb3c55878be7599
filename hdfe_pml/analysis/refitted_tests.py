"""Tests that fit a second model: a larger one for RESET, a smaller one for the score bootstrap."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.arrays import Floats, smallest_pivot, sums_by_code
from hdfe_pml.errors import DataError
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.fitting.least_squares import Gaussian
from hdfe_pml.fitting.refitting import NoEstimate, project, refit, with_columns
from hdfe_pml.runtime.passes import each, total
from hdfe_pml.variance.covariance import Ids
from hdfe_pml.variance.scores import EstimationScores


def with_squared_index(estimation: Estimation, is_whole: bool) -> EstimationScores:
    """The model with one more slope, on the square of its regressors' index or of the whole one.

    Neither has the offset.
    """
    optimum = estimation.optimum
    if is_whole:
        index = each(_less_offset, estimation.blocks, estimation.eta())
    else:
        index = each(_of_regressors, estimation.blocks, optimum.columns, optimum.point.slopes)
    centre = total(np.sum, index) / total(len, index) * estimation.dataset.model.has_intercept
    columns = each(_with_square, estimation.regressors(), index, centre)
    names, start = [*estimation.names, "the squared index"], np.append(estimation.slopes, 0)
    varies = total(_squares, index, centre) > 1e-20 * total(_squares, index, 0)
    try:
        larger = refit(estimation, estimation.blocks, columns, names, start) if varies else None
    except NoEstimate:
        larger = None
    if larger is None:
        raise DataError(
            "RESET has nothing to test: the squared index is collinear with the regressors and "
            "effects, as in a saturated model or with one dummy alone, or separates the zeros."
            + ' index="whole" squares the effects too, but rejects too often.'
            * (not is_whole and bool(estimation.dataset.model.effects))
        )
    return EstimationScores(larger)


def restricted_scores(
    estimation: Estimation, matrix: Floats, targets: Floats, cluster: Ids
) -> Floats:
    """Each cluster's pull on `matrix @ slopes`, at the fit that holds it to `targets`."""
    estimation.dataset.local_table("score_bootstrap()")
    optimum, width = estimation.optimum, len(estimation.positions)
    units = 1 / np.sqrt(np.diag(optimum.projection.gram)[:width])
    scaled = matrix @ optimum.basis * units
    norms = np.linalg.norm(scaled, axis=1)
    scaled = scaled / norms[:, None]
    fixed = units * np.linalg.lstsq(scaled, targets / norms, rcond=None)[0]
    free = units[:, None] * null_space(scaled)
    blocks = each(_with_fixed_part, estimation.blocks, optimum.columns, fixed)
    columns = each(Columns.combined, optimum.columns, free)
    names = [f"combination {number + 1}" for number in range(free.shape[1])]
    smaller = refit(estimation, blocks, columns, names)
    states = smaller.optimum.point.states
    projection = project(estimation, optimum.columns, states.field("weights"), units**-2)
    curvature = projection.gram[:width, :width] * units * units[:, None]
    if isinstance(smaller.family, Gaussian) and not smallest_pivot(curvature) > 0:
        # Far from the estimate its observed curvature can be negative. The expected one never is.
        states = each(smaller.family.evaluate, smaller.blocks, smaller.eta())
        projection = project(estimation, optimum.columns, states.field("weights"), units**-2)
    at_null = replace(
        optimum,
        point=optimum.point._replace(states=states),
        projection=projection,
    )
    restricted = replace(estimation, family=smaller.family, optimum=at_null)
    scores = EstimationScores(restricted, smaller.eta())
    if scores.is_exact:
        raise DataError("The model fits every observation exactly, so there is nothing to draw.")
    codes = scores.row_codes(cluster, "score_bootstrap()")
    pulls = scores.by_row() @ (matrix @ scores.influence[:width]).T
    sums = sums_by_code(pulls, codes, codes.max() + 1)
    relative = sums / np.maximum(np.linalg.norm(pulls, axis=0), 1e-300)
    if len(sums) <= len(matrix) or np.linalg.matrix_rank(relative, tol=1e-6) < len(matrix):
        raise DataError(
            f"The {len(sums):,} clusters of {'^'.join(cluster)!r} are too few to test "
            "these restrictions. Test fewer, or cluster on something finer."
        )
    return sums


def _less_offset(block: Block, eta: Floats) -> Floats:
    return eta if block.offset is None else eta - block.offset


def _of_regressors(block: Block, columns: Columns, slopes: Floats) -> Floats:
    return columns.combined(slopes[:, None]).dense[0] if len(slopes) else np.zeros(len(block))


def _squares(index: Floats, centre: float) -> float:
    return float(np.square(index - centre).sum())


def _with_square(columns: Columns, index: Floats, centre: float) -> Columns:
    return with_columns(columns, np.square(index - centre)[:, None])


def _with_fixed_part(block: Block, columns: Columns, slopes: Floats) -> Block:
    known = columns.combined(slopes[:, None]).dense[0]
    return replace(block, offset=known if block.offset is None else known + block.offset)
