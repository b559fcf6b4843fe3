"""Estimating stored frames."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from ..adapters import Recording
from ..adapters.results import NOLL_NM, Notation, ResultWriter
from ..adapters.telemetry import is_recording
from ..wfs import Bench, Estimate, Estimator, Frames, InputError
from ..wfs.estimate import invalid
from ..wfs.sensor import Sensor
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


def agreeing(bench: Bench, source: str) -> Bench:
    """The bench, cropped to a FITS file's DATASEC if that makes the frames and its own files the same shape."""
    if bench.sh.crop_px or is_recording(source):
        return bench
    own = () if bench.calibration.sensor else (bench.sh.reference, bench.sh.dark, bench.sh.flat)
    files = [Frames(file) for file in (source, *own) if file]
    shapes = [next(iter(frames)).shape for frames in files]
    fixed = Sensor.of(bench).shape if bench.calibration.sensor else bench.sh.frame_px and bench.sh.frame_px[::-1]
    if len({*shapes, fixed or shapes[0]}) == 1:
        return bench
    for crop_px, shape in ((frames.data_section(), shape) for frames, shape in zip(files, shapes, strict=True)):
        if crop_px and {*shapes} <= {shape, crop_px[:1:-1]} and fixed in (None, crop_px[:1:-1]):
            return bench.changed({"sh.crop_px": crop_px})
    return bench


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
                from .pictures import draw_estimate

                data, model = estimator.explain() if estimate.valid else (frame.astype(float) - frame.min(), None)
                draw_estimate(estimate, data, model, Path(source).name, plot, notation)
            if writer:
                writer.add(estimate)
            task.advance()
            yield estimate
