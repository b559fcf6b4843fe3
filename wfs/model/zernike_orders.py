"""The numberings of Zernike polynomials that users meet."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .bases import noll_orders, zernike

FIRST_INDEX = {"noll": 2, "osa": 1, "fringe": 2}
"""Of tilt; piston is never reported."""
_LAST_FRINGE = 37


def _orders(order: str, index: int) -> tuple[int, int]:
    """Radial and azimuthal; the azimuthal one is negative for a sine."""
    if order == "noll":
        return noll_orders(index)
    if order == "osa":
        radial = int((np.sqrt(8 * index + 1) - 1) / 2)
        return radial, 2 * index - radial * (radial + 2)
    if index == _LAST_FRINGE:
        # By custom the set ends with the next spherical term.
        return 12, 0
    group = int(np.sqrt(index - 1))
    place = index - 1 - group**2
    azimuthal = group - place // 2
    return 2 * group - azimuthal, -azimuthal if place % 2 else azimuthal


class ZernikeSet(NamedTuple):
    """The first `count` terms after piston. Noll's and OSA's have unit RMS on the disc, and Fringe's a peak of one."""

    count: int  # type: ignore[assignment]
    order: str = "noll"

    @property
    def indices(self) -> range:
        """As users number them."""
        if self.order not in FIRST_INDEX:
            raise InputError(f"the order of Zernikes must be one of {', '.join(FIRST_INDEX)}, not {self.order!r}")
        if self.order == "fringe" and self.count >= _LAST_FRINGE:
            raise InputError(
                f"the Fringe set ends at term {_LAST_FRINGE}, so it has only {_LAST_FRINGE - 1} after piston"
            )
        return range(FIRST_INDEX[self.order], FIRST_INDEX[self.order] + self.count)

    def at(self, points: Floats) -> Floats:
        """[term, point], at points in pupil diameters."""
        orders = [_orders(self.order, index) for index in self.indices]
        return np.array([zernike(*pair, points, unit_rms=self.order != "fringe") for pair in orders]).reshape(
            -1, *points.shape[:-1]
        )
