"""Restoring a scheme's images."""

from collections.abc import Sequence
from pathlib import Path

from ...report.progress import Progress
from ...wfs import Scheme
from ...wfs.files.held import held_folder
from ...wfs.files.storage import StrPath
from ...wfs.schemes.reading import SchemeFrames
from ..sources import FrameSource, as_source
from .bursts import solve_bursts
from .long_series import RestoredSeries
from .restored import Restored, restoration_folder, restoration_names


def restore(
    scheme: Scheme | StrPath,
    images: Sequence[FrameSource] | None = None,
    *,
    out: StrPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> Restored:
    """Restore wavefronts, PSFs and objects from images tied by constraints, as `lecao restore` does.

    `images`, one for each `[[images]]` table, stand in for the scheme's files. Patches run on `workers` local Dask
    workers, or on a `scheduler`. With `out`, the result is also saved to that folder, and `summary` lists the files.
    A series of several bursts goes on from those that `out` already holds.
    """
    scheme = scheme if isinstance(scheme, Scheme) else Scheme.load(scheme)
    frames = SchemeFrames(scheme, None if images is None else [as_source(one, "images") for one in images])
    if out:
        restoration_folder(out, frames).check(*restoration_names(scheme, len(frames.bursts) > 1))
    result: Restored
    if len(frames.bursts) > 1:
        result = RestoredSeries(frames, Path(out) if out else held_folder(), Progress(quiet), workers, scheduler)
    else:
        (burst,) = solve_bursts(frames, Progress(quiet), workers, scheduler)
        if burst.error:
            raise burst.error
        result = Restored(frames, burst)
    if out:
        result.summary["files"] = [str(file) for file in result.save(out)]
    return result
