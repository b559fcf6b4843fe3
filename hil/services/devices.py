"""Processes at the two ends of the loop: frames from a camera or a file, and commands to a mirror."""

import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ...adapters import CameraDriver, Kind, Message, MirrorDriver, Publisher, Recording, Subscriber
from ...adapters.recordings.telemetry import is_recording
from ...adapters.zeromq.runtime import Pacer
from ...wfs import Frames, InputError
from ...wfs.arrays import Floats, Numbers
from ...wfs.bench.limits import Limits
from ..control.controller import RAMP_STEPS

Images = tuple[Numbers, Numbers | None]
JOIN_S = 0.5
"""Subscribers retry every 0.1 s, and miss what is sent before they have joined."""
_POLL_S = 0.01


def stored_frames(source: str) -> Iterator[Images]:
    """Of image files or a recording, each with its camera's frame if it has one."""
    if is_recording(source):
        return ((message.data, message.camera) for message in Recording(source).messages(Kind.FRAME))
    return ((frame, None) for frame in Frames(source))


def camera_frames(camera: CameraDriver, stop: threading.Event) -> Iterator[Images]:
    """A driver's frames as they come, until `stop` is set."""
    while not stop.is_set():
        if (frame := camera.read(0.2)) is not None:
            yield frame, None


def publish_frames(
    frames: Iterable[Images], publisher: Publisher, rate_hz: float | None, stop: threading.Event
) -> dict[str, int]:
    """Send frames as one stream, and count them."""
    pacer, stream, sent = Pacer(rate_hz) if rate_hz is not None else None, secrets.randbits(32), 0
    for frame, camera in frames:
        if pacer:
            pacer.wait()
        if stop.is_set():
            break
        publisher.send(Message(Kind.FRAME, frame, stream, sent, time.time_ns(), camera=camera))
        sent += 1
    return {"frames": sent, "missed_deadlines": pacer.missed if pacer else 0}


def repeated(frames: Callable[[], Iterable[Images]], times: int) -> Iterator[Images]:
    """Zero times means without end."""
    passes = 0
    while times == 0 or passes < times:
        empty = True
        for images in frames():
            empty = False
            yield images
        if empty:
            raise InputError("there are no frames to replay")
        passes += 1


def drive_mirror(
    mirror: MirrorDriver, limits: Limits, commands: Subscriber, timeout_s: float, stop: threading.Event
) -> dict[str, int]:
    """The last guard. It applies the limits again, whoever the controller is, and flattens the mirror if that
    falls silent.
    """
    if mirror.actuators != limits.count:
        raise InputError(f"the mirror has {mirror.actuators} actuators, but the bench's [dm] has {limits.count}")
    shape: Floats = np.zeros(limits.count)
    heard_at, ramp_left = time.monotonic(), RAMP_STEPS
    counts = {"applied": 0, "limited": 0, "refused": 0}

    def move(wanted: Floats) -> Floats:
        safe = limits.apply(wanted, shape)
        mirror.apply(safe / limits.table.stroke_m)
        return safe

    shape = move(shape)
    while not stop.is_set() or shape.any():
        message = commands.receive(_POLL_S)
        if message is not None and not stop.is_set():
            if message.valid and message.data.shape == shape.shape and np.isfinite(message.data).all():
                counts["limited"] += bool(limits.breach(message.data, shape))
                shape, heard_at, ramp_left = move(message.data.astype(float)), time.monotonic(), RAMP_STEPS
                counts["applied"] += 1
                continue
            counts["refused"] += 1
        if shape.any() and (stop.is_set() or time.monotonic() - heard_at > timeout_s):
            ramp_left = max(ramp_left - 1, 0)
            shape = move(shape * ramp_left / (ramp_left + 1))
    return counts
