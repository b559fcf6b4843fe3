"""python-microscope's drivers for real devices: their own code where it runs without a library, or their habits."""

import ctypes
import importlib
import sys
import threading
from contextlib import closing
from unittest import mock

import numpy as np
import pytest
from microscope.simulators import SimulatedCamera, SimulatedDeformableMirror

import support
from lecao.adapters.drivers.microscope_devices import MicroscopeCamera, MicroscopeMirror
from lecao.hil.services.cameras import camera_frames
from lecao.hil.services.mirror_service import MirrorService
from lecao.wfs import InputError
from lecao.wfs.errors import NoResponse

CHIP = np.arange(128 * 128, dtype=np.uint16).reshape(128, 128)


def without_its_library(module, stand_ins):
    importlib.import_module("microscope._wrappers")
    with mock.patch.dict(sys.modules, stand_ins):
        return importlib.import_module(module)


class Chip(SimulatedCamera):
    """Its pixels hold their own places. It counts unbinned ones from zero, as the PVCAM driver does."""

    first, shut_down = 0, False

    def __init__(self):
        super().__init__(sensor_shape=CHIP.shape)

    def window(self):
        left, top, width, height = self._roi
        return left - self.first, top - self.first, width, height

    def _fetch_data(self):
        if self._acquiring and self._triggered:
            self._triggered -= 1
            (left, top, width, height), step = self.window(), self._binning.h
            return CHIP[top : top + height : step, left : left + width : step]

    def _do_shutdown(self):
        self.shut_down = True


class AndorAtmcd(Chip):
    first = 1


class AndorSDK3(Chip):
    first = 1

    def window(self):
        left, top, width, height = super().window()
        return left, top, width * self._binning.h, height * self._binning.v


class CountingBinned(Chip):
    def window(self):
        return [side * self._binning.h for side in self._roi]


def first_frame(device, **options):
    with closing(MicroscopeCamera(device, **options)) as camera:
        return next(camera_frames(camera, threading.Event(), 60)).data


@pytest.mark.parametrize("kind", [Chip, AndorAtmcd, AndorSDK3, CountingBinned])
def test_the_region_is_the_same_however_a_driver_counts(kind):
    np.testing.assert_array_equal(first_frame(kind(), region="3,2,20,10", binning="2"), CHIP[4:24:2, 6:46:2])


@pytest.mark.parametrize(
    ("habits", "options", "said"),
    [
        ({"_set_roi": lambda self, roi: False}, {"region": "0,0,8,8"}, "refuses or ignores region"),
        ({"_set_roi": lambda self, roi: None, "_get_roi": lambda self: None}, {"region": "0,0,8,8"}, "ignores region"),
        ({"_set_binning": lambda self, binning: False}, {"binning": "3"}, "binning = 3x3, but has 1x1"),
        ({"set_exposure_time": lambda self, value: None}, {"exposure_s": "0.002"}, "0.002, but has 0.1"),
        ({"window": lambda self: (0, 0, 128, 128)}, {"region": "0,0,8,8"}, "8 × 8 pixels, but gives 128 × 128"),
    ],
)
def test_a_setting_that_is_not_taken_is_refused(habits, options, said):
    device = type("Stubborn", (Chip,), habits)()
    with pytest.raises(InputError, match=said):
        first_frame(device, **options)
    assert device.shut_down


@pytest.mark.parametrize(("trigger", "mode"), [("software", "Software"), ("rising_edge", "External")])
def test_an_andor_sdk3_camera_opens_although_its_set_trigger_raises(trigger, mode):
    stand_ins = {f"microscope.cameras.{name}": mock.MagicMock() for name in ("_SDK3", "_SDK3Cam")}
    real = without_its_library("microscope.cameras.andorsdk3", stand_ins).AndorSDK3
    device = type("Zyla", (Chip,), {"set_trigger": real.set_trigger, "trigger_type": real.trigger_type})()
    device._trigger_mode = modes = mock.Mock(get_available_values=lambda: ["Internal", "Software", "External"])
    modes.get_string = lambda: modes.set_string.call_args.args[0]
    MicroscopeCamera(device, trigger=trigger).close()
    assert modes.get_string() == mode


def test_a_mirao_keeps_its_own_limit_and_is_at_rest_before_it_resets():
    sent = []
    library = mock.Mock(OK=0, NB_COMMAND_VALUES=52, Command=ctypes.POINTER(ctypes.c_double))
    library.applyCommand = lambda command, *rest: sent.append(command[:52]) or True
    with mock.patch.object(importlib.import_module("microscope._wrappers"), "mirao52e", library, create=True):
        real = without_its_library("microscope.mirror.mirao52e", {"microscope._wrappers.mirao52e": library}).Mirao52e
    bench = support.bench(4, {"dm": {"count": 52, "stroke_m": 6e-6, "full_scale_m": 1e-5}})
    with closing(MicroscopeMirror(real())) as mirror, (service := MirrorService(mirror, bench)).driving(True):
        assert service.obeyed(np.full(52, 6e-6), np.inf)
    assert 23.9 < np.abs(sent).sum(axis=1).max() <= 24 and not any(sent[-1])


def test_a_mirror_that_only_pulls_rests_at_its_lowest():
    device = type("BMCDeformableMirror", (SimulatedDeformableMirror,), {})(n_actuators=81)
    with MirrorService(MicroscopeMirror(device), support.bench(4)).driving():
        assert (device.get_current_pattern() == 0.5).all()
    assert not device.get_current_pattern().any()


def test_a_device_that_cannot_be_enabled_is_not_used():
    device = type("Off", (SimulatedDeformableMirror,), {"_do_enable": lambda self: 1 / 0})(n_actuators=9)
    with pytest.raises(NoResponse, match="could not be enabled"):
        MicroscopeMirror(device)
