"""From a detector's raw counts to electrons."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..arrays import Bools, Floats, Ints, Numbers, Singles
from ..compiled.compiling import bind
from ..compiled.products import in_rows
from ..compiled.simd import LANES, aligned
from ..compiled.team import ALONE, Team
from ..errors import InputError, UnusableFrame
from ..frames.colour import FULL_SCALES
from ..kernels.pixels import BAND_ROWS, MARGIN, RAW_TYPES, Reading, make_plane, mark_unsaturated, mend, to_electrons
from .description import Camera, Detector
from .raw_frames import blanks_of, mean_frame, mended

LEAST_NOISE_E = 0.2
"""Rounding alone leaves about this much."""
_DEAD = 0.3
"""Of the median sensitivity. Dividing by less would only amplify noise."""
_LEAST_COUNTED_NOISE, _LEAST_COUNTED_SPAN, _GUESSED_NOISE_E, _GUESSED_WELL_E = 0.3, 100, 5, 3e4
"""A frame with less noise and span than the first two was rescaled, and is given an ordinary camera's."""
_DARKEST = 0.4
"""The share of the frame that has so little light that its noise is the detector's."""
_MOST_BLANK = 0.9
"""A mask may hide all but the pupil. Whether enough of the spots is left is judged later."""
_CLIPPED_AT = 2.2
"""Of the 90th percentile: 3.6 sigma of Gaussian noise."""
_SHARPEST_SAMPLED, _SHARPEST_COARSE = 6.0, 12.0
"""Ratios to the neighbours beyond any spot's, where it is 2 pixels wide and 1 pixel wide."""


@dataclass(frozen=True, eq=False)
class Response:
    """What is known of a detector. Maps are [y, x]; None means unknown."""

    offset_adu: Floats | float | None = None
    gain_e_per_adu: float | None = None
    read_noise_e: float | None = None
    saturation_adu: float | None = None
    sensitivity: Floats | float = 1.0
    bad_pixels: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))
    """[pixel, (y, x)]."""
    line_noise_e: Floats = field(default_factory=lambda: np.zeros(2))
    """Of the offsets that whole rows, and whole columns, have anew in each frame."""
    weights: Floats | None = None
    """A factor on each pixel's residual, if some are noisier than the rest."""

    @classmethod
    def described(cls, table: Detector) -> "Response":
        """As the bench file and its dark and flat give it."""
        response = cls(table.bias_adu, table.gain_e_per_adu, table.read_noise_e, table.saturation_adu)
        response = response.with_dark(mean_frame(table.dark, table)) if table.dark else response
        return response.with_flat(mean_frame(table.flat, table), table.flat) if table.flat else response

    def with_bad(self, bad: Bools) -> "Response":
        """With more bad pixels, from a map [y, x]."""
        return replace(self, bad_pixels=np.unique(np.concatenate([self.bad_pixels, np.argwhere(bad)]), axis=0))

    def with_dark(self, dark_adu: Floats) -> "Response":
        """With the offsets of a dark [y, x], whose blank pixels are bad."""
        return replace(self.with_bad(blanks_of(dark_adu)), offset_adu=mended(dark_adu))

    def with_flat(self, flat_adu: Floats, name: Path | str) -> "Response":
        """With the sensitivities and the dead pixels that a flat [y, x] shows."""
        self.check_shape(flat_adu.shape, str(name))
        light = flat_adu - (self.offset_adu if self.offset_adu is not None else 0)
        level = np.median(light[~blanks_of(light)])
        if not level > 0:
            raise InputError(f"{name} is no brighter than the dark, so it cannot be a flat")
        dead = blanks_of(light) | (light < _DEAD * level)
        return replace(self.with_bad(dead), sensitivity=np.where(dead, 1, light / level))

    @property
    def complete(self) -> bool:
        """Whether nothing is left to guess from a frame."""
        return not any(value is None for value in (self.offset_adu, self.gain_e_per_adu, self.read_noise_e))

    def check_shape(self, shape: tuple[int, ...], name: str) -> None:
        """Refuse frames of another shape than the dark's or the flat's."""
        for kind, values in (("dark", self.offset_adu), ("flat", self.sensitivity), ("series", self.weights)):
            if np.ndim(values) and np.shape(values) != shape:  # type: ignore[arg-type]
                raise InputError(f"{name} has shape {shape}, but the {kind} has shape {np.shape(values)}")  # type: ignore[arg-type]

    def completed(self, frame: Numbers) -> "Response":
        """With what is unknown guessed from a frame. An unknown offset is left to the background's estimate."""
        blank = blanks_of(frame)
        _refuse_if_mostly(blank)
        offset = self.offset_adu if self.offset_adu is not None else 0.0
        counts = np.where(blank, np.nan, frame.astype(float) - offset)
        noise = dark_noise(counts)
        gain = self.gain_e_per_adu
        if gain is None:
            # Counts are taken for electrons, unless they were scaled so that the noise is a small part of one.
            span = np.ptp(counts[~blank]) + 1e-30
            gain = (
                1.0
                if noise >= _LEAST_COUNTED_NOISE or span > _LEAST_COUNTED_SPAN
                else min(_GUESSED_NOISE_E / (noise + 1e-30), _GUESSED_WELL_E / span)
            )
        read_noise = noise * gain if self.read_noise_e is None else self.read_noise_e
        return replace(self, offset_adu=offset, gain_e_per_adu=gain, read_noise_e=read_noise)

    def with_background(self, background_e: Floats, noise_e: float) -> "Response":
        """With a background [y, x] taken into the offset, and its noise into the read noise."""
        assert self.offset_adu is not None and self.gain_e_per_adu
        return replace(
            self,
            offset_adu=self.offset_adu + background_e * self.sensitivity / self.gain_e_per_adu,
            read_noise_e=noise_e,
        )


def _refuse_if_mostly(blank: Bools) -> None:
    if blank.mean() > _MOST_BLANK:
        raise UnusableFrame(f"{blank.mean():.0%} of the frame's pixels are masked or not finite", decisive=True)


def dark_noise(image: Floats) -> float:
    """The standard deviation of the pixels in the image's dimmer parts."""
    twist = np.diff(np.diff(image, axis=0), axis=1) / 2
    level = ndimage.uniform_filter(mended(image), 7)[1:, 1:][np.isfinite(twist)]
    if not level.size:
        return 0.0
    twist = twist[np.isfinite(twist)][level <= np.quantile(level, _DARKEST)]
    # Clipping, unlike a median, also works when the noise is about one count.
    return float(np.sqrt(np.mean(twist[np.abs(twist) <= _CLIPPED_AT * np.quantile(np.abs(twist), 0.9)] ** 2)))


class Pixels:
    """Holds the latest frame in electrons, with bad pixels and cosmic rays mended."""

    def __init__(
        self, response: Response, shape: tuple[int, int], sampling_px: float, sharpest: float = np.inf
    ) -> None:
        """`sharpest` is the most that a pixel of a real spot has of its two neighbours' sum, if that is known."""
        assert response.offset_adu is not None and response.gain_e_per_adu and response.read_noise_e is not None
        self.response, self.shape, self.noise_e = response, shape, max(float(response.read_noise_e), LEAST_NOISE_E)
        # Diffraction alone cannot make a pixel stand out more than this; undersampled optics can make anything.
        limit = _SHARPEST_SAMPLED if sampling_px >= 1.8 else _SHARPEST_COARSE if sampling_px >= 0.95 else np.inf
        margin = 4 * self.noise_e if sharpest < limit else 50 + 8 * self.noise_e if limit < np.inf else 1e30
        self.plane, bands = make_plane(*shape), -(-shape[0] // BAND_ROWS)
        self._inside = slice(MARGIN, MARGIN + shape[0]), slice(MARGIN, MARGIN + shape[1])
        self.image = self.plane[self._inside]
        self._reading = Reading(
            _rows(response.offset_adu, shape),
            _rows(response.gain_e_per_adu / response.sensitivity, shape),
            np.tile([0, shape[1]], (shape[0], 1)),
            np.array(response.bad_pixels, np.int64, order="C"),
            float(min(limit, sharpest, 1e9)),
            float(margin),
            self.plane,
            aligned(bands),
            np.zeros(bands, bool),
        )
        self.spans = self._reading.spans
        """[row]: the first column that is read, and the end."""
        self._steady = None if response.weights is None else make_plane(*shape)
        if self._steady is not None:
            self._steady[self._inside] = response.weights
        self.weights: Singles | None = self._steady
        """A plane of factors on the residuals, if any pixel is noisy; zero for one that is saturated or blank."""
        self.saturated = 0
        """How many are saturated."""
        self.blank: Bools | None = None
        """[y, x]: the pixels that held no count and were filled in, if there are any."""
        self._team, self._raw, self._optics = ALONE, self.image, (sampling_px, sharpest)
        self._readers: dict[object, Callable[[Numbers], float]] = {}

    @classmethod
    def holding(cls, image: Floats, noise_e: float) -> "Pixels":
        """For an image that is in electrons already."""
        pixels = cls(Response(0.0, 1.0, noise_e), (image.shape[0], image.shape[1]), sampling_px=0)
        pixels.image[:] = image
        return pixels

    def attending(self, centres_px: Floats, reach_px: float, team: Team) -> "Pixels":
        """Another like it, which reads of each row only the stretch within reach of the places [place, x or y]."""
        other = Pixels(self.response, self.shape, *self._optics)
        (rows, columns), spans = self.shape, other._reading.spans
        firsts, ends = (
            np.floor(centres_px + side).clip(0, [columns, rows]).astype(int) for side in (-reach_px, reach_px + 2)
        )
        spans[:] = columns, 0
        for (left, top), (right, bottom) in zip(firsts.tolist(), ends.tolist(), strict=True):
            own = spans[top:bottom].T
            own[0], own[1] = own[0].clip(max=left), own[1].clip(right)
        spans[:, 0] -= spans[:, 0] % LANES
        spans[:, 1] = (spans[:, 1] + -spans[:, 1] % LANES).clip(max=columns)
        other._team = team
        return other

    @cached_property
    def _converted(self) -> Singles:
        return aligned(self.shape)

    @cached_property
    def _mask(self) -> Singles:
        mask = make_plane(*self.shape)
        mask[self._inside] = 1
        return mask

    @cached_property
    def _mend(self) -> Callable[[], bool]:
        return bind(mend, self._reading)

    @cached_property
    def _mark(self) -> Callable[[float], float]:
        return bind(mark_unsaturated, self._reading, self._mask, later=(0.0,))

    def prepare(self) -> None:
        """Compile now for frames of every type, and for saturated ones."""
        for dtype in RAW_TYPES:
            self._reader(dtype)
        self._mark(np.inf)

    def _reader(self, dtype: object) -> Callable[[Numbers], float]:
        self._readers[dtype] = bind(to_electrons, self._team, self._reading, later=(RAW_TYPES[dtype],))
        return self._readers[dtype]

    def load(self, frame: Numbers) -> "Pixels":
        """Take in a raw frame [y, x]. Returns itself, for the next stage."""
        if frame.shape != self.shape:
            raise InputError(f"the frame has shape {frame.shape}, where {self.shape} was expected")
        if frame.dtype not in RAW_TYPES or frame.strides[1] != frame.itemsize:
            with np.errstate(over="ignore", invalid="ignore"):
                np.copyto(self._converted, frame, casting="unsafe")
            frame = self._converted
        self.blank = None
        if not self._read(frame):
            self._read_around_blanks(frame)
        return self

    def _read(self, frame: Numbers) -> bool:
        """Whether all that was read is finite."""
        self._raw, top = frame, (self._readers.get(frame.dtype) or self._reader(frame.dtype))(frame)
        limit = self.response.saturation_adu or (top if top in FULL_SCALES else np.inf)
        self.saturated = int(self._mark(limit)) if top >= limit else 0
        self.weights = self._steady
        if self.saturated:
            self.weights = self._mask if self._steady is None else np.multiply(self._mask, self._steady, out=self._mask)
        return self._mend() and top < np.inf

    def _read_around_blanks(self, frame: Numbers) -> None:
        blank = blanks_of(frame)
        _refuse_if_mostly(blank)
        if not self._read(mended(frame)):
            raise UnusableFrame("the frame's counts are not finite once its response is applied", decisive=True)
        if not self.saturated:
            self._mark(np.inf)
            self._mask *= 1 if self._steady is None else self._steady
        self._mask[self._inside][blank] = 0
        self.weights, self.blank = self._mask, blank

    def whole_image(self) -> Singles:
        """A copy of `image`, with the pixels that were not read as the last frame's array has them now."""
        reading, columns = self._reading, np.arange(self.shape[1])
        others = (self._raw - reading.offset[:, columns]) * reading.gain[:, columns]
        return np.where((columns >= reading.spans[:, :1]) & (columns < reading.spans[:, 1:]), self.image, others)

    def usable(self) -> Singles:
        """[y, x]: zero for a saturated or blank pixel."""
        return np.ones_like(self.image) if self.weights is None else (self.weights[self._inside] > 0).astype(np.float32)


def _rows(values: Floats | float, shape: tuple[int, int]) -> Singles:
    return in_rows(np.broadcast_to(values, shape if np.ndim(values) else (1, shape[1])))


@dataclass(frozen=True, eq=False)
class CameraSetup:
    """All that is known of the camera. Its own aberration is in Zernikes from Z2."""

    table: Camera
    response: Response
    aberration_m: Floats


def camera_response(response: Response, frame: Numbers) -> Response:
    """An unknown offset is read from the frame's rim."""
    completed = response.completed(frame)
    if response.offset_adu is not None:
        return completed
    assert completed.gain_e_per_adu and completed.read_noise_e is not None
    whole = mended(frame)
    rim = np.median(np.concatenate([whole[0], whole[-1], whole[:, 0], whole[:, -1]]))
    return completed.with_background(np.array(rim * completed.gain_e_per_adu), completed.read_noise_e)
