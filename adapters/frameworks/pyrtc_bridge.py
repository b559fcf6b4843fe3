"""lecao in the place of pyRTC's slopes process, on its shared-memory streams."""

import numpy as np

from ...wfs import Bench, Estimator, InputError
from ..extras import require

_MICROMETRES = 1e6


class PyrtcBridge:
    """Reads frames from `wfs` and writes modes to `signal`, in micrometres of OPD, for pyRTC's loop to integrate.

    An unusable frame writes zeros, so that the integrator holds.
    """

    def __init__(
        self, bench: Bench, method: str = "lec", effort: str = "realtime", wfs: str = "wfs", signal: str = "signal"
    ) -> None:
        pyshmem = require("pyshmem", "pyrtc")
        self._estimator = Estimator(bench, method, effort)
        self._estimator.prepare()
        shape = (self._estimator.mode_count,)
        try:
            self._frames = pyshmem.open(wfs, readonly=True)
        except FileNotFoundError as error:
            raise InputError(f"there is no stream named {wfs}; start pyRTC's wavefront sensor first") from error
        try:
            self._signal = pyshmem.create(signal, shape=shape, dtype=np.float32)
        except FileExistsError:
            self._signal = pyshmem.open(signal)
        if tuple(self._signal.shape) != shape:
            problem = (
                f"the stream {signal} has shape {tuple(self._signal.shape)}, not {shape}; remove it, or name another"
            )
            self.close()
            raise InputError(problem)
        self._seen = self._frames.count
        self.frames = self.invalid = 0

    def step(self, timeout_s: float = 0.2) -> bool:
        """Handle the newest frame. False if none came in time."""
        try:
            newest = self._frames.read_after_publication(self._seen, timeout=timeout_s)
        except TimeoutError:
            return False
        self._seen = newest.count
        estimate = self._estimator.update(newest.payload)
        self._signal.write((estimate.coefficients_m * _MICROMETRES).astype(np.float32), frame_id=newest.frame_id)
        self.frames += 1
        self.invalid += not estimate.valid
        return True

    def close(self) -> None:
        """Let go of the shared memory."""
        self._frames.close()
        self._signal.close()
