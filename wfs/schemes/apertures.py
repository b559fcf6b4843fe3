"""A series of images as channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats, Numbers
from ..bench.local_basis import LocalBasis
from ..bench.pupil import inside
from ..coordinates import bin_mean, centred, midpoints, round_up, square_points
from ..errors import InputError
from ..model.bases import sample_images, zernikes
from ..paper import optics
from ..paper.channels import Channels
from .cell_modes import local_basis
from .series import Cells, Series
from .unknowns import Unknowns

_DRAWING = 6
_SAMPLES_PER_MODE = 2.4
"""Across the pupil for each root of a mode: just above Nyquist."""
_LENSLET_SAMPLES = 8
_MOST_SAMPLES = 256
_SPREAD_SAMPLES = 64
_STEEPEST = 0.99
"""The share of a known phase's slopes that the sampling must hold. The rest may be steps, as a phase plate has."""


@dataclass(frozen=True, eq=False)
class Aperture:
    """A series' pupil, sampled finely enough for its modes and its known phase."""

    series: Series
    axis: Floats
    """In pupil diameters from the aperture's centre."""
    amplitude: Floats
    """[lenslet of a bench, y, x]; other series have one."""
    known_phase: Floats
    """[lenslet of a bench, y, x]."""
    basis: Floats
    positions: Floats
    """Where its intensity is computed, in λ/D."""
    to_field: Complexes

    @classmethod
    def of(cls, unknowns: Unknowns, series: Series, least: float, most_modes: int = 10_000) -> "Aperture":
        """A whole pupil gets `least` samples across or more, and its images are as many λ/D wide."""
        if series.cells:
            return cls._of_cells(series, series.cells)
        least = _LENSLET_SAMPLES if series.table.lenslets else least
        for_modes = _SAMPLES_PER_MODE * np.sqrt(min(most_modes, unknowns.family(series).count)) * series.width
        size = round_up(max(least, for_modes, 1.25 * _spread(series) + least / 2), 2)
        if size > _MOST_SAMPLES:
            raise InputError(
                f"{series.table.file}: the diversity spreads the light over more than 200 λ/D; is its unit right?"
            )
        axis, fine = midpoints(size, series.width), midpoints(size * _DRAWING, series.width)
        drawn = inside(unknowns.pupil, series.centre + square_points(fine)).reshape(1, len(fine), -1)
        phase = _known_phase(series, square_points(axis) / series.width).reshape(1, size, size)
        return cls._drawn(series, axis, drawn, phase, unknowns.shapes(series, size))

    @classmethod
    def _of_cells(cls, series: Series, cells: Cells) -> "Aperture":
        layout, basis = cells.layout, local_basis(cells)
        spread = abs(layout.defocus) / np.pi
        size = round_up(max(_LENSLET_SAMPLES, basis.degree + 4, 1.25 * spread + _LENSLET_SAMPLES / 2), 2)
        offsets = square_points(midpoints(size, layout.lattice.cell_width))
        static = layout.static[cells.chosen]
        degree = int(np.ceil((np.sqrt(8 * static.shape[1] + 1) - 3) / 2))
        moved = (layout.axes_px[cells.chosen] - cells.centres_px) / layout.sampling_px
        phase = static @ LocalBasis(layout.lattice, degree).at(offsets).T[: static.shape[1]]
        phase += layout.defocus * (offsets**2).sum(axis=1) + 2 * np.pi * moved @ offsets.T
        axis, drawn = midpoints(size, series.width), layout.apertures()[cells.chosen]
        return cls._drawn(series, axis, drawn, phase.reshape(-1, size, size), basis.at(offsets).T[1:])

    @classmethod
    def _drawn(cls, series: Series, axis: Floats, drawn: Numbers, phase: Floats, basis: Floats) -> "Aperture":
        size, width = len(axis), series.width
        positions = midpoints(2 * size, size / width)
        amplitude: Floats
        if series.through_lenslets:
            weights = optics.aperture_weights(axis / width, midpoints(drawn.shape[-1]), 1.0)
            to_field = width * optics.lenslet_transform(positions * width, axis / width, 1.0)
            amplitude, light = weights @ drawn @ weights.T, drawn
        else:
            to_field, amplitude = optics.fourier_matrix(positions, axis), bin_mean(drawn, _DRAWING)
            light = amplitude**2
        amplitude = amplitude / np.sqrt(light.mean(axis=(1, 2), keepdims=True)) / width
        return cls(series, axis, amplitude, phase, basis, positions, to_field)

    def each_image(self, values: Floats) -> Floats:
        """[image, ...] from one value, or from one for each lenslet of a bench."""
        shape = len(self.series.times), *values.shape
        return np.broadcast_to(values, shape).reshape(-1, *values.shape[1:])

    def channels(self, to_rows: Numbers, to_columns: Numbers, shifts: Floats) -> Channels:
        """For images that were moved back by `shifts` [image, 2], in λ/D. A point spread function holds unit light."""
        ramps = 2 * np.pi * (shifts @ square_points(self.axis).T).reshape(-1, *self.amplitude.shape[1:])
        return Channels(
            optics.Optics(self.to_field, to_rows, to_columns).single(),
            self.each_image(self.amplitude.astype(np.float32)),
            (self.each_image(self.known_phase) - ramps).astype(np.float32),
            self.basis.astype(np.float32),
        )

    def in_frequencies(self, rows: Floats, columns: Floats, shifts: Floats) -> Channels:
        """Channels whose images are transfer functions, at frequencies in cycles for each λ/D."""
        pixel, limit = self.series.pixel, self.series.highest_frequency
        to_rows, to_columns = (
            optics.fourier_matrix(f, self.positions) * (np.sinc(f * pixel) * (np.abs(f) < limit))[:, None]
            for f in (rows, columns)
        )
        return self.channels(to_rows, to_columns, shifts)

    def on_pixels(self, shape: Sequence[int], shifts: Floats) -> Channels:
        """Channels whose images are on the series' own pixels."""
        pixel = self.series.pixel
        frequencies = midpoints(8 * len(self.positions), 2 * self.series.width)
        spectrum = optics.fourier_matrix(frequencies, self.positions) * np.sinc(frequencies * pixel)[:, None]
        rows, columns = (
            (optics.fourier_matrix(-centred(side) * pixel, frequencies) @ spectrum).real * pixel for side in shape
        )
        return self.channels(rows, columns, shifts)


def _spread(series: Series) -> float:
    """How many widths of a sharp image the known phase spreads the light over."""
    points = square_points(midpoints(_SPREAD_SAMPLES))
    phase = _known_phase(series, points).reshape(_SPREAD_SAMPLES, -1)
    within = (np.hypot(*points.T).reshape(phase.shape) < 0.5) | series.through_lenslets
    slopes = np.abs([np.diff(phase)[within[:, 1:] & within[:, :-1]], np.diff(phase.T)[within[:, 1:] & within[:, :-1]]])
    return float(np.quantile(slopes, 1 if series.diversity_m is None else _STEEPEST)) * _SPREAD_SAMPLES / np.pi


def _known_phase(series: Series, points: Floats) -> Floats:
    """At points in widths of the series' own aperture. Defocus is RMS over that aperture."""
    table = series.table
    squared = (points**2).sum(axis=-1)
    opd_m = table.defocus_m * (np.sqrt(90) * (squared - 1 / 6) if table.lenslets else np.sqrt(3) * (8 * squared - 1))
    for noll, amount_m in table.diversity_m.items():
        opd_m = opd_m + amount_m * zernikes(1, points, first=noll)[0]
    if series.diversity_m is not None:
        opd_m = opd_m + sample_images(series.diversity_m[None], points)[0]
    if table.stage:
        sines = 4 * squared.clip(max=0.26) * table.stage.numerical_aperture**2
        opd_m = opd_m + series.stage_m * np.sqrt((table.stage.refractive_index**2 - sines).clip(0))
    return 2 * np.pi * opd_m / series.wavelength_m
