"""A bench that contradicts itself or its calibration says so, and calibrating again keeps the user's edits."""

import shutil
import warnings

import numpy as np
import pytest
from astropy.io import fits

import support
from lecao import offline
from lecao.adapters.recordings.packed_bench import pack
from lecao.hil import Controller
from lecao.wfs import Bench, Estimator, FileWarning, Frames, InputError
from lecao.wfs.files.outputs import LIST
from lecao.wfs.model.mirror_matrices import MirrorModel
from lecao.wfs.survey.sensor import Sensor, with_calibration

BENCH = support.bench(4, {"dm": {"actuators": 5, "stroke_m": 1e-6}})
V2 = support.ROOT / "tests/formats/v2"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    lab, sim = tmp_path_factory.mktemp("lab"), support.simulator(BENCH)
    np.save(lab / "darks.npy", [sim.expose(brightness=0).frame for _ in range(4)])
    support.with_reference(BENCH, sim, lab).changed({"sh.dark": lab / "darks.npy"}).save(lab / "bench.toml")
    np.save(lab / "other.npy", [sim.expose(sim.telescope.zernikes({5: 1e-7})).frame for _ in range(4)])
    offline.calibrate(lab / "bench.toml", out=lab / "calibrated", quiet=True)
    return lab


@pytest.fixture
def lab(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "lab"))
    return tmp_path / "lab"


def said(bench):
    """The warning of a sensor, which must also be the only `FileWarning`."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warning = Sensor.of(bench if isinstance(bench, Bench) else Bench.load(bench)).warning
    assert {str(one.message) for one in caught} == {warning} - {""}
    return warning


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def calibrate(source="bench.toml", **files):
    notes = offline.calibrate(source, out="calibrated", quiet=True, **files).summary["notes"]
    return Bench.load("calibrated/bench.toml"), " ".join(notes)


@pytest.mark.parametrize("listed", [True, False])
def test_calibrating_again_keeps_limits_and_comments(lab, listed):
    edit(lab / "calibrated/bench.toml", "stroke_m = 1e-06", "stroke_m = 3e-7  # it cracked\nfull_scale_m = 2e-6")
    if not listed:  # as an earlier release left the folder
        (lab / "calibrated" / LIST).unlink()
    calibrate("calibrated/bench.toml")
    edit(lab / "bench.toml", "stroke_m = 1e-06", "stroke_m = 1.5e-6\nslew_m = 1e-7")
    bench, notes = calibrate()
    assert (bench.dm.stroke_m, bench.dm.full_scale_m, bench.dm.slew_m) == (3e-7, 2e-6, 1e-7)
    assert "dm.stroke_m = 3e-07" in notes and "# it cracked" in (lab / "calibrated/bench.toml").read_text()


def test_a_limit_that_the_user_raises_in_the_source_is_raised_with_a_note(lab):
    edit(lab / "bench.toml", "stroke_m = 1e-06", "stroke_m = 1.5e-6")
    bench, notes = calibrate()
    assert bench.dm.stroke_m == 1.5e-6 and "had dm.stroke_m = 1e-06" in notes


def test_the_mirrors_calibration_outlasts_the_sensors_while_it_fits(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(V2, tmp_path / "calibrated", copy_function=shutil.copyfile).parent)
    assert calibrate("calibrated/described.toml")[0].calibration.mirror.name == "mirror.npz"
    bench, notes = calibrate(Bench.load("calibrated/described.toml").changed({"modes.count": 9}))
    assert bench.calibration.mirror is None and "calibration.mirror" in notes


@pytest.mark.parametrize(("file", "key"), [("flat.npy", "sh.reference"), ("darks.npy", "sh.dark")])
def test_frames_that_were_taken_again_are_named_in_every_estimate(lab, file, key):
    assert not said("calibrated/bench.toml")
    np.save(file, np.random.default_rng(0).normal(np.load(file), 1).round())
    assert key in said("calibrated/bench.toml")
    with pytest.warns(FileWarning):
        assert key in Estimator(Bench.load("calibrated/bench.toml")).update(np.load("flat.npy")[0]).warning


def test_frames_that_were_only_converted_packed_or_removed_contradict_nothing(lab):
    bench = Bench.load("calibrated/bench.toml")
    fits.writeto("flat.fits", np.load("flat.npy").astype("f4"))
    assert not said(bench.changed({"sh.reference": "flat.fits"}))
    pack(bench, lab)
    assert not said(bench.changed({"sh.reference": "sh.reference.fits", "sh.dark": "sh.dark.fits"}))
    (lab / "flat.npy").unlink()
    assert not said(bench)


def test_a_calibration_from_other_frames_may_be_given_in_place_of_the_benchs(lab):
    offline.calibrate("bench.toml", reference="other.npy", out="second", quiet=True)
    assert not said(with_calibration(Bench.load("bench.toml"), "second/calibration.npz"))
    assert not said(with_calibration(Bench.load("second/bench.toml"), "calibrated/calibration.npz"))
    shutil.copy("darks.npy", "other.npy")
    assert "sh.reference" in said("second/bench.toml")


@pytest.mark.parametrize("change", [{"sh.focal_length_m": 0.0198}, {"sh.lenslets": 5}, {"sh.blur_px": 2.0}])
def test_a_calibration_does_not_overrule_a_bench_in_silence(lab, change):
    assert f"{next(iter(change))} = " in said(Bench.load("calibrated/bench.toml").changed(change))


def test_an_older_calibration_is_held_to_its_reference_and_its_focal_length(lab):
    bench = Bench.load(V2 / "bench.toml")
    assert not said(bench) and "sh.reference" in said(bench.changed({"sh.reference": "other.npy"}))
    assert "sh.focal_length_m" in said(bench.changed({"sh.focal_length_m": 0.0198}))


def test_a_reference_that_contradicts_the_pixels(lab):
    wrong = Bench.load("bench.toml").changed({"sh.pixel_m": 23e-6, "sh.frame_px": None})
    assert "but pitch_m / pixel_m is 13.04" in said(wrong)
    sheet = {key: getattr(wrong.sh, key) for key in ("wavelength_m", "pitch_m", "focal_length_m", "pixel_m")}
    assert "pixel_m" in repr(offline.init_bench("flat.npy", **sheet))


def test_a_mirrors_calibration_knows_its_full_scale(tmp_path):
    MirrorModel.of(BENCH).save(BENCH, tmp_path / "mirror.npz", {})
    bench = BENCH.changed({"calibration.mirror": tmp_path / "mirror.npz"})
    with warnings.catch_warnings(action="error"):
        MirrorModel.of(bench.changed({"dm.full_scale_m": 1e-6, "dm.stroke_m": 3e-7}))
    with pytest.warns(FileWarning, match="dm.full_scale_m = 1e-06, but the bench has 3e-07"):
        MirrorModel.of(bench.changed({"dm.stroke_m": 3e-7}))


@pytest.mark.parametrize("key", ["dm.slew_m", "dm.neighbour_m", "dm.total_m", "tip_tilt.slew_m"])
@pytest.mark.parametrize("value", [50, 0.2])
def test_a_limit_in_another_unit_opens_with_a_warning_and_drives_nothing(tmp_path, key, value):
    BENCH.changed({key: value}).save(tmp_path / "bench.toml")
    with pytest.warns(FileWarning, match=f"{key} = {value} is not in metres"):
        bench = Bench.load(tmp_path / "bench.toml")
    with pytest.raises(InputError, match=key):
        Controller(bench)


@pytest.mark.parametrize(("key", "value"), [("dm.slew_m", 5e-5), ("dm.pitch_m", 300.0), ("pupil.spider_width_m", 0.2)])
def test_other_values_that_can_hardly_be_meant(tmp_path, key, value):
    BENCH.changed({key: value}).save(tmp_path / "bench.toml")
    with pytest.warns(FileWarning, match=key):
        Bench.load(tmp_path / "bench.toml")


@pytest.mark.parametrize("calibrated", [False, True])
def test_frames_whose_rows_run_the_other_way_than_the_references_are_turned_over(lab, calibrated):
    bench, frames = Bench.load("bench.toml"), np.load("other.npy")
    expected = offline.estimate(offline.calibrate(bench, quiet=True) if calibrated else bench, frames)[3]
    fits.writeto("flat.fits", Frames(bench.sh.reference).stack(), fits.Header({"ROWORDER": "TOP-DOWN"}))
    fits.writeto("frames.fits", frames[:, ::-1], fits.Header({"ROWORDER": "BOTTOM-UP"}))
    bench = bench.changed({"sh.reference": lab / "flat.fits"})
    bench = offline.calibrate(bench, quiet=True).bench if calibrated else bench
    with pytest.warns(
        FileWarning, match="frames.fits: its ROWORDER is bottom-up, and that of the other frames top-down"
    ):
        np.testing.assert_allclose(
            offline.estimate(bench, "frames.fits")[3].coefficients_m, expected.coefficients_m, atol=1e-9
        )
