"""A ladder of fluxes. The normal equations are factored once for each rung, and frames use the nearest."""

import bisect
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

MODEL_FLOOR = 1e-3
"""Model error, as a variance in electrons for each electron of a spot's peak."""
_LOWEST = 10.0
_RATIO = 2.5


class Level(NamedTuple):
    """One rung: electrons in a whole lenslet, and the read noise."""

    flux: float
    photons: float
    """What the flux is worth, given model error."""
    noise_e: float
    calm: bool = False
    """For shifts: whether the wavefront is so smooth that only their noise matters."""


class Ladder:
    """The flux levels of one detector."""

    def __init__(self, noise_e: float, most_photons: float, peak_share: float) -> None:
        self._floor_share = MODEL_FLOOR * peak_share
        self._noise_e = noise_e
        # Coarse steps let similar detectors share factorisations.
        typical_noise = 2 ** (round(2 * math.log2(noise_e)) / 2)
        top = max(4 * most_photons, typical_noise**2 / self._floor_share)
        fluxes = [_LOWEST * _RATIO**rung for rung in range(math.ceil(math.log(top / _LOWEST, _RATIO)) + 1)]
        self.levels = [Level(flux, flux / (1 + flux / most_photons), typical_noise) for flux in fluxes]
        self._between = [flux * _RATIO**0.5 for flux in fluxes[:-1]]

    def nearest(self, flux: float) -> Level:
        """The level to use at a flux."""
        return self.levels[bisect.bisect(self._between, flux)]

    def floor(self, flux: float, noise_e: float | None = None) -> float:
        """The variance of a dark pixel. The small terms steady the root of a count near zero."""
        noise_e = noise_e or self._noise_e
        return noise_e * noise_e + (noise_e if noise_e < 1 else 1.0) + 3 / 8 + self._floor_share * flux

    def noise_excess(self, level: Level) -> float:
        """The ratio of a dark pixel's true χ² to its first-order estimate, which fails for a count or two of noise."""
        return _noise_excess(self._noise_e, self.floor(level.flux))


@lru_cache(maxsize=256)
def _noise_excess(noise_e: float, floor: float) -> float:
    sigmas = np.linspace(-5, 5, 101)
    counts, chances = noise_e * sigmas, np.exp(-(sigmas**2) / 2)
    exact = 4 * (np.sqrt((counts + floor).clip(0)) - np.sqrt(floor)) ** 2
    return max(1.0, float(chances @ exact / (chances @ ((counts + noise_e**2) / (counts.clip(0) + floor)))))
