"""The controller as a process: modes in, commands out."""

import math
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...adapters import LoopState, Message, Network, Subscriber
from ...adapters.recordings.telemetry import is_recording
from ...adapters.zeromq.freshness import Freshness
from ...adapters.zeromq.network import Endpoints
from ...adapters.zeromq.protocol import Order
from ...adapters.zeromq.requests import Request, Responder
from ...adapters.zeromq.runtime import Timings, in_background
from ...wfs import Bench, InputError
from ...wfs.bench.limits import Limits
from ...wfs.chores import frame_under_way
from ...wfs.clock import now_ns
from ...wfs.memory.timeline import Lateness
from ...wfs.model.loop_modes import LoopModes
from ...wfs.model.mirror_matrices import MirrorModel
from ..control.controller import Controller
from ..control.gains import optimal_gains
from .command_port import CommandPort
from .processes import Child, network_arguments

TICK_S = 0.01
_URGENT = {"flatten": ("close",), "open": ("close",)}
"""A close that was asked for earlier must not undo them."""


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
        self.port = CommandPort(controller.limits, network, endpoints.commands)
        controller.command_m = self.port.command_m
        self._responder = Responder(network, endpoints.control, self._handlers(), _URGENT)
        self._modes: Subscriber | None = None
        self._attend_at = self._idle_at = 0.0
        self._order, self._freshness, self._latency = Order(), Freshness(timeout_s), Timings()
        self.timeout_s, self._heard_at = timeout_s, time.perf_counter()
        self._lock_step, self._frames, self._said = False, 0, ""
        self._lateness, self._frame = Lateness(), 0
        self._retry_s, self._tripped_at = retry_s, math.inf
        self._recorder: Child | None = None
        streams = ["--frames", endpoints.frames, "--modes", endpoints.modes, "--commands", endpoints.commands]
        self._record_arguments = [str(bench_path), *streams, *network_arguments(network)]

    def run(self, modes: Subscriber, stop: threading.Event, hold_on_exit: bool) -> Request:
        """Serve until `stop` is set; then flatten the mirror, unless it is to be held."""
        self._modes = modes
        with self.serving(hold_on_exit):
            while not stop.is_set():
                if (estimate := modes.receive(TICK_S)) is not None:
                    with frame_under_way:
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
                if self._recorder:
                    self._recorder.stop()

    def attend(self, now: float) -> None:
        """Between frames, and at least every `TICK_S`."""
        with frame_under_way:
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

    def answer(self, modes: Message) -> None:
        """Send the command for an estimate."""
        stream, frame = self._order.stream, self._frame
        if modes.lock_step and self._order.is_repeat(modes):
            self.port.repeat()
        elif self._order.accept(modes):
            self._lock_step, self._heard_at = modes.lock_step, time.perf_counter()
            self._frames += 1
            if modes.stream != stream:
                self._freshness = Freshness(self.timeout_s)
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
        self.port.mirror_identity = controller.mirror.identity
        self.port.send(command, modes, state, reason, compute_s, controller.measured_delay_frames)
        if reason and reason != self._said and state in (LoopState.FLATTENING, LoopState.CLOSED):
            self._said = reason
            print(f"flattening the mirror: {reason}" if state == LoopState.FLATTENING else reason, file=sys.stderr)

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
            "mirror_calibration": str(self._bench.calibration.mirror or ""),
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
            modes, commands = controller.history()
            errors = modes - controller.offsets_m
            return in_background(
                lambda: optimal_gains(errors, commands, controller.mirror, controller.leak),
                lambda found: do(controller.set_gains, found),
            )

        def load(path: str) -> object:
            def read() -> tuple[Bench, Limits, MirrorModel, LoopModes]:
                bench = self._bench.changed({"calibration.mirror": path})
                mirror = MirrorModel.of(bench)
                return bench, Limits(bench).prepare(), mirror, LoopModes.of(bench, mirror)

            return in_background(read, lambda loaded: do(self._use_mirror, *loaded))

        def shape() -> Request:
            dm = controller.limits.dm
            values = dm.units.values(controller.command_m[: dm.count] + dm.flat_m).tolist()
            return {
                "values": values,
                "device_range": dm.units.range,
                "full_scale_m": dm.table.full_scale_m or dm.table.stroke_m,
            }

        def record(name: str | None) -> object:
            return in_background(lambda: self._record(name), lambda _: self.status())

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

    def _record(self, name: str | None) -> None:
        if name is not None and not re.fullmatch(r"\w[\w.-]{0,100}", name):
            raise InputError("a recording's name may have letters, digits, dots, dashes and underscores")
        path = self._recordings.absolute() / f"{(name or '').removesuffix('.lecao')}.lecao"
        if name is not None and path.exists():
            raise InputError(f"{path} exists already")
        if self._recorder:
            self._recorder.stop()
        self._recorder = None
        if name is not None:
            in_use = {
                "--calibration": self._bench.calibration.sensor,
                "--mirror-calibration": self._bench.calibration.mirror,
            }
            flags = [f"{flag}={file}" for flag, file in (in_use | {"--out": path}).items() if file]
            self._recorder = Child.lecao("record", *self._record_arguments, *flags, label=str(path))
            while not is_recording(path):
                self._recorder.check()
                time.sleep(0.05)
