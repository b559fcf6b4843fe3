"""Preconditioned L-BFGS, one step a call. The caller evaluates the metric between calls."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from .normal import AS_IS, Normal, apply_blocks, solve
from .simd import LANES, add_scaled, aligned, dot, inlined, kernel, load, store

_MEMORY = 8
"""Pairs of a step and its change of gradient. More gain nothing behind so good a preconditioner."""
_RETREAT = 0.35
"""The share of an uphill step that is kept."""
_LEAST_CURVATURE = 0.05
"""Of the slope along a step. A pair that curves less would spoil the history."""


class Descent(NamedTuple):
    """A point or step is [2, coefficient]: itself, and the prior's gradient Λ·itself."""

    point: Singles
    gradient: Singles
    """Of the data's metric, written by the caller."""
    last_gradient: Singles
    steps: Singles
    changes: Singles
    """Of the total gradient over each step."""
    work: Singles
    inverse_curvatures: Floats
    """[pair]: 1/(step·change)."""
    amounts: Floats
    """[pair]: the recursion's own coefficients."""
    pair_count: Ints
    """[1], like the next two, so that kernels can write it."""
    last_value: Floats
    stepped: Ints


def make_descent(size: int) -> Descent:
    """With no history, for states of `size` floats."""
    vector, pairs = (size,), (_MEMORY, size)
    return Descent(
        aligned((2, size)),
        aligned(vector),
        aligned(vector),
        aligned((_MEMORY, 2, size)),
        aligned(pairs),
        aligned(vector),
        np.zeros(_MEMORY),
        np.zeros(_MEMORY),
        np.zeros(1, np.int64),
        np.zeros(1),
        np.zeros(1, np.int64),
    )


def forget(descent: Descent) -> None:
    """Drop the history, as is needed when the metric changes."""
    descent.pair_count[0] = descent.stepped[0] = 0


@inlined
def _scale(target: Singles, factor: float, source: Singles) -> None:
    for at in range(0, source.size, LANES):
        store(target, at, factor * load(source, at))


@kernel
def start_from_tilts(descent: Descent, tilts: Singles) -> None:
    """Make the state flat but for the tilts [tip or tilt, lenslet]."""
    descent.point[0, :] = 0
    add_scaled(descent.point, tilts.shape[1], 1.0, tilts, 0, tilts.size)


@kernel
def first_step(descent: Descent, normal: Normal) -> float:
    """A Gauss–Newton step from any point, whose prior gradient need not be known.

    Returns the change in the data's metric that the quadratic model predicts.
    """
    point, gradient, right, step = descent.point, descent.gradient, descent.work, descent.steps[0]
    size = len(gradient)
    _scale(step[0], -1.0, point[0])
    apply_blocks(normal.curvature, AS_IS, 1.0, point[0], gradient, -1.0, right)
    solve(normal, right, point[0], point[1])
    add_scaled(step[0], 0, 1.0, point[0], 0, size)
    descent.pair_count[0] = descent.stepped[0] = 0
    # At the new point the model's gradient is −Λ·point.
    return (dot(gradient, 0, step[0], 0, size) - dot(point[1], 0, step[0], 0, size)) / 2


@kernel
def next_step(descent: Descent, normal: Normal, data_value: float) -> float:
    """Step on, or back if the last step went uphill. Returns the decrease it expects, or infinity after a retreat."""
    point, gradient, work, stepped = descent.point, descent.gradient, descent.work, descent.stepped[0]
    steps, changes, size = descent.steps, descent.changes, len(descent.gradient)
    inverse_curvatures, amounts = descent.inverse_curvatures, descent.amounts
    value = data_value + dot(point[0], 0, point[1], 0, size) / 2
    pairs = descent.pair_count[0]
    step = steps[pairs % _MEMORY]
    if stepped and not value <= descent.last_value[0]:
        add_scaled(point, 0, _RETREAT - 1, step, 0, 2 * size)
        _scale(step, _RETREAT, step)
        return np.inf
    add_scaled(gradient, 0, 1.0, point[1], 0, size)
    if stepped:
        change = changes[pairs % _MEMORY]
        _scale(change, -1.0, descent.last_gradient)
        add_scaled(change, 0, 1.0, gradient, 0, size)
        curvature = dot(change, 0, step[0], 0, size)
        if curvature > -_LEAST_CURVATURE * dot(descent.last_gradient, 0, step[0], 0, size):
            inverse_curvatures[pairs % _MEMORY] = 1 / curvature
            pairs += 1
    _scale(descent.last_gradient, 1.0, gradient)
    _scale(work, -1.0, gradient)
    oldest = max(0, pairs - _MEMORY + 1)
    for pair in range(pairs - 1, oldest - 1, -1):
        slot = pair % _MEMORY
        amounts[slot] = inverse_curvatures[slot] * dot(steps[slot, 0], 0, work, 0, size)
        add_scaled(work, 0, -amounts[slot], changes[slot], 0, size)
    step = steps[pairs % _MEMORY]
    solve(normal, work, step[0], step[1])
    for pair in range(oldest, pairs):
        slot = pair % _MEMORY
        amount = amounts[slot] - inverse_curvatures[slot] * dot(changes[slot], 0, step[0], 0, size)
        add_scaled(step, 0, amount, steps[slot], 0, 2 * size)
    add_scaled(point, 0, 1.0, step, 0, 2 * size)
    descent.pair_count[0], descent.last_value[0], descent.stepped[0] = pairs, value, 1
    return -dot(gradient, 0, step[0], 0, size) / 2
