"""Commands that simulate a bench, and break its loop."""

from pathlib import Path
from typing import Annotated

import typer

from ..adapters import Network
from ..adapters.zeromq.network import Endpoints
from ..adapters.zeromq.runtime import stop_on_signals
from ..report.progress import Progress
from ..wfs import InputError
from ..wfs.files.outputs import check_output
from ..wfs.frames.naming import files_of
from .logs import Level, LogFile, LogLevel
from .shared import (
    LOOP_PANEL,
    CommandsAt,
    Cpu,
    FramesAt,
    Insecure,
    Json,
    Keys,
    Priority,
    Settings,
    TruthAt,
    begin,
    load_bench,
    report,
    values,
)

app = typer.Typer()


@app.command(
    rich_help_panel=LOOP_PANEL,
    epilog="Example: `lecao simulate bench.toml --out sim --count 100 --set light.photons=500`",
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
    log_level: LogLevel = Level.info,
    log_file: LogFile = None,
    json_output: Json = False,
) -> None:
    """Simulate a bench with hcipy: to files, or as a process of the loop."""
    from ..hil.demo import DEMO_BENCH
    from ..hil.services.closed_loop import LOG_KIND
    from ..hil.services.simulation_service import SimulationService
    from ..sim import Scenario, Simulator
    from ..sim.dataset import write_dataset

    described = load_bench(bench or DEMO_BENCH)
    story = (Scenario.load(scenario) if scenario else Scenario()).changed(
        values(settings) | ({} if seed is None else {"seed": seed})
    )
    reads = files_of(bench, described, scenario)
    if not publish and rate_hz is None:
        if out is None:
            raise InputError("give --out DIR to write files, or --publish to join a loop")
        with Progress().task("Simulating", count or 24, announce=False) as task:
            files = write_dataset(described, story, out, count or 24, opd_size, task.advance, reads)
        report({"frames": count or 24, "files": [str(out / name) for name in files]}, json_output)
        return
    if out:
        check_output(out / "loop.npz", reads, [LOG_KIND])
    stop = stop_on_signals()
    with Network(keys, insecure) as network:
        service = SimulationService(
            Simulator(described, story), network, Endpoints(frames=frames, commands=commands, truth=truth)
        )
        begin(cpu, priority, f"publishing frames on {frames}; commands from {commands}")
        if rate_hz is None:
            service.lock_step(count, stop)
        else:
            service.free_run(rate_hz, count, stop)
    if out:
        service.log.save(out / "loop.npz")
    report(service.log.summary(), json_output)


@app.command(rich_help_panel=LOOP_PANEL, epilog="Example: `lecao faults --controller './my-rtc {modes} {commands}'`")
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
    from ..hil.drill.runner import DRILL_BENCH, run_drill

    result = run_drill(load_bench(bench or DRILL_BENCH), controller, only, rate_hz, patience_s, Progress())
    lines = [
        f"{fault['name']:24}"
        + (f"passed, recovered in {fault['recovery_s']:.2f} s" if fault["passed"] else f"FAILED: {fault['problem']}")
        for fault in result["faults"]
    ]
    report(result, json_output, "\n".join(lines))
    raise typer.Exit(0 if result["passed"] else 1)
