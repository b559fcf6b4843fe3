"""The compiled twin of `PointMetric`."""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Singles
from ..compiled.compiling import helper, inlined
from ..compiled.simd import LANES, Vector, aligned, clamped, inverse_root, lane_sum, larger, load, smaller, splat, store

REMAINDER_ERROR = 0.3
"""The remainder changes with the wavefront, by about this share of itself."""
EVERY_PIXEL = -1


class PointData(NamedTuple):
    """One frame's pixels, [group, pixel × lane], and what is known of each channel, [group × lane]."""

    data: Singles
    """Electrons; `condition` replaces them by their stabilised roots."""
    floors: Singles
    """The electrons that the model does not own; `condition` replaces them by the variance without the model's."""
    usable: Singles
    """A factor on each pixel's residual; zero leaves it out."""
    varying: Ints
    """Of those two: `EVERY_PIXEL`, or zero if the first pixel stands for all, which spares the cache."""
    flux: Singles
    weights: Singles
    trust: Singles
    """A factor on the weights."""
    chi2: Singles
    """Of the last evaluation, without weights."""
    noise_chi2: Singles
    """What noise alone would make of it."""
    outlier: Singles
    """[1]: residuals beyond this many sigma count linearly."""


class Weighting(NamedTuple):
    """How one frame's pixels count."""

    photons: float
    """What a whole channel is worth."""
    most_weight: float
    read_variance: float
    floor: float
    """The variance of a dark pixel, which includes `read_variance`."""
    outlier: float


def make_point_data(groups: int, floats: int) -> PointData:
    """Empty, with every pixel usable and every channel trusted."""
    data, floors, usable = (aligned((groups, floats)) for _ in range(3))
    flux, weights, trust, chi2, noise_chi2 = (aligned(groups * LANES) for _ in range(5))
    usable[:] = trust[:] = 1
    varying = np.full(2, EVERY_PIXEL)
    return PointData(data, floors, usable, varying, flux, weights, trust, chi2, noise_chi2, aligned(1))


@inlined
def _per_channel(sums: Vector, whole: np.bool_) -> Vector:
    """A channel that sees the `whole` pupil has all the lanes."""
    return splat(lane_sum(sums)) if whole else sums


@inlined
def condition(exposure: PointData, group: int, whole: np.bool_, shares: Vector, weighting: Weighting) -> None:
    """Take off the remainder, take roots, and weigh each channel to count as its share of the photons."""
    read, least = splat(weighting.read_variance), splat(weighting.floor)
    doubt = splat(REMAINDER_ERROR**2 * min(weighting.most_weight, 1))
    data, usable, floors = exposure.data[group], exposure.usable[group], exposure.floors[group]
    with_remainder, masked = exposure.varying[0], exposure.varying[1]
    flux = variance = splat(0)
    for at in range(0, len(data), LANES):
        seen, used = load(data, at), load(usable, at & masked)
        other = load(floors, at) if with_remainder else splat(0)
        value, own_floor = seen - other, least + larger(other, 0) + doubt * other * other
        flux += value * used
        variance += used * used * (seen + read) / (larger(value, 0) + own_floor)
        level = larger(value + own_floor, 1e-12)
        store(data, at, level * inverse_root(level))
        store(floors, at & with_remainder, own_floor)
    flux = larger(_per_channel(flux, whole), 0)
    store(exposure.flux, group * LANES, flux)
    store(exposure.weights, group * LANES, smaller(shares * weighting.photons / (flux + 1e-6), weighting.most_weight))
    store(exposure.noise_chi2, group * LANES, _per_channel(variance, whole))


@helper
def compare(exposure: PointData, group: int, whole: np.bool_, image: Singles) -> float:
    """The metric for one group. Its gradient replaces the `image`."""
    data, usable, floors = exposure.data[group], exposure.usable[group], exposure.floors[group]
    outlier, with_remainder, masked = splat(exposure.outlier[0] / 2), exposure.varying[0], exposure.varying[1]
    light = other = splat(1e-20)
    for at in range(0, len(data), LANES):
        # Alternating between two sums hides the latency of the addition.
        light, other = other + load(image, at) * load(usable, at & masked), light
    light = _per_channel(light + other, whole)
    scale = load(exposure.flux, group * LANES) / light
    weights = load(exposure.weights, group * LANES) * load(exposure.trust, group * LANES)
    value = drift = splat(0)
    for at in range(0, len(data), LANES):
        intensity, floor, used = load(image, at), load(floors, at & with_remainder), load(usable, at & masked)
        level = larger(scale * intensity + floor, floor * 0.25)
        inverse = inverse_root(level)
        half_residual = (level * inverse - load(data, at)) * used
        clipped = clamped(half_residual, 0 - outlier, outlier)
        slope = clipped * used * inverse
        value += clipped * (half_residual - 0.5 * clipped)
        drift += slope * intensity
        store(image, at, slope)
    drift, gain = _per_channel(drift, whole) / light, 2 * weights * scale
    for at in range(0, len(data), LANES):
        store(image, at, gain * (load(image, at) - load(usable, at & masked) * drift))
    store(exposure.chi2, group * LANES, 8 * _per_channel(value, whole))
    return 4 * lane_sum(weights * value)
