"""TIFF: the full-size pages, as counts."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Numbers
from ..errors import InputError
from .colour import is_grey, is_tinted, through_palette
from .hints import PATTERNS, Hints
from .stack import HEAD_BYTES, LOSSY, Stack, check_size, is_lossy

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR, _MOSAIC, _LINEAR_RAW = 0, 1, 2, 3, 6, 32803, 34892
_OLD_JPEG, _WEBP = 6, 50001
_JPEGS, _JPEG_2000S = (_OLD_JPEG, 7, 33007, 34892), (33003, 33004, 33005, 34712)
_REDUCED_OR_MASK = 0b101
_CFA_PATTERN = 33422


def _size(page: Any) -> tuple[int, int]:
    return page.imagelength, page.imagewidth


def _full_pages(file: Any, notes: list[str]) -> Sequence[Any]:
    """Without thumbnails and masks. A long stack's pages are not all parsed if it begins and ends alike."""
    pages = file.pages
    some = [pages[k] for k in {0, min(1, len(pages) - 1), len(pages) - 1}]
    if len({_size(page) for page in some}) == 1 and not any(page.subfiletype & _REDUCED_OR_MASK for page in some):
        return pages
    every = [one for page in pages for one in (page, *(page.pages or ()))]
    full = [page for page in every if not page.subfiletype & _REDUCED_OR_MASK] or every
    largest = max(map(_size, full), key=math.prod)
    if any(_size(page) != largest for page in full):
        notes.append(f"only its pages of shape {largest} are read; the smaller ones are taken for thumbnails")
    return [page for page in full if _size(page) == largest]


def _pixels(page: Any) -> Numbers:
    """[depth, y, x, sample]."""
    planar, depth, rows, columns, packed = page.shaped
    return np.moveaxis(page.asarray().reshape(page.shaped), 0, -2).reshape(depth, rows, columns, planar * packed)


def _samples_are_frames(file: Any, page: Any, hints: Hints, notes: list[str]) -> int:
    """How many frames the samples of a pixel hold."""
    if hints.axes:
        return 1 if "c" in hints.axes else page.samplesperpixel
    if page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO):
        return page.samplesperpixel - sum(kind != 0 for kind in page.extrasamples)
    if not (file.is_shaped and page.photometric == _RGB and page.shaped[0] > 1):
        return 1
    # Left to itself, tifffile labels any stack of three or four frames as planar colour.
    image = _pixels(page)[0]
    if is_grey(image) or is_tinted(image[..., :3], least_ratio=1.1):
        return 1
    notes.append(f"its {page.samplesperpixel} colour planes are taken for frames; if they are colours, add :cyx")
    return page.samplesperpixel


def _counts(file: Any, page: Any, image: Numbers, notes: list[str]) -> Numbers:
    """From one sample of each pixel."""
    # ImageJ stores counts whatever it displays, and tifffile labels arrays of booleans as white-is-zero.
    if file.is_imagej or (file.is_shaped and image.dtype == bool):
        return image
    if page.photometric == _PALETTE:
        palette = page.colormap.T
        eight_bits = palette.max() < 256 or not (palette % 257).any() or not (palette % 256).any()
        palette = (palette >> 8 * int(palette.max() > 255)).astype(np.uint8) if eight_bits else palette
        return through_palette(image, palette, notes)
    if page.photometric != _WHITE_IS_ZERO:
        return image
    if image.dtype.kind == "u":
        return image.dtype.type(2**page.bitspersample - 1) - image
    return np.nanmax(image) - image if image.dtype.kind == "f" else ~image


def _bayer(page: Any) -> str:
    sites = page.tags.valueof(_CFA_PATTERN) if page.photometric == _MOSAIC else None
    pattern = "".join("RGB?"[min(site, 3)] for site in sites or ())
    return pattern if pattern in PATTERNS else ""


@contextmanager
def tiff(path: Path, hints: Hints) -> Iterator[Stack]:
    """In any compression and bit depth that imagecodecs knows."""
    import tifffile

    notes: list[str] = []
    with tifffile.TiffFile(path) as file:
        pages = _full_pages(file, notes)
        first = pages[0]
        check_size(path, *_size(first))
        if first.dtype is None or first.dtype.kind not in "uifb":
            raise InputError(f"{path} holds {first.dtype or 'unknown'} values; frames must be real numbers")
        if first.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR, _MOSAIC, _LINEAR_RAW):
            raise InputError(f"{path} has colours for print, which are not pixel counts; save it as grey or RGB")
        file.filehandle.seek(first.dataoffsets[0])
        may_be_lossy = first.compression in (*_JPEGS, *_JPEG_2000S, _WEBP)
        if first.compression == _OLD_JPEG or (may_be_lossy and is_lossy(file.filehandle.read(HEAD_BYTES))):
            notes.append(LOSSY)
        samples = _samples_are_frames(file, first, hints, notes)
        each, count, start = first.imagedepth * samples, len(pages), None
        if len(file.pages) == 1 and file.series[0].size > first.size and file.series[0].dataoffset:
            # ImageJ writes one page's header for a whole large stack.
            count, start = file.series[0].size // first.size, file.series[0].dataoffset

        def frame(index: int) -> Numbers:
            number, within = divmod(index, each)
            if start is None:
                page = pages[number]
                pixels = _pixels(page)
            else:
                page = first
                file.filehandle.seek(start + number * first.nbytes)
                pixels = file.filehandle.read_array(file.byteorder + first.dtype.char, first.size)
                pixels = pixels.reshape(first.shaped[1:])
            image = pixels[within // samples]
            if samples > 1 or image.shape[-1] < 3 or (page.photometric <= _BLACK_IS_ZERO and not hints.axes):
                return _counts(file, page, image[..., within % samples], notes)
            return image[..., 0] if page.photometric == _YCBCR and page.compression not in _JPEGS else image[..., :3]

        yield Stack(count * each, frame, notes, _bayer(first))
