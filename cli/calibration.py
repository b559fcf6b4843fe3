"""Commands that describe and calibrate a bench."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import offline
from ..adapters import Network
from ..adapters.zeromq.network import Endpoints
from ..adapters.zeromq.runtime import stop_on_signals
from ..report.progress import Progress
from ..wfs import InputError
from ..wfs.files.outputs import check_output
from ..wfs.frames.naming import files_of
from .shared import (
    BenchFile,
    Calibration,
    CommandsAt,
    Effort,
    EffortOption,
    FramesArgument,
    FramesAt,
    Insecure,
    Json,
    Keys,
    ModesAt,
    OutFolder,
    load_bench,
    picture_file,
    report,
)

app = typer.Typer()
_PANEL = "Calibration"


class Pattern(StrEnum):
    """How `calibrate-dm` moves the actuators."""

    hadamard = "hadamard"
    push_pull = "push-pull"


class Shape(StrEnum):
    """Of a pupil."""

    round = "round"
    ellipse = "ellipse"
    rectangle = "rectangle"


def _frames(text: str) -> Any:
    return typer.Option(metavar="FRAMES", help=text)


@app.command(
    rich_help_panel=_PANEL,
    epilog=(
        "Example: `lecao init flat.fits --wavelength-m 633e-9 --pitch-m 300e-6 --focal-length-m 18e-3 --pixel-m 7.4e-6`"
    ),
)
def init(
    frame: Annotated[
        str, typer.Argument(metavar="FRAMES", help="One or more frames, of a flat wavefront if you have one.")
    ],
    wavelength_m: Annotated[float, typer.Option(help="Of the light.")],
    pitch_m: Annotated[float, typer.Option(help="Of the lenslets.")],
    focal_length_m: Annotated[float, typer.Option(help="Of the lenslets.")],
    pixel_m: Annotated[float, typer.Option(help="Of the detector, binning included.")],
    diameter_m: Annotated[
        float | None, typer.Option(help="Of the pupil at the lenslets; by default it is measured.")
    ] = None,
    shape: Annotated[Shape, typer.Option(help="Of the pupil that is measured.")] = Shape.round,
    flat: Annotated[
        bool,
        typer.Option("--flat/--not-flat", help="If the wavefront is not flat, an ideal grid replaces the reference."),
    ] = True,
    crop_px: Annotated[
        tuple[int, int, int, int] | None, typer.Option(metavar="X Y W H", help="Use only this part of every frame.")
    ] = None,
    dark: Annotated[str | None, _frames("Dark frames.")] = None,
    actuators: Annotated[int | None, typer.Option(help="Across the deformable mirror, if it is a full square.")] = None,
    actuator_count: Annotated[int | None, typer.Option(help="In all, for a mirror of any layout.")] = None,
    full_scale_m: Annotated[float | None, typer.Option(help="The surface at the ends of the device's range.")] = None,
    stroke_m: Annotated[float, typer.Option(help="The limit on the mirror's surface, either way.")] = 1e-6,
    out: Annotated[Path, typer.Option(help="The new file.")] = Path("bench.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    json_output: Json = False,
) -> None:
    """Write a commented bench file from datasheet numbers and a frame."""
    if out.exists() and not force:
        raise InputError(f"{out} exists already; give another --out, or --force")
    check_output(out, files_of(frame, dark))
    found = offline.init_bench(
        frame,
        wavelength_m=wavelength_m,
        pitch_m=pitch_m,
        focal_length_m=focal_length_m,
        pixel_m=pixel_m,
        diameter_m=diameter_m,
        shape=shape.value,
        flat=flat,
        crop_px=crop_px,
        dark=dark,
        actuators=actuators,
        stroke_m=stroke_m,
        actuator_count=actuator_count,
        full_scale_m=full_scale_m,
    )
    found.save(out)
    result = found.summary | {"file": str(out)}
    notes = result["notes"]
    report(result if json_output else result | {"notes": []}, json_output)
    if notes and not json_output:
        print("\n".join(notes))


@app.command(
    rich_help_panel=_PANEL, epilog="Example: `lecao calibrate bench.toml --reference flat.fits --darks darks.fits`"
)
def calibrate(
    bench: BenchFile,
    reference: Annotated[str | None, _frames("Frames of a flat wavefront; by default sh.reference.")] = None,
    darks: Annotated[str | None, _frames("Frames without light; by default sh.dark.")] = None,
    flats: Annotated[str | None, _frames("Frames of the evenly lit detector; by default sh.flat.")] = None,
    frames: Annotated[
        str | None, _frames("A series of aberrated frames, to try the result on, and for the camera.")
    ] = None,
    camera: Annotated[str | None, _frames("The camera's frames, one for each of --frames.")] = None,
    known: Annotated[str | None, _frames("Frames of a known tilt or defocus, which fix the scale.")] = None,
    known_tilt_rad: Annotated[
        float | None, typer.Option(help="Their tilt from the reference's, at the lenslets.")
    ] = None,
    known_defocus_m: Annotated[float | None, typer.Option(help="Or their defocus: Z4, RMS.")] = None,
    out: OutFolder = Path("calibrated"),
    json_output: Json = False,
) -> None:
    """Measure the sensor: detector, grid, pupil, spots and camera."""
    result = offline.calibrate(
        bench,
        reference=reference,
        darks=darks,
        flats=flats,
        frames=frames,
        camera=camera,
        known=known,
        known_tilt_rad=known_tilt_rad,
        known_defocus_m=known_defocus_m,
        out=out,
    )
    _, calibrated, page = result.summary["files"]
    report(result.summary, json_output, f"{result}\nUse {calibrated} from now on. Report: {page}")


@app.command(rich_help_panel=_PANEL, epilog="Example: `lecao check calibrated/bench.toml frames.fits`")
def check(
    bench: BenchFile,
    frames: FramesArgument,
    effort: EffortOption = Effort.converged,
    count: Annotated[int, typer.Option(min=1, max=1000, help="The most frames to use.")] = 16,
    plot: Annotated[Path, typer.Option(help="The picture.")] = Path("check.png"),
    calibration: Calibration = None,
    json_output: Json = False,
) -> None:
    """Tell what the fit gains over centroids on your own frames, and what limits it."""
    loaded = load_bench(bench, sensor=calibration)
    picture_file(plot, loaded, frames)
    result = offline.check(loaded, frames, effort=effort, count=count)
    if result.summary["valid_frames"]:
        result.save(plot)
        report(result.summary | {"picture": str(plot)}, json_output, f"{result}\nPicture: {plot}")
    else:
        report(result.summary, json_output, str(result))
    raise typer.Exit(0 if result.passed else 1)


@app.command(
    "calibrate-dm",
    rich_help_panel=_PANEL,
    epilog="Example: `lecao calibrate-dm calibrated/bench.toml --pattern hadamard`",
)
def calibrate_dm(
    bench: BenchFile,
    pattern: Annotated[Pattern, typer.Option(help="All actuators at once, or one at a time.")] = Pattern.hadamard,
    amplitude_m: Annotated[
        float | None, typer.Option(min=1e-12, help="Of the surface; by default λ/30, or λ/12 for push-pull.")
    ] = None,
    average: Annotated[int, typer.Option(min=1, help="Frames for each shape.")] = 1,
    out: OutFolder = Path("calibrated"),
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    keys: Keys = None,
    insecure: Insecure = False,
    json_output: Json = False,
) -> None:
    """Measure the mirror. Run it in place of `lecao control`, with the frames and `lecao serve` running."""
    from ..hil.services.mirror_calibration import calibrate_mirror

    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        ends = Endpoints(frames=frames, modes=modes, commands=commands)
        report(
            calibrate_mirror(bench, out, network, ends, pattern.value, amplitude_m, average, stop, Progress()),
            json_output,
        )
