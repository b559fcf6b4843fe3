"""Files that the first release wrote still open whole."""

from pathlib import Path

import numpy as np

from lecao.adapters import Kind, Recording
from lecao.hil import Controller
from lecao.offline.studies.description import Study
from lecao.wfs import Bench, Estimator, Frames, Scheme

FILES = Path(__file__).parent / "v1"


def test_a_calibrated_bench_gives_the_wavefronts_that_it_gave():
    bench, stored = Bench.load(FILES / "bench.toml"), np.load(FILES / "result.npz")
    estimator = Estimator(bench, effort="converged")
    for frame, then in zip(Frames(FILES / "frames.npz"), stored["coefficients_m"], strict=True):
        now = estimator.update(frame).coefficients_m
        assert np.linalg.norm(now - then) < 0.04 * np.linalg.norm(then)
    assert np.abs(Controller(bench).update(now)).max() > 0


def test_the_mirror_is_driven_as_it_was():
    """The described mirror meets its limits on slew, neighbours and total drive."""
    calibrated, stored = Bench.load(FILES / "bench.toml"), np.load(FILES / "commands.npz")
    dm = {"actuators": 7, "stroke_m": 2e-7, "slew_m": 4e-8, "neighbour_m": 6e-8, "total_m": 1.5e-6}
    # Zernikes, since rounding alone mixes nearly equal Karhunen–Loève modes by a part in ten thousand.
    described = calibrated.changed({"calibration": None, "modes.basis": "zernike", "dm": dm})
    for name, bench in (("calibrated", calibrated), ("described", described)):
        controller = Controller(bench, 0.4)
        np.testing.assert_allclose([controller.update(modes) for modes in stored["modes_m"]], stored[name], atol=2e-13)
    frame = next(iter(Frames(FILES / "frames.npz")))
    assert Estimator(calibrated).update(frame, mirror_m=stored["calibrated"][5]).valid


def test_a_recording():
    recording = Recording(FILES / "loop.lecao")
    assert [message.data.shape for message in recording.messages()] == [(90, 90), (21,), (9,)]
    np.testing.assert_array_equal(next(recording.messages(Kind.FRAME)).data, np.load(FILES / "frames.npz")["frames"][0])
    assert recording.bench.sh.lenslets == 6


def test_a_scheme_and_a_study():
    assert len(Scheme.load(FILES / "scheme.toml").images) == 2
    assert Study.load(FILES / "study.toml").seeds == 2
