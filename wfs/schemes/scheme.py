"""A scheme file: which images there are, and how their wavefronts are related. See docs/schemes.md."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from ..bench.description import Pupil
from ..bench.frame_keys import FrameKeys
from ..files.settings import Document, File, NotNegative, Pair, Positive, Table, Wavelength, beside_file

Index = Annotated[int, Field(ge=0)]
Axis = Literal["object", "time", "channel", "mode"]
Group = Literal["tilts", "shape", "focus", "local_tilts"]
Count = Annotated[int, Field(ge=3, le=400)]
Share = Annotated[float, Field(gt=0, le=1.5)]
_SAMPLING = 0.9, 32
"""The fewest and the most pixels for each λ/D."""
_ALIGNMENT_KEYS = ("shift_px", "rotation_deg", "scale", "flip", "align")
_WITH_A_BENCH = {
    "file",
    "bench",
    "object",
    "channel",
    "frames",
    "fit_defocus",
    "size_px",
    "noise_adu",
    "basis",
    "count",
}


def _name_or_file(basis: object, info: ValidationInfo) -> object:
    if isinstance(basis, str) and basis.lower() in ("kl", "zernike"):
        return basis.lower()
    if isinstance(basis, str | Path) and Path(basis).suffix:
        return beside_file(Path(basis), info)
    raise ValueError(f"{basis!r} is not kl, zernike or the name of an image file")


Basis = Annotated[Literal["kl", "zernike"] | Path, BeforeValidator(_name_or_file)]


class SchemePupil(Pupil):
    """A scheme's `[pupil]` table, whose diameter may be left out."""

    diameter_m: Positive = 1.0


class Modes(Table):
    """A scheme's `[modes]` table: what each wavefront is expanded in. The data decide the keys that are left out."""

    basis: Basis = "kl"
    count: Count = 65
    rms_rad: Positive = 1.0


class Stage(Table):
    """A through-focus stack at high numerical aperture: each frame is a channel."""

    first_m: float
    step_m: float
    numerical_aperture: Positive
    refractive_index: Positive = 1.0

    @model_validator(mode="after")
    def _check_aperture(self) -> Self:
        if self.numerical_aperture >= self.refractive_index:
            raise ValueError("numerical_aperture must be less than refractive_index")
        return self


class Images(FrameKeys):
    """One `[[images]]` table: a file, and how it was taken."""

    file: File
    wavelength_m: Wavelength | None = None
    pixels_per_lambda_over_d: Annotated[float, Field(ge=_SAMPLING[0], le=_SAMPLING[1])] | None = None
    pixel_arcsec: Positive | None = None
    bench: File | None = None
    object: Index = 0
    channel: Index | None = None
    frames: Annotated[str, Field(pattern=r"^-?\d*:-?\d*(:([1-9]\d*)?)?$")] = ":"
    defocus_m: float = 0.0
    fit_defocus: bool = False
    diversity_m: dict[Annotated[int, Field(ge=2, le=500)], float] = {}
    """RMS path of each Noll index."""
    diversity_file: File | None = None
    diversity_unit: Literal["m", "um", "nm", "rad", "waves"] | None = None
    stage: Stage | None = None
    lenslets: Annotated[int, Field(ge=2, le=12)] | None = None
    fit_local_tilts: bool = False
    basis: Basis | None = None
    count: Count | None = None
    bias_adu: float | None = None
    dark: File | None = None
    flat: File | None = None
    saturation_adu: Positive | None = None
    noise_adu: Positive | None = None
    noise_frames: File | None = None
    center_px: Pair | None = None
    size_px: Annotated[int, Field(ge=8)] | None = None
    shift_px: Pair = (0.0, 0.0)
    rotation_deg: float = 0.0
    scale: Annotated[float, Field(ge=0.25, le=4)] = 1.0
    flip: bool = False
    align: bool = False

    def chosen(self, count: int) -> list[int]:
        """Which of a file's frames are used. A frame's number is its time."""
        return list(range(count)[slice(*(int(part) if part else None for part in self.frames.split(":")))])

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        given = {key for key in self.model_fields_set if getattr(self, key) != type(self).model_fields[key].default}
        if self.bench:
            if extra := given - _WITH_A_BENCH:
                raise ValueError(f"{min(extra)} cannot be combined with bench, whose file describes the sensor")
            return self
        if self.wavelength_m is None:
            raise ValueError("wavelength_m is missing")
        if (self.pixels_per_lambda_over_d is None) == (self.pixel_arcsec is None):
            raise ValueError("give either pixels_per_lambda_over_d or pixel_arcsec")
        for first, second in (("dark", "bias_adu"), ("noise_adu", "noise_frames")):
            if {first, second} <= given:
                raise ValueError(f"give only one of {first} and {second}")
        if (self.diversity_file is None) != (self.diversity_unit is None):
            raise ValueError(
                'diversity_file and diversity_unit go together; the unit is "m", "um", "nm", "rad" or "waves"'
            )
        if self.lenslets and (extra := given & {"stage", "size_px", "center_px", *_ALIGNMENT_KEYS}):
            raise ValueError(f"lenslets cannot be combined with {min(extra)}")
        if self.fit_local_tilts and not self.lenslets:
            raise ValueError("fit_local_tilts needs lenslets")
        return self


class Constraint(Table):
    """One `[[constraints]]` table: a rule, and the coefficients that it ties."""

    rule: Literal["equal", "zero", "sum_to_zero", "constant_difference", "same_wavefront", "row"]
    along: Axis | tuple[Axis, ...] = "channel"
    over: Axis | tuple[Axis, ...] = "time"
    value: float | None = None
    by_wavelength: bool = False
    terms: tuple[tuple[Index, Index, Index, Index, float], ...] = ()
    object: Index | tuple[Index, ...] | None = None
    time: Index | tuple[Index, ...] | None = None
    channel: Index | tuple[Index, ...] | None = None
    mode: Index | Group | tuple[Index | Group, ...] | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        choices = {"object", "time", "channel", "mode"}
        allowed = {
            "equal": {"along", "by_wavelength", *choices},
            "zero": {"value", *choices},
            "sum_to_zero": {"along", "value", *choices},
            "constant_difference": {"along", "over", "value", "by_wavelength", *choices},
            "same_wavefront": {"object", "channel"},
            "row": {"terms", "value"},
        }[self.rule]
        if extra := self.model_fields_set - allowed - {"rule"}:
            raise ValueError(f"the rule {self.rule} takes no {min(extra)}")
        if self.rule == "constant_difference" and not isinstance(self.along, str):
            raise ValueError("constant_difference takes one axis in along")
        return self


class Solver(Table):
    """A scheme's `[solver]` table."""

    effort: Literal["thorough", "quick"] = "thorough"
    method: Literal["quasi-newton", "newton"] = "quasi-newton"
    steps: Annotated[int, Field(ge=1, le=10_000)] = 200
    stages: bool = True
    restarts: Annotated[int, Field(ge=0, le=200)] | None = None
    gamma_obj: Positive | None = None
    gamma_wf: NotNegative | Literal["l-curve"] = 1.0
    drop_bad_sets: bool = False
    patch_px: Annotated[int, Field(ge=32, le=512)] = 128
    burst_frames: Annotated[int, Field(ge=1)] | None = None


class Output(Table):
    """A scheme's `[output]` table: how the object is filtered."""

    positive: bool = False
    noise_filter: Annotated[float, Field(ge=0.01, le=1e4)] = 1.0
    cutoff: tuple[Share, Share] | None = None

    @model_validator(mode="after")
    def _check_cutoff(self) -> Self:
        if self.cutoff and self.cutoff[0] > self.cutoff[1]:
            raise ValueError("cutoff is [where the filter starts to fall, where it ends]")
        return self


class Scheme(Document):
    """`Scheme.load("scheme.toml")`."""

    source: Literal["unknown", "point"] = "unknown"
    pupil: SchemePupil = SchemePupil()
    modes: Modes = Modes()
    images: Annotated[tuple[Images, ...], Field(min_length=1, max_length=256)]
    constraint: tuple[Constraint, ...] = ()
    solver: Solver = Solver()
    output: Output = Output()

    def sampling_px(self, table: Images) -> float:
        """Pixels for each λ/D, or each λ/d of a lenslet, in a table that has no bench."""
        if table.pixels_per_lambda_over_d:
            return table.pixels_per_lambda_over_d
        assert table.wavelength_m and table.pixel_arcsec
        width_arcsec = 3600 * math.degrees(table.wavelength_m * (table.lenslets or 1) / self.pupil.diameter_m)
        return width_arcsec / table.pixel_arcsec

    @model_validator(mode="after")
    def _check_tables_agree(self) -> Self:
        if any(table.bench for table in self.images):
            if self.source == "point":
                raise ValueError("a bench's frames of a point source go to `lecao estimate`")
            if self.pupil.model_fields_set:
                raise ValueError("leave out [pupil]: the bench file describes it")
        for table in (table for table in self.images if table.pixel_arcsec):
            if "diameter_m" not in self.pupil.model_fields_set:
                raise ValueError("pixel_arcsec needs the telescope's pupil.diameter_m")
            if not _SAMPLING[0] <= (sampling := self.sampling_px(table)) <= _SAMPLING[1]:
                raise ValueError(
                    f"pixel_arcsec and pupil.diameter_m give {sampling:.3g} pixels for each λ/D; "
                    f"it must be {_SAMPLING[0]} to {_SAMPLING[1]}"
                )
        if self.images[0].align:
            raise ValueError("the first [[images]] table is what the others align to, so it takes no align")
        return self
