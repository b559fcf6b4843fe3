"""Any camera that Micro-Manager has an adapter for, through pymmcore-plus."""

import re
import time
from pathlib import Path
from typing import Any

from ...wfs import InputError
from ...wfs.errors import NoResponse
from ...wfs.extras import require
from .camera_options import CameraOptions, confirm
from .interface import CameraFrame, describe

_LABEL = "camera"
_POLL_S = 0.0005
_BUFFER_MIB = 128
_COUNTS = ("PVCAM-FrameNr", "ImageNumber")
"""A camera's own, where its adapter gives it; or else Micro-Manager's, of the frames that reached it."""
_SMALLEST_STEP = 1e-3


def _core() -> Any:
    return require("pymmcore_plus", "micromanager").CMMCorePlus()


class MicroManagerCamera:
    """Name a saved `config`, or a `device` as ADAPTER:NAME. Any other option sets the camera's property of that name.

    Micro-Manager has no common name for a trigger's property, so `trigger` goes to the one that allows its value.
    """

    def __init__(
        self,
        config: str | None = None,
        device: str | None = None,
        exposure_s: str | None = None,
        gain: str | None = None,
        region: str | None = None,
        binning: str | None = None,
        trigger: str | None = None,
        **properties: str,
    ) -> None:
        self._options = options = CameraOptions.parse(exposure_s, gain, region, binning)
        if bool(config) == bool(device) or (device and ":" not in device):
            raise InputError("give config=FILE, or device=ADAPTER:NAME as lecao devices lists them")
        if config and not Path(config).is_file():
            raise InputError(f"no such file: {config}")
        self._core = core = _core()
        try:
            if device:
                core.loadDevice(_LABEL, *device.split(":", 1))
                core.initializeDevice(_LABEL)
                core.setCameraDevice(_LABEL)
            else:
                core.loadSystemConfiguration(config)
            if not (label := core.getCameraDevice()):
                raise InputError(f"{config} names no camera")
            self._label = label
            self._configure(options, trigger, properties)
            core.setCircularBufferMemoryFootprint(_BUFFER_MIB)
            core.startContinuousSequenceAcquisition(0)
        except Exception:
            core.unloadAllDevices()
            raise

    @staticmethod
    def find() -> list[str]:
        """The cameras that the installed adapters offer, attached or not."""
        core, found = _core(), []
        camera = require("pymmcore_plus", "micromanager").DeviceType.Camera
        for adapter in core.getDeviceAdapterNames():
            try:
                kinds = zip(core.getAvailableDevices(adapter), core.getAvailableDeviceTypes(adapter), strict=True)
            except (RuntimeError, OSError):  # its maker's library is not installed
                continue
            found += [f"device={adapter}:{name}" for name, kind in kinds if kind == camera]
        return found

    def _allowed(self, name: str) -> tuple[str, ...]:
        return tuple(self._core.getAllowedPropertyValues(self._label, name))

    def _set(self, name: str, value: str) -> None:
        core = self._core
        if not core.hasProperty(self._label, name):
            raise InputError(f"the camera has no {name}; it has {', '.join(core.getDevicePropertyNames(self._label))}")
        try:
            core.setProperty(self._label, name, value)
        except (RuntimeError, ValueError) as error:
            why = f"it takes {', '.join(self._allowed(name))}" if self._allowed(name) else describe(error)
            raise InputError(f"the camera refuses {name} = {value}; {why}") from error

    def _configure(self, options: CameraOptions, trigger: str | None, properties: dict[str, str]) -> None:
        core = self._core
        core.setAutoShutter(False)
        if options.binning:
            square = f"{options.binning}x{options.binning}"
            self._set("Binning", square if square in self._allowed("Binning") else str(options.binning))
        if options.gain is not None:
            self._set("Gain", f"{options.gain:g}")
        if trigger:
            properties = dict([self._trigger(trigger)]) | properties
        for name, value in properties.items():
            self._set(name, value)
        if options.exposure_s:
            core.setExposure(options.exposure_s * 1000)
        if options.region:
            core.clearROI()
            options.check_within(core.getImageWidth(), core.getImageHeight())
            core.setROI(*options.region)
        options.confirm(lambda: core.getExposure() / 1000, lambda: self._get("Gain"), core.getROI, self._binning)
        for name, value in properties.items():
            confirm(name, value, self._get(name), _SMALLEST_STEP * (not self._allowed(name)))

    def _get(self, name: str) -> str:
        return str(self._core.getProperty(self._label, name))

    def _binning(self) -> list[int]:
        factors = [int(factor) for factor in re.findall(r"\d+", self._get("Binning"))]
        return factors * 2 if len(factors) == 1 else factors

    def _trigger(self, wanted: str) -> tuple[str, str]:
        names = [name for name in self._core.getDevicePropertyNames(self._label) if "trig" in name.lower()]
        choices = [(name, value) for name in names for value in self._allowed(name)]
        if len(found := [choice for choice in choices if choice[1].lower() == wanted.lower()]) == 1:
            return found[0]
        offered = ", ".join(f"{name}={value}" for name, value in choices) or "none"
        raise InputError(f"trigger={wanted} names no single choice of this camera's; they are: {offered}")

    def read(self, timeout_s: float) -> CameraFrame | None:
        """The newest frame that has not been read."""
        core, deadline = self._core, time.perf_counter() + timeout_s
        while not (waiting := core.getRemainingImageCount()):
            if not core.isSequenceRunning():
                raise NoResponse("the camera's sequence has stopped")
            if time.perf_counter() > deadline:
                return None
            time.sleep(_POLL_S)
        for _ in range(waiting):
            pixels, tags = core.popNextImageAndMD()
        # An adapter's own tags may have its device's label before them.
        named = {key.removeprefix(f"{self._label}-"): tags[key] for key in tags}
        number, elapsed_ms = (
            next((int(named[key]) for key in _COUNTS if key in named), None),
            tags.get("ElapsedTime-ms"),
        )
        return CameraFrame(self._options.checked(pixels), number, float(elapsed_ms) / 1000 if elapsed_ms else None)

    def close(self) -> None:
        """Release the camera."""
        self._core.stopSequenceAcquisition()
        self._core.unloadAllDevices()
