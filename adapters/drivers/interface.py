"""Cameras and mirrors as plug-ins: two small protocols, found through entry points."""

import inspect
from importlib import metadata
from typing import Any, NamedTuple, Protocol

from ...wfs import InputError
from ...wfs.arrays import Floats, Numbers
from ...wfs.errors import NoResponse

GROUPS = ("cameras", "mirrors")


class CameraFrame(NamedTuple):
    """A frame with what its camera says of it."""

    pixels: Numbers
    """[y, x]."""
    number: int | None = None
    """Its count; if that is the camera's own, it shows all lost frames."""
    time_s: float | None = None
    """On the camera's own clock."""


class CameraDriver(Protocol):
    """Register a factory under the entry-point group `lecao.cameras`. It gets `--option` values as keywords.

    If the factory has a `find()` that gives a list of names, `lecao devices` shows them.
    """

    def read(self, timeout_s: float) -> Numbers | CameraFrame | None:
        """The next frame [y, x], or None if none came in time."""

    def close(self) -> None:
        """Release the camera."""


class MirrorFacts(NamedTuple):
    """What a mirror's driver knows of its device. Shares are of the device's range, from −1 to 1."""

    rest_share: float | None = None
    """The drive of a device that is off: 0 if it pushes and pulls, −1 if it only pulls. None leaves it to the bench."""
    resets_on_close: bool = False
    """Whether closing it sends it to rest at once, so that it cannot hold a shape afterwards."""
    most_total_share: float | None = None
    """The device's own limit on the sum of all |shares|."""


class MirrorDriver(Protocol):
    """Register a factory under the entry-point group `lecao.mirrors`.

    It may have an attribute `facts`, a `MirrorFacts`.
    """

    @property
    def actuators(self) -> int:
        """The length of a command."""

    def apply(self, stroke_shares: Floats) -> None:
        """Each actuator's drive as a share of the device's range, from −1 at its lowest to 1 at its highest."""

    def close(self) -> None:
        """Release the mirror."""


def facts_of(mirror: MirrorDriver) -> MirrorFacts:
    """Those that a driver states."""
    facts = getattr(mirror, "facts", MirrorFacts())
    if not (isinstance(facts, MirrorFacts) and abs(facts.rest_share or 0) <= 1 and (facts.most_total_share or 1) > 0):
        raise InputError(f"a driver's facts must be a MirrorFacts with shares from −1 to 1, not {facts!r}")
    return facts


def describe(error: Exception) -> str:
    """A driver's exception, on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")


def open_driver(group: str, name: str, options: dict[str, str]) -> Any:
    """`group` is "cameras" or "mirrors"."""
    found = metadata.entry_points(group=f"lecao.{group}")
    if name not in found.names:
        raise InputError(f"no driver named {name} among the installed {group}: {', '.join(sorted(found.names))}")
    factory = found[name].load()
    try:
        inspect.signature(factory).bind(**options)
    except TypeError as error:
        raise InputError(f"the options do not suit the driver {name}: {error}") from error
    try:
        return factory(**options)
    except InputError:
        raise
    except Exception as error:  # makers' libraries raise what they like
        raise NoResponse(f"the driver {name} could not open its device: {describe(error)}") from error


def survey_drivers() -> dict[str, list[dict[str, Any]]]:
    """For each group, each driver: whether it can be used, the devices that it finds, and what is wrong."""
    return {
        group: [_survey(entry) for entry in sorted(metadata.entry_points(group=f"lecao.{group}"), key=lambda e: e.name)]
        for group in GROUPS
    }


def _survey(entry: metadata.EntryPoint) -> dict[str, Any]:
    try:
        found: list[object] = getattr(entry.load(), "find", list)()
    except Exception as error:  # one broken plug-in must not hide the others
        problem = str(error) if isinstance(error, InputError) else describe(error)
        return {"driver": entry.name, "usable": False, "found": [], "problem": problem}
    return {"driver": entry.name, "usable": True, "found": list(map(str, found)), "problem": ""}
