"""The sensor's and the controller's services agree on the delay and on the mirror, and say what they do in a log."""

import itertools
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import support
from lecao.adapters import Client, Kind, Message, Network, Publisher, Subscriber
from lecao.adapters.zeromq.following import Follower
from lecao.adapters.zeromq.network import LoopSubscriber
from lecao.adapters.zeromq.protocol import decode, encode
from lecao.adapters.zeromq.server import SensorServer
from lecao.hil import Controller
from lecao.hil.services.control_service import ControlService
from lecao.hil.services.processes import endpoint_arguments, lecao_command
from lecao.wfs import Bench
from support import lecao, wait_for

V2 = support.ROOT / "tests/formats/v2"


def test_after_a_change_to_an_integrator_the_sensor_keeps_the_measured_delay(crew):
    bench, random = support.bench(4, {"modes.count": 20}), np.random.default_rng(0)
    controller, follower, made = Controller(bench), Follower(bench, 2.0), [np.zeros(20)] * 4
    with Network() as network:
        service = ControlService(crew.folder, bench, controller, network, crew.endpoints, 10, crew.folder)
        for number in range(500):
            if number == 450:
                controller.set_gains([0.2])
            frame = Message(Kind.FRAME, np.zeros((1, 1)), 7, number, lock_step=True)
            heard, own = follower.shown_in(frame), service.shown_in(frame)
            np.testing.assert_array_equal(heard.shape_m, own.shape_m)
            service.answer(frame.reply(Kind.MODES, made[-4] + 1e-9 * random.normal(size=20)))
            follower.hear(decode(encode(service.port.last)))
            made.append(controller.mirror.interaction @ controller.command_m)
    assert controller.delay_frames == pytest.approx(4, abs=0.25) and not heard.predicting and heard.shape_m.any()


@contextmanager
def serving(bench, crew, network):
    """A sensor in this process, and a function that gives it a frame and answers that as a controller would."""
    ends, stop, numbers = crew.endpoints, threading.Event(), itertools.count(1)
    server, frame = SensorServer(bench, "lec", "realtime", network, ends), np.load(V2 / "frames.npz")["frames"][0]
    frames, commands = Publisher(network, ends.frames), Publisher(network, ends.commands)
    modes, source = Subscriber(network, ends.modes, Kind.MODES), LoopSubscriber(network, ends.frames, Kind.FRAME)

    def exchange(controller):
        frames.send(sent := Message(Kind.FRAME, frame, 7, next(numbers)))
        answer, command = modes.receive(0.1), sent.reply(Kind.COMMAND, 0 * controller.command_m)
        command.mirror_identity = controller.mirror.identity
        commands.send(command)
        return answer

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(server.run, source, stop)
        try:
            yield server, exchange
        finally:
            stop.set()
            running.result()


@pytest.mark.parametrize("sensor_first", [False, True])
def test_a_new_mirror_and_a_new_sensor_both_last_when_they_are_loaded_at_once(crew, monkeypatch, sensor_first):
    calibrated, gate = Bench.load(V2 / "bench.toml"), threading.Event()
    controller, bench = Controller(calibrated), calibrated.changed({"calibration.mirror": None})
    other = shutil.copy(V2 / "calibration.npz", crew.folder / "other.npz")
    asked = "lecao.adapters.zeromq.server._mirror_file_at"
    monkeypatch.setattr(asked, lambda *arguments: gate.wait() and str(V2 / "mirror.npz"))
    with Network() as network, serving(bench, crew, network) as (server, exchange), ThreadPoolExecutor(1) as pool:
        wait_for(lambda: (answer := exchange(controller)) and "another calibration" in answer.text)
        if not sensor_first:
            gate.set()
        with Client(crew.endpoints.control, crew.endpoints.sensor) as client:
            loading = pool.submit(client.load_sensor_calibration, other)
            wait_for(lambda: server._responder._waiting or loading.done())
            gate.set()
            wait_for(lambda: (answer := exchange(controller)) and answer.knows_mirror and loading.done())
            loading.result()
        wait_for(lambda: (answer := exchange(controller)) and answer.knows_mirror)
    assert dict(server._setup.bench.calibration) == {"sensor": other, "mirror": V2 / "mirror.npz"}


def test_a_service_adds_to_its_log_at_the_level_that_is_asked_for(crew):
    support.bench(4).save(bench := crew.folder / "bench.toml")
    log, ends = crew.folder / "logs/control.log", endpoint_arguments(crew.endpoints, "modes", "commands", "control")
    for level in ("debug", "info", "warning"):
        child = crew.start(
            level, lecao_command("control", str(bench), *ends, f"--log-file={log}", f"--log-level={level}")
        )
        with Client(crew.endpoints.control) as client:
            wait_for(lambda client=client: client.status()["state"] == "flat")
        crew.children.pop(level).stop()
        assert child.process.returncode == 0
    levels = [line.split()[2] for line in log.read_text().splitlines()]
    assert levels == ["INFO", "DEBUG", "DEBUG", "INFO"] and "is holding: no estimates are coming" in log.read_text()
    assert "exists" in lecao("control", bench, "--log-file", bench, status=2).stderr and Bench.load(bench)
