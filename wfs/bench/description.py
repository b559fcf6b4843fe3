"""The description of a bench. docs/bench-file.md explains every key."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ..files.settings import Document, File, NotNegative, Pair, Positive, Table, Wavelength, beside_file
from ..files.storage import StrPath
from .frame_keys import FrameKeys
from .slips import warn_of_slips

MAX_LENSLETS_ACROSS = 80
MAX_PITCH_PX = 256
MAX_DELAY_FRAMES = 100
MAX_ACTUATORS = 64**2
LIMIT_KEYS = ("stroke_m", "slew_m", "neighbour_m", "total_m")
_LAYOUT_KEYS = ("actuators", "layout", "positions", "mask", "influences")
_FINEST_LIMIT = 1e-4
"""Of the stroke. Commands travel as float32, which could not keep a finer one."""
_ROUNDING = 0.995
"""Lengths that users type agree no better than this."""
Side = Annotated[int, Field(ge=4, le=8192)]
Place = Annotated[int, Field(ge=0, lt=8192)]
Crop = tuple[Place, Place, Side, Side]
"""The first column and row, the width and the height."""


class Pupil(Table):
    """The `[pupil]` table: the beam's outline at the lenslets."""

    diameter_m: Positive
    """Of the circle that holds the pupil, on which Zernikes are defined."""
    shape: Literal["ellipse", "rectangle"] = "ellipse"
    size_m: tuple[Positive, Positive] | None = None
    angle_deg: float = 0.0
    mask: File | None = None
    obscuration: Annotated[float, Field(ge=0, lt=0.9)] = 0.0
    center_px: Pair | None = None
    spiders: Annotated[int, Field(ge=0, le=16)] = 0
    spider_width_m: NotNegative = 0.0
    spider_angle_deg: float = 0.0

    @property
    def size(self) -> tuple[float, float]:
        """The width and height of the shape or mask, in diameters."""
        width, height = self.size_m or (self.diameter_m, self.diameter_m)
        return width / self.diameter_m, height / self.diameter_m

    @property
    def is_round(self) -> bool:
        """Whether the outer edge is the whole circle."""
        return self.shape == "ellipse" and self.mask is None and min(self.size) > _ROUNDING

    @model_validator(mode="before")
    @classmethod
    def _enclose(cls, table: Any) -> Any:
        size = table.get("size_m") if isinstance(table, Mapping) and "diameter_m" not in table else None
        if not (isinstance(size, list | tuple) and size and all(isinstance(side, int | float) for side in size)):
            return table
        cornered = table.get("shape") == "rectangle" or table.get("mask")
        return {**table, "diameter_m": math.hypot(*size) if cornered else max(size)}

    @model_validator(mode="after")
    def _check_enclosed(self) -> Self:
        if self.shape == "rectangle" and self.size_m is None:
            raise ValueError("a rectangle needs size_m = [width, height]")
        reach = math.hypot(*self.size) if self.shape == "rectangle" else max(self.size)
        if reach * _ROUNDING > 1:
            raise ValueError(
                f"size_m needs a diameter_m of {reach * self.diameter_m:.4g} to hold it; or leave that out"
            )
        return self


class Detector(FrameKeys):
    """The keys that `[sh]` and `[camera]` share."""

    wavelength_m: Wavelength
    dark: File | None = None
    flat: File | None = None
    bias_adu: float | None = None
    gain_e_per_adu: Positive | None = None
    read_noise_e: NotNegative | None = None
    saturation_adu: Positive | None = None
    frame_px: tuple[Side, Side] | None = None
    crop_px: Crop | None = None


class ShackHartmann(Detector):
    """The `[sh]` table: the lenslet array and its detector."""

    pitch_m: Positive
    focal_length_m: Positive
    pixel_m: Positive
    detector_distance_m: Positive | None = None
    coherent: bool = False
    lenslets: Annotated[int, Field(ge=1, le=MAX_LENSLETS_ACROSS)] | None = None
    reference: File | None = None
    grid: Literal["square", "hexagonal"] = "square"
    grid_origin_px: Pair | None = None
    rotation_deg: float = 0.0
    lenslet_shape: Literal["cell", "round"] = "cell"
    fill: Annotated[float, Field(ge=0.3, le=1)] = 1.0
    gap_light: Annotated[float, Field(ge=0, le=1)] = 0.0
    gap_phase_rad: float = 0.0
    lenslet_mask: File | None = None
    blur_px: NotNegative = 0.0
    elongation_px: NotNegative = 0.0
    elongation_deg: float = 0.0
    spot_scale: Annotated[float, Field(ge=0.5, le=2)] = 1.0
    scale_error: Annotated[float, Field(ge=0, le=1)] = 0.0
    bandwidth: Annotated[float, Field(ge=0, le=1)] = 0.0
    stray_light: Annotated[float, Field(ge=0, le=0.7)] = 0.0

    @property
    def distance_m(self) -> float:
        """From the lenslets to the detector."""
        return self.detector_distance_m or self.focal_length_m

    @property
    def pitch_px(self) -> float:
        """The described pitch on the detector."""
        return self.pitch_m / self.pixel_m

    @property
    def spot_wavelength_m(self) -> float:
        """The wavelength that would make spots of the measured size. The model's radians refer to it."""
        return self.wavelength_m * self.spot_scale

    @property
    def blur_xy_px(self) -> tuple[float, float]:
        """The sigmas of the blur and the elongation together, along x and y."""
        angle = math.radians(self.elongation_deg)
        along_x, along_y = self.elongation_px * math.cos(angle), self.elongation_px * math.sin(angle)
        return math.hypot(self.blur_px, along_x), math.hypot(self.blur_px, along_y)

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        if not 3.99 <= self.pitch_px <= MAX_PITCH_PX:
            raise ValueError(f"pitch_m / pixel_m is {self.pitch_px:.3g} pixels; it must be 4 to {MAX_PITCH_PX}")
        width_px = self.wavelength_m * self.distance_m / (self.pitch_m * self.pixel_m)
        if not 0.1 <= width_px <= self.pitch_px:
            raise ValueError(
                f"a spot would be {width_px:.3g} pixels wide in a cell of {self.pitch_px:.3g}; "
                "check that wavelength_m, focal_length_m and detector_distance_m are in metres"
            )
        return self


class Camera(Detector):
    """The `[camera]` table: a high-resolution image through the whole pupil."""

    pixels_per_lambda_over_d: Annotated[float, Field(ge=0.5, le=32)]
    defocus_m: float = 0.0
    axis_px: Pair | None = None
    rotation_deg: float = 0.0
    flip: bool = False


class Source(Table):
    """The `[source]` table: whether the source is a point."""

    kind: Literal["point", "unknown"] = "point"


class Modes(Table):
    """The `[modes]` table: what estimates are published in."""

    basis: Literal["kl", "zernike", "dm"] | Path = "kl"
    count: Annotated[int, Field(ge=1, le=3000)] | None = None
    petals: Annotated[int, Field(ge=0, le=24)] = 0

    @field_validator("basis", mode="before")
    @classmethod
    def _name_or_file(cls, basis: object, info: ValidationInfo) -> object:
        if isinstance(basis, str) and basis.lower() in ("kl", "zernike", "dm"):
            return basis.lower()
        if isinstance(basis, str | Path) and Path(basis).suffix:
            return beside_file(Path(basis), info)
        raise ValueError(f"{basis!r} is not kl, zernike, dm or the name of an image file")


class Prior(Table):
    """The `[prior]` table: the turbulence to expect."""

    r0_m: Positive | None = None
    outer_scale_m: Positive | None = None


class Drive(Table):
    """The keys that `[dm]` and `[tip_tilt]` share: how far a device may go, and its own units."""

    stroke_m: Annotated[float, Field(gt=0, le=1e-3)] = 2e-6
    slew_m: Positive | None = None
    full_scale_m: Annotated[float, Field(gt=0, le=1e-2)] | None = None
    law: Literal["linear", "quadratic"] = "linear"
    rest: Literal["middle", "lowest"] | None = None
    flat: File | None = None
    device_range: Pair | None = None

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        if (self.slew_m or 1) < _FINEST_LIMIT * self.stroke_m:
            raise ValueError("slew_m must be at least a ten-thousandth of stroke_m")
        if self.stroke_m > (self.full_scale_m or 1):
            raise ValueError("stroke_m cannot be more than full_scale_m")
        if self.flat and not (self.device_range and self.full_scale_m):
            raise ValueError("a flat needs device_range = [lowest, highest] in its units, and full_scale_m")
        if self.device_range and not self.device_range[0] < self.device_range[1]:
            raise ValueError("device_range must be [lowest, highest]")
        return self


class Mirror(Drive):
    """The `[dm]` table: the deformable mirror and its limits."""

    actuators: Annotated[int, Field(ge=2, le=64)] | None = None
    count: Annotated[int, Field(ge=3, le=MAX_ACTUATORS)] | None = None
    layout: Literal["cornerless", "hexagonal", "rings"] | None = None
    positions: File | None = None
    mask: File | None = None
    influences: File | None = None
    pitch_m: Positive | None = None
    incidence_deg: Annotated[float, Field(ge=0, le=70)] = 0.0
    coupling: Annotated[float, Field(gt=0, lt=0.8)] = 0.2
    neighbour_m: Positive | None = None
    total_m: Positive | None = None
    delay_frames: Annotated[float, Field(ge=1, le=MAX_DELAY_FRAMES)] = 2.0

    @property
    def has_layout(self) -> bool:
        """Whether it says where the actuators are."""
        return any(getattr(self, key) for key in _LAYOUT_KEYS)

    @property
    def most_actuators(self) -> int:
        """Their count, as far as it is known without reading a file."""
        return self.count or (self.actuators or 0) ** 2 or MAX_ACTUATORS

    @model_validator(mode="after")
    def _check_layout(self) -> Self:
        if len(given := [key for key in _LAYOUT_KEYS if getattr(self, key)]) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        if not self.count and given in ([], ["layout"]):
            raise ValueError("give count, the number of actuators; or actuators, the number across a full square")
        if self.actuators and self.count not in (None, self.actuators**2):
            raise ValueError(f"a square with {self.actuators} actuators across has no count of {self.count}")
        if (self.neighbour_m or 1) < _FINEST_LIMIT * self.stroke_m:
            raise ValueError("neighbour_m must be at least a ten-thousandth of stroke_m")
        return self


class TipTilt(Drive):
    """The `[tip_tilt]` table. Its two values are the heights of its surface at the pupil's edge, along x and y."""

    offload: Annotated[float, Field(gt=0, le=1)] = 0.05


class Calibration(Table):
    """The `[calibration]` table: files of measurements that replace described values."""

    sensor: File | None = None
    mirror: File | None = None


class Bench(Document):
    """One adaptive-optics bench: `Bench.load("bench.toml")`."""

    pupil: Pupil
    sh: ShackHartmann
    camera: Camera | None = None
    source: Source = Source()
    modes: Modes = Modes()
    prior: Prior = Prior()
    dm: Mirror | None = None
    tip_tilt: TipTilt | None = None
    calibration: Calibration = Calibration()

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read a TOML file. Paths in it are relative to the file. A likely slip of a unit gives a `FileWarning`."""
        warn_of_slips(bench := super().load(path))
        return bench

    @property
    def lenslets_across(self) -> float:
        """The pupil's diameter in pitches."""
        return self.pupil.diameter_m / self.sh.pitch_m

    @model_validator(mode="after")
    def _check_tables_agree(self) -> Self:
        if not 0.99 <= self.lenslets_across <= MAX_LENSLETS_ACROSS + 0.01:
            raise ValueError(
                f"pupil.diameter_m spans {self.lenslets_across:.3g} lenslets; it must span 1 to "
                f"{MAX_LENSLETS_ACROSS} (give the diameter at the lenslets)"
            )
        if not (self.sh.lenslets or self.sh.reference or self.sh.grid_origin_px or self.calibration.sensor):
            raise ValueError(
                "give sh.lenslets (the number across), sh.reference (a flat-wavefront frame) "
                "or sh.grid_origin_px (one lenslet's place)"
            )
        if self.modes.basis == "dm" and not (self.dm and self.dm.has_layout):
            raise ValueError('modes.basis = "dm" needs a [dm] table that says where the actuators are')
        if self.tip_tilt and self.dm is None:
            raise ValueError("a [tip_tilt] mirror needs a [dm] table too")
        if self.camera and self.source.kind == "unknown":
            raise ValueError("a [camera] needs a point source; `lecao restore` joins a camera and an unknown scene")
        return self
