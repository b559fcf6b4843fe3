"""The wavefront sensor as a service: frames in, modes out."""

import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from ...wfs import Bench, Estimate, Estimator, InputError
from ...wfs.arrays import Floats
from ...wfs.chores import frame_under_way
from ...wfs.model.mirror_matrices import MirrorModel
from ...wfs.realtime.budget import ErrorBudget
from ...wfs.survey.sensor import with_calibration
from .estimating import SlowCamera, estimate_of
from .following import Follower
from .network import Endpoints, Network, Publisher, Subscriber
from .pace import Pace, threads_beside_others
from .protocol import Kind, Message, Order
from .requests import Request, Responder, ask
from .runtime import Timings, in_background

_ATTEND_S = 0.05
_OUTDATED = (
    "the controller has another calibration of the mirror than the sensor, which so cannot use the mirror's shape"
)
_ASKING_S = 3.0
_ANSWER_ATTEMPTS = 20
"""A second in all; a subscriber tries to connect ten times in that."""


def _with_usable_mirror(bench: Bench) -> Bench:
    """A mirror's calibration that no longer fits must not stop the sensor, which is needed to make a new one."""
    try:
        if bench.dm and bench.calibration.mirror:
            MirrorModel.of(bench)
    except InputError as problem:
        print(f"warning: the mirror's calibration is left out: {problem}", file=sys.stderr)
        return bench.changed({"calibration.mirror": None})
    return bench


class FrameSource(Protocol):
    """A subscriber, or a camera in this process."""

    malformed: int
    last_problem: str

    def receive(self, timeout_s: float) -> Message | None:
        """The newest frame; None if none came in time."""


class SensorServer:
    """Frames in, modes out, with requests answered in between. If `embedded`, its owner brings it the commands."""

    def __init__(
        self,
        bench: Bench,
        method: str,
        effort: str,
        network: Network,
        endpoints: Endpoints,
        camera: str | None = None,
        follow: bool = True,
        threads: int | None = None,
        embedded: bool = False,
    ) -> None:
        self._bench = bench = _with_usable_mirror(bench)
        self._method, self._effort, self._threads = method, effort, threads_beside_others(bench, threads)
        self._follows, self._network, self._control = follow and bool(bench.dm), network, endpoints.control
        self._estimator, self._follower = self._prepared(bench, None)
        self._fetching: Callable[[], Request | None] | None = None
        self._fetched = 0
        self._commands = (
            Subscriber(network, endpoints.commands, Kind.COMMAND, keep_all=True)
            if self._follower and not embedded
            else None
        )
        self._awaiting = True
        self._camera = SlowCamera(bench, network, camera) if camera else None
        self._modes = Publisher(network, endpoints.modes)
        handlers: dict[str, Callable[..., object]] = {
            "status": self.status,
            "load": self._load,
            "budget": self._budget,
        }
        self._responder = Responder(network, endpoints.sensor, handlers)
        self._order, self._timings = Order(), Timings()
        self._pace, self._attend_at = Pace(), 0.0
        self._frames: FrameSource | None = None
        self._served = self._invalid = 0
        self._budgets = ErrorBudget(bench)
        self._last_estimate: Estimate | None = None
        self._last: Message | None = None
        self._last_frame: Message | None = None

    def run(self, frames: FrameSource, stop: threading.Event) -> Request:
        """Serve until `stop` is set."""
        with self.serving(frames, stop):
            while not stop.is_set():
                if (frame := frames.receive(_ATTEND_S)) is not None:
                    with frame_under_way:
                        self.serve(frame)
                else:
                    self._hear(0)
                self.attend(time.perf_counter())
        return self.status()

    @contextmanager
    def serving(self, frames: FrameSource, stop: threading.Event) -> Iterator[None]:
        """While a loop calls `serve` and `attend`. It sets `stop` at its end."""
        self._frames, worker = frames, threading.Thread(target=self._camera.run, args=(stop,)) if self._camera else None
        if worker:
            worker.start()
        try:
            yield
        finally:
            stop.set()
            if worker:
                worker.join()

    def attend(self, now: float) -> None:
        """Between frames."""
        self._estimator.look_ahead()
        if now > self._attend_at:
            self._responder.attend()
            self._keep_up_with_controller()
            self._attend_at = now + _ATTEND_S / 2

    def serve(self, frame: Message, first: Callable[[Message], None] | None = None) -> None:
        """Publish a frame's modes, after `first` has had them."""
        # A repeated frame's answer was lost, and estimating twice would change the warm start.
        modes = self._last if frame.lock_step and self._order.is_repeat(frame) else None
        if modes is None and self._order.accept(frame):
            modes = self._answer(frame)
            if self._camera and modes.valid:
                self._camera.exchange(frame, modes.data)
            self._last, self._last_frame = modes, frame if modes.valid else self._last_frame
            self._served += 1
            self._invalid += not modes.valid
            self._timings.add(modes.compute_s)
        if modes:
            if first:
                first(modes)
            self._modes.send(modes)

    def _answer(self, frame: Message) -> Message:
        hurry = self._pace.hurried(frame.lock_step) and self._effort != "converged"
        mirror_m, start = self._mirror_for(frame), time.perf_counter()
        estimate = estimate_of(self._estimator, frame, mirror_m, hurry)
        self._last_estimate = estimate if estimate.valid else None
        modes = frame.reply(Kind.MODES, estimate.coefficients_m)
        modes.valid, modes.text, modes.misfit = estimate.valid, estimate.reason or estimate.warning, estimate.misfit
        modes.knows_mirror, modes.compute_s = mirror_m is not None, time.perf_counter() - start
        if self._follower and self._follower.last:
            modes.text = modes.text or _OUTDATED * bool(self._follower.outdated)
            modes.sequence = self._follower.last.sequence
        return modes

    def _hear(self, timeout_s: float) -> None:
        """Take in the commands that have come."""
        for command in self._commands.waiting(timeout_s) if self._commands else ():
            self.hear(command)

    def hear(self, command: Message) -> None:
        """Take in one command."""
        if self._follower:
            self._follower.hear(command)

    def _mirror_for(self, frame: Message) -> Floats | None:
        if self._follower is None:
            return None
        self._hear(0)
        if frame.lock_step and self._commands and self._last and self._last.stream == frame.stream:
            self._await_answer(self._last, self._follower)
        return self._follower.shape_for(frame)

    def _await_answer(self, modes: Message, follower: Follower) -> None:
        """In lock-step the last frame has had its command, and a run is reproducible only if we know it too.

        If our subscription was too late for it, repeated modes bring it again. If that fails, it never will.
        """

        def answered() -> bool:
            last = follower.last
            return last is not None and (last.stream, last.frame) == (modes.stream, modes.frame)

        for attempt in range(_ANSWER_ATTEMPTS * self._awaiting):
            if answered():
                break
            if attempt:
                self._modes.send(modes)
            self._hear(_ATTEND_S)
        self._awaiting = answered()

    def _budget(self) -> object:
        turbulence, estimate = self._estimator.turbulence, self._last_estimate
        if not (turbulence and estimate):
            return {}
        return in_background(
            lambda: self._budgets.of(turbulence, estimate), lambda found: found | {"stream": self._order.stream}
        )

    def status(self) -> Request:
        """Counts and timings."""
        return {
            "knows_mirror": bool(self._last and self._last.knows_mirror),
            "frames": self._served,
            "invalid": self._invalid,
            "missed": self._order.missed,
            "out_of_order": self._order.rejected,
            "malformed": self._frames.malformed if self._frames else 0,
            "camera_frames": self._camera.used if self._camera else 0,
            "message": (self._last.text if self._last else "") or (self._frames.last_problem if self._frames else ""),
            "garbage_collections": sum(generation["collections"] for generation in gc.get_stats()),
            "estimate_us": self._timings.summary(),
        }

    def _prepared(self, bench: Bench, frame: Message | None) -> tuple[Estimator, Follower | None]:
        estimator = Estimator(bench, self._method, self._effort, self._threads)
        follower = Follower(bench, self._method) if self._follows else None
        estimator.prepare(mirror=bool(follower and follower.has_model))
        if frame and not (trial := estimate_of(estimator, frame)).valid:
            raise InputError(f"the calibration was not loaded, because it fails on the last frame: {trial.reason}")
        return estimator, follower

    def _reload(self, changed: Callable[[], Bench], frame: Message | None) -> Callable[[], Request | None]:
        """Serve on while another bench is prepared."""

        def prepare() -> tuple[Bench, Estimator, Follower | None]:
            bench = changed()
            return bench, *self._prepared(bench, frame)

        def swap(prepared: tuple[Bench, Estimator, Follower | None]) -> Request:
            self._bench, self._estimator, self._follower = prepared
            self._budgets = ErrorBudget(self._bench)
            return self.status()

        return in_background(prepare, swap)

    def _load(self, path: str) -> object:
        return self._reload(lambda: with_calibration(self._bench, path), self._last_frame)

    def _keep_up_with_controller(self) -> None:
        """If it has another calibration of the mirror, ask it once which file that is."""
        if self._fetching:
            try:
                done = self._fetching() is not None
            except InputError as problem:
                print(f"warning: {_OUTDATED}: {problem}", file=sys.stderr)
                done = True
            self._fetching = None if done else self._fetching
        elif self._follower and self._follower.outdated not in (0, self._fetched):
            self._fetched, self._fetching = self._follower.outdated, self._reload(self._controllers_mirror, None)

    def _controllers_mirror(self) -> Bench:
        with Network(self._network.keys, self._network.insecure) as network:
            status = ask(network, self._control, {"request": "status"}, _ASKING_S)
        if status.get("stream") != self._order.stream:
            raise InputError(f"the controller at {self._control} is another loop's; give lecao serve --control")
        return self._bench.changed({"calibration.mirror": status["mirror_calibration"] or None})
