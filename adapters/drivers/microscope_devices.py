"""Drivers for python-microscope's cameras and deformable mirrors."""

import importlib
import json
import queue
from typing import Any

import numpy as np

from ...wfs import InputError
from ...wfs.arrays import Floats, Numbers
from ..extras import require


def _device(device: Any, kind: str, settings: dict[str, str]) -> Any:
    """A device itself, or one made from `module:Class` and its constructor's arguments as JSON values or plain text."""
    if not isinstance(device, str):
        return device
    base = getattr(require("microscope.abc", "microscope"), kind)
    module, _, name = device.partition(":")
    try:
        factory = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot find the device {device}; give it as module:Class ({error})") from error
    if not (isinstance(factory, type) and issubclass(factory, base)):
        raise InputError(f"{device} is not a microscope {kind}")
    try:
        return factory(**{key: _value(text) for key, text in settings.items()})
    except TypeError as error:
        raise InputError(f"the options do not suit {device}: {error}") from error


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


class MicroscopeCamera:
    """Triggers one exposure for each frame."""

    def __init__(self, device: Any, exposure_s: str | float = 0.001, **settings: str) -> None:
        self._device = _device(device, "Camera", settings)
        self._frames: queue.Queue[Any] = queue.Queue()
        self._waiting = False
        self._device.set_exposure_time(float(exposure_s))
        self._device.set_client(self._frames)
        self._device.enable()

    def read(self, timeout_s: float) -> Numbers | None:
        """Trigger a frame unless one is awaited, and return it if it comes in time."""
        if not self._waiting:
            self._device.trigger()
        try:
            frame, self._waiting = self._frames.get(timeout=timeout_s), False
        except queue.Empty:
            frame, self._waiting = None, True
        return frame if isinstance(frame, np.ndarray) else None

    def close(self) -> None:
        """Shut the device down."""
        self._device.shutdown()


class MicroscopeMirror:
    """python-microscope's patterns run from 0 to 1, so flat is one half."""

    def __init__(self, device: Any, **settings: str) -> None:
        self._device = _device(device, "DeformableMirror", settings)
        self._device.enable()

    @property
    def actuators(self) -> int:
        """As the device counts them."""
        return int(self._device.n_actuators)

    def apply(self, stroke_shares: Floats) -> None:
        """Shares from −1 to 1 become the device's 0 to 1."""
        self._device.apply_pattern((1 + stroke_shares) / 2)

    def close(self) -> None:
        """Shut the device down."""
        self._device.shutdown()
