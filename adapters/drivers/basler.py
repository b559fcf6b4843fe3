"""Basler's cameras, through pypylon."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...wfs import InputError
from ...wfs.errors import NoResponse
from ...wfs.extras import require
from .camera_options import CameraOptions, confirm
from .interface import CameraFrame

_DEEPEST_FIRST = ("Mono16", "Mono12", "Mono10", "Mono8")
_NO_BLOCK = 2**64 - 1
_SMALLEST_STEP = 1e-3


def _devices() -> list[Any]:
    """With pylon's emulator switched on, only its cameras; no network is then searched."""
    factory = require("pypylon.pylon", "basler").TlFactory.GetInstance()
    if not os.environ.get("PYLON_CAMEMU"):
        return list(factory.EnumerateDevices())
    emulator = factory.CreateTl("BaslerCamEmu")
    return list(emulator.EnumerateDevices())


class BaslerCamera:
    """`trigger` is a line such as Line1, or Software; without it the camera runs freely.

    Any other option sets the feature of that name, as in PixelFormat=Mono8.
    """

    def __init__(
        self,
        serial: str | None = None,
        exposure_s: str | None = None,
        gain: str | None = None,
        region: str | None = None,
        binning: str | None = None,
        trigger: str | None = None,
        **features: str,
    ) -> None:
        self._options = options = CameraOptions.parse(exposure_s, gain, region, binning)
        self._pylon, self._genicam = require("pypylon.pylon", "basler"), require("pypylon.genicam", "basler")
        devices = _devices()
        chosen = [device for device in devices if serial in (None, device.GetSerialNumber())]
        if len(chosen) != 1:
            serials = ", ".join(device.GetSerialNumber() for device in devices)
            if not devices:
                raise NoResponse("no Basler camera was found")
            raise InputError(f"give serial= one of the Basler cameras that were found: {serials}")
        self._camera = self._pylon.InstantCamera(self._pylon.TlFactory.GetInstance().CreateDevice(chosen[0]))
        self._camera.Open()
        try:
            self._configure(options, trigger, features)
            self._confirm(options)
            self._camera.StartGrabbing(self._pylon.GrabStrategy_LatestImageOnly)
        except Exception:
            self._camera.Close()
            raise
        self._by_software = (trigger or "").lower() == "software"
        ticks = self._node("GevTimestampTickFrequency")
        self._tick_s = 1 / ticks.GetValue() if ticks is not None else 1e-9

    @staticmethod
    def find() -> list[str]:
        """The cameras that are attached."""
        return [f"serial={device.GetSerialNumber()} ({device.GetModelName()})" for device in _devices()]

    def _node(self, *names: str) -> Any:
        """The first of these features that the camera has; older ones name them differently."""
        for name in names:
            try:
                if self._genicam.IsReadable(node := self._camera.GetNodeMap().GetNode(name)):
                    return node
            except self._genicam.LogicalErrorException:
                continue
        return None

    @contextmanager
    def _feature(self, value: object, *names: str) -> Iterator[Any]:
        if (node := self._node(*names)) is None:
            raise InputError(f"this camera has no {names[0]}")
        try:
            yield node
        except self._genicam.GenericException as error:
            allowed = getattr(node, "Symbolics", None) or [f"{getattr(node, 'Min', '')} to {getattr(node, 'Max', '')}"]
            raise InputError(f"the camera refuses {names[0]} = {value}; it takes {', '.join(allowed)}") from error

    def _set(self, value: object, *names: str) -> None:
        with self._feature(value, *names) as node:
            choices = {choice.lower(): choice for choice in getattr(node, "Symbolics", ())}
            node.FromString(choices.get(str(value).lower(), str(value)))

    def _get(self, *names: str) -> Any:
        return self._node(*names).GetValue()

    def _confirm(self, options: CameraOptions) -> None:
        options.confirm(
            lambda: self._get("ExposureTime", "ExposureTimeAbs") / 1e6,
            lambda: self._get("Gain", "GainRaw"),
            lambda: [self._get(name) for name in ("OffsetX", "OffsetY", "Width", "Height")],
            lambda: [self._get(name) for name in ("BinningHorizontal", "BinningVertical")],
        )

    def _configure(self, options: CameraOptions, trigger: str | None, features: dict[str, str]) -> None:
        # A camera that adjusts itself would undo every calibration.
        for automatic in filter(lambda name: self._node(name) is not None, ("ExposureAuto", "GainAuto")):
            self._set("Off", automatic)
        formats = self._node("PixelFormat").Symbolics
        if deepest := next((name for name in _DEEPEST_FIRST if name in formats), None):
            self._set(deepest, "PixelFormat")
        if options.binning:
            self._set(options.binning, "BinningHorizontal")
            self._set(options.binning, "BinningVertical")
        if options.region:
            x, y, width, height = options.region
            for name, value in (
                ("OffsetX", 0),
                ("OffsetY", 0),
                ("Width", width),
                ("Height", height),
                ("OffsetX", x),
                ("OffsetY", y),
            ):
                self._set(value, name)
        if options.exposure_s:
            self._set(options.exposure_s * 1e6, "ExposureTime", "ExposureTimeAbs")
        if options.gain is not None:
            self._set(f"{options.gain:g}", "Gain", "GainRaw")
        self._set("FrameStart", "TriggerSelector")
        self._set("On" if trigger else "Off", "TriggerMode")
        if trigger:
            self._set(trigger, "TriggerSource")
        for name, text in features.items():
            self._set(text, name)
            taken = self._get(name)
            if not isinstance(taken, bool):  # a switch has many spellings, and nothing to round
                confirm(name, text, taken, _SMALLEST_STEP * isinstance(taken, float))

    def read(self, timeout_s: float) -> CameraFrame | None:
        """The newest frame that has not been read. One that came damaged raises, and is so reported."""
        pylon, camera, timeout_ms = self._pylon, self._camera, int(timeout_s * 1000)
        if not camera.IsGrabbing() or camera.IsCameraDeviceRemoved():
            raise NoResponse("the camera has stopped grabbing; was it unplugged?")
        # The camera says when it is ready, so a trigger that was lost is simply given again.
        if self._by_software and camera.WaitForFrameTriggerReady(0, pylon.TimeoutHandling_Return):
            camera.ExecuteSoftwareTrigger()
        with camera.RetrieveResult(timeout_ms, pylon.TimeoutHandling_Return) as result:
            if not result.IsValid():
                return None
            if not result.GrabSucceeded():
                raise NoResponse(f"a grab failed: {result.GetErrorDescription()}")
            number = None if result.BlockID == _NO_BLOCK else result.BlockID
            return CameraFrame(
                self._options.checked(result.GetArray()), number, result.TimeStamp * self._tick_s or None
            )

    def close(self) -> None:
        """Release the camera."""
        self._camera.StopGrabbing()
        self._camera.Close()
