"""The wavefront sensor as a service: frames in, modes out."""

import gc
import threading
import time
from collections import deque

import numpy as np

from ...wfs import Bench, Estimator, InputError
from ...wfs.arrays import Floats
from .network import Endpoints, Network, Publisher, Request, Responder, Subscriber
from .protocol import Kind, Message, Order
from .runtime import Timings, in_background

_ATTEND_S = 0.05


def estimate_message(estimator: Estimator, frame: Message) -> Message:
    """The modes for a frame. Whatever is wrong with it becomes an invalid estimate with a reason."""
    start = time.perf_counter()
    try:
        if not frame.valid:
            raise InputError(frame.text or "the camera marked the frame invalid")
        estimate = estimator.update(frame.data, frame.camera)
    except InputError as problem:
        modes = frame.reply(Kind.MODES, np.zeros(estimator.mode_count))
        modes.valid, modes.text = False, str(problem)
    else:
        modes = frame.reply(Kind.MODES, estimate.coefficients_m)
        modes.valid, modes.text, modes.misfit = estimate.valid, estimate.reason or estimate.warning, estimate.misfit
    modes.compute_s = time.perf_counter() - start
    return modes


class SensorServer:
    """Frames in, modes out, with requests answered in between."""

    def __init__(
        self,
        bench: Bench,
        method: str,
        effort: str,
        network: Network,
        endpoints: Endpoints,
        camera: str | None = None,
        busy: bool = False,
    ) -> None:
        self._bench, self._method, self._effort = bench, method, effort
        self._estimator = Estimator(bench, method, effort)
        self._estimator.prepare()
        self._camera = SlowCamera(bench, network, camera) if camera else None
        self._modes = Publisher(network, endpoints.modes)
        self._responder = Responder(network, endpoints.sensor, {"status": self._status, "load": self._load})
        self._frames = Subscriber(network, endpoints.frames, Kind.FRAME, busy=busy)
        self._order, self._timings = Order(), Timings()
        self._served = self._invalid = 0
        self._last: Message | None = None
        self._last_frame: Message | None = None

    def run(self, stop: threading.Event) -> Request:
        """Serve until `stop` is set."""
        worker = threading.Thread(target=self._camera.run, args=(stop,)) if self._camera else None
        if worker:
            worker.start()
        attend_at = 0.0
        try:
            while not stop.is_set():
                frame = self._frames.receive(_ATTEND_S)
                if frame is not None:
                    self._serve(frame)
                if (now := time.monotonic()) > attend_at:
                    self._responder.attend()
                    attend_at = now + _ATTEND_S / 2
        finally:
            stop.set()
            if worker:
                worker.join()
        return self._status()

    def _serve(self, frame: Message) -> None:
        if frame.lock_step and self._last and self._order.is_repeat(frame):
            self._modes.send(self._last)  # our answer was lost; estimating twice would change the warm start
        elif self._order.accept(frame):
            modes = estimate_message(self._estimator, frame)
            if self._camera and modes.valid:
                self._camera.exchange(frame, modes.data)
            self._modes.send(modes)
            self._last, self._last_frame = modes, frame if modes.valid else self._last_frame
            self._served += 1
            self._invalid += not modes.valid
            self._timings.add(modes.compute_s)

    def _status(self) -> Request:
        return {
            "frames": self._served,
            "invalid": self._invalid,
            "missed": self._order.missed,
            "out_of_order": self._order.rejected,
            "malformed": self._frames.malformed,
            "camera_frames": self._camera.used if self._camera else 0,
            "message": (self._last.text if self._last else "") or self._frames.last_problem,
            "garbage_collections": sum(generation["collections"] for generation in gc.get_stats()),
            "estimate_us": self._timings.summary(),
        }

    def _load(self, path: str) -> object:
        bench, frame = self._bench.changed({"calibration.sensor": path}), self._last_frame

        def prepare() -> Estimator:
            estimator = Estimator(bench, self._method, self._effort)
            estimator.prepare()
            if frame and not (trial := estimate_message(estimator, frame)).valid:
                raise InputError(f"the calibration was not loaded, because it fails on the last frame: {trial.text}")
            return estimator

        def swap(estimator: Estimator) -> Request:
            self._estimator, self._bench = estimator, bench
            return self._status()

        return in_background(prepare, swap)


class SlowCamera:
    """A camera with its own stream and rate. A thread fits each image with the lenslets' frame of the same moment.

    What that adds to the petals, which the lenslets cannot see, joins the next estimate, once.
    """

    _SAME_MOMENT_NS = 50_000_000

    def __init__(self, bench: Bench, network: Network, endpoint: str) -> None:
        if bench.camera is None or not bench.modes.petals:
            raise InputError("a camera stream needs a [camera] table and modes.petals in the bench")
        self._petals = slice(-bench.modes.petals, None)
        self._estimator = Estimator(bench, effort="converged")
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
            joint = estimate_message(self._estimator, Message(Kind.FRAME, frame.data, camera=image.data))
            if joint.valid and not joint.text:
                self._news.append(joint.data[self._petals] - petals)
                self.used += 1
