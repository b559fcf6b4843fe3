"""The compiled twin of `PointMetric`."""

from typing import NamedTuple

from ..grids import Array
from .simd import LANES, Vector, aligned, if_above, inlined, kernel, lane_sum, larger, load, root, smaller, splat, store


class Exposure(NamedTuple):
    """One frame's pixels, [group, pixel × lane], and what is known of each channel, [group × lane]."""

    data: Array
    """Electrons; `condition` replaces them by their stabilised roots."""
    usable: Array
    flux: Array
    weights: Array
    image: Array
    noise: Array
    """The floor, the outlier threshold, and the last value of the metric without its weights."""


def make_exposure(groups: int, floats: int) -> Exposure:
    usable = aligned((groups, floats))
    usable[:] = 1
    channels = groups * LANES
    return Exposure(aligned(usable.shape), usable, aligned(channels), aligned(channels), aligned(floats), aligned(3))


@inlined
def _per_channel(sums: Vector, lanes: int) -> Vector:
    return sums if lanes == LANES else splat(lane_sum(sums))


@kernel
def condition(
    exposure: Exposure, lanes: int, read_variance: float, photons: Array, photon_scale: float, most_weight: float
) -> float:
    """Take roots, and weigh each channel to count as `photons × photon_scale`. Returns the χ² that noise explains."""
    floor, expected = exposure.noise[0], 0.0
    for group in range(len(exposure.data)):
        data, usable = exposure.data[group], exposure.usable[group]
        flux = variance = splat(0)
        for at in range(0, len(data), LANES):
            value, used = load(data, at), load(usable, at)
            flux += value * used
            variance += used * (value + read_variance) / (larger(value, 0) + floor)
            store(data, at, root(larger(value + floor, 0)))
        flux = larger(_per_channel(flux, lanes), 0)
        counted = load(photons, group * LANES) * photon_scale
        store(exposure.flux, group * LANES, flux)
        store(exposure.weights, group * LANES, smaller(counted / (flux + 1e-6), most_weight))
        expected += lane_sum(if_above(counted, 0, variance, 0))
    return expected


@kernel
def compare(exposure: Exposure, group: int, lanes: int) -> float:
    """The metric for one group. Its gradient replaces `exposure.image`."""
    data, usable, image = exposure.data[group], exposure.usable[group], exposure.image
    floor, outlier = splat(exposure.noise[0]), splat(exposure.noise[1])
    light = other = splat(1e-20)
    for at in range(0, len(data), LANES):
        # Alternating between two sums hides the latency of the addition.
        light, other = other + load(image, at) * load(usable, at), light
    light += other
    light = _per_channel(light, lanes)
    scale, weights = load(exposure.flux, group * LANES) / light, load(exposure.weights, group * LANES)
    value = drift = splat(0)
    for at in range(0, len(data), LANES):
        intensity = load(image, at)
        model = root(larger(scale * intensity + floor, floor * 0.25))
        residual = 2 * (model - load(data, at)) * load(usable, at)
        clipped = smaller(larger(residual, 0 - outlier), outlier)
        slope = clipped / model
        value += clipped * (residual - 0.5 * clipped)
        drift += slope * intensity
        store(image, at, slope)
    drift = _per_channel(drift, lanes) / light
    for at in range(0, len(data), LANES):
        store(image, at, weights * scale * (load(image, at) - load(usable, at) * drift))
    exposure.noise[2] += lane_sum(if_above(weights, 0, value, 0))
    return lane_sum(weights * value)
