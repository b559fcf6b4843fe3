"""Values that a bench file allows, but that can hardly be meant."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from ..errors import FileWarning, InputError

if TYPE_CHECKING:
    from .description import Bench

_MOST_SURFACE_M = 1e-3
"""The largest stroke that a bench may state. No mirror moves further, and no camera is further out of focus."""


class Slip(NamedTuple):
    """One such value."""

    message: str
    unsafe: bool = False
    """Whether it is a limit of a mirror's that cannot be in metres."""


def _limit_slips(bench: "Bench") -> Iterator[Slip]:
    for name, table in (("dm", bench.dm), ("tip_tilt", bench.tip_tilt)):
        if table is None:
            continue
        # The most that each can be while every actuator keeps its stroke.
        for key, strokes in (
            ("slew_m", 2),
            ("neighbour_m", 2),
            ("total_m", bench.dm.most_actuators if bench.dm else 0),
        ):
            if (limit := getattr(table, key, None) or 0) > strokes * _MOST_SURFACE_M:
                yield Slip(f"{name}.{key} = {limit:g} is not in metres; {limit:g} nm is {limit * 1e-9:g}", unsafe=True)
            elif limit > strokes * table.stroke_m:
                yield Slip(f"{name}.{key} = {limit:g} limits nothing, since stroke_m = {table.stroke_m:g}; check both")


def _length_slips(bench: "Bench") -> Iterator[Slip]:
    lengths = {
        "dm.pitch_m": (bench.dm and bench.dm.pitch_m, 2 * bench.pupil.diameter_m),
        "pupil.spider_width_m": (bench.pupil.spider_width_m, bench.pupil.diameter_m / 2),
        "camera.defocus_m": (bench.camera and bench.camera.defocus_m, _MOST_SURFACE_M),
    }
    for key, (length, most) in lengths.items():
        if isinstance(length, float) and abs(length) > most:
            yield Slip(f"{key} = {length:g} is too large for this bench; give it in metres, at the lenslets")


def warn_of_slips(bench: "Bench") -> None:
    """A `FileWarning` for each."""
    for slip in (*_limit_slips(bench), *_length_slips(bench)):
        warnings.warn(slip.message, FileWarning, stacklevel=1)


def check_limits(bench: "Bench") -> None:
    """Before a mirror is driven: refuse a limit in another unit, and warn of one that limits nothing."""
    for slip in _limit_slips(bench):
        if slip.unsafe:
            raise InputError(f"{slip.message}, and no mirror is driven until it is corrected")
        warnings.warn(slip.message, FileWarning, stacklevel=1)
