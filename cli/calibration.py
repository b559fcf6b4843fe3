"""Commands that describe and calibrate a bench."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ..adapters import Network
from ..adapters.network import Endpoints
from ..adapters.runtime import stop_on_signals
from ..hil.progress import Progress
from ..wfs import InputError
from .shared import BenchFile, CommandsAt, Insecure, Json, Keys, ModesAt, OutFolder, report

app = typer.Typer()
_PANEL = "Calibration"


class Pattern(StrEnum):
    hadamard = "hadamard"
    push_pull = "push-pull"


def _frames(text: str) -> Any:
    return typer.Option(metavar="FRAMES", help=text)


@app.command(
    rich_help_panel=_PANEL,
    epilog=(
        "Example: `lecao init flat.fits --wavelength-m 633e-9 --pitch-m 300e-6 --focal-length-m 18e-3 --pixel-m 7.4e-6`"
    ),
)
def init(
    frame: Annotated[str, typer.Argument(metavar="FRAMES", help="One or more frames of a flat wavefront.")],
    wavelength_m: Annotated[float, typer.Option(help="Of the light.")],
    pitch_m: Annotated[float, typer.Option(help="Of the lenslets.")],
    focal_length_m: Annotated[float, typer.Option(help="Of the lenslets.")],
    pixel_m: Annotated[float, typer.Option(help="Of the detector, binning included.")],
    diameter_m: Annotated[
        float | None, typer.Option(help="Of the pupil at the lenslets; by default it is measured.")
    ] = None,
    dark: Annotated[str | None, _frames("Dark frames.")] = None,
    actuators: Annotated[int | None, typer.Option(help="Across the deformable mirror, if there is one.")] = None,
    stroke_m: Annotated[float, typer.Option(help="Of the mirror's surface, either way from flat.")] = 1e-6,
    out: Annotated[Path, typer.Option(help="The new file.")] = Path("bench.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    json_output: Json = False,
) -> None:
    """Write a commented bench file from datasheet numbers and a frame."""
    from ..hil.first_bench import write_first_bench

    if out.exists() and not force:
        raise InputError(f"{out} exists already; give another --out, or --force")
    datasheet = {"wavelength_m": wavelength_m, "pitch_m": pitch_m, "focal_length_m": focal_length_m, "pixel_m": pixel_m}
    report(write_first_bench(out, frame, dark, datasheet, diameter_m, actuators, stroke_m), json_output)


@app.command(
    rich_help_panel=_PANEL, epilog="Example: `lecao calibrate bench.toml --reference flat.fits --darks darks.fits`"
)
def calibrate(
    bench: BenchFile,
    reference: Annotated[str | None, _frames("Frames of a flat wavefront; by default sh.reference.")] = None,
    darks: Annotated[str | None, _frames("Frames without light; by default sh.dark.")] = None,
    flats: Annotated[str | None, _frames("Frames of the evenly lit detector; by default sh.flat.")] = None,
    frames: Annotated[
        str | None, _frames("A series of aberrated frames, for the camera and the sign of the defocus.")
    ] = None,
    camera: Annotated[str | None, _frames("The camera's frames, one for each of --frames.")] = None,
    out: OutFolder = Path("calibrated"),
    json_output: Json = False,
) -> None:
    """Measure the sensor: detector, grid, pupil, spots and camera."""
    from ..hil.sensor_calibration import calibrate_to_files

    result = calibrate_to_files(
        bench, out, Progress(), reference=reference, darks=darks, flats=flats, frames=frames, camera=camera
    )
    lines = [
        f"{name:34}{entry['value']:{'' if isinstance(entry['value'], str) else '.5g'}}"
        + (f" ± {entry['error']:.2g}" if entry["error"] else "")
        for name, entry in result["parameters"].items()
    ]
    report(
        result,
        json_output,
        "\n".join([*lines, *result["notes"], f"Use {result['files'][1]} from now on. Report: {result['files'][2]}"]),
    )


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
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    keys: Keys = None,
    insecure: Insecure = False,
    json_output: Json = False,
) -> None:
    """Measure the mirror. Run it in place of `lecao control`, with the frames and `lecao serve` running."""
    from ..hil.mirror_calibration import calibrate_mirror

    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        ends = Endpoints(modes=modes, commands=commands)
        report(
            calibrate_mirror(bench, out, network, ends, pattern.value, amplitude_m, average, stop, Progress()),
            json_output,
        )
