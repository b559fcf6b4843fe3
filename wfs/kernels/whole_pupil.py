"""The metric and its gradient for one channel that sees the whole pupil, tied to the lenslets' coefficients.

Its lanes run along x. Complex arrays are [row][real, imaginary][column].
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Singles
from ..compiled.compiling import inlined, kernel
from ..compiled.products import Matrix, as_real, pack, turn_single
from ..compiled.simd import LANES, add_scaled, aligned, cos_sin, dot, load, splat, store
from ..paper.channels import Channels
from .imaging import Detection, make_detection
from .point import PointData, Weighting, compare, condition


class Ties(NamedTuple):
    """Each entry adds one lenslet's modes, weighted by its row, to one pupil sample."""

    samples: Ints
    lenslets: Ints
    rows: Singles
    modes: int
    by_lenslet: Singles
    phase: Singles


class WholeImager(NamedTuple):
    """The packed transforms of the channel, and room to work."""

    to_field: Matrix
    from_field: Matrix
    detection: Detection
    pupil_side: int
    field_side: int
    amplitude: Singles
    known_phase: Singles
    pupil: Singles
    field: Singles
    image: Singles
    room: Singles


def make_whole_imager(channel: Channels) -> WholeImager:
    """Every side must be a multiple of the lanes."""
    to_field, to_rows, _ = channel.optics
    field_side, pupil_side = to_field.shape
    return WholeImager(
        pack(as_real(to_field)),
        pack(as_real(to_field.T)),
        make_detection(channel.optics),
        pupil_side,
        field_side,
        aligned(channel.amplitude.ravel()),
        aligned(channel.known_phase.ravel()),
        aligned(2 * pupil_side**2),
        aligned(2 * field_side**2),
        aligned(len(to_rows) ** 2),
        aligned((3, 2 * max(pupil_side, field_side, len(to_rows)) ** 2)),
    )


@kernel
def condition_whole_pupil(exposure: PointData, weighting: Weighting) -> None:
    """After its pixels were written."""
    exposure.outlier[0] = weighting.outlier
    condition(exposure, 0, np.True_, splat(1), weighting)


@kernel
def render_whole_pupil(ties: Ties, imager: WholeImager, coefficients: Singles) -> None:
    """Make the imager's `image` for the lenslets' coefficients."""
    by_lenslet, phase, rows = ties.by_lenslet, ties.phase, ties.rows
    stride, width = by_lenslet.shape
    for mode in range(ties.modes):
        for lenslet in range(stride):
            by_lenslet[lenslet, mode] = coefficients[mode * stride + lenslet]
    phase[:] = 0
    for entry in range(len(rows)):
        phase[ties.samples[entry]] += dot(rows, entry * width, by_lenslet, ties.lenslets[entry] * width, width)
    pupil, field, side, field_side = imager.pupil, imager.field, imager.pupil_side, imager.field_side
    first, second, spare = imager.room[0], imager.room[1], imager.room[2]
    for y in range(side):
        for at in range(y * side, (y + 1) * side, LANES):
            cos, sin = cos_sin(load(phase, at) + load(imager.known_phase, at))
            store(pupil, at + y * side, load(imager.amplitude, at) * cos)
            store(pupil, at + (y + 1) * side, load(imager.amplitude, at) * sin)
    turn_single(imager.to_field, pupil, side, first, spare)
    turn_single(imager.to_field, first, field_side, field, spare)
    for y in range(field_side):
        for at in range(y * field_side, (y + 1) * field_side, LANES):
            real, imaginary = load(field, at + y * field_side), load(field, at + (y + 1) * field_side)
            store(first, at, real * real + imaginary * imaginary)
    turn_single(imager.detection.to_rows, first, field_side, second, spare)
    turn_single(imager.detection.to_columns, second, imager.detection.to_rows.rows, imager.image, spare)


@inlined
def _pull_back(imager: WholeImager, phase_gradient: Singles) -> None:
    pupil, field, side, field_side = imager.pupil, imager.field, imager.pupil_side, imager.field_side
    first, second, spare = imager.room[0], imager.room[1], imager.room[2]
    turn_single(imager.detection.from_rows, imager.image, imager.detection.to_columns.rows, first, spare)
    turn_single(imager.detection.from_columns, first, field_side, second, spare)
    for y in range(field_side):
        for at in range(y * field_side, (y + 1) * field_side, LANES):
            slope, real, imaginary = load(second, at), at + y * field_side, at + (y + 1) * field_side
            store(field, real, slope * load(field, real))
            store(field, imaginary, 0 - slope * load(field, imaginary))
    turn_single(imager.from_field, field, field_side, first, spare)
    turn_single(imager.from_field, first, side, second, spare)
    for y in range(side):
        for at in range(y * side, (y + 1) * side, LANES):
            real, imaginary = at + y * side, at + (y + 1) * side
            crossed = load(pupil, real) * load(second, imaginary) + load(pupil, imaginary) * load(second, real)
            store(phase_gradient, at, -2 * crossed)


@kernel
def add_whole_pupil_metric(ties: Ties, imager: WholeImager, exposure: PointData, gradient: Singles) -> float:
    """The metric of the image that was last rendered. Adds its gradient to `gradient`."""
    by_lenslet, phase, rows = ties.by_lenslet, ties.phase, ties.rows
    stride, width = by_lenslet.shape
    value = compare(exposure, 0, np.True_, imager.image)
    _pull_back(imager, phase)
    by_lenslet[:] = 0
    for entry in range(len(rows)):
        add_scaled(by_lenslet, ties.lenslets[entry] * width, phase[ties.samples[entry]], rows, entry * width, width)
    for mode in range(ties.modes):
        for lenslet in range(stride):
            gradient[mode * stride + lenslet] += by_lenslet[lenslet, mode]
    return value
