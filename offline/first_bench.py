"""A first bench, from a datasheet and one frame."""

import tomllib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from ..wfs import Bench, InputError
from ..wfs.arrays import Floats
from ..wfs.bench.description import Crop
from ..wfs.bench.detector import Pixels, Response
from ..wfs.bench.frame_keys import READING_KEYS
from ..wfs.bench.raw_frames import mean_frame
from ..wfs.calibration.flat_look import look_at_reference
from ..wfs.calibration.geometry import MOST_OBSCURATION, fit_beam
from ..wfs.errors import UnusableFrame
from ..wfs.files.outputs import check_output
from ..wfs.files.settings import path_in
from ..wfs.files.storage import StrPath, write_text
from ..wfs.frames.naming import files_of, raw_layout_of
from ..wfs.spots.illumination import Beam
from ..wfs.survey.reference import Reference, find_grid
from ..wfs.survey.sensor import Sensor, wrong_pitch
from .bench_text import Datasheet, bench_text, ideal_grid, unknown_without_reference
from .result import BenchResult
from .sources import FrameSource, agreeing, as_file, naming_arrays

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHAPES = ("round", "ellipse", "rectangle")
_CLEARLY_BETTER_SHAPE = 0.5
"""Of a circle's scatter."""
_ZERO_PX = 0.02
"""A good centroid is no better."""
_ROUND_ENOUGH = 0.03
"""The scatter that noise and an uneven beam leave about a true circle."""


def _beam(grid: Reference, pixels: Pixels, shape: str, notes: list[str]) -> Beam:
    beam = fit_beam(grid, pixels, shape)
    if not beam.shows_edge:
        notes.append("The light shows no edge, so the pupil is the largest that the lit lenslets hold.")
        low, high = grid.spots_px.min(axis=0), grid.spots_px.max(axis=0)
        size_px = high - low + grid.lattice.pitch_px
        return beam._replace(
            centre_px=(low + high) / 2,
            size_px=np.full(2, size_px.min()) if shape == "round" else size_px,
            angle_deg=0.0,
        )
    if shape == "round":
        others = {other: fit_beam(grid, pixels, other) for other in _SHAPES[1:]}
        best = min(others, key=lambda other: others[other].scatter)
        if beam.scatter > _ROUND_ENOUGH and others[best].scatter < _CLEARLY_BETTER_SHAPE * beam.scatter:
            notes.append(f"The light is not round; --shape {best} would describe it better.")
    return beam


def _pupil(sheet: Datasheet, beam: Beam, metres_per_px: float) -> dict[str, Any]:
    width, height = (float(f"{side:.5g}") for side in beam.size_px * metres_per_px)
    found: dict[str, Any] = {"diameter_m": sheet.diameter_m or width}
    if sheet.shape != "round":
        diameter_m = float(np.hypot(width, height)) if sheet.shape == "rectangle" else max(width, height)
        found = {"diameter_m": diameter_m, "shape": sheet.shape, "size_m": [width, height], "angle_deg": beam.angle_deg}
    return found | {"obscuration": min(beam.shadow_px * metres_per_px / found["diameter_m"], MOST_OBSCURATION)}


class FirstBench(BenchResult):
    """A bench as one frame shows it. `summary` has the grid and the pupil that were found, and the notes."""

    def __init__(self, sheet: Datasheet, frame: str, dark: str | None, flat: bool) -> None:
        numbers = {key: getattr(sheet, key) for key in ("wavelength_m", "pitch_m", "focal_length_m", "pixel_m")}
        sh = {**numbers, "reference": frame, "dark": dark, "crop_px": sheet.crop_px, "raw": raw_layout_of(frame)}
        guess = Bench.from_dict({"pupil": {"diameter_m": sheet.diameter_m or 10 * sheet.pitch_m}, "sh": sh})
        guess = agreeing(guess, frame)
        response, image, notes = Response.described(guess.sh), mean_frame(frame, guess.sh), list[str]()
        response.check_shape(image.shape, frame)
        try:
            self._grid, self._pixels = find_grid(guess, response, image, len(guess.sh.frames_in(frame)))
        except UnusableFrame as problem:
            raise InputError(f"{frame} cannot serve as a reference: {problem}") from problem
        self._sheet, self._flat = replace(sheet, crop_px=guess.sh.crop_px), flat
        self._reading = guess.sh.model_dump(include={*READING_KEYS, "raw"}, exclude_none=True)
        self._frame, self._dark = Path(frame).absolute(), Path(dark).absolute() if dark else None
        lattice, self._beam = self._grid.lattice, _beam(self._grid, self._pixels, sheet.shape, notes)
        # A defocus stretches the spots, and the light with them, but not the array.
        self._metres_per_px = sheet.pixel_m if flat else sheet.pitch_m / lattice.pitch_px
        self._found = {
            "grid": "hexagonal" if lattice.hexagonal else "square",
            "lenslets": len(self._grid.indices),
            "pitch_px": lattice.pitch_px,
            "rotation_deg": lattice.rotation_deg,
            **_pupil(sheet, self._beam, self._metres_per_px),
        }
        notes += [] if flat else unknown_without_reference(sheet, self._found["diameter_m"])
        if warning := flat and wrong_pitch(guess, self._grid):
            notes.append(f"{warning[0].upper()}{warning[1:]}.")
        self.summary = self._found | {"notes": notes}
        self._bench = Bench.from_dict(tomllib.loads(self._text(Path.as_posix)))
        if flat and (trouble := self._trouble_with(response, image)):
            notes.append(f"The reference does not read zero against itself: {trouble}.")

    def _trouble_with(self, response: Response, image: Floats) -> str:
        grid = replace(self._grid, centre_px=self._beam.centre_px, overfilled=not self._beam.shows_edge)
        try:
            look = look_at_reference(Sensor(self._bench, response, grid, None), image)
        except UnusableFrame as problem:
            return str(problem)
        return f"its spots seem to have moved by {look.zero_px:.2f} pixels" * (look.zero_px > _ZERO_PX)

    @property
    def bench(self) -> Bench:
        """What the saved file would load as."""
        return self._bench

    def _text(self, name_of: Callable[[Path], str]) -> str:
        def line(key: str, file: Path) -> str:
            return tomli_w.dumps({key: name_of(file)}).strip()

        lattice, centre_px, frame_px = self._grid.lattice, self._beam.centre_px, self._pixels.shape[::-1]
        if self._flat:
            zero = f"{line('reference', self._frame)}  # a flat wavefront"
        else:
            offset_px = lattice.positions_px(lattice.nearest(centre_px)) - centre_px
            origin_px = centre_px + offset_px * self._metres_per_px / self._sheet.pixel_m
            zero = ideal_grid(self._sheet, self._found, tuple(origin_px), frame_px)
        if self._reading:
            zero += f"\n# How the camera's frames are read:\n{tomli_w.dumps(self._reading).strip()}"
        dark = line("dark", self._dark) if self._dark else None
        return bench_text(self._sheet, self._found, tuple(centre_px), frame_px, zero, dark)

    def save(self, path: StrPath) -> list[Path]:
        """Write the bench file, with comments. Frames that were given as arrays are saved beside it."""
        check_output(path, files_of(self._frame, self._dark))
        write_text(path, self._text(lambda file: path_in(Path(path), file)))
        return [Path(path)]

    def plot(self) -> "Figure":
        """The frame, with the spots and the pupil that were found."""
        from ..report.pictures import draw_first_look

        return draw_first_look(self._pixels.image, self._grid.spots_px, self._beam, self._sheet.shape)

    def _lines(self) -> list[str]:
        grid = "{lenslets} spots on a {grid} grid of {pitch_px:.2f} pixels, turned by {rotation_deg:z.2f} degrees."
        pupil = "The pupil is {diameter_m:.4g} m across, with an obscuration of {obscuration:.2f}."
        return [grid.format(**self._found), pupil.format(**self._found), *self.summary["notes"]]


def init_bench(
    frames: FrameSource,
    *,
    wavelength_m: float,
    pitch_m: float,
    focal_length_m: float,
    pixel_m: float,
    diameter_m: float | None = None,
    shape: str = "round",
    flat: bool = True,
    crop_px: Crop | None = None,
    dark: FrameSource | None = None,
    actuators: int | None = None,
    stroke_m: float = 1e-6,
    actuator_count: int | None = None,
    full_scale_m: float | None = None,
) -> FirstBench:
    """Describe a bench from its datasheet and one or more frames, as `lecao init` does.

    The pupil is measured as a `shape`, unless `diameter_m` is given. If the frames' wavefront is `flat` they become
    the reference; otherwise an ideal grid does. A mirror has `actuator_count` actuators in all, or `actuators` across
    a full square; `stroke_m` is its limit, and `full_scale_m` its device's range.
    """
    if shape not in _SHAPES:
        raise InputError(f"shape must be one of {', '.join(_SHAPES)}, not {shape!r}")
    if diameter_m and shape != "round":
        raise InputError("a diameter describes a round pupil; leave it out to have the other shape measured")
    if actuators and actuator_count:
        raise InputError("give the actuators across a square mirror, or their count, but not both")
    sheet = Datasheet(
        wavelength_m,
        pitch_m,
        focal_length_m,
        pixel_m,
        diameter_m,
        shape,
        crop_px,
        actuators,
        stroke_m,
        actuator_count,
        full_scale_m,
    )
    with naming_arrays():
        return FirstBench(sheet, as_file(frames, "reference") or "", as_file(dark, "dark"), flat)
