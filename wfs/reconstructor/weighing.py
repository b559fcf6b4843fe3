"""How a frame's data are weighed, and what is factored for that."""

from collections.abc import Hashable
from typing import NamedTuple

from ..kernels.normal import Normal
from ..model.flux_levels import Level
from ..terms.shifts import ShiftGauge
from .hidden_lenslets import Stencils
from .shortcut import Shortcut

TRUSTS = (1.0, 0.35, 0.1, 1e-6)
"""The weights that the pixels can have. The error changes slowly between them, and each needs a factorisation.

The last leaves only the shifts, but is not zero, so that the pixels' gradient can still be read.
"""
NO_TRUST = TRUSTS[-1]
Refocus = tuple[float, float, float]
"""Amounts of the three quadratic modes that all lenslets have beyond their model's, in radians."""
AS_MODELLED: Refocus = (0.0, 0.0, 0.0)


class Weighing(NamedTuple):
    """All that the curvature of a frame's metric depends on."""

    level: Hashable
    """Of the pixels; None for centroids, which have none."""
    trust: float
    shift_level: Level | None
    """None if the shifts have no weight."""
    planar: bool = False
    """Whether the pixels say nothing of even modes. Near focus, they are compared with the spots of plane waves."""
    weight: float = 1.0
    """Of all the lenslets' data. That is the same as a prior with this share of its variance."""
    camera_photons: float = 0.0
    unheard: bytes = b""
    refocus: Refocus = AS_MODELLED
    judging: bool = False
    """Whether it comes with stencils, to judge every trust by."""


class Factored(NamedTuple):
    """All that a frame needs under one weighing."""

    normal: Normal
    gauge: ShiftGauge | None
    shortcut: Shortcut | None = None
    stencils: Stencils | None = None
