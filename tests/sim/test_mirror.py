import numpy as np
import pytest

import support
from lecao.sim.actuators import Actuators
from lecao.sim.scenario import Mirror


def test_hysteresis_has_the_stated_width_and_keeps_the_stroke():
    actuators, sweep = Actuators(Mirror(hysteresis=0.1), 1, 1e-6), np.linspace(-1e-6, 1e-6, 41)[:, None]
    _, down, up = (np.ravel([actuators.heights_m(one) for one in way]) for way in (sweep, sweep[::-1], sweep))
    assert [down[20] - up[20], up[-1], down[-1]] == pytest.approx([2e-7, 1e-6, -1e-6], rel=0.01)


def test_creep_adds_its_share_in_each_decade():
    actuators = Actuators(Mirror(creep=0.02), 1, 1e-6)
    heights = np.ravel([actuators.heights_m(np.ones(1)) for _ in range(1000)])
    assert np.diff(heights[[9, 99, 999]]) == pytest.approx(0.02, rel=0.1)


def test_a_fraction_of_delay_and_a_gain_show_in_a_step():
    faults = {"atmosphere.enabled": False, "mirror.delay_frames": 2.25, "mirror.gain": 0.9}
    sim = support.simulator(support.bench(4), faults)
    sim.step()
    heights = [sim.step(1e-7 * np.eye(81)[40]).opd_m.max() for _ in range(4)]
    assert heights == pytest.approx(1.8e-7 * np.array([0, 0.75, 1, 1]), rel=0.02, abs=1e-12)


def test_a_vibration_has_its_size_and_frequency():
    line = {"noll": 3, "rms_m": 600e-9 / (2 * np.pi), "cycles_per_frame": 0.125, "from_frame": 2}
    sim = support.simulator(support.bench(4), {"atmosphere.enabled": False, "aberrations.vibrations": [line]})
    assert [sim.step().residual_rad2 for _ in range(7)] == pytest.approx([0, 0, 0, 1, 2, 1, 0], abs=0.02)
