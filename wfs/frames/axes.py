"""Which axes of a bare array count frames, and which hold colour."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Numbers
from ..errors import InputError
from .colour import is_grey, is_tinted
from .stack import Shape, Stack, check_size, is_image

_SAMPLE = 64, 256, 256
"""The middle of a cube that is looked at."""
_STRUCTURED, _FLATTER = 0.003, 10
"""Spots put at least this share of their variance in a profile across the frame, and time has far less."""
_SLIVER = 8
"""Pixels. No camera's frame is narrower."""


def array_stack(path: Path, data: Any, axes: str, order: str = "first", colour: bool = False) -> Stack:
    """The frames of anything that has a shape and a dtype, and is indexed like an array.

    Without `axes` they are guessed. The `order` says where the format counts frames: "first" for certain, "unknown",
    "either" if the shape is to decide where the values do not, or "last". `colour` is what the file declares.
    """
    shape = tuple(data.shape)
    if np.dtype(data.dtype).kind not in "uifb":
        raise InputError(f"{path} holds {np.dtype(data.dtype).name} values; frames must be real numbers")
    if not is_image(shape):
        raise InputError(f"{path} holds an array of shape {shape}, which is not an image")
    notes: list[str] = []
    letters = _spread(path, axes, shape) if axes else _Guess(path, data, order, colour, notes).letters()
    check_size(path, shape[letters.index("y")], shape[letters.index("x")])
    if "c" in letters and shape[letters.index("c")] not in (3, 4):
        raise InputError(f"{path} has shape {shape}, so the axis c of {axes} does not hold three colours")
    counting = [axis for axis, letter in enumerate(letters) if letter == "t"]
    if counting and counting[-1] > letters.index("x") and order != "unknown":
        counting.reverse()  # MATLAB's first axis runs fastest
    counts, own = [shape[axis] for axis in counting], letters.replace("t", "")

    def frame(index: int) -> Numbers:
        where = dict(zip(counting, map(int, np.unravel_index(index, counts)), strict=True)) if counts else {}
        image = np.asarray(data[tuple(where.get(axis, slice(None)) for axis in range(len(shape)))])
        image = image.transpose([own.index(letter) for letter in "yxc" if letter in own])
        return image[..., :3] if "c" in own else image

    return Stack(math.prod(counts), frame, notes)


def _spread(path: Path, letters: str, shape: Shape) -> str:
    """Letters for all the axes, from letters that may leave out those of length one."""
    if len(letters) == len(shape):
        return letters
    if len(letters) != sum(side > 1 for side in shape):
        raise InputError(f"{path} has shape {shape}, which the axes {letters} do not fit")
    given = iter(letters)
    return "".join(next(given) if side > 1 else "t" for side in shape)


def _oblong(sides: Shape) -> float:
    return max(sides) / min(sides)


class _Guess:
    def __init__(self, path: Path, data: Any, order: str, colour: bool, notes: list[str]) -> None:
        self._path, self._data, self._order, self._colour, self._notes = path, data, order, colour, notes
        self._shape = tuple(data.shape)
        self._sides = tuple(side for side in self._shape if side > 1)

    def letters(self) -> str:
        return _spread(self._path, self._guess(), self._shape)

    def _say(self, taken: str, meaning: str, other: str) -> str:
        self._notes.append(f"its array of shape {self._shape} is taken for {meaning}; if not, add :{other} to its name")
        return taken

    def _guess(self) -> str:
        sides, more = self._sides, "t" * (len(self._sides) - 2)
        if not more:
            return "yx"
        roomy = min(sides[:2]) > 4
        if self._order != "first" and len(self._shape) == 4 and self._shape[2] == 1 and roomy:
            return "yxt"
        if len(sides) == 4 and sides[2] == 3 and roomy:
            return "yxct"
        if sides[-1] in (3, 4) and min(sides[-3:-1]) > 4 and self._interleaved():
            return more[1:] + "yxc"
        if sides[-3] == 3 and min(sides[-2:]) > 4 and self._planar(more):
            return more[1:] + "cyx"
        return "yx" + more if self._order != "first" and roomy and self._frames_last() else more + "yx"

    def _sample(self, most: Shape = _SAMPLE) -> Numbers:
        """The middle of the last three axes, or as much of each as `most` allows."""
        cuts = [slice(max(0, side - n) // 2, (side + n) // 2) for side, n in zip(self._sides[-3:], most, strict=True)]
        wanted = iter([*[0] * (len(self._sides) - 3), *cuts])
        return np.asarray(self._data[tuple(next(wanted) if side > 1 else 0 for side in self._shape)])

    def _planar(self, more: str) -> bool:
        """Whether an axis of 3 before the last two holds colours."""
        if self._colour or self._order == "last":
            return self._colour
        image = np.moveaxis(self._sample(), 0, -1)
        # FITS has no other way to hold colour, and a camera's frames are never quite the same.
        likely = self._order == "first" and image.std() > 0 and (is_grey(image) or is_tinted(image, least_ratio=1.1))
        if is_tinted(image, least_ratio=2) or (likely and self._data.dtype == np.uint8):
            return bool(self._say("cyx", "red, green and blue", more + "yx"))
        if likely:
            self._say("tyx", "three frames", more[1:] + "cyx")
        return False

    def _interleaved(self) -> bool:
        """Whether a last axis of 3 or 4 holds colours."""
        if self._colour or (len(self._sides) > 3 and self._order != "last"):
            return True
        image, eight_bits = self._sample((512, 512, 4))[..., :3], self._data.dtype == np.uint8
        if self._order in ("either", "last"):  # there, three frames are as usual as colour
            if self._sides[-1] == 3 and ((is_grey(image) and eight_bits) or is_tinted(image, least_ratio=1.5)):
                return bool(is_grey(image) or self._say("yxc", "red, green and blue", "yxt"))
            if self._sides[2:] == (3,) and eight_bits:
                self._say("yxt", "three frames", "yxc")
            return False
        if is_grey(image) or eight_bits or is_tinted(image, least_ratio=1.5):
            return True
        raise InputError(
            f"{self._path} has shape {self._shape}, which may be a colour image or {self._sides[-1]} frames; "
            f"say which as {self._path.name}:yxc or {self._path.name}:yxt"
        )

    def _frames_last(self) -> bool:
        sides, order = self._sides, self._order
        by_shape = _oblong(sides[:2]) <= _oblong(sides[-2:])
        if len(sides) > 3:
            return order == "last" or (order == "either" and by_shape) or (by_shape and max(sides[-2:]) < _SLIVER)
        if order == "unknown" and (not by_shape or sides[1] == sides[2]):
            return False
        first, middle, last = _structure(self._sample())
        if min(first, middle) > max(_STRUCTURED, _FLATTER * last):
            return order != "unknown" or bool(self._say("yxt", f"{sides[2]} frames", "tyx"))
        if min(middle, last) > max(_STRUCTURED, _FLATTER * first):
            return False
        if order != "unknown":
            return order == "last" or by_shape
        if _oblong(sides[1:]) > 2 * _oblong(sides[:2]):
            if sides[2] < _SLIVER <= min(sides[:2]):
                return bool(self._say("yxt", f"{sides[2]} frames", "tyx"))
            self._say("tyx", f"{sides[0]} frames", "yxt")
        return False


def _structure(cube: Numbers) -> list[float]:
    """For each axis, the share of the variance that is in the profile along it, beyond what noise puts there."""
    values = np.nan_to_num(cube.astype(float), posinf=0, neginf=0)
    profiles = [values.mean(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    return [max(0.0, profile.var() / (values.var() + 1e-300) - 3 * len(profile) / values.size) for profile in profiles]
