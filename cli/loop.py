"""The sensor's and the controller's processes, and their keys."""

from pathlib import Path
from typing import Annotated

import typer

from ..adapters import Network
from ..adapters.zeromq.network import Endpoints, make_keys
from ..adapters.zeromq.runtime import stop_on_signals
from ..adapters.zeromq.server import SensorServer
from ..hil import Controller
from ..hil.services.control_service import ControlService
from ..wfs.files.number_list import read_numbers
from .shared import (
    LOOP_PANEL,
    BenchFile,
    BusyPoll,
    Calibration,
    CommandsAt,
    ControlAt,
    Cpu,
    Effort,
    EffortOption,
    FramesAt,
    Insecure,
    Json,
    Keys,
    Method,
    MethodOption,
    ModesAt,
    Priority,
    SensorAt,
    begin,
    load_bench,
    report,
)

app = typer.Typer()


@app.command(rich_help_panel=LOOP_PANEL, epilog="Example: `lecao serve bench.toml --effort fast --cpu 1`")
def serve(
    bench: BenchFile,
    method: MethodOption = Method.lec,
    effort: EffortOption = Effort.realtime,
    calibration: Calibration = None,
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    control: ControlAt = Endpoints.control,
    sensor: SensorAt = Endpoints.sensor,
    follow: Annotated[bool, typer.Option(help="Use the mirror's commands, and the frames before.")] = True,
    camera: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="A slower camera's own stream.", rich_help_panel="Network")
    ] = None,
    keys: Keys = None,
    insecure: Insecure = False,
    cpu: Cpu = None,
    priority: Priority = None,
    busy_poll: BusyPoll = False,
    json_output: Json = False,
) -> None:
    """Turn frames into modes, until Ctrl-C."""
    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        ends = Endpoints(frames, modes, commands, control, sensor)
        server = SensorServer(
            load_bench(bench, sensor=calibration), method, effort, network, ends, camera, busy_poll, follow
        )
        begin(cpu, priority, f"frames from {frames}; publishing modes on {modes}")
        report(server.run(stop), json_output)


@app.command(
    rich_help_panel=LOOP_PANEL, epilog="Examples: `lecao control bench.toml`, `lecao control bench.toml --gain 0.4`"
)
def control(
    bench: BenchFile,
    gain: Annotated[
        float | None, typer.Option(min=0, max=1, help="A plain integrator with this gain, in place of the predictor.")
    ] = None,
    leak: Annotated[
        float | None,
        typer.Option(min=0, max=1, help="The share of the command that each frame forgets; 0.01 for an integrator."),
    ] = None,
    gains: Annotated[Path | None, typer.Option(help="A text file with an integrator's gain for each mode.")] = None,
    start_open: Annotated[bool, typer.Option("--open", help="Wait for `lecao ctl close`.")] = False,
    timeout_s: Annotated[float, typer.Option(min=0.001, help="Estimates this late or this far apart are stale.")] = 0.2,
    hold_on_exit: Annotated[
        bool, typer.Option("--hold-on-exit", help="Leave the mirror's shape, instead of flattening it.")
    ] = False,
    retry_s: Annotated[
        float | None,
        typer.Option(min=0, help="Close again this long after a divergence; by default wait for `lecao ctl close`."),
    ] = None,
    calibration: Calibration = None,
    recordings: Annotated[Path, typer.Option(metavar="DIR", help="Where `lecao ctl record` writes.")] = Path(),
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    control: ControlAt = Endpoints.control,
    keys: Keys = None,
    insecure: Insecure = False,
    cpu: Cpu = None,
    priority: Priority = None,
    busy_poll: BusyPoll = False,
    json_output: Json = False,
) -> None:
    """Turn modes into safe mirror commands, until Ctrl-C. By default it predicts, and tunes itself."""
    stop = stop_on_signals()
    described = load_bench(bench, mirror=calibration)
    controller = Controller(described, gain, leak)
    if gains:
        controller.set_gains(read_numbers(gains, counted=True))
    if start_open:
        controller.open()
    with Network(keys, insecure) as network:
        service = ControlService(
            bench,
            described,
            controller,
            network,
            Endpoints(frames, modes, commands, control),
            timeout_s,
            recordings,
            busy_poll,
            retry_s,
        )
        begin(cpu, priority, f"modes from {modes}; publishing commands on {commands}")
        report(service.run(stop, hold_on_exit), json_output)


@app.command(rich_help_panel=LOOP_PANEL, epilog="Example: `lecao keygen keys`")
def keygen(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the keys.")], json_output: Json = False
) -> None:
    """Make the CURVE keys that endpoints beyond this machine need."""
    report({"files": [str(file) for file in make_keys(folder)]}, json_output)
