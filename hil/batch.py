"""Estimating stored frames."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from ..adapters import Recording
from ..adapters.results import ResultWriter
from ..adapters.telemetry import is_recording
from ..wfs import Bench, Estimate, Estimator, Frames, InputError
from ..wfs.estimate import invalid
from .devices import Images, stored_frames
from .progress import Progress


def paired_frames(source: str, camera: str | None) -> tuple[Iterator[Images], int]:
    """Each frame with its camera's frame, and how many there are."""
    count = Recording(source).summary()["frames"]["messages"] if is_recording(source) else len(Frames(source))
    if not count:
        raise InputError(f"{source} holds no frames")
    if camera is None:
        return stored_frames(source), count
    if len(Frames(camera)) != count:
        raise InputError(f"{source} has {count} frames, but {camera} has {len(Frames(camera))}")
    return ((frame, image) for (frame, _), image in zip(stored_frames(source), Frames(camera), strict=True)), count


def estimate_all(
    bench: Bench,
    source: str,
    camera: str | None,
    method: str,
    effort: str,
    out: Path | None,
    opd_size: int,
    plot: Path | None,
    progress: Progress,
) -> Iterator[Estimate]:
    """A frame of the wrong shape is an error if it is the first, and an invalid estimate later.

    `plot` shows the first.
    """
    frames, count = paired_frames(source, camera)
    with ExitStack() as held:
        writer = held.enter_context(ResultWriter(out, opd_size)) if out else None
        estimator = Estimator(bench, method, effort)
        task = held.enter_context(progress.task("Estimating", count, announce=False))
        for index, (frame, image) in zip(itertools.count(), frames):
            try:
                estimate = estimator.update(frame, image)
            except InputError as problem:
                if index == 0:
                    raise InputError(f"{source}: {problem}") from problem
                estimate = invalid(estimator.mode_count, str(problem))
            if plot and index == 0:
                from .pictures import draw_estimate

                data, model = estimator.explain() if estimate.valid else (frame.astype(float) - frame.min(), None)
                draw_estimate(estimate, data, model, Path(source).name, plot)
            if writer:
                writer.add(estimate)
            task.advance()
            yield estimate
