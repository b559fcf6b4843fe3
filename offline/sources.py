"""Frames and benches as users give them: files, arrays or earlier results."""

from collections.abc import Iterator

from ..adapters import Recording
from ..adapters.recordings.telemetry import is_recording
from ..hil.services.devices import Images, stored_frames
from ..wfs import Bench, Frames, InputError
from ..wfs.survey.sensor import Sensor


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
