"""The classical slopes for an extended scene."""

import numpy as np

from ..arrays import Floats, Singles
from ..coordinates import centred
from ..model.unknown_scene import SceneTracker, ShiftFinder, half_plane, pixel_noise, taper
from ..paper.optics import fourier_matrix, window_frequencies
from ..spots.windows import cut_out
from ..survey.conditions import Conditions

_TAPER_REACH, _FLANK = 0.47, 0.6
"""Shares of the side and of the reach: the taper ends inside the window, and gently."""
_SPOT_SIGMA = 0.7
"""In λ/d: the spot whose centroid would be as noisy, which turns a variance into a flux."""


class Correlator:
    """Shifts of an extended scene against the mean sub-image, to a small part of a pixel."""

    def __init__(self, conditions: Conditions, flat_px: Floats) -> None:
        layout = conditions.layout
        self._side, self._flat, self._sampling = min(layout.lattice.box_px, 64), flat_px, layout.sampling_px
        self._axes, self._weights = layout.axes_px, layout.shares**2 / (layout.shares**2).sum()
        rows, columns = window_frequencies(self._side, layout.sampling_px)
        self._transforms = fourier_matrix(rows, centred(self._side)), fourier_matrix(columns, centred(self._side)).T
        self._counted, self._squared = half_plane(rows, columns), (2 * np.pi) ** 2 * (rows[:, None] ** 2 + columns**2)
        self._find = ShiftFinder(rows, columns, self._side // 4)
        self._tracker = SceneTracker(rows, columns, self._side, extended=True)
        self._rows, self._columns = rows, columns

    def shifts_px(self, image: Singles) -> tuple[Floats, float]:
        """The shifts, and the flux of a point source whose centroids would be as precise."""
        windows, centres = cut_out(image, self._axes, self._side)
        shifts = np.zeros((len(windows), 2))
        for _ in range(3):
            # Moving the taper with the scene removes the pull of its edges toward zero shift.
            flanks = taper(centred(self._side) - shifts[..., None], _TAPER_REACH * self._side, _FLANK)
            tapers = flanks[:, 1, :, None] * flanks[:, 0, None]
            mean = (windows * tapers).sum(axis=(1, 2), keepdims=True) / tapers.sum(axis=(1, 2), keepdims=True)
            spectra = self._transforms[0] @ ((windows / np.maximum(mean, 1e-6) - 1) * tapers) @ self._transforms[1]
            back = np.exp(
                2j * np.pi * (shifts[:, 1, None, None] * self._rows[:, None] + shifts[:, 0, None, None] * self._columns)
            )
            scene = np.tensordot(self._weights, spectra * back, 1)
            shifts = np.asarray(self._find(self._counted * spectra * scene.conj()))
        whole = self._weights.argmax()
        noise = (pixel_noise(windows[whole]) / mean[whole].item()) ** 2 * (tapers[whole] ** 2).sum()
        variance = noise / ((self._counted * self._squared * np.abs(scene) ** 2).sum() + 1e-30) + 1e-9
        return centres + shifts + self._tracker.shift_px(scene) - self._flat, float(
            (_SPOT_SIGMA * self._sampling) ** 2 / variance
        )
