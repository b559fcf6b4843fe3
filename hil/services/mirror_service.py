"""The last guard before a mirror's driver."""

import sys
import threading
import time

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
        self._ramp_left = RAMP_STEPS
        self._counts = {"applied": 0, "limited": 0, "refused": 0, "retried": 0}

    def run(self, commands: Subscriber, timeout_s: float, stop: threading.Event) -> dict[str, int]:
        """Until `stop` is set and the mirror is flat. If its driver keeps failing, raises `NoResponse`."""
        try:
            self._write(self._shape)
            self._flatten()
            heard_at = time.monotonic()
            while not stop.is_set():
                message = commands.receive(_POLL_S)
                if message is not None and self._obeyed(message.data if message.valid else np.zeros(0)):
                    heard_at = time.monotonic()
                elif self._shape.any() and time.monotonic() - heard_at > timeout_s:
                    self._step_toward_flat()
            self._flatten()
        except _DeviceFailed as failure:
            outcome = "it was brought to flat" if self._rescued() else "it could not be flattened, and keeps its shape"
            raise NoResponse(f"the mirror's driver failed ({failure}); {outcome}") from failure
        return self._counts

    def _obeyed(self, command_m: Floats) -> bool:
        if command_m.shape != (self._length,) or not np.isfinite(command_m).all():
            self._counts["refused"] += 1
            return False
        self._counts["limited"] += bool(self._limits.breach(command_m[self._values], self._shape))
        self._write(self._limits.apply(command_m[self._values].astype(float), self._shape))
        self._counts["applied"] += 1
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
                self._counts["retried"] += 1
                if self._counts["retried"].bit_count() == 1:
                    print(f"the mirror's driver failed, and worked when tried again: {problem}", file=sys.stderr)
            self._shape = shape
            return
        raise _DeviceFailed(problem)

    def _rescued(self) -> bool:
        deadline = time.monotonic() + _RESCUE_S
        while time.monotonic() < deadline:
            try:
                # Back to the last shape that is known to have arrived, so that the ramp starts with no jump.
                self._write(self._shape)
                self._flatten()
            except _DeviceFailed:
                continue
            return True
        return False
