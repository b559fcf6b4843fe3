"""A camera's frames: stamped, published, or saved."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...adapters import CameraDriver, CameraFrame, Kind, Message, Publisher, Recording
from ...adapters.drivers.interface import describe
from ...adapters.recordings.telemetry import is_recording
from ...adapters.zeromq.runtime import Pacer
from ...wfs import Frames, InputError
from ...wfs.arrays import Numbers
from ...wfs.bench.frame_keys import FrameKeys
from ...wfs.clock import now_ns
from ...wfs.errors import NoResponse
from ...wfs.files.outputs import check_output
from ...wfs.files.storage import FORMAT_VERSION, atomic_path

Images = tuple[Numbers, Numbers | None]
JOIN_S = 0.5
"""Subscribers retry every 0.1 s, and miss what is sent before they have joined."""
_READ_S = 0.2
_ATTEMPTS, _RETRY_S = 5, 0.1
_CLOCK_DRIFT = 1e-3
"""Seconds a second: above any camera's."""
_MOST_SNAPPED_BYTES = 2 << 30
_log = logging.getLogger(__name__)


def stored_frames(source: str, keys: FrameKeys | None = None) -> Iterator[Images]:
    """Of image files or a recording, each with its camera's frame if it has one."""
    if is_recording(source):
        return ((message.data, message.camera) for message in Recording(source).messages(Kind.FRAME))
    return ((frame, None) for frame in (keys.frames_in(source) if keys else Frames(source)))


def repeated(frames: Callable[[], Iterable[Images]], times: int) -> Iterator[Message]:
    """Numbered in turn. Zero times means without end."""
    passes = number = 0
    while times == 0 or passes < times:
        first = number
        for frame, camera in frames():
            yield Message(Kind.FRAME, frame, frame=number, camera=camera)
            number += 1
        if number == first:
            raise InputError("there are no frames to replay")
        passes += 1


class Stamps:
    """A camera's own count and clock, as a stream's frame numbers and times since 1970."""

    def __init__(self) -> None:
        self._number = -1
        self._count: int | None = None
        self._time_s: float | None = None
        self._offset_ns = 0

    def number(self, count: int | None) -> int:
        """It goes on by one if the camera's count wraps round or starts again."""
        self._number += (
            count - self._count if count is not None and self._count is not None and count > self._count else 1
        )
        self._count = count
        return self._number

    def time_ns(self, time_s: float | None, came_ns: int) -> int:
        """The frame that came soonest after its stamp ties the clocks, so one that was held up keeps its true time."""
        last_s, self._time_s = self._time_s, time_s
        if time_s is None:
            return came_ns
        offset_ns = came_ns - round(time_s * 1e9)
        if last_s is not None and time_s > last_s:
            offset_ns = min(offset_ns, self._offset_ns + round(_CLOCK_DRIFT * (time_s - last_s) * 1e9))
        self._offset_ns = offset_ns
        return round(time_s * 1e9) + offset_ns


def camera_frames(camera: CameraDriver, stop: threading.Event, patience_s: float = np.inf) -> Iterator[Message]:
    """A driver's frames as they come, until `stop` is set. An error is retried a few times."""
    stamps, failures, recoveries, heard_at = Stamps(), 0, 0, time.perf_counter()
    while not stop.is_set():
        try:
            frame = camera.read(_READ_S)
        except InputError:
            raise
        except Exception as error:  # makers' libraries raise what they like
            if (failures := failures + 1) == _ATTEMPTS:
                raise NoResponse(f"the camera's driver failed {failures} times: {describe(error)}") from error
            stop.wait(_RETRY_S * (failures > 1))  # one lost frame must not cost more
            problem = describe(error)
            continue
        if frame is None:
            if time.perf_counter() - heard_at > patience_s:
                raise NoResponse(f"no frame came in {patience_s:g} s; does the camera wait for a trigger?")
            continue
        if failures and (recoveries := recoveries + 1).bit_count() == 1:
            _log.warning("the camera's driver failed, and worked again (%d so far): %s", recoveries, problem)
        frame = frame if isinstance(frame, CameraFrame) else CameraFrame(frame)
        if frame.pixels.ndim != 2:
            raise InputError(f"the camera gives frames of shape {frame.pixels.shape}; choose a monochrome format")
        failures, heard_at, taken_ns = 0, time.perf_counter(), stamps.time_ns(frame.time_s, now_ns())
        yield Message(Kind.FRAME, frame.pixels, frame=stamps.number(frame.number), frame_time_ns=taken_ns)


def publish_frames(
    frames: Iterable[Message], publisher: Publisher, rate_hz: float | None, stop: threading.Event
) -> dict[str, int]:
    """Send frames as one stream, and count them. One that has no time is taken to be from now."""
    pacer, stream, sent = Pacer(rate_hz) if rate_hz is not None else None, secrets.randbits(32), 0
    for frame in frames:
        if stop.is_set():
            break
        frame.stream, frame.frame_time_ns = stream, frame.frame_time_ns or now_ns()
        publisher.send(frame)
        sent += 1
        # Waiting comes before the next frame is taken, so that it is fresh.
        while pacer and pacer.wait() < 1:
            pass
    return {"frames": sent, "missed_deadlines": pacer.missed if pacer else 0}


def check_snap_file(path: Path, force: bool) -> None:
    """Before the camera is opened."""
    if path.suffix.lower() not in (".fits", ".npy"):
        raise InputError(f"cannot write {path}: frames are saved as .fits or .npy")
    if path.exists() and not force:
        raise InputError(f"{path} exists already; give another --out, or --force")
    check_output(path)


def snap(frames: Iterator[Message], count: int, path: Path) -> dict[str, Any]:
    """Save the next frames as they came, or those before Ctrl-C."""
    from astropy.io import fits

    taken: list[Message] = []
    for frame in islice(frames, count):
        if count * frame.data.nbytes > _MOST_SNAPPED_BYTES:
            raise InputError(f"{count} such frames are more than the limit of {_MOST_SNAPPED_BYTES >> 30} GiB")
        frame.data = frame.data.copy()  # a driver may use its buffer again
        taken.append(frame)
    if not taken:
        raise KeyboardInterrupt
    cube = np.array([frame.data for frame in taken])
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, cube)
        else:
            fits.writeto(file, cube, fits.Header({"LECAOFMT": FORMAT_VERSION}))
    peak = cube.max()
    return {
        "file": str(path),
        "frames": len(cube),
        "shape": list(cube.shape[1:]),
        "skipped": taken[-1].frame - taken[0].frame + 1 - len(cube),
        "median_adu": float(np.median(cube[0])),
        "peak_adu": float(peak),
        "pixels_at_peak": int(np.count_nonzero(cube == peak)),
    }
