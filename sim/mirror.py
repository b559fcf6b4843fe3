"""A deformable mirror with Gaussian influence functions, limited stroke, and the faults that calibration must find."""

import hcipy
import numpy as np
from scipy import sparse

from ..wfs.arrays import Floats
from ..wfs.bench.description import Mirror as Description
from ..wfs.coordinates import rotation
from ..wfs.errors import InputError
from .actuators import Actuators
from .scenario import Mirror as Faults
from .telescope import Telescope


class Mirror:
    """A deformable mirror, with its delay and its faults."""

    def __init__(
        self, description: Description, faults: Faults, telescope: Telescope, random: np.random.Generator
    ) -> None:
        across, self._telescope, self._stroke = description.actuators, telescope, description.stroke_m
        pitch = description.pitch_m or telescope.pupil.diameter_m / (across - 1)
        self.count = across**2
        if any(actuator >= self.count for actuator in faults.dead):
            raise InputError(f"mirror.dead names an actuator beyond the {self.count} that the mirror has")
        self._gains = faults.gain * (1 + faults.gain_scatter * random.normal(size=self.count))
        self._gains[list(faults.dead)] = 0
        places = np.asarray(hcipy.make_actuator_positions(across, pitch).points) @ rotation(faults.rotation_deg).T
        places += pitch * np.array(faults.shift_actuators)
        # A round Gaussian is the product of two profiles, wherever its actuator sits.
        sigma = pitch / np.sqrt(-2 * np.log(description.coupling))
        axis = np.asarray(telescope.grid.separated_coords[0])
        along_x, along_y = (np.exp(-0.5 * ((axis - centres[:, None]) / sigma) ** 2) for centres in places.T)
        self._along_x = along_x.astype(np.float32) * (along_x > 1e-6)
        self._along_y = sparse.csr_array((along_y * (along_y > 1e-6)).T.astype(np.float32))
        self._faults = faults
        self.restart()

    def restart(self) -> None:
        """Flat, and with no past."""
        self._actuators = Actuators(self._faults, self.count, self._stroke)
        self._command_m: Floats = np.zeros(self.count)
        self._before_m = self._heights_m = self._command_m
        self._opd_m: Floats = np.zeros((self._telescope.size,) * 2, np.float32)

    def apply(self, surface_m: Floats) -> None:
        """Take a command [actuator]."""
        if np.shape(surface_m) != (self.count,) or not np.isfinite(surface_m).all():
            raise InputError(f"a command needs {self.count} finite values")
        self._command_m = np.clip(surface_m, -self._stroke, self._stroke)

    def opd_m(self) -> Floats:
        """[y, x]: the mean over the next frame. For the fraction of its delay, it still has the last frame's shape."""
        now_m, late = self._actuators.heights_m(self._command_m), self._faults.delay_frames % 1
        heights_m, self._before_m = now_m + late * (self._before_m - now_m), now_m
        if not np.array_equal(heights_m, self._heights_m):
            self._heights_m, heights = heights_m, (2 * self._gains * heights_m).astype(np.float32)
            self._opd_m = self._along_y @ (heights[:, None] * self._along_x)
        return self._opd_m
