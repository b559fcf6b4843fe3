"""Photon and read noise for a whole frame, and its counts. NumPy's Poisson deviates take most of a millisecond."""

import numpy as np

from ..wfs.arrays import Singles
from ..wfs.compiled.compiling import inlined, kernel
from ..wfs.compiled.simd import (
    LANES,
    Vector,
    aligned,
    cos_sin,
    if_above,
    inverse_root,
    lane_max,
    larger,
    load,
    nearest_whole,
    root,
    smaller,
    splat,
    store,
    whole_below,
)

_MANY = 10.0
"""Electrons, from which on an expansion about the normal distribution is good to 10⁻⁴ in probability."""
_MOST_COUNTED = 40
"""Below that mean, no uniform deviate of 24 bits gives more."""
_INVERSES = tuple(1 / count for count in range(1, _MOST_COUNTED + 1))
_UNIT = 2.0**-24
_GOLDEN, _FIRST_MIX, _SECOND_MIX = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
"""The constants of Steele, Lea and Flood's SplitMix64, whose outputs do not depend on each other and so vectorise."""


@inlined
def _logarithm(uniform: Vector) -> Vector:
    """Four roots bring it near one, where a short series serves."""
    near = root(root(root(root(uniform))))
    z = (near - 1) / (near + 1)
    x = z * z
    return 32 * z * (1 + x * (1 / 3 + x * (1 / 5 + x * (1 / 7 + x * (1 / 9 + x * (1 / 11 + x * (1 / 13)))))))


@inlined
def _few(mean: Vector, uniform: Vector) -> Vector:
    """By inverting the distribution."""
    x = mean * (-1 / 16)
    chance = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5400)))))))
    for _ in range(4):
        chance *= chance
    count, left = splat(0), uniform - chance
    for first in range(0, _MOST_COUNTED, 4):
        if lane_max(left) <= 0:
            break
        for step in range(first, first + 4):
            # Rounding must not leave a deviate beyond the sum of all chances.
            count += if_above(left, 0, if_above(chance, _UNIT / 8, 1, 0), 0)
            chance *= mean * np.float32(_INVERSES[step])
            left -= chance
    return count


@inlined
def _many(mean: Vector, normal: Vector) -> Vector:
    """The Cornish–Fisher expansion of the quantile, to third order."""
    inverse, square = inverse_root(mean), normal * normal
    third = (square * (square * (1 / 270) + 7 / 810) - 8 / 405) * inverse
    corrections = (1 / 3 + square * (1 / 6)) + (third - normal * (1 / 36 + square * (1 / 72))) * inverse
    return larger(whole_below(mean + mean * inverse * normal + corrections), 0)


@kernel
def _fill(uniforms: Singles, seed: np.uint64) -> None:
    """With deviates above zero and up to one, two for each 64 bits."""
    half = len(uniforms) // 2
    lower, upper = uniforms[:half], uniforms[half:]
    for at in range(half):
        bits = seed + np.uint64(at) * _GOLDEN
        bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MIX
        bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIX
        bits ^= bits >> np.uint64(31)
        lower[at] = np.float32(np.int32(bits & np.uint64(0xFFFFFF)) + np.int32(1)) * np.float32(_UNIT)
        upper[at] = np.float32(np.int32(bits >> np.uint64(40)) + np.int32(1)) * np.float32(_UNIT)


@kernel
def _draw(electrons: Singles, uniforms: Singles, normals: Singles) -> None:
    """Replace the means by deviates. Box and Muller's pair serves both noises.

    Between the loops, a large mean's deviate is told from a small mean by its negative sign.
    """
    size = len(electrons)
    for at in range(0, size, LANES):
        mean, radius = load(electrons, at), root(larger(-2 * _logarithm(load(uniforms, at)), 0))
        cos, sin = cos_sin(load(uniforms, size + at) * (2 * np.pi))
        store(electrons, at, if_above(mean, _MANY, 0 - _many(larger(mean, _MANY), radius * cos), mean))
        store(normals, at, radius * sin)
    for at in range(0, size, LANES):
        mean = load(electrons, at)
        few = _few(larger(mean, 0), if_above(mean, 0, load(uniforms, 2 * size + at), 0))
        store(electrons, at, if_above(mean, 0, few, 0 - mean))


@kernel
def digitise(electrons: Singles, normals: Singles, read_e: float, gain: float, bias: Singles, full: float) -> None:
    """Turn electrons into whole counts from zero to `full`, in place."""
    for at in range(0, len(electrons), LANES):
        counts = (load(electrons, at) + read_e * load(normals, at)) * (1 / gain) + load(bias, at)
        store(electrons, at, smaller(larger(nearest_whole(counts), 0), full))


class Noise:
    """For runs of so many pixels, a multiple of `WIDEST`."""

    def __init__(self, size: int, random: np.random.Generator) -> None:
        self._bits, self._uniforms, self.normals = random.bit_generator, aligned(3 * size), aligned(size)
        """Standard normal deviates of the last draw."""

    def draw(self, electrons: Singles) -> None:
        """Replace the expected electrons, which must not be negative, by Poisson deviates."""
        _fill(self._uniforms, np.uint64(self._bits.random_raw()))
        _draw(electrons, self._uniforms, self.normals)
