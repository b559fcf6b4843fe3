"""Blank pixels, colour and mosaics, from the files to the wavefront."""

import numpy as np
import pytest
import tifffile

from frame_files import mosaic
from lecao.offline import calibrate, estimate, init_bench
from lecao.wfs import Bench, Estimator, FileWarning, InputError
from support import bench, error_rad2, lecao, simulator, with_reference

RED = np.array([1, 0.15, 0.05])


@pytest.fixture(scope="module")
def scene():
    sim = simulator(bench(), {"light.photons": 5000})
    return sim, np.array([sim.expose().frame for _ in range(8)]), [sim.step() for _ in range(3)]


def mean_error(estimates, sim, exposures):
    return np.mean([error_rad2(found, one, sim) for found, one in zip(estimates, exposures, strict=True)])


def in_red(frames):
    noise = np.random.default_rng(0).normal(size=(*np.shape(frames), 3)) * np.sqrt(1 - RED**2)
    return (100 + (np.asarray(frames)[..., None] - 100.0) * RED + noise).round().astype(np.uint16)


@pytest.mark.parametrize("method", ["lec", "centroid"])
def test_blank_pixels_cost_little_and_a_blank_region_is_owned_up_to(scene, method):
    (sim, _, exposures), (y, x) = scene, np.indices((90, 90))

    def seen(spoil):
        return [Estimator(bench(), method).update(spoil(one.frame)) for one in exposures]

    whole, bad = seen(np.asarray), (np.random.default_rng(0).random(x.shape) < 0.02) | (x == 52)
    for spoil in (lambda frame: np.ma.array(frame * ~bad, mask=bad), lambda frame: np.where(bad, np.inf, frame)):
        found = seen(spoil)
        assert mean_error(found, sim, exposures) < 1.2 * mean_error(whole, sim, exposures) and not found[0].warning
    hidden = seen(lambda frame: np.where((abs(x - 56) < 4) & (y > 30), np.nan, frame))[0]
    assert "much of 4 of the spots" in hidden.warning and hidden.sigma_m.sum() > 1.5 * whole[0].sigma_m.sum()


def test_pixels_that_a_dark_masks_are_bad_in_every_frame(scene, tmp_path):
    (sim, flats, exposures), rng = scene, np.random.default_rng(0)
    bad = (rng.random((90, 90)) < 0.01) | (np.arange(90) == 37)
    np.save(tmp_path / "dark.npy", np.where(bad, np.nan, rng.normal(100, 1, (8, 90, 90))))
    np.save(tmp_path / "reference.npy", np.where(bad, np.nan, flats))
    clean = estimate(with_reference(bench(), sim, tmp_path), [one.frame for one in exposures], quiet=True)
    described = bench().changed({"sh.dark": "dark.npy", "sh.reference": "reference.npy"}, tmp_path)
    calibration = calibrate(described, quiet=True)
    assert calibration.summary["parameters"]["bad_pixels"]["value"] == bad.sum()
    assert calibration.summary["parameters"]["read_noise_e"]["value"] == pytest.approx(1, rel=0.15)
    for one in (described, calibration):
        found = estimate(one, [np.where(bad, 900, one.frame) for one in exposures], quiet=True)
        assert mean_error(found, sim, exposures) < 1.5 * mean_error(clean, sim, exposures)


def test_every_file_is_read_in_the_references_colour(scene, tmp_path):
    _, flats, exposures = scene
    dark = (
        np.full((90, 90, 3), (100, 160, 40), np.uint16) + np.uint16([0, 9, 0]) * np.eye(90, dtype=np.uint16)[..., None]
    )
    for name, images in (("flat", in_red(flats)), ("dark", dark), ("frames", in_red([exposures[0].frame]))):
        tifffile.imwrite(tmp_path / f"{name}.tif", images, photometric="rgb")
        np.save(tmp_path / f"{name}.npy", images[..., 0])
    for kind in ("tif", "npy"):
        bench().changed({"sh.reference": f"flat.{kind}", "sh.dark": f"dark.{kind}"}, tmp_path).save(tmp_path / kind)
    said = lecao("estimate", "tif", "frames.tif", "--out", "tif.npz", cwd=tmp_path).stderr
    assert said.count("warning: ") == 1 and "flat.tif: it is in colour, and the red light is taken" in said
    found = estimate(tmp_path / "npy", tmp_path / "frames.npy", quiet=True)[0].coefficients_m
    np.testing.assert_allclose(np.load(tmp_path / "tif.npz")["coefficients_m"][0], found, atol=1e-12)
    with pytest.raises(InputError, match="set colour"):
        Estimator(bench()).update(dark)
    assert Estimator(bench(changes={"sh.colour": "red"})).update(in_red(exposures[0].frame)).valid


def test_a_colour_cameras_raw_frames_from_the_first_look_to_the_loop(tmp_path):
    sim = simulator(bench(changes={"sh.pixel_m": 10e-6}), {"light.photons": 20000})
    flats, exposures = [sim.expose().frame for _ in range(4)], [sim.step() for _ in range(3)]
    mosaic(in_red(flats), "GRBG").tofile(tmp_path / "flat.raw")
    sheet = {"wavelength_m": 6e-7, "pitch_m": 3e-4, "focal_length_m": 16.5e-3, "pixel_m": 1e-5}
    with pytest.warns(FileWarning, match="Bayer"):
        init_bench(f"{tmp_path / 'flat.raw'}:180x180,uint16", **sheet).save(tmp_path / "bench.toml")
    keys = Bench.load(tmp_path / "bench.toml").sh.model_dump(include={"colour", "bayer", "raw", "reference"})
    assert (keys["colour"], keys["bayer"], keys["raw"]) == ("red", "GRBG", "180x180,uint16")
    changes = {"sh.pixel_m": 1e-5, "sh.crop_px": (1, 0, 179, 180)}
    cropped = bench(changes=changes | {f"sh.{key}": value for key, value in keys.items()})
    fitted = [Estimator(cropped).update(mosaic(in_red(one.frame), "GRBG")) for one in exposures]
    centroids = [Estimator(bench(changes={"sh.pixel_m": 1e-5}), "centroid").update(one.frame) for one in exposures]
    # With a quarter of the light, it still beats the centroids of a camera without filters.
    assert mean_error(fitted, sim, exposures) < 0.6 * mean_error(centroids, sim, exposures)


def test_a_spot_that_is_wholly_hidden_in_the_first_frame_is_owned_up_to(scene, tmp_path):
    sim, _, exposures = scene
    frame = exposures[0].frame.astype(float)
    frame[30:45, 34:41] = np.nan
    assert "much of 1 of the spots" in Estimator(with_reference(bench(), sim, tmp_path)).update(frame).warning
