"""Image formation as small separable matrices: image = T·|E·P·Eᵀ|²·Tᵀ for a pupil function P.

E is the Fourier or Fresnel transform to the detector. T integrates over pixels or, for an unknown scene,
transforms the point spread function into the transfer function.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Numbers
from ..coordinates import centred, round_up

RESAMPLING_REACH = 6
"""Interpolating between samples takes more of them than filtering on their own grid does."""
_FIELD_SAMPLES = 2.2
"""For each λ/d: a little above Nyquist, so that short kernels can interpolate."""
_BLUR_REACH = 2.5
"""In sigmas, which hold all but 1% of a blur."""


class Optics(NamedTuple):
    """Separable transforms, from the pupil to the field and from its intensity to the data."""

    to_field: Complexes
    """E: [field sample, pupil sample], the same along both axes."""
    to_rows: Numbers
    """T along y: [output row, field sample]."""
    to_columns: Numbers
    """T along x."""

    def field(self, pupil: Complexes) -> Complexes:
        """From the complex pupil [..., y, x]."""
        return sandwich(self.to_field, pupil, self.to_field)

    def detect(self, intensity: Floats) -> Numbers:
        """Pixels, or spatial frequencies, from the intensity [..., y, x]."""
        return sandwich(self.to_rows, intensity, self.to_columns)

    def single(self) -> "Optics":
        """In single precision."""
        parts: list[Numbers] = [part.astype(np.complex64 if np.iscomplexobj(part) else np.float32) for part in self]
        return Optics(*parts)


def sandwich(left: Numbers, images: Numbers, right: Numbers) -> Numbers:
    """left · image · rightᵀ for a stack of images."""
    rows = images.reshape(-1, images.shape[-1])
    if rows.dtype == right.real.dtype != right.dtype:
        # A real product with both parts side by side is half the work.
        half = (rows @ np.ascontiguousarray(right.T).view(rows.dtype)).view(right.dtype)
    else:
        half = rows @ right.T
    return left @ half.reshape(*images.shape[:-1], -1)


def real_sandwich(left: Numbers, images: Numbers, right: Numbers) -> Floats:
    """The real part of `sandwich`, without computing the other."""
    if not (np.iscomplexobj(left) or np.iscomplexobj(images)):
        return sandwich(left, images, right.real)
    half = left @ images
    pairs = np.ascontiguousarray(right.conj(), half.dtype).view(half.real.dtype)
    return (half.view(pairs.dtype).reshape(-1, pairs.shape[1]) @ pairs.T).reshape(*half.shape[:-1], -1)


def fourier_matrix(frequencies: Floats, positions: Floats) -> Complexes:
    """Σ exp(−2πi·u·x)·Δx, so that a phase that rises with x moves the image toward +u."""
    return _fourier_matrix(frequencies.astype(float).tobytes(), positions.astype(float).tobytes())


@lru_cache(maxsize=64)
def _fourier_matrix(frequency_bytes: bytes, position_bytes: bytes) -> Complexes:
    frequencies, positions = np.frombuffer(frequency_bytes), np.frombuffer(position_bytes)
    matrix = np.exp(-2j * np.pi * np.outer(frequencies, positions)) * (positions[1] - positions[0])
    matrix.flags.writeable = False
    return matrix


def _interpolator(positions: Floats, frequencies: Floats, power: Floats, targets: Numbers) -> Complexes:
    """Weights on samples that best give `targets` [frequency, output] for waves with the spectrum `power`."""
    root = np.sqrt(power)[:, None]
    waves = np.exp(2j * np.pi * np.outer(frequencies, positions))
    return np.linalg.lstsq(root * waves, root * targets, rcond=1e-6)[0].T


def _lenslet_spectrum(samples: int, width: float) -> tuple[Floats, Floats]:
    """Where a lenslet's field has its power, in cycles a pitch: a core and the wings of sharp edges."""
    frequencies = np.linspace(-1, 1, 20 * samples + 1) * samples / width
    core = max(0.9, samples / width / 10)
    return frequencies, np.exp(-0.5 * (frequencies / core) ** 2) + 0.01 / (1 + frequencies**2)


def lenslet_transform(frequencies: Floats, positions: Floats, width: float) -> Complexes:
    """The Fourier integral over an interval from few samples. Unlike a plain sum, it does not repeat the spot."""
    waves, power = _lenslet_spectrum(len(positions), width)
    return _interpolator(positions, waves, power, width * np.sinc(width * (frequencies - waves[:, None])))


def aperture_weights(positions: Floats, fine: Floats, width: float) -> Floats:
    """[sample, fine sample]: reduces a finely drawn aperture to the samples that `lenslet_transform` integrates.

    What is drawn beyond the interval counts as lying on its ends.
    """
    (waves, power), inside = _lenslet_spectrum(len(positions), width), fine.clip(-width / 2, width / 2)
    weights = _interpolator(positions, waves, power, np.exp(2j * np.pi * np.outer(waves, inside))).real.T
    return weights / weights[:, inside == fine].sum(axis=1, keepdims=True)


def intensity_positions(pixels: int, sampling_px: float, multiple: int = 2) -> Floats:
    """Where to compute the intensity, in pixels, so that it is just Nyquist sampled; `sampling_px` is λ/d."""
    if 1.9 <= sampling_px <= 2.6 and pixels % multiple == 0:
        return centred(pixels)
    step = sampling_px / _FIELD_SAMPLES
    return centred(round_up(pixels / step + 1, multiple)) * step


def pixel_matrix(
    pixels: int,
    positions: Floats,
    sampling_px: float,
    blur_px: float = 0.0,
    bandwidth: float = 0.0,
    reach: int = RESAMPLING_REACH,
) -> Floats:
    """Integrates the intensity at `positions` over pixels, using `reach` samples on either side.

    `blur_px` is a Gaussian's standard deviation. `bandwidth`, Δλ/λ, spreads the pattern about the window's centre.
    """
    step = positions[1] - positions[0]
    frequencies = np.linspace(-1, 1, 201) / sampling_px
    power = (1.02 - np.abs(frequencies) * sampling_px) ** 2
    transfer = np.sinc(frequencies) * np.exp(-2 * (np.pi * blur_px * frequencies) ** 2)
    matrix = np.zeros((pixels, len(positions)))
    for row, centre in enumerate(centred(pixels)):
        smear = bandwidth * abs(centre)
        near = np.abs(positions - centre) <= (reach - 0.99) * step + max(step, 0.5) + _BLUR_REACH * blur_px + smear / 2
        target = transfer * np.sinc(smear * frequencies)
        matrix[row, near] = _interpolator(positions[near] - centre, frequencies, power, target[:, None])[0].real
    return matrix / matrix.sum(axis=1, keepdims=True)


def transfer_matrices(window: int, positions: Floats, sampling_px: float) -> tuple[Complexes, Complexes]:
    """From an intensity at `positions` to its spectrum at the frequencies of `window_frequencies`."""
    rows, columns = window_frequencies(window, sampling_px)
    return fourier_matrix(rows, positions), fourier_matrix(columns, positions)


def window_frequencies(window: int, sampling_px: float) -> tuple[Floats, Floats]:
    """The half plane of a window's frequencies inside the diffraction limit, in cycles a pixel: along y, along x."""
    highest = max(2, min(int(window / sampling_px), (window - 1) // 2))
    return np.arange(-highest, highest + 1) / window, np.arange(highest + 1) / window


def fresnel_matrix(outputs: Floats, inputs: Floats, spread: float) -> Complexes:
    """Fresnel propagation between two sets of positions; `spread` is λz in their unit, squared.

    The band limit is soft, which keeps the matrix banded.
    """
    step = inputs[1] - inputs[0]
    frequencies = np.linspace(-0.5, 0.5, 1025) / step
    taper = np.sin(np.pi / 2 * np.clip((0.5 - np.abs(frequencies) * step) / 0.1, 0, 1)) ** 2
    reach = spread / (2 * step) + 12 * step
    distances = np.arange(0, reach, step / 32)
    transfer = taper * np.exp(-1j * np.pi * spread * frequencies**2)
    kernel = np.cos(2 * np.pi * np.outer(distances, frequencies)) @ transfer / 1024
    return np.interp(np.abs(outputs[:, None] - inputs), distances, kernel, right=0)
