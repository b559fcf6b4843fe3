"""How an estimator is run when its frames come from another process."""

import math
import time

from ...wfs import Bench
from ...wfs.compiled.team import spare_cores

_LEISURELY_S = 0.5
"""A frame that comes so long after the last is not of a running loop, and can wait for the best answer."""
_LARGE = 20
"""Lenslets across, beyond which a frame's fit is most of a loop's work."""


class Pace:
    """Whether frames come on a clock of their own, so that none may wait for slow work."""

    def __init__(self) -> None:
        self._came_at = -math.inf

    def hurried(self, lock_step: bool = False) -> bool:
        """For a frame that has just come."""
        before, self._came_at = self._came_at, time.perf_counter()
        return not lock_step and self._came_at - before < _LEISURELY_S


def threads_beside_others(bench: Bench, threads: int | None) -> int | None:
    """What was asked for; else one on a small machine, whose second core the messages and the other processes need."""
    return threads or (None if spare_cores() > 2 or bench.lenslets_across > _LARGE else 1)
