"""What a wrong model leaves in a fitted wavefront."""

from typing import NamedTuple

from ..arrays import Floats, Ints, Singles
from .simd import dot, kernel

QUADRATIC = slice(3, 6)
"""The local modes of second degree."""


class Neighbourhoods(NamedTuple):
    """Lenslets whose neighbours are all lit, and what those neighbours' tilts say of them."""

    members: Ints
    """[neighbourhood, lenslet]: the middle one, then its neighbours."""
    kriging: Floats
    """[quadratic mode, neighbour, tip or tilt]: from steps of tilt to the middle one's curvature."""
    stride: int
    common: Singles
    """[quadratic mode, coefficient]: the curvature that all lenslets share."""


@kernel
def symptoms(near: Neighbourhoods, state: Singles, prior_gradient: Singles) -> tuple[float, float, float, float, float]:
    """The χ² under the prior; the squared common curvature; and three sums over the curvatures.

    With g the curvature that the neighbours' tilts predict and s what the fit adds to it, they are Σg², Σg·s and Σs².
    """
    size, stride, common = near.common.shape[1], near.stride, 0.0
    for mode in range(len(near.common)):
        common += dot(near.common, mode * size, state, 0, size) ** 2
    guessed = crossed = added = 0.0
    for hood in range(len(near.members)):
        middle = near.members[hood, 0]
        for mode in range(len(near.kriging)):
            guess = 0.0
            for neighbour in range(near.kriging.shape[1]):
                for axis in range(2):
                    at = (1 + axis) * stride
                    step = state[at + near.members[hood, 1 + neighbour]] - state[at + middle]
                    guess += near.kriging[mode, neighbour, axis] * step
            more = state[(3 + mode) * stride + middle] - guess
            guessed, crossed, added = guessed + guess * guess, crossed + guess * more, added + more * more
    return dot(state, 0, prior_gradient, 0, size), common, guessed, crossed, added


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
        total = squares = 0.0
        for pair in range(pairs.shape[1]):
            step = tilts[axis, pairs[0, pair]] - tilts[axis, pairs[1, pair]]
            total, squares = total + step, squares + step * step
        variance += squares / count - (total / count) ** 2
    return variance
