"""Files that the second release wrote still open whole."""

import lzma
from pathlib import Path

import numpy as np
import pytest

from lecao import offline
from lecao.adapters import Kind, Recording
from lecao.hil import Controller
from lecao.wfs import Bench

FILES = Path(__file__).parent / "v2"
pytestmark = pytest.mark.filterwarnings("error::lecao.wfs.FileWarning")


def test_a_calibrated_bench_gives_the_wavefronts_that_it_gave():
    now, then = offline.estimate(FILES / "bench.toml", FILES / "frames.npz", quiet=True), np.load(FILES / "result.npz")
    assert np.linalg.norm(now.coefficients_m - then["coefficients_m"]) < 0.04 * np.linalg.norm(then["coefficients_m"])
    assert now.summary["messages"] == []


def test_the_mirror_is_driven_as_it_was():
    controller, stored = Controller(Bench.load(FILES / "bench.toml"), 0.4), np.load(FILES / "commands.npz")
    commands = [controller.update(modes) for modes in stored["modes_m"]]
    np.testing.assert_allclose(commands, stored["calibrated"], atol=2e-13)


def test_a_recording_gives_its_messages_and_its_calibrations(tmp_path):
    (path := tmp_path / "loop.lecao").write_bytes(lzma.decompress((FILES / "loop.lecao.xz").read_bytes()))
    recording = Recording(path)
    assert recording.summary() == {
        kind: {"messages": count, "gaps": 0, "missing": 0}
        for kind, count in (("frames", 5), ("modes", 5), ("commands", 1250))
    }
    assert recording.bench.calibration.mirror.read_bytes() == (FILES / "mirror.npz").read_bytes()
    now = offline.estimate(path, path, effort="realtime", quiet=True).coefficients_m
    then = np.array([message.data for message in recording.messages(Kind.MODES)])
    assert np.linalg.norm(now - then) < 0.1 * np.linalg.norm(then)
