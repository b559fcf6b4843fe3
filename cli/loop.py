"""The sensor's and the controller's processes, both in one, and their keys."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from ..adapters import Kind, Network, Publisher
from ..adapters.zeromq.network import FRAME_BACKLOG, Endpoints, LoopSubscriber, make_keys
from ..adapters.zeromq.runtime import stop_on_signals
from ..adapters.zeromq.server import FrameSource, SensorServer
from ..hil import Controller
from ..hil.services.control_service import ControlService
from ..hil.services.mirror_service import suited_to
from ..hil.services.own_camera import OwnCamera
from ..hil.services.whole_loop import run_whole_loop
from ..wfs import Bench, InputError
from ..wfs.files.number_list import read_numbers
from .logs import Level, LogFile, LogLevel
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
    FromRest,
    Insecure,
    Json,
    Keys,
    Method,
    MethodOption,
    ModesAt,
    Priority,
    SensorAt,
    Threads,
    begin,
    load_bench,
    mirror_service,
    opened,
    report,
)

app = typer.Typer()
Gain = Annotated[
    float | None, typer.Option(min=0, max=1, help="A plain integrator with this gain, in place of the predictor.")
]
Leak = Annotated[
    float | None,
    typer.Option(min=0, max=1, help="The share of the command that each frame forgets; 0.01 for an integrator."),
]
Gains = Annotated[Path | None, typer.Option(help="A text file with an integrator's gain for each mode.")]
StartOpen = Annotated[bool, typer.Option("--open", help="Wait for `lecao ctl close`.")]
Timeout = Annotated[float, typer.Option(min=0.001, help="Estimates this late or this far apart are stale.")]
HoldOnExit = Annotated[bool, typer.Option("--hold-on-exit", help="Leave the mirror's shape, instead of flattening it.")]
Retry = Annotated[
    float | None,
    typer.Option(min=0, help="Close again this long after a divergence; by default wait for `lecao ctl close`."),
]
Recordings = Annotated[Path, typer.Option(metavar="DIR", help="Where `lecao ctl record` writes.")]
Follow = Annotated[bool, typer.Option(help="Use the mirror's commands, and the frames before.")]
_DEVICES = "Devices in this process"


def _driver(what: str) -> Any:
    return typer.Option(metavar="DRIVER", help=f"Drive {what} from this process.", rich_help_panel=_DEVICES)


def _driver_option(name: str) -> Any:
    return typer.Option(f"--{name}-option", metavar="KEY=VALUE", help="A setting of it.", rich_help_panel=_DEVICES)


def _controller(
    bench: Bench, gain: float | None, leak: float | None, gains: Path | None, start_open: bool, threads: int | None
) -> Controller:
    controller = Controller(bench, gain, leak, threads=threads)
    if gains:
        controller.set_gains(read_numbers(gains, counted=True))
    if start_open:
        controller.open()
    return controller


def _unless_pinned(threads: int | None, cpu: int | None) -> int | None:
    """A loop that is given one core is not to spread over others unasked."""
    return threads or (None if cpu is None else 1)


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
    follow: Follow = True,
    camera: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="A slower camera's own stream.", rich_help_panel="Network")
    ] = None,
    keys: Keys = None,
    insecure: Insecure = False,
    cpu: Cpu = None,
    priority: Priority = None,
    busy_poll: BusyPoll = False,
    threads: Threads = None,
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Turn frames into modes, until Ctrl-C."""
    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        ends = Endpoints(frames, modes, commands, control, sensor)
        server = SensorServer(
            load_bench(bench, sensor=calibration),
            method,
            effort,
            network,
            ends,
            camera,
            follow,
            _unless_pinned(threads, cpu),
        )
        source = LoopSubscriber(network, frames, Kind.FRAME, busy=busy_poll)
        begin(cpu, priority, f"frames from {frames}; publishing modes on {modes}")
        report(server.run(source, stop), json_output)


@app.command(
    rich_help_panel=LOOP_PANEL, epilog="Examples: `lecao control bench.toml`, `lecao control bench.toml --gain 0.4`"
)
def control(
    bench: BenchFile,
    gain: Gain = None,
    leak: Leak = None,
    gains: Gains = None,
    start_open: StartOpen = False,
    timeout_s: Timeout = 0.2,
    hold_on_exit: HoldOnExit = False,
    retry_s: Retry = None,
    calibration: Calibration = None,
    recordings: Recordings = Path(),
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    control: ControlAt = Endpoints.control,
    keys: Keys = None,
    insecure: Insecure = False,
    cpu: Cpu = None,
    priority: Priority = None,
    busy_poll: BusyPoll = False,
    threads: Threads = None,
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Turn modes into safe mirror commands, until Ctrl-C. By default it predicts, and tunes itself."""
    stop = stop_on_signals()
    described = load_bench(bench, mirror=calibration)
    controller = _controller(described, gain, leak, gains, start_open, _unless_pinned(threads, cpu))
    with Network(keys, insecure) as network:
        ends = Endpoints(frames, modes, commands, control)
        service = ControlService(bench, described, controller, network, ends, timeout_s, recordings, retry_s)
        source = LoopSubscriber(network, modes, Kind.MODES, busy=busy_poll)
        begin(cpu, priority, f"modes from {modes}; publishing commands on {commands}")
        report(service.run(source, stop, hold_on_exit), json_output)


@app.command(
    rich_help_panel=LOOP_PANEL,
    epilog="Examples: `lecao loop bench.toml`, `lecao loop bench.toml --camera basler --mirror microscope`",
)
def loop(
    bench: BenchFile,
    method: MethodOption = Method.lec,
    effort: EffortOption = Effort.realtime,
    follow: Follow = True,
    gain: Gain = None,
    leak: Leak = None,
    gains: Gains = None,
    start_open: StartOpen = False,
    timeout_s: Timeout = 0.2,
    hold_on_exit: HoldOnExit = False,
    retry_s: Retry = None,
    calibration: Annotated[Path | None, typer.Option(help="The sensor's, in place of the bench's own.")] = None,
    mirror_calibration: Annotated[Path | None, typer.Option(help="The mirror's, likewise.")] = None,
    recordings: Recordings = Path(),
    camera: Annotated[str | None, _driver("the lenslets' camera")] = None,
    camera_options: Annotated[list[str] | None, _driver_option("camera")] = None,
    rate_hz: Annotated[
        float | None, typer.Option(help="Its frames a second; by default as they come.", rich_help_panel=_DEVICES)
    ] = None,
    mirror: Annotated[str | None, _driver("the deformable mirror")] = None,
    mirror_options: Annotated[list[str] | None, _driver_option("mirror")] = None,
    tip_tilt: Annotated[str | None, _driver("the tip-tilt mirror")] = None,
    tip_tilt_options: Annotated[list[str] | None, _driver_option("tip-tilt")] = None,
    from_rest: FromRest = False,
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    control: ControlAt = Endpoints.control,
    sensor: SensorAt = Endpoints.sensor,
    keys: Keys = None,
    insecure: Insecure = False,
    cpu: Cpu = None,
    priority: Priority = None,
    busy_poll: BusyPoll = False,
    threads: Threads = None,
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Turn frames into mirror commands in one process, until Ctrl-C: `serve` and `control`, with less latency."""
    stop, threads = stop_on_signals(), _unless_pinned(threads, cpu)
    devices = {"camera": (camera, camera_options or rate_hz), "mirror": (mirror, mirror_options)}
    for name, (driver, settings) in (devices | {"tip-tilt": (tip_tilt, tip_tilt_options)}).items():
        if settings and not driver:
            raise InputError(f"settings of the {name} need its driver: give --{name}")
    described = load_bench(bench, sensor=calibration, mirror=mirror_calibration)
    controller = _controller(described, gain, leak, gains, start_open, threads)
    with Network(keys, insecure) as network, ExitStack() as held:
        opened_mirrors = [
            (held.enter_context(opened("mirrors", driver, options)), driver, options, tilting)
            for driver, options, tilting in ((mirror, mirror_options, False), (tip_tilt, tip_tilt_options, True))
            if driver
        ]
        if mirror and (suited := suited_to(described, opened_mirrors[0][0])) is not described:
            described, controller = suited, _controller(suited, gain, leak, gains, start_open, threads)
        ends = Endpoints(frames, modes, commands, control, sensor)
        server = SensorServer(described, method, effort, network, ends, None, follow, threads, embedded=True)
        service = ControlService(bench, described, controller, network, ends, timeout_s, recordings, retry_s)
        mirrors = [
            mirror_service(described, device, driver, options, commands, tilting, from_rest)
            for device, driver, options, tilting in opened_mirrors
        ]
        source: FrameSource
        if camera:
            device = held.enter_context(opened("cameras", camera, camera_options))
            source = held.enter_context(OwnCamera(device, Publisher(network, frames, FRAME_BACKLOG), rate_hz))
        else:
            source = LoopSubscriber(network, frames, Kind.FRAME, busy=busy_poll)
        begin(cpu, priority, f"frames from {camera or frames}; publishing modes on {modes} and commands on {commands}")
        report(run_whole_loop(source, server, service, mirrors, stop, hold_on_exit), json_output)


@app.command(rich_help_panel=LOOP_PANEL, epilog="Example: `lecao keygen keys`")
def keygen(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the keys.")], json_output: Json = False
) -> None:
    """Make the CURVE keys that endpoints beyond this machine need."""
    report({"files": [str(file) for file in make_keys(folder)]}, json_output)
