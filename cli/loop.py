"""Commands that are, or serve, the processes of a loop."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..adapters import Kind, Network, Publisher, Recording, Subscriber, telemetry
from ..adapters.drivers import open_driver
from ..adapters.network import FRAME_BACKLOG, Endpoints, make_keys
from ..adapters.pyrtc_bridge import PyrtcBridge
from ..adapters.runtime import claim_processor, settle, stop_on_signals
from ..adapters.server import SensorServer
from ..hil import Controller, devices
from ..hil.control_service import ControlService
from ..hil.controller import instability_warning
from ..hil.limits import Limits
from ..hil.progress import Progress
from ..wfs import Bench, InputError
from ..wfs.text_grid import read_numbers
from .shared import (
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
    Port,
    Priority,
    SensorAt,
    Settings,
    TruthAt,
    announce,
    load_bench,
    pairs,
    report,
    values,
)

app = typer.Typer()
PANEL = "The loop"
Driver = Annotated[str, typer.Argument(metavar="DRIVER", help="An installed driver, such as microscope.")]
DriverOptions = Annotated[
    list[str] | None, typer.Option("--option", metavar="KEY=VALUE", help="A setting of the driver.")
]


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _begin(cpu: int | None, priority: int | None, announcement: str) -> None:
    settle()
    claim_processor(cpu, priority)
    _say(announcement)


@app.command(
    rich_help_panel=PANEL, epilog="Example: `lecao simulate bench.toml --out sim --count 100 --set light.photons=500`"
)
def simulate(
    bench: Annotated[
        Path | None, typer.Argument(metavar="[BENCH]", help="The bench's TOML file; by default the demo's.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for frames, truth and bench file, or for a loop's record."),
    ] = None,
    count: Annotated[
        int | None, typer.Option(min=1, help="How many frames: by default 24 to files, and no end to a loop.")
    ] = None,
    scenario: Annotated[Path | None, typer.Option(help="A TOML file of turbulence, light and faults.")] = None,
    settings: Settings = None,
    seed: Annotated[int | None, typer.Option(min=0, help="The same seed gives the same frames.")] = None,
    opd_size: Annotated[int, typer.Option(min=1, max=1024, help="The side of the true wavefront maps.")] = 64,
    publish: Annotated[
        bool, typer.Option("--publish", help="Be the bench of a loop: in lock-step, unless --rate-hz is given.")
    ] = False,
    rate_hz: Annotated[
        float | None, typer.Option(help="Publish on the wall clock, and take commands whenever they come.")
    ] = None,
    frames: FramesAt = Endpoints.frames,
    commands: CommandsAt = Endpoints.commands,
    truth: TruthAt = Endpoints.truth,
    keys: Keys = None,
    insecure: Insecure = False,
    cpu: Cpu = None,
    priority: Priority = None,
    json_output: Json = False,
) -> None:
    """Simulate a bench with hcipy: to files, or as a process of the loop."""
    from ..hil.demo import DEMO_BENCH
    from ..hil.simulation_service import SimulationService
    from ..sim import Scenario, Simulator
    from ..sim.dataset import write_dataset

    described = Bench.load(bench or DEMO_BENCH)
    story = (Scenario.load(scenario) if scenario else Scenario()).changed(
        values(settings) | ({} if seed is None else {"seed": seed})
    )
    if not publish and rate_hz is None:
        if out is None:
            raise InputError("give --out DIR to write files, or --publish to join a loop")
        if bench and bench.resolve() == (out / "bench.toml").resolve():
            raise InputError(f"--out would overwrite {bench}; choose another folder")
        with Progress().task("Simulating", count or 24, announce=False) as task:
            files = write_dataset(described, story, out, count or 24, opd_size, task.advance)
        report({"frames": count or 24, "files": [str(out / name) for name in files]}, json_output)
        return
    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        service = SimulationService(
            Simulator(described, story), network, Endpoints(frames=frames, commands=commands, truth=truth)
        )
        _begin(cpu, priority, f"publishing frames on {frames}; commands from {commands}")
        if rate_hz is None:
            service.lock_step(count, stop)
        else:
            service.free_run(rate_hz, count, stop)
    if out:
        service.log.save(out / "loop.npz")
    report(service.log.summary(), json_output)


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao serve bench.toml --effort fast --cpu 1`")
def serve(
    bench: BenchFile,
    method: MethodOption = Method.lec,
    effort: EffortOption = Effort.realtime,
    calibration: Calibration = None,
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    sensor: SensorAt = Endpoints.sensor,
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
        ends = Endpoints(frames=frames, modes=modes, sensor=sensor)
        server = SensorServer(load_bench(bench, sensor=calibration), method, effort, network, ends, camera, busy_poll)
        _begin(cpu, priority, f"frames from {frames}; publishing modes on {modes}")
        report(server.run(stop), json_output)


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao control bench.toml --gain 0.4 --leak 0.01`")
def control(
    bench: BenchFile,
    gain: Annotated[float, typer.Option(min=0, max=1, help="The integrator's gain for all modes.")] = 0.4,
    leak: Annotated[float, typer.Option(min=0, max=1, help="The share of the command that each frame forgets.")] = 0.01,
    gains: Annotated[Path | None, typer.Option(help="A text file with one gain for each mode.")] = None,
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
    """Turn modes into safe mirror commands, until Ctrl-C."""
    stop = stop_on_signals()
    described = load_bench(bench, mirror=calibration)
    controller = Controller(described, gain, leak)
    if gains:
        controller.set_gains(read_numbers(gains))
    if warning := instability_warning(described):
        _say(f"warning: {warning}")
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
        _begin(cpu, priority, f"modes from {modes}; publishing commands on {commands}")
        report(service.run(stop, hold_on_exit), json_output)


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao replay frames.fits --rate-hz 200 --repeat 0`")
def replay(
    source: Annotated[
        str, typer.Argument(metavar="FRAMES", help="An image file, a folder, a quoted glob or a recording.")
    ],
    rate_hz: Annotated[float, typer.Option(help="Frames a second.")] = 100.0,
    repeat: Annotated[int, typer.Option(min=0, help="How many times; 0 means until Ctrl-C.")] = 1,
    frames: FramesAt = Endpoints.frames,
    keys: Keys = None,
    insecure: Insecure = False,
    json_output: Json = False,
) -> None:
    """Publish stored frames as a camera would."""
    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        publisher = Publisher(network, frames, FRAME_BACKLOG)
        stop.wait(devices.JOIN_S)
        report(
            devices.publish_frames(
                devices.repeated(lambda: devices.stored_frames(source), repeat), publisher, rate_hz, stop
            ),
            json_output,
        )


@app.command(
    rich_help_panel=PANEL,
    epilog="Example: `lecao camera microscope --option device=microscope.simulators:SimulatedCamera`",
)
def camera(
    driver: Driver,
    options: DriverOptions = None,
    rate_hz: Annotated[float | None, typer.Option(help="Frames a second; by default as fast as they come.")] = None,
    frames: FramesAt = Endpoints.frames,
    keys: Keys = None,
    insecure: Insecure = False,
    json_output: Json = False,
) -> None:
    """Publish a camera's frames, until Ctrl-C."""
    stop = stop_on_signals()
    with Network(keys, insecure) as network, closing(open_driver("cameras", driver, pairs(options))) as device:
        report(
            devices.publish_frames(
                devices.camera_frames(device, stop), Publisher(network, frames, FRAME_BACKLOG), rate_hz, stop
            ),
            json_output,
        )


@app.command(
    rich_help_panel=PANEL,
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
    commands: CommandsAt = Endpoints.commands,
    keys: Keys = None,
    insecure: Insecure = False,
    json_output: Json = False,
) -> None:
    """Apply commands to a mirror, within its limits, until Ctrl-C."""
    stop, limits = stop_on_signals(), Limits(Bench.load(bench))
    with Network(keys, insecure) as network, closing(open_driver("mirrors", driver, pairs(options))) as device:
        report(
            devices.drive_mirror(device, limits, Subscriber(network, commands, Kind.COMMAND), timeout_s, stop),
            json_output,
        )


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao record bench.toml --out night1.lecao`")
def record(
    bench: BenchFile,
    out: Annotated[Path, typer.Option(help="A new file.", show_default=False)],
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    keys: Keys = None,
    insecure: Insecure = False,
    json_output: Json = False,
) -> None:
    """Record a loop's frames, modes, commands and timing, until Ctrl-C."""
    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        telemetry.record(
            out,
            Bench.load(bench),
            network,
            Endpoints(frames, modes, commands),
            stop,
            lambda: _say(f"recording to {out}"),
        )
    report(Recording(out).summary(), json_output)


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao view bench.toml --port 8650`")
def view(
    bench: BenchFile,
    port: Port = 8650,
    calibration: Calibration = None,
    frames: FramesAt = Endpoints.frames,
    modes: ModesAt = Endpoints.modes,
    commands: CommandsAt = Endpoints.commands,
    truth: TruthAt = Endpoints.truth,
    keys: Keys = None,
    insecure: Insecure = False,
    json_output: Json = False,
) -> None:
    """Serve a live page of the loop on loopback, until Ctrl-C."""
    from ..hil.view import serve_view

    stop, ends = stop_on_signals(), Endpoints(frames, modes, commands, truth=truth)
    with Network(keys, insecure) as network:
        serve_view(
            load_bench(bench, sensor=calibration), network, ends, port, stop, lambda url: announce(url, json_output)
        )


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao pyrtc bench.toml --wfs wfs --signal signal`")
def pyrtc(
    bench: BenchFile,
    wfs: Annotated[str, typer.Option(help="pyRTC's stream of frames.")] = "wfs",
    signal: Annotated[str, typer.Option(help="The stream to write the modes to, in micrometres of OPD.")] = "signal",
    method: MethodOption = Method.lec,
    effort: EffortOption = Effort.realtime,
    calibration: Calibration = None,
    json_output: Json = False,
) -> None:
    """Take the place of pyRTC's slopes process, until Ctrl-C."""
    stop = stop_on_signals()
    with closing(PyrtcBridge(load_bench(bench, sensor=calibration), method, effort, wfs, signal)) as bridge:
        settle()
        _say(f"frames from {wfs}; writing modes to {signal}")
        while not stop.is_set():
            bridge.step()
        report({"frames": bridge.frames, "invalid": bridge.invalid}, json_output)


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao faults --controller './my-rtc {modes} {commands}'`")
def faults(
    bench: Annotated[
        Path | None, typer.Argument(metavar="[BENCH]", help="A bench with a dm table; by default a small built-in one.")
    ] = None,
    controller: Annotated[
        str | None,
        typer.Option(metavar="COMMAND", help="Your own controller; {bench}, {modes} and {commands} are filled in."),
    ] = None,
    only: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Run just this fault.")] = None,
    rate_hz: Annotated[float, typer.Option(min=1, help="Of the simulated camera.")] = 100.0,
    patience_s: Annotated[float, typer.Option(min=0.1, help="How long the loop may take to recover.")] = 60.0,
    json_output: Json = False,
) -> None:
    """Break a simulated loop in many ways, and check that the mirror stays safe and the loop recovers."""
    from ..hil.drill import DRILL_BENCH, run_drill

    result = run_drill(Bench.load(bench or DRILL_BENCH), controller, only, rate_hz, patience_s, Progress())
    lines = [
        f"{fault['name']:24}"
        + (f"passed, recovered in {fault['recovery_s']:.2f} s" if fault["passed"] else f"FAILED: {fault['problem']}")
        for fault in result["faults"]
    ]
    report(result, json_output, "\n".join(lines))
    raise typer.Exit(0 if result["passed"] else 1)


@app.command(rich_help_panel=PANEL, epilog="Example: `lecao keygen keys`")
def keygen(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the keys.")], json_output: Json = False
) -> None:
    """Make the CURVE keys that endpoints beyond this machine need."""
    report({"files": [str(file) for file in make_keys(folder)]}, json_output)
