"""A detector's frames before its response is applied: grey, cropped, and with their blank pixels filled in."""

import numpy as np

from ..arrays import Bools, Floats, Numbers
from ..errors import InputError
from ..files.storage import StrPath
from ..frames.colour import demosaiced, mixed, shifted
from ..frames.stack import blanked
from .description import Bench, Crop, Detector

_FILLED_DEPTH_PX = 2
"""Further into a blank region, the neighbours say nothing of a pixel."""
_ABSURD_ADU = 1e12


def cropped(frame: Numbers, crop_px: Crop | None, name: str) -> Numbers:
    """The part of a frame that is used. One that has that size already is left as it is."""
    if crop_px is None:
        return frame
    x, y, width, height = crop_px
    if frame.shape == (height, width):
        return frame
    if y + height > frame.shape[0] or x + width > frame.shape[1]:
        raise InputError(f"{name} has shape {frame.shape}, which does not hold crop_px = {list(crop_px)}")
    return frame[y : y + height, x : x + width]


def mean_frame(source: StrPath, table: Detector) -> Floats:
    """The mean of a file's frames, cropped."""
    return cropped(table.frames_in(source).mean(), table.crop_px, str(source))


def reading_like(bench: Bench, source: StrPath, *others: StrPath | None, table: str = "sh") -> Bench:
    """The bench, set to read all files as a source of lit frames shows: in its colour, mosaic and order of rows."""
    own = getattr(bench, table)
    found = own.reading_of(source, own.dark, own.flat, *others)
    return bench.changed({f"{table}.{key}": value for key, value in found.items()}) if found else bench


def unmasked(frames: object) -> Numbers:
    """As a plain array, with NaN for the masked pixels of a masked one."""
    if isinstance(frames, np.ma.MaskedArray) and frames.dtype.kind in "uifb":
        return blanked(frames.data, np.ma.getmaskarray(frames))
    return np.asarray(frames)


def used_part(frame: object, table: Detector, name: str) -> Numbers:
    """An array from the user as grey and cropped [y, x], or an error that calls it `name`."""
    try:
        image = frame if type(frame) is np.ndarray else unmasked(frame)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from error
    if image.ndim != 2 or image.dtype.kind not in "uifb":
        coloured = image.ndim == 3 and image.shape[2] in (3, 4) and image.dtype.kind in "uif"
        if not (coloured and table.colour):
            given = f"{image.dtype.name} of shape {image.shape}" + "; set colour in the bench to use it" * coloured
            raise InputError(f"{name} must be a 2-D array of real numbers, not {given}")
        return cropped(mixed(image[..., :3], table.colour), table.crop_px, name)
    image = cropped(image, table.crop_px, name)
    if table.bayer and (mosaic := table.mosaic):
        return demosaiced(image, shifted(mosaic[0], *(table.crop_px or (0, 0))[:2]), mosaic[1])
    return image


def blanks_of(frame: Numbers) -> Bools:
    """The pixels that hold no count."""
    return ~(np.abs(frame) < _ABSURD_ADU)


def mended(frame: Numbers) -> Numbers:
    """With each blank pixel filled in from its neighbours, or deep in a blank region given the frame's median."""
    blank = blanks_of(frame)
    if not blank.any():
        return frame
    padded = np.pad(np.where(blank, np.nan, frame), 2, constant_values=np.nan)
    y, x = np.array(np.nonzero(blank)) + 2
    for _ in range(_FILLED_DEPTH_PX):
        near, far = (padded[[[y, y], [y - n, y + n]], [[x - n, x + n], [x, x]]] for n in (1, 2))
        # A cubic along a row or a column keeps the peak of a spot, which the neighbours' mean would flatten.
        cubic = _mean_of_known(np.maximum((4 * near - far).sum(axis=1) / 6, near.min(axis=1)))
        padded[y, x] = values = np.where(np.isnan(cubic), _mean_of_known(near.reshape(4, -1)), cubic)
        y, x = y[np.isnan(values)], x[np.isnan(values)]
    if len(y):
        padded[y, x] = 0 if blank.all() else np.median(frame[~blank])
    return padded[2:-2, 2:-2].copy()


def _mean_of_known(values: Floats) -> Floats:
    known = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(known, known, np.nan)
