"""Each camera's driver against its maker's own emulator."""

import threading
from contextlib import closing
from importlib import metadata

import microscope
import numpy as np
import pytest
from microscope.simulators import SimulatedCamera, SimulatedDeformableMirror

from lecao.adapters.drivers import microscope_devices
from lecao.adapters.drivers.interface import open_driver
from lecao.hil.services.cameras import Stamps, camera_frames, snap
from lecao.wfs import Frames, InputError
from lecao.wfs.errors import NoResponse
from support import lecao, lecao_json, wait_for

DEMO, EMULATED = {"device": "DemoCamera:DCam"}, {"serial": "0815-0001"}
SETTINGS = {"exposure_s": "0.002", "gain": "2", "binning": "2", "region": "8, 4, 48, 32"}


@pytest.fixture(autouse=True)
def only_emulated_cameras(monkeypatch):
    monkeypatch.setenv("PYLON_CAMEMU", "2")


def test_micromanager_takes_its_options_and_stamps_its_frames():
    with closing(open_driver("cameras", "micromanager", DEMO | SETTINGS | {"PixelType": "16bit"})) as camera:
        first, second = (wait_for(lambda: camera.read(0.2)) for _ in range(2))
        core = camera._core
        assert (core.getExposure(), core.getProperty("camera", "Gain"), core.getProperty("camera", "Binning")) == (
            2,
            "2",
            "2",
        )
    assert first.pixels.shape == (32, 48) and first.pixels.dtype == np.uint16
    assert second.number > first.number and 0 < second.time_s - first.time_s < 60


def test_basler_takes_its_options_and_waits_for_a_hardware_trigger():
    with closing(open_driver("cameras", "basler", EMULATED | SETTINGS | {"trigger": "software"})) as camera:
        first, second = (wait_for(lambda: camera.read(0.2)) for _ in range(2))
        device = camera._camera
        assert [
            device.ExposureTime.Value,
            device.Gain.Value,
            device.OffsetX.Value,
            device.BinningVertical.Value,
        ] == pytest.approx([2000, 2, 8, 2], abs=0.1)
    assert first.pixels.shape == (32, 48) and first.pixels.dtype == np.uint16
    if tuple(map(int, metadata.version("pypylon").split(".")[:2])) >= (26, 9):  # older emulators number no frames
        assert second.number > first.number
    with (
        closing(open_driver("cameras", "basler", EMULATED | {"trigger": "Line1"})) as camera,
        pytest.raises(NoResponse, match="trigger"),
    ):
        next(camera_frames(camera, threading.Event(), 0.3))


@pytest.mark.parametrize(
    ("driver", "options", "message"),
    [
        ("basler", {}, "0815-0000, 0815-0001"),
        ("basler", EMULATED | {"gain": "1000"}, "refuses Gain"),
        ("basler", EMULATED | {"trigger": "Line9"}, "it takes Software, Line1"),
        ("basler", EMULATED | {"Sharpnes": "1"}, "no Sharpnes"),
        ("micromanager", {}, "config=FILE"),
        ("micromanager", DEMO | {"binning": "3"}, "it takes 1, 2, 4, 8"),
        ("micromanager", DEMO | {"trigger": "External"}, "no single choice"),
        ("micromanager", DEMO | {"region": "1,2,3"}, "X,Y,WIDTH,HEIGHT"),
        ("microscope", {"device": "microscope.simulators:SimulatedCamera", "trigger": "rising_edge"}, "rising_edge"),
        ("microscope", {"device": "microscope.simulators:SimulatedCamera", "exposure_s": "fast"}, "must be a number"),
    ],
)
def test_what_a_camera_cannot_do_is_refused(driver, options, message):
    with pytest.raises(InputError, match=message):
        open_driver("cameras", driver, options)


class Forgetful(SimulatedCamera):
    """It starts on a hardware trigger, and loses the first that it is given."""

    def __init__(self):
        super().__init__(sensor_shape=(16, 16))
        self.modes, self.triggers = [], 0

    def set_trigger(self, ttype, tmode):
        self.modes.append(ttype)

    def _do_trigger(self):
        self.triggers += 1
        if self.triggers > 1:
            super()._do_trigger()


class Numbered(SimulatedDeformableMirror):
    def __init__(self, serial_number: str, n_actuators: int):
        super().__init__(n_actuators)
        self.serial_number = serial_number


def test_microscope_sets_the_trigger_and_recovers_from_a_lost_one():
    with closing(microscope_devices.MicroscopeCamera(device := Forgetful())) as camera:
        wait_for(lambda: camera.read(0.1) is not None)
    assert device.modes == [microscope.TriggerType.SOFTWARE] and device.triggers == 2


@pytest.mark.parametrize("serial", ["12345", "1E5", "0012"])
def test_a_serial_number_stays_text(serial, monkeypatch):
    monkeypatch.setattr(microscope.simulators, "Numbered", Numbered, raising=False)
    options = {"device": "microscope.simulators:Numbered", "serial_number": serial, "n_actuators": "9"}
    mirror = open_driver("mirrors", "microscope", options)
    assert (mirror._device.serial_number, mirror.actuators) == (serial, 9)


def test_a_cameras_count_and_clock_become_the_streams():
    stamps = Stamps()
    assert [stamps.number(count) for count in (65533, 65535, 1, 2, None)] == [0, 2, 3, 4, 5]
    arrivals_ms = [5003, 5011, 5029, 5031]
    found = [stamps.time_ns(77 + 0.01 * frame, ms * 10**6) / 1e6 for frame, ms in enumerate(arrivals_ms)]
    assert found == pytest.approx([5003, 5011, 5021, 5031], abs=0.05)


def test_a_camera_that_fails_is_retried_and_then_reported(tmp_path):
    class Flaky:
        reads = 0

        def read(self, timeout_s):
            self.reads += 1
            if self.reads == 2 or self.reads > 4:
                raise OSError("the bus was reset")
            return np.full((4, 4), self.reads, np.uint16)

    frames = camera_frames(Flaky(), threading.Event())
    assert snap(frames, 3, tmp_path / "three.fits")["frames"] == 3
    assert Frames(tmp_path / "three.fits").stack()[:, 0, 0].tolist() == [1, 3, 4]
    with pytest.raises(NoResponse, match="OSError: the bus was reset"):
        next(frames)


def test_devices_are_listed_and_snapped(tmp_path):
    found = {one["driver"]: one["found"] for one in lecao_json("devices")["cameras"]}
    assert "device=DemoCamera:DCam" in found["micromanager"] and len(found["basler"]) == 2
    snapping = (
        "snap",
        "basler",
        "--option",
        "serial=0815-0000",
        "--option",
        "region=0,0,64,32",
        "--out",
        tmp_path / "a.npy",
    )
    assert lecao_json(*snapping, "--count", 3)["shape"] == [32, 64] and np.load(tmp_path / "a.npy").shape == (3, 32, 64)
    assert "exists already" in lecao(*snapping, status=2).stderr


def test_baslers_failed_grabs_are_reported_and_so_is_the_end_of_grabbing(caplog):
    with closing(open_driver("cameras", "basler", EMULATED | {"trigger": "software"})) as camera:
        frames, device = camera_frames(camera, threading.Event(), 60), camera._camera
        next(frames)
        device.ForceFailedBufferCount.Value = 1
        device.ForceFailedBuffer.Execute()
        wait_for(lambda: next(frames) and "a grab failed" in caplog.text)
        device.StopGrabbing()
        with pytest.raises(NoResponse, match="stopped grabbing"):
            next(frames)
