"""A detector's noise, as series of darks and of steady light show it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from ..arrays import Bools, Floats
from ..bench.description import Detector
from ..bench.detector import Response, dark_noise
from ..bench.raw_frames import blanks_of, cropped, mended
from ..errors import InputError
from ..files.storage import StrPath

_UNLIT = 0.1
"""The share of a reference's pixels that is surely between spots."""
_DIM = 0.5
"""The share of each row or column whose light changes too little to hide its offset."""
_WILD = 8
"""Of the upper quartile: a larger variance is a cosmic ray's or a blinking pixel's."""
_STRUCTURED = 1.2
"""Of what noise alone would spread the mean dark by."""
_STEADY = 0.8
"""The brightest pixels are left out, since jitter and saturation change their variance."""
_LINE_SIGMAS, _LEAST_LINE_NOISE = 5, 0.05
"""Offsets of lines count if they exceed chance by the first, and the pixels' noise times the second."""
_NOISY, _BY_CHANCE = 2.0, 1e-4
"""A pixel is weighed down if it has this many times the usual variance, which chance gives only so rarely."""
_BLINKING, _FEWEST_FOR_BLINKING = 25, 8
"""A dark pixel with this many times the usual variance, over so many frames, is of no use."""


class _Lines(NamedTuple):
    """Along one axis of the difference of two frames."""

    offsets: Floats
    excess: float
    """Their variance beyond what the pixels' own noise explains, as a share of that."""
    chance: float
    """The variance that the pixels' noise gives one of them."""


def _lines(change: Floats, dim: Bools, axis: int) -> _Lines:
    count = dim.sum(axis=axis, keepdims=True).clip(1)
    offsets = (change * dim).sum(axis=axis, keepdims=True) / count
    chance = float(np.mean(((change - offsets) ** 2 * dim).sum(axis=axis, keepdims=True) / count**2)) + 1e-30
    return _Lines(offsets, float(offsets.var()) / chance - 1, chance)


@dataclass(frozen=True, eq=False)
class PixelMoments:
    """Each pixel's mean and variance [y, x] over a series of frames; NaN where blank pixels leave it unknown."""

    name: str
    mean: Floats
    variance: Floats | None
    """From the differences of successive frames, which slow drifts do not reach, and without the next two."""
    count: int
    line_noise: tuple[float, float] = (0.0, 0.0)
    """Of the offsets that whole rows, and whole columns, have in each frame. Zero if there are none."""
    flicker: float = 0.0
    """Of all the light together, as a share of it."""

    @classmethod
    def read(cls, source: StrPath, table: Detector, lit: bool = True) -> "PixelMoments":
        """One frame at a time, so that a long series needs little memory."""
        total, good, changes, previous, count = np.zeros(()), np.zeros(()), _Changes(lit), None, 0
        for whole in table.frames_in(source).matching():
            frame = cropped(whole, table.crop_px, str(source)).astype(float)
            frame[blanks_of(frame)] = np.nan
            total, count, good = total + np.nan_to_num(frame), count + 1, good + np.isfinite(frame)
            if previous is not None:
                changes.add(previous, frame)
            previous = frame
        if not good.any():
            raise InputError(f"{source} has no pixel that is a finite number")
        mean = total / np.where(good, good, np.nan)
        if count < 2 or not np.isfinite(changes.squares).any():
            return cls(str(source), mean, None, count)
        variance, flicker = changes.squares / (2 * (count - 1)), float(np.mean(np.square(changes.flickers)) / 2) ** 0.5
        return cls(str(source), mean, variance, count, changes.line_noise(), flicker)


class _Changes:
    """Between successive frames: of all the light, of rows, of columns, and what is left to single pixels."""

    def __init__(self, lit: bool) -> None:
        self._lit, self._dim = lit, list[Bools]()
        self.squares: Floats = np.zeros(())
        self.flickers, self._lines = list[float](), list[list[tuple[float, float, int]]]([[], []])

    def add(self, before: Floats, after: Floats) -> None:
        change, light = np.nan_to_num(after - before), mended(before + after) / 2
        if not self._dim:
            smooth = ndimage.uniform_filter(light, 3)
            self._dim = [smooth <= np.quantile(smooth, _DIM, axis=axis, keepdims=True) for axis in (1, 0)]
        light -= light[self._dim[0]].mean()
        centred = light - light.mean()
        self.flickers.append(float((change * centred).sum() / ((centred**2).sum() + 1e-30)) * self._lit)
        change -= self.flickers[-1] * light
        for found, dim, axis in zip(self._lines, self._dim, (1, 0), strict=True):
            offsets, excess, chance = _lines(change, dim, axis)
            found.append((excess, chance, offsets.size))
            change -= offsets.mean() + (offsets - offsets.mean()) * (max(excess, 0) / (1 + max(excess, 0)))
        self.squares = self.squares + np.where(np.isnan(after - before), np.nan, change**2)

    def line_noise(self) -> tuple[float, float]:
        noises = []
        for found, dim, axis in zip(self._lines, self._dim, (1, 0), strict=True):
            excess, chance, size = np.median(found, axis=0)
            least = max(_LINE_SIGMAS * (4 / size / len(found)) ** 0.5, _LEAST_LINE_NOISE**2 * dim.sum(axis=axis).mean())
            noises.append(float(excess * chance / 2) ** 0.5 if excess > least else 0.0)
        return noises[0], noises[1]


class Noise(NamedTuple):
    """What the series show; None for what they do not."""

    read_adu: float | None
    gain_e_per_adu: float | None
    gain_error: float
    line_adu: tuple[float, float]
    """Of rows and of columns."""
    variance_adu2: Floats | None
    """[y, x]: each pixel's own without light, if some have clearly more than the rest."""


def measure_noise(offset_adu: Floats | float | None, lit: PixelMoments, darks: PixelMoments | None) -> Noise:
    """From frames of steady light, and from darks if there are any."""
    read_adu = None
    if darks:
        read_adu = dark_noise(darks.mean) if darks.variance is None else _typical_deviation(darks.variance)
    if (darks is None or darks.variance is None) and lit.variance is not None:
        known = np.isfinite(lit.variance)
        means, variances = lit.mean[known], lit.variance[known]
        read_adu = _typical_deviation(variances[means <= np.quantile(means, _UNLIT)])
    series = darks if darks and darks.variance is not None else lit
    gain, error = _gain(lit, offset_adu, read_adu or 0.0) or (None, 0.0)
    return Noise(read_adu, gain, error, series.line_noise, _own_variances(series, read_adu or 0.0, series is lit))


def _own_variances(series: PixelMoments, read_adu: float, lit: bool) -> Floats | None:
    if series.variance is None or not read_adu:
        return None
    variance = np.nan_to_num(series.variance, nan=read_adu**2)
    # Successive differences overlap, and so have two thirds of the freedom.
    freedom = 2 * (series.count - 1) / 3
    # Light adds noise, and jitter more; both reach a pixel's neighbours as well.
    usual = (
        np.maximum(ndimage.uniform_filter(ndimage.median_filter(variance, 3), 3), read_adu**2) if lit else read_adu**2
    )
    noisy = variance > usual * max(_NOISY, stats.chi2.isf(_BY_CHANCE, freedom) / freedom)
    noisy &= usual < _NOISY * read_adu**2
    return np.where(noisy, variance - usual, 0) + read_adu**2 if noisy.mean() > 10 * _BY_CHANCE else None


def with_noise(response: Response, noise: Noise, lit: PixelMoments, overrule: bool) -> Response:
    """With what was measured: in place of what the bench states if that may be `overrule`d, or else beside it."""
    stated_gain, stated_noise = response.gain_e_per_adu, response.read_noise_e
    gain = (noise.gain_e_per_adu or stated_gain) if overrule else (stated_gain or noise.gain_e_per_adu)
    if noise.read_adu is None or not (noise.read_adu or overrule):
        return replace(response, gain_e_per_adu=gain)
    gain = gain or response.completed(lit.mean).gain_e_per_adu
    assert gain
    read_e = noise.read_adu * gain if overrule or stated_noise is None else stated_noise
    weights = None
    if noise.variance_adu2 is not None:
        # Where spots usually lie, their own noise hides a pixel's.
        photons = np.nan_to_num(lit.mean - np.nanmedian(lit.mean)).clip(0) / gain
        weights = np.sqrt((noise.read_adu**2 + photons) / (noise.variance_adu2 + photons)).astype(np.float32)
    lines_e = np.multiply(noise.line_adu, gain)
    return replace(response, gain_e_per_adu=gain, read_noise_e=read_e, line_noise_e=lines_e, weights=weights)


def _typical_deviation(variances: Floats) -> float:
    return float(np.sqrt(variances[variances <= _WILD * np.nanquantile(variances, 0.75) + 1e-30].mean()))


def with_darks(response: Response, darks: PixelMoments) -> tuple[Response, float, float]:
    """With their offsets and bad pixels. Also returns the bias, and its error."""
    noise = dark_noise(darks.mean) if darks.variance is None else _typical_deviation(darks.variance)
    whole, blank = mended(darks.mean), blanks_of(darks.mean)
    excess = whole - ndimage.median_filter(whole, 5)
    bad = blank | (np.abs(excess) > 8 * max(noise, stats.median_abs_deviation(excess[~blank], scale="normal")) + 1e-12)
    if darks.variance is not None and darks.count >= _FEWEST_FOR_BLINKING:
        bad |= darks.variance > _BLINKING * noise**2 + 1e-12
    bias, spread = float(darks.mean[~bad].mean()), float(darks.mean[~bad].std())
    # A map that holds nothing but its own noise would only add that noise to every frame.
    own_noise = np.linalg.norm([noise, *darks.line_noise]) / np.sqrt(darks.count)
    offset = whole if spread > _STRUCTURED * own_noise else np.full(bad.shape, bias)
    return replace(response, offset_adu=offset, bad_pixels=np.argwhere(bad)), bias, spread / np.sqrt(bad.size)


def _gain(lit: PixelMoments, offset_adu: Floats | float | None, noise_adu: float) -> tuple[float, float] | None:
    """Photon noise has a variance equal to its mean. Bright pixels are left out, where jitter and saturation are."""
    if lit.variance is None:
        return None
    signal = lit.mean - (np.nanquantile(lit.mean, 0.05) if offset_adu is None else offset_adu)
    used = (signal > 8 * noise_adu + 1e-12) & np.isfinite(lit.variance)
    if used.sum() < 200:
        return None
    used &= signal <= np.quantile(signal[used], _STEADY)
    ratios = (lit.variance[used] - noise_adu**2) / signal[used]
    ratios = ratios[ratios <= _WILD * np.quantile(ratios, 0.75)]
    if not len(ratios) or ratios.mean() <= 0:
        return None
    return 1 / ratios.mean(), ratios.std() / np.sqrt(len(ratios)) / ratios.mean() ** 2
