"""A series of images as channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats, Numbers
from ..bench.detector import dark_noise
from ..bench.pupil import inside
from ..coordinates import centred, midpoints, round_up, square_points
from ..errors import InputError
from ..model.bases import zernikes
from ..paper import optics
from ..paper.channels import Channels
from ..paper.metrics import PointMetric
from ..paper.problem import Term, View
from ..spots.windows import thresholded_centroids
from .scheme import Scheme
from .series import Series
from .unknowns import Unknowns

_DRAWING = 6
_POINT_FLOOR = 3e-3
_POINT_PHOTONS = 3e4
_SAMPLES_PER_MODE = 2.4
"""Across the pupil for each root of a mode: just above Nyquist."""
_CORE_THRESHOLD = 0.3
"""Of the peak, so that a first guess of tilt follows the core and not the halo."""


@dataclass(frozen=True, eq=False)
class Aperture:
    """A series' pupil, sampled finely enough for its modes and its known phase."""

    series: Series
    axis: Floats
    """In pupil diameters from the aperture's centre."""
    amplitude: Floats
    known_phase: Floats
    basis: Floats
    positions: Floats
    """Where its intensity is computed, in λ/D."""
    to_field: Complexes

    @classmethod
    def of(cls, scheme: Scheme, unknowns: Unknowns, series: Series) -> "Aperture":
        """Sampled finely enough for the series' modes and its known phase."""
        edge = np.array([[0.5, 0], [0.49, 0]])
        spread = abs(np.diff(_known_phase(series, edge))[0]) / 0.01 / np.pi
        least = 8 if series.table.lenslets else 16 + 6 * scheme.modes.rms_rad
        size = round_up(
            max(
                least,
                _SAMPLES_PER_MODE * np.sqrt(unknowns.basis_of(series)[1]) * series.width,
                1.25 * spread + least / 2,
            ),
            2,
        )
        if size > 256:
            raise InputError(
                f"{series.table.file}: the defocus spreads the light over more than 200 λ/D; is it in metres?"
            )
        axis, fine = midpoints(size, series.width), midpoints(size * _DRAWING, series.width)
        drawn = inside(scheme.pupil, series.centre + square_points(fine)).reshape(len(fine), -1)
        positions = midpoints(2 * size, size / series.width)
        weights = np.kron(np.eye(size), np.full(_DRAWING, 1 / _DRAWING))
        to_field = optics.fourier_matrix(positions, axis)
        if series.table.lenslets:
            weights = optics.aperture_weights(axis / series.width, fine / series.width, 1.0)
            to_field = series.width * optics.lenslet_transform(positions * series.width, axis / series.width, 1.0)
        amplitude = weights @ drawn @ weights.T
        light = drawn.mean() if series.table.lenslets else (amplitude**2).mean()
        points = square_points(axis)
        phase = _known_phase(series, points / series.width).reshape(size, size)
        return cls(
            series,
            axis,
            amplitude / np.sqrt(light) / series.width,
            phase,
            unknowns.shapes(series, size),
            positions,
            to_field,
        )

    def channels(self, to_rows: Numbers, to_columns: Numbers, shifts: Floats) -> Channels:
        """For images that were moved back by `shifts` [time, 2], in λ/D. A point spread function holds unit light."""
        ramps = 2 * np.pi * (shifts @ square_points(self.axis).T).reshape(-1, *self.amplitude.shape)
        phase = (self.known_phase - ramps).astype(np.float32)
        amplitude = np.broadcast_to(self.amplitude.astype(np.float32), phase.shape)
        return Channels(
            optics.Optics(self.to_field, to_rows, to_columns).single(), amplitude, phase, self.basis.astype(np.float32)
        )

    def on_pixels(self, shape: Sequence[int], shifts: Floats) -> Channels:
        """Channels whose images are on the series' own pixels."""
        pixel = self.series.pixel
        frequencies = midpoints(8 * len(self.positions), 2 * self.series.width)
        spectrum = optics.fourier_matrix(frequencies, self.positions) * np.sinc(frequencies * pixel)[:, None]
        rows, columns = (
            (optics.fourier_matrix(-centred(side) * pixel, frequencies) @ spectrum).real * pixel for side in shape
        )
        return self.channels(rows, columns, shifts)


def _known_phase(series: Series, points: Floats) -> Floats:
    """At points in widths of the series' own aperture. Defocus is RMS over that aperture."""
    table = series.table
    squared = (points**2).sum(axis=-1)
    opd_m = table.defocus_m * (np.sqrt(90) * (squared - 1 / 6) if table.lenslets else zernikes(1, points, first=4)[0])
    if table.stage:
        sines = 4 * squared.clip(max=0.26) * table.stage.numerical_aperture**2
        opd_m = opd_m + series.stage_m * np.sqrt((table.stage.refractive_index**2 - sines).clip(0))
    return 2 * np.pi * opd_m / table.wavelength_m


def point_term(apertures: Sequence[Aperture], unknowns: Unknowns) -> tuple[Term, list[Floats]]:
    """The term, and each series' shifts in λ/D. The background is read from the rim, unless a bias was given."""
    if len({aperture.series.frames.shape[1:] for aperture in apertures}) > 1:
        raise InputError("images of one point source must have one shape; set size_px")
    views, data, shifts = [], [], []
    for aperture in apertures:
        frames = aperture.series.frames
        rim = np.concatenate([frames[:, [0, 1, -2, -1]], frames[:, :, [0, 1, -2, -1]].swapaxes(1, 2)], axis=2)
        data.append(frames - np.median(rim, axis=(1, 2), keepdims=True) * (aperture.series.table.bias_adu is None))
        shifts.append(thresholded_centroids(data[-1], _CORE_THRESHOLD, 0) * aperture.series.pixel)
        views.append(View(aperture.on_pixels(frames.shape[1:], 0 * shifts[-1]), unknowns.places(aperture.series)))
    images = np.concatenate(data)
    floor = dark_noise(images[0]) ** 2 + _POINT_FLOOR * images.max(axis=(1, 2), keepdims=True) + 1e-12
    weights = _POINT_PHOTONS / (np.abs(images.sum(axis=(1, 2))) + 1e-12)
    return Term(views, PointMetric(images, floor, weights, np.ones_like(images))), shifts
