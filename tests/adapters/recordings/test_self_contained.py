"""A recording works where the bench's files are not."""

import json
import shutil
import struct
import threading

import numpy as np
import pytest
from PIL import Image

from lecao.adapters import Network, Recording
from lecao.adapters.recordings.telemetry import record
from lecao.adapters.zeromq.network import Endpoints
from lecao.offline import estimate
from lecao.wfs import Bench, Estimator, FileWarning, InputError
from support import ROOT, bench, simulator


def recorded(path, described):
    (stop := threading.Event()).set()
    with Network() as network:
        record(path, described, network, Endpoints.free_ports(), stop)
    return path


def test_the_calibrations_travel_with_it(tmp_path):
    lab = shutil.copytree(ROOT / "tests/formats/v1", tmp_path / "lab")
    frames, described = np.load(lab / "frames.npz")["frames"][:1], Bench.load(lab / "bench.toml")
    expected, mirror = estimate(described, frames, quiet=True)[0], (lab / "mirror.npz").read_bytes()
    path = recorded(tmp_path / "run.lecao", described)
    shutil.rmtree(lab)
    assert tmp_path.name.encode() not in path.read_bytes()
    np.testing.assert_array_equal(estimate(path, frames, quiet=True)[0].coefficients_m, expected.coefficients_m)
    Recording(path).bench.save(tmp_path / "home" / "bench.toml")
    kept = Bench.load(tmp_path / "home" / "bench.toml").calibration.mirror
    assert kept.parent == tmp_path / "home" and kept.read_bytes() == mirror


def test_stacks_travel_as_their_means_and_give_the_same_wavefronts(tmp_path):
    sim, lab = simulator(bench(), {"light.photons": 500}), tmp_path / "lab"
    (lab / "flats").mkdir(parents=True)
    for number in range(6):
        np.save(lab / "flats" / f"{number}.npy", sim.expose().frame)
    np.savez(lab / "more.npz", dark=np.random.default_rng(0).normal(100, 1, (200, 90, 90)), lenslets=np.ones((6, 6)))
    Image.fromarray(np.hypot(*np.mgrid[-1:1:64j, -1:1:64j]) < 1).save(lab / "pupil.png")
    files = {"sh.reference": "flats", "sh.dark": "more.npz:dark", "sh.lenslet_mask": "more.npz:lenslets"}
    described, frame = bench().changed(files | {"pupil.mask": "pupil.png"}, lab), sim.step().frame
    expected, path = Estimator(described).update(frame), recorded(tmp_path / "run.lecao", described)
    shutil.rmtree(lab)
    assert path.stat().st_size < 200_000
    np.testing.assert_array_equal(
        Estimator(Recording(path).bench).update(frame).coefficients_m, expected.coefficients_m
    )


def test_a_missing_file_does_not_stop_a_recording(tmp_path):
    with pytest.warns(FileWarning, match="lacks sh.dark"):
        path = recorded(tmp_path / "run.lecao", bench().changed({"sh.dark": "gone.fits"}, tmp_path))
    assert Recording(path).bench.sh.dark.name == "gone.fits"


@pytest.mark.parametrize("files", [{"../outside.npz": 1}, {"sh.dark.fits": 99}, {"sh.dark.fits": -1}, [], None])
def test_a_damaged_list_of_files_is_refused(tmp_path, files):
    header = json.dumps({"bench": bench().model_dump(mode="json", exclude_unset=True), "files": files}).encode()
    (tmp_path / "run.lecao").write_bytes(b"LCAOTLM\n" + struct.pack("<II", 2, len(header)) + header + b"x")
    with pytest.raises(InputError, match=r"header of .* is damaged"):
        Recording(tmp_path / "run.lecao")
