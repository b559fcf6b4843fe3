"""The factorisations that one fit needs, each made when it is first asked for."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..bench.local_basis import even_modes
from ..chores import Chores
from ..compiled.team import Team
from ..kernels.normal import Normal
from ..model.factor import factor
from ..model.flux_levels import Level
from ..model.prior import WavefrontPrior
from ..terms.point import PointTerm
from ..terms.scene import SceneTerm
from ..terms.shifts import ShiftTerm
from ..terms.whole_pupil import CameraTerm
from .trust import LAST_RUNG, Trust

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


class Means(NamedTuple):
    """The threads that a fit may use: for a frame, and for what must not delay one."""

    team: Team
    chores: Chores


class Normals:
    """Keeps the latest in memory. In a hurry, one that is kept stands in until the right one has been made."""

    def __init__(
        self, prior: WavefrontPrior, term: PointTerm | SceneTerm, shifts: ShiftTerm, trust: Trust, chores: Chores
    ) -> None:
        self._prior, self._term, self._shifts, self._trust, self._chores = prior, term, shifts, trust, chores
        self._kept: dict[Weighing, Normal] = {}

    def get(self, weighing: Weighing, camera: CameraTerm | None = None) -> tuple[Normal, Weighing]:
        """With the weighing that it is for. `camera` is needed if that counts its photons."""
        if normal := self._kept.get(weighing) or self._ordered(weighing, camera):
            return normal, weighing
        # A curvature that is too large only shortens a step.
        others = [
            other
            for other in list(self._kept)
            if other.even >= weighing.even and (other.camera_photons if camera else _same_metric(other, weighing))
        ]
        if not others:
            return self._kept.setdefault(weighing, self._factor(weighing, camera)), weighing
        nearest = min(others, key=lambda other: self._distance(other, weighing))
        return self._kept[nearest], nearest

    def in_force(self, wanted: Weighing, blind: bool) -> Weighing:
        """How to weigh a frame now: as wanted if that is factored, also `blind`; or else with no more trust."""
        if not self._chores.hurried:
            return wanted
        evens = (1.0, 0.0)[: 1 + blind]
        if None not in [self._ordered(wanted._replace(even=even), None) for even in evens]:
            return wanted
        others = [
            other
            for other in list(self._kept)
            if other.rung >= wanted.rung
            and (other.even, other.weight, other.camera_photons) == (1, 1, 0)
            and (not blind or other._replace(even=0.0) in self._kept)
        ]
        return min(others, key=lambda other: self._distance(other, wanted), default=wanted)

    def _distance(self, one: Weighing, other: Weighing) -> tuple[float, ...]:
        fluxes = [getattr(each.level, "flux", 1.0) * each.weight * (each.camera_photons or 1) for each in (one, other)]
        return abs(one.rung - other.rung), one.even, one.unheard != other.unheard, abs(math.log(fluxes[0] / fluxes[1]))

    def _ordered(self, weighing: Weighing, camera: CameraTerm | None) -> Normal | None:
        if len(self._kept) > _MOST_KEPT and weighing not in self._kept:
            # The last rung stays, for any other to fall back on.
            kept = list(self._kept)
            del self._kept[next((old for old in kept if old.rung < LAST_RUNG or old.weight != 1), kept[0])]
        return self._chores.fill(self._kept, weighing, lambda: self._factor(weighing, camera))

    def _factor(self, weighing: Weighing, camera: CameraTerm | None) -> Normal:
        key = weighing, self._trust.key, weighing.shift_level and self._shifts.key, camera and camera.wavelength_m
        return factor(self._prior, key, lambda: self._curvature(weighing, camera))

    def _curvature(self, weighing: Weighing, camera: CameraTerm | None) -> Floats:
        level: Any = weighing.level
        pixels, shifts = self._trust.shares(self._term.photons(level), weighing.rung, weighing.unheard)
        blocks = self._term.curvature(level) * pixels[:, None, None]
        if weighing.even < 1:
            odd = ~even_modes(self._prior.model.basis.degree)
            blocks *= np.where(np.outer(odd, odd), 1, weighing.even)
        if weighing.shift_level:
            blocks += self._shifts.curvature(weighing.shift_level) * shifts[:, None, None]
        blocks *= weighing.weight
        return blocks + camera.curvature(weighing.camera_photons) if camera else blocks


def _same_metric(one: Weighing, other: Weighing) -> bool:
    return one._replace(even=other.even, weight=other.weight) == other
