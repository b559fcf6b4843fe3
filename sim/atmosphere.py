"""Layers of frozen von Kármán turbulence that the wind carries across the pupil."""

import cmath
import math

import hcipy
import numpy as np
from scipy import fft

from ..wfs.arrays import Floats, Singles
from ..wfs.compiled.compiling import kernel
from .scenario import Atmosphere as Settings
from .telescope import Telescope

_SCREEN_DIAMETERS = 6
_LARGEST_SCREEN = 2048


@kernel
def _add_patch(total: Singles, screen: Singles, x: float, y: float) -> None:
    """The screen from that corner on, interpolated linearly."""
    right, down = np.float32(x % 1), np.float32(y % 1)
    for row in range(len(total)):
        upper, lower, target = screen[int(y) + row, int(x) :], screen[int(y) + row + 1, int(x) :], total[row]
        next_upper, next_lower = upper[1:], lower[1:]
        for at in range(len(target)):
            near = upper[at] + down * (lower[at] - upper[at])
            target[at] += near + right * (next_upper[at] + down * (next_lower[at] - next_upper[at]) - near)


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
        self._winds = [cmath.rect(speed * layer.speed, math.radians(layer.direction_deg)) for layer in settings.layers]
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
            _add_patch(total, screen, -frame * wind.real % self._side, -frame * wind.imag % self._side)
        return total

    def _fresh(self) -> Floats:
        """Patches two diameters apart share little but their tilt."""
        if not self._unused:
            screen, starts = self._screen(1.0), range(0, self._side - self._size, 2 * self._size)
            self._unused = [screen[y : y + self._size, x : x + self._size] for y in starts for x in starts]
        return self._unused.pop()
