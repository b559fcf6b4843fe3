"""Commands that watch a running loop."""

from pathlib import Path
from typing import Annotated

import typer

from ..adapters import Network, Recording
from ..adapters.recordings import telemetry
from ..adapters.zeromq.network import Endpoints
from ..adapters.zeromq.runtime import stop_on_signals
from .logs import Level, LogFile, LogLevel, log
from .shared import (
    LOOP_PANEL,
    BenchFile,
    Calibration,
    CommandsAt,
    ControlAt,
    FramesAt,
    Insecure,
    Json,
    Keys,
    ModesAt,
    Port,
    SensorAt,
    TruthAt,
    announce,
    load_bench,
    report,
)

app = typer.Typer()


@app.command(rich_help_panel=LOOP_PANEL, epilog="Example: `lecao record bench.toml --out night1.lecao`")
def record(
    bench: BenchFile,
    out: Annotated[Path, typer.Option(help="A new file.", show_default=False)],
    calibration: Calibration = None,
    mirror_calibration: Annotated[Path | None, typer.Option(help="The mirror's, in place of the bench's own.")] = None,
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    keys: Keys = None,
    insecure: Insecure = False,
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Record a loop's frames, modes, commands and timing, until Ctrl-C."""
    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        telemetry.record(
            out,
            load_bench(bench, sensor=calibration, mirror=mirror_calibration),
            network,
            Endpoints(frames, modes, commands),
            stop,
            lambda: log.info("recording to %s", out),
        )
    report(Recording(out).summary(), json_output)


@app.command(rich_help_panel=LOOP_PANEL, epilog="Example: `lecao view bench.toml --port 8650`")
def view(
    bench: BenchFile,
    port: Port = 8650,
    calibration: Calibration = None,
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    truth: TruthAt = Endpoints.truth,
    control: ControlAt = Endpoints.control,
    sensor: SensorAt = Endpoints.sensor,
    keys: Keys = None,
    insecure: Insecure = False,
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Serve a live page of the loop on loopback, until Ctrl-C."""
    from ..hil.view.server import serve_view

    stop, ends = stop_on_signals(), Endpoints(frames, modes, commands, control, sensor, truth)
    with Network(keys, insecure) as network:
        serve_view(
            load_bench(bench, sensor=calibration), network, ends, port, stop, lambda url: announce(url, json_output)
        )
