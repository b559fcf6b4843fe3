"""What is believed of a bench."""

import uuid
from dataclasses import dataclass, field

import numpy as np

from ..model.influences import Influences
from ..model.modes import ModeSet
from ..survey.conditions import Conditions
from ..survey.sensor import Sensor

_SAME_NOISE = 0.7, 1.4
"""Ratios within which the factorisations still serve."""


@dataclass(frozen=True, eq=False)
class Task:
    """What an estimator was asked for, whatever the conditions."""

    sensor: Sensor
    modes: ModeSet
    method: str
    effort: str
    threads: int | None = None
    """None for as many as pay."""


@dataclass(frozen=True)
class SystemModel:
    """All that a reconstructor is made from. A copy in another process equals it."""

    task: Task = field(compare=False)
    conditions: Conditions = field(compare=False)
    influences: Influences | None = field(default=None, compare=False)
    """The mirror's, for frames that come with its shape."""
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)

    def serves(self, new: Conditions) -> bool:
        """Whether other conditions are so like its own that they need no other reconstructor."""
        old, (least, most) = self.conditions, _SAME_NOISE
        same_place = np.array_equal(new.layout.axes_px, old.layout.axes_px) and new.layout.key == old.layout.key
        return (
            same_place
            and new.pixels.shape == old.pixels.shape
            and least < new.pixels.noise_e / old.pixels.noise_e < most
            and (new.roughness, new.extended, new.spill, new.like_reference)
            == (old.roughness, old.extended, old.spill, old.like_reference)
        )
