"""Sharing tilt between a deformable mirror and a tip-tilt mirror."""

import numpy as np

from ...wfs.arrays import Floats
from ...wfs.bench.limits import DeviceLimits
from ...wfs.model.loop_modes import LoopModes


class Offload:
    """The tip-tilt mirror takes over `rate` of the other's tilt at each frame, and their sum stays what was asked.

    So the deformable mirror keeps only fast tilt, and whatever is beyond the tip-tilt mirror's limits.
    """

    def __init__(self, loop: LoopModes, limits: DeviceLimits, rate: float) -> None:
        self._limits, self._rate, self._at = limits, rate, -limits.count
        tilts = loop.from_command[:, self._at :]
        self._as_deformation = loop.to_command[: self._at] @ tilts
        self._to_tilt = np.linalg.pinv(tilts) @ loop.from_command

    def shared(self, wanted: Floats, previous: Floats) -> Floats:
        """A command that does what `wanted` does."""
        before = previous[self._at :]
        tilt = self._limits.apply(before + self._rate * (self._to_tilt @ wanted - before), before)
        return np.concatenate([wanted[: self._at] + self._as_deformation @ (wanted[self._at :] - tilt), tilt])
