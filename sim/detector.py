"""Light to counts: photon, excess and read noise, stripes, hot pixels, cosmic rays, quantisation and saturation."""

import numpy as np

from ..wfs.arrays import Floats, Ints, Numbers
from ..wfs.bench.description import Detector as Description
from .scenario import Detector as Faults

DEFAULTS = {"bias_adu": 100.0, "gain_e_per_adu": 1.0, "read_noise_e": 1.0}


class Detector:
    """Noise, faults and the conversion to counts."""

    def __init__(
        self, description: Description, faults: Faults, shape: tuple[int, ...], random: np.random.Generator
    ) -> None:
        values = DEFAULTS | description.model_dump(include=set(DEFAULTS), exclude_none=True)
        self._bias, self._gain, self._read_noise = (values[key] for key in DEFAULTS)
        self._full = min(description.saturation_adu or 65535, 65535)
        self._faults, self._random = faults, random
        self._dark_e = np.zeros(shape, np.float32)
        self._dark_e.flat[random.integers(self._dark_e.size, size=faults.hot_pixels)] = random.uniform(
            100, 3000, faults.hot_pixels
        )
        if faults.stripes_e:
            rows, columns = (random.exponential(faults.stripes_e / np.sqrt(2), side) for side in shape)
            self._stripes_e = rows[:, None] + columns
        else:
            self._stripes_e = np.zeros(())

    def read(self, light_e: Floats) -> Ints:
        """Counts [y, x] from the expected electrons."""
        random = self._random
        electrons: Numbers = np.maximum(light_e, 0) + self._dark_e
        if self._faults.noise:
            electrons = random.poisson(electrons)
            if spread := self._faults.excess_noise**2 - 1:
                # Each electron is multiplied by a random gain whose mean is one.
                electrons = random.gamma(electrons / spread, spread)
            electrons = electrons + self._read_noise * random.standard_normal(electrons.shape, np.float32)
        if hits := random.poisson(self._faults.cosmic_rays):
            electrons.flat[random.integers(electrons.size, size=hits)] += random.uniform(500, 20000, hits)
        return np.clip(np.rint((electrons + self._stripes_e) / self._gain + self._bias), 0, self._full).astype(
            np.uint16
        )
