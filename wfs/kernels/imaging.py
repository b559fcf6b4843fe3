"""The compiled twin of `Channels`: phase to image, and an image's gradient back to the phase.

Lenslets go eight at a time, one to a lane. A single large channel has its lanes along x.
Complex arrays are [row][real, imaginary][column].
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Singles
from ..coordinates import round_up
from ..paper.channels import Channels
from .products import Matrix, as_real, pack, product, transpose
from .simd import LANES, aligned, cos_sin, kernel, load, store


class Imager(NamedTuple):
    """The packed transforms of a set of channels, and room to work."""

    to_field: Matrix
    to_rows: Matrix
    to_columns: Matrix
    from_rows: Matrix
    from_columns: Matrix
    from_field: Matrix
    lanes: int
    """Channels side by side: eight or one."""
    pupil_side: int
    field_side: int
    image_rows: int
    image_columns: int
    amplitude: Singles
    """[group, sample], like `known_phase`."""
    known_phase: Singles
    pupil: Singles
    """[slot, sample]: kept from `render` for `pull_back`, like `field`."""
    field: Singles
    first: Singles
    """Room for a transform between its passes, like `second` and `spare`."""
    second: Singles
    spare: Singles


def to_lanes(values: Floats) -> Singles:
    """[channel, ...] as [group, ..., lane], padded with zeros."""
    padded = np.zeros((round_up(len(values), LANES), *values.shape[1:]))
    padded[: len(values)] = values
    return aligned(np.moveaxis(padded.reshape(-1, LANES, *values.shape[1:]), 1, -1))


def from_lanes(values: Singles, count: int) -> Singles:
    """[group, ..., lane] as [channel, ...], without the padding."""
    return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])[:count]


def make_imager(channels: Channels, lanes: int, keep_all: bool = False) -> Imager:
    """`keep_all` gives every group its own slot, for a metric that needs all images before any gradient."""
    to_field, to_rows, to_columns = channels.optics
    field_side, pupil_side = to_field.shape
    detection = [to_rows, to_columns, to_rows.T, to_columns.T]
    if np.iscomplexobj(to_rows):
        detection = [
            as_real(to_rows, complex_input=False),
            as_real(to_columns),
            as_real(to_rows.conj().T),
            as_real(to_columns.conj().T)[:field_side],
        ]
    amplitude, known = (
        to_lanes(part) if lanes > 1 else aligned(part) for part in (channels.amplitude, channels.known_phase)
    )
    slots = len(amplitude) if keep_all else 1
    first, second, spare = aligned((3, 2 * max(pupil_side, field_side, len(to_rows)) ** 2 * lanes))
    rows, columns, back_rows, back_columns = map(pack, detection)
    return Imager(
        pack(as_real(to_field)),
        rows,
        columns,
        back_rows,
        back_columns,
        pack(as_real(to_field.T)),
        lanes,
        pupil_side,
        field_side,
        len(to_rows),
        len(to_columns),
        amplitude.reshape(len(amplitude), -1),
        known.reshape(len(known), -1),
        aligned((slots, 2 * pupil_side**2 * lanes)),
        aligned((slots, 2 * field_side**2 * lanes)),
        first,
        second,
        spare,
    )


@kernel
def turn(matrix: Matrix, source: Singles, columns: int, target: Singles, lanes: int, spare: Singles) -> None:
    """target = (matrix · source)ᵀ. Done twice, it transforms both axes."""
    if lanes == LANES:
        product(matrix, source, (columns * LANES, LANES), target, (LANES, matrix.rows * LANES), columns)
    else:
        product(matrix, source, (columns, LANES), spare, (columns, LANES), columns // LANES)
        transpose(spare, matrix.rows, columns, target)


@kernel
def render(imager: Imager, group: int, phase: Singles, image: Singles) -> None:
    """One group's images from its phases."""
    slot = group % len(imager.pupil)
    pupil, field = imager.pupil[slot], imager.field[slot]
    amplitude, known = imager.amplitude[group], imager.known_phase[group]
    first, second, spare = imager.first, imager.second, imager.spare
    lanes, pupil_side, field_side = imager.lanes, imager.pupil_side, imager.field_side
    row = pupil_side * lanes
    for y in range(pupil_side):
        for at in range(y * row, (y + 1) * row, LANES):
            cos, sin = cos_sin(load(phase, at) + load(known, at))
            store(pupil, at + y * row, load(amplitude, at) * cos)
            store(pupil, at + (y + 1) * row, load(amplitude, at) * sin)
    turn(imager.to_field, pupil, pupil_side, first, lanes, spare)
    turn(imager.to_field, first, field_side, field, lanes, spare)
    row = field_side * lanes
    for y in range(field_side):
        for at in range(y * row, (y + 1) * row, LANES):
            real, imaginary = load(field, at + y * row), load(field, at + (y + 1) * row)
            store(first, at, real * real + imaginary * imaginary)
    turn(imager.to_rows, first, field_side, second, lanes, spare)
    turn(imager.to_columns, second, imager.image_rows, image, lanes, spare)


@kernel
def pull_back(imager: Imager, group: int, image_gradient: Singles, phase_gradient: Singles) -> None:
    """From the gradient by the pixels of the group's last `render` to that by its phases."""
    slot = group % len(imager.pupil)
    pupil, field = imager.pupil[slot], imager.field[slot]
    first, second, spare = imager.first, imager.second, imager.spare
    lanes, pupil_side, field_side = imager.lanes, imager.pupil_side, imager.field_side
    turn(imager.from_rows, image_gradient, imager.image_columns, first, lanes, spare)
    turn(imager.from_columns, first, field_side, second, lanes, spare)
    row = field_side * lanes
    for y in range(field_side):
        for at in range(y * row, (y + 1) * row, LANES):
            slope = load(second, at)
            store(field, at + y * row, slope * load(field, at + y * row))
            store(field, at + (y + 1) * row, 0 - slope * load(field, at + (y + 1) * row))
    turn(imager.from_field, field, field_side, first, lanes, spare)
    turn(imager.from_field, first, pupil_side, second, lanes, spare)
    row = pupil_side * lanes
    for y in range(pupil_side):
        for at in range(y * row, (y + 1) * row, LANES):
            real, imaginary = at + y * row, at + (y + 1) * row
            crossed = load(pupil, real) * load(second, imaginary) + load(pupil, imaginary) * load(second, real)
            store(phase_gradient, at, -2 * crossed)
