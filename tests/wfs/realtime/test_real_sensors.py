"""Sensors that the bench file does not describe exactly."""

import numpy as np
import pytest
from scipy import ndimage

from lecao.wfs import Bench, Estimator
from lecao.wfs.model.zernike_orders import ZernikeSet
from support import bench, error_rad2, mean_error, simulator, with_reference

IN_FOCUS = {"sh.detector_distance_m": None, "sh.focal_length_m": 20e-3}
LAB = {
    "truth.sh": {"coherent": True, "blur_px": 0.5, "fill": 0.93, "gap_light": 1.0},
    "aberrations.figure_rms_m": 25e-9,
    "light.falloff": 0.6,
    "light.ghost": 0.04,
}
FLAWS = {
    "lab": ({}, LAB),
    "elongated": (IN_FOCUS, {"truth.sh": {"blur_px": 0.6, "elongation_px": 1.8, "elongation_deg": 35}}),
    "crowded": ({"sh.detector_distance_m": None, "sh.focal_length_m": 30e-3}, {"truth.sh.coherent": True}),
    "half-pixel": ({"sh.pixel_m": 37.5e-6, "sh.detector_distance_m": None, "sh.focal_length_m": 9.4e-3}, {}),
    "wrong side of focus": ({}, {"truth.sh.focal_length_m": 25.4e-3}),
    "halo and stripes": ({}, {"truth.sh.stray_light": 0.4, "detector.stripes_e": 15, "detector.excess_noise": 1.4}),
}
STILL = {"atmosphere.enabled": False}


def flawed(name, folder, more=None, lenslets=8):
    changes, scenario = FLAWS[name]
    described = bench(lenslets, changes | {"sh.lenslets": lenslets + 2})
    sim = simulator(described, scenario | (more or {}))
    return with_reference(described, sim, folder), sim


def true_zernikes_m(sim, exposure):
    lit, points = (
        sim.telescope.transmission > 0.99,
        np.asarray(sim.telescope.grid.points) / sim.telescope.pupil.diameter_m,
    )
    shapes = np.vstack([np.ones(lit.sum()), ZernikeSet(21).at(points[lit.ravel()])])
    return np.linalg.lstsq(shapes.T, exposure.opd_m[lit], rcond=None)[0][1:]


@pytest.mark.parametrize("name", FLAWS)
def test_a_flawed_sensor_is_no_worse_than_centroids_and_knows_its_errors(name, tmp_path):
    described, sim = flawed(name, tmp_path)
    exposures = [sim.step() for _ in range(5)]
    truth = np.array([true_zernikes_m(sim, one)[2:] for one in exposures])
    errors = {}
    for arguments in (("centroid",), ("lec", "realtime"), ("lec", "converged")):
        estimator = Estimator(described, *arguments)
        estimates = [estimator.update(one.frame) for one in exposures]
        errors[arguments[-1]] = np.mean([error_rad2(*pair, sim) for pair in zip(estimates, exposures, strict=True)])
        found, sigmas = (
            np.array([read(one)[2:] for one in estimates])
            for read in (type(estimates[0]).zernikes_m, type(estimates[0]).zernike_sigma_m)
        )
        assert 0.5 < np.sqrt(np.mean(((found - truth) / sigmas) ** 2)) < 2
        # A minimum-variance estimate is a little smaller than the truth.
        assert 0.9 < (found * truth).sum() / (truth**2).sum() < 1.04
    # Correcting the tilt of every lenslet perfectly would leave about 0.2 rad².
    assert max(errors["realtime"], errors["converged"]) < 1.03 * errors["centroid"] and errors["centroid"] < 0.33


@pytest.mark.parametrize("source", ["point", "unknown"])
def test_a_reference_reads_zero_in_every_method(tmp_path, source):
    described = flawed("lab", tmp_path, lenslets=6)[0].changed({"source.kind": source})
    reference = np.load(tmp_path / "flat.npy").mean(axis=0)
    for arguments in (("centroid",), *(("lec", effort) for effort in ("fast", "realtime", "converged"))):
        assert np.abs(Estimator(described, *arguments).update(reference).coefficients_m).max() < 2e-10


def test_only_the_rows_around_the_pupil_are_read_whatever_the_frames_type_and_strides():
    described = bench(6, {"sh.frame_px": (333, 250)})
    frame = simulator(described, {"light.photons": 600}).step().frame
    estimator = Estimator(described)
    expected = estimator.update(frame).coefficients_m
    spoilt, wide = frame.astype(np.float32), np.pad(frame, 9)
    spoilt[:40] = spoilt[:, :60] = np.nan
    for other in (frame.astype(np.uint8), wide[9:-9, 9:-9], np.asfortranarray(frame), frame.astype(">i4"), spoilt):
        estimator.reset()
        np.testing.assert_array_equal(estimator.update(other).coefficients_m, expected)
    assert frame.max() < 255
    spoilt[125, 166] = np.nan
    assert np.linalg.norm(estimator.update(spoilt).coefficients_m - expected) < 0.1 * np.linalg.norm(expected)
    estimator.update(frame)
    np.testing.assert_array_equal(estimator.explain()[0], frame - 100.0)


def test_trust_falls_smoothly_as_the_model_gets_worse(tmp_path):
    described, trusts, shares = bench(8), [], []
    for blur_px in (0, 0.5, 1, 2):
        sim = simulator(described, {"truth.sh.blur_px": blur_px})
        told, exposures = with_reference(described, sim, tmp_path), [sim.step() for _ in range(3)]
        estimator = Estimator(told, effort="converged")
        shares.append(mean_error(estimator, sim, exposures) / mean_error(Estimator(told, "centroid"), sim, exposures))
        trusts.append(estimator.update(exposures[0].frame).trust)
    assert trusts == sorted(trusts, reverse=True) and trusts[0] > 0.6 and trusts[-1] < 0.1
    assert shares == sorted(shares) and shares[0] < 0.25 and shares[1] < 0.7 and shares[-1] < 1.03


@pytest.mark.parametrize(("effort", "frames"), [("converged", 1), ("realtime", 12)])
def test_one_spoilt_lenslet_does_not_spoil_the_wavefront(effort, frames):
    described = bench(8)
    sim = simulator(described, {"atmosphere.r0_m": 1e-3})
    exposure, estimator = sim.step(), Estimator(described, effort=effort)
    clean = error_rad2(estimator.update(exposure.frame), exposure, sim)
    y, x = np.indices(sim.shape)
    glint = exposure.frame + 900 * np.exp(-((x - 56) ** 2 + (y - 49) ** 2) / 4)
    estimate = [estimator.update(glint) for _ in range(frames)][-1]
    assert error_rad2(estimate, exposure, sim) < 1.5 * clean + 0.01 and estimate.warning


def test_the_light_of_neighbours_is_no_wavefront():
    """Left out of the model, it read as 0.06 rad of defocus."""
    described = bench(10)
    frame = simulator(described, STILL | {"detector.noise": False, "light.photons": 1e5}).step().frame
    for effort in ("realtime", "converged"):
        assert np.abs(Estimator(described, effort=effort).update(frame).zernikes_m()).max() * 2 * np.pi / 600e-9 < 0.015


def test_a_curved_background_and_stripes_cancel(tmp_path):
    described = bench(8, {"sh.bias_adu": None, "sh.lenslets": 10})
    sim = simulator(described, {"detector.stripes_e": 40})
    y, x = np.indices(sim.shape) / sim.shape[0] - 0.4
    dome = 150 * np.exp(-3 * (x**2 + y**2))
    np.save(tmp_path / "flat.npy", [sim.expose().frame + dome for _ in range(8)])
    exposure, estimator = (
        sim.step(),
        Estimator(described.changed({"sh.reference": tmp_path / "flat.npy"}), effort="converged"),
    )
    assert error_rad2(estimator.update(exposure.frame + dome), exposure, sim) < 0.09


def test_spots_that_no_model_explains_still_give_their_shifts(tmp_path):
    described, random = bench(8, {"sh.lenslets": 10, "sh.pixel_m": 12.5e-6}), np.random.default_rng(0)
    blotch = ndimage.gaussian_filter(random.uniform(0, 1, (9, 9)) ** 4, 0.7)
    sim = simulator(described, STILL | {"aberrations.zernikes_m": {4: 150e-9, 6: -80e-9}})

    def smeared(exposure):
        return ndimage.convolve(exposure.frame * 1.0, blotch / blotch.sum())

    np.save(tmp_path / "flat.npy", smeared(sim.expose()))
    estimator = Estimator(described.changed({"sh.reference": tmp_path / "flat.npy"}))
    estimate = estimator.update(smeared(sim.step()))
    assert "centroids were used" in estimate.warning
    np.testing.assert_allclose(estimate.zernikes_m(5)[2:], [150e-9, 0, -80e-9], atol=4e-9)
    # A smooth wavefront is predicted as well at any trust. Turbulence tells them apart.
    rough = estimator.update(smeared(simulator(described).step()))
    assert "centroids were used" in rough.warning and rough.trust < 0.2


def test_a_loop_regains_its_trust_when_the_flaw_has_gone():
    described = bench(8)
    good, bad = (simulator(described, changes).step().frame for changes in ({}, {"truth.sh.focal_length_m": 25.4e-3}))
    estimator = Estimator(described)
    trusts = [estimator.update(frame).trust for frame in [good, bad, bad] + [good] * 200]
    assert trusts[0] == trusts[-1] == 1 and max(trusts[1:4]) < 0.01


@pytest.mark.parametrize(
    ("order", "index", "peak"),
    [
        ("noll", 4, 1),
        ("osa", 4, 1),
        ("fringe", 4, 3**0.5),
        ("osa", 3, 0.5),
        ("fringe", 6, 0.5 * 6**0.5),
        ("osa", 8, -0.3),
        ("fringe", 7, -0.3 * 8**0.5),
        ("osa", 12, 0.2),
        ("fringe", 9, 0.2 * 5**0.5),
    ],
)
def test_zernikes_in_other_orders(order, index, peak):
    amounts = {4: 60e-9, 5: 30e-9, 8: -18e-9, 11: 12e-9}
    estimate = Estimator(bench(6)).update(simulator(bench(6), STILL | {"aberrations.zernikes_m": amounts}).step().frame)
    found = dict(zip(ZernikeSet(15, order).indices, estimate.zernikes_m(15, order), strict=True))
    assert found[index] == pytest.approx(60e-9 * peak, abs=4e-9)


def test_error_bars_include_the_scales():
    frame = simulator(bench(6), STILL | {"aberrations.zernikes_m": {4: 500e-9}}).step().frame
    exact, doubted = (Estimator(bench(6, {"sh.scale_error": error})).update(frame) for error in (0, 0.1))
    assert doubted.zernike_sigma_m()[2] == pytest.approx(50e-9, rel=0.05) and exact.zernike_sigma_m()[2] < 5e-9
    assert np.linalg.norm(doubted.sigma_m) > 45e-9 > 2 * np.linalg.norm(exact.sigma_m)


def test_an_unknown_blur_finds_a_pupil_far_off_centre_under_a_turned_camera(tmp_path):
    wide = {"sh.lenslets": 16, "sh.pixel_m": 15e-6, "source.kind": "unknown", "pupil.obscuration": 0.25}
    described, amounts = bench(8, wide), {4: 300e-9, 6: 200e-9, 8: 60e-9}
    np.save(
        tmp_path / "flat.npy",
        simulator(described, {"truth.pupil": {"diameter_m": 7e-3, "obscuration": 0}}).expose().frame,
    )
    truth = {"truth.pupil.center_px": (135.0, 215.0), "truth.sh": {"blur_px": 1.5, "rotation_deg": 0.8}}
    frame = simulator(described, STILL | truth | {"aberrations.zernikes_m": amounts}).step().frame
    estimate = Estimator(described.changed({"sh.reference": tmp_path / "flat.npy"}), effort="converged").update(frame)
    np.testing.assert_allclose(estimate.zernikes_m(10)[2:], [amounts.get(noll, 0) for noll in range(4, 12)], atol=12e-9)
    assert "turned by 0.8" in estimate.warning


def test_a_small_sensor_keeps_its_trust_in_a_right_model():
    sim, estimator = simulator(bench(4), {"seed": 0}), Estimator(bench(4))
    assert min(estimator.update(sim.step().frame).trust for _ in range(100)) > 0.9


def test_blotchy_spots_like_an_eyes_read_their_true_tilt():
    sh = {"wavelength_m": 600e-9, "pitch_m": 300e-6, "focal_length_m": 7e-3, "pixel_m": 7.5e-6, "lenslets": 8}
    random, light = np.random.default_rng(0), np.zeros((320, 320))
    light[20::40, 20::40] = np.hypot(*np.mgrid[-3.5:4, -3.5:4]) < 4
    blotches = np.exp(9 * ndimage.gaussian_filter(random.normal(size=light.shape), 5))
    cores = ndimage.gaussian_filter(light * random.uniform(0.2, 2, light.shape), 3)
    frame = random.poisson(4e4 * blotches * (0.25 * cores + ndimage.gaussian_filter(light, 10))) + 100
    estimator = Estimator(Bench.from_dict({"pupil": {"diameter_m": 2.4e-3}, "sh": sh}), "centroid")
    before, after = (estimator.update(np.roll(frame, move, 1)).zernikes_m()[0] for move in (0, 1))
    assert after - before == pytest.approx(7.5e-6 / 7e-3 * 2.4e-3 / 4, rel=0.02)
