import tracemalloc

import numpy as np
import pytest

import support
from lecao.wfs import Estimator, InputError, ModeSet
from lecao.wfs.coordinates import midpoints, square_points
from support import bench, error_rad2, mean_error, simulator

CAMERA = {"camera": {"wavelength_m": 850e-9, "pixels_per_lambda_over_d": 2, "defocus_m": 1e-7}}
STILL = {"atmosphere.enabled": False}


def errors(described, scenario=None, efforts=("converged",), count=4, **options):
    sim = simulator(described, scenario)
    exposures = [sim.step() for _ in range(count)]
    estimators = [Estimator(described, "centroid"), *(Estimator(described, effort=effort) for effort in efforts)]
    return [mean_error(estimator, sim, exposures, **options) for estimator in estimators]


def test_each_effort_sees_more_than_the_one_before():
    centroid, fast, realtime, converged = errors(bench(8), efforts=("fast", "realtime", "converged"))
    # Correcting the tilt of square lenslets at d = r0 leaves about 0.2 rad², so the baseline is near its limit.
    assert centroid < 0.25 and fast < 0.7 * centroid and realtime < 0.7 * fast and converged < 0.7 * realtime


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        ({"sh.detector_distance_m": None}, 0.6),
        ({"sh.coherent": True}, 0.25),
        ({"sh.grid": "hexagonal", "sh.lenslets": 7, "sh.rotation_deg": 11}, 0.3),
        ({"sh.rotation_deg": 33, "sh.lenslets": 9}, 0.3),
        (
            {"sh.pixel_m": 300e-6 / 13.4, "sh.frame_px": (101, 90), "pupil.center_px": (52.2, 43.0), "sh.lenslets": 7},
            0.3,
        ),
        (
            {"pupil.obscuration": 0.3, "pupil.spiders": 3, "pupil.spider_width_m": 5e-5, "pupil.spider_angle_deg": 10},
            0.35,
        ),
        ({"sh.pixel_m": 37.5e-6}, 0.6),
        ({"sh.lenslet_shape": "round", "sh.fill": 0.95, "sh.blur_px": 0.4, "sh.bandwidth": 0.2}, 0.6),
        ({"sh.lenslets": 2, "pupil.diameter_m": 600e-6}, 0.3),
    ],
)
def test_other_sensors(changes, share):
    centroid, converged = errors(bench(6, changes))
    assert converged < share * centroid < share * 0.35


def test_low_orders_hold_where_the_frame_cuts_off_the_pupil():
    described = bench(40, {"sh.frame_px": (448, 640), "dm.actuators": 11, "modes": {"basis": "zernike", "count": 12}})
    amounts = {4: 1500e-9, 5: 1000e-9, 6: -1500e-9}
    frame = simulator(described, STILL | {"aberrations.zernikes_m": amounts, "light.photons": 1e5}).step().frame
    errors_m = Estimator(described, "centroid").update(frame).zernikes_m()[2:] - [
        amounts.get(j, 0) for j in range(4, 23)
    ]
    assert np.linalg.norm(errors_m) < 0.02 * np.linalg.norm(list(amounts.values()))


@pytest.mark.parametrize("method", ["lec", "centroid"])
def test_signs_and_units(method):
    described = bench(changes={"modes": {"basis": "zernike", "count": 12}})
    amounts = {2: 60e-9, 3: -30e-9, 4: 50e-9, 5: 20e-9, 8: -25e-9, 11: 15e-9}
    estimate = Estimator(described, method).update(
        simulator(described, STILL | {"aberrations.zernikes_m": amounts}).step().frame
    )
    for values in (estimate.coefficients_m, estimate.zernikes_m(12)):
        np.testing.assert_allclose(values, [amounts.get(noll, 0) for noll in range(2, 14)], atol=4e-9)


@pytest.mark.parametrize("basis", ["kl", "dm", "own"])
def test_the_published_modes_rebuild_the_wavefront(tmp_path, basis):
    x, y = square_points(midpoints(32)).T
    np.save(
        tmp_path / "own.npy",
        np.reshape([x**i * y**j * (np.hypot(x, y) < 0.5) for i in range(5) for j in range(5)][1:], (-1, 32, 32)),
    )
    described = bench(changes={"modes.basis": tmp_path / "own.npy" if basis == "own" else basis})
    estimate = Estimator(described).update(
        simulator(described, STILL | {"aberrations.zernikes_m": {4: 1e-7, 7: 5e-8}}).step().frame
    )
    opd = estimate.opd_m(32).ravel()
    inside = np.hypot(x, y) < 0.47
    assert np.std(
        (estimate.coefficients_m @ ModeSet(described).at(np.column_stack([x, y])) - opd)[inside]
    ) < 0.12 * np.std(opd[inside])


def test_the_camera_sees_petals_that_the_lenslets_cannot():
    described = bench(changes=CAMERA | {"modes.petals": 4, "prior.r0_m": 2e-3})
    sim = simulator(described, {"aberrations.petal_rms_m": 48e-9})
    exposure, estimator = sim.step(), Estimator(described, effort="converged")
    assert error_rad2(estimator.update(exposure.frame), exposure, sim) > 0.08
    joint = estimator.update(exposure.frame, exposure.camera)
    assert error_rad2(joint, exposure, sim) < 0.005 and joint.coefficients_m[-4:].std() == pytest.approx(
        48e-9, rel=0.25
    )
    for useless in (
        np.zeros_like(exposure.camera),
        np.full(exposure.camera.shape, np.nan),
        np.roll(exposure.camera, 17),
    ):
        alone = estimator.update(exposure.frame, useless)
        assert alone.valid and "camera" in alone.warning


def test_a_warm_start_helps_and_never_traps():
    described = bench()
    sim, estimator = simulator(described, independent=False), Estimator(described, effort="fast")
    exposures = [sim.step() for _ in range(8)]
    warm = [error_rad2(estimator.update(one.frame), one, sim) for one in exposures]
    other = simulator(described, {"seed": 5}).step().frame
    after_jump = estimator.update(other).coefficients_m
    estimator.reset()
    np.testing.assert_array_equal(after_jump, estimator.update(other).coefficients_m)
    assert warm[-1] < 0.9 * error_rad2(estimator.update(exposures[-1].frame), exposures[-1], sim)


@pytest.mark.parametrize(
    ("arguments", "photons"),
    [(("lec", "realtime"), 1e4), (("lec", "converged"), 1e4), (("lec", "converged"), 150), (("centroid",), 1e4)],
)
def test_error_bars_match_the_scatter(arguments, photons):
    described = bench(8)
    sim, estimator, modes = (
        simulator(described, {"light.photons": photons}),
        Estimator(described, *arguments),
        ModeSet(described),
    )
    lit, points, weights = modes.lit_grid()
    misses, sigmas = [], []
    for exposure in (sim.step() for _ in range(10)):
        estimate, truth = estimator.update(exposure.frame), sim.telescope.cell_means(exposure.opd_m, len(lit))[lit]
        misses.append(estimate.coefficients_m - modes.at(points) @ (weights * (truth - weights @ truth)))
        sigmas.append(estimate.sigma_m)
    assert 1 / 1.5 < np.linalg.norm(misses) / np.linalg.norm(sigmas) < 1.5


@pytest.mark.parametrize("method", ["lec", "centroid"])
def test_bad_frames_give_no_wavefront_and_do_no_harm(method):
    described = bench()
    frame, estimator, random = simulator(described).step().frame, Estimator(described, method), np.random.default_rng(0)
    expected = Estimator(described, method).update(frame).coefficients_m
    half = np.where(np.arange(90) < 55, 100, frame)
    unusable = {
        "not finite": [np.full(frame.shape, bad) for bad in (np.nan, np.inf, 1e300)],
        "dark": [np.zeros_like(frame), random.normal(100, 1, frame.shape)],
        "no spots": [np.full(frame.shape, 900), random.uniform(0, 4000, frame.shape)],
        "saturated": [np.full(frame.shape, 65535, np.uint16)],
        "blocked": [half],
    }
    for reason, frames in unusable.items():
        for bad in frames:
            estimate = estimator.update(bad)
            assert not estimate.valid and reason in estimate.reason and not estimate.coefficients_m.any()
            np.testing.assert_allclose(estimator.update(frame).coefficients_m, expected, atol=1e-12)
    for wrong in (frame[:-1], np.pad(frame, 3), frame[None], frame.astype(complex), "frame", [[1, 2], [3]]):
        with pytest.raises(InputError, match="frame"):
            estimator.update(wrong)
    with pytest.raises(InputError, match=r"no \[camera\]"):
        estimator.update(frame, frame)
    assert estimator.update(frame).valid


def test_any_real_array_gives_the_same_estimate():
    frame, estimator = simulator(bench()).step().frame, Estimator(bench())
    expected = estimator.update(frame).coefficients_m
    for same in (
        frame.astype(">i4"),
        frame.astype(float),
        np.asfortranarray(frame),
        frame.tolist(),
        np.frombuffer(frame.tobytes(), np.uint16).reshape(90, 90),
    ):
        estimator.reset()
        np.testing.assert_array_equal(estimator.update(same).coefficients_m, expected)


@pytest.mark.parametrize(
    "scenario",
    [
        {"detector.cosmic_rays": 6, "detector.hot_pixels": 20},
        {"light.background_e": 60},
        {"light.falloff": 0.7},
        {"light.photons": 6e5},
    ],
)
def test_imperfect_frames(scenario):
    centroid, converged = errors(bench(), scenario)
    assert converged < 0.07 and centroid < 0.3


def test_a_faint_reference_of_many_frames_is_not_taken_for_a_negative_sky(tmp_path):
    sim = simulator(bench(9), {"light.photons": 100})
    estimator = Estimator(support.with_reference(bench(9), sim, tmp_path, 30))
    assert not estimator.update(sim.step().frame).warning
    assert np.mean(estimator._supervisor.history.pixels.response.offset_adu) == pytest.approx(100, abs=0.1)


def test_overscan_uneven_sky_and_an_undescribed_detector():
    described = bench(changes={"sh.frame_px": (130, 110)})
    sim = simulator(described)
    exposure = sim.step()
    frame = exposure.frame + np.linspace(20, 70, 130)
    frame[:, :8] = 90
    estimator = Estimator(
        described.changed({"sh.bias_adu": None, "sh.gain_e_per_adu": None, "sh.read_noise_e": None}), effort="converged"
    )
    assert error_rad2(estimator.update(frame), exposure, sim) < 0.07


def test_spots_are_followed_beyond_their_cells():
    described = bench(8, {"sh.frame_px": (180, 180)})
    amounts = {2: 4e-6, 3: -1e-6, 4: 1e-6}
    estimate = Estimator(described, effort="converged").update(
        simulator(described, STILL | {"aberrations.zernikes_m": amounts}).step().frame
    )
    np.testing.assert_allclose(estimate.zernikes_m(3), list(amounts.values()), rtol=0.02)


@pytest.mark.parametrize("grid", ["square", "hexagonal"])
def test_a_reference_gives_the_grid_and_the_pupil_may_move(tmp_path, grid):
    true = bench(8, {"sh.grid": grid, "sh.rotation_deg": -7, "sh.lenslets": 12, "pupil.obscuration": 0.25})
    quirks = {"aberrations.lenslet_rms_m": 15e-9}
    np.save(
        tmp_path / "flat.npy",
        simulator(true, quirks | {"light.photons": 1e5, "truth.pupil.diameter_m": 3.5e-3, "truth.pupil.obscuration": 0})
        .expose()
        .frame,
    )
    sim = simulator(true, {"truth.pupil.center_px": (99.0, 83.0), "atmosphere.r0_m": 6e-4})
    told = true.changed(
        {"sh.grid": None, "sh.rotation_deg": None, "sh.lenslets": None, "sh.reference": tmp_path / "flat.npy"}
    )
    estimator = Estimator(told, effort="converged")
    exposure = sim.step()
    assert error_rad2(estimator.update(exposure.frame), exposure, sim) < 0.12
    np.testing.assert_allclose(estimator._supervisor.history.conditions.layout.centre_px, (99, 83), atol=0.7)


@pytest.mark.parametrize("truth", [{"truth.sh.blur_px": 0.7}, {"truth.sh.focal_length_m": 20e-3}])
def test_a_wrong_model_is_flagged_and_no_worse_than_centroids(truth):
    centroid, realtime, converged = errors(bench(10), truth, ("realtime", "converged"), count=3)
    assert max(realtime, converged) <= 1.001 * centroid
    assert "model" in Estimator(bench(10)).update(simulator(bench(10), truth).step().frame).warning


def test_unknown_scenes_and_blurs():
    correlation, realtime = errors(bench(6, support.SCENE_SENSOR), support.GRANULATION, ("realtime",), tilt=False)
    assert realtime < 0.8 * correlation < 0.8 * 0.33
    centroid, converged = errors(bench(6, {"source.kind": "unknown"}), {"truth.sh.blur_px": 1.3})
    assert converged < centroid < 0.33


def test_a_frame_allocates_no_large_array():
    frame, estimator = simulator(bench(10)).step().frame, Estimator(bench(10))
    for _ in range(10):  # the first frames are all judged
        estimator.update(frame)
    tracemalloc.start()
    estimator.update(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frame.nbytes / 3


def test_a_damaged_cache_is_only_slower(tmp_path, monkeypatch):
    monkeypatch.setenv("LECAO_CACHE", str(tmp_path))
    monkeypatch.setattr("lecao.wfs.files.cache._WORTH_KEEPING_S", -1)
    frame = simulator(bench(4)).step().frame
    fresh, stored = (Estimator(bench(4)).update(frame).coefficients_m for _ in range(2))
    assert [path.write_bytes(path.read_bytes()[:200]) for path in tmp_path.iterdir()]
    np.testing.assert_array_equal([stored, Estimator(bench(4)).update(frame).coefficients_m], [fresh, fresh])
