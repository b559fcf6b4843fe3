"""How a process on Windows hears that it should stop, and claims a processor."""

import ctypes
import sys
import threading
import time

assert sys.platform == "win32"
import _winapi  # noqa: E402
import msvcrt  # noqa: E402
from ctypes import wintypes  # noqa: E402

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_THIS_THREAD, _THIS_PROCESS = wintypes.HANDLE(-2), wintypes.HANDLE(-1)
_WINDOW_CLOSED, _TIME_CRITICAL = 2, 15
_PARTING_S, _POLL_S = 4.5, 0.05
"""Windows ends a process five seconds after its console was closed."""
_handlers: list[object] = []


def stop_when_console_closes(stop: threading.Event) -> None:
    """The process lives only until the handler returns, so that waits for the mirror to be flattened."""

    def handle(event: int) -> bool:
        if event >= _WINDOW_CLOSED:
            stop.set()
            time.sleep(_PARTING_S)
        return False

    _handlers.append(ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(handle))
    _kernel.SetConsoleCtrlHandler(_handlers[-1], True)


def wait_for_end_of_input() -> None:
    """By polling: a read that blocks holds a lock on the pipe, for which every library that is loaded then waits."""
    try:
        while True:
            _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0))
            time.sleep(_POLL_S)
    except OSError:
        pass


def claim(cpu: int | None, urgent: bool) -> None:
    """Pin the calling thread, and give it the highest priority that needs no administrator."""
    if cpu is not None and not _kernel.SetThreadAffinityMask(_THIS_THREAD, ctypes.c_size_t(1 << min(cpu, 64))):
        raise ctypes.WinError(ctypes.get_last_error())
    if urgent and not (
        _kernel.SetPriorityClass(_THIS_PROCESS, _winapi.HIGH_PRIORITY_CLASS)
        and _kernel.SetThreadPriority(_THIS_THREAD, _TIME_CRITICAL)
    ):
        raise ctypes.WinError(ctypes.get_last_error())
