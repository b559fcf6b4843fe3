"""A scheme file: which images there are, and how their wavefronts are related. See docs/schemes.md."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..bench.description import Pupil
from ..files.settings import Document, File, NotNegative, Pair, Positive, Table, Wavelength

Index = Annotated[int, Field(ge=0)]
Axis = Literal["object", "time", "channel", "mode"]
Group = Literal["tilts", "shape", "focus", "local_tilts"]
Basis = Literal["kl", "zernike"]
Count = Annotated[int, Field(ge=3, le=400)]


class SchemePupil(Pupil):
    """A scheme's `[pupil]` table, whose diameter may be left out."""

    diameter_m: Positive = 1.0


class Modes(Table):
    """A scheme's `[modes]` table: what each wavefront is expanded in."""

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


class Images(Table):
    """One `[[images]]` table: a file, and how it was taken."""

    file: File
    wavelength_m: Wavelength
    pixels_per_lambda_over_d: Annotated[float, Field(ge=0.9, le=32)]
    object: Index = 0
    channel: Index | None = None
    frames: Annotated[str, Field(pattern=r"^-?\d*:-?\d*(:([1-9]\d*)?)?$")] = ":"
    defocus_m: float = 0.0
    fit_defocus: bool = False
    stage: Stage | None = None
    lenslets: Annotated[int, Field(ge=2, le=12)] | None = None
    fit_local_tilts: bool = False
    basis: Basis | None = None
    count: Count | None = None
    bias_adu: float | None = None
    center_px: Pair | None = None
    size_px: Annotated[int, Field(ge=16)] | None = None

    def chosen(self, count: int) -> list[int]:
        """Which of a file's frames are used. A frame's number is its time."""
        return list(range(count)[slice(*(int(part) if part else None for part in self.frames.split(":")))])

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.lenslets and (self.stage or self.size_px or self.center_px):
            raise ValueError("lenslets cannot be combined with stage, size_px or center_px")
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

    method: Literal["quasi-newton", "newton"] = "quasi-newton"
    steps: Annotated[int, Field(ge=1, le=10_000)] = 200
    stages: bool = True
    restarts: Annotated[int, Field(ge=0, le=200)] | None = None
    gamma_obj: Positive | None = None
    gamma_wf: NotNegative | Literal["l-curve"] = 1.0
    drop_bad_sets: bool = False
    patch_px: Annotated[int, Field(ge=32, le=512)] = 128


class Scheme(Document):
    """`Scheme.load("scheme.toml")`."""

    source: Literal["unknown", "point"] = "unknown"
    pupil: SchemePupil = SchemePupil()
    modes: Modes = Modes()
    images: Annotated[tuple[Images, ...], Field(min_length=1, max_length=256)]
    constraint: tuple[Constraint, ...] = ()
    solver: Solver = Solver()
