"""PNG, BMP, JPEG, GIF and WebP, still or animated."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Numbers
from ..errors import InputError
from .colour import through_palette
from .hints import Hints
from .stack import HEAD_BYTES, LOSSY, Stack, check_size, is_lossy

_FORMATS = ("PNG", "BMP", "DIB", "JPEG", "JPEG2000", "GIF", "WEBP", "PPM")
_MOST_DEEP_BYTES = 4 << 30


def _pixels(picture: Any, notes: list[str]) -> Numbers:
    if picture.mode in ("P", "PA") and not (picture.format == "GIF" and picture.n_frames > 1):
        palette = np.array(picture.getpalette("RGB"), np.uint8).reshape(-1, 3)
        return through_palette(np.asarray(picture.getchannel(0)), palette, notes)
    if picture.mode in ("P", "YCbCr"):
        return np.asarray(picture.convert("RGB"))
    return _without_alpha(np.asarray(picture))


def _without_alpha(image: Numbers) -> Numbers:
    return image if image.ndim == 2 else image[..., :3] if image.shape[2] > 2 else image[..., 0]


def _deep_png(path: Path, picture: Any) -> Stack:
    """Pillow keeps only 8 of the 16 bits of colour, and cannot compose 16-bit animations."""
    import imagecodecs

    if 8 * picture.n_frames * picture.width * picture.height > _MOST_DEEP_BYTES:
        raise InputError(f"{path} is larger than the {_MOST_DEEP_BYTES >> 30} GiB of 16-bit PNG that can be read")
    data = path.read_bytes()
    images = imagecodecs.apng_decode(data) if picture.n_frames > 1 else imagecodecs.png_decode(data)[None]
    return Stack(len(images), lambda index: _without_alpha(images[index]))


@contextmanager
def picture(path: Path, hints: Hints) -> Iterator[Stack]:
    """The pixels as they are stored: no orientation tag, gamma or colour profile is applied."""
    from PIL import Image

    with path.open("rb") as file:
        start = file.read(HEAD_BYTES)
    with warnings.catch_warnings(action="ignore"):
        try:
            opened: Any = Image.open(path, formats=_FORMATS)
        except Image.DecompressionBombError as error:
            raise InputError(f"{path} has frames beyond the limit of 8192 × 8192 pixels") from error
    with opened:
        check_size(path, opened.height, opened.width)
        if opened.mode in ("CMYK", "LAB"):
            raise InputError(f"{path} has colours for print, which are not pixel counts; save it as grey or RGB")
        if opened.format == "PNG" and start[24] == 16 and (start[25] != 0 or opened.n_frames > 1):
            yield _deep_png(path, opened)
            return
        jpeg = opened.format in ("JPEG", "MPO")
        notes = [LOSSY] * (jpeg or (opened.format in ("WEBP", "JPEG2000") and is_lossy(start)))
        # A JPEG's further images are previews, and an animated PNG may begin with a poster.
        first = int(bool(opened.info.get("default_image")))

        def frame(index: int) -> Numbers:
            opened.seek(first + index)
            return _pixels(opened, notes)

        yield Stack(1 if jpeg else getattr(opened, "n_frames", 1) - first, frame, notes)
