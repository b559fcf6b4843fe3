"""Measuring a mirror's response: shapes out, modes back."""

import threading
import time
from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np
from scipy import linalg

from ...adapters import Kind, LoopState, Message, Network, Subscriber
from ...adapters.zeromq.network import Endpoints
from ...adapters.zeromq.protocol import Order
from ...wfs import InputError
from ...wfs.arrays import Floats, Numbers
from ...wfs.bench.limits import Limits
from ...wfs.errors import NoResponse
from .command_port import CommandPort

Pattern = Literal["hadamard", "push-pull"]
_DELAY_TRIALS = 6
_LONGEST_DELAY = 16
_PATIENCE_S = 60.0
_FRAME_PATIENCE_S = 2.0
"""A frame is published before its modes are, or just after them."""
_MOST_INVALID = 100
_NOISE_SAMPLES = 12
_IN_FLIGHT = 3
_DELAY_WAVES = 1.5
_MOST_SHRINKS = 60
_OF_SLEW = 0.45
"""Below half, since the shape swings from plus to minus in one command."""


class Link(Protocol):
    """A way to command a mirror and read the modes that follow."""

    @property
    def in_flight(self) -> int:
        """How many estimates may still come that were exposed before the delay began."""

    def exchange(self, command_m: Floats) -> tuple[int, int, Floats | None]:
        """Answer the last frame. Returns its number, and the next one's number and modes, if they are valid."""

    def pixels(self) -> Numbers | None:
        """The raw counts [y, x] of that frame, or of a later one; None if they cannot be had."""


class ZmqLink:
    """Takes the controller's place in a loop."""

    def __init__(self, limits: Limits, network: Network, endpoints: Endpoints, stop: threading.Event) -> None:
        self.port = CommandPort(limits, network, endpoints.commands)
        self._modes, self._where = Subscriber(network, endpoints.modes, Kind.MODES), endpoints.modes
        self._frames = Subscriber(network, endpoints.frames, Kind.FRAME)
        self._order, self._stop = Order(), stop
        self._last: Message | None = None

    @property
    def in_flight(self) -> int:
        """On the wall clock a busy machine is sometimes later than the delay that was measured."""
        return 0 if self._last and self._last.lock_step else _IN_FLIGHT

    def exchange(self, command_m: Floats) -> tuple[int, int, Floats | None]:
        """Send a command [actuator], and wait for the next modes."""
        answered = self._last or self._next()
        self.port.send(command_m, answered, LoopState.OPEN, "calibrating")
        self._last = self._next()
        return answered.frame, self._last.frame, self._last.data if self._last.valid else None

    def pixels(self) -> Numbers | None:
        """Of the frame that gave the last modes, or of a later one."""
        last, deadline = self._last, time.perf_counter() + _FRAME_PATIENCE_S
        while last and time.perf_counter() < deadline:
            frame = self._frames.receive(0.1)
            if frame and frame.valid and frame.stream == last.stream and frame.frame >= last.frame:
                return frame.data
        return None

    def _next(self) -> Message:
        deadline = time.perf_counter() + _PATIENCE_S
        while time.perf_counter() < deadline:
            if self._stop.is_set():
                raise KeyboardInterrupt
            message = self._modes.receive(0.1)
            if message and message.lock_step and self._order.is_repeat(message):
                self.port.repeat()
            elif message and self._order.accept(message):
                return message
        raise TimeoutError(f"no modes came from {self._where}; are the frames and lecao serve running?")


class Probe:
    """Every shape is reached within the mirror's limits, however many commands that takes.

    It is also safe whichever actuators are neighbours, since the bench file may have them in the wrong order.
    """

    def __init__(self, link: Link, limits: Limits, modes: int, start_m: Floats) -> None:
        self._link, self._limits, self._modes, self._shape = link, limits, modes, start_m
        self._wait = _LONGEST_DELAY

    def _step(self, shape: Floats) -> tuple[int, int, Floats | None]:
        self._shape = self._limits.apply(shape, self._shape)
        answered, frame, modes = self._link.exchange(self._shape)
        if modes is not None and modes.shape != (self._modes,):
            raise InputError(f"the sensor publishes {modes.size} modes, but this bench has {self._modes}")
        return answered, frame, modes if modes is not None and np.isfinite(modes).all() else None

    def hold(self, shape: Floats, wait: int, frames: int) -> Floats:
        """The mean modes of frames at least `wait` after the shape was reached."""
        while np.abs(self._limits.apply(shape, self._shape) - shape).max() > 1e-9 * self._limits.table.stroke_m:
            self._step(shape)
        for _ in range(self._link.in_flight):
            self._step(shape)
        seen, reached, invalid = list[Floats](), None, 0
        while len(seen) < frames:
            answered, frame, modes = self._step(shape)
            reached = answered if reached is None or frame < reached else reached
            invalid += modes is None
            if invalid > _MOST_INVALID:
                raise NoResponse("the sensor's estimates are invalid; check the light, or lower the amplitude")
            if modes is not None and frame - reached >= wait:
                seen.append(modes)
        return np.mean(seen, axis=0)

    def frame_of(self, shape: Floats, frames: int) -> Floats | None:
        """The mean of some raw frames that show a shape; None if the frames cannot be had."""
        seen = []
        for count in range(frames):
            self.hold(shape, 0 if count else self._wait, 1)
            if (frame := self._link.pixels()) is None:
                return None
            seen.append(frame)
        return np.mean(seen, axis=0, dtype=np.float32)

    def within_limits(self, pattern: Numbers, amplitude_m: float) -> Floats:
        """A pattern of at most ±1, as large as it may be either way up to `amplitude_m`."""
        for _ in range(_MOST_SHRINKS):
            if all(self._limits.safe_for_any_pair(sign * amplitude_m * pattern) for sign in (1, -1)):
                return amplitude_m * pattern
            amplitude_m *= 0.8
        raise InputError("the flat leaves no room within the mirror's limits to move it")

    def response(self, shape: Floats, frames: int) -> Floats:
        """The modes that a shape makes. It is pushed and pulled, which cancels static and slow aberrations."""
        return (self.hold(shape, self._wait, frames) - self.hold(-shape, self._wait, frames)) / 2

    def find_delay(self, amplitude_m: float) -> float:
        """From a frame to the one that shows the answer to it, by the mean response to a step."""
        count, step = self._limits.dm.count, min(amplitude_m, (self._limits.table.slew_m or np.inf) * _OF_SLEW)
        # Runs of one sign are a smooth shape in most makers' orders, and a random one in any other.
        pattern = np.pad(
            np.sign(np.sin(_DELAY_WAVES * 2 * np.pi * (np.arange(count) + 0.5) / count)),
            (0, self._limits.count - count),
        )
        shape = self.within_limits(pattern, step)
        curves, sign = np.full((_DELAY_TRIALS, _LONGEST_DELAY + 1, self._modes), np.nan), 1
        for curve in curves:
            curve[0] = before = self.hold(-sign * shape, _LONGEST_DELAY, 2)
            start, frame, modes = self._step(sign * shape)
            while 0 < frame - start <= _LONGEST_DELAY:
                curve[frame - start] = np.nan if modes is None else modes
                _, frame, modes = self._step(sign * shape)
            curve[:] = sign * (curve - before)
            sign = -sign
        heard = np.isfinite(curves[..., 0])
        mean = np.nansum(curves, axis=0) / heard.sum(axis=0).clip(1)[:, None]
        lags = np.flatnonzero(heard.any(axis=0))
        final = mean[lags[-3:]].mean(axis=0)
        progress = np.interp(np.arange(_LONGEST_DELAY + 1), lags, mean[lags] @ final / (final @ final + 1e-300))
        # The frames on either side of the half-way point hold all that is known of the fraction.
        half = int(np.argmax(progress > 0.5))
        delay = float(max(1.0, half + 1 - progress[max(half - 1, 0) : half + 1].clip(0, 1).sum()))
        self._wait = int(np.ceil(delay - 0.1))
        return delay

    def interaction(
        self, pattern: Pattern, amplitude_m: float, frames: int, advance: Callable[[], None]
    ) -> tuple[Floats, Floats]:
        """[mode, actuator], and errors [sample, mode] such as one of its columns has."""
        shapes = np.array([self.within_limits(row, amplitude_m) for row in patterns(pattern, self._limits.count)])
        responses = []
        for shape in shapes:
            responses.append(self.response(shape, frames))
            advance()
        noise = np.array([self.response(0 * shapes[0], frames) for _ in range(_NOISE_SAMPLES)])
        interaction = np.linalg.lstsq(shapes, np.array(responses), rcond=None)[0].T
        return interaction, noise / np.sqrt((shapes**2).sum(axis=0).mean())


def patterns(pattern: Pattern, actuators: int) -> Numbers:
    """[shape, actuator], of ±1 and 0."""
    if pattern == "push-pull":
        return np.eye(actuators)
    # Random signs spread each pattern over all scales, so that none is a steep checkerboard or a plain piston.
    signs = np.random.default_rng(0).choice([-1, 1], actuators)
    return linalg.hadamard(1 << (actuators - 1).bit_length())[:, :actuators] * signs
