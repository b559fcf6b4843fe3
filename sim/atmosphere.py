"""Layers of frozen von Kármán turbulence that the wind carries across the pupil."""

import hcipy
import numpy as np
from scipy import fft

from ..wfs.arrays import Floats
from .scenario import Atmosphere as Settings
from .telescope import Telescope

_SCREEN_DIAMETERS = 6
_LARGEST_SCREEN = 2048


class Atmosphere:
    """Each layer is one periodic hcipy screen, several pupils wide, so a step costs only an interpolation."""

    def __init__(
        self,
        settings: Settings,
        telescope: Telescope,
        pitch_m: float,
        r0_m: float,
        wavelength_m: float,
        random: np.random.Generator,
    ) -> None:
        self._size, self._random, self._settings = telescope.size, random, settings
        self._side = fft.next_fast_len(max(2 * self._size, min(_SCREEN_DIAMETERS * self._size, _LARGEST_SCREEN)))
        outer_m = settings.outer_scale_m or 3 * telescope.pupil.diameter_m
        grid = hcipy.make_pupil_grid(self._side, self._side * telescope.step_m)
        self._noise = hcipy.SpectralNoiseFactoryFFT(hcipy.power_spectral_density_von_karman(r0_m, outer_m), grid)
        self._metres = wavelength_m / (2 * np.pi)
        weights = np.array([layer.weight for layer in settings.layers])
        self._screens = [] if settings.independent else [self._screen(share) for share in weights / weights.sum()]
        speed = settings.wind_pitches_per_frame * pitch_m / telescope.step_m
        self._winds = [speed * layer.speed * np.exp(1j * np.radians(layer.direction_deg)) for layer in settings.layers]
        self._unused: list[Floats] = []

    def _screen(self, share: float) -> Floats:
        phase = np.asarray(self._noise.make_random(self._random)()).reshape(self._side, self._side)
        return np.pad((phase * self._metres * np.sqrt(share)).astype(np.float32), (0, self._size + 1), mode="wrap")

    def opd_m(self, frame: float) -> Floats:
        """[y, x] at a frame's time."""
        if self._settings.independent:
            return self._fresh()
        total = np.zeros((self._size, self._size), np.float32)
        for screen, wind in zip(self._screens, self._winds, strict=True):
            (x, right), (y, down) = (divmod(-frame * part % self._side, 1) for part in (wind.real, wind.imag))
            patch = screen[int(y) :, int(x) :][: self._size + 1, : self._size + 1]
            patch = patch[:-1] + float(down) * (patch[1:] - patch[:-1])
            total += patch[:, :-1] + float(right) * (patch[:, 1:] - patch[:, :-1])
        return total

    def _fresh(self) -> Floats:
        """Patches two diameters apart share little but their tilt."""
        if not self._unused:
            screen, starts = self._screen(1.0), range(0, self._side - self._size, 2 * self._size)
            self._unused = [screen[y : y + self._size, x : x + self._size] for y in starts for x in starts]
        return self._unused.pop()
