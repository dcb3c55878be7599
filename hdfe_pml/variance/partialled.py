"""The columns less their projection on the effects, whole or a few rows at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.absorb.kernels import EVERY_PACK, residual_chunks
from hdfe_pml.arrays import Floats
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.fitting.points import State
from hdfe_pml.runtime.lanes import WIDTH, unpacked
from hdfe_pml.runtime.passes import Shards, each, joined


def partialled_columns(estimation: Estimation) -> Floats:
    """The columns less their projection on the effects. As long as the data."""
    return with_constant(estimation)[:, : len(estimation.positions)]


def with_constant(estimation: Estimation) -> Floats:
    """The same with a constant after them, and any lanes left in the last pack."""
    return joined(each(_partialled, *chunk_arguments(estimation)))


def chunk_arguments(estimation: Estimation) -> tuple[Shards[object], ...]:
    """What a pass gives to `score_chunks`."""
    optimum = estimation.optimum
    return estimation.blocks, optimum.columns, optimum.point.states, optimum.projection.coefficients


class Pull(NamedTuple):
    """A block's part of a `Nuisance`."""

    errors: Floats
    shared: Floats


def score_chunks(
    block: Block,
    columns: Columns,
    state: State,
    projection: Floats,
    pull: Pull | None = None,
    batch: slice = EVERY_PACK,
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Rows, their packed partialled-out columns with a constant after them, and their residuals.

    The product of the last two is the score. With a `pull`, the columns hold all of it.
    """
    for rows, work in residual_chunks(
        block.effects, columns, state.weights, projection, batch=batch
    ):
        work[max(columns.width // WIDTH - batch.start, 0) :, :, columns.width % WIDTH] = 1
        scores = state.weights[rows] * state.response[rows]
        if pull is not None:
            shared = np.pad(pull.shared, (0, WIDTH * len(projection) - len(pull.shared)))
            work *= scores[:, None]
            work -= shared.reshape(-1, 1, WIDTH)[batch] * pull.errors[rows, None]
            scores = np.ones(len(scores))
        yield rows, work, scores


def _partialled(block: Block, columns: Columns, state: State, projection: Floats) -> Floats:
    result = np.empty((len(block), WIDTH * len(projection)))
    for rows, work, _ in score_chunks(block, columns, state, projection):
        result[rows] = unpacked(work)
    return result
