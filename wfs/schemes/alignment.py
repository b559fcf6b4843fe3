"""Bringing a channel's images onto the pixels of the first channel."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from ..arrays import Floats
from ..coordinates import centred, rotation
from .series import filled

_ORDER = 5
"""A cubic spline loses a fifth of the contrast at 0.4 cycles a pixel."""
_COARSE_PX = 64
_SEARCHED_WIDTHS = 128
"""In λ/D: more would leave the coarse images without detail."""
_ANGLES_DEG = np.arange(-180, 180, 3.0)
_SCALES = 1.05 ** np.arange(-3, 4)
_BAND_WIDTHS = 2.0, 8.0
"""Sigmas in λ/D. Detail between them survives both diversity and uneven light."""
_MOST_POINTS, _LEAST_POINTS = 160, 200
"""In the last fit: along each side, and in all."""


class Alignment(NamedTuple):
    """What lies at p from the middle of the first channel lies at shift + scale·turn(flip(p)) from this one's."""

    shift_px: tuple[float, float] = (0.0, 0.0)
    rotation_deg: float = 0.0
    scale: float = 1.0
    flip: bool = False
    """Of x."""

    def places(self, x: Floats, y: Floats, shape: tuple[int, ...]) -> Floats:
        """[row or column, y, x] in an image of `shape`, of the first channel's grid of `x` and `y`."""
        matrix = self.scale * rotation(self.rotation_deg) * [-1 if self.flip else 1, 1]
        points = np.stack(np.meshgrid(x, y), axis=-1) @ matrix.T + self.shift_px
        return np.moveaxis(points[..., ::-1] + (np.array(shape) - 1) / 2, -1, 0)


def resampled(frames: Floats, places: Floats) -> Floats:
    """Frames [image, y, x] at `places` [row or column, y, x]; NaN beyond their edges and beside their bad pixels."""
    result = np.empty((len(frames), *places.shape[1:]), np.float32)
    for own, frame, good in zip(result, filled(frames), np.isfinite(frames), strict=True):
        own[:] = ndimage.map_coordinates(frame, places, order=_ORDER, mode="mirror")
        own[ndimage.map_coordinates(good.astype(np.float32), places, order=1, mode="grid-constant") < 0.9] = np.nan
    return result


def measure_alignment(first: Floats, other: Floats, near: Alignment, sampling_px: float) -> tuple[Alignment, float]:
    """From two images of one scene, and the correlation that is then left. `near` has roughly the shift and scale."""
    fine, wide = np.array(_BAND_WIDTHS) * sampling_px
    smooth = ndimage.gaussian_filter(first, fine), ndimage.gaussian_filter(other, fine * near.scale)
    detail = (
        smooth[0] - ndimage.gaussian_filter(first, wide),
        smooth[1] - ndimage.gaussian_filter(other, wide * near.scale),
    )
    start = _searched(*detail, near, min(*first.shape, _SEARCHED_WIDTHS * sampling_px))
    # The filter has run over the edge in the rim.
    rim = min(2 * fine, min(*first.shape, *other.shape) / 4)
    x, y = (np.linspace(-1, 1, min(side, _MOST_POINTS)) * (side / 2 - rim) for side in first.shape[::-1])
    depths = (np.array(other.shape) - 1) / 2 - np.abs(
        np.moveaxis(start.places(x, y, other.shape), 0, -1) - (np.array(other.shape) - 1) / 2
    )
    inside = depths.min(axis=-1) > rim
    if inside.sum() < _LEAST_POINTS:
        return start, 0.0
    at, splines = Alignment().places(x, y, first.shape)[:, inside], ndimage.spline_filter(smooth[1])
    # Derivatives stand for the difference in blur, which would pass for a turn; polynomials, for uneven light.
    orders = [(down, total - down) for total in (0, 2, 3, 4) for down in range(total + 1)]
    shown = [ndimage.map_coordinates(ndimage.gaussian_filter(first, fine, order, truncate=6), at) for order in orders]
    even = np.polynomial.legendre.legvander2d(at[0] / len(first), at[1] / first.shape[1], [2, 2])
    explained, level = np.linalg.qr(np.column_stack([*shown, even]))[0], np.linalg.qr(even)[0]

    def trial(values: Floats) -> Alignment:
        return Alignment((float(values[0]), float(values[1])), float(values[2]), float(values[3]), start.flip)

    def misses(values: Floats) -> Floats:
        places = trial(values).places(x, y, other.shape)[:, inside]
        seen = ndimage.map_coordinates(splines, places, order=3, mode="mirror", prefilter=False, output=float)
        return (seen - explained @ (seen @ explained)) / (np.linalg.norm(seen - level @ (seen @ level)) + 1e-30)

    fit = optimize.least_squares(misses, [*start.shift_px, start.rotation_deg, start.scale], x_scale=[1, 1, 1, 0.01])
    return trial(fit.x), float(np.sqrt(max(1 - 2 * fit.cost, 0)))


def _searched(first: Floats, other: Floats, near: Alignment, side_px: float) -> Alignment:
    """The best of every flip, angle and scale, each at its best shift, on coarse images of the middle."""
    step = side_px / _COARSE_PX
    axis = centred(_COARSE_PX) * step
    disc = np.cos(np.pi / 2 * np.minimum(np.hypot(*np.meshgrid(axis, axis)) / axis[-1], 1) ** 4)

    def spectrum(image: Floats, alignment: Alignment) -> Floats:
        seen = ndimage.map_coordinates(image, alignment.places(axis, axis, image.shape), order=1) * disc
        return fft.rfft2(seen / (np.linalg.norm(seen) + 1e-30))

    anchor, best, peak = spectrum(first, Alignment()).conj(), near, -np.inf
    for flip, angle, scale in product((False, True), _ANGLES_DEG, _SCALES):
        trial = Alignment(near.shift_px, float(angle), float(scale * near.scale), flip)
        correlation = fft.fftshift(fft.irfft2(spectrum(other, trial) * anchor))
        if correlation.max() > peak:
            y, x = (np.array(np.unravel_index(correlation.argmax(), disc.shape)) - _COARSE_PX // 2) * step
            moved = trial.places(np.array([x]), np.array([y]), (1, 1))[::-1, 0, 0]
            best, peak = trial._replace(shift_px=(moved[0], moved[1])), correlation.max()
    return best
