"""Families of modes over the whole pupil. Points are [x, y] in pupil diameters; results are [mode, point]."""

from functools import lru_cache

import numpy as np
from scipy import linalg, ndimage, special

from ..arrays import Floats
from ..bench.description import Pupil
from ..bench.pupil import filled_share, fingerprint, transmission
from ..coordinates import midpoints, square_points
from ..paper.turbulence import phase_covariance

OUTER_SCALE_DIAMETERS = 10.0
_SAMPLES_PER_MODE = 2.2
"""Across the pupil for each root of a mode: just above Nyquist."""


def noll_orders(index: int) -> tuple[int, int]:
    """Radial and azimuthal order of a Zernike; the azimuthal one is negative for a sine."""
    radial = int((np.sqrt(8 * index - 7) - 1) / 2)
    place = index - radial * (radial + 1) // 2
    azimuthal = 2 * (place // 2) if radial % 2 == 0 else 2 * ((place - 1) // 2) + 1
    return radial, azimuthal if index % 2 == 0 else -azimuthal


def zernike(radial: int, azimuthal: int, points: Floats, unit_rms: bool = True) -> Floats:
    """One Zernike, with unit RMS on the full disc or else a peak of one."""
    radius, angle = 2 * np.hypot(points[..., 0], points[..., 1]), np.arctan2(points[..., 1], points[..., 0])
    order = abs(azimuthal)
    profile = radius**order * special.eval_jacobi((radial - order) // 2, 0, order, 2 * radius**2 - 1)
    wave = np.sin(order * angle) if azimuthal < 0 else np.cos(order * angle)
    return (np.sqrt((radial + 1) * (2 if order else 1)) if unit_rms else 1) * profile * wave


def zernikes(count: int, points: Floats, first: int = 2) -> Floats:
    """`count` Zernikes from Noll index `first`, with unit RMS on the full disc."""
    modes = [zernike(*noll_orders(index), points) for index in range(first, first + count)]
    return np.reshape(modes, (count, *points.shape[:-1]))


def sample_images(images: Floats, points: Floats) -> Floats:
    """Interpolate images [mode, y, x] that span the square around the pupil."""
    rows, columns = images.shape[1:]
    where = [(points[..., 1] + 0.5) * rows - 0.5, (points[..., 0] + 0.5) * columns - 0.5]
    return np.array([ndimage.map_coordinates(image, where, order=3, mode="nearest", output=float) for image in images])


def karhunen_loeve(pupil: Pupil, count: int, points: Floats) -> Floats:
    """Tip, tilt, then the eigenmodes of Kolmogorov turbulence on this pupil, with unit RMS over it."""
    tilts, images = _karhunen_loeve(pupil, count, fingerprint(pupil))
    return np.concatenate([np.moveaxis(points @ tilts, -1, 0), sample_images(images, points)])[:count]


@lru_cache(maxsize=4)
def _karhunen_loeve(pupil: Pupil, count: int, key: object) -> tuple[Floats, Floats]:
    size = max(32, int(_SAMPLES_PER_MODE * np.sqrt(count / filled_share(pupil))))
    grid = square_points(midpoints(size))
    weight = transmission(pupil, size).ravel()
    lit = grid[weight > 0]
    root = np.sqrt(weight[weight > 0] / weight.sum())
    planes = np.column_stack([np.ones(len(lit)), lit])
    flat, triangle = np.linalg.qr(planes * root[:, None])
    covariance = phase_covariance(grid, lit, 1e3) * root
    covariance -= covariance @ flat @ flat.T
    # Taking the planes out of every row also extends each mode smoothly beyond the pupil's edge.
    fitted = np.linalg.solve(triangle, flat.T @ (root[:, None] * covariance[weight > 0]))
    covariance -= np.column_stack([np.ones(len(grid)), grid]) @ fitted
    # A slight preference for x splits degenerate pairs the same way with every LAPACK.
    split = 1 + 1e-3 * np.cos(3 * lit[:, 0] + 0.7) + 4e-4 * np.sin(5 * lit[:, 1] + 0.3)
    square = root[:, None] * covariance[weight > 0]
    wanted = max(count - 2, 1)
    values, vectors = linalg.eigh(square * np.outer(split, split), subset_by_index=(len(lit) - wanted, len(lit) - 1))
    modes = covariance @ (split[:, None] * vectors[:, ::-1] / values[::-1])
    inner = root[:, None] * modes[weight > 0]
    modes = linalg.solve_triangular(linalg.cholesky(inner.T @ inner), modes.T, trans="T")
    modes *= np.sign(modes[:, weight > 0] @ np.cos(np.arange(len(lit)) ** 2.0))[:, None]
    return np.diag(1 / np.abs(np.diag(triangle)[1:])), modes.reshape(wanted, size, size)
