"""What a mirror's known shapes have shown of the sensor. It is kept with the mirror's calibration."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.mirror_file import read_mirror
from ..errors import InputError
from .reference import Reference

_PREFIX = "sensor."
_SAME_PX = 1e-3
"""The same frames give the same centroids, but for rounding."""


class Refinement(NamedTuple):
    """It replaces what a flat wavefront alone gave. Arrays have the lenslets of that reference."""

    values: dict[str, float]
    """The bench's keys."""
    spots_px: Floats
    """The reference's, by which it is known."""
    axes_px: Floats
    static: Floats

    @classmethod
    def of(cls, bench: Bench) -> "Refinement | None":
        """None if there is none. A mirror's file that cannot be read is reported by those who need the mirror."""
        with suppress(InputError, KeyError, ValueError):
            if bench.calibration.mirror:
                arrays = read_mirror(bench.calibration.mirror)
                values, *rest = (arrays[_PREFIX + name] for name in cls._fields)
                return cls(json.loads(str(values)), *rest)
        return None

    def arrays(self) -> dict[str, Numbers]:
        """For a file."""
        parts = self._asdict() | {"values": np.array(json.dumps(self.values))}
        return {_PREFIX + name: part for name, part in parts.items()}

    def belongs_to(self, reference: Reference) -> bool:
        """Whether it was measured with that reference, and is whole."""
        shape = reference.spots_px.shape
        if not (self.spots_px.shape == self.axes_px.shape == shape and self.static.shape[:-1] == shape[:1]):
            return False
        whole = np.isfinite(self.axes_px).all() and np.isfinite(self.static).all()
        return bool(whole and np.abs(self.spots_px - reference.spots_px).max() < _SAME_PX)

    def applied(self, bench: Bench, reference: Reference) -> tuple[Bench, Reference]:
        """To a sensor that it belongs to."""
        return bench.changed(self.values), replace(reference, axes_px=self.axes_px, static=self.static)
