"""No command replaces what it reads or did not write, and each runs again over its own output."""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

import support
from lecao import offline
from lecao.wfs import InputError
from lecao.wfs.files.outputs import LIST, OutputFolder
from lecao.wfs.files.storage import hidden_beside

OPTICS = "--wavelength-m 6e-7 --pitch-m 3e-4 --focal-length-m 2e-2 --pixel-m 2e-5"
SCHEME = '[[images]]\nfile = "object0.fits"\nwavelength_m = 5e-7\npixels_per_lambda_over_d = 2\n'
STUDY = 'bench = "bench.toml"\nmethods = ["centroid"]\nseeds = 1\n[set]\nframes = 1\n'


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def lab(run, tmp_path):
    """Measured files, some of them with the header that `lecao snap` gives."""
    frames, sim = np.load("frames.npy"), support.simulator(support.bench(4))
    for name, cube in (
        ("frames", frames),
        ("darks", frames[1]),
        ("object0", frames),
        ("reference", sim.expose().frame),
    ):
        fits.writeto(f"{name}.fits", cube, fits.Header({"LECAOFMT": 1}))
    Image.fromarray(frames[0]).save("shot.png")
    Image.fromarray(frames[0]).save("check.png")
    np.savetxt("results.csv", frames[0], delimiter=",")
    os.link("reference.fits", "alias.fits")
    support.bench(4, {"sh.reference": tmp_path / "reference.fits"}).save("bench.toml")
    shutil.copy(support.ROOT / "tests/formats/v1/loop.lecao", "night.fits")
    Path("scheme.toml").write_text(SCHEME)
    Path("study.toml").write_text(STUDY)
    Path("focused.fits").write_bytes(Path("darks.fits").read_bytes())
    Path("demo.png").write_bytes(Path("shot.png").read_bytes())
    np.savez("loop.npz", frames=frames)
    np.savez("mirror.npz", frames=frames)
    return run


@pytest.mark.parametrize(
    ("command", "spared"),
    [
        ("simulate --out .", "frames.fits"),
        ("simulate --publish --out .", "loop.npz"),
        ("estimate bench.toml frames.fits --out reference.fits", "input"),
        ("estimate bench.toml frames.fits --out alias.fits", "input"),
        ("estimate bench.toml fr*.fits --out frames.fits", "input"),
        ("estimate bench.toml frames.fits:0 --out ./frames.fits", "input"),
        ("estimate bench.toml frames.fits --out darks.fits", "not an earlier result"),
        ("estimate bench.toml frames.fits --out results.csv", "not an earlier result"),
        ("estimate bench.toml shot.png --plot shot.png", "input"),
        ("check bench.toml frames.fits", "check.png"),
        ("restore scheme.toml --out .", "object0.fits"),
        ("study study.toml --out . --workers 0", "results.csv"),
        ("calibrate bench.toml --out .", "bench.toml"),
        ("calibrate-dm bench.toml --out .", "mirror.npz"),
        ("telemetry night.fits --aot night.fits", "input"),
        ("telemetry night.fits --aot darks.fits", "not an earlier result"),
        (f"init reference.fits {OPTICS} --out reference.fits --force", "input"),
        ("demo pd --out .", "focused.fits"),
        ("demo --out .", "demo.png"),
    ],
)
def test_measured_files_are_spared(lab, tmp_path, command, spared):
    before = contents(tmp_path)
    status, _, said = lab(*command.split())
    assert status == 2 and spared in said and contents(tmp_path) == before


def test_results_from_python_spare_their_inputs(lab):
    estimates = offline.estimate("bench.toml", "shot.png", quiet=True)
    with pytest.raises(InputError, match="input"):
        estimates.save("reference.fits")
    with pytest.raises(InputError, match="input"):
        offline.check("bench.toml", "shot.png", effort="fast", quiet=True).save("shot.png")


@pytest.mark.parametrize(
    "command",
    [
        "simulate bench.toml --out sim --count 1",
        "estimate bench.toml frames.fits --out r.fits --plot r.pdf",
        "estimate bench.toml frames.fits --out r.npz --plot r.svg",
        "estimate bench.toml shots --out shots/r.csv --plot shots/r.png",
        "estimate bench.toml shots/*.fits --out shots/r.fits",
        "study study.toml --out swept --workers 0",
        "telemetry night.fits --aot aot.fits",
        "demo pd --out pd",
    ],
)
def test_a_command_runs_again_over_its_own_output(lab, command):
    Path("shots").mkdir()
    shutil.copy("frames.fits", "shots")
    first, second = (lab(*command.split()) for _ in range(2))
    assert (first[0], second[0]) == (0, 0) and first[1].count("\n") == second[1].count("\n")


def test_a_file_that_was_changed_or_is_another_commands_is_spared(lab):
    simulate = "simulate", "bench.toml", "--out", "sim", "--count", "1"
    assert lab(*simulate)[0] == 0
    shutil.copy("darks.fits", "sim")
    assert "darks.fits, which has changed" in lab(*simulate)[2]
    assert lab("calibrate", "bench.toml")[0] == 0
    assert "report.html, which was not written by lecao study" in lab("study", "study.toml", "--out", "calibrated")[2]


def test_a_folder_of_an_earlier_release_is_filled_again_unless_it_has_newer_data(lab):
    def simulate_over(change):
        shutil.rmtree("sim", ignore_errors=True)
        with tarfile.open(support.ROOT / "tests/formats/v2/simulated.tar.xz") as archive:
            for member in filter(tarfile.TarInfo.isfile, archive):
                Path("sim").mkdir(exist_ok=True)
                Path(member.name).write_bytes(archive.extractfile(member).read())
                os.utime(member.name, (member.mtime, member.mtime))
        change()
        return lab("simulate", "bench.toml", "--out", "sim", "--count", "1")[0]

    def snap_an_hour_later():
        later = Path("sim/truth.npz").stat().st_mtime + 3600
        os.utime(shutil.copy("darks.fits", "sim"), (later, later))

    assert (simulate_over(lambda: None), simulate_over(snap_an_hour_later)) == (0, 2)


@pytest.mark.parametrize("out", ["frames.fits/r.npz", "folder.npz", "locked.npz", "x" * 300 + ".npz"])
def test_an_output_that_cannot_be_written_is_refused_before_the_work(lab, monkeypatch, out):
    Path("folder.npz").mkdir()
    Path("locked.npz").touch(0o444)
    monkeypatch.setattr("lecao.offline.estimates.paired_frames", lambda *_: pytest.fail("the work began"))
    status, _, said = lab("estimate", "bench.toml", "frames.fits", "--out", out)
    assert status == 2 and "cannot write" in said


KILLED = """
import os, sys
from lecao.wfs.files import outputs, storage
folder = outputs.OutputFolder(".", "simulate", "truth.npz")
folder.write_text("a.txt", "1")
replace = storage._replace
storage._replace = lambda temporary, path: os._exit(9) if path.name == "a.txt" else replace(temporary, path)
folder.write_text("a.txt", "2")
"""


def test_what_a_killed_write_left_is_cleared_and_its_folder_is_still_ours(tmp_path):
    assert subprocess.run([sys.executable, "-P", "-c", KILLED], cwd=tmp_path).returncode == 9
    assert len(list(tmp_path.glob(".*"))) == 1
    living, users = hidden_beside(tmp_path / "b.txt"), tmp_path / ".0123abcd.notes.txt"
    for path in (living, users, tmp_path / ".0123abcd.a.txt"):
        path.touch()
    OutputFolder(tmp_path, "simulate", "truth.npz").check("a.txt")
    assert {path.name for path in tmp_path.iterdir()} == {living.name, users.name, "a.txt", LIST}
