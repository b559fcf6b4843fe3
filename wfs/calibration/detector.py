"""Bias, gain, read noise and bad pixels, from stacks of frames."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, stats

from ..arrays import Floats
from ..bench.description import Crop, Detector
from ..bench.detector import Response, cropped, dark_noise
from ..files.storage import StrPath
from ..frames.frames import Frames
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
    """Each pixel's mean and variance [y, x] over a series of frames."""

    name: str
    mean: Floats
    variance: Floats | None
    """From the differences of successive frames, which slow drifts do not reach."""
    count: int

    @classmethod
    def read(cls, source: StrPath, crop_px: Crop | None = None) -> "PixelMoments":
        """One frame at a time, so that a long series needs little memory."""
        total, squares, previous, count = np.zeros(()), np.zeros(()), None, 0
        for frame in (cropped(one, crop_px, str(source)).astype(float) for one in Frames(source).matching()):
            total, count = total + frame, count + 1
            squares, previous = squares if previous is None else squares + (frame - previous) ** 2, frame
        return cls(str(source), total / count, squares / (2 * (count - 1)) if count > 1 else None, count)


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
        noise_adu = _typical_deviation(reference.variance[reference.mean <= np.quantile(reference.mean, _UNLIT)])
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
    return float(np.sqrt(variances[variances <= _WILD * np.quantile(variances, 0.75) + 1e-30].mean()))


def _from_darks(response: Response, darks: PixelMoments, findings: Findings) -> tuple[Response, float]:
    noise = dark_noise(darks.mean) if darks.variance is None else _typical_deviation(darks.variance)
    excess = darks.mean - ndimage.median_filter(darks.mean, 5)
    bad = np.abs(excess) > 8 * max(noise, stats.median_abs_deviation(excess, axis=None, scale="normal")) + 1e-12
    if darks.variance is not None and darks.count >= 8:
        bad |= darks.variance > 25 * noise**2 + 1e-12
    bias, spread = float(darks.mean[~bad].mean()), float(darks.mean[~bad].std())
    findings.add("bias_adu", bias, spread / np.sqrt(bad.size))
    # A map that holds nothing but its own noise would only add that noise to every frame.
    offset = darks.mean if spread > _STRUCTURED * noise / np.sqrt(darks.count) else np.full(bad.shape, bias)
    return replace(response, offset_adu=offset, bad_pixels=np.argwhere(bad)), noise


def _gain(lit: PixelMoments, offset_adu: Floats | float | None, noise_adu: float) -> tuple[float, float] | None:
    """Photon noise has a variance equal to its mean. Bright pixels are left out, where jitter and saturation are."""
    if lit.variance is None:
        return None
    signal = lit.mean - (np.quantile(lit.mean, 0.05) if offset_adu is None else offset_adu)
    used = signal > 8 * noise_adu + 1e-12
    if used.sum() < 200:
        return None
    used &= signal <= np.quantile(signal[used], _STEADY)
    ratios = (lit.variance[used] - noise_adu**2) / signal[used]
    ratios = ratios[ratios <= _WILD * np.quantile(ratios, 0.75)]
    if not len(ratios) or ratios.mean() <= 0:
        return None
    return 1 / ratios.mean(), ratios.std() / np.sqrt(len(ratios)) / ratios.mean() ** 2
