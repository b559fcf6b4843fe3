"""The compiled twin of `PointMetric`."""

from typing import NamedTuple

import numpy as np

from ..arrays import Singles
from .simd import LANES, Vector, aligned, inlined, kernel, lane_sum, larger, load, root, smaller, splat, store

REMAINDER_ERROR = 0.3
"""The remainder changes with the wavefront, by about this share of itself."""


class PointData(NamedTuple):
    """One frame's pixels, [group, pixel × lane], and what is known of each channel, [group × lane]."""

    data: Singles
    """Electrons; `condition` replaces them by their stabilised roots."""
    floors: Singles
    """The electrons that the model does not own; `condition` replaces them by the variance without the model's."""
    usable: Singles
    """A factor on each pixel's residual; zero leaves it out."""
    flux: Singles
    weights: Singles
    trust: Singles
    """A factor on the weights."""
    chi2: Singles
    """Of the last evaluation, without weights."""
    noise_chi2: Singles
    """What noise alone would make of it."""
    image: Singles
    outlier: Singles
    """[1]: residuals beyond this many sigma count linearly."""


def make_point_data(groups: int, floats: int) -> PointData:
    """Empty, with every pixel usable and every channel trusted."""
    data, floors, usable = (aligned((groups, floats)) for _ in range(3))
    flux, weights, trust, chi2, noise_chi2 = (aligned(groups * LANES) for _ in range(5))
    usable[:] = trust[:] = 1
    return PointData(data, floors, usable, flux, weights, trust, chi2, noise_chi2, aligned(floats), aligned(1))


@inlined
def _per_channel(sums: Vector, lanes: int) -> Vector:
    return sums if lanes == LANES else splat(lane_sum(sums))


@kernel
def condition(
    exposure: PointData,
    lanes: int,
    photons: Singles,
    photon_scale: float,
    most_weight: float,
    read_variance: float,
    floor: float,
) -> None:
    """Take off the remainder, take roots, and weigh each channel to count as `photons × photon_scale`.

    `floor` is the variance of a dark pixel, which includes `read_variance`.
    """
    read, least, doubt = np.float32(read_variance), np.float32(floor), REMAINDER_ERROR**2 * min(most_weight, 1)
    for group in range(len(exposure.data)):
        data, usable, floors = exposure.data[group], exposure.usable[group], exposure.floors[group]
        flux = variance = splat(0)
        for at in range(0, len(data), LANES):
            seen, used, other = load(data, at), load(usable, at), load(floors, at)
            value, own_floor = seen - other, least + larger(other, 0) + doubt * other * other
            flux += value * used
            variance += used * used * (seen + read) / (larger(value, 0) + own_floor)
            store(data, at, root(larger(value + own_floor, 0)))
            store(floors, at, own_floor)
        flux = larger(_per_channel(flux, lanes), 0)
        counted = load(photons, group * LANES) * photon_scale
        store(exposure.flux, group * LANES, flux)
        store(exposure.weights, group * LANES, smaller(counted / (flux + 1e-6), most_weight))
        store(exposure.noise_chi2, group * LANES, _per_channel(variance, lanes))


@kernel
def compare(exposure: PointData, group: int, lanes: int) -> float:
    """The metric for one group. Its gradient replaces `exposure.image`."""
    data, usable, floors, image = exposure.data[group], exposure.usable[group], exposure.floors[group], exposure.image
    outlier = splat(exposure.outlier[0])
    light = other = splat(1e-20)
    for at in range(0, len(data), LANES):
        # Alternating between two sums hides the latency of the addition.
        light, other = other + load(image, at) * load(usable, at), light
    light += other
    light = _per_channel(light, lanes)
    scale = load(exposure.flux, group * LANES) / light
    weights = load(exposure.weights, group * LANES) * load(exposure.trust, group * LANES)
    value = drift = splat(0)
    for at in range(0, len(data), LANES):
        intensity, floor, used = load(image, at), load(floors, at), load(usable, at)
        model = root(larger(scale * intensity + floor, floor * 0.25))
        residual = 2 * (model - load(data, at)) * used
        clipped = smaller(larger(residual, 0 - outlier), outlier)
        slope = clipped * used / model
        value += clipped * (residual - 0.5 * clipped)
        drift += slope * intensity
        store(image, at, slope)
    drift = _per_channel(drift, lanes) / light
    for at in range(0, len(data), LANES):
        store(image, at, weights * scale * (load(image, at) - load(usable, at) * drift))
    store(exposure.chi2, group * LANES, 2 * _per_channel(value, lanes))
    return lane_sum(weights * value)
