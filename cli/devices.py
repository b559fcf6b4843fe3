"""Commands that join cameras, mirrors and other frameworks to a loop."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..adapters import Kind, Network, Publisher
from ..adapters.drivers.interface import survey_drivers
from ..adapters.frameworks.pyrtc_bridge import PyrtcBridge
from ..adapters.zeromq.freshness import STALE_S, FreshSubscriber
from ..adapters.zeromq.network import FRAME_BACKLOG, Endpoints
from ..adapters.zeromq.runtime import settle, stop_on_signals
from ..hil.services import cameras
from ..hil.services.mirror_service import suited_to
from ..wfs.bench.limits import Limits
from .logs import Level, LogFile, LogLevel, log
from .shared import (
    LOOP_PANEL,
    BenchFile,
    Calibration,
    CommandsAt,
    Effort,
    EffortOption,
    FramesAt,
    FromRest,
    Insecure,
    Json,
    Keys,
    Method,
    MethodOption,
    load_bench,
    mirror_service,
    opened,
    report,
)

app = typer.Typer()
Driver = Annotated[str, typer.Argument(metavar="DRIVER", help="An installed driver; lecao devices lists them.")]
DriverOptions = Annotated[
    list[str] | None, typer.Option("--option", metavar="KEY=VALUE", help="A setting of the driver.")
]
_PANEL = "Cameras and mirrors"


@app.command(rich_help_panel=LOOP_PANEL, epilog="Example: `lecao replay frames.fits --rate-hz 200 --repeat 0`")
def replay(
    source: Annotated[
        str, typer.Argument(metavar="FRAMES", help="An image file, a folder, a quoted glob or a recording.")
    ],
    rate_hz: Annotated[float, typer.Option(help="Frames a second.")] = 100.0,
    repeat: Annotated[int, typer.Option(min=0, help="How many times; 0 means until Ctrl-C.")] = 1,
    frames: FramesAt = Endpoints.frames,
    keys: Keys = None,
    insecure: Insecure = False,
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Publish stored frames as a camera would."""
    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        publisher = Publisher(network, frames, FRAME_BACKLOG)
        stop.wait(cameras.JOIN_S)
        report(
            cameras.publish_frames(
                cameras.repeated(lambda: cameras.stored_frames(source), repeat), publisher, rate_hz, stop
            ),
            json_output,
        )


@app.command(
    rich_help_panel=LOOP_PANEL,
    epilog="Example: `lecao camera microscope --option device=microscope.simulators:SimulatedCamera`",
)
def camera(
    driver: Driver,
    options: DriverOptions = None,
    rate_hz: Annotated[float | None, typer.Option(help="Frames a second; by default as fast as they come.")] = None,
    frames: FramesAt = Endpoints.frames,
    keys: Keys = None,
    insecure: Insecure = False,
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Publish a camera's frames, until Ctrl-C."""
    stop = stop_on_signals()
    with Network(keys, insecure) as network, opened("cameras", driver, options) as device:
        report(
            cameras.publish_frames(
                cameras.camera_frames(device, stop), Publisher(network, frames, FRAME_BACKLOG), rate_hz, stop
            ),
            json_output,
        )


@app.command(
    rich_help_panel=LOOP_PANEL,
    epilog=(
        "Example: `lecao mirror bench.toml microscope --option "
        "device=microscope.simulators:SimulatedDeformableMirror --option n_actuators=121`"
    ),
)
def mirror(
    bench: BenchFile,
    driver: Driver,
    options: DriverOptions = None,
    timeout_s: Annotated[float, typer.Option(min=0.001, help="Ramp to flat after this long without a command.")] = 2.0,
    stale_s: Annotated[float, typer.Option(min=0.001, help="Drop a command that was sent this long ago.")] = STALE_S,
    hold_on_exit: Annotated[
        bool, typer.Option("--hold-on-exit", help="Leave the mirror's shape, instead of bringing it to rest.")
    ] = False,
    from_rest: FromRest = False,
    tip_tilt: Annotated[bool, typer.Option("--tip-tilt", help="The device is the bench's tip-tilt mirror.")] = False,
    calibration: Calibration = None,
    commands: CommandsAt = Endpoints.commands,
    keys: Keys = None,
    insecure: Insecure = False,
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Apply commands to a mirror, within its limits, until Ctrl-C."""
    stop, described = stop_on_signals(), load_bench(bench, mirror=calibration)
    Limits(described)  # a bench that cannot be driven safely is refused before the device is opened
    with Network(keys, insecure) as network, opened("mirrors", driver, options) as device:
        source = FreshSubscriber(network, commands, Kind.COMMAND, stale_s)
        service = mirror_service(described, device, driver, options, commands, tip_tilt, from_rest)
        if (suited := suited_to(described, device, tip_tilt)) is not described and suited.dm:
            log.warning("this mirror limits its total drive; tell the controller with total_m = %s", suited.dm.total_m)
        report(service.run(source, timeout_s, stop, hold_on_exit), json_output)


@app.command(rich_help_panel=_PANEL, epilog="Example: `lecao devices`")
def devices(json_output: Json = False) -> None:
    """List the installed drivers, and the devices that they find."""
    groups, lines = survey_drivers(), []
    for group, drivers in groups.items():
        lines.append(f"{group}:")
        for one in drivers:
            said = one["found"] or [one["problem"] or "none found"]
            lines += [f"  {one['driver'] if at == 0 else '':14}{text}" for at, text in enumerate(said)]
    report(groups, json_output, "\n".join(lines))


@app.command(rich_help_panel=_PANEL, epilog="Example: `lecao snap basler --option exposure_s=0.002 --out darks.fits`")
def snap(
    driver: Driver,
    out: Annotated[Path, typer.Option(help="A new .fits or .npy file.", show_default=False)],
    options: DriverOptions = None,
    count: Annotated[int, typer.Option(min=1, help="How many frames.")] = 16,
    timeout_s: Annotated[float, typer.Option(min=0.001, help="Give up after this long without a frame.")] = 10.0,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    json_output: Json = False,
) -> None:
    """Save a camera's raw frames: darks, a reference, or frames to measure."""
    cameras.check_snap_file(out, force)
    stop = stop_on_signals()
    with opened("cameras", driver, options) as device:
        report(cameras.snap(cameras.camera_frames(device, stop, timeout_s), count, out), json_output)


@app.command(rich_help_panel=LOOP_PANEL, epilog="Example: `lecao pyrtc bench.toml --wfs wfs --signal signal`")
def pyrtc(
    bench: BenchFile,
    wfs: Annotated[str, typer.Option(help="pyRTC's stream of frames.")] = "wfs",
    raw: Annotated[
        str | None, typer.Option(help="Its stream of them before the dark is subtracted; by default WFS_raw.")
    ] = None,
    signal: Annotated[str, typer.Option(help="The stream to write the modes to, in micrometres of OPD.")] = "signal",
    method: MethodOption = Method.lec,
    effort: EffortOption = Effort.realtime,
    calibration: Calibration = None,
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Take the place of pyRTC's slopes process, until Ctrl-C."""
    stop = stop_on_signals()
    with closing(PyrtcBridge(load_bench(bench, sensor=calibration), method, effort, wfs, signal, raw)) as bridge:
        settle()
        log.info("frames from %s; writing modes to %s", wfs, signal)
        while not stop.is_set():
            bridge.step()
        report({"frames": bridge.frames, "invalid": bridge.invalid}, json_output)
