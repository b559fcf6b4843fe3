"""The compiled twin of `Channels` for lenslets: modes to image, and an image's gradient back to the modes.

A group of lenslets goes at once, one to a lane. Fields are [row][column][real, imaginary][lane].
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Singles
from ..compiled.compiling import inlined
from ..compiled.fourier import PLAIN, WEIGHTED, WITH_POWER, Folded, fold, fourier_pass
from ..compiled.products import TALL, Matrix, as_real, combine, pack, tall, to_lanes, turn
from ..compiled.simd import LANES, aligned, cos_sin, load, store
from ..coordinates import round_up
from ..paper.channels import Channels
from ..paper.optics import Optics

_COMPLEX = 2 * LANES


class Detection(NamedTuple):
    """From an intensity to pixels or frequencies, and the adjoint."""

    to_rows: Matrix
    to_columns: Matrix
    from_rows: Matrix
    from_columns: Matrix


def make_detection(optics: Optics) -> Detection:
    """Complex outputs are [row][real, imaginary][column]."""
    to_field, to_rows, to_columns = optics
    if not np.iscomplexobj(to_rows):
        return Detection(*map(pack, (to_rows, to_columns, to_rows.T, to_columns.T)))
    return Detection(
        pack(as_real(to_rows, complex_input=False)),
        pack(as_real(to_columns)),
        pack(as_real(to_rows.conj().T)),
        pack(as_real(to_columns.conj().T)[: len(to_field)]),
    )


class Imager(NamedTuple):
    """The packed transforms of the lenslets' channels, and room to work."""

    to_phase: Singles
    to_modes: Singles
    to_field: Folded
    from_field: Folded
    detection: Detection
    image_rows: int
    image_columns: int
    amplitude: Singles
    """[group, sample × lane], like `known_phase`."""
    known_phase: Singles
    window_tilts: Singles
    """[tip or tilt, lenslet]: what the placing of each window already accounts for."""
    pupil: Singles
    """[slot]: kept from `render` for `pull_back`, like `field`."""
    field: Singles
    first: Singles
    """[member]: a transform between its passes, and the intensity."""
    second: Singles


def make_imager(channels: Channels, window_tilts: Singles, members: int, keep_all: bool = False) -> Imager:
    """With a slot for each member; or with `keep_all` for each group, if all images are needed before any gradient."""
    to_field, to_rows, to_columns = channels.optics
    field_side, pupil_side = to_field.shape
    amplitude, known = (to_lanes(part) for part in (channels.amplitude, channels.known_phase))
    slots = len(amplitude) if keep_all else members
    room = round_up(max(2 * max(pupil_side, field_side, len(to_rows)) ** 2, len(channels.basis)), TALL) * LANES
    return Imager(
        tall(channels.basis.T),
        tall(channels.basis),
        fold(to_field),
        fold(to_field.conj().T),
        make_detection(channels.optics),
        len(to_rows),
        len(to_columns),
        amplitude.reshape(len(amplitude), -1),
        known.reshape(len(known), -1),
        window_tilts,
        aligned((slots, pupil_side**2 * _COMPLEX)),
        aligned((slots, field_side**2 * _COMPLEX)),
        aligned((members, room)),
        aligned((members, room)),
    )


@inlined
def render(imager: Imager, group: int, member: int, slot: int, coefficients: Singles, image: Singles) -> None:
    """One group's images, from the coefficients [mode][lenslet]. `image` may be the member's `second`."""
    pupil, field, first, second = imager.pupil[slot], imager.field[slot], imager.first[member], imager.second[member]
    amplitude, known, stride = imager.amplitude[group], imager.known_phase[group], imager.window_tilts.shape[1]
    for mode in range(imager.to_phase.shape[1]):
        store(first, mode * LANES, load(coefficients, mode * stride + group * LANES))
    for axis in range(2):
        at = (1 + axis) * LANES
        store(first, at, load(first, at) - load(imager.window_tilts, axis * stride + group * LANES))
    combine(imager.to_phase, first, second)
    for at in range(0, len(amplitude), LANES):
        cos, sin = cos_sin(load(second, at) + load(known, at))
        store(pupil, 2 * at, load(amplitude, at) * cos)
        store(pupil, 2 * at + LANES, load(amplitude, at) * sin)
    to_field = imager.to_field
    fourier_pass(to_field, pupil, to_field.inputs, first, second, PLAIN)
    fourier_pass(to_field, first, to_field.outputs, field, second, WITH_POWER)
    turn(imager.detection.to_rows, second, to_field.outputs, first)
    turn(imager.detection.to_columns, first, imager.image_rows, image)


@inlined
def pull_back(imager: Imager, group: int, member: int, slot: int, image_gradient: Singles, gradient: Singles) -> None:
    """From the gradient by the pixels of the slot's last `render` to that by the group's coefficients."""
    pupil, field, first, second = imager.pupil[slot], imager.field[slot], imager.first[member], imager.second[member]
    from_field, stride = imager.from_field, imager.window_tilts.shape[1]
    turn(imager.detection.from_rows, image_gradient, imager.image_columns, first)
    turn(imager.detection.from_columns, first, from_field.inputs, second)
    fourier_pass(from_field, field, from_field.inputs, first, second, WEIGHTED)
    fourier_pass(from_field, first, from_field.outputs, second, second, PLAIN)
    for at in range(0, len(pupil), _COMPLEX):
        crossed = load(pupil, at) * load(second, at + LANES) - load(pupil, at + LANES) * load(second, at)
        store(first, at // 2, crossed + crossed)
    combine(imager.to_modes, first, second)
    for mode in range(imager.to_phase.shape[1]):
        store(gradient, mode * stride + group * LANES, load(second, mode * LANES))
