"""What a sensor's calibration was made from, and where a bench has departed from that."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..bench.description import Bench, Detector
from ..bench.detector import Response
from ..bench.lattice import look_up
from ..bench.raw_frames import mean_frame
from ..errors import InputError, UnusableFrame
from ..files.settings import flattened
from ..frames.naming import files_of
from .reference import Reference, find_grid

FRAME_KEYS = ("reference", "dark", "flat")
_SAME_VALUE = 0.01
"""Numbers that users copy by hand agree so well."""
_LIKE_THE_DATASHEET = 0.1
"""Calibration seldom moves a length further."""
_SAME_FRAMES = 1e-5
"""Of a mean frame's level: above single precision's rounding, and below any camera's noise."""
_SAME_SPOTS_PX = 0.05
"""RMS. Releases find the centroids of one frame alike to this."""


class Origin(NamedTuple):
    """Stored with a calibration since format version 3."""

    described: dict[str, Any]
    """The bench's own values of the keys that the calibration replaces, and its count of lenslets."""
    frames: dict[str, list[list[float]]]
    """For each of `FRAME_KEYS`, the fingerprints of the frames that were used and of those that the bench named."""

    @classmethod
    def of(cls, described: Bench, calibrated: Bench, values: Mapping[str, Any]) -> "Origin":
        """`calibrated` names the frames that were used."""
        stated = stated_keys(described)
        prints = {
            key: [
                one for bench in (calibrated, described) if (one := _fingerprint(calibrated.sh, getattr(bench.sh, key)))
            ]
            for key in FRAME_KEYS
        }
        return cls({key: stated.get(key) for key in (*values, "sh.lenslets")}, prints)

    def knows(self, table: Detector, key: str) -> bool:
        """Whether a bench's frames are those that it had. Files that are not at hand contradict nothing."""
        own = _fingerprint(table, getattr(table, key))
        return not own or any(np.allclose(own, one, 0, _SAME_FRAMES * one[0]) for one in self.frames.get(key, ()))


def stated_keys(bench: Bench) -> dict[str, Any]:
    """Those that its file has, with their plain values."""
    return flattened(bench.model_dump(mode="json", exclude_unset=True, exclude_none=True))


def _fingerprint(table: Detector, source: Path | None) -> list[float]:
    """Of the mean frame, so that it outlasts a copy into another format or a recording. Empty if it cannot be read."""
    with suppress(InputError, OSError):
        if stamps := tuple((one.st_mtime_ns, one.st_size) for one in map(Path.stat, files_of(source))):
            return _projections(table, source, stamps)
    return []


@lru_cache(maxsize=8)
def _projections(table: Detector, source: Path, stamps: object) -> list[float]:
    """The frame's RMS, and its parts along a few chirps, in which any change of its pixels shows."""
    frame = np.nan_to_num(table.frames_in(source).mean())
    rows, columns = (np.cos(np.outer([1, 2, 3], np.arange(side) ** 2)) / math.sqrt(side) for side in frame.shape)
    return [float(np.sqrt(np.mean(frame**2))), *((rows @ frame) * columns).sum(axis=1).tolist()]


def _alike(one: Any, other: Any, within: float = _SAME_VALUE) -> bool:
    numbers = all(isinstance(value, float) for value in (one, other))
    return math.isclose(one, other, rel_tol=within) if numbers else bool(one == other)


def overruled(bench: Bench, values: Mapping[str, Any], origin: Origin | None) -> str:
    """A key that the bench states, and that its calibration neither was made from nor found; empty if none."""
    stated = stated_keys(bench)
    for key in [key for key in (origin.described if origin else ("sh.focal_length_m",)) if key in stated]:
        then = origin.described[key] if origin else None
        known = [value for value in (values.get(key), then) if value is not None]
        within = _SAME_VALUE if origin else _LIKE_THE_DATASHEET
        if known and not any(_alike(stated[key], value, within) for value in known):
            used = f"{known[0]:.4g}" if isinstance(known[0], float) else known[0]
            return f"the bench has {key} = {stated[key]}, but its calibration is of one with {used}, and overrules it"
    return ""


def retaken(bench: Bench, response: Response, reference: Reference, origin: Origin | None) -> str:
    """Frames that the bench names, and that its calibration has not seen; empty if none."""
    if origin:
        keys = [key for key in FRAME_KEYS if not origin.knows(bench.sh, key)]
    else:
        keys = ["reference"] * _spots_moved(bench, response, reference)
    names = " and ".join(f"sh.{key}" for key in keys)
    return f"the calibration was not made from the present {names}, and overrules it" * bool(keys)


def _spots_moved(bench: Bench, response: Response, then: Reference) -> bool:
    """An older calibration has no fingerprints, but it has its reference's spots."""
    if not files_of(bench.sh.reference):
        return False
    try:
        frame = mean_frame(str(bench.sh.reference), bench.sh)
        if frame.shape != then.shape:
            return True
        now = find_grid(bench.changed({"sh.stray_light": None}), response, frame, then.count)[0]
    except (InputError, UnusableFrame):
        return True
    rows = look_up(then.indices, then.lattice.nearest(now.spots_px))
    moves = (now.spots_px - then.spots_px[rows])[rows >= 0]
    return not len(moves) or bool(
        np.sqrt(np.average((moves**2).sum(axis=1), weights=now.flux[rows >= 0] ** 2)) > _SAME_SPOTS_PX
    )
