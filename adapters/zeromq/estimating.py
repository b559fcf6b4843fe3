"""Estimates of frames that come as messages, and of a slower camera beside them."""

import threading
from collections import deque

from ...wfs import Bench, Estimate, Estimator, InputError
from ...wfs.arrays import Floats
from ...wfs.realtime.estimate import invalid
from .network import Network, Subscriber
from .protocol import Kind, Message


def estimate_of(estimator: Estimator, frame: Message, mirror_m: Floats | None = None, hurry: bool = False) -> Estimate:
    """Whatever is wrong with a frame becomes an invalid estimate with a reason."""
    if not frame.valid:
        return invalid(estimator.mode_count, frame.text or "the camera marked the frame invalid")
    try:
        return estimator.update(frame.data, frame.camera, mirror_m, hurry=hurry)
    except InputError as problem:
        return invalid(estimator.mode_count, str(problem))


class SlowCamera:
    """A camera with its own stream and rate. A thread fits each image with the lenslets' frame of the same moment.

    What that adds to the petals, which the lenslets cannot see, joins the next estimate, once.
    """

    _SAME_MOMENT_NS = 50_000_000

    def __init__(self, bench: Bench, network: Network, endpoint: str) -> None:
        if bench.camera is None or not bench.modes.petals:
            raise InputError("a camera stream needs a [camera] table and modes.petals in the bench")
        self._petals = slice(-bench.modes.petals, None)
        self._estimator = Estimator(bench, effort="converged", threads=1)
        self._images = Subscriber(network, endpoint, Kind.FRAME)
        self._recent: deque[tuple[Message, Floats]] = deque(maxlen=256)
        self._news: deque[Floats] = deque(maxlen=1)
        self.used = 0

    def exchange(self, frame: Message, modes: Floats) -> None:
        """Remember a frame, and add to its modes what the camera has found since the last."""
        self._recent.append((frame, modes[self._petals].copy()))
        if self._news:
            modes[self._petals] += self._news.pop()

    def run(self, stop: threading.Event) -> None:
        """Fit the camera's images as they come, until `stop` is set."""
        while not stop.is_set():
            image = self._images.receive(0.1)
            if image is None or not image.valid or not self._recent:
                continue
            moment = image.frame_time_ns
            frame, petals = min(self._recent.copy(), key=lambda pair: abs(pair[0].frame_time_ns - moment))
            if abs(frame.frame_time_ns - moment) > self._SAME_MOMENT_NS:
                continue
            joint = estimate_of(self._estimator, Message(Kind.FRAME, frame.data, camera=image.data))
            if joint.valid and joint.warning == self._estimator.standing_warning:
                self._news.append(joint.coefficients_m[self._petals] - petals)
                self.used += 1
