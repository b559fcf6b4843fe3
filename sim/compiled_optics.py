"""The separate lenslets' propagation, compiled. Its matrices are hcipy's, and `SeparateLenslets.spots` is its twin."""

from typing import NamedTuple

import numpy as np

from ..wfs.arrays import Complexes, Floats, Ints, Singles
from ..wfs.compiled.compiling import bind, inlined, kernel
from ..wfs.compiled.fourier import PLAIN, POWER_ALONE, Folded, fold, fourier_pass
from ..wfs.compiled.products import to_lanes
from ..wfs.compiled.simd import (
    LANES,
    aligned,
    cos_sin,
    load,
    load_tile,
    peek,
    splat,
    store,
    store_tile,
    transposed,
    zeros,
)
from ..wfs.coordinates import round_up


class _Array(NamedTuple):
    """The lenslets in groups, one to a lane: [group, sample × lane]."""

    transform: Folded
    factor: int
    """Field samples for each pixel."""
    wavenumber: float
    cells: Ints
    amplitude: Singles
    phase: Singles
    starts: Ints
    """[group, lane]: of each window in the canvas."""
    canvas: Singles
    """The frame, with a margin for the windows that stick out."""
    pupil: Singles
    """Room for one group, like the rest."""
    half: Singles
    power: Singles
    row: Singles


@inlined
def _add_windows(array: _Array, group: int) -> None:
    factor, samples, row, canvas = array.factor, array.transform.outputs, array.row, array.canvas
    for y in range(samples // factor):
        for x in range(samples // factor):
            light = splat(0)
            for line in range(y * factor, (y + 1) * factor):
                for column in range(x * factor, (x + 1) * factor):
                    light += load(array.power, (line * samples + column) * LANES)
            store(row, x * LANES, light)
        for x in range(0, samples // factor, LANES):
            store_tile(array.half, 0, LANES, transposed(load_tile(zeros(LANES), row, x * LANES, LANES)))
            for lane in range(LANES):
                at = peek(array.starts, group * LANES + lane) + y * canvas.shape[1] + x
                store(canvas, at, load(canvas, at) + load(array.half, lane * LANES))


@kernel
def _expose(array: _Array, opd: Singles) -> None:
    transform, pupil, half = array.transform, array.pupil, array.half
    array.canvas[:] = 0
    for group in range(len(array.cells)):
        cells, amplitude, phase = array.cells[group], array.amplitude[group], array.phase[group]
        for entry in range(len(cells)):
            half[entry] = peek(opd, cells[entry])
        for at in range(0, len(cells), LANES):
            cos, sin = cos_sin(load(half, at) * array.wavenumber + load(phase, at))
            store(pupil, 2 * at, load(amplitude, at) * cos)
            store(pupil, 2 * at + LANES, load(amplitude, at) * sin)
        fourier_pass(transform, pupil, transform.inputs, half, half, PLAIN)
        fourier_pass(transform, half, transform.outputs, half, array.power, POWER_ALONE)
        _add_windows(array, group)


class CompiledOptics:
    """For windows at `corners` [lenslet, 2] of a frame. `cells`, `amplitude` and `phase` are [lenslet, y, x]."""

    def __init__(
        self,
        transform: Complexes,
        factor: int,
        wavenumber: float,
        pupils: tuple[Ints, Floats, Floats],
        corners: Ints,
        shape: tuple[int, ...],
    ) -> None:
        (samples, side), (cells, amplitude, phase) = transform.shape, (part.reshape(len(part), -1) for part in pupils)
        window = samples // factor
        canvas = aligned((shape[0] + 2 * window, round_up(shape[1] + 2 * window, LANES) + LANES))
        x, y = np.clip(corners + window, 0, np.array(shape[::-1]) + window).T
        groups = round_up(len(cells), LANES) // LANES
        array = _Array(
            fold(transform),
            factor,
            wavenumber,
            to_lanes(cells, np.uint32).reshape(groups, -1),
            to_lanes(amplitude).reshape(groups, -1),
            to_lanes(phase).reshape(groups, -1),
            to_lanes(y * canvas.shape[1] + x, np.int64),
            canvas,
            aligned(2 * side**2 * LANES),
            aligned(max(2 * side * max(samples, side), LANES) * LANES),
            aligned(samples**2 * LANES),
            aligned(round_up(window, LANES) * LANES),
        )
        self._frame = canvas[window : window + shape[0], window : window + shape[1]]
        self._expose = bind(_expose, array, later=(canvas,))

    def image(self, opd: Floats) -> Singles:
        """The light on the pixels [y, x]. It holds until the next call."""
        self._expose(np.ascontiguousarray(opd, np.float32))
        return self._frame
