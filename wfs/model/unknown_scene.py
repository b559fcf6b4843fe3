"""Tools for images of an unknown scene: tapers, noise and shifts."""

import numpy as np

from ..arrays import Complexes, Floats
from ..coordinates import midpoints

_NOISE_BAND = 0.37
"""Cycles a pixel. The spectrum's corners beyond this lie outside a sampled aperture's cut-off."""
_WIENER_FLOOR = 1e-3
"""Of the peak transfer, below which a picture would show only amplified noise."""
_LONGEST_STEP_PX = 0.7
"""A correlation peak is a parabola only this near its top."""
_FORGETTING = 0.002
"""For each frame: fast enough to follow an evolving scene, and far slower than a loop."""


def taper(positions: Floats, reach: float, flanks: float) -> Floats:
    """A Tukey window that ends `reach` from zero, and whose cosine flanks take the share `flanks` of it."""
    return (np.sin(np.pi / 2 * np.clip((1 - np.abs(positions) / reach) / flanks, 0, 1)) ** 2).astype(np.float32)


def pixel_noise(images: Floats) -> Floats:
    """The noise of each image, from the corners of its spectrum, which optics leave all but empty."""
    rows, columns = images.shape[-2:]
    window = np.outer(taper(midpoints(rows), 0.5, 0.5), taper(midpoints(columns), 0.5, 0.5))
    power = np.abs(np.fft.rfft2((images - images.mean(axis=(-2, -1), keepdims=True)) * window)) ** 2
    corners = (np.abs(np.fft.fftfreq(rows))[:, None] >= _NOISE_BAND) & (np.fft.rfftfreq(columns) >= _NOISE_BAND)
    return np.sqrt(np.median(power[..., corners], axis=-1) / np.log(2) / (window**2).sum())


def half_plane(rows: Floats, columns: Floats) -> Floats:
    """Weights that count every independent frequency of a real image once, and the mean not at all."""
    weights = np.ones((len(rows), len(columns)))
    weights[:, columns == 0] = 0.5
    weights[np.ix_(rows == 0, columns == 0)] = 0
    return weights


def through_shared_scene(psfs: Floats, images: Floats) -> Floats:
    """What the images would be if one scene, the best there is, had passed through each point spread function."""
    brightness = images.sum(axis=(1, 2), keepdims=True)
    transfer = np.fft.rfft2(psfs / psfs.sum(axis=(1, 2), keepdims=True)) * brightness
    power = (np.abs(transfer) ** 2).sum(axis=0)
    scene = (transfer.conj() * np.fft.rfft2(images)).sum(axis=0) / (power + _WIENER_FLOOR * power.max())
    return np.fft.irfft2(scene * transfer, images.shape[1:])


class ShiftFinder:
    """The peak of a correlation, from its spectrum [..., v, u] at the given frequencies in cycles a pixel."""

    def __init__(self, rows: Floats, columns: Floats, reach_px: int) -> None:
        self._lags = np.arange(-reach_px, reach_px + 1.0)
        self._rows, self._columns = 2j * np.pi * rows, 2j * np.pi * columns
        self._search = np.exp(np.outer(self._lags, self._rows)), np.exp(np.outer(self._columns, self._lags))
        self._row_powers, self._column_powers = (
            self._rows ** np.arange(3)[:, None],
            self._columns[:, None] ** np.arange(3),
        )

    def __call__(self, cross: Complexes) -> Floats:
        """[..., 2] in pixels."""
        correlation = (self._search[0] @ cross @ self._search[1]).real
        best = correlation.reshape(*cross.shape[:-2], -1).argmax(axis=-1)
        x, y = self._lags[best % len(self._lags)], self._lags[best // len(self._lags)]
        for _ in range(2):
            down = self._row_powers * np.exp(y[..., None, None] * self._rows)
            across = self._column_powers * np.exp(x[..., None, None] * self._columns[:, None])
            d = (down @ cross @ across).real  # [order in y, order in x] of the derivative
            xx, yy, xy = d[..., 0, 2], d[..., 2, 0], d[..., 1, 1]
            determinant = np.maximum(xx * yy - xy**2, 1e-30)
            x = x - np.clip((yy * d[..., 0, 1] - xy * d[..., 1, 0]) / determinant, -_LONGEST_STEP_PX, _LONGEST_STEP_PX)
            y = y - np.clip((xx * d[..., 1, 0] - xy * d[..., 0, 1]) / determinant, -_LONGEST_STEP_PX, _LONGEST_STEP_PX)
        return np.stack([x, y], axis=-1)

    def moved(self, spectrum: Complexes, shift_px: Floats) -> Complexes:
        """The spectrum [v, u] of the image moved by [x, y]."""
        return spectrum * np.exp(-shift_px[1] * self._rows)[:, None] * np.exp(-shift_px[0] * self._columns)


class SceneTracker:
    """The motion of the whole scene, which the lenslets alone cannot tell from the scene itself.

    An extended scene is compared with a slowly refreshed memory of it; a blurred spot, with its own centre.
    """

    def __init__(self, rows: Floats, columns: Floats, side: int, extended: bool) -> None:
        self._find = ShiftFinder(rows, columns, side // 4)
        self._weights = half_plane(rows, columns) * np.hypot(rows[:, None], columns) ** (1 if extended else 0)
        self._extended = extended
        self._memory: Complexes | None = None

    def shift_px(self, scene: Complexes) -> Floats:
        """How far a scene's spectrum [v, u] has moved from the remembered one, as [x, y]."""
        memory = np.abs(scene) if not self._extended else scene if self._memory is None else self._memory
        shift = self._find(self._weights * scene * memory.conj())
        self._memory = (1 - _FORGETTING) * memory + _FORGETTING * self._find.moved(scene, -shift)
        return shift
