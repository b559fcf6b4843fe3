"""What every driver must do. Each is tried on its maker's emulator, and a new one must be added here."""

import threading
from contextlib import closing
from importlib import metadata
from itertools import islice, pairwise

import numpy as np
import pytest

import support
from lecao.adapters.drivers.interface import facts_of, open_driver
from lecao.hil.services.cameras import camera_frames
from lecao.hil.services.mirror_service import MirrorService
from lecao.wfs import InputError

CAMERAS = {
    "basler": {"serial": "0815-0001"},
    "micromanager": {"device": "DemoCamera:DCam"},
    "microscope": {"device": "microscope.simulators:SimulatedCamera"},
    "simulated": {"rate_hz": "1000"},
}
REAL_CAMERAS = sorted(CAMERAS.keys() - {"simulated"})
MIRRORS = {
    "microscope": {"device": "microscope.simulators:SimulatedDeformableMirror", "n_actuators": "97"},
    "simulated": {},
}


@pytest.fixture(autouse=True)
def only_emulated_cameras(monkeypatch):
    monkeypatch.setenv("PYLON_CAMEMU", "2")


def frames_of(driver, count=3, **options):
    with closing(open_driver("cameras", driver, CAMERAS[driver] | options)) as camera:
        return list(islice(camera_frames(camera, threading.Event(), 60), count))


def test_no_driver_is_left_out():
    for group, tried in (("cameras", CAMERAS), ("mirrors", MIRRORS)):
        points = metadata.distribution("lecao").entry_points.select(group=f"lecao.{group}")
        assert points.names == tried.keys()


@pytest.mark.parametrize("driver", CAMERAS)
def test_a_camera_gives_grey_frames_in_order_and_can_be_opened_again(driver):
    for _ in range(2):
        frames = frames_of(driver)
        assert len({frame.data.shape for frame in frames}) == 1 and frames[0].data.ndim == 2
        assert all(a.frame < b.frame and a.frame_time_ns <= b.frame_time_ns for a, b in pairwise(frames))


@pytest.mark.parametrize("driver", REAL_CAMERAS)
@pytest.mark.parametrize("binning", ["1", "2"])
def test_a_region_is_in_binned_pixels(driver, binning):
    assert frames_of(driver, 1, region="8,4,48,32", binning=binning, exposure_s="0.002")[0].data.shape == (32, 48)


@pytest.mark.parametrize("driver", REAL_CAMERAS)
@pytest.mark.parametrize(
    "slip", [{"region": "0,0,90000,16"}, {"region": "1,2"}, {"exposure_s": "-1"}, {"gain": "1e9"}, {"trigger": "maybe"}]
)
def test_what_a_camera_cannot_do_is_refused_and_leaves_it_free(driver, slip):
    with pytest.raises(InputError):
        frames_of(driver, 1, **slip)
    assert frames_of(driver, 1)


@pytest.mark.parametrize("driver", REAL_CAMERAS)
def test_a_frame_of_another_size_than_the_region_is_refused(driver):
    with closing(open_driver("cameras", driver, CAMERAS[driver] | {"region": "0,0,48,32"})) as camera:
        camera._options = camera._options._replace(region=(0, 0, 64, 32))
        with pytest.raises(InputError, match="64 × 32 pixels, but gives 48 × 32"):
            next(camera_frames(camera, threading.Event(), 60))


@pytest.mark.parametrize(
    ("group", "driver"), [("cameras", one) for one in CAMERAS] + [("mirrors", one) for one in MIRRORS]
)
def test_an_unknown_option_is_refused(group, driver):
    with pytest.raises(InputError, match="sharpnes"):
        open_driver(group, driver, (CAMERAS if group == "cameras" else MIRRORS)[driver] | {"sharpnes": "1"})


@pytest.mark.parametrize("driver", MIRRORS)
def test_a_mirror_goes_from_rest_to_a_command_and_back_within_its_limits(driver, monkeypatch):
    bench = support.bench(4, {"dm": {"count": 97, "stroke_m": 5e-7, "slew_m": 1e-7, "full_scale_m": 1e-6}})
    with closing(open_driver("mirrors", driver, MIRRORS[driver])) as mirror:
        shares, apply = [], mirror.apply
        monkeypatch.setattr(mirror, "apply", lambda values: apply(values) or shares.append(values))
        with (service := MirrorService(mirror, bench)).driving():
            assert all(service.obeyed(np.ones(97), np.inf) for _ in range(10))
        rest = facts_of(mirror).rest_share or 0
    assert np.max(shares) == pytest.approx(0.5, rel=1e-5) and np.abs(np.diff(shares, axis=0)).max() <= 0.1
    assert (shares[0] == rest).all() and (shares[-1] == rest).all()
