"""Frames from the files that labs save, one at a time so that a long cube needs little memory."""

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
from ..errors import FileWarning, InputError, within_memory
from ..files.storage import StrPath
from .colour import Choice, brightest_site, choose_channels, demosaiced, find_mosaic, is_grey, mixed
from .fits_files import EXPOSURES
from .formats import reader_for
from .hints import Hints, RawLayout, bayer_name, colour_name, row_order_name
from .naming import expand
from .stack import Stack

_IN_COLOUR = "it is in colour, and the {} is taken; to choose, add :red, :green, :blue or :all, or set colour"
_MOSAIC = (
    "it {kind} a Bayer mosaic ({1}), and its {0} pixels are interpolated; "
    "to choose, add a colour and a pattern, or :none, or set colour and bayer"
)
_TURNED = "its ROWORDER is {}, and that of the other frames {}, so it is turned over"


class Frames:
    """The grey 2-D frames in a file, a folder or a glob. A bad pixel is NaN.

    Words after a colon say what a file does not, as in `file.h5:name`, `photo.png:red` or `dump.raw:640x480,uint16`.
    `colour`, `bayer` and `raw` say the same where the words do not. What is guessed or lossy gives a `FileWarning`.
    `row_order` is "top-down" or "bottom-up": a FITS file whose ROWORDER is the other is turned over.
    """

    def __init__(
        self,
        source: StrPath,
        *,
        colour: str | None = None,
        bayer: str | None = None,
        raw: str | None = None,
        row_order: str | None = None,
    ) -> None:
        self._source, self._said = str(source), set[str]()
        self.files, words, notes = expand(self._source)
        self._hints = Hints(
            colour=colour_name(colour) if colour else "",
            bayer=bayer_name(bayer) if bayer else "",
            raw=RawLayout.parse(raw) if raw else None,
        ).with_words(words)
        self._choice: Choice | None = None
        self._row_order = row_order_name(row_order) if row_order else ""
        self._say(notes)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def _say(self, notes: Iterable[str]) -> None:
        for note in [note for note in dict.fromkeys(notes) if note not in self._said]:
            self._said.add(note)
            warnings.warn(f"{self._source}: {note}", FileWarning, stacklevel=1)

    @contextmanager
    def _opened(self, path: Path) -> Iterator[Stack]:
        with _blaming(path), reader_for(path, self._hints)(path, self._hints) as stack:
            yield stack

    def __iter__(self) -> Iterator[Numbers]:
        for number, path in enumerate(self.files):
            with self._opened(path) as stack:
                yield from (self._grey(stack, index, not (number or index)) for index in range(stack.count))

    @cached_property
    def _starts(self) -> Ints:
        counts = [0]
        for path in self.files:
            with self._opened(path) as stack:
                counts.append(stack.count)
        return np.cumsum(counts)

    def _file_of(self, number: int) -> int:
        return int(np.searchsorted(self._starts, number, "right")) - 1

    def picked(self, numbers: Iterable[int]) -> Iterator[Numbers]:
        """Some frames, without reading the others."""
        for file, own in groupby(numbers, self._file_of):
            with self._opened(self.files[file]) as stack:
                yield from (self._grey(stack, number - int(self._starts[file]), not number) for number in own)

    def colours(self) -> tuple[str | None, str | None]:
        """The `colour` that is taken, and the `bayer` pattern; None where there is none. The first frame decides."""
        if self._choice is None:
            next(iter(self))
        assert self._choice is not None
        return self._choice.colour or None, self._choice.bayer or None

    def row_order(self) -> str | None:
        """The order in which the rows are given: the one asked for, or else the first file's; None if neither says."""
        if not self._row_order:
            with self._opened(self.files[0]) as stack:
                self._row_order = stack.row_order
        return self._row_order or None

    def _is_turned(self, stack: Stack) -> bool:
        if not stack.row_order:
            return False
        self._row_order = self.row_order() or stack.row_order
        turned = stack.row_order != self._row_order
        self._say([_TURNED.format(stack.row_order, self._row_order)] * turned)
        return turned

    def _choose(self, frame: Numbers, declared: str) -> Choice:
        colour, bayer = self._hints.colour, self._hints.bayer
        if frame.ndim == 3:
            return Choice("" if is_grey(frame) else colour or choose_channels(frame))
        if bayer == "none" or colour == "all" or not (pattern := bayer or find_mosaic(frame, declared, colour)):
            return Choice()
        choice = Choice(colour or brightest_site(frame, pattern), pattern)
        if not (colour and bayer):
            self._say([_MOSAIC.format(*choice, kind="is" if declared or bayer else "looks like")])
        return choice

    def _grey(self, stack: Stack, index: int, is_first: bool) -> Numbers:
        with warnings.catch_warnings(action="ignore"):
            frame = np.asarray(stack.frame(index))
        frame = frame[::-1] if self._is_turned(stack) else frame
        frame = np.array(frame, dtype=frame.dtype.newbyteorder("="), order="C")
        self._say(stack.notes)
        if self._choice is None and is_first:
            self._choice = self._choose(frame, stack.bayer)
        colour, bayer = self.colours()
        if frame.ndim == 2:
            return demosaiced(frame, bayer, colour) if bayer and colour else frame
        if not (self._hints.colour or is_grey(frame)):
            self._say([_IN_COLOUR.format(f"{colour} light" if colour not in (None, "all") else "mean of all three")])
        return np.ascontiguousarray(mixed(frame, self._hints.colour or colour or "all"))

    def cards(self, number: int) -> Sequence[Any]:
        """The FITS cards of the file that holds a frame."""
        with self._opened(self.files[self._file_of(number)]) as stack:
            return stack.cards

    def exposures(self) -> int:
        """How many of the camera's frames are behind the mean."""
        averaged = [card.value for card in self.cards(0) if card.keyword == EXPOSURES]
        return len(self) * (int(averaged[0]) if averaged else 1)

    def data_section(self) -> tuple[int, int, int, int] | None:
        """The first column and row, the width and the height of the image proper, if the first file names them."""
        with self._opened(self.files[0]) as stack:
            found = re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", stack.section.replace(" ", ""))
            if found is None:
                return None
            left, right, top, bottom = map(int, found.groups())
            if self._is_turned(stack):
                top, bottom = (len(stack.frame(0)) + 1 - row for row in (top, bottom))
        return min(left, right) - 1, min(top, bottom) - 1, abs(right - left) + 1, abs(bottom - top) + 1

    def matching(self) -> Iterator[Numbers]:
        """The frames, which must be of one shape."""
        shape = None
        for index, frame in enumerate(self):
            shape = shape or frame.shape
            if frame.shape != shape:
                raise InputError(f"{self._source}: frame {index} has shape {frame.shape}, the first has {shape}")
            yield frame

    def mean(self) -> Floats:
        """The mean frame [y, x]. A pixel is NaN only if it is bad in every frame."""
        total, count = np.zeros(()), np.zeros((), int)
        with within_memory(self._source):
            for frame in self.matching():
                good = np.isfinite(frame)
                total, count = (
                    (total + frame, count + 1) if good.all() else (total + np.where(good, frame, 0), count + good)
                )
            if not count.any():
                raise InputError(f"{self._source} has no pixel that is a finite number")
            return np.asarray(total / np.where(count, count, np.nan))

    def stack(self, limit_bytes: int = 4 << 30) -> Singles:
        """All the frames as one float32 cube."""
        first = next(iter(self))
        if len(self) * first.size * 4 > limit_bytes:
            raise InputError(f"{self._source} is larger than the {limit_bytes >> 30} GiB that can be loaded whole")
        with within_memory(self._source):
            return np.fromiter(self.matching(), np.dtype((np.float32, first.shape)), len(self))


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        with within_memory(path):
            yield
    except (InputError, FileWarning):
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:  # each format's library has its own errors for a damaged file
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"cannot read {path}, which may be damaged or cut short: {cause}") from error
