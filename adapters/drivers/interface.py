"""Cameras and mirrors as plug-ins: two small protocols, found through entry points."""

import inspect
from importlib import metadata
from typing import Any, Protocol

from ...wfs import InputError
from ...wfs.arrays import Floats, Numbers


class CameraDriver(Protocol):
    """Register a factory under the entry-point group `lecao.cameras`. It gets `--option` values as keywords."""

    def read(self, timeout_s: float) -> Numbers | None:
        """The next frame [y, x], or None if none came in time."""

    def close(self) -> None:
        """Release the camera."""


class MirrorDriver(Protocol):
    """Register a factory under the entry-point group `lecao.mirrors`."""

    @property
    def actuators(self) -> int:
        """The length of a command."""

    def apply(self, stroke_shares: Floats) -> None:
        """Each actuator's surface as a share of `dm.stroke_m`, from −1 to 1; zero is flat."""

    def close(self) -> None:
        """Release the mirror."""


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
    return factory(**options)
