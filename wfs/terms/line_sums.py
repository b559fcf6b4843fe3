"""Taking each frame's offsets of rows and columns out of its plane, as the pixels between the spots show them."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from ..compiled.compiling import helper, kernel
from ..compiled.simd import LANES, lane_sum, load, smaller, splat, store
from ..kernels.pixels import MARGIN

_HALO = 0.3
"""Of the usual light on the ground: by so much the wavefront may raise it all, which is no offset."""
_ROUNDS = 3


class Ground(NamedTuple):
    """Of the rows, or of the columns: [line]."""

    has_offsets: bool
    noise: Floats
    """The variance of a line's mean, which is one over the sum of its weights; zero if it has no ground."""
    light: Floats
    """The weighted mean of the flat frame."""
    sums: Singles
    offsets: Singles
    room: Floats
    """[5, line]."""


class Lines(NamedTuple):
    """How to find and remove the offsets of one detector."""

    plane: Singles
    spans: Ints
    weights: Singles
    """A plane that is zero where spots may be."""
    rows: Ground
    columns: Ground


@helper
def _fitted_line(weights: Floats, x: Floats, y: Floats) -> tuple[float, float, float]:
    """The mean of x, that of y, and the slope."""
    total = sum_x = sum_y = xx = xy = 1e-30
    for line in range(len(weights)):
        weight = weights[line]
        total, sum_x, sum_y = total + weight, sum_x + weight * x[line], sum_y + weight * y[line]
        xx, xy = xx + weight * x[line] * x[line], xy + weight * x[line] * y[line]
    return sum_x / total, sum_y / total, (xy - sum_x * sum_y / total) / (xx - sum_x * sum_x / total + 1e-9 * xx)


@helper
def _estimate(ground: Ground, with_level: bool) -> None:
    """A line's mean is a level, the flat frame's light at this flux, its offset, noise, and a change of that light.

    The variances of the offsets and of the changes are fitted to this frame, and each offset is believed as far as it
    stands out from the rest.
    """
    light, room, count = ground.light, ground.room, len(ground.light)
    means, weights, squared_weights, squared_light, excess = room[0], room[1], room[2], room[3], room[4]
    for line in range(count):
        means[line], squared_light[line] = ground.sums[line] * ground.noise[line], light[line] ** 2
        weights[line] = (ground.noise[line] > 0) / (1 + squared_light[line])
    offsets2 = level = scale = mean_light = 0.0
    for _ in range(_ROUNDS):
        mean_light, mean, scale = _fitted_line(weights, light, means)
        level = mean - scale * mean_light
        for line in range(count):
            excess[line] = (means[line] - level - scale * light[line]) ** 2 - ground.noise[line]
            squared_weights[line] = weights[line] ** 2
        mean_square, mean_excess, changes2 = _fitted_line(squared_weights, squared_light, excess)
        changes2 = max(changes2, 0.0)
        offsets2 = max(mean_excess - changes2 * mean_square, 0.0)
        for line in range(count):
            weights[line] = (ground.noise[line] > 0) / (
                offsets2 + ground.noise[line] + changes2 * squared_light[line] + 1e-30
            )
    shared = level**3 / (level**2 + (_HALO * scale * mean_light) ** 2 + 1e-30) if with_level else 0.0
    for line in range(count):
        ground.offsets[line] = shared + offsets2 * weights[line] * (means[line] - level - scale * light[line])


@kernel
def remove_offsets(lines: Lines, most: float) -> None:
    """Pixels count for at most `most` electrons, since a spot may have come."""
    plane, rows, columns, stride = lines.plane, lines.rows, lines.columns, lines.plane.shape[1]
    columns.sums[:] = 0
    for y in range(len(lines.spans)):
        start, total = (y + MARGIN) * stride + MARGIN, splat(0)
        for x in range(lines.spans[y, 0], lines.spans[y, 1], LANES):
            weighted = smaller(load(plane, start + x), most) * load(lines.weights, start + x)
            store(columns.sums, x, load(columns.sums, x) + weighted)
            total += weighted
        rows.sums[y] = lane_sum(total)
    if rows.has_offsets:
        _estimate(rows, True)
    if columns.has_offsets:
        _estimate(columns, not rows.has_offsets)
    for y in range(len(lines.spans)):
        line, offset = plane[y + MARGIN, MARGIN:], rows.offsets[y]
        for x in range(np.uint64(lines.spans[y, 0]), np.uint64(lines.spans[y, 1])):
            line[x] -= offset + columns.offsets[x]
