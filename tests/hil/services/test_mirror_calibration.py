"""Mirrors of any layout, measured through the sensor."""

import numpy as np
import pytest

import support
from lecao.hil import Controller
from lecao.hil.services.closed_loop import close_loop
from lecao.hil.services.mirror_calibration import measure
from lecao.hil.services.mirror_probe import Probe
from lecao.report.pictures import draw_mirror
from lecao.report.progress import Progress
from lecao.wfs import Estimator, InputError
from lecao.wfs.bench.limits import Limits
from lecao.wfs.bench.mirror import known_layout
from lecao.wfs.errors import NoResponse

SQUARE = support.bench(6, {"dm.actuators": 7})


def probed(bench, scenario, pattern="hadamard", tamper=lambda command: command):
    """The fit, and every command that it took."""
    estimator, limits = Estimator(bench), Limits(bench)
    link = support.DirectLink(support.simulator(bench, {"atmosphere.enabled": False, **scenario}), estimator)
    exchange, commands = link.exchange, [np.zeros(limits.count)]
    link.exchange = lambda command: commands.append(command) or exchange(tamper(command))
    fit = measure(bench, Probe(link, limits, estimator.mode_count, commands[0]), pattern, None, 1, Progress(quiet=True))
    assert not any(map(limits.breach, commands[1:], commands))
    return fit, np.array(commands)


def calibrated(bench, fit, folder):
    fit.model.save(bench, folder / "mirror.npz", fit.arrays())
    return bench.changed({"calibration.mirror": folder / "mirror.npz"})


def loop(bench, scenario, frames=140):
    controller = Controller(bench)
    log = close_loop(support.simulator(bench, scenario, independent=False), Estimator(bench), controller, frames)
    assert not controller.reason
    return np.mean(log.residual_rad2[80:]), controller


@pytest.mark.parametrize("pattern", ["push-pull", "hadamard"])
def test_a_square_mirror_is_registered_within_its_limits(pattern):
    faults = {
        "mirror.dead": [17],
        "mirror.delay_frames": 3,
        "mirror.rotation_deg": 93,
        "mirror.shift_actuators": (0.2, -0.1),
        "truth.dm.coupling": 0.3,
    }
    found = probed(SQUARE.changed({"dm.slew_m": 4e-8, "dm.neighbour_m": 3e-8}), faults, pattern)[0].summary
    assert found["dead_actuators"] == [17] and found["delay_frames"] == pytest.approx(3, abs=0.2) and found["safe"]
    assert [*found["shift_actuators"], found["rotation_deg"] / 30, found["coupling"]] == pytest.approx(
        [0.2, -0.1, 3.1, 0.3], abs=0.03
    )


@pytest.mark.parametrize(
    ("truth", "told"),
    [
        ({"actuators": 7}, {"actuators": 7}),
        ({"count": 37, "layout": "hexagonal", "pitch_m": 3.3e-4}, {"count": 37}),
        ({"count": 37, "layout": "rings"}, {"count": 37}),
        ({"count": 52, "layout": "cornerless", "incidence_deg": 30, "pitch_m": 2.9e-4}, {"count": 52}),
    ],
    ids=["square", "hexagonal", "rings", "inclined"],
)
def test_a_shuffled_mirror_is_learnt_and_its_true_neighbours_are_kept_safe(truth, told, tmp_path):
    true, bench = (support.bench(6, {"dm": dm | {"neighbour_m": 6e-7}}) for dm in (truth, told))
    scenario = {"truth.dm": truth, "mirror.shuffled": True}
    fit, _ = probed(bench, scenario)
    order, layout = support.simulator(bench, scenario)._mirror._order, known_layout(true)
    inner = np.hypot(*layout.positions.T) < 0.5
    assert fit.summary["safe"] and fit.summary["layout"] == "learnt" and fit.summary["prediction_error"] < 0.25
    assert np.abs(fit.influences.positions[order] - layout.positions)[inner].max() < 0.15 * layout.pitch
    true_pairs, found_pairs = (
        {frozenset(pair) for pair in one} for one in (order[layout.neighbours()], fit.neighbours)
    )
    inner_pairs = {pair for pair in found_pairs if pair <= set(order[np.hypot(*layout.positions.T) < 0.42])}
    assert inner_pairs <= true_pairs <= found_pairs
    assert loop(calibrated(bench, fit, tmp_path), scenario)[0] < 1.15 * loop(true, {})[0]
    assert draw_mirror(fit).axes


def test_until_neighbours_are_known_any_pair_is_safe():
    commands = probed(SQUARE.changed({"dm.neighbour_m": 3e-8}), {"mirror.shuffled": True})[1]
    assert 2e-8 < np.ptp(commands, axis=1).max() <= 3e-8
    with pytest.raises(InputError, match="calibrate-dm"):
        Controller(support.bench(6, {"dm": {"count": 37}}))


def test_influences_that_are_not_gaussian_are_fitted_with_their_skirt(tmp_path):
    fit, _ = probed(SQUARE, {"mirror.skirt": 0.4})
    assert fit.summary["safe"] and fit.influences.profile[1] == pytest.approx(0.45, abs=0.1)
    assert loop(calibrated(SQUARE, fit, tmp_path), {"mirror.skirt": 0.4})[0] < 1.15 * loop(SQUARE, {})[0]


def test_a_tip_tilt_mirror_is_measured_and_takes_the_tilt(tmp_path):
    bench = SQUARE.changed({"dm.stroke_m": 1.2e-6, "tip_tilt": {"stroke_m": 3e-6}})
    scenario = {"mirror.tip_tilt_rotation_deg": 60}
    bench = calibrated(bench, probed(bench, scenario)[0], tmp_path)
    left, controller = loop(bench, scenario | {"aberrations.zernikes_m": {2: 1.3e-6}})
    assert left < 1.1 * loop(SQUARE, {})[0] and np.hypot(*controller.command_m[-2:]) > 1e-6
    assert abs(controller.command_m[:-2].reshape(7, 7)[1:-1] @ np.linspace(-1, 1, 7)).mean() < 4e-7


def test_a_mirror_that_does_not_move_or_does_not_repeat_itself_is_refused():
    with pytest.raises(NoResponse, match="is it connected"):
        probed(SQUARE, {"mirror.dead": list(range(49))})
    calls = iter(range(10**6))
    fit, commands = probed(SQUARE, {}, tamper=lambda command: command * (1 if next(calls) < 520 else -1))
    assert len(commands) > 560 and not fit.summary["safe"]


LAB = {
    "truth.sh": {"blur_px": 0.4, "fill": 0.94, "gap_light": 1.0},
    "aberrations.figure_rms_m": 20e-9,
    "aberrations.zernikes_m": {4: 150e-9, 6: -100e-9},
}


def test_a_mirror_finer_than_the_lenslets_comes_out_neither_smooth_nor_weak():
    """Through the sensor's modes its coupling read 0.4, and its gain 0.8."""
    found = probed(support.bench(6, {"dm.actuators": 11}), {})[0].summary
    assert found["measured_on"] == "pixels" and found["hysteresis"] == 0 and found["incidence_deg"] < 8
    assert (found["coupling"], found["gain"]) == pytest.approx((0.2, 1), abs=0.03)


def test_pokes_show_the_figure_that_a_flat_wavefront_hides_in_focus(tmp_path):
    keys = {"sh.lenslets": 8, "dm.actuators": 11, "sh.focal_length_m": 20e-3}
    bench = support.bench(6, keys | {f"sh.{key}": value for key, value in LAB["truth.sh"].items()})
    sim = support.simulator(bench, LAB)
    bench, exposures = support.with_reference(bench, sim, tmp_path), [sim.step() for _ in range(6)]
    refined = calibrated(bench, probed(bench, LAB)[0], tmp_path)
    before, after = (support.mean_error(Estimator(one, effort="converged"), sim, exposures) for one in (bench, refined))
    assert after < 0.75 * before
    # With another reference the figure is no longer its own, and is left out.
    support.with_reference(bench, sim, tmp_path)
    np.testing.assert_array_equal(
        *(Estimator(one).update(exposures[0].frame).coefficients_m for one in (bench, refined))
    )


def test_hysteresis_is_measured_and_undone(tmp_path):
    bench, scenario = support.bench(6, {"dm.actuators": 11, "dm.stroke_m": 1e-6}), {"mirror.hysteresis": 0.2}
    fit = probed(bench, scenario)[0]
    told, sim = calibrated(bench, fit, tmp_path), support.simulator(bench, scenario)
    backlashes, actuators, missed, wanted = fit.model.backlashes(told), sim._mirror._actuators, [], []
    for command_m in np.random.default_rng(0).normal(0, 6e-8, (30, 121)).clip(-2e-7, 2e-7):
        wanted.append(actuators.heights_m(command_m).copy())
        missed.append([fit.summary["gain"] * one - wanted[-1] for one in (backlashes.moved(command_m), command_m)])
    assert fit.summary["safe"] and np.std(missed, axis=(0, 2))[0] < 0.4 * np.std(missed, axis=(0, 2))[1]
    assert loop(told, scenario)[0] < 1.15 * loop(bench, {})[0]


def test_without_frames_the_modes_still_give_a_calibration(monkeypatch):
    monkeypatch.setattr(support.DirectLink, "pixels", lambda link: None)
    fit = probed(SQUARE, {"mirror.skirt": 0.4})[0]
    assert fit.summary["safe"] and fit.summary["control_from"] == "measured influence functions"
    assert fit.summary["measured_on"] == "modes" and "no frames came" in fit.summary["warnings"][0]
