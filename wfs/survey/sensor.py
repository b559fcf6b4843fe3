"""A bench with its files read: dark, flat, reference and calibration."""

import json
import warnings
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.detector import CameraSetup, Response
from ..bench.lattice import Lattice
from ..bench.raw_frames import reading_like
from ..errors import FileWarning, InputError, UnusableFrame
from ..files.storage import StrPath, read_archive, write_archive
from .noise import PixelMoments, measure_noise, with_noise
from .origin import FRAME_KEYS, Origin, overruled, retaken, stated_keys
from .reference import EXPLAINED_MISFIT, Reference, measure_reference
from .refinement import Refinement

_KIND = "sensor-calibration"
_VERSION = 3
_MEASURED_WITH = ("pitch_m", "pixel_m", "wavelength_m")
_SAME_PITCH = 0.03
"""A reference that diverges from a point 30 focal lengths away stretches the spots' grid by this much."""


@dataclass(frozen=True, eq=False)
class Sensor:
    """A bench with all that its files say: the detector's response, the reference and the camera."""

    bench: Bench
    """With calibrated values in place of described ones."""
    response: Response
    reference: Reference | None
    camera: CameraSetup | None
    origin: Origin | None = None
    """Of its calibration."""
    stale: str = ""
    """How the bench has departed from what its calibration was made from."""

    @classmethod
    def of(cls, bench: Bench) -> "Sensor":
        """Read the bench's calibration, or else measure its reference; and add what its mirror's calibration shows.

        A contradiction gives a `FileWarning`.
        """
        sensor = _calibrated(bench, bench.calibration.sensor) if bench.calibration.sensor else cls._described(bench)
        if sensor.reference and (refinement := Refinement.of(bench)) and refinement.belongs_to(sensor.reference):
            refined, reference = refinement.applied(sensor.bench, sensor.reference)
            sensor = replace(sensor, bench=refined, reference=reference)
        if sensor.warning:
            warnings.warn(sensor.warning, FileWarning, stacklevel=1)
        return sensor

    @cached_property
    def warning(self) -> str:
        """What puts every estimate in doubt; empty if nothing does."""
        return self.stale or (wrong_pitch(self.bench, self.reference) if self.reference else "")

    @classmethod
    def _described(cls, bench: Bench) -> "Sensor":
        bench = reading_like(bench, bench.sh.reference) if bench.sh.reference else bench
        response, reference = Response.described(bench.sh), None
        if bench.sh.reference:
            lit = PixelMoments.read(bench.sh.reference, bench.sh)
            response.check_shape(lit.mean.shape, lit.name)
            darks = PixelMoments.read(bench.sh.dark, bench.sh, lit=False) if bench.sh.dark else None
            if lit.variance is not None or (darks and darks.variance is not None):
                response = with_noise(response, measure_noise(response.offset_adu, lit, darks), lit, overrule=False)
            try:
                reference = measure_reference(
                    bench, response, lit.mean, bench.sh.frames_in(bench.sh.reference).exposures()
                )
            except UnusableFrame as problem:
                raise InputError(f"{bench.sh.reference} cannot serve as a reference: {problem}") from problem
        return cls(bench, response, reference, _camera(bench, np.zeros(0)))

    @property
    def shape(self) -> tuple[int, int] | None:
        """Of the frames, if anything fixes it."""
        if self.reference:
            return self.reference.shape
        maps = [part for part in (self.response.offset_adu, self.response.sensitivity) if isinstance(part, np.ndarray)]
        if maps:
            return maps[0].shape[0], maps[0].shape[1]
        return self.bench.sh.frame_px[::-1] if self.bench.sh.frame_px else None

    def save(self, path: StrPath, values: dict[str, Any]) -> None:
        """Write a calibration file. `values` are the bench's keys that it replaces, such as "sh.blur_px"."""
        assert self.reference
        parts = {"response": self.response, "reference": self.reference, "lattice": self.reference.lattice}
        arrays = {
            f"{name}.{field.name}": getattr(part, field.name)
            for name, part in parts.items()
            for field in fields(part)  # type: ignore[arg-type]
            if field.name != "lattice" and getattr(part, field.name) is not None
        }
        measured_with = {key: getattr(self.bench.sh, key) for key in _MEASURED_WITH}
        aberration = self.camera.aberration_m if self.camera else np.zeros(0)
        extras = {
            "values": json.dumps(values),
            "measured_with": json.dumps(measured_with),
            "camera.aberration_m": aberration,
        }
        extras |= {"origin": json.dumps(self.origin._asdict())} if self.origin else {}
        write_archive(path, _KIND, arrays | extras, _VERSION)


def wrong_pitch(bench: Bench, reference: Reference) -> str:
    """A warning if a flat wavefront's spots are not one described pitch apart; every slope is then off as much."""
    seen, stated = reference.lattice.pitch_px, bench.sh.pitch_px
    return (
        f"the reference's spots are {seen:.2f} pixels apart, but pitch_m / pixel_m is {stated:.2f}, "
        f"so wavefronts may be {abs(seen / stated - 1):.0%} off; check both keys, and the binning"
    ) * (abs(seen / stated - 1) > _SAME_PITCH)


def camera_aberration_m(bench: Bench) -> Floats:
    """What the camera alone sees, as Zernikes from Z2; empty if that was not calibrated."""
    if bench.camera is None or bench.calibration.sensor is None:
        return np.zeros(0)
    return read_archive(bench.calibration.sensor, _KIND, _VERSION).get("camera.aberration_m", np.zeros(0))


def _camera(bench: Bench, aberration_m: Floats) -> CameraSetup | None:
    return CameraSetup(bench.camera, Response.described(bench.camera), aberration_m) if bench.camera else None


def _migrate_reference(stored: dict[str, Any]) -> None:
    """Version 1 kept the axes of a model that did not explain the spots, and beside them what that cost a centroid."""
    bias_px = stored.pop("centroid_bias_px")
    if stored["misfit"] > EXPLAINED_MISFIT:
        stored["axes_px"] = stored["axes_px"] + bias_px


def _made_from(arrays: dict[str, Numbers], path: StrPath) -> tuple[dict[str, Any], Origin | None]:
    try:
        origin = Origin(**json.loads(str(arrays["origin"]))) if "origin" in arrays else None
        return json.loads(str(arrays["values"])), origin
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from error


def _calibrated(bench: Bench, path: StrPath) -> Sensor:
    arrays = read_archive(path, _KIND, _VERSION)

    def part(name: str) -> dict[str, Any]:
        own = {key.removeprefix(f"{name}."): value for key, value in arrays.items() if key.startswith(f"{name}.")}
        return {key: value if value.ndim else value.item() for key, value in own.items()}

    try:
        measured_with, stored = json.loads(str(arrays["measured_with"])), part("reference")
        stored["shape"] = tuple(stored["shape"].tolist())
        if "centroid_bias_px" in stored:
            _migrate_reference(stored)
        reference, response = Reference(Lattice(**part("lattice")), **stored), Response(**part("response"))
        aberration = arrays["camera.aberration_m"]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    if ((response.bad_pixels < 0) | (response.bad_pixels >= reference.shape)).any():
        raise InputError(f"{path} is damaged: it lists bad pixels outside the frame")
    if reference.image is not None and np.shape(reference.image) != reference.shape:
        raise InputError(f"{path} is damaged: its reference has another shape than its frames")
    response.check_shape(reference.shape, str(path))
    for key, value in measured_with.items():
        if not np.isclose(getattr(bench.sh, key), value, rtol=1e-6, atol=0):
            raise InputError(f"{path} was measured with sh.{key} = {value}, but the bench has {getattr(bench.sh, key)}")
    values, origin = _made_from(arrays, path)
    measured = bench.changed(
        {key: value for key, value in values.items() if bench.camera or not key.startswith("camera.")}
    )
    stale = overruled(bench, values, origin) or retaken(measured, response, reference, origin)
    return Sensor(
        measured, response, reference, _camera(measured, aberration), origin, stale and f"{stale}; calibrate again"
    )


def uncalibrated(bench: Bench) -> dict[str, Any]:
    """The changes that take out of a bench what its sensor's calibration has put there, as far as that is known."""
    with suppress(InputError):
        if path := bench.calibration.sensor:
            values, origin = _made_from(read_archive(path, _KIND, _VERSION), path)
            stated, described = stated_keys(bench), origin.described if origin else {}
            measured = [key for key, value in values.items() if stated.get(key) == value]
            return {key: described.get(key) for key in measured if key in described}
    return {}


def with_calibration(bench: Bench, path: StrPath) -> Bench:
    """The bench with another calibration of its sensor, and without the values and frames of the one that it had."""
    changes = uncalibrated(bench)
    with suppress(InputError):
        if bench.calibration.sensor and not Sensor.of(bench).stale:
            changes |= {f"sh.{key}": None for key in FRAME_KEYS}
    return bench.changed(changes | {"calibration.sensor": path})
