"""Masks from image files."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .frames import Frames


def read_mask(path: Path, row_order: str | None = None) -> Floats:
    """[y, x], read-only: one where the image is brightest, and zero where it is zero, negative or blank."""
    return _read(path, row_order, file_stamp(path))


def file_stamp(path: Path | None) -> tuple[int, int] | None:
    """Changes when the file does, so that what was computed from it is not used again."""
    if path is None:
        return None
    status = Frames(path).files[0].stat()
    return status.st_mtime_ns, status.st_size


@lru_cache(maxsize=8)
def _read(path: Path, row_order: str | None, stamp: object) -> Floats:
    frames = Frames(path, bayer="none", row_order=row_order)
    if len(frames) != 1:
        raise InputError(f"{path} holds {len(frames)} images, but a mask is one")
    image = np.nan_to_num(next(iter(frames)).astype(float), posinf=0, neginf=0).clip(0)
    if not image.any():
        raise InputError(f"{path} is dark all over, so as a mask it lets no light through")
    image /= image.max()
    image.flags.writeable = False
    return image


def mask_at(mask: Floats, points: Floats) -> Floats:
    """The mask's pixel at points [..., (x, y)] that run from −½ to ½ across it; zero beyond."""
    places = np.floor((points + 0.5) * mask.shape[::-1]).astype(int)
    clipped = places.clip(0, np.array(mask.shape[::-1]) - 1)
    return mask[clipped[..., 1], clipped[..., 0]] * (places == clipped).all(axis=-1)
