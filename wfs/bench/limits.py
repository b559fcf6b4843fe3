"""The limits that keep a mirror from harm."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Ints
from ..compiled.compiling import ANY_VECTOR, bind, kernel
from ..errors import InputError
from .description import Bench, Drive, Mirror
from .device_units import DeviceUnits
from .mirror import TILT_AXES, actuator_count, mirror_table
from .mirror_file import neighbours_of
from .slips import check_limits

_DOUBLE = np.dtype(float)
_FINITE = "finite values for every actuator"
AT_STROKE = 0.98
"""Of the stroke; a leak keeps a saturated actuator just short of it."""


@kernel
def _comfortable(limits: tuple[float, ...], flat: Floats, pairs: Ints, wanted: Floats, previous: Floats) -> bool:
    """Whether a command is finite, and needs no limit of stroke, slew, neighbour difference or total drive."""
    stroke, slew, step, total = limits
    within, drive = True, 0.0
    for at in range(len(flat)):
        height = abs(wanted[at] + flat[at])
        within, drive = within & (height <= stroke) & (abs(wanted[at] - previous[at]) <= slew), drive + height
    for pair in range(len(pairs)):
        one, other = pairs[pair, 0], pairs[pair, 1]
        within &= abs((wanted[one] + flat[one]) - (wanted[other] + flat[other])) <= step
    return within and drive * (1 + 1e-9) <= total


class DeviceLimits:
    """Stroke, slew, neighbour difference and total drive of one device. They hold for its flat plus a command.

    Shapes within them form a convex set that holds the flat one, so any step between two of them is safe too.
    Without `neighbours` [pair, 2], any two actuators count as such.
    """

    def __init__(self, table: Drive, count: int, neighbours: Ints | None = None) -> None:
        self.table, self.count, self.units = table, count, DeviceUnits(table)
        self._pairs, self._around = neighbours, None if neighbours is None else _around(neighbours, count)
        self._most_step, self._most_total = (
            (table.neighbour_m, table.total_m) if isinstance(table, Mirror) else (None, None)
        )
        self.flat_m = self.units.flat_m(count)
        # Commands travel as float32, and must be inside the limits after rounding.
        rounding = 2.5e-7 * (table.stroke_m + np.abs(self.flat_m).max())
        self._stroke = table.stroke_m - rounding
        self._slew, self._neighbour = (limit and limit - rounding for limit in (table.slew_m, self._most_step))
        self._total = self._most_total and self._most_total * (1 - 1e-6)
        self._comfortable: Callable[[Floats, Floats], bool] | None = None
        self.flat_step_m = self._steepest(self.flat_m)
        if self.bounded(zeros := np.zeros(count)).any():
            broken = self.breach(zeros, zeros) or "stroke"
            hint = "; until their layout is known, any two actuators count" * (neighbours is None and "neigh" in broken)
            raise InputError(f"the flat in {table.flat} breaks the limit on {broken}{hint}")

    def prepare(self) -> None:
        """Compile a quick look, after which `apply` returns `wanted` itself if that is short of every limit."""
        if self._comfortable is None and (self._pairs is not None or self._neighbour is None):
            most = (AT_STROKE * self._stroke, self._slew, self._neighbour, self._total)
            limits, flat = tuple(np.inf if one is None else float(one) for one in most), self.flat_m.astype(float)
            pairs = np.array(self._pairs if self._neighbour is not None else np.zeros((0, 2)), np.uint32, order="C")
            self._comfortable = bind(_comfortable, limits, flat, pairs, later=(ANY_VECTOR,) * 2)

    def apply(self, wanted: Floats, previous: Floats) -> Floats:
        """The safe command nearest to `wanted`, given that the mirror is at `previous`."""
        plain = wanted.dtype == previous.dtype == _DOUBLE and wanted.shape == previous.shape == (self.count,)
        if self._comfortable and plain and self._comfortable(wanted, previous):
            return wanted
        if not np.isfinite(wanted).all():
            return previous
        command = self.bounded(wanted)
        if self._slew is not None and (largest := np.abs(command - previous).max()) > self._slew:
            command = previous + (command - previous) * (self._slew / largest)
        return command

    def bounded(self, wanted: Floats) -> Floats:
        """Within every limit but the slew. A command that is so already comes back as it is."""
        asked = wanted + self.flat_m
        shape = np.minimum(np.maximum(asked, -self._stroke), self._stroke)
        if self._neighbour is not None and self._steepest(shape) > self._neighbour:
            shape = (self._envelope(shape, self._neighbour) - self._envelope(-shape, self._neighbour)) / 2
        if self._total and (drive := np.abs(shape).sum()) > self._total:
            shape = shape * (self._total / drive)
        return np.where(shape == asked, wanted, shape - self.flat_m) if self.table.flat else shape

    def breach(self, command: Floats, previous: Floats, steps: int = 1) -> str:
        """The limit that a command breaks, `steps` commands after `previous`; empty if none."""
        if command.shape != (self.count,) or not np.isfinite(command).all():
            return _FINITE
        shape = command + self.flat_m
        measured = {
            "stroke": (np.abs(shape).max(), self.table.stroke_m),
            "slew": (np.abs(command.astype(float) - previous).max() / steps, self.table.slew_m),
            "neighbour difference": (self._steepest(shape), self._most_step),
            "total drive": (np.abs(shape).sum(), self._most_total),
        }
        return next((name for name, (value, limit) in measured.items() if limit and value > limit), "")

    def stroke_used(self, command: Floats) -> Floats:
        """[actuator], as shares."""
        return np.abs(command + self.flat_m) / self.table.stroke_m

    def _steepest(self, shape: Floats) -> float:
        if self._pairs is None:
            return float(np.ptp(shape))
        return float(np.abs(shape[self._pairs[:, 0]] - shape[self._pairs[:, 1]]).max(initial=0))

    def _envelope(self, shape: Floats, step: float) -> Floats:
        """The highest shape below `shape` whose neighbours differ by at most `step`."""
        if self._around is None:
            return np.minimum(shape, shape.min() + step)
        while ((lower := np.minimum(shape, shape[self._around].min(axis=0) + step)) < shape).any():
            shape = lower
        return shape


def _around(pairs: Ints, count: int) -> Ints:
    """[place, actuator]: its neighbours, and itself in the places that are left over."""
    own, other = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0).T
    places = np.arange(len(own)) - np.searchsorted(own, own)
    table = np.tile(np.arange(count), (places.max(initial=0) + 1, 1))
    table[places, own] = other
    return table


class Limits:
    """Those of a whole command: the deformable mirror's values, then the tip-tilt mirror's if there is one.

    Unless they are only `watching` another's commands, limits that are not in metres are refused.
    """

    def __init__(self, bench: Bench, watching: bool = False) -> None:
        if not watching:
            check_limits(bench)
        table, actuators = mirror_table(bench), actuator_count(bench)
        self.dm = DeviceLimits(table, actuators, neighbours_of(bench))
        self.tip_tilt = DeviceLimits(bench.tip_tilt, TILT_AXES) if bench.tip_tilt else None
        self.table, self.count = table, self.values_in(bench)
        self.flat_m = np.concatenate([part.flat_m for part in (self.dm, self.tip_tilt) if part])

    def prepare(self) -> "Limits":
        """Make `apply` quick for a loop. Returns itself."""
        for part in (self.dm, self.tip_tilt):
            if part:
                part.prepare()
        return self

    @staticmethod
    def values_in(bench: Bench) -> int:
        """The length of a command."""
        return actuator_count(bench) + TILT_AXES * bool(bench.tip_tilt)

    def apply(self, wanted: Floats, previous: Floats) -> Floats:
        """The safe command nearest to `wanted`, given that the mirrors are at `previous`."""
        if self.tip_tilt is None:
            return self.dm.apply(wanted, previous)
        at = self.dm.count
        return np.concatenate(
            [self.dm.apply(wanted[:at], previous[:at]), self.tip_tilt.apply(wanted[at:], previous[at:])]
        )

    def bounded(self, wanted: Floats) -> Floats:
        """Within every limit but the slew."""
        if self.tip_tilt is None:
            return self.dm.bounded(wanted)
        return np.concatenate(
            [self.dm.bounded(wanted[: self.dm.count]), self.tip_tilt.bounded(wanted[self.dm.count :])]
        )

    def breach(self, command: Floats, previous: Floats, steps: int = 1) -> str:
        """The limit that a command breaks, `steps` commands after `previous`; empty if none."""
        if command.shape != (self.count,):
            return _FINITE
        at, tilt = self.dm.count, self.tip_tilt
        return self.dm.breach(command[:at], previous[:at], steps) or (
            tilt.breach(command[at:], previous[at:], steps) if tilt else ""
        )

    def stroke_used(self, command: Floats) -> Floats:
        """[actuator] of the deformable mirror, as shares."""
        return self.dm.stroke_used(command[: self.dm.count])

    def safe_for_any_pair(self, command: Floats) -> bool:
        """Whether a command keeps the limits whichever actuators are neighbours, given that the flat does."""
        step, shape = self.table.neighbour_m, command[: self.dm.count]
        if step and np.ptp(shape) + self.dm.flat_step_m > step:
            return False
        return bool((self.bounded(command) == command).all())
