"""What every reader gives, and the choices that several of them face."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Numbers
from ..errors import InputError
from .hints import Hints

MAX_FRAME_PIXELS = 8192 * 8192
LOSSY = "its compression is lossy, so its values are not the camera's counts and small aberrations are unreliable"
HEAD_BYTES = 1 << 14
"""Enough of an image for `is_lossy`."""
_SWAPPED_IF_SMOOTHER = 0.7
"""The wrong byte order makes an image look like noise, whose roughness is 1.1 against 0.1 to 0.4."""
Shape = tuple[int, ...]


class Stack(NamedTuple):
    """The frames of one open file, read by number."""

    count: int  # type: ignore[assignment]
    frame: Callable[[int], Numbers]
    """[y, x], or [y, x, red green blue]."""
    notes: Sequence[str] = ()
    """What the user should know. Reading a frame may add to them."""
    bayer: str = ""
    """The pattern that the file declares."""
    section: str = ""
    """Where the image lies within each frame, as a FITS file's DATASEC says it."""
    cards: Sequence[Any] = ()
    """Of a FITS file's headers."""


Reader = Callable[[Path, Hints], AbstractContextManager[Stack]]


def is_image(shape: Shape) -> bool:
    """Whether an array has at least two axes to speak of."""
    return sum(side > 1 for side in shape) >= 2 and 0 not in shape


def check_size(path: Path, height: int, width: int) -> None:
    """Refuse frames that are no images or too large, before any is read."""
    if min(height, width) < 1 or not is_image((height, width)):
        raise InputError(f"{path} holds an array of shape {(height, width)}, which is not an image")
    if math.prod((height, width)) > MAX_FRAME_PIXELS:
        raise InputError(f"{path} has frames of shape {(height, width)}; the limit is 8192 × 8192 pixels")


def choose(path: Path, shapes: Mapping[str, Shape], *names: str) -> str:
    """Which of a file's arrays is meant. `names` are the ways to read what the user asked for, the last the barest."""
    images = [key for key, shape in shapes.items() if is_image(shape)]
    for name in (*names, names[-1] or "frames"):
        if name and name.lstrip("/") in images:
            return name.lstrip("/")
    if not names[-1] and len(images) == 1:
        return images[0]
    if not images:
        raise InputError(f"{path} holds no image")
    problem = f"has no image named {names[-1]}" if names[-1] else "holds several images"
    raise InputError(f"{path} {problem}; choose one of {', '.join(images[:8])}, as in {path.name}:{images[0]}")


def blanked(frame: Numbers, bad: Numbers) -> Numbers:
    """With NaN for its bad pixels, if it has any."""
    return np.where(bad, np.nan, frame.astype(np.result_type(frame, np.float32))) if bad.any() else frame


def is_lossy(start: bytes) -> bool:
    """Whether a compressed image that begins so is a JPEG, JPEG 2000 or WebP of a kind that discards detail."""
    if start.startswith(b"\xff\xd8"):
        return not start.partition(b"\xff\xda")[0].count(b"\xff\xc3\x00")  # the header of the lossless process
    if start.startswith(b"RIFF"):
        return b"VP8L" not in start
    style = start.partition(b"\xff\x4f\xff\x51")[2].partition(b"\xff\x52")[2]
    return style[11:12] == b"\0"  # the irreversible wavelet


def looks_swapped(frame: Numbers) -> bool:
    """Whether the other byte order makes a clearly smoother image of a frame [y, x] of integers."""

    def roughness(image: Numbers) -> float:
        values = image.astype(float)
        return float(np.abs(np.diff(values)).mean() / (np.abs(values - values.mean()).mean() + 1e-30))

    rows = frame[:: len(frame) // 61 + 1]
    return rows.size >= 64 and roughness(rows.byteswap()) < _SWAPPED_IF_SMOOTHER * roughness(rows)
