"""Cameras with the noise that they really have, and light that is not a flat frame's."""

import re

import numpy as np
import pytest
from scipy import ndimage

from lecao.wfs import Estimator
from support import bench, mean_error, simulator, with_reference

AMOUNTS_M = {4: 150e-9, 5: -80e-9, 6: 100e-9, 7: 60e-9, 8: -40e-9, 11: 30e-9}
QUADRATIC_M = {noll: AMOUNTS_M[noll] for noll in (4, 5, 6)}
MIXED = {"atmosphere.enabled": False, "aberrations.zernikes_m": AMOUNTS_M}
UNSTATED = {"sh.lenslets": 10, "sh.gain_e_per_adu": None, "sh.read_noise_e": None}
EVERY_WAY = [("centroid", "realtime"), ("lec", "realtime"), ("lec", "converged")]


def off_nm(estimate, amounts_m=AMOUNTS_M):
    return np.linalg.norm(estimate.zernikes_m() - [amounts_m.get(noll, 0) for noll in range(2, 23)]) * 1e9


def series(estimator, frames):
    estimates = [estimator.update(frame) for frame in frames]
    return np.array([estimate.zernikes_m() for estimate in estimates]), estimates[-1]


@pytest.mark.parametrize("dark", [False, True])
def test_offsets_of_rows_and_columns_cost_almost_nothing(tmp_path, dark):
    described, scatters = bench(8, UNSTATED | {"sh.bias_adu": None}), []
    for noise_e in (0, 6):
        faults = {"detector.row_noise_e": noise_e, "detector.column_noise_e": noise_e, "truth.sh.read_noise_e": 3}
        sim = simulator(described, {"atmosphere.enabled": False, "light.photons": 3e3} | faults)
        np.save(tmp_path / "dark.npy", [sim.expose(brightness=0).frame for _ in range(16)])
        told = with_reference(
            described.changed({"sh.dark": tmp_path / "dark.npy" if dark else None}), sim, tmp_path, 16
        )
        found = series(Estimator(told, "centroid"), [sim.step().frame for _ in range(40)])[0]
        scatters.append(found.var(axis=0).sum())
    # Left in the frames, they make it six times as large.
    assert scatters[1] < 1.6 * scatters[0]


def test_taking_out_offsets_leaves_the_gain_on_a_chip_that_the_beam_fills(tmp_path):
    described = bench(8, UNSTATED | {"sh.lenslets": 8, "pupil.center_px": (59.5, 59.5)})
    sim = simulator(described, MIXED | {"detector.row_noise_e": 4, "truth.pupil.diameter_m": 4e-3})
    estimator = Estimator(with_reference(described, sim, tmp_path, 16), "centroid")
    frame = sim.expose().frame.astype(float)
    before, after = (estimator.update(ndimage.shift(frame, (move, 0), mode="nearest")) for move in (0, 0.5))
    assert estimator._supervisor.history.lines
    assert after.zernikes_m()[1] - before.zernikes_m()[1] == pytest.approx(0.5e-3 * 2.4e-3 / 4, rel=0.03)


def test_noisy_pixels_are_weighed_down(tmp_path):
    described = bench(8, UNSTATED)
    sim = simulator(described, {"detector.noisy_pixels": 0.1, "truth.sh.read_noise_e": 6, "light.photons": 5e3})
    described, exposures = with_reference(described, sim, tmp_path, 32), [sim.step() for _ in range(8)]
    np.save(tmp_path / "dark.npy", [sim.expose(brightness=0).frame for _ in range(32)])
    np.save(tmp_path / "mean.npy", np.load(tmp_path / "flat.npy").mean(axis=0))
    weighed = described.changed({"sh.dark": tmp_path / "dark.npy"})
    even = described.changed({"sh.reference": tmp_path / "mean.npy", "sh.gain_e_per_adu": 1.0, "sh.read_noise_e": 9.5})
    better, worse = (mean_error(Estimator(one, effort="converged"), sim, exposures) for one in (weighed, even))
    assert better < 0.95 * worse


@pytest.mark.parametrize("way", EVERY_WAY)
@pytest.mark.parametrize("photons", [1e3, 1e5])
def test_on_a_steady_bench_both_error_bars_are_true(tmp_path, way, photons):
    described, amounts_m = bench(8, {"sh.lenslets": 10}), {4: 40e-9, 6: -30e-9}
    sim = simulator(described, MIXED | {"aberrations.zernikes_m": amounts_m, "light.photons": photons})
    found, last = series(
        Estimator(with_reference(described, sim, tmp_path, 16), *way), [sim.step().frame for _ in range(24)]
    )
    errors = found - [amounts_m.get(noll, 0) for noll in range(2, 23)]
    assert 0.6 < np.linalg.norm(found.std(axis=0)[2:]) / np.linalg.norm(last.zernike_repeatability_m()[2:]) < 1.7
    assert 0.5 < np.sqrt((errors[:, 2:] ** 2).mean(axis=0).sum()) / np.linalg.norm(last.zernike_sigma_m()[2:]) < 2
    assert (last.repeatability_m <= last.sigma_m).all()


def test_in_turbulence_the_repeatability_is_a_small_part_of_the_error():
    sim, estimator = simulator(bench(8)), Estimator(bench(8), "centroid")
    opd_m = sim.step().opd_m
    found, last = series(estimator, [sim.expose(opd_m).frame for _ in range(30)])
    assert found.std(axis=0).mean() == pytest.approx(last.zernike_repeatability_m().mean(), rel=0.3)
    assert last.zernike_repeatability_m().mean() < 0.4 * last.zernike_sigma_m().mean()


def test_the_prior_follows_each_frames_own_strength():
    described = bench(10)
    calm, rough = (simulator(described, {"light.photons": 1000, "atmosphere.r0_m": r0_m}) for r0_m in (6e-3, 3e-4))
    estimator, exposures = Estimator(described), [calm.step() for _ in range(6)]
    # A camera in the bench keeps the prior as it is described.
    fixed = Estimator(described.changed({"camera": {"wavelength_m": 600e-9, "pixels_per_lambda_over_d": 2.0}}))
    assert mean_error(estimator, calm, exposures) < 0.6 * mean_error(fixed, calm, exposures)
    exposures = [rough.step()]
    assert mean_error(estimator, rough, exposures) < 1.1 * mean_error(fixed, rough, exposures)


@pytest.mark.parametrize(("sky_e", "most_nm"), [(60, 20), (300, 30)])
@pytest.mark.parametrize("referred", [False, True])
def test_sky_that_comes_through_the_pupil_is_no_wavefront(tmp_path, sky_e, most_nm, referred):
    described = bench(10, {"sh.lenslets": 12})
    told = with_reference(described, simulator(described), tmp_path) if referred else described
    frame = simulator(described, MIXED | {"light.photons": 3e3, "light.sky_e": sky_e}).step().frame
    estimate = Estimator(told, effort="converged").update(frame)
    assert off_nm(estimate) < min(most_nm, 2.5e9 * np.linalg.norm(estimate.zernike_sigma_m()))


@pytest.mark.parametrize("way", EVERY_WAY)
@pytest.mark.parametrize("focal_length_m", [16.5e-3, 25.4e-3])
def test_a_gaussian_beam_is_no_defocus(tmp_path, way, focal_length_m):
    """Against an even reference it read as 20 nm."""
    described = bench(10, {"sh.lenslets": 12, "sh.focal_length_m": focal_length_m})
    estimator = Estimator(with_reference(described, simulator(described), tmp_path), *way)
    estimate = estimator.update(
        simulator(described, MIXED | {"light.falloff": 0.86, "light.photons": 3e4}).step().frame
    )
    assert estimate.zernikes_m()[2] == pytest.approx(150e-9, abs=7e-9)


@pytest.mark.parametrize("amounts_m", [{2: 10e-6}, {3: -10e-6}, {2: -9e-6, 3: 9.5e-6}])
def test_a_tilt_that_takes_spots_off_the_chip_is_not_read_a_pitch_wrong(tmp_path, amounts_m):
    described = bench(10)
    wide = described.changed({"sh.frame_px": (210, 210)})
    moves_px = [4 * amounts_m.get(noll, 0) / 3e-3 / 1e-3 for noll in (3, 2)]
    frame = ndimage.shift(simulator(wide).expose().frame.astype(float), moves_px, mode="nearest")[30:-30, 30:-30]
    estimate = Estimator(with_reference(described, simulator(described), tmp_path)).update(frame)
    assert off_nm(estimate, amounts_m) < 100


@pytest.mark.parametrize("truth", [{"diameter_m": 2.6e-3}, {"obscuration": 0.45}])
def test_a_pupil_that_is_not_the_stated_one_is_named_and_its_dark_part_is_in_the_errors(truth):
    described = bench(10)
    frame = simulator(described, MIXED | {"truth.pupil": truth, "aberrations.zernikes_m": QUADRATIC_M}).step().frame
    estimate = Estimator(described, effort="converged").update(frame)
    for key, value in truth.items():
        assert float(re.search(rf"{key} = ([\d.]+)", estimate.warning)[1]) == pytest.approx(value, rel=0.03)
    # The simulator's Zernikes are of its own pupil.
    amounts_m = np.array([*QUADRATIC_M.values()]) * (3e-3 / truth.get("diameter_m", 3e-3)) ** 2
    assert np.abs((estimate.zernikes_m()[2:5] - amounts_m) / estimate.zernike_sigma_m()[2:5]).max() < 3
