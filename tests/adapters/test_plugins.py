"""Each plug-in against the real other side."""

import os
import runpy
import shutil
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from microscope.simulators import SimulatedDeformableMirror

import support
from lecao.adapters import Kind, LoopState, Message, Network, Publisher, Subscriber
from lecao.adapters.drivers.interface import open_driver
from lecao.adapters.drivers.microscope_devices import MicroscopeMirror
from lecao.adapters.zeromq.freshness import FreshSubscriber
from lecao.hil.services.mirror_service import MirrorService
from lecao.hil.services.processes import lecao_command
from lecao.wfs import InputError
from support import ROOT, wait_for


def test_an_hcipy_loop_closes():
    variances = runpy.run_path(str(ROOT / "examples/hcipy_loop.py"))["variances"]
    assert np.mean(variances[10:]) < 0.25


def test_an_oopao_loop_closes_better_than_on_its_own_centroids():
    theirs, ours = runpy.run_path(str(ROOT / "examples/oopao_loop.py"))["results"].values()
    assert ours > theirs > 0.8


def test_a_microscope_camera_publishes_frames(crew):
    options = ["--option", "device=microscope.simulators:SimulatedCamera", "--option", "sensor_shape=[40, 30]"]
    camera = crew.start(
        "camera", lecao_command("camera", "microscope", *options, "--rate-hz", "50", "--frames", crew.endpoints.frames)
    )
    with Network() as network:
        frames = Subscriber(network, crew.endpoints.frames, Kind.FRAME)
        first, second = (wait_for(lambda: crew.check() or frames.receive(0.2)) for _ in range(2))
    camera.stop()
    assert first.data.shape == (30, 40) and second.frame > first.frame and camera.process.returncode == 0


def test_a_microscope_mirror_is_limited_and_flattened_whoever_commands_it(crew):
    device, bench, stop = (
        SimulatedDeformableMirror(n_actuators=81),
        support.bench(4, {"dm.slew_m": 5e-7}),
        threading.Event(),
    )
    patterns, apply = [], device.apply_pattern
    device.apply_pattern = lambda pattern: patterns.append(pattern) or apply(pattern)
    with Network() as network:
        publisher, commands = (
            Publisher(network, crew.endpoints.commands),
            FreshSubscriber(network, crew.endpoints.commands, Kind.COMMAND),
        )
        thread = threading.Thread(target=MirrorService(MicroscopeMirror(device), bench).run, args=(commands, 1.0, stop))
        thread.start()
        try:
            for value in (1.0, np.nan, 1.0):
                wait_for(
                    lambda value=value: (
                        publisher.send(Message(Kind.COMMAND, np.full(81, value)))
                        or (patterns and patterns[-1].min() > 0.999)
                    )
                )
            wait_for(lambda: (patterns[-1] == 0.5).all())
        finally:
            stop.set()
            thread.join()
    assert np.max(patterns) <= 1 and np.abs(np.diff(patterns, axis=0)).max() <= 0.125
    assert (device.get_current_pattern() == 0.5).all()


def test_drivers_are_entry_points():
    assert (
        open_driver(
            "mirrors", "microscope", {"device": "microscope.simulators:SimulatedDeformableMirror", "n_actuators": "9"}
        ).actuators
        == 9
    )
    for name, options, message in (
        ("acme", {}, "installed mirrors: microscope, simulated"),
        ("microscope", {}, "device"),
        ("microscope", {"device": "os:system"}, "not a microscope"),
    ):
        with pytest.raises(InputError, match=message):
            open_driver("mirrors", name, options)


@pytest.mark.skipif(
    not (os.environ.get("CI") or (shutil.which("cc") and Path("/usr/include/zmq.h").exists())),
    reason="needs a C compiler and libzmq's header",
)
def test_the_c_client(crew):
    source, program = ROOT / "examples/dm_client.c", crew.folder / "dm_client"
    assert len(source.read_text().splitlines()) < 100
    subprocess.run(["cc", "-Wall", "-Wextra", "-Werror", source, "-lzmq", "-o", program], check=True)
    surface = np.float32([1e-7, -2.5e-7, 0])
    with (
        Network() as network,
        subprocess.Popen([program, crew.endpoints.commands, "3"], stdout=subprocess.PIPE, text=True) as client,
    ):
        publisher = Publisher(network, crew.endpoints.commands)

        def send():
            for message in (
                Message(Kind.COMMAND, surface * np.nan),
                Message(Kind.MODES, surface + 1),
                Message(Kind.COMMAND, surface, frame=2**40, sequence=7, state=LoopState.CLOSED, text="ok"),
            ):
                publisher.send(message)
                time.sleep(0.01)
            return client.poll() is not None

        try:
            wait_for(send)
        finally:
            client.kill()
        np.testing.assert_array_equal(
            np.loadtxt(client.stdout).astype(np.float32), [np.float32([2**40, 7, 2, *surface])] * 3
        )
