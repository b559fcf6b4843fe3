"""Estimating stored frames."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from ..adapters.recordings.results import NOLL_NM, Notation, ResultWriter
from ..report.progress import Progress
from ..wfs import Bench, Estimate, Estimator, InputError
from ..wfs.realtime.estimate import invalid
from .sources import agreeing, paired_frames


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
    notation: Notation = NOLL_NM,
) -> Iterator[Estimate]:
    """A frame of the wrong shape is an error if it is the first, and an invalid estimate later.

    `plot` shows the first.
    """
    frames, count = paired_frames(source, camera)
    with ExitStack() as held:
        writer = held.enter_context(ResultWriter(out, opd_size, notation)) if out else None
        estimator = Estimator(agreeing(bench, source), method, effort)
        task = held.enter_context(progress.task("Estimating", count, announce=False))
        for index, (frame, image) in zip(itertools.count(), frames):
            try:
                estimate = estimator.update(frame, image)
            except InputError as problem:
                if index == 0:
                    raise InputError(f"{source}: {problem}") from problem
                estimate = invalid(estimator.mode_count, str(problem))
            if plot and index == 0:
                from ..report.pictures import draw_estimate

                data, model = estimator.explain() if estimate.valid else (frame.astype(float) - frame.min(), None)
                draw_estimate(estimate, data, model, Path(source).name, plot, notation)
            if writer:
                writer.add(estimate)
            task.advance()
            yield estimate
