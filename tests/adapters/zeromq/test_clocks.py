"""Time is judged right under a clock that is coarse, is set, or is another host's."""

import time

import numpy as np
import pytest

from lecao.adapters.zeromq import freshness
from lecao.adapters.zeromq.freshness import Freshness
from lecao.hil.services.cameras import Stamps
from lecao.wfs.clock import SteadyClock
from lecao.wfs.memory.timeline import Lateness

MS, S = 10**6, 10**9


class Host:
    """Each reading of its counter takes a microsecond."""

    def __init__(self, monkeypatch, tick_ns=1, drift=0.0):
        self.counted_ns, self.set_by_ns, self.tick_ns, self.drift = 3 * MS, 0, tick_ns, drift
        monkeypatch.setattr(time, "perf_counter_ns", lambda: self.wait(1000))
        monkeypatch.setattr(time, "time_ns", lambda: self.true_ns // tick_ns * tick_ns)
        self.now_ns = SteadyClock().now_ns
        monkeypatch.setattr(freshness, "now_ns", self.now_ns)

    @property
    def true_ns(self):
        return 1_700_000_000 * S + round(self.counted_ns * (1 + self.drift)) + self.set_by_ns

    def wait(self, duration_ns):
        self.counted_ns += duration_ns
        return self.counted_ns


def test_punctual_commands_are_not_late_under_a_coarse_clock(monkeypatch):
    host, stamps, lateness, late = Host(monkeypatch, tick_ns=15_625_000), Stamps(), Lateness(), []
    assert abs(host.now_ns() - host.true_ns) < 10_000
    for frame in range(2000):
        taken_ns = stamps.time_ns(host.wait(1700_000) / S - 1e-4, host.now_ns())
        host.wait(300_000)
        late.append(lateness.of(frame, taken_ns, host.now_ns()))
    assert not any(late)


@pytest.mark.parametrize("step_ns", [S, -S])
def test_the_clock_never_steps_and_ends_up_with_the_systems(monkeypatch, step_ns):
    host, times = Host(monkeypatch, drift=3e-5), []
    host.set_by_ns = step_ns
    for _ in range(30_000):
        host.wait(600 * MS)
        times.append(host.now_ns())
    np.testing.assert_allclose(np.diff(times), 600 * MS, rtol=1.1e-4)
    assert abs(times[-1] - host.true_ns) < MS


def verdicts(host, judge, stamp, count=20, **known):
    """For messages at 100 Hz that take a millisecond."""
    found = []
    for _ in range(count):
        host.wait(9 * MS)
        stamp_ns = stamp()
        host.wait(MS)
        found.append(judge.on_time(stamp_ns, **known))
    return found


@pytest.mark.parametrize("step_ns", [S, -S, -3600 * S])
@pytest.mark.parametrize("sender", ["lecao", "system"])
def test_a_step_of_the_hosts_clock_makes_nothing_late(monkeypatch, step_ns, sender):
    host, judge = Host(monkeypatch), Freshness(0.2)
    stamp = host.now_ns if sender == "lecao" else time.time_ns
    assert all(verdicts(host, judge, stamp))
    under_way_ns = stamp()
    host.set_by_ns = step_ns
    assert judge.on_time(under_way_ns) and all(verdicts(host, judge, stamp, 200))
    held_ns = stamp()
    host.wait(S)
    assert not judge.on_time(held_ns) and all(verdicts(host, judge, stamp))


def test_another_hosts_clock_may_differ_and_be_set_back(monkeypatch):
    host, judge = Host(monkeypatch), Freshness(0.2)
    assert all(verdicts(host, judge, lambda: host.true_ns - 4000 * S, follows=True))
    assert all(verdicts(host, judge, lambda: host.true_ns - 4001 * S, follows=True))
    assert not any(verdicts(host, judge, lambda: host.true_ns - 4002 * S))


def test_what_a_stall_held_up_is_late_and_what_follows_is_not(monkeypatch):
    host, judge = Host(monkeypatch), Freshness(0.2)
    assert all(verdicts(host, judge, host.now_ns))
    began_ns = host.now_ns()
    host.wait(60 * S)
    held = [judge.on_time(began_ns + tenth * 100 * MS, follows=True) for tenth in range(1, 601)]
    assert held == [False] * 597 + [True] * 3
