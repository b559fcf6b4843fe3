import numpy as np
import pytest
from scipy import signal

import support
from lecao.adapters import LoopState
from lecao.hil import Controller
from lecao.hil.services.closed_loop import close_loop
from lecao.wfs import Estimator
from lecao.wfs.bench.limits import Limits
from lecao.wfs.model.mirror_matrices import MirrorModel

LIMITS = {"dm.stroke_m": 1e-6, "dm.slew_m": 5e-8, "dm.neighbour_m": 2e-7, "dm.total_m": 2e-5}
BENCH = support.bench(4, LIMITS | {"modes.count": 20})
FREE = support.bench(4, {"modes.count": 20})


def run_linear(controller, disturbances, sign=1, noise=0.0, delay=2, lost=()):
    """A perfect sensor, and a mirror with `sign` times its modelled response. Returns the true residuals."""
    made, random, residuals = [0.0] * 9, np.random.default_rng(0), []
    whole, part, first = int(delay), delay % 1, controller._frame + 1
    for frame, disturbance in enumerate(disturbances, first):
        residuals.append(disturbance + sign * ((1 - part) * made[-whole] + part * made[-whole - 1]))
        if frame not in lost:
            controller.update(residuals[-1] + noise * random.normal(size=20), frame=frame)
        made.append(controller.mirror.interaction @ controller.command_m)
    return np.array(residuals)


def drifting(frames, seed=0):
    """[frame, mode]: smooth in time, and weaker in the finer modes."""
    white = np.random.default_rng(seed).normal(size=(frames + 400, 20))
    return signal.lfilter([1], [1, -1.94, 0.9425], white, axis=0)[400:] * np.geomspace(2e-9, 3e-10, 20)


@pytest.mark.parametrize("seed", range(5))
def test_no_input_gives_an_unsafe_command(seed):
    random, controller, previous = (
        np.random.default_rng(seed),
        Controller(BENCH, 1 if seed % 2 else None),
        np.zeros((9, 9)),
    )
    reached = np.zeros(4)
    for _ in range(600):
        modes = random.normal(size=20) * 10.0 ** random.integers(-9, -3) + 3e-6 * (np.arange(20) == 12 + seed)
        choices = [modes] * 8 + [None, modes * np.nan, modes * np.inf, modes[:7], modes * 1e30]
        controller.close()
        command = (
            controller.update(choices[random.integers(len(choices))]).astype(np.float32).astype(float).reshape(9, 9)
        )
        steps = max(np.abs(np.diff(command, axis=axis)).max() for axis in (0, 1))
        used = np.array([np.abs(command).max(), np.abs(command - previous).max(), steps, np.abs(command).sum()]) / list(
            LIMITS.values()
        )
        assert (used <= 1).all()
        previous, reached = command, np.maximum(reached, used)
    assert (reached[1:3] > 0.9).all()


def test_each_limit_binds_and_is_recognised():
    limits, flat, spike = Limits(BENCH), np.zeros(81), np.eye(81)[40]
    assert "finite" in limits.breach(flat + np.nan, flat) and limits.breach(1e-7 * spike, flat) == "slew"
    held = {"stroke": 2e-6 * spike, "neighbour difference": 3e-7 * spike, "total drive": flat + 5e-7, "": 1e-8 * spike}
    assert [limits.breach(shape, shape) for shape in held.values()] == list(held)
    assert np.abs(limits.bounded(flat + 1)).sum() == pytest.approx(2e-5, rel=1e-5)
    assert Limits(support.bench(4)).bounded(spike).max() == pytest.approx(2e-6, rel=1e-5)


@pytest.mark.parametrize("gain", [0.4, None])
def test_neither_law_winds_up(gain):
    def frames_to_recover(frames_at_the_limit):
        push = 2e-6 * np.eye(20)[0]
        residuals = run_linear(Controller(BENCH, gain), [push] * frames_at_the_limit + [0.02 * push] * 80)[
            frames_at_the_limit:
        ]
        return np.argmax(np.linalg.norm(residuals, axis=1) < 1e-8)

    soon, late = frames_to_recover(100), frames_to_recover(600)
    # A predictor's filters differ with what it has seen.
    assert 0 < soon < 40 and 0 < late < 40 and (soon == late or gain is None)


def test_without_estimates_it_holds_then_flattens_then_resumes():
    controller, disturbance = Controller(BENCH), 1e-7 * np.eye(20)[2]
    run_linear(controller, [disturbance] * 40)
    shape = controller.command_m
    assert all((controller.update(None, "dark") == shape).all() for _ in range(20)) and (
        controller.state,
        controller.reason,
    ) == (LoopState.HOLDING, "dark")
    sizes = [np.abs(controller.update(None)).max() for _ in range(60)]
    assert (np.diff(sizes) <= 0).all() and sizes[25] > 0 == sizes[-1] and controller.state == LoopState.FLAT
    assert (
        np.linalg.norm(run_linear(controller, [disturbance] * 40)[-1]) < 1e-8 and controller.state == LoopState.CLOSED
    )


def test_divergence_opens_the_loop_until_it_is_closed_again():
    controller, disturbances = Controller(BENCH), [2e-8 * np.eye(20)[2]] * 300
    run_linear(controller, disturbances, sign=-1)
    assert controller.state == LoopState.FLAT and "diverged" in controller.reason and not controller.command_m.any()
    controller.close()
    assert np.linalg.norm(run_linear(controller, disturbances)[-1]) < 2e-9 and controller.state == LoopState.CLOSED


@pytest.mark.parametrize("gain", [0.6, None])
def test_a_misregistered_loop_retreats_to_the_modes_that_it_can_correct(gain):
    bench = support.bench(6)
    sim, controller = support.simulator(bench, {"mirror.shift_actuators": (1.2, 0)}, False), Controller(bench, gain)
    closed = close_loop(sim, Estimator(bench), controller, 200).residual_rad2[100:]
    sim.restart()
    opened = [sim.step().residual_rad2 for _ in range(200)][100:]
    assert controller.state == LoopState.CLOSED and "lower gain and" in controller.reason
    assert np.mean(closed) < 0.5 * np.mean(opened)


def test_a_retreat_ends_when_its_cause_does():
    controller, waves = Controller(FREE, 0.4), drifting(1500)
    run_linear(controller, waves[:80], sign=np.where(np.arange(20) < 12, 1, -1))
    assert controller.state == LoopState.CLOSED and "modes" in controller.retreat
    assert run_linear(controller, waves[80:])[-200:].var() < 0.25 * waves[-200:].var() and not controller.retreat


@pytest.mark.parametrize("gain", [0.3, 0.6, None])
def test_a_new_vibration_or_a_jump_does_not_open_the_loop(gain):
    controller, waves = Controller(FREE, gain), np.zeros((700, 20))
    waves[100:, 0] = 2e-7 * np.sin(0.7 * np.arange(600))
    waves[400:, 5:9] += 1e-7
    run_linear(controller, waves, noise=1e-9)
    assert controller.state == LoopState.CLOSED


def test_vibration_lines_are_found_and_rejected():
    frames, waves = np.arange(700), drifting(700)
    lines = 1e-7 * np.sin(2 * np.pi * np.outer([0.08, 0.21, 0.13], frames)) * (frames > 150)
    waves[:, 0] += lines[0] + lines[1]
    waves[:, 3] += lines[2]
    assert run_linear(Controller(FREE), waves, noise=1e-9)[400:, [0, 3]].var(axis=0).sum() < 0.05 * 1.5e-14


@pytest.mark.parametrize(("delay", "response"), [(1, 1), (2, 1.1), (2.5, 0.9), (4, 1)])
def test_the_default_law_finds_the_delay_and_beats_every_integrator(delay, response):
    waves, controller, lost = drifting(900), Controller(FREE), range(50, 900, 97)

    def left(own):
        return run_linear(own, waves, response, 2e-9, delay, lost)[400:].var()

    assert left(controller) < 0.9 * min(left(Controller(FREE, gain)) for gain in (0.2, 0.3, 0.45, 0.6, 0.9))
    assert controller.delay_frames == pytest.approx(delay, abs=0.25) and not controller.retreat


def test_a_gain_means_the_plain_integrator():
    controller, modes = Controller(FREE), 1e-8 * np.cos(np.arange(20))
    controller.set_gains([0.3])
    step = -0.3 * controller.mirror.control @ modes
    commands = [controller.update(modes) for _ in range(3)]
    np.testing.assert_allclose(commands, np.outer([1, 1.99, 2.9701], step), atol=1e-13)


def test_modal_gains_from_telemetry_beat_any_single_gain():
    bench = support.bench(4, {"modes.count": 20})
    waves = np.cumsum(np.random.default_rng(1).normal(size=(1500, 20)), axis=0) * np.geomspace(8e-9, 1e-10, 20)
    controller = Controller(bench, gain=0.2)
    run_linear(controller, waves, noise=6e-9)
    gains = controller.gain_search()()
    controller = Controller(bench, 0.2)
    controller.set_gains(gains)
    best_single = min(
        run_linear(Controller(bench, gain), waves, noise=6e-9)[50:].var() for gain in (0.1, 0.2, 0.3, 0.4, 0.5)
    )
    assert (
        gains[0] > 0.35 > 0.1 > gains[-1] and run_linear(controller, waves, noise=6e-9)[50:].var() < 0.85 * best_single
    )


def test_the_loop_closes_on_granulation_better_than_correlation():
    bench = support.bench(6, support.SCENE_SENSOR | {"modes.basis": "dm"})
    sim, mirror = support.simulator(bench, support.GRANULATION, independent=False), MirrorModel.of(bench)
    tilts = np.array([sim.telescope.zernikes({noll: 1}).ravel() for noll in (2, 3)])

    def residual(method, gain):
        sim.restart()
        maps = close_loop(sim, Estimator(bench, method), Controller(bench, gain, mirror=mirror), 60).recent_opd_m[2:]
        return np.mean(
            [
                sim.telescope.variance(
                    opd.ravel()
                    - tilts @ (opd * sim.telescope.transmission).ravel() / sim.telescope.transmission.sum() @ tilts
                )
                for opd in maps
            ]
        )

    assert residual("lec", 0.4) < 0.7 * min(residual("centroid", gain) for gain in (0.2, 0.35, 0.5))


def test_gains_from_telemetry_suit_the_measured_delay_and_not_the_described_one():
    controller, waves = Controller(FREE), drifting(1400)
    run_linear(controller, waves[:900], noise=1e-10, delay=4)
    controller.set_gains(gains := controller.gain_search()())
    assert controller.mirror.delay_frames == 2 and 0.2 < gains.max() < 0.32
    assert run_linear(controller, waves[900:], delay=4)[100:].var() < 0.5 * waves[900:].var() and not controller.retreat


def test_the_delay_is_measured_again_after_a_retreat_that_blinded_the_sensor():
    controller, waves = Controller(FREE), drifting(400)
    run_linear(controller, waves[:300], noise=1e-9)
    for disturbance in waves[300:]:  # the mirror's sign is reversed, until the harm begins to show
        controller.update(disturbance - controller.mirror.interaction @ controller.shape_m)
        if controller._guard._harmful > 2:
            break
    assert not (controller.tuning or controller.retreat)
    for _ in range(25):
        controller.update(None)
    assert controller.tuning and controller.retreat


def test_only_a_divergence_counts_as_one_whatever_the_words():
    controller = Controller(BENCH)
    controller.update(None, "the loop diverged, says the camera")
    assert not controller.diverged
    controller.flatten("the loop diverged, I think")
    assert not controller.diverged
    controller.close()
    run_linear(controller, [2e-8 * np.eye(20)[2]] * 300, sign=-1)
    assert controller.diverged
    controller.flatten()
    assert not controller.diverged


def test_a_frames_shape_is_known_once_a_command_has_reached_it_and_never_in_an_open_loop():
    controller, modes = Controller(FREE, 0.5), np.full(20, 1e-8)
    first = controller.update(modes, frame=10)
    assert controller.shape_seen_by(11) is None and controller.shape_seen_by(3) is None
    np.testing.assert_array_equal(controller.shape_seen_by(12), first.astype(np.float32))
    controller.open()
    controller.update(modes, frame=11)
    assert controller.shape_seen_by(13) is None
