"""The commented text of a first bench file."""

from dataclasses import dataclass
from typing import Any

from ..wfs.bench.description import Crop
from ..wfs.files.settings import Pair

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
pitch_m = {pitch_m}  # the frame shows a {grid} grid of {pitch_px:.2f} pixels, turned by {rotation_deg:z.2f} degrees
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
{size}
stroke_m = {stroke_m}  # the most that lecao may ask of the surface, either way: check this against the datasheet
{full_scale}  # the surface at the ends of the device's own range
# slew_m = 1e-7  # the most that an actuator may move in one command
# neighbour_m = 5e-7  # the most that neighbours may differ"""
_IDEAL_GRID = """\
# There is no flat reference, so wavefronts are measured against an ideal grid. What that leaves unknown:
{unknown}
grid = "{grid}"
rotation_deg = {rotation_deg:.3f}
grid_origin_px = [{x:.2f}, {y:.2f}]
frame_px = [{columns}, {rows}]"""
_BEST_DEFOCUS = 1.5
"""In λ/pitch², as a change of 1/distance: half a radian RMS."""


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
    actuator_count: int | None = None
    full_scale_m: float | None = None


def unknown_without_reference(sheet: Datasheet, diameter_m: float) -> list[str]:
    """What an ideal grid cannot tell."""
    defocus_nm = 1e6 * diameter_m**2 / (16 * 3**0.5 * sheet.focal_length_m)
    return [
        "Tilt is measured from this frame's, whatever that was.",
        f"Each 0.1% by which pitch_m / pixel_m is wrong reads as {defocus_nm:.0f} nm of defocus.",
        "The array's own errors, and those of the optics before it, read as wavefront.",
    ]


def _outline(sheet: Datasheet, found: dict[str, Any]) -> str:
    if "shape" not in found:
        source = "as given" if sheet.diameter_m else "measured from the frame"
        return f"diameter_m = {found['diameter_m']}  # at the lenslets; {source}"
    size = f"size_m = {found['size_m']}  # at the lenslets; measured from the frame"
    return f'shape = "{found["shape"]}"\n{size}\nangle_deg = {found["angle_deg"]:.2f}'


def ideal_grid(sheet: Datasheet, found: dict[str, Any], origin_px: Pair, frame_px: tuple[int, int]) -> str:
    """The lines that stand in for a reference."""
    listed = "\n".join(f"# - {line}" for line in unknown_without_reference(sheet, found["diameter_m"]))
    (x, y), (columns, rows) = origin_px, frame_px
    return _IDEAL_GRID.format(**found, unknown=listed, x=x, y=y, rows=rows, columns=columns)


def bench_text(
    sheet: Datasheet, found: dict[str, Any], centre_px: Pair, frame_px: tuple[int, int], zero: str, dark: str | None
) -> str:
    """`found` is what the frame showed. `zero` are the lines that define a flat wavefront, and `dark` the dark's."""
    size = f"count = {sheet.actuator_count or 97}  # in the device's order; lecao calibrate-dm finds where they are"
    mirror = _MIRROR.format(
        size=f"actuators = {sheet.actuators}  # across a square mirror" if sheet.actuators else size,
        stroke_m=sheet.stroke_m,
        full_scale=f"full_scale_m = {sheet.full_scale_m}" if sheet.full_scale_m else "# full_scale_m = 3e-6",
    )
    if not (sheet.actuators or sheet.actuator_count):
        mirror = "\n".join(line if line.startswith("#") else f"# {line}" for line in mirror.splitlines())
    power = 1 / sheet.focal_length_m
    return _TEMPLATE.format(
        **(vars(sheet) | found),
        outline=_outline(sheet, found),
        x=centre_px[0],
        y=centre_px[1],
        zero=zero,
        dark=dark or '# dark = "dark.fits"',
        crop=f"{'' if sheet.crop_px else '# '}crop_px = {list(sheet.crop_px or (0, 0, *frame_px))}",
        defocused_m=1 / max(power - _BEST_DEFOCUS * sheet.wavelength_m / sheet.pitch_m**2, power / 2),
        dm=mirror,
    )
