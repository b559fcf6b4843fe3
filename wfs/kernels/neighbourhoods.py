"""Sums over neighbouring lenslets: the curvature that their tilts imply, their roughness, and their misfits."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from ..compiled.compiling import inlined, kernel
from ..compiled.simd import add_scaled, peek

QUADRATIC = slice(3, 6)
"""The local modes of second degree."""


class Neighbourhoods(NamedTuple):
    """Lenslets, and what their neighbours' tilts say of them."""

    members: Ints
    """[neighbourhood, lenslet]: the middle one, then its neighbours; itself again for those that are missing."""
    kriging: Singles
    """[neighbour, tip or tilt, quadratic mode]: from steps of tilt to the middle one's curvature."""
    stride: int


@inlined
def _guess(near: Neighbourhoods, hood: int, state: Singles) -> tuple[int, Any, Any, Any]:
    """The middle lenslet, and its three quadratic modes."""
    start, kriging, stride = hood * near.members.shape[1], near.kriging, near.stride
    middle = peek(near.members, start)
    first = second = third = np.float32(0)
    for neighbour in range(len(kriging)):
        other, at = peek(near.members, start + 1 + neighbour), 6 * neighbour
        tip = peek(state, stride + other) - peek(state, stride + middle)
        tilt = peek(state, 2 * stride + other) - peek(state, 2 * stride + middle)
        first += peek(kriging, at) * tip + peek(kriging, at + 3) * tilt
        second += peek(kriging, at + 1) * tip + peek(kriging, at + 4) * tilt
        third += peek(kriging, at + 2) * tip + peek(kriging, at + 5) * tilt
    return middle, first, second, third


@kernel
def start_from_tilts(near: Neighbourhoods, state: Singles, tilts: Singles, curved: float) -> None:
    """Make the state flat but for `tilts` [tip or tilt, lenslet], and that share of the curvatures that they imply."""
    state[:] = 0
    add_scaled(state, near.stride, 1.0, tilts, 0, 2 * near.stride)
    for hood in range(len(near.members) if curved else 0):
        middle, first, second, third = _guess(near, hood, state)
        at = 3 * near.stride + middle
        state[at], state[at + near.stride], state[at + 2 * near.stride] = (
            curved * first,
            curved * second,
            curved * third,
        )


@kernel
def follow_misfits(
    chi2: Singles, noise_chi2: Singles, scales: tuple[float, float], shares: Singles, rate: float, running: Floats
) -> tuple[float, float]:
    """Move each lenslet's `running` misfit toward scales[0]·chi2 − scales[1]·noise_chi2.

    Returns this frame's misfit, and the largest running one.
    """
    total = lit = worst = 0.0
    for lenslet in range(len(running)):
        if shares[lenslet] > 0:
            misfit = scales[0] * chi2[lenslet] - scales[1] * noise_chi2[lenslet]
            running[lenslet] += rate * (misfit - running[lenslet])
            total, lit, worst = total + misfit, lit + shares[lenslet], max(worst, running[lenslet])
    return max(0.0, total / lit), worst


@kernel
def step_variance(pairs: Ints, tilts: Singles) -> float:
    """Of the differences within `pairs` [2, pair] of lenslets, summed over `tilts` [tip or tilt, lenslet]."""
    variance, count = 0.0, max(pairs.shape[1], 1)
    for axis in range(2):
        total, squares, own = 0.0, 0.0, tilts[axis]
        for pair in range(pairs.shape[1]):
            step = peek(own, peek(pairs, pair)) - peek(own, peek(pairs, count + pair))
            total, squares = total + step, squares + step * step
        variance += squares / count - (total / count) ** 2
    return variance
