"""AVI and other video, through FFmpeg."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Numbers
from ..errors import InputError
from ..extras import require
from .colour import through_palette
from .hints import Hints
from .stack import LOSSY, Stack, check_size

_FULL_RANGE = 2
_LUMINANCE = (
    "it was stored as video luminance, which is read as it is, and may have fewer levels than the camera's counts; "
    "record grey or RGB instead"
)
_VIDEO_COLOUR = "it was stored as video colour, in fewer levels than the camera's counts; record grey or RGB instead"


def _container(start: bytes) -> str:
    """Named to FFmpeg, which would otherwise also follow playlists to other files and hosts."""
    return "avi" if start.startswith(b"RIFF") else "matroska" if start.startswith(b"\x1aE\xdf\xa3") else "mov"


def _plane(frame: Any, number: int, dtype: str) -> Numbers:
    plane = frame.planes[number]
    if plane.line_size < 0:  # stored from the bottom up
        return _plane(frame.reformat(format="gray16le" if dtype != "u1" else "gray"), number, dtype)
    rows = np.frombuffer(plane, np.uint8)[: plane.height * plane.line_size].reshape(plane.height, -1)
    return rows[:, : plane.width * np.dtype(dtype).itemsize].copy().view(dtype)


def _dtype(frame: Any) -> str:
    return "u1" if frame.format.components[0].bits <= 8 else ">u2" if frame.format.is_big_endian else "<u2"


def _planar(frame: Any) -> Any:
    """A YUV picture with a plane for each component, and the same values."""
    if frame.format.name.startswith("yuv") and len(frame.planes) >= 3:
        return frame
    bits = frame.format.components[0].bits
    return frame.reformat(format="yuv444p" + (f"{bits}le" if bits > 8 else ""))


def _luminance(frame: Any) -> Numbers:
    planar = _planar(frame)
    return _plane(planar, 0, _dtype(planar))


def _is_colourless(frame: Any) -> bool:
    planar = _planar(frame)
    middle = 2 ** (planar.format.components[0].bits - 1)
    return all((_plane(planar, k, _dtype(planar)) == middle).all() for k in (1, 2))


def _reading(first: Any, notes: list[str]) -> Callable[[Any], Numbers]:
    """How pictures become counts. The first decides for all, so that equal light gives equal counts in each."""
    name, bits = first.format.name, first.format.components[0].bits

    def indexed(frame: Any) -> Numbers:
        indices, palette = frame.to_ndarray()
        return through_palette(indices, palette[:, 1:], notes)

    if name == "pal8":
        return indexed
    if name.startswith("gray") and bits <= 16:
        return lambda frame: _plane(frame, 0, _dtype(frame))
    if not first.format.is_rgb:
        colourless = _is_colourless(first)
        full = name.startswith("yuvj") or first.color_range == _FULL_RANGE
        if LOSSY not in notes and not (colourless and full):
            notes.append(_LUMINANCE if colourless else _VIDEO_COLOUR)
        # Cameras put their counts there whatever the range is said to be. Lossy encoders use television's.
        if colourless and (full or LOSSY not in notes):
            return _luminance
    return lambda frame: frame.to_ndarray(format="rgb24" if bits <= 8 else "rgb48le")


@contextmanager
def video(path: Path, hints: Hints) -> Iterator[Stack]:
    """The first video stream. Going back to an earlier frame decodes from the start."""
    av = require("av", "video")
    with path.open("rb") as file:
        kind = _container(file.read(4))
    # Titles may be in any code page, which PyAV refused unless asked until version 19.
    lenient = {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}

    @contextmanager
    def opened() -> Iterator[Any]:
        with path.open("rb") as file, av.open(file, "r", format=kind, **lenient) as container:
            if not container.streams.video or container.streams.video[0].codec_context is None:
                raise InputError(f"{path} holds no video that can be decoded")
            yield container

    def decoded() -> Any:
        with opened() as container:
            yield from enumerate(container.decode(video=0))

    with opened() as container:
        stream = container.streams.video[0]
        check_size(path, stream.codec_context.height, stream.codec_context.width)
        if str(stream.codec_context.pix_fmt).startswith(("rgb555", "rgb565")):
            raise InputError(f"{path} says that it has 5 bits a colour; record 16-bit grey as Y16, FFV1 or SER")
        notes = [LOSSY] * bool(stream.codec_context.codec.lossy)
        count = sum(packet.size > 0 and not packet.is_discard for packet in container.demux(stream))
    if not count:
        raise InputError(f"{path} holds no frames")
    frames, reached, read = decoded(), -1, None

    def frame(index: int) -> Numbers:
        nonlocal frames, reached, read
        if index <= reached:
            frames.close()
            frames = decoded()
        for reached, picture in frames:
            read = read or _reading(picture, notes)
            if reached == index:
                return read(picture)
        raise InputError(f"{path} is damaged or cut short: only {reached + 1} of its {count} frames can be decoded")

    try:
        yield Stack(count, frame, notes)
    finally:
        frames.close()
