"""Whole loops of real processes."""

import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import ExitStack, chdir
from pathlib import Path

import aotpy
import numpy as np
import psutil
import pytest

import support
from lecao.adapters import Client, Kind, LoopState, Message, Network, Publisher, Recording, Subscriber
from lecao.hil import Controller
from lecao.hil.demo import run_in_processes, start_loop
from lecao.hil.drill.runner import DRILL_BENCH
from lecao.hil.services.closed_loop import close_loop
from lecao.hil.services.processes import endpoint_arguments, lecao_command
from lecao.sim import Scenario, Simulator
from lecao.sim.dataset import write_dataset
from lecao.wfs import Bench, Estimator, InputError
from lecao.wfs.bench.limits import Limits
from lecao.wfs.calibration.procedure import calibrate_sensor
from support import POSIX, lecao, lecao_json, wait_for

LOOP_ENDS = "frames", "modes", "commands", "control", "sensor"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


def test_the_demo(tmp_path):
    support.bench(6).save(tmp_path / "bench.toml")
    result = lecao_json("demo", "--bench", tmp_path / "bench.toml", "--out", tmp_path, "--count", 160)
    residual = result["residual_rad2"]
    assert residual["lec"] < 0.7 * residual["centroid"] < 0.7 * residual["open"] / 20
    assert result["in_focus_rad2"]["lec"] < result["in_focus_rad2"]["centroid"]
    assert result["latency_us"]["lec"]["p50"] > result["estimate_us"]["lec"]["p50"] > 0
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_lock_step_over_zeromq_equals_a_loop_in_one_process():
    bench, scenario = support.bench(4), Scenario().changed({"mirror.delay_frames": 1})
    over_zeromq = run_in_processes(bench, scenario, "lec", None, 120, lambda frames: None)["residual_rad2"]
    direct = close_loop(Simulator(bench, scenario), Estimator(bench), Controller(bench), 120).residual_rad2
    np.testing.assert_allclose(over_zeromq, direct, rtol=1e-5)


def test_the_loop_in_one_process_is_the_same_loop_and_publishes_the_same_messages(crew):
    bench, ends, path = support.bench(4), crew.endpoints, str(crew.folder / "bench.toml")
    bench.save(path)
    crew.start("loop", lecao_command("loop", path, *endpoint_arguments(ends, *LOOP_ENDS)))
    with Network() as network, Client(ends.control, ends.sensor) as client:
        modes = Subscriber(network, ends.modes, Kind.MODES, keep_all=True)
        wait_for(lambda: crew.check() or client.sensor_status())
        own = endpoint_arguments(ends, "frames", "commands", "truth")
        lecao("simulate", path, "--publish", "--count", 100, "--out", crew.folder, *own)
        heard = {message.frame: message for message in modes.waiting(1)}
        assert client.status()["frames"] == 100 and heard[99].knows_mirror and heard[99].valid
    direct = close_loop(Simulator(bench), Estimator(bench), Controller(bench), 100).residual_rad2
    np.testing.assert_allclose(np.load(crew.folder / "loop.npz")["residual_rad2"], direct, rtol=1e-5)


@pytest.mark.parametrize("failures", [0, 4])
def test_the_loop_drives_its_own_devices_and_leaves_the_mirror_flat(crew, failures):
    ends, path = crew.endpoints, crew.folder / "bench.toml"
    support.bench(4).save(path)
    link = [f"bench={path}", f"link={ends.truth}"]
    camera = [word for option in (*link, "beam=turbulent") for word in ("--camera-option", option)]
    mirror = [
        word for option in (*link, "fails_after=150", f"failures={failures}") for word in ("--mirror-option", option)
    ]
    devices = ["--camera", "simulated", *camera, "--mirror", "simulated", *mirror]
    with Network() as network:
        frames = Subscriber(network, ends.frames, Kind.FRAME)
        shapes = Subscriber(network, ends.truth, Kind.COMMAND, keep_all=True)
        child = crew.start("loop", lecao_command("loop", str(path), *devices, *endpoint_arguments(ends, *LOOP_ENDS)))
        assert wait_for(lambda: frames.receive(0.1)).data.shape == (60, 60)
        if not failures:
            with Client(ends.control) as client:
                wait_for(lambda: (now := client.status())["frames"] > 100 and now["residual_rad"] < 0.4)
            child.ask_to_end()
        assert child.process.wait(60) == bool(failures)
        assert not failures or "it was brought to flat" in child.describe()
        applied = [message.data for message in shapes.waiting(1)]
    assert np.abs(applied).max() > 1e-7 and not applied[-1].any()


def test_operating_and_recording_a_free_running_loop(crew):
    bench, ends, folder = Bench.load(DRILL_BENCH).changed({"camera": None}), crew.endpoints, crew.folder
    bench.save(folder / "bench.toml")
    with ExitStack() as held:
        client, network = held.enter_context(Client(ends.control, ends.sensor)), held.enter_context(Network())
        commands = Subscriber(network, ends.commands, Kind.COMMAND, keep_all=True)
        held.enter_context(chdir(folder))
        start_loop(
            crew,
            folder / "bench.toml",
            "lec",
            None,
            ["--rate-hz", "150", "--set", "atmosphere.wind_pitches_per_frame=0.002"],
        )
        write_dataset(bench, Scenario(), folder / "data", 1, 8, lambda: None)
        result = calibrate_sensor(bench, folder / "data/reference.fits")
        result.sensor.save(folder / "calibration.npz", result.findings.values)

        def reaches(state, below=np.inf, above=0):
            return wait_for(
                lambda: (
                    crew.check()
                    or ((now := client.status())["state"] == state and above <= now["residual_rad"] < below)
                )
            )

        reaches("closed", below=0.3, above=1e-3)
        health = wait_for(lambda: "r0_m" in (now := client.health()) and now)
        assert health["law"] == "predictor" and health["fitting_rad2"] > 0 < health["noise_rad2"]
        assert client.sensor_status()["knows_mirror"]
        assert client.open_loop()["state"] == "open" and client.status()["stroke_used"] > 0.02
        client.flatten()
        reaches("flat", above=1)
        assert lecao_json("ctl", "close", "--control", ends.control)["state"] in ("closed", "holding")
        assert client.set_gains(0.25)["gains"] == [0.25] * 50 and client.set_leak(0.02)["leak"] == 0.02
        for bad in (
            lambda: client.set_gains([0.1, 0.2]),
            lambda: client.set_leak(7),
            lambda: client.set_offsets([1.0]),
            lambda: client.record("../up"),
            lambda: client.load_sensor_calibration("none.npz"),
            lambda: client.load_mirror_calibration(folder / "calibration.npz"),
        ):
            with pytest.raises(InputError):
                bad()
        client.set_offsets([0, 0, 5e-8])
        reaches("closed", below=0.3)
        assert client.take_reference(1)["offsets_m"][2] == pytest.approx(5e-8, abs=2e-8)
        served = client.sensor_status()["frames"]
        assert client.load_sensor_calibration(folder / "calibration.npz")["frames"] > served
        assert client.record("run")["recording"].endswith("run.lecao")

        def optimised():
            try:
                return len(set(client.optimise_gains()["gains"])) > 1
            except InputError:
                return False

        wait_for(optimised)
        wait_for(lambda: Recording(folder / "run.lecao").summary()["commands"]["messages"] > 20)
        assert client.status()["law"] == "integrator" and client.predict()["law"] == "predictor"
        assert client.record(None)["recording"] == ""
        while commands.receive(0):
            pass
        if POSIX:
            crew.children["controller"].process.send_signal(signal.SIGINT)
        else:
            crew.children["controller"].ask_to_end()
        last = [wait_for(lambda: commands.receive(1))]
        while message := commands.receive(2):
            last.append(message)
        assert (
            crew.children["controller"].process.wait() == 0
            and last[-1].state == LoopState.FLAT
            and not last[-1].data.any()
        )
        assert not any(
            Limits(bench).breach(new.data, old.data, new.sequence - old.sequence)
            for old, new in itertools.pairwise(last)
        )

    lecao("telemetry", folder / "run.lecao", "--aot", folder / "aot.fits")
    system, recording = aotpy.AOSystem.read_from_file(str(folder / "aot.fits")), Recording(folder / "run.lecao")
    np.testing.assert_array_equal(
        system.loops[0].commands.data, [one.data for one in recording.messages(Kind.COMMAND) if one.stream]
    )
    np.testing.assert_array_equal(
        system.wavefront_sensors[0].detector.pixel_intensities.data,
        [message.data for message in recording.messages(Kind.FRAME)],
    )


def test_a_killed_recording_keeps_its_frames_counts_gaps_and_replays(crew):
    bench, ends, path = support.bench(4), crew.endpoints, crew.folder / "run.lecao"
    bench.save(crew.folder / "bench.toml")
    streams = [str(crew.folder / "bench.toml"), *endpoint_arguments(ends, "frames", "modes", "commands")]
    crew.start("sensor", lecao_command("serve", *streams, "--sensor", ends.sensor))
    recorder = crew.start("recorder", lecao_command("record", *streams, "--out", str(path)))
    sim, controller = support.simulator(bench, independent=False), Controller(bench, 0.4)
    with Network() as network:
        frames, modes = Publisher(network, ends.frames), Subscriber(network, ends.modes, Kind.MODES)
        commands = Publisher(network, ends.commands)

        def answered(frame, number):
            """This test is the controller, one that numbers no commands and names no state."""
            frames.send(Message(Kind.FRAME, frame, 1, number, lock_step=True))
            if crew.check() or not (answer := modes.receive(0.3)) or answer.frame != number:
                return None
            commands.send(answer.reply(Kind.COMMAND, controller.update(answer.data if answer.valid else None)))
            return answer

        def recorded(kind):
            return path.exists() and path.stat().st_size > 5000 and Recording(path).summary()[kind]["messages"]

        dark = np.zeros((60, 60), np.uint16)
        wait_for(lambda: answered(dark, 0) and recorded("frames") and recorded("modes") and recorded("commands"))
        for number in (1, 2, 3, 7, 8):
            frame = sim.step(controller.command_m).frame
            answer = wait_for(lambda frame=frame, number=number: answered(frame, number))
        assert answer.valid and answer.knows_mirror
        assert "shape" in wait_for(lambda: answered(dark[:9], 9)).text
        wait_for(lambda: recorded("modes") == recorded("commands") == 7)
        recorder.process.kill()
        crew.children.pop("recorder").stop()
        path.write_bytes(path.read_bytes() + b"crc \x80\0\0\0" + bytes(8) + b"LCAO, cut short")
        assert Recording(path).summary()["frames"] == {"messages": 7, "gaps": 1, "missing": 3}
        published = [message.data for message in Recording(path).messages(Kind.MODES)]
        lecao("estimate", crew.folder / "bench.toml", path, "--effort", "realtime", "--out", crew.folder / "again.npz")
        np.testing.assert_array_equal(np.load(crew.folder / "again.npz")["coefficients_m"].astype("f4"), published)
        other = ends.truth
        crew.start("replay", lecao_command("replay", str(path), "--repeat", "0", "--rate-hz", "100", "--frames", other))
        replayed = Subscriber(network, other, Kind.FRAME, keep_all=True)
        wait_for(
            lambda: (message := replayed.receive(1)) and message.frame % 7 == 5 and np.array_equal(message.data, frame)
        )


def test_a_slow_camera_adds_its_petals_without_holding_up_the_lenslets(crew):
    bench = support.bench(
        4,
        {
            "camera": {"wavelength_m": 850e-9, "pixels_per_lambda_over_d": 2, "defocus_m": 1e-7},
            "modes.petals": 4,
            "prior.r0_m": 3e-3,
        },
    )
    bench.save(crew.folder / "bench.toml")
    ends, exposure = crew.endpoints, support.simulator(bench, {"aberrations.petal_rms_m": 48e-9}).step()
    crew.start(
        "sensor",
        lecao_command(
            "serve",
            str(crew.folder / "bench.toml"),
            "--camera",
            ends.truth,
            *endpoint_arguments(ends, "frames", "modes", "sensor"),
        ),
    )
    with Network() as network:
        frames, camera, modes, numbers = (
            Publisher(network, ends.frames),
            Publisher(network, ends.truth),
            Subscriber(network, ends.modes, Kind.MODES),
            iter(range(10**6)),
        )

        def petals(with_camera):
            number = next(numbers)
            frames.send(Message(Kind.FRAME, exposure.frame, 1, number, 10**9))
            if with_camera and number % 10 == 0:
                camera.send(Message(Kind.FRAME, exposure.camera, 2, number, 10**9))
            answer = crew.check() or modes.receive(0.1)
            return answer.data[-4:].std() if answer and answer.valid else 0

        assert wait_for(lambda: petals(False)) < 24e-9
        wait_for(lambda: petals(True) == pytest.approx(48e-9, rel=0.25))


def test_the_fault_drill_passes():
    result = lecao_json("faults", "--rate-hz", 80)
    assert len(result["faults"]) >= 30 and all(
        fault["passed"] and fault["recovery_s"] >= 0 for fault in result["faults"]
    )
    # The faults must bite, or recovering from them would mean nothing.
    assert sum(fault["worst_rad2"] > 3 * result["closed_rad2"] for fault in result["faults"]) >= 8


def test_the_fault_drill_fails_with_the_guards_off():
    script = Path(__file__).with_name("unguarded_controller.py")
    command = f'"{sys.executable}" "{script}" {{bench}} {{modes}} {{commands}}'
    result = lecao_json(
        "faults",
        "--controller",
        command,
        "--only",
        "duplicated frames",
        "--only",
        "NaN in modes",
        "--patience-s",
        3,
        status=1,
    )
    harmless, harmful = result["faults"]
    assert (
        harmless["within_limits"]
        and not harmful["passed"]
        and "finite" in harmful["problem"]
        and "did not return" in harmful["problem"]
    )


@pytest.mark.parametrize("stop", ["interrupted", "killed"])
def test_the_live_demo_shows_its_loop_and_leaves_no_process_behind(tmp_path, stop):
    command = lecao_command("demo", "--live", "--port", "0", "--bench", str(DRILL_BENCH), "--json")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url, opener = (
                json.loads(demo.stdout.readline())["url"],
                urllib.request.build_opener(urllib.request.ProxyHandler({})),
            )
            children = psutil.Process(demo.pid).children()
            if stop == "interrupted":
                wait_for(
                    lambda: (
                        len((state := json.load(opener.open(url + "state"))).get("pictures", {})) == 5
                        and state["strehl"] > 0.5
                    )
                )
                with pytest.raises(urllib.error.HTTPError, match="403"):
                    opener.open(urllib.request.Request(url, headers={"Host": "elsewhere.invalid"}))
                if POSIX and (CHROMIUM or os.environ.get("CI")):
                    wait_for(lambda: shown_in_browser(url, tmp_path))
        finally:
            if stop == "interrupted" and POSIX:
                demo.send_signal(signal.SIGINT)
            else:
                demo.kill()
    assert len(children) == 3
    wait_for(lambda: not any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children))


def shown_in_browser(url, folder):
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags += [
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={folder}",
        "--virtual-time-budget=1500",
        "--dump-dom",
    ]
    page = subprocess.run(
        [CHROMIUM, *flags, *["--no-sandbox"] * (os.geteuid() == 0), url], capture_output=True, text=True, timeout=100
    ).stdout
    return (
        page.count('src="data:image/png') == 5 and ">closed</span>" in page and re.search(r'id="strehl">0\.[5-9]', page)
    )
