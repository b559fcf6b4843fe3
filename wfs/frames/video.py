"""AVI and other video, through FFmpeg."""

from collections.abc import Iterator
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
_STRETCHED = "it was stored as video luminance, in fewer levels than the camera's counts; record grey or RGB instead"


def _container(start: bytes) -> str:
    """Named to FFmpeg, which would otherwise also follow playlists to other files and hosts."""
    return "avi" if start.startswith(b"RIFF") else "matroska" if start.startswith(b"\x1aE\xdf\xa3") else "mov"


def _plane(frame: Any, number: int, dtype: str) -> Numbers:
    plane = frame.planes[number]
    if plane.line_size < 0:  # stored from the bottom up
        return _plane(frame.reformat(format="gray16le" if dtype != "u1" else "gray"), number, dtype)
    rows = np.frombuffer(plane, np.uint8)[: plane.height * plane.line_size].reshape(plane.height, -1)
    return rows[:, : plane.width * np.dtype(dtype).itemsize].copy().view(dtype)


def _pixels(frame: Any, notes: list[str]) -> Numbers:
    name, bits = frame.format.name, frame.format.components[0].bits
    dtype = "u1" if bits <= 8 else ">u2" if frame.format.is_big_endian else "<u2"
    if name == "pal8":
        indices, palette = frame.to_ndarray()
        return through_palette(indices, palette[:, 1:], notes)
    if name.startswith("gray") and bits <= 16:
        return _plane(frame, 0, dtype)
    if not frame.format.is_rgb:
        planar = name.startswith("yuv") and len(frame.planes) >= 3
        full = name.startswith("yuvj") or frame.color_range == _FULL_RANGE
        if planar and all((_plane(frame, k, dtype) == 2 ** (bits - 1)).all() for k in (1, 2)):
            luminance = _plane(frame, 0, dtype)
            # Cameras put their counts there whatever the range is said to be; television leaves room below black.
            if full or luminance.min() < 2 ** (bits - 4) or luminance.max() > 235 << (bits - 8):
                return luminance
        if LOSSY not in notes:
            notes.append(_STRETCHED)
    return frame.to_ndarray(format="rgb24" if bits <= 8 else "rgb48le")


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
    frames, reached = decoded(), -1

    def frame(index: int) -> Numbers:
        nonlocal frames, reached
        if index <= reached:
            frames.close()
            frames = decoded()
        for reached, picture in frames:
            if reached == index:
                return _pixels(picture, notes)
        raise InputError(f"{path} is damaged or cut short: only {reached + 1} of its {count} frames can be decoded")

    try:
        yield Stack(count, frame, notes)
    finally:
        frames.close()
