import numpy as np
import pytest

import support
from lecao.wfs.bench.lenslet_layout import grid_shape
from lecao.wfs.compiled.team import ALONE
from lecao.wfs.memory.flow import Flow
from lecao.wfs.memory.mirror_phase import MirrorPhase
from lecao.wfs.memory.timeline import Lateness, Timeline
from lecao.wfs.model.lenslet_channels import TRACKING, LensletModel
from lecao.wfs.model.mirror_matrices import influences_of
from lecao.wfs.model.ties import cell_points, sample_points
from lecao.wfs.survey.conditions import nominal_layout


def model_of(bench):
    return LensletModel(nominal_layout(bench, None, grid_shape(bench)), TRACKING["realtime"])


@pytest.mark.parametrize(
    ("frame", "delay", "expected"), [(12, 2, 10), (13, 2, 20), (13, 2.25, 17.5), (14, 2, 25), (15, 2, 40), (99, 1, 40)]
)
def test_a_frame_sees_the_mean_of_the_shapes_held_during_it(frame, delay, expected):
    timeline = Timeline()
    for answered, height in ((10, 10.0), (11, 20.0), (12.9, 30.0), (12.75, 40.0)):
        timeline.add(answered, np.array([height]))
    assert timeline.seen_by(frame, delay) == pytest.approx([expected])
    assert timeline.seen_by(11, 2) is None


def test_lateness_is_in_frames_whatever_the_clocks_differ_by():
    lateness, latencies_ms = Lateness(), [7000.3, 7000.35, 7000.25, 7000.3, 7003.3, 7000.3]
    found = [lateness.of(k, 2_000_000 * (k + 1), int(1e6 * (2 * (k + 1) + ms))) for k, ms in enumerate(latencies_ms)]
    assert found == pytest.approx([0, 0, 0, 0, 1.5, 0], abs=0.05)


@pytest.mark.parametrize("grid", ["square", "hexagonal"])
@pytest.mark.parametrize("wind", [(0.013, -0.02), (-0.21, 0.08)])
def test_the_flow_moves_a_wave_as_the_wind_does_and_what_is_forgotten_fades(grid, wind):
    model = model_of(support.bench(6, {"sh.grid": grid}))
    points, flow = (
        model.layout.centres[:, None] + model.basis.points,
        Flow(model, model.basis.count * model.padded_count, ALONE),
    )

    def wave(frames):
        return np.sin((points - frames * np.array(wind)) @ [2.0, -3.0]) @ model.basis.projector.T

    flow.set_wind(wind)
    state, inner = model.flatten(wave(0)).astype(np.float32), np.hypot(*model.layout.centres.T) < 1.6
    for _ in range(3):
        flow.carry(state, state)
    assert np.linalg.norm((model.unflatten(state) - wave(3))[inner]) < 0.04 * np.linalg.norm((wave(3) - wave(0))[inner])
    state = model.flatten(np.random.default_rng(0).normal(size=wave(0).shape)).astype(np.float32)
    for _ in range(1000):
        flow.carry(state, state)
        state *= 0.99  # no memory keeps more
    assert np.abs(model.unflatten(state)[:, 1:]).max() < 0.1


def test_the_known_phase_is_the_simulated_mirrors():
    bench = support.bench(6, {"dm.coupling": 0.3})
    model, sim = model_of(bench), support.simulator(bench, {"atmosphere.enabled": False})
    command = 1e-7 * np.random.default_rng(0).normal(size=169)
    state = MirrorPhase(model, influences_of(bench), model.basis.count * model.padded_count, ALONE).of(command)
    sim.command(command)
    true, lit = sim.step().opd_m * 2 * np.pi / 600e-9, sim.telescope.transmission == 1
    drawn = sample_points(model, cell_points(len(lit), 1) * model.layout.across, lit).image(model.unflatten(state))
    assert (drawn - true)[lit].std() < 0.01 * true[lit].std()
