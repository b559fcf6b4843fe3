"""The controller as a process: modes in, commands out."""

import logging
import math
import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path

from ...adapters import LoopState, Message, Network, Subscriber
from ...adapters.recordings.telemetry import is_recording
from ...adapters.zeromq.following import Shown
from ...adapters.zeromq.freshness import Freshness
from ...adapters.zeromq.network import Endpoints
from ...adapters.zeromq.protocol import Order
from ...adapters.zeromq.requests import Request, Responder
from ...adapters.zeromq.runtime import Timings, errands, when_done
from ...wfs import Bench, InputError
from ...wfs.background.errands import done_now
from ...wfs.background.workshop import workshop
from ...wfs.bench.limits import Limits
from ...wfs.clock import now_ns
from ...wfs.memory.timeline import Lateness
from ...wfs.model.loop_modes import LoopModes
from ...wfs.model.mirror_matrices import MirrorModel
from ..control.controller import Controller
from .command_port import CommandPort
from .processes import Child, network_arguments

TICK_S = 0.01
_URGENT = {"flatten": ("close",), "open": ("close",)}
"""A close that was asked for earlier must not undo them."""
_log = logging.getLogger(__name__)


def _read_mirror(bench: Bench, path: str) -> tuple[Bench, Limits, MirrorModel, LoopModes]:
    """For the workshop."""
    bench = bench.changed({"calibration.mirror": path})
    mirror = MirrorModel.of(bench)
    return bench, Limits(bench).prepare(), mirror, LoopModes.of(bench, mirror)


def _replace_recorder(old: Child | None, arguments: list[str], path: Path | None) -> Child | None:
    """It waits for the old one to end, and for the new one's file."""
    if old:
        old.stop()
    if path is None:
        return None
    recorder = Child.lecao("record", *arguments, f"--out={path}", label=str(path))
    while not is_recording(path):
        recorder.check()
        time.sleep(0.05)
    return recorder


class ControlService:
    """Modes in, commands out, with requests answered in between."""

    def __init__(
        self,
        bench_path: Path,
        bench: Bench,
        controller: Controller,
        network: Network,
        endpoints: Endpoints,
        timeout_s: float,
        recordings: Path,
        retry_s: float | None = None,
    ) -> None:
        self._bench, self._controller, self._recordings = bench, controller, recordings
        self._mirror_file = str(bench.calibration.mirror or "")
        self.port = CommandPort(controller.limits, network, endpoints.commands)
        controller.command_m = self.port.command_m
        self._responder = Responder(network, endpoints.control, self._handlers(), _URGENT)
        self._modes: Subscriber | None = None
        self._attend_at = self._idle_at = 0.0
        self._order, self._freshness, self._latency = Order(), Freshness(timeout_s), Timings()
        self.timeout_s, self._heard_at = timeout_s, time.perf_counter()
        self._lock_step, self._frames, self._said = False, 0, ""
        self._lateness, self._frame, self._first_frame = Lateness(), 0, 0
        self._retry_s, self._tripped_at = retry_s, math.inf
        self._recording: Future[Child | None] = done_now(lambda: None)
        """The recorder, once it has started."""
        streams = ["--frames", endpoints.frames, "--modes", endpoints.modes, "--commands", endpoints.commands]
        self._record_arguments = [str(bench_path), *streams, *network_arguments(network)]

    def run(self, modes: Subscriber, stop: threading.Event, hold_on_exit: bool) -> Request:
        """Serve until `stop` is set; then flatten the mirror, unless it is to be held."""
        self._modes = modes
        with self.serving(hold_on_exit):
            while not stop.is_set():
                if (estimate := modes.receive(TICK_S)) is not None:
                    self.answer(estimate)
                self.attend(time.perf_counter())
        return self.status()

    @contextmanager
    def serving(self, hold_on_exit: bool) -> Iterator[None]:
        """While a loop calls `answer` and `attend`."""
        try:
            yield
        finally:
            try:
                if not hold_on_exit:
                    self.port.ramp_to_flat("the controller stopped")
            finally:
                if not self._recording.exception() and self._recorder:
                    self._recorder.stop()

    @property
    def _recorder(self) -> Child | None:
        order = self._recording
        return order.result() if order.done() and not order.exception() else None

    def attend(self, now: float) -> None:
        """Between frames, and at least every `TICK_S`."""
        self._controller.look_ahead()
        # Time stands still in lock-step, but a ramp that was asked for still runs.
        if (
            now > self._idle_at
            and now > self._heard_at + self.timeout_s
            and (not self._lock_step or self._controller.state == LoopState.FLATTENING)
        ):
            self._send(None, "no estimates are coming")
            self._idle_at = now + TICK_S / 2
        if now > self._attend_at:
            self._responder.attend()
            self._retry(now)
            self._attend_at = now + 2 * TICK_S

    def _retry(self, now: float) -> None:
        tripped = self._controller.diverged and self._controller.state == LoopState.FLAT
        self._tripped_at = min(self._tripped_at, now) if tripped else math.inf
        if self._retry_s is not None and now > self._tripped_at + self._retry_s:
            self._controller.close()

    def shown_in(self, frame: Message) -> Shown:
        """For a sensor in this process, which so needs no copy of the mirror's past."""
        controller, sequence = self._controller, self.port.last.sequence if self.port.last else 0
        answered = frame.stream == self._order.stream and frame.frame - controller.delay_frames >= self._first_frame
        shape_m = controller.shape_seen_by(frame.frame) if answered else None
        return Shown(shape_m, controller.predicting, controller.mirror.identity, sequence, self._mirror_file)

    def answer(self, modes: Message) -> None:
        """The controller's half of a step: send the command for an estimate."""
        stream, frame = self._order.stream, self._frame
        if modes.lock_step and self._order.is_repeat(modes):
            self.port.repeat()
        elif self._order.accept(modes):
            self._lock_step, self._heard_at = modes.lock_step, time.perf_counter()
            self._frames += 1
            if modes.stream != stream:
                self._freshness, self._first_frame = Freshness(self.timeout_s), modes.frame
            on_time = self._freshness.on_time(modes.frame_time_ns or modes.sent_time_ns, follows=modes.frame > frame)
            problem = "" if modes.valid else modes.text or "invalid estimate"
            self._send(modes, problem if on_time or modes.lock_step else "the estimates are late")
            if modes.frame_time_ns:
                self._latency.add((now_ns() - modes.frame_time_ns) / 1e9)

    def _send(self, modes: Message | None, problem: str) -> None:
        controller = self._controller
        late = 0.0
        if modes:
            self._frame = modes.frame
            late = 0.0 if modes.lock_step else self._lateness.of(modes.frame, modes.frame_time_ns, now_ns())
        command = controller.update(None if problem or modes is None else modes.data, problem, self._frame, late)
        state, reason, compute_s = controller.state, controller.reason, modes.compute_s if modes else 0.0
        port, before = self.port, self.port.last and self.port.last.state
        port.mirror_identity, port.delay_frames = controller.mirror.identity, controller.delay_frames
        port.integrating = not controller.predicting
        port.send(command, modes, state, reason, compute_s)
        if reason and reason != self._said and state in (LoopState.FLATTENING, LoopState.CLOSED):
            self._said = reason
            _log.warning("flattening the mirror: %s" if state == LoopState.FLATTENING else "%s", reason)
        elif state != before:
            _log.debug("at frame %d the loop is %s%s", self._frame, state.name.lower(), reason and f": {reason}")

    def status(self) -> Request:
        """The loop's state, its settings and its counts."""
        controller = self._controller
        return {
            "state": controller.state.name.lower(),
            "reason": controller.reason,
            "frames": self._frames,
            "missed": self._order.missed,
            "malformed": self._modes.malformed if self._modes else 0,
            "residual_rad": round(controller.residual_rad, 4),
            "stroke_used": round(float(controller.limits.stroke_used(controller.command_m).max()), 4),
            "law": "predictor" if controller.predicting else "integrator",
            "tuning": controller.tuning,
            "retreat": controller.retreat,
            "delay_frames": controller.delay_frames,
            "delay_rad2": round(controller.uncorrected_rad2, 5),
            "mirror_calibration": self._mirror_file,
            "stream": self._order.stream,
            "gains": controller.gains.round(4).tolist(),
            "leak": controller.leak,
            "offsets_m": controller.offsets_m.tolist(),
            "latency_us": self._latency.summary(),
            "recording": self._recorder.describe() if self._recorder else "",
        }

    def _then_status(self, action: Callable[..., None], *arguments: object) -> Request:
        action(*arguments)
        return self.status()

    def _handlers(self) -> dict[str, Callable[..., object]]:
        controller, do = self._controller, self._then_status

        def gains(gains: list[float]) -> Request:
            return do(controller.set_gains, gains)

        def leak(leak: float) -> Request:
            return do(controller.set_leak, leak)

        def offsets(offsets_m: list[float]) -> Request:
            return do(controller.set_offsets, offsets_m)

        def reference(frames: int = 100) -> Request:
            recent = controller.history()[0]
            if frames < 1 or not len(recent):
                raise InputError("a reference needs at least one valid estimate")
            return do(controller.set_offsets, recent[-frames:].mean(axis=0))

        def optimise() -> object:
            return when_done(workshop().order(controller.gain_search()), lambda found: do(controller.set_gains, found))

        def load(path: str) -> object:
            return when_done(
                workshop().order(_read_mirror, self._bench, path), lambda read: do(self._use_mirror, *read)
            )

        def shape() -> Request:
            dm = controller.limits.dm
            values = dm.units.values(controller.command_m[: dm.count] + dm.flat_m).tolist()
            return {
                "values": values,
                "device_range": dm.units.range,
                "full_scale_m": dm.table.full_scale_m or dm.table.stroke_m,
            }

        def record(name: str | None) -> object:
            return when_done(self._record(name), lambda _: self.status())

        return {
            "status": self.status,
            "open": lambda: do(controller.open),
            "close": lambda: do(controller.close),
            "predict": lambda: do(controller.predict),
            "flatten": lambda: do(controller.flatten),
            **{
                handler.__name__: handler
                for handler in (gains, leak, offsets, reference, optimise, load, shape, record)
            },
        }

    def _use_mirror(self, bench: Bench, limits: Limits, mirror: MirrorModel, loop_modes: LoopModes) -> None:
        """A calibration may know other neighbours, and so bring other limits."""
        self._bench, self._controller.limits, self.port.limits = bench, limits, limits
        self._controller.set_mirror(mirror, loop_modes)
        self._mirror_file = str(bench.calibration.mirror)

    def _record(self, name: str | None) -> Future[Child | None]:
        if name is not None and not re.fullmatch(r"\w[\w.-]{0,100}", name):
            raise InputError("a recording's name may have letters, digits, dots, dashes and underscores")
        path = self._recordings.absolute() / f"{(name or '').removesuffix('.lecao')}.lecao"
        if name is not None and path.exists():
            raise InputError(f"{path} exists already")
        if not self._recording.done():
            raise InputError("the last recording is still being started or stopped")
        in_use = {"--calibration": self._bench.calibration.sensor, "--mirror-calibration": self._mirror_file}
        arguments = self._record_arguments + [f"{flag}={file}" for flag, file in in_use.items() if file]
        self._recording = errands.submit(_replace_recorder, self._recorder, arguments, None if name is None else path)
        return self._recording
