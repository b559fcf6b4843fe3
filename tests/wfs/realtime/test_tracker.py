"""Loops in which the sensor knows the mirror."""

import numpy as np
import pytest

import support
from lecao.hil import Controller
from lecao.hil.demo import DEMO_BENCH
from lecao.hil.services.closed_loop import close_loop
from lecao.wfs import Bench, Estimator, InputError
from lecao.wfs.bench.local_basis import even_modes
from lecao.wfs.memory.wavefront_memory import Lesson
from lecao.wfs.realtime import slow_work
from lecao.wfs.realtime.budget import order_budget

IN_FOCUS = support.bench(6, {"sh.detector_distance_m": None})
ONE_LAYER = {"atmosphere.layers": [{"direction_deg": 30}]}


def residual(bench, scenario, method="lec", gain=None):
    sim = support.simulator(bench, scenario, independent=False)
    return np.mean(close_loop(sim, Estimator(bench, method), Controller(bench, gain), 220).residual_rad2[120:])


def run(sim, estimator, controller, frames):
    """As the manual has it. Returns the true residuals, and the last estimate."""
    residuals = []
    for _ in range(frames):
        exposure = sim.step(controller.command_m)
        estimate = estimator.update(exposure.frame, mirror_m=controller.shape_m)
        controller.update(estimate.coefficients_m if estimate.valid else None)
        residuals.append(exposure.residual_rad2)
    return np.array(residuals), estimate


@pytest.mark.parametrize(
    ("bench", "scenario", "gains", "share"),
    [
        (IN_FOCUS, {}, (0.5, 0.7), 0.92),
        (IN_FOCUS, ONE_LAYER | {"atmosphere.wind_pitches_per_frame": 0.1}, (0.6, 0.75), 0.62),
        (support.bench(6), {"light.photons": 100}, (0.15, 0.3), 0.8),
        (
            support.bench(6),
            {"mirror": {"gain": 1.1, "gain_scatter": 0.1, "hysteresis": 0.1, "creep": 0.02, "delay_frames": 2.5}},
            (0.4, 0.6),
            0.6,
        ),
    ],
    ids=["in focus", "frozen flow", "faint", "a mirror unlike its model"],
)
def test_the_default_loop_beats_a_centroid_integrator(bench, scenario, gains, share):
    assert residual(bench, scenario) < share * min(residual(bench, scenario, "centroid", gain) for gain in gains)


def test_the_turbulence_is_learnt_and_the_budget_adds_up():
    bench = support.bench(6)
    air = ONE_LAYER | {"atmosphere.wind_pitches_per_frame": 0.06, "atmosphere.r0_m": 450e-6}
    estimator, controller = Estimator(bench), Controller(bench)
    assert estimator.turbulence is None
    residuals, _ = run(support.simulator(bench, air, independent=False), estimator, controller, 300)
    turbulence = estimator.turbulence
    assert turbulence.r0_m == pytest.approx(450e-6, rel=0.2) and turbulence.churn_pitches_per_frame < 0.04
    assert turbulence.wind_pitches_per_frame == pytest.approx([0.052, 0.03], abs=0.006)
    budget = order_budget(estimator).result()
    total = budget["fitting_rad2"] + budget["noise_rad2"] + controller.uncorrected_rad2
    assert total == pytest.approx(residuals[-100:].mean(), rel=0.4)


def test_wrong_signs_in_focus_do_not_lock_in():
    sim = support.simulator(IN_FOCUS, {"atmosphere.wind_pitches_per_frame": 0}, independent=False)
    estimator, controller = Estimator(IN_FOCUS), Controller(IN_FOCUS)
    before = run(sim, estimator, controller, 130)[0][-60:].mean()
    memory, model = estimator._supervisor.history.memory, estimator._supervisor.history.fit.prior.model
    curved = even_modes(model.basis.degree)
    curved[0] = False
    state = memory.state.copy()
    model.unflatten(state)[:, curved] *= -1
    memory.keep(state, 0 * state, Lesson(0 * state, 0.0, 1.0))
    after = run(sim, estimator, controller, 300)[0]
    assert after.max() > 1.3 * before and after[-100:].mean() < 1.15 * before


def test_a_lenslet_at_the_rim_does_not_stay_on_the_wrong_side_of_focus():
    """A coarse mirror leaves curvatures as large as the defocus."""
    bench = support.bench(6, {"dm": {"count": 37, "layout": "rings"}})
    assert max(residual(bench, {}, gain=gain) for gain in (0.5, None)) < residual(bench, {}, "centroid", 0.6)


def test_frames_with_and_without_the_mirror_may_alternate_and_a_bad_shape_is_refused():
    bench = support.bench(6)
    sim, estimator, command = support.simulator(bench), Estimator(bench), 6e-8 * np.cos(0.45 * np.arange(169))
    sim.command(command)
    exposure = sim.step()
    alone = estimator.update(exposure.frame)
    for bad in (command[1:], command * np.nan, command * 1e6, ["a"] * 169):
        with pytest.raises(InputError, match="169 finite numbers"):
            estimator.update(exposure.frame, mirror_m=bad)
    known = estimator.update(exposure.frame, mirror_m=command)
    # It is still of all that the sensor sees, the mirror included.
    assert support.error_rad2(known, exposure, sim) < 0.1 < 0.2 * sim.camera_rad2(sim._mirror.opd_m())
    np.testing.assert_array_equal(estimator.update(exposure.frame).coefficients_m, alone.coefficients_m)
    with pytest.raises(InputError, match=r"no \[dm\]"):
        Estimator(bench.changed({"dm": None})).update(exposure.frame, mirror_m=command)


def test_a_loop_on_a_scene_holds_its_tilt_at_any_trust_and_seldom_surveys(monkeypatch):
    bench, surveys, survey = support.bench(6, support.SCENE_SENSOR), [], slow_work.survey
    monkeypatch.setattr(slow_work, "survey", lambda *arguments: surveys.append(1) or survey(*arguments))
    sim, estimator, controller = support.simulator(bench, independent=False), Estimator(bench), Controller(bench)
    run(sim, estimator, controller, 70)
    monkeypatch.setattr(trust := estimator._supervisor.history.fit._trust, "judge", lambda *misses: None)
    trust.value = 0.35
    residuals, estimate = run(sim, estimator, controller, 70)
    assert estimate.trust < 0.4 and residuals[20:].mean() < 0.3 and len(surveys) < 5


def test_in_focus_the_loop_has_no_cycle_and_keeps_its_gain():
    """It climbed to three times its best residual and snapped back, again and again."""
    bench = Bench.load(DEMO_BENCH).changed({"sh.focal_length_m": 20e-3})
    own, integrator = (
        close_loop(support.simulator(bench, independent=False), Estimator(bench, method), Controller(bench, gain), 400)
        for method, gain in (("lec", None), ("centroid", 0.5))
    )
    best = np.mean(integrator.residual_rad2[100:])
    assert np.mean(own.residual_rad2[100:]) < 0.7 * best and np.quantile(own.residual_rad2[100:], 0.99) < best


@pytest.mark.parametrize("focal_length_m", [18.3e-3, 15e-3])
def test_a_change_of_focus_is_followed(tmp_path, focal_length_m):
    bench = support.bench(8)
    bench = support.with_reference(bench, support.simulator(bench), tmp_path)
    sim = support.simulator(bench, {"truth.sh.focal_length_m": focal_length_m}, independent=False)
    residuals, estimate = run(sim, Estimator(bench), Controller(bench), 220)
    assert residuals[120:].mean() < 0.6 * residual(bench, {}, "centroid", 0.5) and "focus" in estimate.warning


def test_the_wrong_side_of_focus_is_named_and_never_tried_again():
    bench = support.bench(8)
    sim = support.simulator(bench, {"truth.sh.focal_length_m": 25.4e-3}, independent=False)
    residuals, estimate = run(sim, Estimator(bench), Controller(bench), 300)
    assert residuals[30:].max() < 0.6 and "other side of focus" in estimate.warning
