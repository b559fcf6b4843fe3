"""The default loop on the wall clock, with lost messages and an uneven delay, beside the same loop in lock-step."""

import threading
import time
from collections import deque

import numpy as np
from common import publish

from lecao.adapters import Client, Kind, Network, Publisher, Subscriber
from lecao.adapters.zeromq.network import Endpoints
from lecao.hil import Controller
from lecao.hil.demo import DEMO_BENCH
from lecao.hil.services.closed_loop import close_loop
from lecao.hil.services.processes import Crew, endpoint_arguments, lecao_command
from lecao.sim import Scenario, Simulator
from lecao.wfs import Bench, Estimator

RATE_HZ, FRAMES, SETTLING = 100, 1500, 500
LOST = 0.01
JITTER_FRAMES = 0.3
"""The RMS of each command's way to the mirror, whose mean puts it in the middle of the second frame after its own."""
CASES = {"the demo": {}, "in focus, 21² actuators": {"sh.focal_length_m": 20e-3, "dm.actuators": 21}}


def spoil(source, target, kind, stop):
    """Pass messages on, but not all, and commands not at once."""
    random, held = np.random.default_rng(int(kind)), deque()
    with Network() as network:
        coming, going = Subscriber(network, source, kind, keep_all=True), Publisher(network, target)
        while not stop.is_set():
            if (message := coming.receive(0.001)) and random.random() > LOST:
                wait_s = (kind == Kind.COMMAND) * random.normal(1.5, JITTER_FRAMES) / RATE_HZ
                held.append((message.frame_time_ns / 1e9 + wait_s, message))
            while held and held[0][0] <= time.time():
                going.send(held.popleft()[1])


def free_running(bench):
    """The true residuals of the first frames. The sensor hears the commands that the mirror loses."""
    stop = threading.Event()
    with Crew() as crew, Network() as network:
        (crew.folder / "spoilt").mkdir()
        own, spoilt, path = crew.endpoints, Endpoints.private(crew.folder / "spoilt"), str(crew.folder / "bench.toml")
        bench.save(path)
        links = (own.frames, spoilt.frames, Kind.FRAME), (own.commands, spoilt.commands, Kind.COMMAND)
        relays = [threading.Thread(target=spoil, args=(*link, stop)) for link in links]
        sensor = ["--frames", spoilt.frames, *endpoint_arguments(own, "modes", "commands", "sensor")]
        mirror = ["--commands", spoilt.commands, *endpoint_arguments(own, "frames", "truth")]
        truth, residuals = Subscriber(network, own.truth, Kind.TRUTH, keep_all=True), {}
        try:
            for relay in relays:
                relay.start()
            crew.start("sensor", lecao_command("serve", path, *sensor))
            crew.start(
                "controller", lecao_command("control", path, *endpoint_arguments(own, "modes", "commands", "control"))
            )
            with Client(own.control, own.sensor, timeout_s=300) as client:
                client.sensor_status(), client.status()
            crew.start("simulator", lecao_command("simulate", path, "--rate-hz", str(RATE_HZ), *mirror))
            while max(residuals, default=0) < FRAMES:
                crew.check()
                residuals |= {message.frame: float(message.data[0]) for message in truth.waiting(0.1)}
        finally:
            stop.set()
    return [residual for frame, residual in residuals.items() if SETTLING <= frame < FRAMES]


if __name__ == "__main__":
    rows = []
    for name, changes in CASES.items():
        bench = Bench.load(DEMO_BENCH).changed(changes)
        log = close_loop(Simulator(bench, Scenario()), Estimator(bench), Controller(bench), FRAMES)
        locked, free = float(np.mean(log.residual_rad2[SETTLING:])), float(np.mean(free_running(bench)))
        rows.append({"bench": name, "lock-step, rad²": locked, "free-running, rad²": free, "ratio": free / locked})
    publish("free_running", rows)
