"""Light to counts: photon, excess and read noise, stripes, hot pixels, cosmic rays, quantisation and saturation."""

import numpy as np

from ..wfs.arrays import Floats, Ints
from ..wfs.bench.description import Detector as Description
from ..wfs.compiled.simd import WIDEST, aligned
from ..wfs.coordinates import round_up
from .noise import Noise, digitise
from .scenario import Detector as Faults

DEFAULTS = {"bias_adu": 100.0, "gain_e_per_adu": 1.0, "read_noise_e": 1.0}
_NOISY = 15**0.5
"""Times the read noise, beside it."""


class Detector:
    """Noise, faults and the conversion to counts."""

    def __init__(
        self, description: Description, faults: Faults, shape: tuple[int, ...], random: np.random.Generator
    ) -> None:
        values = DEFAULTS | description.model_dump(include=set(DEFAULTS), exclude_none=True)
        bias, self._gain, self._read_noise = (float(values[key]) for key in DEFAULTS)
        self._full, count = float(min(description.saturation_adu or 65535, 65535)), shape[0] * shape[1]
        self._run, self._bias = aligned((2, round_up(count, WIDEST)))
        self._faults, self._random, self._noise = faults, random, Noise(len(self._run), random.spawn(1)[0])
        self._electrons, self._bias[:] = self._run[:count].reshape(shape), bias
        self._hot_e = random.uniform(100, 3000, faults.hot_pixels)
        self._hot = random.integers(count, size=faults.hot_pixels)
        self._noisy = random.integers(count, size=round(faults.noisy_pixels * count))
        if faults.stripes_e:
            rows, columns = (random.exponential(faults.stripes_e / np.sqrt(2), side) for side in shape)
            self._bias[:count] += (rows[:, None] + columns).ravel() / self._gain

    def read(self, light_e: Floats) -> Ints:
        """Counts [y, x] from the expected electrons."""
        random, faults, run, electrons = self._random, self._faults, self._run, self._electrons
        np.maximum(light_e, 0, out=electrons, casting="unsafe")
        run[self._hot] += self._hot_e
        run[electrons.size :] = 0
        if faults.noise:
            self._noise.draw(run)
            if spread := faults.excess_noise**2 - 1:
                # Each electron is multiplied by a random gain whose mean is one.
                electrons[:] = random.gamma(electrons / spread, spread)
        if faults.cosmic_rays and (hits := random.poisson(faults.cosmic_rays)):
            run[random.integers(electrons.size, size=hits)] += random.uniform(500, 20000, hits)
        for axis, noise_e in enumerate((faults.row_noise_e, faults.column_noise_e)):
            if noise_e:
                electrons += np.expand_dims(random.normal(0, noise_e, electrons.shape[axis]), 1 - axis)
        if len(self._noisy):
            run[self._noisy] += random.normal(0, _NOISY * self._read_noise, len(self._noisy))
        digitise(run, self._noise.normals, self._read_noise, self._gain, self._bias, self._full)
        return electrons.astype(np.uint16)
