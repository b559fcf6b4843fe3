"""Slow work beside a running loop: on a thread of its own, which stands still while a frame is under way."""

import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

_Result = TypeVar("_Result")
_SLICE_S = 5e-5
"""What slow work gets after each frame, even if the next has begun: frames that never pause must not starve it."""
_POLL_S = 1e-3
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


class Order(Generic[_Result]):
    """Work that was begun. Unlike a future it has no lock, which the worker might hold while it stands still."""

    def __init__(self, work: Callable[[], _Result]) -> None:
        self.done = False
        self.error: Exception | None = None
        self._work = work

    def carry_out(self) -> None:
        """For the worker."""
        try:
            self._result = self._work()
        except Exception as error:  # it belongs to whoever asks for the result
            self.error = error
        self.done = True

    def result(self) -> _Result:
        """What the work returned or raised, once it is done."""
        while not self.done:
            time.sleep(_POLL_S)
        if self.error:
            raise self.error
        return self._result


class Background:
    """One thread that does what it is given, in turn. It lives as long as this object."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[Order[Any] | None] = queue.SimpleQueue()
        self._process = 0

    def __del__(self) -> None:
        self._queue.put(None)

    def staff(self) -> None:
        """Start the thread now, which takes longer than a frame may."""
        if self._process != os.getpid():
            self._process = os.getpid()
            threading.Thread(target=_serve, args=(self._queue,), name="lecao chores", daemon=True).start()

    def begin(self, work: Callable[[], _Result]) -> Order[_Result]:
        """After all that was begun before."""
        self.staff()
        self._queue.put(order := Order(work))
        return order


def _serve(orders: "queue.SimpleQueue[Order[Any] | None]") -> None:
    sys.setprofile(frame_under_way.give_way)
    while order := orders.get():
        order.carry_out()
        del order


class Chores:
    """Does work on the spot or, for a thread that is in a hurry, in the background.

    Tables are filled on one thread and other work is done on another, so that a survey waits for no factorisation.
    """

    def __init__(self) -> None:
        self.hurrying_thread = 0
        """Its identity, if there is one. The work that it has ordered is itself in no hurry."""
        self._answering, self._filling = Background(), Background()
        self._asked: dict[Hashable, Order[Any]] = {}
        self._wanted: dict[Hashable, Order[None]] = {}

    def staff(self) -> None:
        """Start the threads now."""
        self._answering.staff()
        self._filling.staff()

    @property
    def hurried(self) -> bool:
        """Whether the caller is that thread."""
        return self.hurrying_thread == threading.get_ident()

    def result(self, key: Hashable, work: Callable[[], _Result]) -> _Result | None:
        """What `work` gives or raises. In a hurry None, until it is done and is asked for again under the same key."""
        if not self.hurried:
            return self._asked.pop(key).result() if key in self._asked else work()
        if key not in self._asked:
            self._asked[key] = self._answering.begin(work)
        return self._asked.pop(key).result() if self._asked[key].done else None

    def under_way(self, key: Hashable) -> bool:
        """Whether `result` would give None."""
        return self.hurried and key in self._asked and not self._asked[key].done

    def fill(self, store: dict[Any, _Result], key: Hashable, work: Callable[[], _Result]) -> _Result | None:
        """`store[key]`, which `work` gives if it is missing. In a hurry None, until that is done."""
        if key in store:
            return store[key]
        if not self.hurried:
            return store.setdefault(key, work())
        for done in [wanted for wanted, order in self._wanted.items() if order.done]:
            self._wanted.pop(done).result()
        if key not in store and (id(store), key) not in self._wanted:
            self._wanted[id(store), key] = self._filling.begin(lambda: store.update({key: work()}))
        return store.get(key)
