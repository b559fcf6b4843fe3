"""Slow work beside a running loop: on a thread of its own, which stands still while a frame is under way."""

import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_SLICE_S = 5e-5
"""What slow work gets after each frame, even if the next has begun: frames that never pause must not starve it."""
_LONGEST_WAIT_S = 0.02
"""A frame that takes longer may be waiting for a lock that the slow work holds."""


class _Frames:
    """`with frame_under_way:` keeps slow work from the interpreter, which it would otherwise take at every kernel."""

    def __init__(self) -> None:
        self._under_way, self._free_until = 0, 0.0
        self._waiting: list[threading.Lock] = []

    def __enter__(self) -> None:
        self._under_way += 1

    def __exit__(self, *problem: object) -> None:
        self._under_way -= 1
        while self._waiting and not self._under_way:
            self._waiting.pop().release()

    def give_way(self, *event: object) -> None:
        """As a profile function, it is asked at every call and return."""
        if self._under_way and time.perf_counter() > self._free_until:
            bell = threading.Lock()
            bell.acquire()
            self._waiting.append(bell)
            rung = not self._under_way or bell.acquire(timeout=_LONGEST_WAIT_S)
            self._free_until = time.perf_counter() + (_SLICE_S if rung else _LONGEST_WAIT_S)


frame_under_way = _Frames()


class Background:
    """One thread that does what it is given, in turn. It lives as long as this object."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        self._process = 0

    def __del__(self) -> None:
        self._queue.put(None)

    def staff(self) -> None:
        """Start the thread now, which takes longer than a frame may."""
        if self._process != os.getpid():
            self._process = os.getpid()
            threading.Thread(target=_serve, args=(self._queue,), name="lecao chores", daemon=True).start()

    def begin(self, work: Callable[[], _Result]) -> Future[_Result]:
        """The future gets what `work` returns or raises."""
        future: Future[_Result] = Future()
        self.staff()
        self._queue.put((work, future))
        return future


def _serve(orders: "queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]") -> None:
    sys.setprofile(frame_under_way.give_way)
    while order := orders.get():
        try:
            order[1].set_result(order[0]())
        except Exception as error:  # it belongs to whoever asks for the result
            order[1].set_exception(error)
        del order


class Chores:
    """Does work on the spot or, for a thread that is in a hurry, in the background."""

    def __init__(self) -> None:
        self.hurrying_thread = 0
        """Its identity, if there is one. The work that it has ordered is itself in no hurry."""
        self.background = Background()
        self._ordered: dict[Hashable, Future[Any]] = {}

    @property
    def hurried(self) -> bool:
        """Whether the caller is that thread."""
        return self.hurrying_thread == threading.get_ident()

    def result(self, key: Hashable, work: Callable[[], _Result]) -> _Result | None:
        """What `work` gives or raises. In a hurry None, until it is done and is asked for again under the same key."""
        if not self.hurried:
            ordered = self._ordered.pop(key, None)
            return ordered.result() if ordered else work()
        if key not in self._ordered:
            self._ordered[key] = self.background.begin(work)
        return self._ordered.pop(key).result() if self._ordered[key].done() else None

    def fill(self, store: dict[Any, _Result], key: Hashable, work: Callable[[], _Result]) -> _Result | None:
        """`store[key]`, which `work` gives if it is missing. In a hurry None, until that is done."""
        if key in store:
            return store[key]
        if not self.hurried:
            return store.setdefault(key, work())
        self._ordered = {other: one for other, one in self._ordered.items() if not (one.done() and _filled(one))}
        self.result((id(store), key), lambda: store.update({key: work()}))
        return store.get(key)


def _filled(future: Future[Any]) -> bool:
    """Whether it left its result in a store, so that nobody need ask for it."""
    return future.exception() is None and future.result() is None
