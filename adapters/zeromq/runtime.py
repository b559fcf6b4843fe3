"""What every long-running process needs: a clean stop, steady timing, and work kept off the hot path."""

import gc
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ...wfs.background.errands import Errands
from ...wfs.background.workshop import workshop
from ...wfs.errors import InputError
from .requests import Request

if sys.platform == "win32":
    from . import windows

PARENT_PIPE = "LECAO_STOP_WITH_PARENT"
_Result = TypeVar("_Result")
errands = Errands("lecao errands")
"""For requests that wait for another process."""
_SWITCH_S = 5e-5
"""The longest that a frame should wait for the interpreter while another thread has it."""


def stop_on_signals() -> threading.Event:
    """Set by Ctrl-C, SIGTERM or a closed terminal, and, in a process that lecao started, when its parent has gone."""
    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: stop.set())
    if sys.platform == "win32":
        windows.stop_when_console_closes(stop)

    def watch_parent() -> None:
        if sys.platform == "win32":
            windows.wait_for_end_of_input()
        else:
            while os.read(0, 64):
                pass
        stop.set()

    if os.environ.get(PARENT_PIPE):
        threading.Thread(target=watch_parent, daemon=True).start()
    return stop


def claim_processor(cpu: int | None, priority: int | None) -> None:
    """Pin the calling thread, and give it real-time priority."""
    try:
        if sys.platform == "win32":
            windows.claim(cpu, priority is not None)
        else:
            if cpu is not None:
                os.sched_setaffinity(0, {cpu})
            if priority is not None:
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    except AttributeError as error:
        raise InputError("CPU pinning and real-time priority need Linux or Windows") from error
    except PermissionError as error:
        raise InputError("real-time priority needs CAP_SYS_NICE or an rtprio limit (ulimit -r)") from error
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot use CPU {cpu} with priority {priority}: {error}") from error


def settle() -> None:
    """Call when set-up is done. Loops make no reference cycles, so the collector has nothing left to do."""
    threadpool_limits(1)
    sys.setswitchinterval(_SWITCH_S)
    errands.start()
    workshop().stand_by()
    gc.collect()
    gc.freeze()


class Pacer:
    """Keeps a rate on the wall clock, and counts the ticks that passed before they were waited for."""

    def __init__(self, rate_hz: float) -> None:
        if not 0 < rate_hz < 1e6:
            raise InputError(f"a rate must be between 0 and 1,000,000 Hz, not {rate_hz}")
        self._period, self._start = 1 / rate_hz, time.perf_counter()
        self.tick = -1
        self.missed = 0

    def wait(self) -> int:
        """Sleep until the next tick, and return its number."""
        if self.tick < 0:
            self._start = time.perf_counter()
        elapsed = time.perf_counter() - self._start
        tick = max(self.tick + 1, int(elapsed / self._period))
        self.missed += tick - self.tick - 1
        self.tick = tick
        time.sleep(max(0.0, tick * self._period - elapsed))
        return tick


class Timings:
    """The last few thousand durations."""

    def __init__(self) -> None:
        self._seconds: deque[float] = deque(maxlen=2000)
        self.add = self._seconds.append

    def summary(self) -> dict[str, float]:
        """Percentiles of the latest, in microseconds."""
        return percentiles_us(self._seconds)


def percentiles_us(seconds: Iterable[float]) -> dict[str, float]:
    """The median and the tail; empty if there are no times."""
    values = np.fromiter(seconds, float) * 1e6
    if not len(values):
        return {}
    return dict(zip(("p50", "p99", "p99.9"), np.percentile(values, [50, 99, 99.9]).round(1).tolist(), strict=True))


def when_done(order: Future[_Result], finish: Callable[[_Result], Request]) -> Callable[[], Request | None]:
    """A function for the loop to poll, which calls `finish` there once the order is done."""

    def poll() -> Request | None:
        if not order.done():
            return None
        if error := order.exception():  # whatever a request does, the loop must go on
            raise InputError(str(error)) from error
        return finish(order.result())

    return poll
