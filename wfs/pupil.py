"""The shape of the pupil. Points are [x, y] in pupil diameters from its centre."""

from functools import lru_cache

import numpy as np

from .bench import Pupil
from .grids import Array, bin_mean, midpoints, rotation, square_points


def inside(pupil: Pupil, points: Array) -> Array:
    """Whether light passes at each point."""
    radius = np.hypot(points[..., 0], points[..., 1])
    lit = (radius <= 0.5) & (radius >= pupil.obscuration / 2)
    for spider in range(pupil.spiders):
        turned = points @ rotation(pupil.spider_angle_deg + 360 * spider / pupil.spiders)
        lit &= (turned[..., 0] < 0) | (np.abs(turned[..., 1]) >= pupil.spider_width_m / pupil.diameter_m / 2)
    return lit


def transmission(pupil: Pupil, size: int, axes: Array | None = None) -> Array:
    """The lit share of each cell of a `size` × `size` grid around the pupil. `axes` turns grid into pupil axes."""
    return _upright(pupil, size).copy() if axes is None else _drawn(pupil, size, axes)


@lru_cache(maxsize=16)
def _upright(pupil: Pupil, size: int) -> Array:
    return _drawn(pupil, size, np.eye(2))


def _drawn(pupil: Pupil, size: int, axes: Array) -> Array:
    factor = 8 if size <= 128 else 4
    return bin_mean(inside(pupil, square_points(midpoints(size * factor)) @ axes.T).reshape(size * factor, -1), factor)


def petal_shapes(count: int, points: Array) -> Array:
    """[petal, ...]: one inside each of `count` equal sectors, the first starting at +x."""
    turns = np.arctan2(points[..., 1], points[..., 0]) / (2 * np.pi) % 1
    return np.equal.outer(np.arange(count), np.minimum((turns * count).astype(int), count - 1)).astype(float)
