"""Each lenslet's slope of brightness, from its neighbours' light."""

import math
from typing import NamedTuple

from ..arrays import Ints, Singles
from ..compiled.compiling import kernel

_BY_TURBULENCE = 0.05
"""Of its light: what a wavefront alone moves between boxes."""
_DARKEST = 0.1
"""Of the usual light. Beyond that ratio a lenslet is shadowed, and its neighbours are not."""


class Beam(NamedTuple):
    """What an uneven beam does to the spots of one sensor."""

    per_flux: Singles
    """[lenslet]: one over its light in the flat frame; zero for one that says nothing of the beam."""
    neighbours: Ints
    """[lenslet, neighbour]."""
    to_leans: Singles
    """[lenslet, neighbour, x or y]: pixels for a unit step of the logarithm of the light."""
    logs: Singles
    leans: Singles
    """[x or y, lenslet], padded to whole lanes."""


@kernel
def find_leans(beam: Beam, flux: Singles, noise: float) -> bool:
    """Write how far each spot leans, unless the light differs no more than its `noise` explains. True if it does."""
    count, total, squares = 0, 0.0, 0.0
    for lenslet in range(len(beam.neighbours)):
        if beam.per_flux[lenslet] > 0:
            ratio = flux[lenslet] * beam.per_flux[lenslet]
            count, total, squares = count + 1, total + ratio, squares + ratio * ratio
    if not total > 0:
        return False
    spread2, by_chance2 = squares * count / total**2 - 1, 4 * (_BY_TURBULENCE**2 + noise)
    if spread2 < by_chance2:
        return False
    for lenslet in range(len(beam.neighbours)):
        beam.logs[lenslet] = math.log(max(flux[lenslet] * beam.per_flux[lenslet] * count / total, _DARKEST))
    believed = 1 - (by_chance2 / spread2) ** 2
    for lenslet in range(len(beam.neighbours)):
        x = y = 0.0
        for side in range(beam.neighbours.shape[1]):
            step = beam.logs[beam.neighbours[lenslet, side]] - beam.logs[lenslet]
            x, y = x + step * beam.to_leans[lenslet, side, 0], y + step * beam.to_leans[lenslet, side, 1]
        beam.leans[0, lenslet], beam.leans[1, lenslet] = believed * x, believed * y
    return True
