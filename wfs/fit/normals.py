"""The factorisations that a run of frames has at hand."""

import math

from ..reconstructor.reconstructor import Reconstructor
from ..reconstructor.weighing import NO_TRUST, Factored, Weighing

_MOST_KEPT = 64


class Normals:
    """One that is missing is made on the spot. For a `hurried` frame it is only `wanted`, and another stands in."""

    def __init__(self, reconstructor: Reconstructor) -> None:
        self._reconstructor, self.kept = reconstructor, dict(reconstructor.factored)
        self.hurried = False
        self.wanted: dict[Weighing, None] = {}
        """In the order in which they were missed."""

    def add(self, weighing: Weighing, factored: Factored) -> None:
        """Keep it, in place of the oldest if there are many."""
        self.wanted.pop(weighing, None)
        if len(self.kept) > _MOST_KEPT and weighing not in self.kept:
            # Those of the shifts alone stay, for any other to fall back on.
            spare = (old for old in self.kept if old.trust > NO_TRUST or old.weight != 1)
            del self.kept[next(spare, next(iter(self.kept)))]
        self.kept[weighing] = factored

    def exactly(self, weighing: Weighing) -> Factored:
        """However long that takes."""
        if weighing not in self.kept:
            self.add(weighing, self._reconstructor.factor(weighing))
        return self.kept[weighing]

    def _at_hand(self, weighing: Weighing) -> bool:
        if weighing in self.kept or not self.hurried:
            return True
        self.wanted[weighing] = None
        return False

    def if_at_hand(self, weighing: Weighing) -> Factored | None:
        """None for a hurried frame that would have to wait for it."""
        return self.exactly(weighing) if self._at_hand(weighing) else None

    def in_force(self, asked: Weighing, blind: bool = False) -> Weighing:
        """How to weigh a frame now: as asked if that is at hand, also planar if `blind`; or else with no more trust."""
        at_hand = self._at_hand(asked)
        if (not blind or self._at_hand(asked._replace(planar=True))) and at_hand:
            return asked
        others = [
            other
            for other in self.kept
            if other.trust <= asked.trust
            and other.weight >= asked.weight
            and not (other.planar or other.camera_photons or other.judging)
            and (not blind or other._replace(planar=True) in self.kept)
        ]
        return min(others, key=lambda other: _distance(other, asked), default=asked)

    def for_step(self, asked: Weighing) -> Weighing:
        """The nearest at hand of a weighing in force that is `planar`, or has another `weight` or a camera."""
        if self._at_hand(asked):
            return asked
        # A curvature that is too large only shortens a step.
        others = [
            other
            for other in self.kept
            if other.planar <= asked.planar
            and (other.camera_photons if asked.camera_photons else _same_metric(other, asked))
        ]
        return min(others, key=lambda other: _distance(other, asked), default=asked)


def _distance(one: Weighing, other: Weighing) -> tuple[float, ...]:
    fluxes = [
        getattr(each.level or each.shift_level, "flux", 1.0) * each.weight * (each.camera_photons or 1)
        for each in (one, other)
    ]
    differences = (one.unheard != other.unheard) + (one.refocus != other.refocus)
    return abs(one.trust - other.trust), not one.planar, differences, abs(math.log(fluxes[0] / fluxes[1]))


def _same_metric(one: Weighing, other: Weighing) -> bool:
    return one._replace(planar=other.planar, weight=other.weight) == other
