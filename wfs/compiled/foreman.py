"""How many threads share a frame."""

import statistics
import time

from .simd import LANES
from .team import spare_cores, team_of, wake

_GROUPS_PER_THREAD, _MOST_THREADS = 3, 8
"""With fewer groups of lanes each, or more threads, handing out the work costs what it saves."""
SURELY_PAYING = 320
"""Lenslets. With fewer it depends on how close the cores are, what else they do, and how often frames come."""
_COMPARED, _WARMING = 9, 5
"""Frames of each kind whose medians are compared, and those before them in which the caches fill."""
_FIRST_TERM, _LONGEST_TERM = 32, 512
"""Frames between trials."""
_WORTH_IT = 0.93
"""Of the time alone."""


class Foreman:
    """Given `threads`, it uses them. Otherwise it times a small team against one thread, now and then."""

    def __init__(self, lenslets: int, threads: int | None) -> None:
        self.team = team_of(threads or min(-(-lenslets // LANES) // _GROUPS_PER_THREAD, _MOST_THREADS, spare_cores()))
        self._in_doubt = not threads and self.team.members > 1 and lenslets < SURELY_PAYING
        self._working, self._term, self._frame, self._started = 0, _FIRST_TERM, 0, 0.0
        self._times: list[float] = []
        self._employ(1 if self._in_doubt else self.team.members)

    def _employ(self, members: int) -> None:
        self._working = self.team.working[0] = members

    def prepare(self) -> None:
        """Start the threads now."""
        if self.team.members > 1:
            wake(self.team.members)

    def begin(self) -> None:
        """Before a frame."""
        self._started = time.perf_counter()
        if self._working > 1:
            wake(self._working)

    def end(self) -> None:
        """After a frame that was fitted."""
        self._frame += self._in_doubt
        if self._frame <= self._term - _COMPARED:
            return
        self._times.append(time.perf_counter() - self._started)
        if self._frame == self._term:
            self._employ(1 if self._working > 1 else self.team.members)
        elif self._frame == self._term + _WARMING + _COMPARED:
            before, now = statistics.median(self._times[:_COMPARED]), statistics.median(self._times[-_COMPARED:])
            together, alone = (now, before) if self._working > 1 else (before, now)
            chosen = self.team.members if together < _WORTH_IT * alone else 1
            self._term = _FIRST_TERM if chosen == self._working else min(2 * self._term, _LONGEST_TERM)
            self._frame, self._times = 0, []
            self._employ(chosen)
