"""Drivers for python-microscope's cameras and deformable mirrors."""

import importlib
import inspect
import json
import queue
import re
import time
from typing import Any

import numpy as np

from ...wfs import InputError
from ...wfs.arrays import Floats, Numbers
from ...wfs.extras import require
from .camera_options import CameraOptions

_LOST_AFTER_S = 1.0
"""Beyond two exposures: a trigger that has brought no frame by then is given again."""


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
        return factory(**{key: text if _is_text(factory, key) else _value(text) for key, text in settings.items()})
    except TypeError as error:
        raise InputError(f"the options do not suit {device}: {error}") from error


def _is_text(factory: type, name: str) -> bool:
    """A serial number such as 12345 or 1E5 looks like a number, and is not."""
    parameter = inspect.signature(factory).parameters.get(name)
    stated = re.findall(r"\b(?:str|int|float)\b", str(parameter.annotation)) if parameter else []
    return stated == ["str"] or (not stated and "serial" in name.lower())


def _trigger_by(device: Any, trigger: str) -> bool:
    """One frame or shape for each trigger. Returns whether that is ours to give."""
    microscope = require("microscope", "microscope")
    kinds = {kind.name.lower(): kind for kind in microscope.TriggerType}
    if trigger.lower() not in kinds:
        raise InputError(f"trigger must be one of {', '.join(kinds)}, not {trigger!r}")
    try:
        device.set_trigger(kinds[trigger.lower()], microscope.TriggerMode.ONCE)
    except microscope.UnsupportedFeatureError as error:
        raise InputError(f"the device cannot be triggered by {trigger}: {error}") from error
    return trigger.lower() == "software"


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _classes(kind: str) -> list[str]:
    """Its devices cannot be sought without opening them, so only its own simulated one is named."""
    require("microscope", "microscope")
    return [f"device=microscope.simulators:Simulated{kind}"]


class MicroscopeCamera:
    """Triggers one exposure for each frame, unless `trigger` names a signal such as rising_edge."""

    def __init__(
        self,
        device: Any,
        exposure_s: str | float = 0.001,
        gain: str | None = None,
        region: str | None = None,
        binning: str | None = None,
        trigger: str = "software",
        **settings: str,
    ) -> None:
        options, microscope = (
            CameraOptions.parse(exposure_s, gain, region, binning),
            require("microscope", "microscope"),
        )
        self._device = _device(device, "Camera", settings)
        self._frames: queue.Queue[Any] = queue.Queue()
        self._by_software, self._triggered_at = _trigger_by(self._device, trigger), -np.inf
        self._patience_s = _LOST_AFTER_S + 2 * (options.exposure_s or 0)
        self._device.set_exposure_time(options.exposure_s)
        if options.binning:
            self._device.set_binning(microscope.Binning(options.binning, options.binning))
        if options.region:
            self._device.set_roi(microscope.ROI(*options.region))
        if options.gain is not None:
            names = [name for name, _ in self._device.describe_settings() if name.lower() == "gain"]
            if not names:
                raise InputError("this camera has no setting named gain")
            self._device.set_setting(names[0], int(options.gain) if options.gain % 1 == 0 else options.gain)
        self._device.set_client(self._frames)
        self._device.enable()

    @staticmethod
    def find() -> list[str]:
        """Names to start from."""
        return _classes("Camera")

    def read(self, timeout_s: float) -> Numbers | None:
        """Trigger a frame unless one is awaited, and return the newest if it comes in time."""
        if self._by_software and self._frames.empty() and time.perf_counter() - self._triggered_at > self._patience_s:
            self._device.trigger()
            self._triggered_at = time.perf_counter()
        try:
            frame = self._frames.get(timeout=timeout_s)
        except queue.Empty:
            return None
        while not self._frames.empty():
            frame = self._frames.get()
        self._triggered_at = -np.inf
        if isinstance(frame, Exception):
            raise frame
        return frame if isinstance(frame, np.ndarray) else None

    def close(self) -> None:
        """Shut the device down."""
        self._device.shutdown()


class MicroscopeMirror:
    """python-microscope's patterns run from 0 to 1, which are the ends of its range."""

    def __init__(self, device: Any, **settings: str) -> None:
        self._device = _device(device, "DeformableMirror", settings)
        _trigger_by(self._device, "software")
        self._device.enable()

    @staticmethod
    def find() -> list[str]:
        """Names to start from."""
        return _classes("DeformableMirror")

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
