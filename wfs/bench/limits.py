"""The limits that keep a mirror from harm."""

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .description import Bench


class Limits:
    """Stroke, slew, neighbour difference and total drive, from the bench's `[dm]`.

    Shapes within the limits form a convex set that holds the flat one, so any step between two of them is safe too.
    """

    def __init__(self, bench: Bench) -> None:
        if bench.dm is None:
            raise InputError("the bench has no [dm] table")
        self.table = dm = bench.dm
        self.count = dm.actuators**2
        # Commands travel as float32, and must be inside the limits after rounding.
        rounding = 2.5e-7 * dm.stroke_m
        self._stroke = dm.stroke_m - rounding
        self._slew, self._neighbour = (limit and limit - rounding for limit in (dm.slew_m, dm.neighbour_m))
        self._total = dm.total_m and dm.total_m * (1 - 1e-6)

    def apply(self, wanted: Floats, previous: Floats) -> Floats:
        """The safe command nearest to `wanted`, given that the mirror is at `previous`."""
        if not np.isfinite(wanted).all():
            return previous
        command = self.bounded(wanted)
        if self._slew is not None and (largest := np.abs(command - previous).max()) > self._slew:
            command = previous + (command - previous) * (self._slew / largest)
        return command

    def bounded(self, wanted: Floats) -> Floats:
        """Within every limit but the slew."""
        command = np.minimum(np.maximum(wanted, -self._stroke), self._stroke)
        if self._neighbour is not None and self._steepest(command) > self._neighbour:
            command = (self._envelope(command, self._neighbour) - self._envelope(-command, self._neighbour)) / 2
        if self._total and (drive := np.abs(command).sum()) > self._total:
            command = command * (self._total / drive)
        return command

    def breach(self, command: Floats, previous: Floats, steps: int = 1) -> str:
        """The limit that a command breaks, `steps` commands after `previous`; empty if none."""
        dm = self.table
        if command.shape != (self.count,) or not np.isfinite(command).all():
            return "finite values for every actuator"
        command = command.astype(float)
        measured = {
            "stroke": (np.abs(command).max(), dm.stroke_m),
            "slew": (np.abs(command - previous).max() / steps, dm.slew_m),
            "neighbour difference": (self._steepest(command), dm.neighbour_m),
            "total drive": (np.abs(command).sum(), dm.total_m),
        }
        return next((name for name, (value, limit) in measured.items() if limit and value > limit), "")

    def _steepest(self, command: Floats) -> float:
        shape = command.reshape(self.table.actuators, -1)
        return float(max(np.abs(shape[1:] - shape[:-1]).max(), np.abs(shape[:, 1:] - shape[:, :-1]).max()))

    def _envelope(self, command: Floats, step: float) -> Floats:
        """The highest shape below `command` whose neighbours differ by at most `step`."""
        shape, ramp = command.reshape(self.table.actuators, -1), step * np.arange(self.table.actuators)
        for _ in range(4):
            shape = np.rot90(np.minimum.accumulate(shape - ramp, axis=1) + ramp)
        return shape.ravel()
