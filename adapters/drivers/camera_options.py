"""The options that every camera's driver takes, and the checks that the camera has taken them."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Self

from ...wfs import InputError
from ...wfs.arrays import Numbers

_REGION = re.compile(r"\W*(\d+)\D+(\d+)\D+([1-9]\d*)\D+([1-9]\d*)\W*")
_ROUNDED_BY = 0.05
"""Cameras round an exposure to whole rows, and a gain to their own steps."""
_ROW_S, _GAIN_STEP = 3e-5, 0.1


def confirm(name: str, asked: object, taken: object, step: float = 0.0) -> None:
    """Refuse a setting that reads back as another. With a `step`, the camera may round it."""
    same = str(asked).lower() == str(taken).lower()
    with suppress(ValueError):
        same = same or math.isclose(
            float(str(asked)), float(str(taken)), rel_tol=_ROUNDED_BY * bool(step), abs_tol=step
        )
    if not same:
        raise InputError(f"the camera was asked for {name} = {asked}, but has {taken}; ask for one that it allows")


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

    def confirm(
        self,
        exposure_s: Callable[[], float],
        gain: Callable[[], object],
        region: Callable[[], Sequence[int]],
        binning: Callable[[], Sequence[int]],
    ) -> None:
        """Read back each that was asked for, once all are set: one setting may change another."""
        if self.binning:
            confirm("binning", f"{self.binning}x{self.binning}", "x".join(map(str, binning())))
        if self.region:
            confirm("region", ",".join(map(str, self.region)), ",".join(map(str, region())))
        if self.exposure_s:
            confirm("exposure_s", self.exposure_s, f"{exposure_s():g}", _ROW_S)
        if self.gain is not None:
            confirm("gain", f"{self.gain:g}", gain(), _GAIN_STEP)

    def check_within(self, width: int, height: int) -> None:
        """Refuse a region that reaches beyond a chip of that size. Some drivers would take it."""
        x, y, across, down = self.region or (0, 0, 0, 0)
        if x + across > width or y + down > height:
            raise InputError(f"region = {x},{y},{across},{down} reaches beyond the camera's {width} × {height} pixels")

    def fits(self, pixels: Numbers) -> bool:
        """Whether a frame has the size of the region."""
        return self.region is None or pixels.shape[1::-1] == self.region[2:]

    def checked(self, pixels: Numbers) -> Numbers:
        """The frame, unless it shows that the camera has not taken the region."""
        if self.region and not self.fits(pixels):
            raise InputError(
                f"the camera was asked for a region of {self.region[2]} × {self.region[3]} pixels, but gives "
                f"{pixels.shape[1]} × {pixels.shape[0]}; leave region out, and set crop_px in the bench"
            )
        return pixels


def _number(name: str, text: str | float | None) -> float | None:
    try:
        if text is None or math.isfinite(value := float(text)):
            return None if text is None else value
    except ValueError:
        pass
    raise InputError(f"{name} must be a number, not {text!r}")
