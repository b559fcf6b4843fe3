"""Estimates of frames that come as messages, and of a slower camera beside them."""

import logging
from collections import deque
from concurrent.futures import Future
from functools import lru_cache

from ...wfs import Bench, Estimate, Estimator, InputError
from ...wfs.arrays import Floats, Numbers
from ...wfs.background.workshop import workshop
from ...wfs.realtime.estimate import invalid
from .network import Network, Subscriber
from .protocol import Kind, Message

_log = logging.getLogger(__name__)


def estimate_of(estimator: Estimator, frame: Message, mirror_m: Floats | None = None, hurry: bool = False) -> Estimate:
    """Whatever is wrong with a frame becomes an invalid estimate with a reason."""
    if not frame.valid:
        return invalid(estimator.mode_count, frame.text or "the camera marked the frame invalid")
    try:
        return estimator.update(frame.data, frame.camera, mirror_m, hurry=hurry, frame_number=frame.frame)
    except InputError as problem:
        return invalid(estimator.mode_count, str(problem))


@lru_cache(maxsize=1)
def _joint_estimator(bench: Bench) -> Estimator:
    return Estimator(bench, effort="converged", threads=1)


def _petals_added(bench: Bench, frame: Numbers, image: Numbers, before_m: Floats) -> Floats | None:
    """For the workshop. None if the two do not fit together."""
    estimator = _joint_estimator(bench)
    joint = estimate_of(estimator, Message(Kind.FRAME, frame, camera=image))
    fits = joint.valid and joint.warning == estimator.standing_warning
    return joint.coefficients_m[-len(before_m) :] - before_m if fits else None


class SlowCamera:
    """A camera with its own stream and rate. The workshop fits each image with the lenslets' frame of the same moment.

    What that adds to the petals, which the lenslets cannot see, joins the next estimate, once.
    """

    _SAME_MOMENT_NS = 50_000_000

    def __init__(self, bench: Bench, network: Network, endpoint: str) -> None:
        if bench.camera is None or not bench.modes.petals:
            raise InputError("a camera stream needs a [camera] table and modes.petals in the bench")
        self._bench, self._petals = bench, slice(-bench.modes.petals, None)
        self._images = Subscriber(network, endpoint, Kind.FRAME)
        self._recent: deque[tuple[Message, Floats]] = deque(maxlen=256)
        self._order: Future[Floats | None] | None = None
        self.used = 0

    def exchange(self, frame: Message, modes: Floats) -> None:
        """Remember a frame, and add to its modes what the camera has found since the last."""
        self._recent.append((frame, modes[self._petals].copy()))
        if self._order and self._order.done():
            order, self._order = self._order, None
            if problem := order.exception():
                _log.warning("an image of the camera could not be fitted: %s", problem)
            elif (added_m := order.result()) is not None:
                modes[self._petals] += added_m
                self.used += 1

    def attend(self) -> None:
        """Between frames: order a fit of the newest image, once the last has been used."""
        if self._order or not self._recent or not (image := self._images.receive(0)) or not image.valid:
            return
        frame, petals_m = min(self._recent, key=lambda pair: abs(pair[0].frame_time_ns - image.frame_time_ns))
        if abs(frame.frame_time_ns - image.frame_time_ns) <= self._SAME_MOMENT_NS:
            self._order = workshop().order(_petals_added, self._bench, frame.data, image.data, petals_m)
