"""The drill's one way to wait."""

import time
from collections.abc import Callable
from typing import TypeVar

START_S = 180.0
"""For a process to start, with numba compiling."""
_POLL_S = 0.02
_Found = TypeVar("_Found")


def wait_for(look: Callable[[], _Found | None], patience_s: float) -> _Found | None:
    """The first thing that `look` finds, or None when patience ends."""
    deadline = time.perf_counter() + patience_s
    while (found := look()) is None and time.perf_counter() < deadline:
        time.sleep(_POLL_S)
    return found
