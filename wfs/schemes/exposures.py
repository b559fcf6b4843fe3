"""One `[[images]]` table's frames, from raw counts to series."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Numbers
from ..bench.description import Bench
from ..bench.detector import Response
from ..bench.frame_keys import FrameKeys
from ..bench.pupil import inside
from ..bench.raw_frames import cropped, mended
from ..coordinates import centred, midpoints, square_points
from ..errors import InputError
from ..frames.frames import Frames
from ..model.modes import continued
from ..spots.windows import cut_out
from ..survey.conditions import nominal_layout
from ..survey.sensor import Sensor
from .alignment import Alignment, resampled
from .scheme import Images, Scheme
from .series import Cells, Series

Source = str | Numbers
"""A path, or frames [frame, y, x]."""
_LEAST_LIT = 0.25
"""Of a whole lenslet. A sliver shows mostly noise and its neighbours' light."""
_METRES = {"m": 1.0, "um": 1e-6, "nm": 1e-9}


class Exposures:
    """Reads only the frames that are asked for, so a long series needs little memory."""

    def __init__(self, scheme: Scheme, table: Images, source: Source | None, row_order: str | None = None) -> None:
        """`row_order` is that of the other tables' frames, if they state one."""
        self._scheme, self.table = scheme, table
        self._sensor = Sensor.of(Bench.load(table.bench)) if table.bench else None
        self._keys: FrameKeys = self._sensor.bench.sh if self._sensor else table
        if not isinstance(source, np.ndarray):
            # A stated flip, or one that is measured, is of the frames as they are stored.
            if row_order and not (self._keys.row_order or table.bench or table.flip or table.align):
                self._keys = self._keys.model_copy(update={"row_order": row_order})
            found = self._keys.reading_of(source or table.file, table.dark, table.flat)
            self._keys = self._keys.model_copy(update=found)
        self.row_order = self._keys.row_order
        self.source = source if isinstance(source, np.ndarray) else self._keys.frames_in(source or table.file)
        count = len(self.source)
        self.numbers = np.array(table.chosen(count))
        """Of the frames that the table chooses."""
        if not len(self.numbers):
            raise InputError(f"frames = {table.frames!r} chooses none of the {count} frames of {table.file}")
        self._shape = next(self._raw(self.numbers[:1])).shape
        self._response = self._sensor.response if self._sensor else _response(table, self._keys)
        self._response.check_shape(self._shape, str(table.file))
        self.corner_px, self.shape = _crop(table, self._shape)
        """Where the images begin on the frame, as [x, y], and their shape."""
        self.alignment = Alignment(table.shift_px, table.rotation_deg, table.scale, table.flip)
        self.aligned_shape = self.shape

    def cards(self, number: int) -> Sequence[Any]:
        """The FITS cards that belong to a frame."""
        return self.source.cards(number) if isinstance(self.source, Frames) else ()

    def _raw(self, numbers: Ints) -> Iterator[Numbers]:
        frames = self.source.picked(numbers.tolist()) if isinstance(self.source, Frames) else self.source[numbers]
        crop_px = self._sensor.bench.sh.crop_px if self._sensor else None
        return (cropped(frame, crop_px, str(self.table.file)) for frame in frames)

    def corrected(self, numbers: Ints) -> Floats:
        """[frame, y, x] less the dark, over the flat, and cut out; NaN where a pixel is bad."""
        response, (x, y) = self._response, self.corner_px
        cube = np.empty((len(numbers), *self.shape), np.float32)
        for own, number, raw in zip(cube, numbers, self._raw(numbers), strict=True):
            if raw.shape != self._shape:
                raise InputError(
                    f"{self.table.file}: frame {number} has shape {raw.shape}, the first has {self._shape}"
                )
            offset = 0.0 if response.offset_adu is None else response.offset_adu
            frame = (raw.astype(np.float32) - offset) / response.sensitivity
            frame[~np.isfinite(frame) | (raw >= (response.saturation_adu or np.inf))] = np.nan
            frame[tuple(response.bad_pixels.T)] = np.nan
            own[:] = frame[y : y + self.shape[0], x : x + self.shape[1]]
        return cube

    def aligned(self, numbers: Ints) -> Floats:
        """The same on the first table's pixels."""
        cube = self.corrected(numbers)
        if self.alignment == Alignment():
            return cube
        y, x = map(centred, self.aligned_shape)
        return resampled(cube, self.alignment.places(x, y, self.shape))

    @property
    def images_in_frame(self) -> int:
        """How many of the solver's channels a frame holds."""
        return int(_lit_tiles(self._scheme, self.table.lenslets)[0].sum()) if self.table.lenslets else 1

    def series(self, numbers: Ints, first_time: int, channel: int) -> list[Series]:
        """The channels of some frames, numbered from `channel`. Times count from the frame `first_time`."""
        table, cube, times = self.table, self.aligned(numbers), numbers - first_time
        if self._sensor:
            return [self._through_bench(cube, times, channel)]
        assert table.wavelength_m
        across = table.lenslets or 1
        shared: dict[str, Any] = {
            "wavelength_m": table.wavelength_m,
            "pixel": across / self._scheme.sampling_px(table),
            "width": 1 / across,
            "noise_adu2": self._noise_adu2,
            "diversity_m": self._diversity_m,
        }
        if table.lenslets:
            side = cube.shape[1] // across
            if cube.shape[1:] != (side * across,) * 2:
                raise InputError(
                    f"{table.file} has shape {self.shape}, which is not {across} × {across} square sub-images"
                )
            tiles = cube.reshape(-1, across, side, across, side).transpose(1, 3, 0, 2, 4)
            lit, centres = _lit_tiles(self._scheme, across)
            return [
                Series(table, channel + k, times, tile, centre=tuple(centre), **shared)
                for k, (tile, centre) in enumerate(zip(tiles[lit.reshape(across, -1)], centres[lit], strict=True))
            ]
        if table.stage:
            heights = table.stage.first_m + table.stage.step_m * numbers
            return [
                Series(table, channel + k, np.zeros(1, int), cube[k : k + 1], stage_m=z, **shared)
                for k, z in enumerate(heights)
            ]
        return [Series(table, channel, times, cube, **shared)]

    def _through_bench(self, cube: Floats, times: Ints, channel: int) -> Series:
        assert self._sensor
        bench, name = self._sensor.bench, self.table.file
        if self._sensor.shape not in (None, self.shape):
            raise InputError(f"{name} has shape {self.shape}, but the bench's frames have {self._sensor.shape}")
        layout = nominal_layout(bench, self._sensor.reference, self.shape)
        lattice, chosen = layout.lattice, np.flatnonzero(layout.shares > _LEAST_LIT)
        side = self.table.size_px or lattice.box_px
        if side > min(lattice.box_px, *self.shape) or not len(chosen):
            raise InputError(f"{name} has no sub-images of {side} pixels where {self.table.bench} puts them")
        centres_px = cut_out(cube[0], layout.axes_px[chosen], side)[1]
        windows = np.array([cut_out(frame, centres_px, side)[0] for frame in cube])
        offsets = (centres_px - layout.axes_px[chosen])[:, None] + square_points(centred(side))
        windows[:, ~lattice.in_cell(offsets / lattice.pitch_px).reshape(-1, side, side)] = np.nan
        return Series(
            self.table,
            channel,
            times,
            windows.reshape(-1, side, side),
            bench.sh.spot_wavelength_m,
            layout.across / layout.sampling_px,
            lattice.cell_width / layout.across,
            cells=Cells(layout, chosen, centres_px),
            noise_adu2=self._noise_adu2,
        )

    @cached_property
    def _noise_adu2(self) -> Floats | None:
        if self.table.noise_frames is None:
            return np.array(self.table.noise_adu**2) if self.table.noise_adu else None
        frames = np.array([mended(frame) for frame in self._keys.frames_in(self.table.noise_frames).stack()])
        # What the frames share is a pattern, such as the dark's, and not noise.
        shared, freedom = (frames.mean(axis=0), len(frames) - 1) if len(frames) > 1 else (frames.mean(), 1)
        power = sum(np.abs(np.fft.rfft2(frame - shared, norm="ortho")) ** 2 for frame in frames) / freedom
        if not np.any(power):
            raise InputError(f"{self.table.noise_frames} holds no noise")
        return np.asarray(power)

    @cached_property
    def _diversity_m(self) -> Floats | None:
        table = self.table
        if table.diversity_file is None:
            return None
        assert table.wavelength_m and table.diversity_unit
        maps = list(Frames(table.diversity_file, bayer="none"))
        if len(maps) != 1 or maps[0].shape[0] != maps[0].shape[1] or not np.isfinite(maps[0]).any():
            raise InputError(f"{table.diversity_file} must hold one square image that spans the pupil")
        units = _METRES | {"waves": table.wavelength_m, "rad": table.wavelength_m / (2 * np.pi)}
        return continued(maps[0].astype(float)) * units[table.diversity_unit]


def _response(table: Images, keys: FrameKeys) -> Response:
    response = Response(table.bias_adu, saturation_adu=table.saturation_adu)
    response = response.with_dark(keys.frames_in(table.dark).mean()) if table.dark else response
    return response.with_flat(keys.frames_in(table.flat).mean(), table.flat) if table.flat else response


def _crop(table: Images, shape: tuple[int, ...]) -> tuple[tuple[int, int], tuple[int, int]]:
    if table.bench or (table.size_px is None and table.center_px is None):
        return (0, 0), (shape[0], shape[1])
    sides = np.array(shape[::-1])
    centre = np.array(table.center_px or (sides - 1) / 2)
    size = table.size_px or int(2 * np.minimum(centre + 0.5, sides - centre - 0.5).min())
    x, y = corner = np.round(centre - (size - 1) / 2).astype(int)
    if size < 1 or (corner < 0).any() or (corner + size > sides).any():
        raise InputError(f"center_px and size_px reach outside the frames of {table.file}, of shape {shape}")
    return (int(x), int(y)), (size, size)


def _lit_tiles(scheme: Scheme, across: int) -> tuple[Numbers, Floats]:
    centres = square_points(centred(across) / across)
    lit = inside(scheme.pupil, centres[:, None] + square_points(midpoints(16, 1 / across))).mean(axis=1)
    return lit > _LEAST_LIT, centres
