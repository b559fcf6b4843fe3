"""Images on a periodic field that is wider than they are, so that nothing has to be tapered."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import fft, ndimage

from ..arrays import Complexes, Floats, Numbers
from ..coordinates import centred, midpoints, square_points
from ..model.unknown_scene import half_plane
from ..paper import optics
from ..schemes.alignment import Alignment, resampled
from ..schemes.series import Series, filled

_GUARD_WIDTHS = 24
"""Of a sharp image: room for the shifts and the point spread function on both sides."""
_LEAST_GUARD_PX = 12
_SLIP_PX = 0.02
"""A grid that misses the pixels by less than this at the edge needs no resampling."""
_SPIKE_MEDIANS, _SPIKE_SHARE = 10, 0.1
"""A spike is 7 sigma of the residuals, and more of its own light than a star's photon noise and model error."""
_MOST_SPIKES = 0.01
"""Of the pixels. More are a wrong model."""
_LEAST_SEEN = 0.01
_DARK_SKY = 0.05
"""Of the whole field's mean. A part that is darker says nothing of an image's gain."""


@dataclass(frozen=True, eq=False)
class Band:
    """The frequencies that optics and pixels pass, in cycles for each λ/D, on one object's periodic field."""

    finest: Series
    shape: tuple[int, int]
    """Of the periodic field, in the finest pixels."""
    rows: Floats
    columns: Floats

    @classmethod
    def of(cls, series: Sequence[Series], narrow: bool) -> "Band":
        """The field is that of the series with the finest pixels, and a guard band, which is `narrow` to save time."""
        finest = min(series, key=lambda one: one.pixel)
        guard = max(
            (0 if narrow else _GUARD_WIDTHS) / finest.pixel,
            *(_LEAST_GUARD_PX * one.pixel / finest.pixel for one in series),
        )
        sides = [side + min(max(side / 2, _LEAST_GUARD_PX), guard / finest.width) for side in finest.frames.shape[1:]]
        height, width = (2 * fft.next_fast_len(int(np.ceil(side / 2)), real=True) for side in sides)
        period = np.array([height, width]) * finest.pixel
        down, across = (max(one.highest_frequency for one in series) * period - 1e-6).astype(int)
        return cls(finest, (height, width), np.arange(-down, down + 1) / period[0], np.arange(across + 1) / period[1])

    def below(self, frequency: float) -> tuple[slice, slice]:
        """The rows and columns up to a frequency."""
        skipped = min(int((self.rows < -frequency).sum()), len(self.rows) // 2 - 2)
        return slice(skipped, len(self.rows) - skipped), slice(max(3, int((self.columns <= frequency).sum())))

    def image(self, spectra: Complexes, series: Series) -> Floats:
        """Spectra [..., v, u] on a series' own pixels; NaN beyond the field."""
        matrices, inside = [], []
        for frequencies, side, widest in zip(
            (self.rows, self.columns), series.frames.shape[1:], self.finest.frames.shape[1:], strict=True
        ):
            at = centred(side) * series.pixel
            matrices.append(
                (optics.fourier_matrix(-at, frequencies) / (frequencies[1] - frequencies[0])).astype(np.complex64)
            )
            inside.append(np.abs(at) < widest * self.finest.pixel / 2)
        doubled = np.where(self.columns > 0, 2, 1) / np.sqrt(np.prod(self.shape))
        images = optics.real_sandwich(matrices[0], spectra * doubled.astype(np.float32), matrices[1])
        return np.where(np.outer(*inside), images, np.nan).astype(np.float32)


class Padded:
    """Images of one shape and pixel. Their guard band and bad pixels are unknowns, which `completion` finds.

    An image is `gain · (pedestal + values / scale)`. The scale makes the unitary FFTs of all pixel sizes agree.
    """

    def __init__(self, series: Sequence[Series], shifts: Floats, band: Band) -> None:
        self.series, self._band, pixel = series, band, series[0].pixel
        period = np.array(band.shape) * band.finest.pixel
        self.shape = height, width = tuple(np.round(period / pixel).astype(int).tolist())
        steps = period / self.shape
        frames = _fitted(np.concatenate([one.frames for one in series]), series[0], steps, band.finest)
        self.gains = np.concatenate([one.levels for one in series])
        self.scale = np.float32(np.sqrt(np.prod(band.shape) / (height * width)))
        self.pedestal = np.float32(np.mean(filled(band.finest.frames[:1])) / band.finest.levels[0])
        self.values = _bridged(self.scale * (filled(frames) / self.gains[:, None, None] - self.pedestal), self.shape)
        """[image, y, x]."""
        self.missing = np.ones(self.values.shape, np.float32)
        self.missing[:, : frames.shape[1], : frames.shape[2]] = np.isnan(frames)
        self.blank = ~(np.fmax.reduce(frames, axis=(1, 2)) > np.fmin.reduce(frames, axis=(1, 2)))
        """[image]: it has one value all over, as a frame that the camera dropped does."""
        self.values[self.blank], self.missing[self.blank] = 0, 1
        self.seen_shares = (1 - self.missing.mean(axis=(1, 2))).clip(_LEAST_SEEN)
        self.rows, self.columns = fft.fftfreq(height), fft.rfftfreq(width)
        """In cycles a pixel."""
        self.counts = half_plane(self.rows, self.columns).astype(np.float32)
        self._shared = band.below(series[0].highest_frequency)
        rows, columns = band.rows[self._shared[0]], band.columns[self._shared[1]]
        self._own = np.round(rows * period[0]).astype(int), slice(len(columns))
        # The FFT counts from the first pixel, and the band from the middle of an image that has not moved.
        y, x = (shifts[:, ::-1] + (np.array(frames.shape[1:]) - 1) / 2 * steps).T
        down, across = (
            np.exp(2j * np.pi * np.outer(at, f)).astype(np.complex64) for at, f in ((y, rows), (x, columns))
        )
        self._ramps = down[:, :, None] * across[:, None]

    def spectra(self, values: Floats) -> Complexes:
        """On its own grid."""
        return fft.rfft2(values, norm="ortho")

    def pixels(self, spectra: Complexes) -> Floats:
        """The inverse of `spectra`."""
        return fft.irfft2(spectra, self.shape, norm="ortho")

    def in_band(self, own: Numbers, registered: bool = False) -> Numbers:
        """From its own grid [..., v, u] to the band's. `registered` also moves each image back by its shift."""
        result = np.zeros((*own.shape[:-2], len(self._band.rows), len(self._band.columns)), own.dtype)
        result[..., *self._shared] = own[..., *self._own] * self._ramps if registered else own[..., *self._own]
        return result

    def from_band(self, shared: Numbers, registered: bool = False) -> Numbers:
        """The other way."""
        result = np.zeros((*shared.shape[:-2], len(self.rows), len(self.columns)), shared.dtype)
        part = shared[..., *self._shared]
        result[..., *self._own] = part * self._ramps.conj() if registered else part
        return result

    def drop_spikes(self, model: Floats) -> None:
        """Lose the pixels that stand far out from their neighbours, in the images and in their residuals."""
        model += (self.values - model).mean(axis=(1, 2), keepdims=True)
        for values, missing, expected in zip(self.values, self.missing, model, strict=True):
            sharp, seen = ndimage.laplace(expected - values, mode="wrap") / 4, missing == 0
            scatter = np.median(np.abs(sharp[seen])) if seen.any() else 0
            suspects = np.argwhere(seen & (np.abs(sharp) > _SPIKE_MEDIANS * scatter))
            around = (suspects[:, None] + square_points(np.arange(-1, 2))) % self.shape
            usual = np.median(values[around[..., 0], around[..., 1]], axis=1)
            light, excess = np.abs(usual + self.pedestal * self.scale), values[*suspects.T] - usual
            spikes = (np.abs(excess) > _SPIKE_MEDIANS * scatter) & (
                np.abs(sharp[*suspects.T]) > _SPIKE_SHARE * (light + np.abs(excess))
            )
            if spikes.sum() <= _MOST_SPIKES * seen.sum():
                values[*suspects[spikes].T], missing[*suspects[spikes].T] = usual[spikes], 1

    def match_gains(self, model: Floats) -> None:
        """Rescale each image to the mean of its model, over the pixels that were seen."""
        seen, level = 1 - self.missing, self.pedestal * self.scale
        area = seen.sum(axis=(1, 2)).clip(1) * self.scale
        own, wanted = (((values + level) * seen).sum(axis=(1, 2)) / area for values in (self.values, model))
        factors = ((own * wanted + _DARK_SKY**2) / (wanted**2 + _DARK_SKY**2)).clip(0.5, 2)
        self.gains = self.gains * factors
        self.values = (self.values + level) / factors[:, None, None] - level


def pad(series: Sequence[Series], shifts: Sequence[Floats], band: Band) -> list[Padded]:
    """The series in their order, in runs that share a grid."""
    runs = groupby(
        zip(series, shifts, strict=True), lambda pair: (pair[0].pixel, pair[0].width, pair[0].frames.shape[1:])
    )
    return [Padded(own, np.concatenate(moves), band) for own, moves in (zip(*run, strict=True) for _, run in runs)]


def _fitted(frames: Floats, series: Series, steps: Floats, finest: Series) -> Floats:
    """No wider than the finest series, and on pixels of `steps` [y or x], which divide the periodic field."""
    most = np.array(finest.frames.shape[1:]) * finest.pixel / series.pixel
    y, x = np.ceil((frames.shape[1:] - most) / 2 - 1e-6).astype(int).clip(0)
    frames = frames[:, y : frames.shape[1] - y, x : frames.shape[2] - x]
    stretch = steps / series.pixel
    if (np.abs(stretch - 1) * frames.shape[1:] / 2).max() < _SLIP_PX:
        return frames
    down, across = (centred(side) * factor for side, factor in zip(frames.shape[1:], stretch, strict=True))
    return resampled(frames, Alignment().places(across, down, frames.shape[1:]))


def _bridged(images: Floats, shape: Sequence[int]) -> Floats:
    """A first guess of the guard band: a smooth way from each edge to the opposite one."""
    for side in shape[::-1]:
        way = (np.sin(np.pi / 2 * (midpoints(side - images.shape[2]) + 0.5)) ** 2).astype(np.float32)
        last, first = (edge.mean(axis=2, keepdims=True) for edge in (images[..., -2:], images[..., :2]))
        images = np.concatenate([images, last + (first - last) * way], axis=2).swapaxes(1, 2)
    return np.ascontiguousarray(images)
