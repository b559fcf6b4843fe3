"""Changes of the pupil's light that leave the spots in their boxes looking well."""

import numpy as np

from ..arrays import Numbers
from ..coordinates import square_points
from ..survey.conditions import Conditions
from .spot_finder import Spots

_DARK_ROW = 0.5
"""A tilt of a whole pitch darkens one row of N lenslets, and so adds about 1/√N to the squared unevenness. Of that."""
_MOST_WATCHED, _SAMPLES_ACROSS = 8, 8
"""Dark lenslets, and the pixels across each that are looked at. More would show in a frame's time."""
_RELIT, _SIGMAS = 0.25, 6
"""Of a whole lenslet's light, and of the noise."""


class PupilWatch:
    """It compares each frame with the first, which is the one that the conditions were found in."""

    def __init__(self, conditions: Conditions) -> None:
        layout, pixels, box = conditions.layout, conditions.pixels, conditions.layout.lattice.box_px
        self._most_uneven2 = _DARK_ROW / int(np.count_nonzero(layout.shares)) ** 0.5
        dark = conditions.anchors_px[(layout.light == 0) & (layout.areas > layout.areas.max() / 2)]
        offsets = square_points(np.arange(-(box // 2), box // 2, max(1, box // _SAMPLES_ACROSS)))
        places = (dark[:: len(dark) // _MOST_WATCHED + 1, None] + offsets).reshape(-1, 2)
        x, y = places.round().astype(int).clip(0, np.array(pixels.shape[::-1]) - 1).T
        self._dark_pixels = (y, x) if len(places) else None
        self._electrons = box**2 * float(pixels.response.gain_e_per_adu or 1)
        self._noise_e = _SIGMAS * pixels.noise_e * box**2 / max(len(places), 1) ** 0.5
        self._first: tuple[float, float] | None = None

    def sees_change(self, frame: Numbers, spots: Spots, in_loop: bool) -> bool:
        """Whether dark lenslets have light again; or, outside a loop, whether every spot may have changed its box."""
        dark_e = float(frame[self._dark_pixels].mean()) * self._electrons if self._dark_pixels else 0.0
        first_uneven, first_dark_e = self._first = self._first or (spots.unevenness, dark_e)
        if dark_e - first_dark_e > _RELIT * spots.flux + self._noise_e:
            return True
        return not in_loop and spots.unevenness**2 - first_uneven**2 > self._most_uneven2
