"""Commands that work on files."""

import json
import shutil
import sys
import tempfile
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..adapters import Recording
from ..adapters.recordings.aot import export_aot
from ..adapters.recordings.results import Notation, as_json
from ..offline.estimates import estimate_all
from ..report.progress import Progress
from ..wfs import InputError, Scheme
from ..wfs.realtime.readout import MAX_MAP_SIZE
from .shared import (
    BenchFile,
    Calibration,
    Effort,
    EffortOption,
    FramesArgument,
    Json,
    Method,
    MethodOption,
    OutFolder,
    Scheduler,
    Workers,
    load_bench,
    picture_file,
    report,
)

app = typer.Typer()
PANEL = "Files"
_SHOWN = 10


class Order(StrEnum):
    noll = "noll"
    osa = "osa"
    fringe = "fringe"


class Unit(StrEnum):
    nm = "nm"
    um = "um"
    waves = "waves"


@app.command(
    rich_help_panel=PANEL, epilog="Example: `lecao estimate bench.toml frames.fits --out result.npz --plot first.png`"
)
def estimate(
    bench: BenchFile,
    frames: FramesArgument,
    camera: Annotated[str | None, typer.Option(metavar="FRAMES", help="The camera's frames, one for each.")] = None,
    method: MethodOption = Method.lec,
    effort: EffortOption = Effort.converged,
    opd_size: Annotated[
        int, typer.Option(min=1, max=MAX_MAP_SIZE, help="The side of the wavefront maps in --out.")
    ] = 64,
    out: Annotated[Path | None, typer.Option(help="Results: .npz, .fits or .csv.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="A picture of the first frame's spots, wavefront and Zernikes.")
    ] = None,
    zernikes: Annotated[Order, typer.Option(help="Their order: Noll's, OSA/ANSI or Fringe.")] = Order.noll,
    unit: Annotated[Unit, typer.Option(help="Of the Zernikes.")] = Unit.nm,
    calibration: Calibration = None,
    json_output: Json = False,
) -> None:
    """Estimate the wavefront of stored frames."""
    if out and out.exists() and out.resolve() in [Path(name).resolve() for name in (frames, camera or frames)]:
        raise InputError(f"--out would overwrite the frames in {out}")
    loaded = load_bench(bench, sensor=calibration)
    notation = Notation(zernikes.value, unit.value, loaded.sh.wavelength_m)
    estimates = estimate_all(
        loaded,
        frames,
        camera,
        method,
        effort,
        out,
        opd_size,
        picture_file(plot),
        Progress(),
        notation,
    )
    valid = 0
    if json_output:
        # The object goes out whole or not at all, without being held in memory.
        with tempfile.TemporaryFile("w+") as pending:
            for index, result in enumerate(estimates):
                valid += result.valid
                pending.write((", " if index else '{"frames": [') + json.dumps(as_json(result, notation)))
            pending.write("]}\n")
            pending.seek(0)
            shutil.copyfileobj(pending, sys.stdout)
    else:
        heading = notation.label if zernikes is Order.noll else f"{zernikes.value} order, {notation.label}"
        digits = 1 if unit is Unit.nm else 4
        for index, result in enumerate(estimates):
            valid += result.valid
            if index == 0:
                print("frame " + "".join(f"{f'Z{term}':>9}" for term in notation.indices[:_SHOWN]) + f"  ({heading})")
            numbers = (
                "".join(f"{value:9.{digits}f}" for value in notation.values(result)[:_SHOWN])
                if result.valid
                else "  invalid:"
            )
            print(f"{index:5} {numbers}  {result.reason or result.warning}".rstrip())
    raise typer.Exit(0 if valid else 1)


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao restore scheme.toml --out restored`")
def restore(
    scheme: Annotated[
        Path, typer.Argument(metavar="SCHEME", help="The scheme's TOML file; `lecao demo pds` writes one.")
    ],
    out: OutFolder = Path("restored"),
    workers: Workers = None,
    scheduler: Scheduler = None,
    json_output: Json = False,
) -> None:
    """Restore wavefronts, PSFs and objects from images tied by constraints."""
    from ..offline.restoration.restoring import restore_to_files

    report(restore_to_files(Scheme.load(scheme), out, Progress(), workers, scheduler)[0], json_output)


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao study examples/study-quick.toml --out quick`")
def study(
    file: Annotated[Path, typer.Argument(metavar="STUDY", help="The study's TOML file.")],
    out: OutFolder = Path("study"),
    workers: Workers = None,
    scheduler: Scheduler = None,
    json_output: Json = False,
) -> None:
    """Sweep settings of a bench or its simulation, on Dask. A rerun computes only what is missing."""
    from ..offline.studies.running import run_study

    result = run_study(file, out, workers, scheduler, Progress())
    report(result, json_output)
    raise typer.Exit(0 if result["failed"] < result["cases"] else 1)


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao telemetry night1.lecao --aot night1.fits`")
def telemetry(
    file: Annotated[Path, typer.Argument(metavar="RECORDING", help="A file from `lecao record`.")],
    aot: Annotated[Path | None, typer.Option(help="Export to this FITS file, in the AOT standard.")] = None,
    json_output: Json = False,
) -> None:
    """Count a recording's messages and gaps, and export it."""
    recording = Recording(file)
    if aot:
        export_aot(recording, aot)
    report(recording.summary() | ({"aot": str(aot)} if aot else {}), json_output)
