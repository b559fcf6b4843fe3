"""The bridge and the component against pyRTC itself."""

import threading
import time
import uuid
from contextlib import closing

import numpy as np
import pytest

import support
from lecao.adapters.frameworks.pyrtc_bridge import PyrtcBridge
from lecao.wfs import Bench, Estimator
from support import wait_for


@pytest.mark.skipif(not support.POSIX, reason="on Windows a stream lasts while anyone has it open")
def test_the_pyrtc_bridge_finds_streams_that_are_made_anew_and_wakes_its_readers():
    import pyshmem

    bench, (wfs, signal) = support.bench(4), (f"lecao_test_{uuid.uuid4().hex[:8]}" for _ in range(2))
    frame = support.simulator(bench).step().frame
    try:
        streams = [pyshmem.create(wfs, shape=frame.shape, dtype=frame.dtype)]
        bridge = PyrtcBridge(bench, "centroid", wfs=wfs, signal=signal)
        assert pyshmem.stat(signal)["notify"]
        for name in (wfs, signal):
            pyshmem.unlink(name)
        streams.append(pyshmem.create(wfs, shape=frame.shape, dtype=frame.dtype))
        wait_for(lambda: streams[-1].write(frame) or bridge.step(0.05))
        streams.append(pyshmem.open(signal))
        assert streams[-1].read().any()
        for stream in (bridge, *streams):
            stream.close()
    finally:
        for name in (wfs, signal):
            pyshmem.unlink_quiet(name)


def test_a_pyrtc_loop_closes():
    import pyshmem
    from pyrtc.hardware.synthetic_systems import SyntheticSHWFS, SyntheticWFC
    from pyrtc.loop import Loop

    names = {
        role: f"lecao_test_{uuid.uuid4().hex[:8]}_{role}" for role in ("wfs", "wfs_raw", "wfc", "wfc_2d", "signal")
    }
    streams = {"input_streams": names, "output_streams": names, "name": "test", "num_modes": 12}
    optics = {
        "wavelength_m": 6e-7,
        "lenslets": 6,
        "pitch_m": 3e-4,
        "focal_length_m": 15e-3,
        "pixel_m": 25e-6,
        "blur_px": 1.0,
    }
    try:
        mirror = SyntheticWFC({**streams, "num_actuators": 12})
        sensor = SyntheticSHWFS(
            {
                **streams,
                "width": 72,
                "height": 72,
                "sub_ap_spacing": 12,
                "frame_rate_hz": 0,
                "disturbance_frequency_hz": 0,
                "disturbance_drift_hz": 0,
                "disturbance_amplitude": 0.8,
            }
        )
        amplitudes = sensor.modal_amplitudes
        sensor._modal_disturbance = lambda seconds: amplitudes
        bridge = PyrtcBridge(
            Bench.from_dict({"pupil": {"diameter_m": 2.2e-3}, "sh": optics}), wfs=names["wfs"], signal=names["signal"]
        )
        loop, running = (
            Loop(
                {
                    **streams,
                    "gain": 0.4,
                    "poke_amp": 0.3,
                    "num_iters_im": 3,
                    "im_settle_frames": 3,
                    "im_round_trip_check": False,
                }
            ),
            True,
        )

        def frames():
            while running:
                sensor.expose()
                bridge.step()
                time.sleep(0.002)

        thread = threading.Thread(target=frames)
        thread.start()
        try:
            loop.compute_im()
            loop.compute_cm()
            before = np.linalg.norm(sensor.response_matrix @ amplitudes)
            for _ in range(40):
                loop.standard_integrator()
        finally:
            running = False
            thread.join()
        assert np.linalg.norm(sensor.last_slope_signal) < 0.1 * before and bridge.frames > 100 and not bridge.invalid
        for part in (bridge, loop, sensor, mirror):
            part.close()
    finally:
        for name in names.values():
            pyshmem.unlink_quiet(name)


@pytest.fixture
def names():
    import pyshmem

    stem = f"lecao_test_{uuid.uuid4().hex[:8]}"
    yield (own := {role: f"{stem}_{role}" for role in ("wfs", "wfs_raw", "wfc", "wfc_2d", "signal", "signal_2d")})
    for name in own.values():
        pyshmem.unlink_quiet(name)


@pytest.mark.parametrize("bias_adu", [0, 100])
def test_saturation_is_seen_behind_pyrtcs_dark(names, bias_adu):
    import pyshmem
    from pyrtc.wavefront_sensor import WavefrontSensor

    bench = support.bench(4, {"sh.bias_adu": 100})
    light = support.simulator(bench).step().frame.astype(float) - 100
    raw = (light * (12000 / light.max()) + 100).clip(0, 4095).astype(np.uint16)
    size = {"height": raw.shape[0], "width": raw.shape[1]}
    with closing(WavefrontSensor({"name": "test", "output_streams": names, **size})) as sensor:
        sensor.set_dark(np.full(raw.shape, 100))
        described = bench.changed({"sh.bias_adu": bias_adu})
        with closing(PyrtcBridge(described, wfs=names["wfs"], signal=names["signal"])) as bridge:
            sensor.data = raw
            sensor.expose()
            assert bridge.step(10)
            with closing(pyshmem.open(names["signal"])) as signal:
                found_m = 1e-6 * signal.read()
    right_m = Estimator(bench).update(raw).coefficients_m
    blind_m = Estimator(bench.changed({"sh.bias_adu": 0})).update(raw - 100.0).coefficients_m
    assert np.linalg.norm(found_m - right_m) < 0.1 * np.linalg.norm(blind_m - right_m)


def test_a_loop_closes_under_pyrtcs_manager(names, tmp_path):
    from pyrtc.manager import RTCManager

    optics = {"wavelength_m": 6e-7, "lenslets": 6, "pitch_m": 3e-4, "focal_length_m": 15e-3, "pixel_m": 25e-6}
    Bench.from_dict({"pupil": {"diameter_m": 2.2e-3}, "sh": optics | {"blur_px": 1.0}}).save(tmp_path / "bench.toml")

    def section(class_name, inputs, outputs, **keys):
        streams = {"input_streams": inputs, "output_streams": outputs}
        aliases = {key: {role: names[role] for role in roles.split()} for key, roles in streams.items()}
        return {"class_name": class_name, **aliases, **keys}

    synthetic, still = "pyrtc.hardware.synthetic_systems", {"disturbance_frequency_hz": 0, "disturbance_drift_hz": 0}
    camera = {"width": 72, "height": 72, "sub_ap_spacing": 12, "frame_rate_hz": 200, "disturbance_amplitude": 0.8}
    config = {
        "wfs": section(
            f"{synthetic}.SyntheticSHWFS", "wfc", "wfs wfs_raw", **camera, **still, num_modes=12, functions=["expose"]
        ),
        "slopes": section(
            "lecao.adapters.PyrtcSlopes", "wfs", "signal signal_2d", bench_file=str(tmp_path / "bench.toml")
        ),
        "loop": section(
            "pyrtc.loop.Loop",
            "signal",
            "wfc",
            gain=0.4,
            poke_amp=0.3,
            num_iters_im=3,
            im_settle_frames=5,
            im_round_trip_check=False,
        ),
        "wfc": section(f"{synthetic}.SyntheticWFC", "wfc", "wfc wfc_2d", name="test", num_actuators=12, num_modes=12),
    }
    for _ in range(2):  # the second time, the manager finds the stream of the first and removes it
        with RTCManager.from_config(config) as manager:
            manager.start()
            sensor, loop = (manager.get_component(name) for name in ("wfs", "loop"))
            sensor._modal_disturbance = lambda seconds, sensor=sensor: sensor.modal_amplitudes
            loop.compute_im()
            loop.compute_cm()
            for _ in range(60):
                loop.standard_integrator()
            before = np.linalg.norm(sensor.response_matrix @ sensor.modal_amplitudes)
            assert np.linalg.norm(sensor.last_slope_signal) < 0.1 * before
