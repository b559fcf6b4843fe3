"""The images of one channel, ready to be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Ints
from ..bench.description import Pupil
from ..bench.lenslet_layout import Layout
from ..errors import InputError
from .scheme import Images, Scheme

_LEAST_SIDE_PX = 8


@dataclass(frozen=True, eq=False)
class Cells:
    """The lenslets of a bench whose sub-images are fitted."""

    layout: Layout
    chosen: Ints
    """Their numbers in the layout."""
    centres_px: Floats
    """[lenslet, x or y]: of their windows on the frame."""


@dataclass(frozen=True, eq=False)
class Series:
    """The frames of one channel that show one object. A bench's whole sensor is one channel."""

    table: Images
    channel: int
    times: Ints
    frames: Floats
    """[image, y, x], NaN where a pixel is bad. A bench has an image for each time and, within that, each lenslet."""
    wavelength_m: float
    pixel: float
    """In λ/D of the whole pupil."""
    width: float = 1.0
    """Of the square around the aperture, in pupil diameters."""
    centre: tuple[float, float] = (0.0, 0.0)
    """Of the channel's aperture, in pupil diameters."""
    stage_m: float = 0.0
    cells: Cells | None = None
    noise_adu2: Floats | None = None
    """The stated noise, as a variance or as the power [v, u] of a real FFT."""
    diversity_m: Floats | None = None
    """[y, x] over the square around the aperture."""
    whole_levels: Floats | None = None
    """Of the field that it was cut from."""

    @property
    def object(self) -> int:
        """The number of the object that it shows."""
        return self.table.object

    @property
    def through_lenslets(self) -> bool:
        """Whether an image sees only a part of the pupil."""
        return bool(self.table.lenslets or self.cells)

    @property
    def highest_frequency(self) -> float:
        """Along an axis, in cycles for each λ/D: the aperture's limit, or just short of the pixels'."""
        return min(self.width, 0.4999 / self.pixel)

    @property
    def image_times(self) -> Ints:
        """[image]."""
        return np.repeat(self.times, len(self.frames) // len(self.times))

    def cut(self, rows: slice, columns: slice) -> "Series":
        """The same for a part of the field."""
        return replace(self, frames=self.frames[:, rows, columns].copy(), whole_levels=self.levels)

    @cached_property
    def levels(self) -> Floats:
        """[image]: the mean of the whole field, since a part may hold only dark sky."""
        if self.whole_levels is not None:
            return self.whole_levels
        means = np.nansum(self.frames, axis=(1, 2)) / np.isfinite(self.frames).sum(axis=(1, 2)).clip(1)
        return np.maximum(means, 1e-3 * np.median(means)).astype(np.float32)


def filled(frames: Floats) -> Floats:
    """A copy of [image, y, x] in which each bad pixel has the value of the nearest good one."""
    frames = frames.copy()
    for frame, bad in zip(frames, np.isnan(frames), strict=True):
        if bad.all():
            frame[:] = 0
        elif bad.any():
            frame[:] = frame[tuple(ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True))]
    return frames


def pupil_of(scheme: Scheme, series: Sequence[Series]) -> Pupil:
    """A bench's, if there is one."""
    return next((one.cells.layout.bench.pupil for one in series if one.cells), scheme.pupil)


def check_series(scheme: Scheme, found: Sequence[Series]) -> None:
    """Refuse channels that cannot be told apart, or that show nothing."""
    objects = sorted({series.object for series in found})
    if objects != list(range(len(objects))):
        raise InputError(f"objects must be numbered from 0 without gaps, not {objects}")
    seen: set[tuple[int, int, int]] = set()
    wavelengths: dict[int, float] = {}
    for series in found:
        name, shape = series.table.file, series.frames.shape[1:]
        if min(shape) < _LEAST_SIDE_PX:
            raise InputError(f"{name} has images of shape {shape}; they need {_LEAST_SIDE_PX} pixels a side")
        if not np.fmax.reduce(series.frames, axis=None) > np.fmin.reduce(series.frames, axis=None):
            raise InputError(f"{name} is blank")
        if scheme.source != "point" and series.levels.min() <= 0:
            raise InputError(f"{name} has no light; check bias_adu or the dark")
        if wavelengths.setdefault(series.object, series.wavelength_m) != series.wavelength_m:
            raise InputError(f"{name}: images of one object must share their wavelength; give it another object")
        own = {(series.object, int(time), series.channel) for time in series.times}
        if own & seen:
            raise InputError(f"{name} repeats (object, time, channel) = {min(own & seen)}")
        seen |= own
