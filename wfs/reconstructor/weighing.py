"""How a frame's data are weighed, and what is factored for that."""

from collections.abc import Hashable
from typing import NamedTuple

from ..kernels.normal import Normal
from ..model.flux_levels import Level
from ..terms.shifts import ShiftGauge
from .shortcut import Shortcut


class Weighing(NamedTuple):
    """All that the curvature of a frame's metric depends on."""

    level: Hashable
    """Of the pixels; None for centroids, which have none."""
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
    """All that a frame needs under one weighing."""

    normal: Normal
    gauge: ShiftGauge | None
    shortcut: Shortcut | None
