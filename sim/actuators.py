"""What a real actuator makes of its command: it lags when it turns round, and creeps on afterwards."""

import numpy as np

from ..wfs.arrays import Floats
from .scenario import Mirror as Faults

_PLAYS = 16
_CREEP_FRAMES = np.array([[3.0], [30.0], [300.0], [3000.0]])
"""One lag for each decade adds up to a creep that goes with the logarithm of time."""


class Actuators:
    """Hysteresis is Prandtl and Ishlinskii's, with evenly spread plays, which gives Rayleigh's loops."""

    def __init__(self, faults: Faults, count: int, stroke_m: Floats | float) -> None:
        self._creep = faults.creep
        self._lagging = 4 * faults.hysteresis / (1 + 2 * faults.hysteresis)
        self._plays_m = stroke_m * (np.arange(_PLAYS)[:, None] + 0.5) / _PLAYS
        self._played, self._crept = np.zeros((_PLAYS, count)), np.zeros((len(_CREEP_FRAMES), count))

    def heights_m(self, command_m: Floats) -> Floats:
        """[actuator], for one more frame with this command."""
        if self._lagging:
            self._played = self._played.clip(command_m - self._plays_m, command_m + self._plays_m)
            lagged = command_m + self._lagging * (self._played.mean(axis=0) - command_m)
            command_m = lagged / (1 - self._lagging / 2)
        if not self._creep:
            return command_m
        self._crept += (command_m - self._crept) / _CREEP_FRAMES
        return command_m + self._creep * self._crept.sum(axis=0)
