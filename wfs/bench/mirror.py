"""Where the mirror's actuators are, and what each does. Points are [x, y] in pupil diameters."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Floats
from ..coordinates import centred, square_points
from ..errors import InputError
from ..files.cache import digest
from .description import Bench

NEGLIGIBLE = 1e-4
"""Of an actuator's height. A stroke is many waves, so where its influence is cut off it must be very small."""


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


class Influences(Protocol):
    """The surface that a unit command gives, for each actuator."""

    @property
    def positions(self) -> Floats:
        """[actuator, 2]."""

    @property
    def reaches(self) -> Floats:
        """[actuator]: the distance beyond which it does next to nothing."""

    @property
    def key(self) -> str:
        """Identifies them."""

    def of_one(self, actuator: int, points: Floats) -> Floats:
        """At points [..., 2]."""


@dataclass(frozen=True, eq=False)
class GaussianInfluences:
    """Bumps of unit height that fall to `coupling` one `pitch` away."""

    positions: Floats
    pitch: float
    coupling: float

    @property
    def reaches(self) -> Floats:
        """[actuator]."""
        return np.full(len(self.positions), self.pitch * np.sqrt(np.log(NEGLIGIBLE) / np.log(self.coupling)))

    @property
    def key(self) -> str:
        """Identifies them."""
        return digest(self.positions, self.pitch, self.coupling)

    def of_one(self, actuator: int, points: Floats) -> Floats:
        """At points [..., 2]."""
        position = self.positions[actuator, None]
        return gaussian_influences(position, self.pitch, self.coupling, points.reshape(-1, 2)).reshape(
            points.shape[:-1]
        )
