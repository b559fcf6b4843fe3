import numpy as np
import pytest

import support
from lecao.hil import Controller
from lecao.hil.services.closed_loop import close_loop
from lecao.hil.services.mirror_calibration import measure
from lecao.hil.services.mirror_probe import Probe
from lecao.report.progress import Progress
from lecao.sim import Scenario, Simulator
from lecao.sim.dataset import write_dataset
from lecao.wfs import Estimator, InputError
from lecao.wfs.bench.limits import Limits
from lecao.wfs.calibration.procedure import calibrate_sensor
from lecao.wfs.calibration.scale import KnownWavefront

UNDESCRIBED = {"sh.bias_adu": None, "sh.gain_e_per_adu": None, "sh.read_noise_e": None}


def calibrated(told, scenario, folder, **files):
    write_dataset(told, scenario.changed({"atmosphere.independent": True}), folder, 10, 8, lambda: None)
    result = calibrate_sensor(
        told, folder / "reference.fits", folder / "darks.fits", **{name: folder / file for name, file in files.items()}
    )
    result.sensor.save(folder / "calibration.npz", result.findings.values)
    found = {name: measured.value for name, measured in result.findings.measured.items()}
    return told.changed({**result.findings.values, "calibration.sensor": folder / "calibration.npz"}), found, result


def residual(told, simulator, mirror=None):
    simulator.restart()
    return close_loop(simulator, Estimator(told), Controller(told, 0.5, mirror=mirror), 120).summary()["residual_rad2"]


def test_a_wrongly_described_bench_closes_its_loop_as_well_as_a_perfect_one(tmp_path):
    told = support.bench(
        8,
        UNDESCRIBED
        | {"sh.lenslets": 10, "sh.focal_length_m": 20e-3, "sh.detector_distance_m": None, "dm.actuators": 11},
    )
    truth = {
        "sh.focal_length_m": 21e-3,
        "sh.detector_distance_m": 18e-3,
        "sh.rotation_deg": 2.0,
        "pupil.center_px": (78.1, 71.8),
    }
    truth |= {"sh.gain_e_per_adu": 2.0, "sh.read_noise_e": 2.5, "sh.bias_adu": 240.0}
    scenario = Scenario().changed(
        {
            **{f"truth.{key}": value for key, value in truth.items()},
            "mirror.shift_actuators": (0.3, 0),
            "mirror.rotation_deg": 2,
        }
    )
    bench, found, _ = calibrated(told, scenario, tmp_path)
    assert [found[key] for key in ("gain_e_per_adu", "read_noise_e", "bias_adu")] == pytest.approx(
        [2, 2.5, 240], rel=0.05
    )
    assert [found[key] for key in ("pupil_x_px", "pupil_y_px", "rotation_deg", "pitch_px")] == pytest.approx(
        [78.1, 71.8, 2, 15], abs=0.15
    )
    assert [found["sh.detector_distance_m"], found["sh.focal_length_m"]] == pytest.approx([18e-3, 21e-3], rel=0.03)

    estimator, limits = Estimator(bench), Limits(bench)
    link = support.DirectLink(Simulator(told, scenario.changed({"atmosphere.enabled": False})), estimator)
    mirror = measure(
        bench,
        Probe(link, limits, estimator.mode_count, np.zeros(limits.count)),
        "hadamard",
        None,
        1,
        Progress(quiet=True),
    )
    assert [*mirror.summary["shift_actuators"], mirror.summary["rotation_deg"] / 10] == pytest.approx(
        [0.3, 0, 0.2], abs=0.02
    )
    perfect = told.changed(truth)
    assert residual(bench, Simulator(told, scenario), mirror.model) < 1.15 * residual(perfect, Simulator(perfect))


def test_the_cameras_own_aberration_is_found_and_cancelled(tmp_path):
    told = support.bench(
        6,
        {
            "camera": {"wavelength_m": 8e-7, "pixels_per_lambda_over_d": 2.2, "defocus_m": 8e-8, "frame_px": (48, 48)},
            "prior.r0_m": 8e-4,
        },
    )
    injected = {4: 30e-9, 5: -35e-9, 7: 30e-9, 11: 25e-9, 14: 20e-9}
    geometry = {"rotation_deg": 25, "flip": True, "pixels_per_lambda_over_d": 2.4, "axis_px": [25.2, 22.1]}
    scenario = Scenario().changed({"aberrations.camera_zernikes_m": injected, "truth.camera": geometry})
    bench, _, result = calibrated(told, scenario, tmp_path, frames="frames.fits", camera="camera.fits")
    expected = np.array([injected.get(noll, 0) for noll in range(2, 37)])
    assert np.linalg.norm(expected) * 2 * np.pi / 8e-7 == pytest.approx(0.5, abs=0.01)
    assert np.linalg.norm(result.sensor.camera.aberration_m - expected) < 0.1 * np.linalg.norm(expected)
    camera = bench.camera
    assert camera.flip and [
        camera.rotation_deg / 10,
        camera.pixels_per_lambda_over_d * 3,
        *camera.axis_px,
    ] == pytest.approx([2.5, 7.2, 25.2, 22.1], abs=0.12)

    def sharpness(bench, use_camera):
        focused = Simulator(told, scenario.changed({} if use_camera else {"truth.camera.defocus_m": 0}))
        last = close_loop(focused, Estimator(bench), Controller(bench), 30, use_camera).last
        return last.camera.max(), focused.camera_rad2(last.opd_m)

    before, after, joint = sharpness(told, False), sharpness(bench, False), sharpness(bench, True)
    assert after[0] > 1.1 * before[0] and max(after[1], joint[1]) < 0.2 * before[1]


def test_blur_quirks_and_hot_pixels(tmp_path):
    told = support.bench(8, {"sh.lenslets": 9, "sh.pixel_m": 15e-6})
    faults = {
        "truth.sh.blur_px": 0.6,
        "truth.sh.bandwidth": 0.3,
        "aberrations.lenslet_rms_m": 15e-9,
        "detector.hot_pixels": 12,
        "light.falloff": 0.4,
    }
    bench, found, _ = calibrated(told, Scenario().changed(faults), tmp_path)
    assert found["bad_pixels"] == 12 and found["sh.blur_px"] == pytest.approx(0.6, abs=0.1)
    assert found["static_aberration_rad"] == pytest.approx(15 * 2 * np.pi / 600 * np.sqrt(3 / 5), rel=0.35)
    sim = support.simulator(told, faults)
    exposures = [sim.step() for _ in range(3)]
    assert support.mean_error(Estimator(bench), sim, exposures) < 0.5 * support.mean_error(
        Estimator(told), sim, exposures
    )
    with pytest.raises(InputError, match=r"measured with sh\.wavelength_m"):
        Estimator(bench.changed({"sh.wavelength_m": 5e-7}))
    (tmp_path / "calibration.npz").write_bytes((tmp_path / "calibration.npz").read_bytes()[:900])
    with pytest.raises(InputError, match="cut short"):
        Estimator(bench)


def test_without_partly_lit_lenslets_the_sign_of_the_defocus_needs_rough_frames(tmp_path):
    told = support.bench(6, {"sh.lenslet_shape": "round", "sh.fill": 0.9, "pupil.center_px": (44.5, 44.5)})
    scenario = Scenario().changed(
        {"truth.pupil.diameter_m": 2.6e-3, "truth.sh.focal_length_m": 28e-3, "atmosphere.r0_m": 4e-4}
    )
    _, found, result = calibrated(told, scenario, tmp_path)
    assert found["sh.lenslet_shape"] == "round" and found["sh.fill"] == pytest.approx(0.9, abs=0.03)
    assert found["defocus_sign_from"] == "ambiguous" and any("To settle it" in note for note in result.findings.notes)
    found = calibrated(told, scenario, tmp_path, frames="frames.fits")[1]
    assert found["defocus_sign_from"] == "the aberrated frames" and found["defocus_rad"] > 0.3


def test_a_flat_corrects_the_detector(tmp_path):
    told, random = support.bench(6, {"sh.lenslets": 7}), np.random.default_rng(0)
    sim = support.simulator(told)
    sensitivity = random.uniform(0.7, 1.3, sim.shape)
    sensitivity[50, 52] = 0
    np.save(tmp_path / "flats.npy", 100 + random.poisson(2e4 * sensitivity, (4, *sim.shape)))
    exposure = sim.step()
    frame = 100 + (exposure.frame - 100.0) * sensitivity
    plain, flat = (
        support.error_rad2(Estimator(one, effort="converged").update(frame), exposure, sim)
        for one in (told, told.changed({"sh.flat": tmp_path / "flats.npy"}))
    )
    assert flat < 0.05 and flat < 0.8 * plain


def test_calibration_leaves_an_ideal_laser_bench_its_datasheet(tmp_path):
    told = support.bench(8, {"sh.lenslets": 10, "sh.detector_distance_m": None})
    truth = {"truth.sh.detector_distance_m": 20e-3, "truth.sh.coherent": True}
    bench, found, _ = calibrated(told, Scenario().changed(truth), tmp_path, frames="frames.fits")
    assert (
        bench.sh.distance_m == pytest.approx(20e-3, rel=max(0.01, 2 * bench.sh.scale_error))
        and bench.sh.scale_error < 0.015
    )
    assert (bench.sh.focal_length_m, bench.sh.bandwidth, bench.sh.blur_px, bench.pupil) == (16.5e-3, 0, 0, told.pupil)
    assert found["prediction_ratio"] < 0.6 * found["prediction_ratio_before"]


def test_a_size_and_a_defocus_that_contradict_each_other_leave_the_datasheet(tmp_path):
    """The spots' size says that the detector is nearer, and their defocus that it is farther."""
    told = support.bench(8, {"sh.lenslets": 10, "sh.focal_length_m": 20e-3, "sh.detector_distance_m": None})
    truth = {"wavelength_m": 500e-9, "focal_length_m": 16e-3, "detector_distance_m": 20e-3}
    bench, _, result = calibrated(told, Scenario.from_dict({"truth": {"sh": truth}}), tmp_path)
    assert (bench.sh.focal_length_m, bench.sh.distance_m) == (20e-3, 20e-3)
    assert any("No one error explains both" in note for note in result.findings.notes)


def test_gaps_a_ghost_and_figure_errors_leave_most_of_the_gain(tmp_path):
    told = support.bench(8, {"sh.lenslets": 10})
    truth = {"coherent": True, "blur_px": 0.4, "fill": 14 / 15, "gap_light": 1.0, "gap_phase_rad": 2.0}
    flaws = {"truth.sh": truth, "aberrations.figure_rms_m": 25e-9, "light.falloff": 0.6, "light.ghost": 0.04}
    bench = calibrated(told, Scenario().changed(flaws), tmp_path)[0]
    assert (
        bench.sh.coherent
        and bench.sh.fill == pytest.approx(14 / 15, abs=0.02)
        and bench.sh.gap_phase_rad == pytest.approx(2, abs=0.4)
    )
    sim = support.simulator(told, flaws)
    exposures = [sim.step() for _ in range(3)]
    fit, centroids = (
        support.mean_error(Estimator(bench, method, "converged"), sim, exposures) for method in ("lec", "centroid")
    )
    assert fit < 0.45 * centroids


def test_elongation_and_a_wide_band(tmp_path):
    told = support.bench(6, {"sh.lenslets": 7, "sh.pixel_m": 15e-6, "sh.detector_distance_m": None})
    sh = calibrated(told, Scenario().changed({"truth.sh": {"elongation_px": 1.5, "elongation_deg": -30}}), tmp_path)[
        0
    ].sh
    assert [sh.elongation_px, sh.elongation_deg / 20, sh.bandwidth] == pytest.approx([1.5, -1.5, 0], abs=0.1)
    assert calibrated(told, Scenario().changed({"truth.sh.bandwidth": 0.45}), tmp_path)[
        0
    ].sh.bandwidth == pytest.approx(0.45, abs=0.1)


@pytest.mark.parametrize("known", [{"tilt_rad": 4 * 800e-9 / 2.4e-3}, {"defocus_m": -400e-9}])
def test_a_spots_size_alone_never_rescales_but_a_known_wavefront_does(tmp_path, known):
    told = support.bench(8, {"sh.lenslets": 10, "sh.detector_distance_m": None, "sh.focal_length_m": 20e-3})
    scenario = Scenario().changed({"truth.sh.focal_length_m": 23e-3})
    bench, _, result = calibrated(told, scenario, tmp_path)
    assert bench.sh.distance_m == pytest.approx(20e-3, rel=0.01) and bench.sh.spot_scale == pytest.approx(
        1.15, abs=0.02
    )
    assert bench.sh.scale_error > 0.05 and any("--known" in note for note in result.findings.notes)
    amounts = {3: 800e-9} if "tilt_rad" in known else {4: 400e-9}
    still = scenario.changed({"atmosphere.enabled": False, "aberrations.zernikes_m": amounts})
    np.save(tmp_path / "known.npy", Simulator(told, still).step().frame)
    wavefront = KnownWavefront(str(tmp_path / "known.npy"), **known)
    sh = calibrate_sensor(told, tmp_path / "reference.fits", known=wavefront).sensor.bench.sh
    assert [sh.distance_m / 23e-3, sh.spot_scale] == pytest.approx([1, 1], abs=0.015) and sh.scale_error < 0.015
