"""Where the mirror's actuators are, and what each does. Points are [x, y] in pupil diameters."""

import numpy as np

from ..arrays import Floats
from ..coordinates import centred, square_points
from ..errors import InputError
from .description import Bench


def actuator_pitch(bench: Bench) -> float:
    """In pupil diameters. By default the outer actuators lie on the pupil's edge."""
    if bench.dm is None:
        raise InputError("the bench has no [dm] table")
    return bench.dm.pitch_m / bench.pupil.diameter_m if bench.dm.pitch_m else 1 / (bench.dm.actuators - 1)


def actuator_positions(bench: Bench) -> Floats:
    """Every actuator of the square mirror, row by row."""
    pitch = actuator_pitch(bench)
    assert bench.dm
    return square_points(centred(bench.dm.actuators) * pitch)


def gaussian_influences(positions: Floats, pitch: float, coupling: float, points: Floats) -> Floats:
    """Bumps of unit height that fall to `coupling` at the next actuator."""
    squared = ((points[None] - positions[:, None]) ** 2).sum(axis=-1)
    return np.exp(np.log(coupling) * squared / pitch**2)
