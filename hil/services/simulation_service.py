"""The simulator as a process: commands in, frames out."""

import itertools
import secrets
import threading
import time

import numpy as np

from ...adapters import Kind, Message, Network, Publisher
from ...adapters.zeromq.network import FRAME_BACKLOG, Endpoints, LoopSubscriber
from ...adapters.zeromq.runtime import Pacer
from ...sim import Exposure, Simulator
from ...wfs import InputError
from ...wfs.arrays import Floats
from ...wfs.clock import now_ns
from .closed_loop import LoopLog

_RESEND_S = 0.2


class SimulationService:
    """Beside the frames it publishes the truth, on an endpoint of its own: residual in rad², and Strehl ratio."""

    def __init__(self, simulator: Simulator, network: Network, endpoints: Endpoints) -> None:
        self._simulator, self.log = simulator, LoopLog(simulator)
        self._frames, self._truth = (
            Publisher(network, endpoints.frames, FRAME_BACKLOG),
            Publisher(network, endpoints.truth),
        )
        self._commands = LoopSubscriber(network, endpoints.commands, Kind.COMMAND)
        self._stream = secrets.randbits(32)

    def _publish(self, exposure: Exposure, lock_step: bool) -> Message:
        number = self._simulator.frame_number - 1
        frame = Message(
            Kind.FRAME,
            exposure.frame,
            self._stream,
            number,
            now_ns(),
            lock_step=lock_step,
            camera=exposure.camera,
        )
        self._frames.send(frame)
        return frame

    def _note(self, frame: Message, exposure: Exposure) -> None:
        self.log.add(exposure)
        self._truth.send(frame.reply(Kind.TRUTH, np.array([exposure.residual_rad2, self.log.strehl[-1]])))

    def lock_step(self, count: int | None, stop: threading.Event) -> None:
        """Each frame waits for its command, and is sent again until that comes, so processes may start in any order."""
        command: Floats | None = None
        for _ in range(count) if count else itertools.count():
            exposure = self._simulator.step(command)
            frame, resend_at = self._publish(exposure, lock_step=True), time.perf_counter() + _RESEND_S
            while (answer := self._commands.receive(_RESEND_S)) is None or (answer.stream, answer.frame) != (
                frame.stream,
                frame.frame,
            ):
                if stop.is_set():
                    return
                if time.perf_counter() > resend_at:
                    self._frames.send(frame)
                    resend_at = time.perf_counter() + _RESEND_S
            self.log.timed((now_ns() - frame.frame_time_ns) / 1e9, answer.compute_s)
            self._note(frame, exposure)
            command = answer.data
            if stop.is_set():
                return

    def free_run(self, rate_hz: float, count: int | None, stop: threading.Event) -> None:
        """Frames leave on the wall clock, and the mirror takes the newest command that has come.

        The wind never waits. Each frame is exposed for the period before it, and a command counts for its part of that.
        """
        pacer = Pacer(rate_hz)
        held: Floats | None = None
        while not stop.is_set() and (count is None or pacer.tick + 1 < count):
            self._simulator.frame_number, shape = pacer.wait(), held
            if (answer := self._commands.receive(0)) and answer.valid and self._accepted(answer.data):
                age = (now_ns() - answer.sent_time_ns) / 1e9 * rate_hz
                # Any other age is that of an old command, or of another machine's clock.
                shape = held + age * (answer.data - held) if held is not None and 0 < age < 1 else answer.data
                held = answer.data
                if answer.stream == self._stream:
                    self.log.timed((answer.sent_time_ns - answer.frame_time_ns) / 1e9, answer.compute_s)
            if shape is not None:
                self._simulator.command(shape)
            exposure = self._simulator.step()
            self._note(self._publish(exposure, lock_step=False), exposure)
            self.log.missed_deadlines = pacer.missed

    def _accepted(self, command_m: Floats) -> bool:
        try:
            self._simulator.command(command_m)
        except InputError:
            self._commands.malformed += 1
            return False
        return True
