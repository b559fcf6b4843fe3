"""lecao as the sensor and the controller of an OOPAO simulation. It imports nothing of OOPAO's."""

from typing import Any

import numpy as np

from ...wfs import Bench, Estimate, Estimator, InputError
from ...wfs.arrays import Floats
from ...wfs.files.held import held_folder

_PITCH_M = 300e-6
"""OOPAO's lenslets have no size of their own, and any will do."""
_ARCSECOND = np.pi / 180 / 3600


class OopaoSensor:
    """For an OOPAO `ShackHartmann` and its `DeformableMirror`. `r0_m` is OOPAO's: on the sky, at 500 nm.

    The commands of a `Controller(sensor.bench)` are that mirror's `coefs`.
    """

    def __init__(
        self, wfs: Any, dm: Any, r0_m: float | None = None, method: str = "lec", effort: str = "realtime"
    ) -> None:
        if wfs.is_geometric or wfs.is_LGS or np.ndim(wfs.cam.frame) != 2:
            raise InputError("lecao needs the frames of a diffractive ShackHartmann on one natural guide star")
        self._wfs, self._dm, self.bench = wfs, dm, _bench(wfs, dm, r0_m)
        self._estimator = Estimator(self.bench, method, effort)

    def estimate(self) -> Estimate:
        """Of the light that was last propagated through the mirror to the sensor."""
        frame, lenslets = np.asarray(self._wfs.cam.frame), self._wfs.nSubap
        # OOPAO puts each sub-image in its lenslet's place, but transposed.
        upright = frame.reshape(lenslets, -1, lenslets, len(frame) // lenslets).swapaxes(1, 3).reshape(frame.shape)
        return self._estimator.update(upright, mirror_m=np.ravel(self._dm.coefs))


def _bench(wfs: Any, dm: Any, r0_m: float | None) -> Bench:
    telescope, wavelength_m = wfs.telescope, float(wfs.telescope.src.wavelength)
    shrink, pixel_m = _PITCH_M * wfs.nSubap / telescope.D, _PITCH_M * wfs.nSubap / len(wfs.cam.frame)
    influences = held_folder() / "influences.npy"
    np.save(influences, _influences(dm, telescope.resolution))
    sensor = {
        "wavelength_m": wavelength_m,
        "lenslets": wfs.nSubap,
        "pitch_m": _PITCH_M,
        "pixel_m": pixel_m,
        "focal_length_m": pixel_m * shrink / (wfs.pixel_scale * wfs.binning_factor * _ARCSECOND),
        "bias_adu": 0,
        "gain_e_per_adu": 1.0,
        "read_noise_e": float(wfs.cam.readoutNoise),
    }
    return Bench.from_dict(
        {
            "pupil": {"diameter_m": shrink * telescope.D, "obscuration": float(telescope.centralObstruction)},
            "sh": sensor,
            "prior": {"r0_m": shrink * r0_m * (wavelength_m / 500e-9) ** 1.2} if r0_m else {},
            "dm": {"influences": influences, "stroke_m": 1e-4},
        }
    )


def _influences(dm: Any, resolution: int) -> Floats:
    """[actuator, y, x]. OOPAO's coefficients are path differences, and lecao's commands are surfaces."""
    return np.asarray(dm.modes, np.float32).T.reshape(-1, resolution, resolution) / 2
