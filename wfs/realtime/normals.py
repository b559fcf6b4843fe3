"""The factorisations that one fit needs, each made when it is first asked for."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..bench.local_basis import even_modes
from ..kernels.normal import Normal
from ..model.factor import factor, freedom
from ..model.flux_levels import Level
from ..model.prior import WavefrontPrior
from ..terms.point import PointTerm
from ..terms.scene import SceneTerm
from ..terms.shifts import ShiftTerm
from ..terms.whole_pupil import CameraTerm
from .trust import Trust

_MOST_KEPT = 48


class Weighing(NamedTuple):
    """All that the curvature of a frame's metric depends on."""

    level: Hashable
    rung: int
    shift_level: Level | None
    """None if the shifts have no weight."""
    even: float = 1.0
    """What the pixels count for on the even modes. Near focus, a cold start cannot tell their signs."""
    weight: float = 1.0
    """Of all the lenslets' data: the share of the prior's variance that the past leaves open."""
    camera_photons: float = 0.0
    unheard: bytes = b""


class Factored(NamedTuple):
    """The normal equations, and how many modes their data determine."""

    normal: Normal
    freedom: float


class Normals:
    """Keeps the latest in memory."""

    def __init__(self, prior: WavefrontPrior, term: PointTerm | SceneTerm, shifts: ShiftTerm, trust: Trust) -> None:
        self._prior, self._term, self._shifts, self._trust = prior, term, shifts, trust
        self._kept: dict[Weighing, Factored] = {}

    def get(self, weighing: Weighing, camera: CameraTerm | None = None) -> Factored:
        """`camera` is needed if the weighing counts its photons."""
        if (factored := self._kept.get(weighing)) is None:
            if len(self._kept) >= _MOST_KEPT:
                self._kept.pop(next(iter(self._kept)))
            key = weighing, self._trust.key, weighing.shift_level and self._shifts.key, camera and camera.wavelength_m
            normal = factor(self._prior, key, lambda: self._curvature(weighing, camera))
            factored = self._kept[weighing] = Factored(normal, freedom(self._prior, normal))
        return factored

    def _curvature(self, weighing: Weighing, camera: CameraTerm | None) -> Floats:
        level: Any = weighing.level
        pixels, shifts = self._trust.shares(self._term.photons(level), weighing.rung)
        blocks = self._term.curvature(level) * pixels[:, None, None]
        if weighing.even < 1:
            odd = ~even_modes(self._prior.model.basis.degree)
            blocks *= np.where(np.outer(odd, odd), 1, weighing.even)
        if weighing.shift_level:
            blocks += self._shifts.curvature(weighing.shift_level) * shifts[:, None, None]
        blocks *= weighing.weight
        return blocks + camera.curvature(weighing.camera_photons) if camera else blocks
