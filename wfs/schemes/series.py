"""A scheme's files, sorted into channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..bench.pupil import inside
from ..coordinates import centred, midpoints, square_points
from ..errors import InputError
from ..files.frames import Frames
from .scheme import Images, Scheme

MAX_FRAMES = 5000
_LEAST_LIT = 0.25


@dataclass(frozen=True, eq=False)
class Series:
    """The frames of one channel that show one object."""

    table: Images
    channel: int
    times: Ints
    frames: Floats
    centre: tuple[float, float] = (0.0, 0.0)
    """Of the channel's aperture, in pupil diameters."""
    stage_m: float = 0.0

    @property
    def object(self) -> int:
        """The number of the object that it shows."""
        return self.table.object

    @property
    def width(self) -> float:
        """Of the aperture, in pupil diameters."""
        return 1 / (self.table.lenslets or 1)

    @property
    def pixel(self) -> float:
        """In λ/D of the whole pupil."""
        return 1 / (self.table.pixels_per_lambda_over_d * self.width)

    def cut(self, rows: slice, columns: slice) -> "Series":
        """The same for a part of the field."""
        return replace(self, frames=self.frames[:, rows, columns].copy())


def read_series(scheme: Scheme, cubes: Sequence[Floats] | None = None) -> list[Series]:
    """`cubes`, one for each `[[images]]`, stand in for the files."""
    if cubes is not None and len(cubes) != len(scheme.images):
        raise InputError(f"the scheme has {len(scheme.images)} [[images]] tables, but {len(cubes)} cubes were given")
    found: list[Series] = []
    for number, table in enumerate(scheme.images):
        cube = Frames(table.file).stack() if cubes is None else np.array(cubes[number], np.float32, ndmin=3)
        if cube.ndim != 3 or not np.isfinite(cube).all():
            raise InputError(f"{table.file} must hold frames of finite numbers")
        times = np.array(table.chosen(len(cube)))
        if not len(times):
            raise InputError(f"frames = {table.frames!r} chooses none of the {len(cube)} frames of {table.file}")
        cube = _cropped(table, cube[times] - np.float32(table.bias_adu or 0))
        taken = [series.channel + 1 for series in found if series.object == table.object]
        first = max(taken, default=0) if table.channel is None else table.channel
        if table.lenslets:
            found += _lenslets(scheme, table, first, times, cube)
        elif table.stage:
            heights = table.stage.first_m + table.stage.step_m * times
            found += [
                Series(table, first + k, np.zeros(1, int), cube[k : k + 1], stage_m=z) for k, z in enumerate(heights)
            ]
        else:
            found.append(Series(table, first, times, cube))
    _check(found)
    return found


def _cropped(table: Images, cube: Floats) -> Floats:
    shape = np.array(cube.shape[:0:-1])
    if table.size_px is None and table.center_px is None:
        return cube
    centre = np.array(table.center_px or (shape - 1) / 2)
    size = table.size_px or int(2 * np.minimum(centre + 0.5, shape - centre - 0.5).min())
    x, y = corner = np.round(centre - (size - 1) / 2).astype(int)
    if size < 16 or (corner < 0).any() or (corner + size > shape).any():
        raise InputError(f"center_px and size_px reach outside the frames of {table.file}, of shape {cube.shape[1:]}")
    return cube[:, y : y + size, x : x + size]


def _lenslets(scheme: Scheme, table: Images, first: int, times: Ints, cube: Floats) -> list[Series]:
    across = table.lenslets or 1
    side = cube.shape[1] // across
    if cube.shape[1:] != (side * across,) * 2:
        raise InputError(f"{table.file} has shape {cube.shape[1:]}, which is not {across} × {across} square sub-images")
    tiles = cube.reshape(-1, across, side, across, side).transpose(1, 3, 0, 2, 4).reshape(across**2, -1, side, side)
    centres = square_points(centred(across) / across)
    lit = inside(scheme.pupil, centres[:, None] + square_points(midpoints(16, 1 / across))).mean(axis=1) > _LEAST_LIT
    return [
        Series(table, first + k, times, tile, tuple(centre))
        for k, (tile, centre) in enumerate(zip(tiles[lit], centres[lit], strict=True))
    ]


def _check(found: list[Series]) -> None:
    if sum(len(series.times) for series in found) > MAX_FRAMES:
        raise InputError(f"the scheme has more than {MAX_FRAMES} images; restore it in shorter bursts")
    objects = sorted({series.object for series in found})
    if objects != list(range(len(objects))):
        raise InputError(f"objects must be numbered from 0 without gaps, not {objects}")
    seen: set[tuple[int, int, int]] = set()
    wavelengths: dict[int, float] = {}
    for series in found:
        name = series.table.file
        if min(series.frames.shape[1:]) < 12:
            raise InputError(f"{name} has images of shape {series.frames.shape[1:]}; they need 12 pixels a side")
        if not np.ptp(series.frames):
            raise InputError(f"{name} is blank")
        if wavelengths.setdefault(series.object, series.table.wavelength_m) != series.table.wavelength_m:
            raise InputError(f"{name}: images of one object must share their wavelength; give it another object")
        own = {(series.object, int(time), series.channel) for time in series.times}
        if own & seen:
            raise InputError(f"{name} repeats (object, time, channel) = {min(own & seen)}")
        seen |= own
