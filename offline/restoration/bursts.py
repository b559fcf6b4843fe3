"""Solving every patch of every burst, on Dask if there are many."""

import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ...report.progress import Progress
from ...wfs import InputError, Restoration
from ...wfs.restoration.patch import solve_patch
from ...wfs.restoration.results import Mosaic
from ...wfs.schemes.reading import SchemeFrames
from ...wfs.schemes.series import Series
from ..engine import Engine
from .mosaic import Tiling

_FEW_PATCHES = 4
"""They are done before a cluster has started."""


@dataclass(eq=False)
class Burst:
    """Frames that give one object. It ends with a mosaic or an error, unless it was not wanted."""

    number: int
    series: list[Series] = field(default_factory=list)
    mosaic: Mosaic | None = None
    error: Exception | None = None


def solve_bursts(
    frames: SchemeFrames,
    progress: Progress,
    workers: int | None = None,
    scheduler: str | None = None,
    wanted: Callable[[Burst], bool] = lambda burst: True,
) -> Iterator[Burst]:
    """Each burst as it ends. Only those whose patches are being solved are in memory."""
    count, first = len(frames.bursts), _read(frames, 0)
    if count == 1 and first.error:
        raise first.error
    patches = count * (len(Tiling(frames.scheme, first.series)) if first.series else 1)
    if workers is None and (patches <= _FEW_PATCHES or importlib.util.find_spec("distributed") is None):
        workers = 0
    unread, ended = [first], []
    running: dict[Burst, tuple[Tiling, dict[int, Restoration | Exception]]] = {}

    def tasks() -> Iterator[tuple[tuple[Burst, int], tuple[Any, ...]]]:
        for number in range(count):
            burst = unread.pop() if unread else _read(frames, number)
            if burst.error or not wanted(burst):
                ended.append(Burst(number, error=burst.error))
                continue
            tiling = Tiling(frames.scheme, burst.series)
            running[burst] = tiling, {}
            for patch in range(len(tiling)):
                yield (burst, patch), (frames.scheme, tiling.cut(burst.series, patch))

    del first
    label = f"Restoring {count} bursts" if count > 1 else f"Restoring {patches} patches" if patches > 1 else "Restoring"
    with Engine(workers, scheduler) as engine, progress.task(label, patches if patches > 1 else None) as bar:
        for done, ((burst, patch), result) in enumerate(engine.run(solve_patch, tasks()), 1):
            tiling, found = running[burst]
            found[patch] = result
            bar.reach(done + len(ended) * len(tiling))
            if len(found) == len(tiling):
                del running[burst]
                solved = [one for _, one in sorted(found.items()) if isinstance(one, Restoration)]
                burst.error = next((one for one in found.values() if isinstance(one, Exception)), None)
                burst.mosaic = None if burst.error else tiling.blend(solved)
                yield burst
    yield from ended


def _read(frames: SchemeFrames, number: int) -> Burst:
    try:
        return Burst(number, frames.series(number))
    except InputError as error:  # a cloud or a damaged file must not end a long series
        return Burst(number, error=error)
