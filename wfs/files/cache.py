"""A disk cache for slow set-up work. It only ever saves time: a missing or damaged entry is computed again."""

import hashlib
import itertools
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs

from ..arrays import Numbers
from ..errors import InputError
from .storage import clear_leftovers, read_archive, write_archive

_LIMIT_BYTES = 1 << 30
_WORTH_KEEPING_S = 0.05
_TRIMMED_EVERY, _WRITES = 16, itertools.count()
"""Trimming looks at every entry, which takes longer than most take to compute."""


@cache
def _code_digest() -> bytes:
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    ).digest()


def digest(*inputs: object) -> str:
    """Identifies the inputs together with the code that works on them."""
    state = hashlib.sha256(_code_digest())
    for item in inputs:
        if isinstance(item, np.ndarray):
            state.update(repr((item.shape, item.dtype)).encode() + item.tobytes())
        else:
            state.update(repr(item).encode())
    return state.hexdigest()[:32]


def cached(key: str, compute: Callable[[], dict[str, Numbers]]) -> dict[str, Numbers]:
    """The arrays stored under `key`, or else those that `compute` gives."""
    folder = Path(os.environ.get("LECAO_CACHE") or platformdirs.user_cache_dir("lecao"))
    path = folder / f"{key}.setup.npz"
    with suppress(InputError, OSError):
        arrays = read_archive(path, "cache")
        with suppress(OSError):  # the folder may be read-only
            path.touch()
        return arrays
    start = time.perf_counter()
    arrays = compute()
    if time.perf_counter() - start > _WORTH_KEEPING_S:
        with suppress(InputError, OSError):
            write_archive(path, "cache", arrays)
            if next(_WRITES) % _TRIMMED_EVERY == 0:
                _trim(folder)
    return arrays


def _trim(folder: Path) -> None:
    clear_leftovers(folder)
    used = 0
    for path in sorted(folder.glob("*.setup.npz"), key=lambda path: -path.stat().st_mtime):
        used += path.stat().st_size
        if used > _LIMIT_BYTES:
            path.unlink()
