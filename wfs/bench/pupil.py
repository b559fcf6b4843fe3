"""The shape of the pupil. Points are [x, y] in pupil diameters from its centre."""

from functools import lru_cache

import numpy as np

from ..arrays import Bools, Floats
from ..coordinates import bin_mean, midpoints, rotation, square_points
from ..errors import InputError
from ..frames.masks import file_stamp, mask_at, read_mask
from .description import Pupil

_MOST_CUT_OFF = 0.02
"""The share of a mask's light that may lie outside the circle, as the steps of its pixels do."""


def fingerprint(pupil: Pupil) -> tuple[object, ...]:
    """Equal for pupils of the same shape, whatever happens to a mask's file."""
    return pupil, file_stamp(pupil.mask)


def outline(pupil: Pupil, points: Floats) -> Bools:
    """Whether each point lies within the outer edge, or where the mask is at least half bright."""
    if pupil.is_round:
        return np.hypot(points[..., 0], points[..., 1]) <= 0.5
    own = points @ rotation(pupil.angle_deg) / pupil.size
    if pupil.mask:
        return (mask_at(read_mask(pupil.mask), own) >= 0.5) & (np.hypot(points[..., 0], points[..., 1]) <= 0.5)
    return np.linalg.norm(own, np.inf if pupil.shape == "rectangle" else 2, axis=-1) <= 0.5


def clear_of_shadow(pupil: Pupil, points: Floats) -> Bools:
    """Whether each point lies outside the central obscuration."""
    return np.hypot(points[..., 0], points[..., 1]) >= pupil.obscuration / 2


def clear_of_spiders(pupil: Pupil, points: Floats) -> Bools:
    """Whether each point lies beside every vane."""
    lit = np.ones(points.shape[:-1], bool)
    for spider in range(pupil.spiders):
        turned = points @ rotation(pupil.spider_angle_deg + 360 * spider / pupil.spiders)
        lit &= (turned[..., 0] < 0) | (np.abs(turned[..., 1]) >= pupil.spider_width_m / pupil.diameter_m / 2)
    return lit


def inside(pupil: Pupil, points: Floats) -> Bools:
    """Whether light passes at each point."""
    return outline(pupil, points) & clear_of_shadow(pupil, points) & clear_of_spiders(pupil, points)


def filled_share(pupil: Pupil) -> float:
    """The pupil's area, spiders included, as a share of the whole circle's."""
    if pupil.is_round:
        return 1 - pupil.obscuration**2
    return float(transmission(pupil, 64).mean() * 4 / np.pi)


def check_mask(pupil: Pupil) -> None:
    """Refuse a mask that the circle of `diameter_m` would cut."""
    if pupil.mask is None:
        return
    mask = read_mask(pupil.mask)
    lit = (np.argwhere(mask >= 0.5)[:, ::-1] + 0.5) / mask.shape[::-1] - 0.5
    if (np.linalg.norm(lit * pupil.size, axis=1) > 0.5).mean() > _MOST_CUT_OFF:
        raise InputError(
            f"{pupil.mask} has light outside the circle of pupil.diameter_m; "
            "give the width and height that the image spans as pupil.size_m, in place of the diameter"
        )


def transmission(pupil: Pupil, size: int, axes: Floats | None = None) -> Floats:
    """The lit share of each cell of a `size` × `size` grid around the pupil. `axes` turns grid into pupil axes."""
    return _upright(pupil, size, fingerprint(pupil)).copy() if axes is None else _drawn(pupil, size, axes)


@lru_cache(maxsize=16)
def _upright(pupil: Pupil, size: int, key: object) -> Floats:
    return _drawn(pupil, size, np.eye(2))


def _drawn(pupil: Pupil, size: int, axes: Floats) -> Floats:
    check_mask(pupil)
    factor = 8 if size <= 128 else 4
    return bin_mean(inside(pupil, square_points(midpoints(size * factor)) @ axes.T).reshape(size * factor, -1), factor)


def petal_shapes(count: int, points: Floats) -> Floats:
    """[petal, ...]: one inside each of `count` equal sectors, the first starting at +x."""
    turns = np.arctan2(points[..., 1], points[..., 0]) / (2 * np.pi) % 1
    return np.equal.outer(np.arange(count), np.minimum((turns * count).astype(int), count - 1)).astype(float)
