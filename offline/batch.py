"""Independent frames, fitted side by side."""

import queue
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import replace
from itertools import islice

from ..wfs import Bench, Estimate, Estimator, InputError
from ..wfs.arrays import Numbers
from ..wfs.bench.raw_frames import used_part
from ..wfs.compiled.team import spare_cores, usable_cores
from ..wfs.realtime.history import History, Shot
from ..wfs.realtime.step import Status, sense
from ..wfs.realtime.supervisor import State
from ..wfs.reconstructor.reconstructor import reconstructor_of

_MANY_LENSLETS = 320
"""One frame of so many keeps every thread busy, with one reconstructor in memory."""
_FRAMES_FOR_EACH = 8
"""Thread, at a time: enough to even out their work, and few enough to keep in memory."""
_MOST_THREADS = 8
"""The part of a fit that needs the interpreter leaves no more for them to do."""
PATIENCE_S = 1.0
"""Spent on single frames, before each thread is given a reconstructor of its own, which takes about as long."""


class BatchEstimator(Estimator):
    """A converged fit of a point source owes nothing to the frames before, except for the conditions that they showed.

    So a frame that raises no doubt may be fitted by any thread, and the results are those of fitting them in turn.
    """

    def __init__(self, bench: Bench, threads: int | None) -> None:
        super().__init__(bench, effort="converged", threads=threads)
        self._hands = min(threads or spare_cores(), usable_cores(), _MOST_THREADS)
        self._idle: queue.SimpleQueue[History] = queue.SimpleQueue()
        self._copied: History | None = None
        self._spent_s = 0.0

    def update_each(self, frames: Iterable[Numbers]) -> Iterator[Estimate | InputError]:
        """In order. A frame that `update` would refuse gives its error."""
        waiting = iter(frames)
        with ThreadPoolExecutor(self._hands) as pool:
            while some := list(islice(waiting, _FRAMES_FOR_EACH * self._hands if (shared := self._staffed()) else 1)):
                for frame, found in zip(some, list(pool.map(self._beside, some)) if shared else [None], strict=True):
                    yield found if found and self._copied is self._supervisor.history else self._in_turn(frame)

    def _staffed(self) -> bool:
        history = self._supervisor.history
        if history is None or self._supervisor.state is State.STARTING:
            return False
        if self._copied is history:
            return True
        if self._hands < 2 or self._spent_s < PATIENCE_S or len(history.conditions.layout) >= _MANY_LENSLETS:
            return False
        self._idle, self._copied, self._spent_s = queue.SimpleQueue(), history, 0.0
        for _ in range(self._hands):
            alone = replace(history.reconstructor.model, task=replace(self._task, threads=1))
            own = History(reconstructor_of(alone), history.conditions)
            own.watch = copy(history.watch)
            self._idle.put(own)
        return True

    def _beside(self, frame: Numbers) -> Estimate | None:
        """None for a frame that is in any way unusual."""
        history = self._idle.get()
        try:
            history.interrupt()
            estimate, status = sense(history, Shot(used_part(frame, self.bench.sh, "the frame")))
        except InputError:
            return None
        finally:
            self._idle.put(history)
        return estimate if status is Status.CALM else None

    def _in_turn(self, frame: Numbers) -> Estimate | InputError:
        start, proven = time.perf_counter(), self._supervisor.state is not State.STARTING
        self.reset()
        try:
            return self.update(frame)
        except InputError as problem:
            return problem
        finally:
            self._spent_s += (time.perf_counter() - start) * proven
