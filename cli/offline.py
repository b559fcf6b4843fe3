"""Commands that work on files."""

import itertools
import json
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from .. import offline
from ..adapters import Recording
from ..adapters.recordings.aot import export_aot
from ..adapters.recordings.results import Notation, as_json
from ..wfs import Estimate
from ..wfs.files.outputs import check_output
from ..wfs.reconstructor.readout import MAX_MAP_SIZE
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
    Threads,
    Workers,
    load_bench,
    picture_file,
    report,
)

app = typer.Typer()
PANEL = "Files"
_SHOWN = 10


class Order(StrEnum):
    """Of Zernikes."""

    noll = "noll"
    osa = "osa"
    fringe = "fringe"


class Unit(StrEnum):
    """Of Zernikes' amounts."""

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
    threads: Threads = None,
    json_output: Json = False,
) -> None:
    """Estimate the wavefront of stored frames."""
    loaded = load_bench(bench, sensor=calibration)
    picture_file(plot, loaded, frames, camera)
    notation = Notation(zernikes.value, unit.value, loaded.sh.wavelength_m)
    with (_json_frames if json_output else _table_rows)(notation) as show:
        result = offline.estimate(
            loaded,
            frames,
            camera,
            method=method,
            effort=effort,
            zernikes=zernikes.value,
            unit=unit.value,
            out=out,
            opd_size=opd_size,
            each=show,
            threads=threads,
        )
        if plot:
            from ..report.drawing import save

            save(result.plot(), plot)
    raise typer.Exit(0 if result.summary["valid_frames"] else 1)


@contextmanager
def _json_frames(notation: Notation) -> Iterator[Callable[[Estimate], None]]:
    """The object goes out whole or not at all, without being held in memory."""
    with tempfile.TemporaryFile("w+") as pending:

        def show(found: Estimate) -> None:
            pending.write((", " if pending.tell() else '{"frames": [') + json.dumps(as_json(found, notation)))

        yield show
        pending.write("]}\n")
        pending.seek(0)
        shutil.copyfileobj(pending, sys.stdout)


@contextmanager
def _table_rows(notation: Notation) -> Iterator[Callable[[Estimate], None]]:
    heading = notation.label if notation.order == "noll" else f"{notation.order} order, {notation.label}"
    digits, indices = 1 if notation.unit == "nm" else 4, itertools.count()

    def show(found: Estimate) -> None:
        if (index := next(indices)) == 0:
            print("frame " + "".join(f"{f'Z{term}':>9}" for term in notation.indices[:_SHOWN]) + f"  ({heading})")
        numbers = "".join(f"{value:9.{digits}f}" for value in notation.values(found)[:_SHOWN])
        print(f"{index:5} {numbers if found.valid else '  invalid:'}  {found.reason or found.warning}".rstrip())

    yield show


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
    """Restore wavefronts, PSFs and objects from images tied by constraints. A long series resumes."""
    restored = offline.restore(scheme, out=out, workers=workers, scheduler=scheduler)
    report(restored.summary, json_output, repr(restored))


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao study examples/study-quick.toml --out quick`")
def study(
    file: Annotated[Path, typer.Argument(metavar="STUDY", help="The study's TOML file.")],
    out: OutFolder = Path("study"),
    workers: Workers = None,
    scheduler: Scheduler = None,
    json_output: Json = False,
) -> None:
    """Sweep settings of a bench or its simulation, on Dask. A rerun computes only what is missing."""
    result = offline.study(file, out=out, workers=workers, scheduler=scheduler).summary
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
        check_output(aot, [file], ["telemetry"])
        export_aot(recording, aot)
    report(recording.summary() | ({"aot": str(aot)} if aot else {}), json_output)
