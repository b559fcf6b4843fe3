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
"""Noise over the whole range is as rough in either order, within this; any image is far smoother in the right one."""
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
    row_order: str = ""
    """One of `ROW_ORDERS`, if the file states it."""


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


class ByteOrder(NamedTuple):
    """What the pixels say of the order in which they were read."""

    swapped: bool
    """Whether the other order is the likelier."""
    plain: bool
    """False if the other reading is an image too."""


def byte_order(frame: Numbers) -> ByteOrder:
    """Of integers [y, x]. In the wrong order a step of one count becomes 256, so neighbours differ far more."""
    rows = frame[:: len(frame) // 61 + 1]
    own, other = rows.astype(float), rows.byteswap().astype(float)
    if rows.size < 64 or np.array_equal(own, other):
        return ByteOrder(False, True)
    steps = [np.abs(np.diff(values)).mean() for values in (own, other)]
    if not any(steps):  # a frame without noise is likelier a dark than a bright one
        return ByteOrder(bool(abs(other.mean()) < abs(own.mean())), False)
    swapped = bool(steps[1] < _SWAPPED_IF_SMOOTHER * steps[0])
    # Counts of eight bits may also have been stored in the high byte.
    return ByteOrder(swapped, not (swapped and other.max() < 256))
