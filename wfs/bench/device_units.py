"""Between a mirror's surface and the numbers that its device takes."""

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..files.number_list import read_numbers
from .description import Drive


class DeviceUnits:
    """The device's range spans ±`full_scale_m` of surface. A share is a place in that range, from −1 to 1."""

    def __init__(self, table: Drive) -> None:
        self._table, self.full_m = table, table.full_scale_m or table.stroke_m
        self.range = table.device_range or (-1.0, 1.0)

    def shares(self, surface_m: Floats) -> Floats:
        """For a surface within the full scale."""
        share = (surface_m / self.full_m).clip(-1, 1)
        return share if self._table.law == "linear" else np.sqrt(2 * share + 2) - 1

    def surface_m(self, shares: Floats) -> Floats:
        """The reverse."""
        return self.full_m * (shares if self._table.law == "linear" else (shares + 1) ** 2 / 2 - 1)

    def rest_share(self, stated: float | None = None) -> float:
        """The drive of the device when it is off: as the bench says, or else as its driver has `stated`."""
        if self._table.rest is None and stated is not None:
            return stated
        # A surface that goes with the square of the drive is that of a device which only pulls.
        return -1.0 if (self._table.rest or self._table.law) in ("lowest", "quadratic") else 0.0

    def values(self, surface_m: Floats) -> Floats:
        """In the device's own units, as a flat file has them."""
        low, high = self.range
        return low + (high - low) * (self.shares(surface_m) + 1) / 2

    def flat_m(self, count: int) -> Floats:
        """[actuator]: the surface that the flat file asks for; zero without one."""
        path, (low, high) = self._table.flat, self.range
        if path is None:
            return np.zeros(count)
        values = read_numbers(path, counted=True)
        if len(values) != count:
            raise InputError(f"{path} has {len(values)} values, but the mirror has {count} actuators")
        if not ((low <= values) & (values <= high)).all():
            raise InputError(
                f"{path} goes from {values.min():g} to {values.max():g}, beyond device_range {low:g} to {high:g}"
            )
        return self.surface_m(2 * (values - low) / (high - low) - 1)
