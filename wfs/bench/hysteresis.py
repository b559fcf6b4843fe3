"""A mirror's hysteresis, as a sum of backlashes (the Prandtl–Ishlinskii model)."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Numbers

_PREFIX = "hysteresis."


class Hysteresis(NamedTuple):
    """An actuator's surface is its command, less a share of how far each backlash trails behind that."""

    slacks_m: Floats
    """[backlash], rising: the most that each trails by."""
    shares: Floats
    """[backlash]. Their sum is what a small reversal loses of the gain, and is below one."""

    @classmethod
    def from_arrays(cls, arrays: dict[str, Numbers]) -> "Hysteresis | None":
        """None if they hold none."""
        names = [_PREFIX + name for name in cls._fields]
        return cls(*(arrays[name] for name in names)) if names[0] in arrays else None

    def arrays(self) -> dict[str, Numbers]:
        """For a file."""
        return {_PREFIX + name: part for name, part in self._asdict().items()}

    @property
    def is_sound(self) -> bool:
        """Whether every command moves the surface its own way."""
        shaped = self.slacks_m.ndim == 1 and self.slacks_m.shape == self.shares.shape
        return bool(shaped and (self.shares >= 0).all() and self.shares.sum() < 1 and (self.slacks_m > 0).all())

    def swing_m(self, command_m: Floats) -> Floats:
        """[actuator]: the surface at one end of a swing between that command and its opposite."""
        return command_m - self.shares @ command_m.clip(-self.slacks_m[:, None], self.slacks_m[:, None])


class Backlashes:
    """Those of a mirror that begins at rest. Values beyond its `actuators` are a tip-tilt mirror's, which has none."""

    def __init__(self, hysteresis: Hysteresis, actuators: int) -> None:
        self._slacks_m, self._shares = hysteresis.slacks_m[:, None], hysteresis.shares[:, None]
        self._command_m: Floats = np.zeros(actuators)
        self.lags_m: Floats = np.zeros((len(self._shares), actuators))
        """[backlash, actuator]: how far each trails."""

    def moved(self, command_m: Floats) -> Floats:
        """The surface after the next command."""
        own, surface_m = slice(len(self._command_m)), command_m.copy()
        self.lags_m = (self.lags_m + (command_m[own] - self._command_m)).clip(-self._slacks_m, self._slacks_m)
        self._command_m = command_m[own].copy()
        surface_m[own] -= self._shares[:, 0] @ self.lags_m
        return surface_m

    def command_for(self, surface_m: Floats) -> Floats:
        """The next command that would make a surface."""
        own, command_m = slice(len(self._command_m)), surface_m.copy()
        way_m = surface_m[own] - (self._command_m - self._shares[:, 0] @ self.lags_m)
        sign, least_gain = np.sign(way_m), 1 - self._shares.sum()
        # The gain rises as one backlash after another engages, so the shortest of their straight lines is the way.
        idle_m = np.cumsum(self._shares * (self._slacks_m - sign * self.lags_m), axis=0)
        engaged_m = (abs(way_m) + idle_m) / (least_gain + np.cumsum(self._shares, axis=0))
        command_m[own] = self._command_m + sign * np.minimum(abs(way_m) / least_gain, engaged_m.min(axis=0))
        return command_m
