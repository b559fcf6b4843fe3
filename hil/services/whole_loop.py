"""Sensor and controller in one process, with the devices if they are wanted. Watchers get the usual messages."""

import os
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from ...adapters import Message
from ...adapters.zeromq.requests import Request
from ...adapters.zeromq.server import FrameSource, SensorServer
from ...wfs.arrays import Floats
from .control_service import TICK_S, ControlService
from .mirror_service import MirrorService


def step(frame: Message, sensor: SensorServer, control: ControlService) -> None:
    """A frame's way from the camera to the mirror. `lecao serve` and `lecao control` each run one half of it."""
    # The shape that the mirror had during the exposure, from the commands before and the loop's delay.
    shown = control.shown_in(frame)
    # The sensor's half, `sense`: pixels, spots, the miss of what was expected, judgement, correction, modes.
    modes = sensor.modes_of(frame, shown)
    modes.data = modes.data.astype(np.float32)  # as on the wire, so that both kinds of loop are the same
    # The controller's half, `Controller.update`: guard, prediction, limits. Then to the mirrors, and the watchers.
    control.answer(modes)
    if hasattr(os, "sched_yield"):
        os.sched_yield()  # ZeroMQ's thread may be waiting for this core, with the command
    sensor.publish(modes)


def run_whole_loop(
    frames: FrameSource,
    sensor: SensorServer,
    control: ControlService,
    mirrors: Sequence[MirrorService],
    stop: threading.Event,
    hold_on_exit: bool,
) -> Request:
    """Until `stop` is set."""

    def drive(command_m: Floats) -> None:
        expires_at = time.perf_counter() + control.timeout_s
        for mirror in mirrors:
            mirror.obeyed(command_m, expires_at)

    control.port.drive, sensor.frames = drive if mirrors else None, frames
    with ExitStack() as held:
        for mirror in mirrors:
            held.enter_context(mirror.driving(hold_on_exit))
        held.enter_context(control.serving(hold_on_exit))
        while not stop.is_set():
            frame = frames.receive(TICK_S)
            if frame and sensor.last and sensor.is_repeat(frame):
                control.answer(sensor.last)
                sensor.publish(sensor.last)
            elif frame and sensor.accepts(frame):
                step(frame, sensor, control)
            now = time.perf_counter()
            control.attend(now)
            sensor.attend(now)
    return control.status() | {"sensor": sensor.status(), "mirrors": [mirror.counts for mirror in mirrors]}
