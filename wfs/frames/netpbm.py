"""PGM and its relatives, with their true counts: other readers stretch them to the full range."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ..arrays import Numbers
from ..errors import InputError
from .hints import Hints
from .stack import Stack, check_size

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_FIELD = _GAP + rb"(\d{1,9})(?!\d)"
_END = rb"(?:#[^\r\n]*+)?\s"
_HEADER = re.compile(rb"\s*+P([2356])" + 3 * _FIELD + _END)
_BITMAP_HEADER = re.compile(rb"\s*+P([14])" + 2 * _FIELD + _END)
_PAM_HEADER = re.compile(rb"\s*+P7\s(.*?)^ENDHDR[ \t\r]*\n", re.DOTALL | re.MULTILINE)
_HEADER_BYTES, _PLAIN_BYTES = 1 << 16, 256 << 20


class _Image(NamedTuple):
    kind: int
    width: int
    height: int
    depth: int
    top: int
    start: int
    end: int = 0

    @property
    def plain(self) -> bool:
        return self.kind <= 3

    @property
    def binary_bytes(self) -> int:
        row = -(-self.width // 8) if self.kind == 4 else self.width * self.depth * (1 + (self.top > 255))
        return row * self.height


def _header(head: bytes, at: int) -> _Image | None:
    if found := _HEADER.match(head):
        kind, width, height, top = map(int, found.groups())
        return _Image(kind, width, height, 3 if kind in (3, 6) else 1, top, at + found.end())
    if found := _BITMAP_HEADER.match(head):
        kind, width, height = map(int, found.groups())
        return _Image(kind, width, height, 1, 1, at + found.end())
    if found := _PAM_HEADER.match(head):
        fields = dict(re.findall(rb"^\s*([A-Z]+)[ \t]+(\d{1,9})\s*?$", found[1], re.MULTILINE))
        width, height, depth, top = (int(fields.get(key, 0)) for key in (b"WIDTH", b"HEIGHT", b"DEPTH", b"MAXVAL"))
        return _Image(7, width, height, depth, top, at + found.end())
    return None


def _images(path: Path, file: IO[bytes], notes: list[str]) -> list[_Image]:
    images, at, size = list[_Image](), 0, path.stat().st_size
    while at < size:
        file.seek(at)
        head = file.read(256)
        image = _header(head, at) or _header(head := head + file.read(_HEADER_BYTES), at)
        if image is None:
            if not images:
                raise InputError(f"{path} has no valid PGM, PPM, PBM or PAM header")
            if head.strip(b" \t\r\n\0\x1a"):
                notes.append(f"what follows its image {len(images)} is no image, and is left out")
            break
        check_size(path, image.height, image.width)
        if not (0 < image.top < 65536 and 0 < image.depth <= 4):
            raise InputError(
                f"{path} has a maximum of {image.top} and {image.depth} values a pixel, which is not valid"
            )
        at = _plain_end(path, file, image, size) if image.plain else image.start + image.binary_bytes
        if at > size:
            raise InputError(f"{path} is cut short in its image {len(images) + 1}")
        file.seek(image.start - 1)
        if not image.plain and file.read(2) == b"\r\n" and _ends_a_byte_later(file, at, size):
            image, at = image._replace(start=image.start + 1), at + 1  # the header was written as Windows text
        images.append(image._replace(end=at))
    return images


def _ends_a_byte_later(file: IO[bytes], at: int, size: int) -> bool:
    file.seek(at + 1)
    return at < size and re.fullmatch(rb"(P[4-7])?", file.read(2)) is not None


def _plain_end(path: Path, file: IO[bytes], image: _Image, size: int) -> int:
    if size > _PLAIN_BYTES:
        raise InputError(f"{path} is larger than the limit of {_PLAIN_BYTES >> 20} MiB for an image in text")
    file.seek(at := image.start)
    for line in file:
        if (place := line.partition(b"#")[0].find(b"P")) >= 0:
            return at + place
        at += len(line)
    return at


def _decoded(path: Path, image: _Image, data: bytes, notes: list[str]) -> Numbers:
    shape, dtype = (image.height, image.width, image.depth), np.dtype(np.uint16 if image.top > 255 else np.uint8)
    if image.plain:
        text = re.sub(rb"#[^\r\n]*", b"", data).rstrip(b"\0\x1a")
        words = re.findall(rb"\S" if image.kind == 1 else rb"\S+", text)
        if len(words) != np.prod(shape) or not all(word.isdigit() and len(word) < 10 for word in words):
            raise InputError(f"{path} must have {np.prod(shape)} whole numbers for an image; it has {len(words)} words")
        values = np.array(list(map(int, words))).reshape(shape)
    elif image.kind == 4:
        values = np.unpackbits(np.frombuffer(data, np.uint8).reshape(image.height, -1), axis=1)[:, : image.width, None]
    else:
        values = np.frombuffer(data, dtype.newbyteorder(">")).reshape(shape)
        if values.max() > image.top >= values.byteswap().max():
            notes.append("its bytes are in the wrong order for the format, and were swapped")
            values = values.byteswap()
    if values.max() > image.top:
        raise InputError(f"{path} has a value of {values.max()}, above the maximum of {image.top} in its header")
    values = (1 - values if image.kind in (1, 4) else values).astype(dtype)  # in a bitmap, one is black
    return values[..., :3] if image.depth > 2 else values[..., 0]


@contextmanager
def netpbm(path: Path, hints: Hints) -> Iterator[Stack]:
    """One image, or several in a row."""
    notes: list[str] = []
    with path.open("rb") as file:
        images = _images(path, file, notes)

        def frame(index: int) -> Numbers:
            image = images[index]
            file.seek(image.start)
            return _decoded(path, image, file.read(image.end - image.start), notes)

        yield Stack(len(images), frame, notes)
