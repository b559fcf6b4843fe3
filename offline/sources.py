"""Frames and benches as users give them: files, arrays or earlier results."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeGuard

import numpy as np
import numpy.typing as npt

from ..adapters import Recording
from ..adapters.recordings.telemetry import is_recording, read_bench
from ..hil.services.cameras import Images, stored_frames
from ..wfs import Bench, Frames, InputError
from ..wfs.arrays import Numbers
from ..wfs.bench.frame_keys import READING_KEYS, FrameKeys
from ..wfs.bench.raw_frames import reading_like, unmasked
from ..wfs.files.held import held_folder
from ..wfs.files.storage import StrPath
from ..wfs.survey.sensor import Sensor
from .result import BenchResult

FrameSource = StrPath | npt.ArrayLike
"""A file, a folder, a glob or a recording; or an array [y, x] or [frame, y, x]."""
BenchSource = Bench | BenchResult | StrPath
"""A bench, its file, a recording, or the result of `init_bench` or `calibrate`."""


def as_bench(bench: BenchSource) -> Bench:
    """The bench itself, however it was given."""
    if isinstance(bench, BenchResult):
        return bench.bench
    if not isinstance(bench, Bench | str | os.PathLike):
        raise InputError(f"a bench is a Bench, its file, or a result that has one; not {type(bench).__name__}")
    return bench if isinstance(bench, Bench) else read_bench(bench)


def as_source(frames: FrameSource, name: str) -> str | Numbers:
    """A path, or an array [frame, y, x]."""
    if isinstance(frames, str | os.PathLike):
        return str(os.fspath(frames))
    try:
        cube = unmasked(frames)
    except ValueError as error:
        raise InputError(f"the {name} array must hold frames of one shape") from error
    if cube.ndim not in (2, 3) or cube.dtype.kind not in "uifb" or not cube.size:
        given = f"{cube.dtype.name} of shape {cube.shape}"
        raise InputError(f"the {name} array must be real numbers [y, x] or [frame, y, x], not {given}")
    return cube.reshape(-1, *cube.shape[-2:])


def as_file(frames: FrameSource | None, name: str) -> str | None:
    """A path that a bench can name. An array goes to a held file."""
    source = None if frames is None else as_source(frames, name)
    if not isinstance(source, np.ndarray):
        return source
    file = held_folder() / f"{name}.npy"
    np.save(file, source)
    return str(file)


@contextmanager
def naming_arrays() -> Iterator[None]:
    """Errors speak of the caller's arrays, and not of the files that hold them."""
    try:
        yield
    except InputError as problem:
        held = re.escape(str(held_folder().parent)) + r"[/\\]\w+[/\\](\w+)\.npy"
        raise InputError(re.sub(held, r"the \1 array", str(problem))) from problem.__cause__


def title_of(source: str | Numbers, name: str = "frames") -> str:
    """What to call a source in a message."""
    return source if isinstance(source, str) else f"the {name} array"


def _frames(source: str | Numbers, keys: FrameKeys) -> tuple[Iterator[Images], int]:
    if not isinstance(source, str):
        return ((frame, None) for frame in source), len(source)
    recorded = is_recording(source)
    count = Recording(source).summary()["frames"]["messages"] if recorded else len(keys.frames_in(source))
    if not count:
        raise InputError(f"{source} holds no frames")
    return stored_frames(source, keys), count


def paired_frames(bench: Bench, source: str | Numbers, camera: str | Numbers | None) -> tuple[Iterator[Images], int]:
    """Each frame with its camera's frame, and how many there are. The bench must be `agreeing` with them."""
    frames, count = _frames(source, bench.sh)
    if camera is None:
        return frames, count
    images, image_count = _frames(camera, bench.camera or FrameKeys())
    if image_count != count:
        raise InputError(f"{title_of(source)} has {count} frames, but {title_of(camera, 'camera')} has {image_count}")
    return ((frame, image) for (frame, _), (image, _) in zip(frames, images, strict=True)), count


def _is_images(source: str | Numbers | None) -> TypeGuard[str]:
    return isinstance(source, str) and not is_recording(source)


def agreeing(bench: Bench, source: str | Numbers, camera: str | Numbers | None = None) -> Bench:
    """The bench, set to read its own files and these frames alike: in one colour, one way up, and of one shape."""
    if bench.camera and _is_images(camera):
        bench = reading_like(bench, camera, table="camera")
    if not _is_images(source):
        return bench
    if bench.calibration.sensor:
        found = Sensor.of(bench).bench.sh.model_dump(include={*READING_KEYS}, exclude_none=True)
        # Calibrations of earlier releases do not hold the order of their rows, but their reference may.
        if order := found.get("row_order") or bench.sh.row_order_in(bench.sh.reference):
            found["row_order"] = order
        bench = bench.changed({f"sh.{key}": value for key, value in found.items()}) if found else bench
    else:
        bench = reading_like(bench, bench.sh.reference or source, source)
    return cropped_alike(bench, source)


def cropped_alike(bench: Bench, source: str) -> Bench:
    """The bench, cropped to a FITS file's DATASEC if that makes the frames and its own files the same shape."""
    if bench.sh.crop_px or is_recording(source):
        return bench
    own = () if bench.calibration.sensor else (bench.sh.reference, bench.sh.dark, bench.sh.flat)
    files = [
        Frames(file, colour="all", raw=bench.sh.raw, row_order=bench.sh.row_order) for file in (source, *own) if file
    ]
    shapes = [next(iter(frames)).shape for frames in files]
    fixed = Sensor.of(bench).shape if bench.calibration.sensor else bench.sh.frame_px and bench.sh.frame_px[::-1]
    if len({*shapes, fixed or shapes[0]}) == 1:
        return bench
    for crop_px, shape in ((frames.data_section(), shape) for frames, shape in zip(files, shapes, strict=True)):
        if crop_px and {*shapes} <= {shape, crop_px[:1:-1]} and fixed in (None, crop_px[:1:-1]):
            return bench.changed({"sh.crop_px": crop_px})
    return bench
