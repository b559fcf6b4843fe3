"""Frames from the files that labs save, one at a time so that a long cube needs little memory."""

import glob
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Numbers, Singles
from ..errors import InputError
from .formats import READERS, Stack, reader_for
from .storage import StrPath


class Frames:
    """The 2-D frames in a file, a folder or a glob. `file.h5:name` picks one of a file's arrays."""

    def __init__(self, source: StrPath) -> None:
        self._source = str(source)
        self.files, self._name = _expand(self._source)

    def __len__(self) -> int:
        return sum(self._counts())

    def _counts(self) -> list[int]:
        counts = []
        for path in self.files:
            with self._opened(path) as stack:
                counts.append(stack.count)
        return counts

    @contextmanager
    def _opened(self, path: Path) -> Iterator[Stack]:
        with _blaming(path), reader_for(path)(path, self._name) as stack:
            yield stack

    def __iter__(self) -> Iterator[Numbers]:
        for path in self.files:
            with self._opened(path) as stack:
                yield from (_native(stack, index) for index in range(stack.count))

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum([0, *self._counts()])

    def _file_of(self, number: int) -> int:
        return int(np.searchsorted(self._starts, number, "right")) - 1

    def picked(self, numbers: Iterable[int]) -> Iterator[Numbers]:
        """Some frames, without reading the others."""
        for file, own in groupby(numbers, self._file_of):
            with self._opened(self.files[file]) as stack:
                yield from (_native(stack, number - int(self._starts[file])) for number in own)

    def cards(self, number: int) -> Sequence[Any]:
        """The FITS cards of the file that holds a frame."""
        with self._opened(self.files[self._file_of(number)]) as stack:
            return stack.cards

    def data_section(self) -> tuple[int, int, int, int] | None:
        """The first column and row, the width and the height of the image proper, if the first file names them."""
        with self._opened(self.files[0]) as stack:
            found = re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", stack.section.replace(" ", ""))
        if found is None:
            return None
        left, right, top, bottom = map(int, found.groups())
        return min(left, right) - 1, min(top, bottom) - 1, abs(right - left) + 1, abs(bottom - top) + 1

    def matching(self) -> Iterator[Numbers]:
        """The frames, which must be finite and of one shape."""
        shape = None
        for index, frame in enumerate(self):
            shape = shape or frame.shape
            if frame.shape != shape:
                raise InputError(f"{self._source}: frame {index} has shape {frame.shape}, the first has {shape}")
            if not np.isfinite(frame).all():
                raise InputError(f"{self._source}: frame {index} has pixels that are not finite")
            yield frame

    def mean(self) -> Floats:
        """The mean frame [y, x]."""
        total, count = np.zeros(()), 0
        for frame in self.matching():
            total, count = total + frame, count + 1
        return np.asarray(total / count)

    def stack(self, limit_bytes: int = 4 << 30) -> Singles:
        """All the frames as one float32 cube."""
        first = next(iter(self))
        if len(self) * first.size * 4 > limit_bytes:
            raise InputError(f"{self._source} is larger than the {limit_bytes >> 30} GiB that can be loaded whole")
        return np.array(list(self.matching()), dtype=np.float32)


def _native(stack: Stack, index: int) -> Numbers:
    with warnings.catch_warnings(action="ignore"):
        frame = np.asarray(stack.frame(index))
    return np.array(frame, dtype=frame.dtype.newbyteorder("="), order="C")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"cannot read {path}, which may be damaged or cut short: {cause}") from error


def _natural_order(path: Path) -> list[int | str]:
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", str(path))]


def _expand(source: str) -> tuple[list[Path], str | None]:
    path = Path(source)
    if path.is_file():
        return [path], None
    if path.is_dir():
        return _images_in(path), None
    file, _, name = source.rpartition(":")
    if Path(file).is_file():
        return [Path(file)], name
    matches = [Path(match) for match in glob.glob(source) if Path(match).is_file()]  # noqa: PTH207
    if not matches:
        raise InputError(f"no such file: {source}")
    return sorted(matches, key=_natural_order), None


def _images_in(folder: Path) -> list[Path]:
    by_kind: dict[str, list[Path]] = {}
    for path in folder.iterdir():
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if path.is_file() and suffix in READERS and not path.name.startswith("."):
            by_kind.setdefault(suffix, []).append(path)
    if len(by_kind) > 1:
        by_kind.pop(".txt", None)  # notes beside the frames
    if not by_kind:
        raise InputError(f"{folder} holds no image files")
    if len({READERS[suffix] for suffix in by_kind}) > 1:
        kinds = sorted(by_kind)
        raise InputError(f"{folder} mixes {' and '.join(kinds)} files; choose with a glob such as '*{kinds[0]}'")
    return sorted((path for paths in by_kind.values() for path in paths), key=_natural_order)
