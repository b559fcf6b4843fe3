"""`lecao init`: a commented bench file from a datasheet and one frame."""

import os
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from ..wfs import Bench, Frames, InputError
from ..wfs.calibration.geometry import fit_pupil
from ..wfs.detector import Response
from ..wfs.errors import UnusableFrame
from ..wfs.reference import clear_image, find_grid
from ..wfs.storage import write_text

_TEMPLATE = """\
# A lecao bench. Lengths are in metres, and paths are relative to this file.
# `lecao calibrate` measures what is uncertain here, and more.

[pupil]
diameter_m = {diameter_m:.5g}  # at the lenslets; {diameter_from}
obscuration = {obscuration:.3f}  # of the diameter
# center_px = [{x:.2f}, {y:.2f}]  # [x, y]; without it, the pupil is found in each series of frames

[sh]
wavelength_m = {wavelength_m}
pitch_m = {pitch_m}  # the frame shows a {grid} grid of {pitch_px:.2f} pixels, turned by {rotation_deg:.2f} degrees
focal_length_m = {focal_length_m}
pixel_m = {pixel_m}
{reference}  # a flat wavefront
{dark}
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


def write_first_bench(
    path: Path,
    frame: str,
    dark: str | None,
    datasheet: dict[str, float],
    diameter_m: float | None,
    actuators: int | None,
    stroke_m: float,
) -> dict[str, Any]:
    sh = {**datasheet, "reference": frame, **({"dark": dark} if dark else {})}
    bench = Bench.from_dict({"pupil": {"diameter_m": diameter_m or 10 * datasheet["pitch_m"]}, "sh": sh})
    response, image = Response.described(bench.sh), Frames(frame).mean()
    response.check_shape(image.shape, frame)
    try:
        pixels = clear_image(bench, response, image)
        grid = find_grid(bench, pixels)
    except UnusableFrame as problem:
        raise InputError(f"{frame} cannot serve as a reference: {problem}") from problem
    x, y, diameter_px, obscuration = fit_pupil(grid, pixels)[0].tolist()
    found = {
        "grid": "hexagonal" if grid.lattice.hexagonal else "square",
        "lenslets": len(grid.indices),
        "pitch_px": grid.lattice.pitch_px,
        "rotation_deg": grid.lattice.rotation_deg,
        "diameter_m": diameter_m or diameter_px * bench.sh.pixel_m,
        "obscuration": obscuration,
    }

    def file_line(key: str, name: str) -> str:
        return tomli_w.dumps({key: Path(os.path.relpath(name, path.absolute().parent)).as_posix()}).strip()

    mirror = _MIRROR.format(actuators=actuators or 12, stroke_m=stroke_m)
    focal_length = bench.sh.focal_length_m
    text = _TEMPLATE.format(
        **datasheet,
        **found,
        diameter_from="as given" if diameter_m else "measured from the frame",
        x=x,
        y=y,
        reference=file_line("reference", frame),
        dark=file_line("dark", dark) if dark else '# dark = "dark.fits"',
        defocused_m=1 / max(1 / focal_length - 1.5 * bench.sh.wavelength_m / bench.sh.pitch_m**2, 0.5 / focal_length),
        dm=mirror
        if actuators
        else "\n".join(line if line.startswith("#") else f"# {line}" for line in mirror.splitlines()),
    )
    Bench.from_dict(tomllib.loads(text))
    write_text(path, text)
    return found | {"file": str(path)}
