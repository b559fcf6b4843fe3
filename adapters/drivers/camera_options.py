"""The options that every camera's driver takes, from text."""

import math
import re
from typing import NamedTuple, Self

from ...wfs import InputError

_REGION = re.compile(r"\W*(\d+)\D+(\d+)\D+([1-9]\d*)\D+([1-9]\d*)\W*")


class CameraOptions(NamedTuple):
    """None leaves a setting as the camera has it."""

    exposure_s: float | None
    gain: float | None
    """In the camera's own unit."""
    region: tuple[int, int, int, int] | None
    """The first column and row, the width and the height, after binning."""
    binning: int | None

    @classmethod
    def parse(cls, exposure_s: str | float | None, gain: str | None, region: str | None, binning: str | None) -> Self:
        """Refuses what is not of the right form."""
        corner = _REGION.fullmatch(region or "")
        if region is not None and (corner is None or "-" in region or "." in region):
            raise InputError(f"region must be X,Y,WIDTH,HEIGHT in whole pixels, not {region!r}")
        if binning is not None and not (binning.isdecimal() and int(binning) > 0):
            raise InputError(f"binning must be a whole number, not {binning!r}")
        seconds = _number("exposure_s", exposure_s)
        if seconds is not None and seconds <= 0:
            raise InputError(f"exposure_s must be above zero, not {exposure_s}")
        box = (int(corner[1]), int(corner[2]), int(corner[3]), int(corner[4])) if corner else None
        return cls(seconds, _number("gain", gain), box, int(binning) if binning else None)


def _number(name: str, text: str | float | None) -> float | None:
    try:
        if text is None or math.isfinite(value := float(text)):
            return None if text is None else value
    except ValueError:
        pass
    raise InputError(f"{name} must be a number, not {text!r}")
