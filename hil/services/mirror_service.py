"""The last guard before a mirror's driver."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ...adapters import MirrorDriver
from ...adapters.drivers.interface import describe, facts_of
from ...adapters.zeromq.freshness import FreshSubscriber
from ...wfs import Bench, InputError
from ...wfs.arrays import Floats
from ...wfs.bench.description import Drive, Mirror
from ...wfs.bench.device_units import DeviceUnits
from ...wfs.bench.limits import Limits
from ...wfs.errors import NoResponse
from ..control.controller import RAMP_STEPS
from .mirror_state import KeptState

_POLL_S = 0.01
_ATTEMPTS, _RETRY_S = 3, 0.02
_RESCUE_S = 3.0
"""How long a failed device is tried, to bring it to rest."""
_log = logging.getLogger(__name__)


class _DeviceFailed(Exception):
    pass


def _table(bench: Bench, tip_tilt: bool) -> Drive:
    table = bench.tip_tilt if tip_tilt else bench.dm
    if table is None:
        raise InputError(f"the bench has no {'[tip_tilt]' if tip_tilt else '[dm]'} table")
    return table


def suited_to(bench: Bench, mirror: MirrorDriver, tip_tilt: bool = False) -> Bench:
    """The bench with the device's own limit on its total drive, if that is the lower; otherwise the same bench."""
    table, most = _table(bench, tip_tilt), facts_of(mirror).most_total_share
    units = DeviceUnits(table)
    widest = np.abs(units.shares(np.array([-table.stroke_m, table.stroke_m]))).max()
    if most is None or most >= mirror.actuators * widest:
        return bench
    if not isinstance(table, Mirror) or table.law != "linear":
        raise InputError(f"the device limits its total drive to {most:g} of its shares; lower stroke_m to keep that")
    return (
        bench
        if (table.total_m or math.inf) <= most * units.full_m
        else bench.changed({"dm.total_m": most * units.full_m})
    )


class MirrorService:
    """It applies the limits again, whoever the controller is, and flattens the mirror if that falls silent.

    `remember` is given the device's shares at rest, and returns the state in which an earlier process left it.
    """

    def __init__(
        self,
        mirror: MirrorDriver,
        bench: Bench,
        tip_tilt: bool = False,
        remember: Callable[[Floats], KeptState] | None = None,
    ) -> None:
        limits = Limits(suited_to(bench, mirror, tip_tilt)).prepare()
        own, table = (limits.tip_tilt, "[tip_tilt]") if tip_tilt else (limits.dm, "[dm]")
        assert own
        if mirror.actuators != own.count:
            raise InputError(f"the mirror has {mirror.actuators} actuators, but the bench's {table} has {own.count}")
        self._mirror, self._facts, self._limits, self._length = mirror, facts_of(mirror), own, limits.count
        self._values = slice(limits.dm.count, None) if tip_tilt else slice(own.count)
        self._rest_shares, self._remember = np.full(own.count, own.units.rest_share(self._facts.rest_share)), remember
        self._state: KeptState | None = None
        self._rest: Floats = own.units.surface_m(self._rest_shares) - own.flat_m
        self._shape: Floats = self._rest
        """As commands, so without the flat."""
        self._ramp_left, self._failed = RAMP_STEPS, False
        self.counts = {"applied": 0, "limited": 0, "refused": 0, "retried": 0, "stale": 0}

    def run(
        self, commands: FreshSubscriber, timeout_s: float, stop: threading.Event, hold_on_exit: bool = False
    ) -> dict[str, int]:
        """Until `stop` is set and the mirror is at rest. If its driver keeps failing, raises `NoResponse`."""
        with self.driving(hold_on_exit):
            heard_at = time.perf_counter()
            while not stop.is_set():
                dropped, message = commands.stale, commands.receive(_POLL_S)
                if commands.stale > dropped:
                    self._tell("stale", "a command came too late, and was dropped")
                values = None if message is None else message.data if message.valid else np.zeros(0)
                if values is not None and self.obeyed(values, time.perf_counter() + commands.limit_s):
                    heard_at = time.perf_counter()
                elif self._shape.any() and time.perf_counter() - heard_at > timeout_s:
                    self._step_toward_flat()
        return self.counts

    @contextmanager
    def driving(self, hold_on_exit: bool = False) -> Iterator[None]:
        """The mirror is flat before, and at rest after unless it is held. If its driver keeps failing: `NoResponse`."""
        if hold_on_exit and self._facts.resets_on_close:
            hold_on_exit = False
            _log.warning("this mirror resets when it is closed, so it cannot hold its shape")
        self._recall()
        try:
            self._write(self._shape)
            self._ramp_to(0 * self._shape)
            try:
                yield
            finally:
                if not (hold_on_exit or self._failed):
                    self._park()
        except _DeviceFailed as failure:
            if not self._failed:
                raise
            outcome = (
                "was brought to flat and to rest" if self._rescued() else "could not be parked, and keeps its shape"
            )
            raise NoResponse(f"the mirror's driver failed ({failure}); it {outcome}") from failure

    def _recall(self) -> None:
        try:
            self._state = self._remember(self._rest_shares) if self._remember else None
        except InputError as problem:
            _log.warning("the mirror is taken to be at rest, since lecao %s", problem)
        if self._state and not np.array_equal(self._state.values, self._rest_shares):
            self._shape = self._limits.units.surface_m(self._state.values) - self._limits.flat_m
            _log.info("the mirror starts from the shape in which it was left")

    def obeyed(self, command_m: Floats, expires_at: float) -> bool:
        """Apply a command, as far as the limits allow, unless `time.perf_counter` has passed `expires_at`.

        False if it is none, is too late, or the device has failed for good.
        """
        if self._failed:
            return False
        if command_m.shape != (self._length,) or not np.isfinite(command_m).all():
            self.counts["refused"] += 1
            return False
        wanted = command_m[self._values].astype(float)
        if (shape := self._limits.apply(wanted, self._shape)) is not wanted:
            self.counts["limited"] += bool(self._limits.breach(wanted, self._shape))
        if self._write(shape, expires_at) is not shape:
            self._tell("stale", "a command waited too long for the mirror's driver, and was dropped")
            return False
        self.counts["applied"] += 1
        self._ramp_left = RAMP_STEPS
        return True

    def _tell(self, count: str, text: str) -> None:
        """Ever more rarely."""
        self.counts[count] += 1
        if self.counts[count].bit_count() == 1:
            _log.warning("%s", text)

    def _step_toward_flat(self) -> None:
        left = max(self._ramp_left - 1, 0)
        self._write(self._limits.apply(self._shape * left / (left + 1), self._shape))
        self._ramp_left = left

    def _ramp_to(self, end: Floats) -> None:
        """In a straight line, which keeps every limit that both its ends keep. Rest may lie beyond the stroke."""
        way = self._shape - end
        if way.any():
            steps = max(RAMP_STEPS, int(np.abs(way).max() / (self._limits.table.slew_m or math.inf)) + 2)
            for left in reversed(range(steps)):
                self._write(end + way * (left / steps))
                time.sleep(_POLL_S)

    def _park(self) -> None:
        self._ramp_to(0 * self._shape)
        self._ramp_to(self._rest)
        if self._state:
            self._state.discard()

    def _write(self, shape: Floats, expires_at: float = math.inf) -> Floats:
        """Returns the shape that was sent: once this one has expired, the last that is known to have arrived.

        A failed transfer may or may not have arrived, so no third shape may be sent after it.
        """
        problem = ""
        for _ in range(_ATTEMPTS):
            shape = shape if time.perf_counter() < expires_at else self._shape
            shares = self._limits.units.shares(shape + self._limits.flat_m)
            try:
                self._mirror.apply(shares.copy())  # a driver may scale it in place
            except Exception as error:  # makers' libraries raise what they like
                problem = describe(error)
                time.sleep(_RETRY_S)
                continue
            if problem:
                self._tell("retried", f"the mirror's driver failed, and worked when tried again: {problem}")
            if self._state:
                self._state.values[:] = shares
            self._shape = shape
            return shape
        self._failed = True
        raise _DeviceFailed(problem)

    def _rescued(self) -> bool:
        deadline = time.perf_counter() + _RESCUE_S
        while time.perf_counter() < deadline:
            try:
                # Back to the last shape that is known to have arrived, so that the ramp starts with no jump.
                self._write(self._shape)
                self._park()
            except _DeviceFailed:
                continue
            return True
        return False
