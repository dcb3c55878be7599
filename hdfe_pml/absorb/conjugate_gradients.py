"""Preconditioned conjugate gradients for several right-hand sides of a singular system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.runtime.compiling import kernel
from hdfe_pml.runtime.lanes import WIDTH, add_to, aligned_copy, load, store, zero

Operator = Callable[[Floats], Floats]

# Rounding leaves part of the right-hand side outside the system's range. Iterating on once that
# part dominates sends the solution off along the null space, so a lane stops well before.
DEEPEST_REDUCTION = 1e-21
DIVERGENCE = 1e8
_MOVING, _DONE, _DIVERGED = range(3)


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
    directions = precondition(right)
    errors = _dots(right, directions)
    targets = np.maximum(floors, np.maximum(reductions, DEEPEST_REDUCTION) * errors)
    needed = (errors > targets).any(axis=1)
    if not needed.any():
        return Solution(np.zeros_like(right), right, errors, 0)
    # Lanes that are done share the passes of the others, so they gain digits for free.
    limits = np.maximum(1e-2 * floors, DEEPEST_REDUCTION * errors)
    if needed.all():
        return _iterate(multiply, precondition, right, directions, targets, limits, max_passes)
    values, residuals = np.zeros_like(right), right.copy()
    chosen = right[needed], directions[needed], targets[needed], limits[needed]
    solution = _iterate(multiply, precondition, *chosen, max_passes)
    values[needed], residuals[needed], errors[needed], passes = solution
    return Solution(values, residuals, errors, passes)


def _iterate(
    multiply: Operator,
    precondition: Operator,
    right: Floats,
    directions: Floats,
    targets: Floats,
    limits: Floats,
    max_passes: int,
) -> Solution:
    values, residuals, directions = np.zeros_like(right), right.copy(), aligned_copy(directions)
    energy = _dots(right, directions)
    lowest, curvature = energy.copy(), np.zeros_like(energy)
    state = np.where(energy > limits, _MOVING, _DONE)
    passes = 0
    while passes < max_passes:
        products = multiply(directions)
        _advance(state, energy, curvature, directions, products, values, residuals)
        passes += 1
        # The residual understates the error by up to the condition number, which a long run shows.
        wanted = targets / max(1.0, passes / 20) ** 2
        lanes = state, energy, curvature, lowest, limits, wanted
        if _turn(*lanes, products, residuals, precondition(residuals), directions):
            break
    if (state == _DIVERGED).any():
        # Start again, and stop those lanes short of where rounding took over.
        limits = np.where(state == _DIVERGED, 100 * np.maximum(lowest, limits) + 1e-300, limits)
        arguments = right, precondition(right), targets, limits, max(max_passes - passes, 1)
        again = _iterate(multiply, precondition, *arguments)
        return again._replace(passes=passes + again.passes)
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
    state: Integers,
    energy: Floats,
    curvature: Floats,
    directions: Floats,
    products: Floats,
    values: Floats,
    residuals: Floats,
) -> None:
    """Step to the minimum along the directions. Leaves the step lengths in `energy`."""
    _lane_dots(directions, products, curvature)
    levels = values.shape[1]
    for pack in range(len(values)):
        for lane in range(WIDTH):
            if state[pack, lane] == _MOVING and not curvature[pack, lane] > 0:
                state[pack, lane] = _DONE
            moving = state[pack, lane] == _MOVING
            curvature[pack, lane] = 1 / curvature[pack, lane] if moving else 0.0
            energy[pack, lane] = energy[pack, lane] * curvature[pack, lane] if moving else 0.0
        step = load(energy, pack)
        for row in range(pack * levels, (pack + 1) * levels):
            add_to(values, row, load(directions, row) * step)
            store(residuals, row, load(residuals, row) - load(products, row) * step)


@kernel
def _turn(
    state: Integers,
    energy: Floats,
    inverse_curvature: Floats,
    lowest: Floats,
    limits: Floats,
    wanted: Floats,
    products: Floats,
    residuals: Floats,
    preconditioned: Floats,
    directions: Floats,
) -> bool:
    """Choose the next directions, in a way that lets the preconditioner vary. True if done."""
    levels, finished = directions.shape[1], True
    _lane_dots(preconditioned, products, energy)
    for pack in range(len(directions)):
        ratio = load(energy, pack) * load(inverse_curvature, pack)
        for row in range(pack * levels, (pack + 1) * levels):
            store(directions, row, load(preconditioned, row) - load(directions, row) * ratio)
    _lane_dots(residuals, preconditioned, energy)
    for pack in range(len(directions)):
        for lane in range(WIDTH):
            at = pack, lane
            if state[at] == _MOVING:
                if not energy[at] <= DIVERGENCE * max(lowest[at], limits[at]):
                    state[at] = _DIVERGED
                elif energy[at] <= limits[at]:
                    state[at] = _DONE
                else:
                    lowest[at] = min(lowest[at], energy[at])
                    finished &= energy[at] <= wanted[at]
    return finished
