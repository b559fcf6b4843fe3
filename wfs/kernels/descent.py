"""Preconditioned L-BFGS. The caller evaluates the metric before each step, and preconditions in the middle of it."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from ..compiled.compiling import inlined, kernel
from ..compiled.simd import LANES, add_scaled, aligned, dot, load, store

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
    """What is to be preconditioned."""
    direction: Singles
    """The step that this gives."""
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
        aligned((2, size)),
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
def plan_step(descent: Descent, data_value: float) -> bool:
    """Make `work`; or, if the last step went uphill, take most of it back and return False."""
    point, gradient, work, stepped = descent.point, descent.gradient, descent.work, descent.stepped[0]
    steps, changes, size = descent.steps, descent.changes, len(descent.gradient)
    value = data_value + dot(point, 0, point, size, size) / 2
    pairs = descent.pair_count[0]
    step, change = steps[pairs % _MEMORY], changes[pairs % _MEMORY]
    if stepped and not value <= descent.last_value[0]:
        add_scaled(point, 0, _RETREAT - 1, step, 0, 2 * size)
        _scale(step, _RETREAT, step)
        return False
    slope = dot(descent.last_gradient, 0, step, 0, size)
    for at in range(0, size, LANES):
        total = load(gradient, at) + load(point, size + at)
        store(change, at, total - load(descent.last_gradient, at))
        store(descent.last_gradient, at, total)
        store(work, at, total)
    curvature = dot(change, 0, step, 0, size)
    if stepped and curvature > -_LEAST_CURVATURE * slope:
        descent.inverse_curvatures[pairs % _MEMORY] = 1 / curvature
        pairs += 1
    for pair in range(pairs - 1, max(0, pairs - _MEMORY + 1) - 1, -1):
        slot = pair % _MEMORY
        descent.amounts[slot] = descent.inverse_curvatures[slot] * dot(steps[slot], 0, work, 0, size)
        add_scaled(work, 0, -descent.amounts[slot], changes[slot], 0, size)
    descent.pair_count[0], descent.last_value[0] = pairs, value
    return True


@kernel
def take_step(descent: Descent) -> float:
    """Step on, once `direction` is −(H + Λ)⁻¹·`work`. Returns the decrease that it expects."""
    direction, size, pairs = descent.direction, len(descent.gradient), descent.pair_count[0]
    for pair in range(max(0, pairs - _MEMORY + 1), pairs):
        slot = pair % _MEMORY
        along = descent.inverse_curvatures[slot] * dot(descent.changes[slot], 0, direction, 0, size)
        add_scaled(direction, 0, -descent.amounts[slot] - along, descent.steps[slot], 0, 2 * size)
    step = descent.steps[pairs % _MEMORY]
    for at in range(0, 2 * size, LANES):
        store(step, at, load(direction, at))
        store(descent.point, at, load(descent.point, at) + load(direction, at))
    descent.stepped[0] = 1
    return -dot(descent.last_gradient, 0, direction, 0, size) / 2
