"""Drivers for python-microscope's cameras and deformable mirrors."""

import importlib
import inspect
import json
import queue
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from ...wfs import InputError
from ...wfs.arrays import Floats, Numbers
from ...wfs.errors import NoResponse
from ...wfs.extras import require
from .camera_options import CameraOptions, confirm
from .interface import MirrorFacts, describe

_LOST_AFTER_S = 1.0
"""Beyond two exposures: a trigger that has brought no frame by then is given again."""
_Value = TypeVar("_Value")
_USUAL_EXPOSURE_S = 0.001
_MIRRORS = {
    "Mirao52e": MirrorFacts(0.0, resets_on_close=True, most_total_share=24.0),
    "AlpaoDeformableMirror": MirrorFacts(0.0, resets_on_close=True),  # the safe guess: it depends on its set-up
    "BMCDeformableMirror": MirrorFacts(-1.0),
}
_FIRST_PIXEL = {"AndorAtmcd": 1, "AndorSDK3": 1}
"""The number of the first row and column, where it is not zero."""
_SDK3_TRIGGERS = {"software": "Software", "rising_edge": "External"}
Region = tuple[int, int, int, int]


def _of_class(device: Any, table: Mapping[str, _Value], default: _Value) -> _Value:
    """By name, since a maker's module cannot be imported without its library."""
    return next((table[kind.__name__] for kind in type(device).__mro__ if kind.__name__ in table), default)


@contextmanager
def _shut_down_on_failure(device: Any) -> Iterator[None]:
    try:
        yield
    except BaseException:
        with suppress(Exception):  # it must not hide why
            device.shutdown()
        raise


def _enable(device: Any) -> None:
    device.enable()
    if device.get_is_enabled() is False:
        raise NoResponse("the device could not be enabled")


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
    except KeyError as error:
        # Its Andor SDK3 driver stumbles over the camera's other modes, such as Internal, before it finds ours.
        if not (hasattr(device, "_trigger_mode") and trigger.lower() in _SDK3_TRIGGERS):
            raise InputError(f"the device cannot be triggered by {trigger}") from error
        device._trigger_mode.set_string(_SDK3_TRIGGERS[trigger.lower()])
        confirm("trigger", trigger, device.trigger_type.name)
    except (microscope.UnsupportedFeatureError, NotImplementedError) as error:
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


def _spellings(region: Region, device: Any) -> list[Region]:
    """How a device may want a region of binned pixels. Most count unbinned ones, but the interface does not say."""
    (x, y, width, height), (across, down) = region, device.get_binning() or (1, 1)
    first = _of_class(device, _FIRST_PIXEL, 0)
    corner = x * across + first, y * down + first
    if _of_class(device, {"AndorSDK3": True}, False):
        return [(*corner, width, height)]
    return list(dict.fromkeys([(*corner, width * across, height * down), (x + first, y + first, width, height)]))


class MicroscopeCamera:
    """Triggers one exposure for each frame, unless `trigger` names a signal such as rising_edge."""

    def __init__(
        self,
        device: Any,
        exposure_s: str | float | None = None,
        gain: str | None = None,
        region: str | None = None,
        binning: str | None = None,
        trigger: str = "software",
        **settings: str,
    ) -> None:
        self._options = options = CameraOptions.parse(exposure_s, gain, region, binning)
        self._microscope, self._device = require("microscope", "microscope"), _device(device, "Camera", settings)
        self._frames: queue.Queue[Any] = queue.Queue()
        self._regions: list[Region] = []
        """Other ways to ask for the region, in case that a frame shows this one to be misunderstood."""
        self._triggered_at, self._patience_s = -np.inf, _LOST_AFTER_S + 2 * (options.exposure_s or 0)
        with _shut_down_on_failure(self._device):
            self._by_software = _trigger_by(self._device, trigger)
            self._configure(options)
            self._device.set_client(self._frames)
            _enable(self._device)
            # Some drivers give the camera its settings only when it is enabled. The region was read back as it was set.
            options._replace(region=None).confirm(
                self._device.get_exposure_time,
                lambda: self._device.get_setting(self._gain_name()),
                tuple,
                self._device.get_binning,
            )

    def _gain_name(self) -> str:
        names = [name for name, _ in self._device.describe_settings() if name.lower() == "gain"]
        if not names:
            raise InputError("this camera has no setting named gain")
        return str(names[0])

    def _configure(self, options: CameraOptions) -> None:
        device = self._device
        if options.binning:
            try:
                device.set_binning(self._microscope.Binning(options.binning, options.binning))
            except (NotImplementedError, ValueError, self._microscope.MicroscopeError) as error:
                raise InputError(f"the camera refuses binning = {options.binning} ({describe(error)})") from error
        if options.region:
            options.check_within(*device.get_sensor_shape())
            self._regions = _spellings(options.region, device)
            self._set_next_region()
        device.set_exposure_time(options.exposure_s or _USUAL_EXPOSURE_S)
        if options.gain is not None:
            name, gain = self._gain_name(), int(options.gain) if options.gain % 1 == 0 else options.gain
            # python-microscope leaves it to each driver to check a setting's range.
            setting = device.describe_setting(name)
            if setting["type"] in ("int", "float") and not setting["values"][0] <= gain <= setting["values"][1]:
                raise InputError("the camera refuses gain = {}; it takes {} to {}".format(gain, *setting["values"]))
            device.set_setting(name, gain)

    def _set_next_region(self) -> None:
        """The first that the device takes, and reads back."""
        while self._regions:
            region = self._microscope.ROI(*self._regions.pop(0))
            with suppress(NotImplementedError, ValueError, self._microscope.MicroscopeError):
                if self._device.set_roi(region) is not False and self._device.get_roi() == region:
                    if hasattr(self._device, "_buffers_valid"):  # Andor SDK3's would keep the size before
                        self._device._buffers_valid = False
                    return
        raise InputError(
            f"the camera refuses or ignores region = {','.join(map(str, self._options.region or ()))}; "
            "ask for one that it allows, or leave it out and set crop_px in the bench"
        )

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
        if not isinstance(frame, np.ndarray):
            return None
        if not self._options.fits(frame) and self._regions:
            self._device.disable()
            self._set_next_region()
            self._frames = queue.Queue()
            self._device.set_client(self._frames)
            _enable(self._device)
            return None
        return self._options.checked(frame)

    def close(self) -> None:
        """Shut the device down."""
        self._device.shutdown()


class MicroscopeMirror:
    """python-microscope's patterns run from 0 to 1, which are the ends of its range."""

    def __init__(self, device: Any, **settings: str) -> None:
        self._device = _device(device, "DeformableMirror", settings)
        self.facts = getattr(self._device, "facts", None) or _of_class(self._device, _MIRRORS, MirrorFacts())
        with _shut_down_on_failure(self._device):
            _trigger_by(self._device, "software")
            _enable(self._device)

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
