"""Preconditioned conjugate gradients for several right-hand sides of a singular system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdfe_pml.arrays import Floats
from hdfe_pml.runtime.compiling import kernel
from hdfe_pml.runtime.lanes import WIDTH, add_to, load, store, zero

Operator = Callable[[Floats], Floats]

# Rounding leaves part of the right-hand side outside the system's range. Iterating on once that
# part dominates sends the solution off along the null space, so a lane stops well before.
DEEPEST_REDUCTION = 1e-21
DIVERGENCE = 1e8


class Solution(NamedTuple):
    """Packed solutions and residuals, with an estimate of each lane's squared error."""

    values: Floats
    residuals: Floats
    errors: Floats
    passes: int


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    right: Floats,
    floors: Floats,
    reductions: Floats,
    max_passes: int,
) -> Solution:
    """Iterate until each lane's squared error is below its floor or has shrunk by its reduction.

    Errors are in the system's own norm: the weighted sum of squared errors in the fitted values.
    """
    values, residuals = np.zeros_like(right), right.copy()
    directions = precondition(residuals)
    errors = _dots(residuals, directions)
    targets = np.maximum(floors, np.maximum(reductions, DEEPEST_REDUCTION) * errors)
    packs = np.flatnonzero((errors > targets).any(axis=1))
    if not len(packs):
        return Solution(values, residuals, errors, 0)
    values[packs], residuals[packs], errors[packs], passes = _iterate(
        multiply,
        precondition,
        Solution(values[packs], residuals[packs], errors[packs], 0),
        directions[packs],
        targets[packs],
        # Lanes that are done share the passes of the others, so they gain digits for free.
        np.maximum(1e-2 * floors, DEEPEST_REDUCTION * errors)[packs],
        max_passes,
    )
    return Solution(values, residuals, errors, passes)


def _iterate(
    multiply: Operator,
    precondition: Operator,
    start: Solution,
    directions: Floats,
    targets: Floats,
    limits: Floats,
    max_passes: int,
) -> Solution:
    values, residuals, energy, passes = start
    lowest, moving = energy, energy > limits
    failed = np.zeros_like(moving)
    first_energy, first_residuals = energy, residuals.copy()
    # The residual understates the error by up to the condition number, which a long run reveals.
    caution = 1.0
    while passes < max_passes and (moving & (energy * caution > targets)).any():
        products = multiply(directions)
        curvature = _dots(directions, products)
        moving &= curvature > 0
        steps = np.divide(energy, curvature, out=np.zeros_like(energy), where=moving)
        _advance(steps, directions, products, values, residuals)
        preconditioned = precondition(residuals)
        previous, energy = energy, _dots(residuals, preconditioned)
        failed |= ~(energy <= DIVERGENCE * np.maximum(lowest, limits))
        lowest = np.minimum(lowest, energy)
        moving &= ~failed & (energy > limits)
        ratios = np.divide(energy, previous, out=np.zeros_like(energy), where=moving)
        _turn(ratios, preconditioned, directions)
        passes += 1
        caution = max(1.0, passes / 20) ** 2
    if failed.any():
        # Start those lanes again, and stop them short of where rounding took over.
        start = Solution(np.zeros_like(values), first_residuals, first_energy, passes)
        limits = np.where(failed, 100 * np.maximum(lowest, limits), limits)
        directions = precondition(first_residuals)
        return _iterate(multiply, precondition, start, directions, targets, limits, max_passes)
    return Solution(values, residuals, np.abs(energy), passes)


def _dots(left: Floats, right: Floats) -> Floats:
    dots = np.empty((len(left), WIDTH))
    _lane_dots(left, right, dots)
    return dots


@kernel
def _lane_dots(left: Floats, right: Floats, dots: Floats) -> None:
    levels = left.shape[1]
    for pack in range(len(left)):
        dot = zero()
        for row in range(pack * levels, (pack + 1) * levels):
            dot = dot + load(left, row) * load(right, row)
        store(dots, pack, dot)


@kernel
def _advance(
    steps: Floats, directions: Floats, products: Floats, values: Floats, residuals: Floats
) -> None:
    levels = values.shape[1]
    for pack in range(len(steps)):
        step = load(steps, pack)
        for row in range(pack * levels, (pack + 1) * levels):
            add_to(values, row, load(directions, row) * step)
            store(residuals, row, load(residuals, row) - load(products, row) * step)


@kernel
def _turn(ratios: Floats, preconditioned: Floats, directions: Floats) -> None:
    levels = directions.shape[1]
    for pack in range(len(ratios)):
        ratio = load(ratios, pack)
        for row in range(pack * levels, (pack + 1) * levels):
            store(directions, row, load(preconditioned, row) + load(directions, row) * ratio)
