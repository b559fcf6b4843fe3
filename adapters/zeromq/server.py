"""The wavefront sensor as a service: frames in, modes out."""

import gc
import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Protocol

from ...wfs import Bench, InputError
from ...wfs.background.errands import done_now
from ...wfs.background.workshop import workshop
from ...wfs.realtime.budget import order_budget
from ...wfs.survey.sensor import with_calibration
from .estimating import SlowCamera, estimate_of
from .following import Follower, Shown
from .network import Endpoints, Network, Publisher, Subscriber
from .pace import Pace, threads_beside_others
from .protocol import Kind, Message, Order
from .requests import Pending, Request, Responder, ask
from .runtime import Timings, errands, when_done
from .sensor_setup import SensorOptions, SensorSetup, changed_setup, with_mirror, with_usable_mirror

_ATTEND_S = 0.05
_OUTDATED = (
    "the controller has another calibration of the mirror than the sensor, which so cannot use the mirror's shape"
)
_ASKING_S = 3.0
_ANSWER_ATTEMPTS = 20
"""A second in all; a subscriber tries to connect ten times in that."""
_log = logging.getLogger(__name__)


def _mirror_file_at(control: str, keys: Path | None, insecure: bool, stream: int) -> str:
    """That of the controller of a stream. It waits for the answer."""
    with Network(keys, insecure) as network:
        status = ask(network, control, {"request": "status"}, _ASKING_S)
    if status.get("stream") != stream:
        raise InputError(f"the controller at {control} is another loop's; give lecao serve --control")
    return str(status["mirror_calibration"])


class FrameSource(Protocol):
    """A subscriber, or a camera in this process."""

    malformed: int
    last_problem: str

    def receive(self, timeout_s: float) -> Message | None:
        """The newest frame; None if none came in time."""


class SensorServer:
    """Frames in, modes out, with requests answered in between. If `embedded`, its owner says what each frame saw."""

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
        self._options = SensorOptions(method, effort, threads_beside_others(bench, threads), follow, embedded)
        self._setup = setup = SensorSetup.of(with_usable_mirror(bench), self._options)
        setup.estimator.prepare(mirror=setup.knows_mirror)
        self._asking = partial(_mirror_file_at, endpoints.control, network.keys, network.insecure)
        self._fetching: Pending | None = None
        self._shown, self._unobtainable = Shown(), 0
        listens = setup.follower is not None
        self._commands = Subscriber(network, endpoints.commands, Kind.COMMAND, keep_all=True) if listens else None
        self._awaiting = True
        self._camera = SlowCamera(setup.bench, network, camera) if camera else None
        self._modes = Publisher(network, endpoints.modes)
        handlers: dict[str, Callable[..., object]] = {"status": self.status, "load": self._load, "budget": self._budget}
        self._responder = Responder(network, endpoints.sensor, handlers)
        self._order, self._timings = Order(), Timings()
        self._pace, self._attend_at = Pace(), 0.0
        self.frames: FrameSource | None = None
        """Whose problems its status tells."""
        self._served = self._invalid = 0
        self.last: Message | None = None
        """The newest modes."""
        self._last_frame: Message | None = None

    def run(self, frames: FrameSource, stop: threading.Event) -> Request:
        """Serve until `stop` is set."""
        self.frames = frames
        while not stop.is_set():
            if (frame := frames.receive(_ATTEND_S)) is None:
                self._hear(0)
            elif self.last and self.is_repeat(frame):
                self.publish(self.last)
            elif self.accepts(frame):
                self.publish(self.modes_of(frame, self._heard_by(frame)))
            self.attend(time.perf_counter())
        return self.status()

    def is_repeat(self, frame: Message) -> bool:
        """Whether its answer was lost in lock-step. Estimating it twice would change what follows."""
        return frame.lock_step and self._order.is_repeat(frame)

    def accepts(self, frame: Message) -> bool:
        """Whether it is newer than the last."""
        return self._order.accept(frame)

    def modes_of(self, frame: Message, shown: Shown) -> Message:
        """The sensor's half of a step."""
        (_, estimator, mirror, _), start = self._setup, time.perf_counter()
        hurry = self._pace.hurried(frame.lock_step) and self._options.effort != "converged"
        mirror_m = mirror.usable(shown) if mirror else None
        estimate = estimate_of(estimator, frame, mirror_m, hurry)
        modes = frame.reply(Kind.MODES, estimate.coefficients_m)
        modes.valid, modes.text, modes.misfit = estimate.valid, estimate.reason or estimate.warning, estimate.misfit
        modes.knows_mirror, modes.compute_s = mirror_m is not None, time.perf_counter() - start
        if mirror:
            modes.text, modes.sequence = modes.text or _OUTDATED * mirror.is_outdated(shown), shown.sequence
        if self._camera and modes.valid:
            self._camera.exchange(frame, modes.data)
        self.last, self._shown, self._last_frame = modes, shown, frame if modes.valid else self._last_frame
        self._served, self._invalid = self._served + 1, self._invalid + (not modes.valid)
        self._timings.add(modes.compute_s)
        return modes

    def publish(self, modes: Message) -> None:
        """Send them to whoever listens."""
        self._modes.send(modes)

    def attend(self, now: float) -> None:
        """Between frames."""
        self._setup.estimator.look_ahead()
        if now > self._attend_at:
            self._responder.attend()
            self._keep_up_with_controller()
            if self._camera:
                self._camera.attend()
            self._attend_at = now + _ATTEND_S / 2

    def _hear(self, timeout_s: float) -> None:
        """Take in the commands that have come."""
        if self._commands and (follower := self._setup.follower):
            for command in self._commands.waiting(timeout_s):
                follower.hear(command)

    def _heard_by(self, frame: Message) -> Shown:
        if (follower := self._setup.follower) is None:
            return Shown()
        self._hear(0)
        if frame.lock_step and self.last and self.last.stream == frame.stream:
            self._await_answer(self.last, follower)
        return follower.shown_in(frame)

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
        order = order_budget(self._setup.estimator)
        return when_done(order, lambda found: found | {"stream": self._order.stream}) if order else {}

    def status(self) -> Request:
        """Counts and timings."""
        return {
            "knows_mirror": bool(self.last and self.last.knows_mirror),
            "frames": self._served,
            "invalid": self._invalid,
            "missed": self._order.missed,
            "out_of_order": self._order.rejected,
            "malformed": self.frames.malformed if self.frames else 0,
            "camera_frames": self._camera.used if self._camera else 0,
            "message": (self.last.text if self.last else "") or (self.frames.last_problem if self.frames else ""),
            "garbage_collections": sum(generation["collections"] for generation in gc.get_stats()),
            "estimate_us": self._timings.summary(),
        }

    def _reloading(self, change: Callable[[Bench], Bench], frame: Message | None) -> Pending:
        """Serve on while the changed bench is prepared. If another change lands meanwhile, it starts from that."""
        base: SensorSetup | None = None
        pending: Pending

        def swap(setup: SensorSetup) -> Request:
            self._setup = setup
            return self.status()

        def poll() -> Request | None:
            nonlocal base, pending
            if base is not self._setup:
                base = self._setup
                pending = when_done(workshop().order(changed_setup, base.bench, change, self._options, frame), swap)
            return pending()

        return poll

    def _load(self, path: str) -> object:
        return self._reloading(partial(with_calibration, path=path), self._last_frame)

    def _keep_up_with_controller(self) -> None:
        """For as long as it has another calibration of the mirror, get that one; unless that has failed."""
        mirror, shown = self._setup.mirror, self._shown
        if (
            self._fetching is None
            and mirror
            and mirror.is_outdated(shown)
            and shown.mirror_identity != self._unobtainable
        ):
            self._fetching = self._fetched(shown)
        if self._fetching and self._fetching() is not None:
            self._fetching = None

    def _fetched(self, shown: Shown) -> Pending:
        known = shown.calibration is not None
        file = done_now(str, shown.calibration) if known else errands.submit(self._asking, self._order.stream)
        loading: Pending | None = None

        def poll() -> Request | None:
            nonlocal loading
            try:
                if loading is None and file.done():
                    loading = self._reloading(partial(with_mirror, path=file.result()), self._last_frame)
                if loading is None or loading() is None:
                    return None
                if self._setup.mirror and self._setup.mirror.is_outdated(shown):
                    raise InputError("its file has changed since it was loaded")
            except (InputError, TimeoutError) as problem:
                _log.warning("%s: %s", _OUTDATED, problem)
                self._unobtainable = shown.mirror_identity
            return {}

        return poll
