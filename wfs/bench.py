"""The description of a bench. docs/bench-file.md explains every key."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from .config import Document, File, NotNegative, Pair, Positive, Table, Wavelength, beside_file

MAX_LENSLETS_ACROSS = 80
MAX_PITCH_PX = 256
Side = Annotated[int, Field(ge=4, le=8192)]


class Pupil(Table):
    diameter_m: Positive
    obscuration: Annotated[float, Field(ge=0, lt=0.9)] = 0.0
    center_px: Pair | None = None
    spiders: Annotated[int, Field(ge=0, le=16)] = 0
    spider_width_m: NotNegative = 0.0
    spider_angle_deg: float = 0.0


class Detector(Table):
    wavelength_m: Wavelength
    dark: File | None = None
    flat: File | None = None
    bias_adu: float | None = None
    gain_e_per_adu: Positive | None = None
    read_noise_e: NotNegative | None = None
    saturation_adu: Positive | None = None
    frame_px: tuple[Side, Side] | None = None


class ShackHartmann(Detector):
    pitch_m: Positive
    focal_length_m: Positive
    pixel_m: Positive
    detector_distance_m: Positive | None = None
    coherent: bool = False
    lenslets: Annotated[int, Field(ge=1, le=MAX_LENSLETS_ACROSS)] | None = None
    reference: File | None = None
    grid: Literal["square", "hexagonal"] = "square"
    rotation_deg: float = 0.0
    lenslet_shape: Literal["cell", "round"] = "cell"
    fill: Annotated[float, Field(ge=0.3, le=1)] = 1.0
    blur_px: NotNegative = 0.0
    bandwidth: Annotated[float, Field(ge=0, le=1)] = 0.0
    stray_light: Annotated[float, Field(ge=0, le=0.7)] = 0.0

    @property
    def distance_m(self) -> float:
        return self.detector_distance_m or self.focal_length_m

    @property
    def pitch_px(self) -> float:
        return self.pitch_m / self.pixel_m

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
    pixels_per_lambda_over_d: Annotated[float, Field(ge=0.5, le=32)]
    defocus_m: float = 0.0
    axis_px: Pair | None = None
    rotation_deg: float = 0.0
    flip: bool = False


class Source(Table):
    kind: Literal["point", "unknown"] = "point"


class Modes(Table):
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
    r0_m: Positive | None = None
    outer_scale_m: Positive | None = None


class Mirror(Table):
    actuators: Annotated[int, Field(ge=2, le=64)]
    pitch_m: Positive | None = None
    coupling: Annotated[float, Field(gt=0, lt=0.8)] = 0.2
    stroke_m: Annotated[float, Field(gt=0, le=1e-3)] = 2e-6
    slew_m: Positive | None = None
    neighbour_m: Positive | None = None
    total_m: Positive | None = None

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if min(self.slew_m or 1, self.neighbour_m or 1) < 1e-4 * self.stroke_m:
            raise ValueError("slew_m and neighbour_m must be at least a ten-thousandth of stroke_m")
        return self


class Calibration(Table):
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
    calibration: Calibration = Calibration()

    @property
    def lenslets_across(self) -> float:
        return self.pupil.diameter_m / self.sh.pitch_m

    @model_validator(mode="after")
    def _check_tables_agree(self) -> Self:
        if not 0.99 <= self.lenslets_across <= MAX_LENSLETS_ACROSS + 0.01:
            raise ValueError(
                f"pupil.diameter_m spans {self.lenslets_across:.3g} lenslets; it must span 1 to "
                f"{MAX_LENSLETS_ACROSS} (give the diameter at the lenslets)"
            )
        if not (self.sh.lenslets or self.sh.reference or self.calibration.sensor):
            raise ValueError("give sh.lenslets (the number across) or sh.reference (a flat-wavefront frame)")
        if self.modes.basis == "dm" and self.dm is None:
            raise ValueError('modes.basis = "dm" needs a [dm] table')
        if self.camera and self.source.kind == "unknown":
            raise ValueError("a [camera] needs a point source; `lecao restore` joins a camera and an unknown scene")
        return self
