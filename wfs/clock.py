"""The time of day, from a clock that is precise and cannot step. Durations are `time.perf_counter`'s.

The system's time of day can be set, and on Windows before Python 3.13 both it and `time.monotonic` tick at 15.6 ms.
"""

import time

_STEERED_EVERY_NS = 10**9
_MOST_STEERING = 1e-4
"""Seconds a second: above a quartz's error, and too little to show in any interval."""
_LONGEST_TICK_NS = 20 * 10**6


def system_ns() -> int:
    """The system's own time since 1970, with its ticks and steps."""
    return time.time_ns()  # noqa: TID251


class SteadyClock:
    """It starts at the system's time, and then follows that only by running a little fast or slow."""

    def __init__(self) -> None:
        # A coarse clock is right at the moment when it ticks.
        began_ns, first_ns = time.perf_counter_ns(), system_ns()
        while (time_ns := system_ns()) == first_ns and time.perf_counter_ns() < began_ns + _LONGEST_TICK_NS:
            pass
        self._course = time.perf_counter_ns(), time_ns, 0
        self._tick_ns = round(time.get_clock_info("time").resolution * 1e9)

    def now_ns(self) -> int:
        """Since 1970."""
        counted_ns, time_ns, behind_ns = self._course
        elapsed_ns = time.perf_counter_ns() - counted_ns
        most_ns = int(_MOST_STEERING * elapsed_ns)
        time_ns += elapsed_ns + max(-most_ns, min(behind_ns, most_ns))
        if elapsed_ns > _STEERED_EVERY_NS:
            behind_ns = system_ns() - time_ns
            # Its reading is up to a tick old.
            self._course = counted_ns + elapsed_ns, time_ns, max(behind_ns, min(behind_ns + self._tick_ns, 0))
        return time_ns


now_ns = SteadyClock().now_ns
