"""The spectra of sub-images of a scene. Each taper moves with its image, or its edges would pull toward no shift."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Singles
from ..compiled.compiling import inlined, kernel
from ..compiled.products import Matrix, as_real, pack, turn
from ..compiled.simd import LANES, Vector, aligned, cos_sin, lane_sum, larger, load, smaller, splat, store
from ..coordinates import centred
from ..paper.optics import fourier_matrix

_ALIGNMENTS = 4
"""Each widens the band. After four the shifts move by less than their noise."""
_TAPER_REACH = 0.47
"""Of a window's side, so that the taper ends inside it."""
_SCENE_FLANK, _SPOT_FLANK = 0.8, 0.4
"""Of the reach. A scene fills its window and leaks unless the taper is gentle; a spot is dark at the rim."""
_LONGEST_STEP = 0.2
"""Of the shortest period in the band, beyond which a phase is no longer linear in the shift."""


class Cutouts(NamedTuple):
    """Windows of a scene, their spectra, and room to work on them."""

    to_rows: Matrix
    to_columns: Matrix
    row_frequencies: Floats
    column_frequencies: Floats
    side: int
    extended: bool
    """The level to remove is the mean, and not the background at the rim."""
    reach: float
    """From a taper's centre to where it ends."""
    flank: float
    pixels: Singles
    shifts: Singles
    """[x or y, lenslet]."""
    spectra: Singles
    """[group][v][real, imaginary][u][lane]."""
    noise_gain: Singles
    """[lenslet]: from the variance of a pixel to that of a frequency."""
    tapers: Singles
    """[axis][pixel][lane] of one group. It and the rest are scratch."""
    tapered: Singles
    half_transformed: Singles
    moved: Singles
    """[real, imaginary][lenslet] of one frequency, with the shifts undone."""
    pulls: Singles
    """[x or y][lenslet]."""


def make_cutouts(groups: int, side: int, rows: Floats, columns: Floats, extended: bool) -> Cutouts:
    """For windows of `side` pixels, and the frequencies `rows` and `columns` in cycles a pixel."""
    reach = _TAPER_REACH * side
    return Cutouts(
        pack(as_real(fourier_matrix(rows, centred(side)), complex_input=False)),
        pack(as_real(fourier_matrix(columns, centred(side)))),
        rows,
        columns,
        side,
        extended,
        reach,
        reach * (_SCENE_FLANK if extended else _SPOT_FLANK),
        aligned((groups, side * side * LANES)),
        aligned((2, groups * LANES)),
        aligned((groups, 2 * len(rows) * len(columns) * LANES)),
        aligned(groups * LANES),
        aligned(2 * side * LANES),
        aligned(side * side * LANES),
        aligned(2 * side * side * LANES),
        aligned(2 * groups * LANES),
        aligned(2 * groups * LANES),
    )


@inlined
def _taper(cutouts: Cutouts, pixel: int, shift: Vector) -> Vector:
    offset = pixel - (cutouts.side - 1) / 2 - shift
    rise = smaller(larger((cutouts.reach - larger(offset, 0 - offset)) / cutouts.flank, 0), 1)
    return 0.5 - 0.5 * cos_sin(rise * np.pi)[0]


@kernel
def transform(cutouts: Cutouts) -> None:
    """Each spectrum is scaled by its window's own brightness."""
    side, tapered, half, tapers = cutouts.side, cutouts.tapered, cutouts.half_transformed, cutouts.tapers
    for group in range(len(cutouts.pixels)):
        pixels = cutouts.pixels[group]
        for axis in range(2):
            shift = load(cutouts.shifts[axis], group * LANES)
            for pixel in range(side):
                store(tapers, (axis * side + pixel) * LANES, _taper(cutouts, pixel, shift))
        light = area = rim_light = rim = squares = splat(1e-12)
        for y in range(side):
            for x in range(side):
                weight = load(tapers, x * LANES) * load(tapers, (side + y) * LANES)
                value, outer = load(pixels, (y * side + x) * LANES), weight * (1 - weight) * (1 - weight)
                light, area, squares = light + weight * value, area + weight, squares + weight * weight
                rim_light, rim = rim_light + outer * value, rim + outer
        level = light / area if cutouts.extended else rim_light / rim
        brightness = light if cutouts.extended else light - level * area
        scale = larger(brightness, 0) / (brightness * brightness + 1e-6)
        store(cutouts.noise_gain, group * LANES, squares * scale * scale)
        for y in range(side):
            row_scale = scale * load(tapers, (side + y) * LANES)
            for x in range(side):
                at = (y * side + x) * LANES
                store(tapered, at, (load(pixels, at) - level) * row_scale * load(tapers, x * LANES))
        turn(cutouts.to_rows, tapered, side, half)
        turn(cutouts.to_columns, half, len(cutouts.row_frequencies), cutouts.spectra[group])


@inlined
def _moved_back(cutouts: Cutouts, group: int, v: int, u: int) -> tuple[Vector, Vector]:
    columns = len(cutouts.column_frequencies)
    at = group * cutouts.spectra.shape[1] + (2 * v * columns + u) * LANES
    x, y = load(cutouts.shifts, group * LANES), load(cutouts.shifts, cutouts.shifts.shape[1] + group * LANES)
    cos, sin = cos_sin(x * (2 * np.pi * cutouts.column_frequencies[u]) + y * (2 * np.pi * cutouts.row_frequencies[v]))
    real, imaginary = load(cutouts.spectra, at), load(cutouts.spectra, at + columns * LANES)
    return real * cos - imaginary * sin, real * sin + imaginary * cos


@kernel
def align(cutouts: Cutouts, weights: Singles, first_band: float) -> None:
    """Shifts against the mean sub-image, by Gauss–Newton steps that let in ever higher frequencies."""
    groups, stride = len(cutouts.spectra), cutouts.shifts.shape[1]
    moved, pulls, total = cutouts.moved, cutouts.pulls, 0.0
    for group in range(groups):
        total += lane_sum(load(weights, group * LANES))
    for attempt in range(_ALIGNMENTS):
        band = first_band * (attempt + 2)
        pulls[:] = 0
        xx = yy = xy = 1e-30
        for v in range(len(cutouts.row_frequencies)):
            for u in range(len(cutouts.column_frequencies)):
                fx, fy = cutouts.column_frequencies[u], cutouts.row_frequencies[v]
                if fx * fx + fy * fy > band * band:
                    continue
                sum_re = sum_im = splat(0)
                for group in range(groups):
                    real, imaginary = _moved_back(cutouts, group, v, u)
                    store(moved, group * LANES, real)
                    store(moved, stride + group * LANES, imaginary)
                    sum_re += real * load(weights, group * LANES)
                    sum_im += imaginary * load(weights, group * LANES)
                mean_re, mean_im = lane_sum(sum_re) / total, lane_sum(sum_im) / total
                power = mean_re * mean_re + mean_im * mean_im
                xx, yy, xy = xx + power * fx * fx, yy + power * fy * fy, xy + power * fx * fy
                for at in range(0, stride, LANES):
                    lag = mean_im * load(moved, at) - mean_re * load(moved, stride + at)
                    store(pulls, at, load(pulls, at) + lag * fx)
                    store(pulls, stride + at, load(pulls, stride + at) + lag * fy)
        scale, limit = 1 / (2 * np.pi * (xx * yy - xy * xy) + 1e-60), _LONGEST_STEP / band
        for at in range(0, stride, LANES):
            along_x, along_y = load(pulls, at), load(pulls, stride + at)
            for axis in range(2):
                step = (
                    (yy * scale) * along_x - (xy * scale) * along_y
                    if axis == 0
                    else (xx * scale) * along_y - (xy * scale) * along_x
                )
                place = axis * stride + at
                store(cutouts.shifts, place, load(cutouts.shifts, place) + smaller(larger(step, -limit), limit))
