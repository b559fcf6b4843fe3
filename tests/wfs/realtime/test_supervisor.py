"""What one frame leaves behind never harms another: surveys, lost frames, and steps in a stored series."""

import itertools
import os

import numpy as np
import pytest

import support
from lecao.hil import Controller
from lecao.wfs import Estimator, InputError
from lecao.wfs.background.workshop import workshop
from lecao.wfs.realtime import slow_work
from lecao.wfs.realtime.supervisor import State
from support import wait_for

ONE_LAYER = {"atmosphere.layers": [{"direction_deg": 0}], "atmosphere.wind_pitches_per_frame": 0.08}


def test_a_survey_that_is_rejected_leaves_the_running_loop_as_it_was(monkeypatch):
    bench, trials = support.bench(6), []
    sim, controller = support.simulator(bench, {"light.photons": 3000}, independent=False), Controller(bench)
    surveying, unhindered = Estimator(bench), Estimator(bench)
    sense = slow_work.sense
    monkeypatch.setattr(slow_work, "sense", lambda *arguments: trials.append(1) or sense(*arguments))
    for number in range(60):
        frame, shape_m = sim.step(controller.command_m).frame, controller.shape_m
        if number == 30:
            # From now on every frame and every candidate is doubted alike, so no survey can help.
            monkeypatch.setattr("lecao.wfs.terms.spot_finder._MOST_STRAYED", -1)
            monkeypatch.setattr(unhindered._supervisor._back_off, "allows", lambda finder: False)
            trials.clear()
        found, expected = (one.update(frame, mirror_m=shape_m).coefficients_m for one in (surveying, unhindered))
        np.testing.assert_array_equal(found, expected)
        controller.update(found)
    assert 3 <= len(trials) <= 6


def errors_with_losses(kept, numbered):
    """Of an open loop in faint light, where the memory counts; and the wind that was learnt."""
    bench = support.bench(6)
    sim, estimator, errors = support.simulator(bench, ONE_LAYER | {"light.photons": 300}, False), Estimator(bench), []
    for number in np.flatnonzero(kept):
        sim.frame_number = int(number)
        exposure = sim.step()
        estimate = estimator.update(exposure.frame, mirror_m=np.zeros(169), frame_number=number if numbered else None)
        errors.append(support.error_rad2(estimate, exposure, sim))
    return np.mean(errors[-100:]), estimator.turbulence.wind_pitches_per_frame[0]


def test_the_wind_is_followed_over_frames_that_were_lost():
    kept = np.arange(560) % 8 < 4
    (told, wind), (untold, _) = errors_with_losses(kept, True), errors_with_losses(kept, False)
    assert wind == pytest.approx(0.08, rel=0.15) and told < 0.8 * untold
    assert errors_with_losses(np.arange(600) % 3 == 0, True)[1] == pytest.approx(0.08, rel=0.15)


def test_a_sensor_that_is_far_slower_than_its_camera_still_learns_the_wind():
    bench, slow = support.bench(6), ONE_LAYER | {"atmosphere.wind_pitches_per_frame": 0.005}
    sim, estimator = support.simulator(bench, slow, False), Estimator(bench)
    for number in range(0, 3000, 20):
        sim.frame_number = number
        estimator.update(sim.step().frame, mirror_m=np.zeros(169), frame_number=number)
    assert estimator.turbulence.wind_pitches_per_frame[0] == pytest.approx(0.005, rel=0.15)


def test_after_a_long_gap_or_a_restart_a_frame_is_fitted_without_the_past():
    bench, shape_m = support.bench(4), np.zeros(81)
    first, second = (support.simulator(bench, {"seed": seed}).step().frame for seed in (1, 2))
    alone = Estimator(bench).update(second, mirror_m=shape_m).coefficients_m
    for number in (99, 500):
        (estimator := Estimator(bench)).update(first, mirror_m=shape_m, frame_number=100)
        np.testing.assert_array_equal(
            estimator.update(second, mirror_m=shape_m, frame_number=number).coefficients_m, alone
        )
    with pytest.raises(InputError, match="frame_number"):
        estimator.update(second, frame_number=1.5)


def drawn(zernikes_nm, across=10, lit=lambda x, y: True):
    """Gaussian spots 16 pixels apart, each moved by the slope of Z2, Z4, Z6 or Z11 at its lenslet, on a wide chip."""
    sh, radius_m, side = support.bench(across).sh, across * 150e-6, 16 * (across + 4)
    centres = (np.arange(across) - (across - 1) / 2) * 2 / across
    x, y = (one.ravel() for one in np.meshgrid(centres, centres))

    def opd_m(x, y):
        r2 = x**2 + y**2
        shapes = {2: 2 * x, 4: 3**0.5 * 2 * r2, 6: 6**0.5 * (x**2 - y**2), 11: 5**0.5 * 6 * (r2**2 - r2)}
        return sum(1e-9 * nm * shapes[noll] for noll, nm in zernikes_nm.items()) + 0 * x

    px_per_slope = sh.detector_distance_m / 18.75e-6 / radius_m / 2e-3
    moves = [px_per_slope * (opd_m(x + a, y + b) - opd_m(x - a, y - b)) for a, b in ((1e-3, 0), (0, 1e-3))]
    light = 3e4 * ((1 - np.hypot(x, y)) * across / 2 + 0.5).clip(0, 1) * lit(x, y)
    pixels = np.arange(side) - (side - 1) / 2
    along = [
        np.exp(-((pixels - (8 * across * at + move)[:, None]) ** 2) / 3) for at, move in zip((x, y), moves, strict=True)
    ]
    image = np.einsum("j,jy,jx->yx", light / (3 * np.pi), along[1], along[0])
    return np.random.default_rng(0).poisson(image).astype(np.uint16)


@pytest.fixture
def wide_chip(tmp_path):
    def bench(across):
        np.save(tmp_path / "flat.npy", drawn({}, across))
        return support.bench(
            across, {"sh.pixel_m": 18.75e-6, "sh.lenslets": None, "sh.reference": tmp_path / "flat.npy"}
        )

    return bench


STEPS = ({4: 50}, {2: 11000}, {4: 2600}, {6: 3400}, {11: 400}, {4: -3000}, {2: -6000}, {11: -400}, {6: -3400}, {4: 50})


@pytest.mark.parametrize("seed", range(3))
def test_each_step_of_a_series_reads_as_it_does_alone(wide_chip, seed):
    bench, frames = wide_chip(10), [drawn(step) for step in np.random.default_rng(seed).permutation(STEPS)]
    in_series = Estimator(bench, "centroid")
    for frame in frames:
        alone = Estimator(bench, "centroid").update(frame).zernikes_m()
        assert np.linalg.norm(in_series.update(frame).zernikes_m() - alone) < 30e-9


def test_a_tilt_of_one_pitch_is_seen_on_a_sensor_whose_edge_is_a_small_part(wide_chip):
    estimator = Estimator(bench := wide_chip(28), "centroid")
    pitch_nm = 1e9 * 300e-6 / bench.sh.detector_distance_m * bench.pupil.diameter_m / 4
    found = [estimator.update(drawn({2: nm}, 28)).zernikes_m()[0] * 1e9 for nm in (0, pitch_nm, 0)]
    assert found == pytest.approx([0, pitch_nm, 0], abs=50)


def test_lenslets_that_an_earlier_frame_lacked_count_again_when_they_have_light():
    bench = support.bench(10)
    frame = support.simulator(bench).step().frame
    shaded, estimator = frame.copy(), Estimator(bench.changed({"sh.bias_adu": None}))
    shaded[:, :38] = frame[:4, :4].mean()
    assert "dark" in estimator.update(shaded).warning
    after = estimator.update(frame)
    assert not after.warning and after.trust > 0.5


def test_the_distrust_that_a_frame_earned_is_not_left_to_an_unrelated_one():
    bench = support.bench(10)
    blurred = support.simulator(bench, {"truth.sh.blur_px": 1.5, "aberrations.zernikes_m": {2: 2e-6}}).step().frame
    sharp = support.simulator(bench, {"aberrations.zernikes_m": {2: -1e-6}}).step().frame
    estimator = Estimator(bench)
    assert [estimator.update(frame).trust > 0.9 for frame in (sharp, blurred, sharp)] == [True, False, True]


def test_a_loop_in_a_hurry_outlasts_its_workshop():
    bench, numbers = support.bench(4), itertools.count()
    estimator, dark = Estimator(bench), support.simulator(bench, {"light.photons": 0}).step().frame
    estimator.update(frame := support.simulator(bench).step().frame)
    workshop().order(os._exit, 1)
    assert not estimator.update(dark, hurry=True).valid and estimator._supervisor.state is State.SURVEYING
    assert estimator.update(frame, hurry=True).valid and estimator._supervisor.state is State.RUNNING
    wait_for(
        lambda: (
            estimator.update(frame, mirror_m=np.zeros(81), hurry=True, frame_number=next(numbers)).valid
            and estimator.turbulence
        )
    )
