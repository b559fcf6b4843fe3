"""Backlashes, beside their definition."""

import numpy as np
import pytest

from lecao.wfs.bench.hysteresis import Backlashes, Hysteresis

HYSTERESIS = Hysteresis(np.array([0.1, 0.3, 0.8]), np.array([0.1, 0.25, 0.15]))


def test_the_surface_is_a_weighted_sum_of_play_operators():
    backlashes, plays = Backlashes(HYSTERESIS, 4), np.zeros((3, 4))
    for command in np.random.default_rng(0).normal(0, 0.6, (50, 6)):
        plays = plays.clip(command[:4] - HYSTERESIS.slacks_m[:, None], command[:4] + HYSTERESIS.slacks_m[:, None])
        surface = backlashes.moved(command)
        np.testing.assert_allclose(surface[:4], 0.5 * command[:4] + HYSTERESIS.shares @ plays, atol=1e-12)
        np.testing.assert_array_equal(surface[4:], command[4:])


@pytest.mark.parametrize("step", [0.05, 0.5, 3])
def test_any_surface_can_be_commanded_from_any_past(step):
    backlashes = Backlashes(HYSTERESIS, 5)
    for wanted in np.cumsum(np.random.default_rng(0).normal(0, step, (100, 5)), axis=0):
        np.testing.assert_allclose(backlashes.moved(backlashes.command_for(wanted)), wanted, atol=1e-12)


def test_a_swing_settles_where_it_is_said_to():
    backlashes, command = Backlashes(HYSTERESIS, 3), np.array([0.05, -0.4, 2.0])
    ends = [backlashes.moved(sign * command) for sign in (1, -1, 1)]
    np.testing.assert_allclose((ends[2] - ends[1]) / 2, HYSTERESIS.swing_m(command))
