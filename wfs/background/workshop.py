"""The process that does a loop's slow work. It shares neither memory nor the interpreter's lock with the loop."""

import atexit
import io
import logging
import os
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, cast

import psutil

from .errands import Errands
from .parcel import receive, send

_Result = TypeVar("_Result")
_PROGRAM = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[2:]; "
    f"from {__name__} import serve; serve(int(sys.argv[1]))"
)
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")
_NICENESS = 10
"""On a busy machine the loop's processes come first."""
_WATCHING_S = 0.5
_log = logging.getLogger(__name__)


class WorkshopFailed(RuntimeError):
    """The process ended before it had answered, as when it ran out of memory. The next order starts another."""


class _Answer(NamedTuple):
    value: Any
    error: Exception | None
    warnings: list[Warning]


def _answer(folder: str, settings: dict[str, str], work: Callable[..., Any], arguments: tuple[Any, ...]) -> _Answer:
    os.environ.update(settings)
    with warnings.catch_warnings(record=True) as caught:
        try:
            os.chdir(folder)
            value, error = work(*arguments), None
        except Exception as problem:  # it belongs to whoever gave the order
            problem.add_note("".join(traceback.format_tb(problem.__traceback__)))
            value, error = None, problem
    return _Answer(value, error, [one.message for one in caught if isinstance(one.message, Warning)])


def _end_with(parent: int) -> None:
    """Its input would tell too, but only once the present order is done."""
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCHING_S)
    os._exit(0)


def serve(parent: int) -> None:
    """The process itself."""
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    orders, answers = cast(io.BufferedIOBase, sys.stdin.buffer), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not pass for an answer
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    send(None, answers)
    with suppress(EOFError, BrokenPipeError):
        while True:
            answer = _answer(*receive(orders))
            try:
                send(answer, answers)
            except (TypeError, AttributeError, ValueError, RecursionError) as problem:
                send(_Answer(None, TypeError(f"the answer cannot be sent: {problem}"), []), answers)


class Workshop:
    """Orders are done in turn. Only the courier's thread touches the process, and all that it carries is a copy."""

    def __init__(self) -> None:
        self._courier = Errands("lecao courier")
        self._process: subprocess.Popen[bytes] | None = None
        self._possible = True

    def stand_by(self) -> None:
        """Start the courier, from whom the process inherits its cores and its priority."""
        self._courier.start()

    def open(self) -> None:
        """Start the process too, which takes some seconds, without waiting for it."""
        self.order(len, ())

    def order(self, work: Callable[..., _Result], *arguments: Any) -> Future[_Result]:
        """`work` is a module's function. Nobody may change the arguments until it is done."""
        return self._courier.submit(self._carry, work, arguments)

    def _carry(self, work: Callable[..., _Result], arguments: tuple[Any, ...]) -> _Result:
        if (process := self._started()) is None:
            send((work, arguments), parcel := io.BytesIO())
            parcel.seek(0)
            work, arguments = receive(parcel)
            return work(*arguments)
        assert process.stdin
        settings = {name: value for name in ("LECAO_CACHE",) if (value := os.environ.get(name))}
        try:
            send((os.getcwd(), settings, work, arguments), process.stdin)  # noqa: PTH109
            answer: _Answer = receive(cast(io.BufferedIOBase, process.stdout))
        except (EOFError, OSError) as error:
            self.close()
            raise WorkshopFailed(f"the process for slow work ended with status {process.returncode}") from error
        for warning in answer.warnings:
            warnings.warn(warning, stacklevel=1)
        if answer.error:
            raise answer.error
        return cast(_Result, answer.value)

    def _started(self) -> "subprocess.Popen[bytes] | None":
        """None where there can be no such process, as in a program that embeds Python."""
        if self._possible and self._process is None:
            try:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _PROGRAM, str(os.getpid()), *sys.path],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | _ONE_THREAD,
                    creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
                )
                receive(cast(io.BufferedIOBase, self._process.stdout))
            except (EOFError, OSError):
                self.close()
                self._possible = False
                _log.warning("no second Python can be started, so slow work will delay frames")
        return self._process

    def close(self) -> None:
        """End the process, whatever it is doing."""
        process, self._process = self._process, None
        if process:
            process.kill()
            process.wait()


_workshops: dict[int, Workshop] = {}


def workshop() -> Workshop:
    """This process's own, which all its estimators and services share."""
    if os.getpid() not in _workshops:
        _workshops.setdefault(os.getpid(), Workshop())
    return _workshops[os.getpid()]


atexit.register(lambda: workshop().close())
