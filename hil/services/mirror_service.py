"""The last guard before a mirror's driver."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...adapters import MirrorDriver, Subscriber
from ...adapters.drivers.interface import describe
from ...wfs import InputError
from ...wfs.arrays import Floats
from ...wfs.bench.limits import Limits
from ...wfs.errors import NoResponse
from ..control.controller import RAMP_STEPS

_POLL_S = 0.01
_ATTEMPTS, _RETRY_S = 3, 0.02
_RESCUE_S = 3.0
"""How long a failed device is tried, to bring it to flat."""


class _DeviceFailed(Exception):
    pass


class MirrorService:
    """It applies the limits again, whoever the controller is, and flattens the mirror if that falls silent."""

    def __init__(self, mirror: MirrorDriver, limits: Limits, tip_tilt: bool = False) -> None:
        own, table = (limits.tip_tilt, "[tip_tilt]") if tip_tilt else (limits.dm, "[dm]")
        if own is None:
            raise InputError(f"the bench has no {table} table")
        if mirror.actuators != own.count:
            raise InputError(f"the mirror has {mirror.actuators} actuators, but the bench's {table} has {own.count}")
        self._mirror, self._limits, self._length = mirror, own, limits.count
        self._values = slice(limits.dm.count, None) if tip_tilt else slice(own.count)
        # The device is taken to rest in the middle of its surface's range.
        self._shape: Floats = -own.flat_m
        self._ramp_left, self._failed = RAMP_STEPS, False
        self.counts = {"applied": 0, "limited": 0, "refused": 0, "retried": 0}

    def run(self, commands: Subscriber, timeout_s: float, stop: threading.Event) -> dict[str, int]:
        """Until `stop` is set and the mirror is flat. If its driver keeps failing, raises `NoResponse`."""
        with self.driving():
            heard_at = time.perf_counter()
            while not stop.is_set():
                message = commands.receive(_POLL_S)
                if message is not None and self.obeyed(message.data if message.valid else np.zeros(0)):
                    heard_at = time.perf_counter()
                elif self._shape.any() and time.perf_counter() - heard_at > timeout_s:
                    self._step_toward_flat()
        return self.counts

    @contextmanager
    def driving(self, hold_on_exit: bool = False) -> Iterator[None]:
        """The mirror is flat before, and after unless it is to be held. If its driver keeps failing: `NoResponse`."""
        try:
            self._write(self._shape)
            self._flatten()
            try:
                yield
            finally:
                if not (hold_on_exit or self._failed):
                    self._flatten()
        except _DeviceFailed as failure:
            if not self._failed:
                raise
            outcome = "it was brought to flat" if self._rescued() else "it could not be flattened, and keeps its shape"
            raise NoResponse(f"the mirror's driver failed ({failure}); {outcome}") from failure

    def obeyed(self, command_m: Floats) -> bool:
        """Apply a command, as far as the limits allow. False if it is none, or the device has failed for good."""
        if self._failed:
            return False
        if command_m.shape != (self._length,) or not np.isfinite(command_m).all():
            self.counts["refused"] += 1
            return False
        wanted = command_m[self._values].astype(float)
        if (shape := self._limits.apply(wanted, self._shape)) is not wanted:
            self.counts["limited"] += bool(self._limits.breach(wanted, self._shape))
        self._write(shape)
        self.counts["applied"] += 1
        self._ramp_left = RAMP_STEPS
        return True

    def _step_toward_flat(self) -> None:
        left = max(self._ramp_left - 1, 0)
        self._write(self._limits.apply(self._shape * left / (left + 1), self._shape))
        self._ramp_left = left

    def _flatten(self) -> None:
        while self._shape.any():
            self._step_toward_flat()
            time.sleep(_POLL_S)

    def _write(self, shape: Floats) -> None:
        """A failed transfer may or may not have arrived, so it is the same shape that is sent again."""
        shares, problem = self._limits.units.shares(shape + self._limits.flat_m), ""
        for _ in range(_ATTEMPTS):
            try:
                self._mirror.apply(shares)
            except Exception as error:  # makers' libraries raise what they like
                problem = describe(error)
                time.sleep(_RETRY_S)
                continue
            if problem:
                self.counts["retried"] += 1
                if self.counts["retried"].bit_count() == 1:
                    print(f"the mirror's driver failed, and worked when tried again: {problem}", file=sys.stderr)
            self._shape = shape
            return
        self._failed = True
        raise _DeviceFailed(problem)

    def _rescued(self) -> bool:
        deadline = time.perf_counter() + _RESCUE_S
        while time.perf_counter() < deadline:
            try:
                # Back to the last shape that is known to have arrived, so that the ramp starts with no jump.
                self._write(self._shape)
                self._flatten()
            except _DeviceFailed:
                continue
            return True
        return False
