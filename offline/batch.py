"""Independent frames, fitted side by side."""

import queue
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

from ..wfs import Bench, Estimate, Estimator, InputError
from ..wfs.arrays import Numbers
from ..wfs.bench.raw_frames import used_part
from ..wfs.chores import Chores
from ..wfs.compiled.foreman import SURELY_PAYING
from ..wfs.compiled.team import spare_cores, usable_cores
from ..wfs.realtime.pipeline import Pipeline, Shot
from ..wfs.realtime.solvers import Solvers

_FRAMES_FOR_EACH = 8
"""Thread, at a time: enough to even out their work, and few enough to keep in memory."""
_MOST_THREADS = 8
"""The part of a fit that needs the interpreter leaves no more for them to do."""
PATIENCE_S = 1.0
"""Spent on single frames, before each thread is given solvers of its own, which takes about as long."""


class BatchEstimator(Estimator):
    """A converged fit of a point source owes nothing to the frames before, except for the conditions that they showed.

    So a frame that raises no doubt may be fitted by any thread, and the results are those of fitting them in turn.
    """

    def __init__(self, bench: Bench, threads: int | None) -> None:
        super().__init__(bench, effort="converged", threads=threads)
        self._hands = min(threads or spare_cores(), usable_cores(), _MOST_THREADS)
        self._idle: queue.SimpleQueue[Pipeline] = queue.SimpleQueue()
        self._copied: Pipeline | None = None
        self._spent_s = 0.0

    def update_each(self, frames: Iterable[Numbers]) -> Iterator[Estimate | InputError]:
        """In order. A frame that `update` would refuse gives its error."""
        waiting = iter(frames)
        with ThreadPoolExecutor(self._hands) as pool:
            while some := list(islice(waiting, _FRAMES_FOR_EACH * self._hands if (shared := self._staffed()) else 1)):
                for frame, found in zip(some, list(pool.map(self._beside, some)) if shared else [None], strict=True):
                    yield found if found and self._copied is self._pipeline else self._in_turn(frame)

    def _staffed(self) -> bool:
        pipeline = self._pipeline
        if pipeline is None or self._copied is pipeline:
            return pipeline is not None
        # A large sensor's single frame keeps every thread busy, with one set of solvers in memory.
        if self._hands < 2 or self._spent_s < PATIENCE_S or len(pipeline.conditions.layout) >= SURELY_PAYING:
            return False
        self._idle, self._copied, self._spent_s = queue.SimpleQueue(), pipeline, 0.0
        for _ in range(self._hands):
            alone = replace(self._task, threads=1, chores=Chores())
            self._idle.put(Pipeline(pipeline.conditions, Solvers(pipeline.solvers.conditions, alone)))
        return True

    def _beside(self, frame: Numbers) -> Estimate | None:
        """None for a frame that is in any way unusual."""
        pipeline = self._idle.get()
        try:
            pipeline.solvers.reset()
            estimate, doubtful = pipeline.run(Shot(used_part(frame, self.bench.sh, "the frame")))
        except InputError:
            return None
        finally:
            self._idle.put(pipeline)
        return estimate if estimate.valid and not doubtful else None

    def _in_turn(self, frame: Numbers) -> Estimate | InputError:
        start, proven = time.perf_counter(), self._proven
        self.reset()
        try:
            return self.update(frame)
        except InputError as problem:
            return problem
        finally:
            self._spent_s += (time.perf_counter() - start) * proven
