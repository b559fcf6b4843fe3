"""`lecao init`: a commented bench file from a datasheet and one frame."""

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..wfs import Bench, Frames, InputError
from ..wfs.bench.description import Crop
from ..wfs.bench.detector import Pixels, Response, mean_frame
from ..wfs.calibration.geometry import fit_beam
from ..wfs.errors import UnusableFrame
from ..wfs.files.storage import write_text
from ..wfs.spots.illumination import Beam
from ..wfs.survey.reference import Reference, find_grid
from .sources import agreeing

_TEMPLATE = """\
# A lecao bench. Lengths are in metres, and paths are relative to this file.
# `lecao calibrate` measures what is uncertain here, and more.

[pupil]
{outline}
obscuration = {obscuration:.3f}  # of the diameter
# center_px = [{x:.2f}, {y:.2f}]  # [x, y]; without it, the pupil is found in each series of frames
# mask = "pupil.png"  # for any other shape

[sh]
wavelength_m = {wavelength_m}
pitch_m = {pitch_m}  # the frame shows a {grid} grid of {pitch_px:.2f} pixels, turned by {rotation_deg:.2f} degrees
focal_length_m = {focal_length_m}
pixel_m = {pixel_m}
{zero}
{dark}
{crop}  # [x, y, width, height]
# detector_distance_m = {defocused_m:.4g}  # if out of focus; this much would let the fit see the most
# coherent = true  # for a laser, whose spots interfere
# gain_e_per_adu = 1.0
# read_noise_e = 1.0

# [source]
# kind = "unknown"  # an extended scene, or a long exposure's blur

# [modes]
# basis = "zernike"  # or kl, dm, or a file of your own
# count = 65

{dm}
"""
_MIRROR = """\
[dm]
actuators = {actuators}  # across a square mirror
stroke_m = {stroke_m}  # of the surface, either way from flat: check this against the datasheet
# slew_m = 1e-7  # the most that an actuator may move in one command
# neighbour_m = 5e-7  # the most that neighbours may differ"""
_IDEAL_GRID = """\
# There is no flat reference, so wavefronts are measured against an ideal grid. What that leaves unknown:
{unknown}
grid = "{grid}"
rotation_deg = {rotation_deg:.3f}
grid_origin_px = [{x:.2f}, {y:.2f}]
frame_px = [{columns}, {rows}]"""
_CLEARLY_BETTER_SHAPE = 0.5
"""Of a circle's scatter."""


@dataclass(frozen=True)
class Datasheet:
    """What the user says of the bench. The frame shows the rest."""

    wavelength_m: float
    pitch_m: float
    focal_length_m: float
    pixel_m: float
    diameter_m: float | None = None
    shape: str = "round"
    crop_px: Crop | None = None
    actuators: int | None = None
    stroke_m: float = 1e-6


def _unknown_without_reference(sheet: Datasheet, diameter_m: float) -> list[str]:
    defocus_nm = 1e6 * diameter_m**2 / (16 * 3**0.5 * sheet.focal_length_m)
    return [
        "Tilt is measured from this frame's, whatever that was.",
        f"Each 0.1% by which pitch_m / pixel_m is wrong reads as {defocus_nm:.0f} nm of defocus.",
        "The array's own errors, and those of the optics before it, read as wavefront.",
    ]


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
        others = {other: fit_beam(grid, pixels, other) for other in ("ellipse", "rectangle")}
        best = min(others, key=lambda other: others[other].scatter)
        if beam.scatter > 0.03 and others[best].scatter < _CLEARLY_BETTER_SHAPE * beam.scatter:
            notes.append(f"The light is not round; --shape {best} would describe it better.")
    return beam


def _outline(sheet: Datasheet, beam: Beam, metres_per_px: float) -> tuple[str, dict[str, Any]]:
    """The pupil's lines in the file, and the same as values."""
    width, height = (float(f"{side:.5g}") for side in beam.size_px * metres_per_px)
    if sheet.diameter_m or sheet.shape == "round":
        diameter_m, source = sheet.diameter_m or width, "as given" if sheet.diameter_m else "measured from the frame"
        return f"diameter_m = {diameter_m}  # at the lenslets; {source}", {"diameter_m": diameter_m}
    lines = f'shape = "{sheet.shape}"\nsize_m = [{width}, {height}]  # at the lenslets; measured from the frame'
    diameter_m = float(np.hypot(width, height)) if sheet.shape == "rectangle" else max(width, height)
    found = {"diameter_m": diameter_m, "shape": sheet.shape, "size_m": [width, height], "angle_deg": beam.angle_deg}
    return f"{lines}\nangle_deg = {beam.angle_deg:.2f}", found


def write_first_bench(path: Path, frame: str, dark: str | None, sheet: Datasheet, flat: bool = True) -> dict[str, Any]:
    """`flat` says whether the frame's wavefront is, so that it can be the reference."""
    if sheet.diameter_m and sheet.shape != "round":
        raise InputError("a diameter describes a round pupil; leave it out to have the other shape measured")
    numbers = {key: getattr(sheet, key) for key in ("wavelength_m", "pitch_m", "focal_length_m", "pixel_m")}
    sh = {**numbers, "reference": frame, "dark": dark, "crop_px": sheet.crop_px}
    bench = agreeing(
        Bench.from_dict({"pupil": {"diameter_m": sheet.diameter_m or 10 * sheet.pitch_m}, "sh": sh}), frame
    )
    response, image, notes = Response.described(bench.sh), mean_frame(frame, bench.sh.crop_px), list[str]()
    response.check_shape(image.shape, frame)
    try:
        grid, pixels = find_grid(bench, response, image, len(Frames(frame)))
    except UnusableFrame as problem:
        raise InputError(f"{frame} cannot serve as a reference: {problem}") from problem
    lattice, beam = grid.lattice, _beam(grid, pixels, sheet.shape, notes)
    # A defocus stretches the spots, and the light with them, but not the array.
    metres_per_px = sheet.pixel_m if flat else sheet.pitch_m / lattice.pitch_px
    outline, pupil = _outline(sheet, beam, metres_per_px)
    found = {
        "grid": "hexagonal" if lattice.hexagonal else "square",
        "lenslets": len(grid.indices),
        "pitch_px": lattice.pitch_px,
        "rotation_deg": lattice.rotation_deg,
        **pupil,
        "obscuration": min(beam.shadow_px * metres_per_px / pupil["diameter_m"], 0.85),
    }

    def file_line(key: str, name: str) -> str:
        return tomli_w.dumps({key: Path(os.path.relpath(name, path.absolute().parent)).as_posix()}).strip()

    zero = f"{file_line('reference', frame)}  # a flat wavefront"
    if not flat:
        unknown = _unknown_without_reference(sheet, pupil["diameter_m"])
        x, y = (
            beam.centre_px
            + (lattice.positions_px(lattice.nearest(beam.centre_px)) - beam.centre_px) * metres_per_px / sheet.pixel_m
        )
        listed = "\n".join(f"# - {line}" for line in unknown)
        zero = _IDEAL_GRID.format(**found, unknown=listed, x=x, y=y, rows=image.shape[0], columns=image.shape[1])
        notes += unknown
    mirror = _MIRROR.format(actuators=sheet.actuators or 12, stroke_m=sheet.stroke_m)
    crop_px, nearest_m = bench.sh.crop_px, 0.5 / sheet.focal_length_m
    text = _TEMPLATE.format(
        **numbers,
        **found,
        outline=outline,
        x=beam.centre_px[0],
        y=beam.centre_px[1],
        zero=zero,
        dark=file_line("dark", dark) if dark else '# dark = "dark.fits"',
        crop=f"{'' if crop_px else '# '}crop_px = {list(crop_px or (0, 0, *image.shape[::-1]))}",
        defocused_m=1 / max(1 / sheet.focal_length_m - 1.5 * sheet.wavelength_m / sheet.pitch_m**2, nearest_m),
        dm=mirror
        if sheet.actuators
        else "\n".join(line if line.startswith("#") else f"# {line}" for line in mirror.splitlines()),
    )
    Bench.from_dict(tomllib.loads(text))
    write_text(path, text)
    return found | {"notes": notes, "file": str(path)}
