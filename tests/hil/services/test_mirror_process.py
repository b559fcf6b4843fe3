"""`lecao mirror` as a process that is killed or stalled, with a device that logs what reaches it."""

import signal
import time

import numpy as np
import pytest
import zmq

import support
from lecao.adapters import Kind, Message
from lecao.adapters.zeromq.network import Endpoints
from lecao.adapters.zeromq.protocol import encode
from lecao.hil.services.processes import lecao_command
from support import wait_for

DEVICE = """
import time
from microscope.simulators import SimulatedDeformableMirror

class Logging(SimulatedDeformableMirror):
    def __init__(self, log):
        super().__init__(400)
        self.log = open(log, "a", buffering=1)

    def _do_apply_pattern(self, pattern):
        print(time.time(), 2 * pattern[0] - 1, file=self.log)
"""


class Rig:
    """Its controller is this test, on TCP, whose buffers hold seconds of commands."""

    def __init__(self, crew, socket, **limits):
        self.crew, self.socket, self.endpoint = crew, socket, Endpoints.free_ports().commands
        socket.bind(self.endpoint)
        self.log = crew.folder / "log.txt"
        self.log.touch()
        (crew.folder / "logging_mirror.py").write_text(DEVICE)
        dm = {"count": 400, "stroke_m": 1e-6, "full_scale_m": 1e-6, **limits}
        support.bench(4, {"dm": dm}).save(crew.folder / "bench.toml")

    def start(self, *flags):
        options = ["--option", "device=logging_mirror:Logging", "--option", f"log={self.log}", *flags]
        bench = str(self.crew.folder / "bench.toml")
        return self.crew.start(
            "mirror", lecao_command("mirror", bench, "microscope", *options, "--commands", self.endpoint)
        )

    def send(self, share, stamped=True):
        raw = encode(Message(Kind.COMMAND, np.full(400, share * 1e-6)))
        self.socket.send(raw if stamped else raw[:32] + bytes(8) + raw[40:])

    def applied(self):
        """[write, (time, share)]."""
        lines = self.log.read_text().split("\n")[:-1]
        return np.array([line.split() for line in lines], float).reshape(-1, 2)


@pytest.fixture
def rigged(crew, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(crew.folder))
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.linger = 0
        yield lambda **limits: Rig(crew, socket, **limits)


def test_after_a_kill_the_next_process_starts_from_the_shape_that_was_left(rigged):
    rig = rigged(slew_m=4e-8)
    first = rig.start()
    wait_for(lambda: rig.send(0.8) or (rig.applied()[-3:, 1] > 0.79).sum() == 3)
    first.process.kill()
    rig.crew.children.pop("mirror").stop()
    before, second = len(rig.applied()), rig.start()
    wait_for(lambda: rig.applied()[-1, 1] == 0)
    second.stop()
    shares = rig.applied()[:, 1]
    assert shares[before] > 0.7 and np.abs(np.diff(shares)).max() <= 0.04


@pytest.mark.skipif(not support.POSIX, reason="needs SIGSTOP")
@pytest.mark.parametrize("stamped", [True, False])
def test_commands_that_a_stall_held_up_never_reach_the_device(rigged, stamped):
    rig = rigged()
    process = rig.start("--timeout-s", "600").process
    wait_for(lambda: rig.send(0.1, stamped) or (rig.applied()[:, 1] > 0.09).any())
    process.send_signal(signal.SIGSTOP)
    try:
        time.sleep(0.1)
        for _ in range(500):
            rig.send(-0.5, stamped)
            time.sleep(0.001)
        time.sleep(0.6)
    finally:
        process.send_signal(signal.SIGCONT)
    time.sleep(0.5)
    wait_for(lambda: rig.send(0.3, stamped) or (rig.applied()[:, 1] > 0.29).any())
    assert rig.applied()[:, 1].min() >= 0
