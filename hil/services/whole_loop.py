"""Sensor and controller in one process, with the devices if they are wanted. Watchers get the usual messages."""

import os
import secrets
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np

from ...adapters import CameraDriver, Message, Publisher
from ...adapters.zeromq.protocol import decode, encode
from ...adapters.zeromq.requests import Request
from ...adapters.zeromq.runtime import Pacer
from ...adapters.zeromq.server import FrameSource, SensorServer
from ...wfs.chores import frame_under_way
from .cameras import camera_frames
from .control_service import TICK_S, ControlService
from .mirror_service import MirrorService

_PARTING_S = 2.0


class OwnCamera:
    """Reads a driver on a thread of its own, so that one that hangs cannot keep the mirror from being flattened.

    The frames that the loop took are published afterwards.
    """

    malformed, last_problem = 0, ""

    def __init__(self, camera: CameraDriver, publisher: Publisher, rate_hz: float | None) -> None:
        self._camera, self._publisher, self._pacer = camera, publisher, None if rate_hz is None else Pacer(rate_hz)
        self._newest: deque[bytes | Exception] = deque(maxlen=1)
        self._bell, self._stop, self._taken = threading.Lock(), threading.Event(), b""
        self._reader = threading.Thread(target=self._read, name="lecao camera", daemon=True)

    def __enter__(self) -> Self:
        self._reader.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._reader.join(_PARTING_S)

    def _read(self) -> None:
        stream = secrets.randbits(32)
        try:
            for frame in camera_frames(self._camera, self._stop):
                frame.stream = stream
                # Encoding also frees the driver's buffer.
                self._hand_over(encode(frame))
                while self._pacer and self._pacer.wait() < 1:
                    pass
        except Exception as error:  # the loop raises it, and so flattens the mirror
            self._hand_over(error)

    def _hand_over(self, news: bytes | Exception) -> None:
        self._newest.append(news)
        if self._bell.locked():
            self._bell.release()

    def receive(self, timeout_s: float) -> Message | None:
        """The newest frame; None if none came in time."""
        if self._taken:
            self._publisher.send_bytes(self._taken)
            self._taken = b""
        if not (self._bell.acquire(timeout=timeout_s) and self._newest):
            return None
        if isinstance(news := self._newest.pop(), Exception):
            raise news
        self._taken = news
        return decode(news)


def run_whole_loop(
    frames: FrameSource,
    sensor: SensorServer,
    control: ControlService,
    mirrors: Sequence[MirrorService],
    stop: threading.Event,
    hold_on_exit: bool,
) -> Request:
    """Until `stop` is set. A command goes to the mirrors first, then to the watchers, and only then do the modes."""

    def drive(command: Message) -> None:
        expires_at = time.perf_counter() + control.timeout_s
        for mirror in mirrors:
            mirror.obeyed(command.data, expires_at)

    def answer(modes: Message) -> None:
        # As on the wire, so that the loop is the same as that of separate processes.
        modes.data = modes.data.astype(np.float32)
        control.answer(modes)

    def sent(command: Message) -> None:
        if hasattr(os, "sched_yield"):
            os.sched_yield()  # ZeroMQ's thread may be waiting for this core, with the command
        sensor.hear(command)

    control.port.before, control.port.after = drive if mirrors else None, sent
    with ExitStack() as held:
        for mirror in mirrors:
            held.enter_context(mirror.driving(hold_on_exit))
        held.enter_context(control.serving(hold_on_exit))
        held.enter_context(sensor.serving(frames, stop))
        while not stop.is_set():
            if (frame := frames.receive(TICK_S)) is not None:
                with frame_under_way:
                    sensor.serve(frame, answer)
            now = time.perf_counter()
            control.attend(now)
            sensor.attend(now)
    return control.status() | {"sensor": sensor.status(), "mirrors": [mirror.counts for mirror in mirrors]}
