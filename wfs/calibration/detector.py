"""Bias, gain, read noise and bad pixels, from stacks of frames."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, stats

from ..arrays import Floats
from ..bench.description import Detector
from ..bench.detector import Response, dark_noise
from ..bench.raw_frames import blanks_of, cropped, mended
from ..errors import InputError
from ..files.storage import StrPath
from .findings import Findings

_UNLIT = 0.1
"""The share of a reference's pixels that is surely between spots."""
_WILD = 8
"""Of the upper quartile: a larger variance is a cosmic ray's or a blinking pixel's."""
_STRUCTURED = 1.2
"""Of what noise alone would spread the mean dark by."""
_STEADY = 0.8
"""The brightest pixels are left out, since jitter and saturation change their variance."""


@dataclass(frozen=True, eq=False)
class PixelMoments:
    """Each pixel's mean and variance [y, x] over a series of frames; NaN where blank pixels leave it unknown."""

    name: str
    mean: Floats
    variance: Floats | None
    """From the differences of successive frames, which slow drifts do not reach."""
    count: int

    @classmethod
    def read(cls, source: StrPath, table: Detector) -> "PixelMoments":
        """One frame at a time, so that a long series needs little memory."""
        total, squares, previous, count, good = np.zeros(()), np.zeros(()), None, 0, np.zeros(())
        for whole in table.frames_in(source).matching():
            frame = cropped(whole, table.crop_px, str(source)).astype(float)
            frame[blanks_of(frame)] = np.nan
            total, count, good = total + np.nan_to_num(frame), count + 1, good + np.isfinite(frame)
            squares, previous = squares if previous is None else squares + (frame - previous) ** 2, frame
        if not good.any():
            raise InputError(f"{source} has no pixel that is a finite number")
        variance = squares / (2 * (count - 1)) if count > 1 and np.isfinite(squares).any() else None
        return cls(str(source), total / np.where(good, good, np.nan), variance, count)


def measure_response(
    table: Detector, reference: PixelMoments, darks: PixelMoments | None, flats: PixelMoments | None, findings: Findings
) -> Response:
    """The offset, gain, noise and bad pixels that the frames show."""
    response = Response(table.bias_adu, table.gain_e_per_adu, table.read_noise_e, table.saturation_adu)
    noise_adu = None
    if darks:
        response, noise_adu = _from_darks(response, darks, findings)
    response.check_shape(reference.mean.shape, reference.name)
    if flats:
        response = response.with_flat(flats.mean, flats.name)
        response.check_shape(reference.mean.shape, reference.name)
    lit = flats if flats and flats.variance is not None else reference
    if noise_adu is None and reference.variance is not None:
        known = np.isfinite(reference.variance)
        means, variances = reference.mean[known], reference.variance[known]
        noise_adu = _typical_deviation(variances[means <= np.quantile(means, _UNLIT)])
    gain = _gain(lit, response.offset_adu, noise_adu or 0.0)
    if gain:
        response = replace(response, gain_e_per_adu=gain[0])
        findings.add("gain_e_per_adu", *gain)
    elif response.gain_e_per_adu is None:
        findings.notes.append("The gain is assumed. Two or more flats or reference frames would measure it.")
    guessed = response.completed(reference.mean)
    assert guessed.gain_e_per_adu
    if noise_adu is not None:
        noise_e = noise_adu * guessed.gain_e_per_adu
        guessed = replace(guessed, read_noise_e=noise_e)
        findings.add("read_noise_e", noise_e, noise_adu * (gain[1] if gain else 0))
    findings.add("bad_pixels", len(response.bad_pixels))
    return replace(guessed, offset_adu=response.offset_adu)


def _typical_deviation(variances: Floats) -> float:
    return float(np.sqrt(variances[variances <= _WILD * np.nanquantile(variances, 0.75) + 1e-30].mean()))


def _from_darks(response: Response, darks: PixelMoments, findings: Findings) -> tuple[Response, float]:
    noise = dark_noise(darks.mean) if darks.variance is None else _typical_deviation(darks.variance)
    whole, blank = mended(darks.mean), blanks_of(darks.mean)
    excess = whole - ndimage.median_filter(whole, 5)
    bad = blank | (np.abs(excess) > 8 * max(noise, stats.median_abs_deviation(excess[~blank], scale="normal")) + 1e-12)
    if darks.variance is not None and darks.count >= 8:
        bad |= darks.variance > 25 * noise**2 + 1e-12
    bias, spread = float(darks.mean[~bad].mean()), float(darks.mean[~bad].std())
    findings.add("bias_adu", bias, spread / np.sqrt(bad.size))
    # A map that holds nothing but its own noise would only add that noise to every frame.
    offset = whole if spread > _STRUCTURED * noise / np.sqrt(darks.count) else np.full(bad.shape, bias)
    return replace(response, offset_adu=offset, bad_pixels=np.argwhere(bad)), noise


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
