"""A thread that runs errands in turn. It suits work that waits, and not work that needs the interpreter."""

import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def _carry_out(future: Future[_Result], work: Callable[[], _Result]) -> None:
    if not future.set_running_or_notify_cancel():
        return
    try:
        future.set_result(work())
    except Exception as error:  # it belongs to whoever asks for the result
        future.set_exception(error)


def done_now(work: Callable[..., _Result], *arguments: Any) -> Future[_Result]:
    """For a caller that can wait, in the same form as for one that cannot."""
    _carry_out(future := Future[_Result](), partial(work, *arguments))
    return future


class Errands:
    """Unlike an executor's, its thread does not keep the program from ending."""

    def __init__(self, name: str) -> None:
        self._name, self._process = name, 0

    def start(self) -> None:
        """Started later, the thread would delay a frame, and inherit the loop's core and priority."""
        if self._process != os.getpid():
            self._process, self._queue = os.getpid(), queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]]]()
            threading.Thread(target=self._serve, name=self._name, daemon=True).start()

    def _serve(self) -> None:
        while True:
            _carry_out(*self._queue.get())

    def submit(self, work: Callable[..., _Result], *arguments: Any) -> Future[_Result]:
        """After all that was submitted before."""
        self.start()
        self._queue.put((future := Future[_Result](), partial(work, *arguments)))
        return future
