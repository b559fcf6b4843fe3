"""lecao in the place of pyRTC's slopes process, on its shared-memory streams."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from ...wfs import Bench, Estimator, InputError
from ...wfs.extras import require
from ..zeromq.pace import Pace, threads_beside_others

_MICROMETRES = 1e6
_CHECK_S = 0.5


class PyrtcBridge:
    """Reads frames from `wfs` and writes modes to `signal`, in micrometres of OPD, for pyRTC's loop to integrate.

    An unusable frame writes zeros, so that the integrator holds.
    """

    def __init__(
        self, bench: Bench, method: str = "lec", effort: str = "realtime", wfs: str = "wfs", signal: str = "signal"
    ) -> None:
        self._pyshmem, self._names = require("pyshmem", "pyrtc"), (wfs, signal)
        self._estimator, self._pace = Estimator(bench, method, effort, threads_beside_others(bench, None)), Pace()
        self._estimator.prepare()
        try:
            self._frames = self._pyshmem.open(wfs, readonly=True)
        except FileNotFoundError as error:
            raise InputError(f"there is no stream named {wfs}; start pyRTC's wavefront sensor first") from error
        try:
            self._signal = self._open_signal()
        except InputError:
            self._frames.close()
            raise
        self._seen, self._checked_at = self._frames.count, time.perf_counter()
        self.frames = self.invalid = 0

    def _open_signal(self) -> Any:
        name, shape = self._names[1], (self._estimator.mode_count,)
        try:
            # Without notification, pyRTC's loop would have to poll.
            return self._pyshmem.create(name, shape=shape, dtype=np.float32, notify=True)
        except FileExistsError:
            stream = self._pyshmem.open(name)
        if (found := tuple(stream.shape)) != shape:
            stream.close()
            raise InputError(f"the stream {name} has shape {found}, not {shape}; remove it, or name another")
        return stream

    def _is_current(self, stream: Any, name: str) -> bool:
        try:
            return bool(self._pyshmem.stat(name)["instance_id"] == stream.instance_id)
        except (FileNotFoundError, ValueError):
            return False

    def _reattach(self) -> None:
        """A component that restarts may make its stream anew, and the old memory then just falls silent."""
        self._checked_at = time.perf_counter()
        if not self._is_current(self._signal, self._names[1]):
            self._signal.close()
            self._signal = self._open_signal()
        if not self._is_current(self._frames, self._names[0]):
            with suppress(FileNotFoundError, ValueError):  # it is not there yet, or only half made
                old, self._frames, self._seen = self._frames, self._pyshmem.open(self._names[0], readonly=True), 0
                old.close()

    def step(self, timeout_s: float = 0.2) -> bool:
        """Handle the newest frame. False if none came in time."""
        if time.perf_counter() - self._checked_at > _CHECK_S:
            self._reattach()
        try:
            newest = self._frames.read_after_publication(self._seen, timeout=timeout_s)
        except TimeoutError:
            return False
        self._seen = newest.count
        estimate = self._estimator.update(newest.payload, hurry=self._pace.hurried())
        self._signal.write((estimate.coefficients_m * _MICROMETRES).astype(np.float32), frame_id=newest.frame_id)
        self.frames += 1
        self.invalid += not estimate.valid
        return True

    def close(self) -> None:
        """Let go of the shared memory."""
        self._frames.close()
        self._signal.close()
