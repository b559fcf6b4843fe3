"""lecao in the place of pyRTC's slopes process, on its shared-memory streams."""

import logging
import time
from contextlib import suppress
from typing import Any

import numpy as np

from ...wfs import Bench, Estimator, InputError
from ...wfs.arrays import Numbers
from ...wfs.bench.detector import Response
from ...wfs.extras import require
from ...wfs.frames.colour import FULL_SCALES
from ...wfs.survey.sensor import Sensor
from ..zeromq.pace import Pace, threads_beside_others

_MICROMETRES = 1e6
_CHECK_S = 0.5
_SAMPLED = np.s_[::7, ::7]
_NO_RAW = "there is no stream named %s, so saturation cannot be seen once pyRTC has a dark; name its raw stream"
_RESAMPLED = "the camera is saturated, and pyRTC rotates or downsamples its frames, so the estimates are biased"
_log = logging.getLogger(__name__)


class CameraCounts:
    """pyRTC subtracts its dark from the frames, after which a saturated pixel looks like any other."""

    def __init__(self, response: Response) -> None:
        self._offset_adu = 0.0 if response.offset_adu is None else float(np.mean(response.offset_adu))
        self._saturation_adu, self._warned = response.saturation_adu, False

    def frame(self, subtracted: Numbers, raw: Numbers) -> Numbers:
        """The raw frame if the bench has that dark too; else the other, with the raw counts where it is saturated."""
        alike = raw.shape == subtracted.shape
        if alike and self._offset_adu:
            dark_adu = raw[_SAMPLED].mean() - subtracted[_SAMPLED].mean()
            if self._offset_adu / 2 < dark_adu < 2 * self._offset_adu:
                return raw
        top = raw.max()
        if top < (limit := self._saturation_adu or (top if top in FULL_SCALES else np.inf)):
            return subtracted
        if alike and np.median(subtracted[saturated := raw >= limit]) > limit / 2:
            return np.where(saturated, raw, subtracted)
        if not self._warned:
            self._warned = True
            _log.warning(_RESAMPLED)
        return subtracted


class PyrtcBridge:
    """Reads frames from `wfs` and writes modes to `signal`, in micrometres of OPD, for pyRTC's loop to integrate.

    An unusable frame writes zeros, so that the integrator holds. `raw` is the stream of the same frames before pyRTC
    subtracts its dark; by default `wfs` with `_raw` after it, if there is one.
    """

    def __init__(
        self,
        bench: Bench,
        method: str = "lec",
        effort: str = "realtime",
        wfs: str = "wfs",
        signal: str = "signal",
        raw: str | None = None,
    ) -> None:
        self._pyshmem, self._names = require("pyshmem", "pyrtc"), {"wfs": wfs, "raw": raw or f"{wfs}_raw"}
        self._signal_name, self._streams = signal, dict[str, Any]()
        self._estimator, self._pace = Estimator(bench, method, effort, threads_beside_others(bench, None)), Pace()
        self._estimator.prepare()
        self._counts = CameraCounts(Sensor.of(bench).response)
        self._attach()
        try:
            if missing := [self._names[role] for role in ("wfs", "raw" if raw else "wfs") if role not in self._streams]:
                raise InputError(f"there is no stream named {missing[0]}; start pyRTC's wavefront sensor first")
            self._signal = self._open_signal()
        except InputError:
            self._close_frames()
            raise
        if "raw" not in self._streams:
            _log.warning(_NO_RAW, self._names["raw"])
        self._seen, self._checked_at = self._streams["wfs"].count, time.perf_counter()
        self.frames = self.invalid = 0

    def _open_signal(self) -> Any:
        name, shape = self._signal_name, (self._estimator.mode_count,)
        try:
            # Without notification, pyRTC's loop would have to poll.
            return self._pyshmem.create(name, shape=shape, dtype=np.float32, notify=True)
        except FileExistsError:
            stream = self._pyshmem.open(name)
        if (found := tuple(stream.shape)) != shape:
            stream.close()
            raise InputError(
                f"the stream {name} has shape {found}, not {shape}; remove it, or name another. "
                "Under pyRTC's manager, use PyrtcSlopes"
            )
        return stream

    def _is_current(self, stream: Any, name: str) -> bool:
        try:
            return bool(self._pyshmem.stat(name)["instance_id"] == stream.instance_id)
        except (FileNotFoundError, ValueError):
            return False

    def _attach(self) -> None:
        """A component that restarts may make its streams anew, and the old memory then just falls silent."""
        for role, name in self._names.items():
            if not ((old := self._streams.get(role)) and self._is_current(old, name)):
                with suppress(FileNotFoundError, ValueError):  # it is not there yet, or only half made
                    self._streams[role] = self._pyshmem.open(name, readonly=True)
                    if role == "wfs":
                        self._seen = 0
                    if old:
                        old.close()

    def step(self, timeout_s: float = 0.2) -> bool:
        """Handle the newest frame. False if none came in time."""
        if time.perf_counter() - self._checked_at > _CHECK_S:
            self._checked_at = time.perf_counter()
            self._attach()
            if not self._is_current(self._signal, self._signal_name):
                self._signal.close()
                self._signal = self._open_signal()
        try:
            newest = self._streams["wfs"].read_after_publication(self._seen, timeout=timeout_s)
        except TimeoutError:
            return False
        self._seen, frame = newest.count, newest.payload
        if "raw" in self._streams:
            frame = self._counts.frame(frame, self._streams["raw"].read())
        estimate = self._estimator.update(frame, hurry=self._pace.hurried())
        self._signal.write((estimate.coefficients_m * _MICROMETRES).astype(np.float32), frame_id=newest.frame_id)
        self.frames += 1
        self.invalid += not estimate.valid
        return True

    def _close_frames(self) -> None:
        for stream in self._streams.values():
            stream.close()

    def close(self) -> None:
        """Let go of the shared memory."""
        self._close_frames()
        self._signal.close()
