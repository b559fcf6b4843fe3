"""A camera that a loop reads in its own process."""

import secrets
import threading
from collections import deque
from typing import Self

from ...adapters import CameraDriver, Message, Publisher
from ...adapters.zeromq.protocol import decode, encode
from ...adapters.zeromq.runtime import Pacer
from .cameras import camera_frames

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
