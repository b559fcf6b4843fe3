"""Arguments and output that several commands share."""

import json
import math
import sys
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ..adapters import MirrorDriver
from ..adapters.drivers.interface import describe, open_driver
from ..adapters.recordings.telemetry import read_bench
from ..adapters.zeromq.network import canonical
from ..adapters.zeromq.runtime import claim_processor, settle
from ..hil.services.mirror_service import MirrorService
from ..hil.services.mirror_state import KeptState, device_state
from ..wfs import Bench, InputError
from ..wfs.arrays import Floats
from ..wfs.files.outputs import PICTURES, check_output
from ..wfs.files.settings import parse_toml
from ..wfs.frames.naming import files_of
from ..wfs.survey.sensor import with_calibration
from .logs import log


class Method(StrEnum):
    """The fit, or centroids."""

    lec = "lec"
    centroid = "centroid"


class Effort(StrEnum):
    """How long the fit may take."""

    fast = "fast"
    realtime = "realtime"
    converged = "converged"


def _endpoint(name: str, what: str) -> Any:
    return typer.Option(
        envvar=f"LECAO_{name}", metavar="ENDPOINT", help=f"ZeroMQ endpoint of {what}.", rich_help_panel="Network"
    )


BenchFile = Annotated[
    Path, typer.Argument(metavar="BENCH", help="The bench's TOML file, or a recording.", show_default=False)
]
FramesArgument = Annotated[
    str, typer.Argument(metavar="FRAMES", help="An image file, a folder, a quoted glob or a recording.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
MethodOption = Annotated[Method, typer.Option(help="Fit the sub-images, or use their centroids.")]
EffortOption = Annotated[Effort, typer.Option(help="One step, a fixed budget, or until the fit settles.")]
Calibration = Annotated[Path | None, typer.Option(help="A calibration file, in place of the bench's own.")]
OutFolder = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one key of the scenario.")
]
Workers = Annotated[
    int | None, typer.Option(min=0, max=256, help="Local Dask workers; by default one a core, and 0 for none.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="An existing Dask scheduler, in place of local workers.")
]
Port = Annotated[int, typer.Option(min=0, max=65535, help="Of the live view, on loopback; 0 takes a free one.")]
FramesAt = Annotated[str, _endpoint("FRAMES", "the frames")]
ModesAt = Annotated[str, _endpoint("MODES", "the modes")]
CommandsAt = Annotated[str, _endpoint("COMMANDS", "the mirror's commands")]
ControlAt = Annotated[str, _endpoint("CONTROL", "the controller's requests")]
SensorAt = Annotated[str, _endpoint("SENSOR", "the sensor's requests")]
TruthAt = Annotated[str, _endpoint("TRUTH", "the simulator's true residual")]
Keys = Annotated[
    Path | None, typer.Option(metavar="DIR", help="CURVE keys from lecao keygen.", rich_help_panel="Network")
]
Insecure = Annotated[
    bool,
    typer.Option("--insecure", help="Allow endpoints beyond this machine without keys.", rich_help_panel="Network"),
]
Cpu = Annotated[int | None, typer.Option(min=0, help="Pin the loop to this CPU.", rich_help_panel="Timing")]
Priority = Annotated[
    int | None, typer.Option(min=1, max=99, help="Real-time (SCHED_FIFO) priority.", rich_help_panel="Timing")
]
Threads = Annotated[
    int | None,
    typer.Option(min=1, help="Threads that share the work; by default as many as pay.", rich_help_panel="Timing"),
]
BusyPoll = Annotated[
    bool, typer.Option("--busy-poll", help="Spin instead of sleeping; takes a whole core.", rich_help_panel="Timing")
]


def load_bench(path: Path, sensor: Path | None = None, mirror: Path | None = None) -> Bench:
    """A bench file, with any calibration files given as flags in place of its own."""
    bench = read_bench(path).changed({"calibration.mirror": mirror} if mirror else {})
    return with_calibration(bench, sensor) if sensor else bench


def picture_file(path: Path | None, *inputs: object) -> Path | None:
    """The same path, if a picture can be drawn to it without harm to the `inputs` or to other files."""
    if path and path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot draw {path}: pictures are .png, .pdf or .svg")
    if path:
        check_output(path, files_of(*inputs), PICTURES)
    return path


def pairs(settings: list[str] | None) -> dict[str, str]:
    """Each KEY=VALUE, as text."""
    for setting in settings or []:
        if "=" not in setting:
            raise InputError(f"{setting!r} is not KEY=VALUE")
    return {key.strip(): value for key, _, value in (setting.partition("=") for setting in settings or [])}


def values(settings: list[str] | None) -> dict[str, Any]:
    """Each value as TOML, or else as text."""
    parsed = {}
    for key, text in pairs(settings).items():
        try:
            parsed[key] = parse_toml(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            parsed[key] = text
    return parsed


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _brief(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_brief(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        numbers = len(value) > 8 and isinstance(value[0], float)
        return f"{min(value):.4g} to {max(value):.4g}" if numbers else ", ".join(map(_brief, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def report(result: Mapping[str, Any], as_json: bool, text: str | None = None) -> None:
    """Print a result as JSON, as `text`, or else key by key."""
    if as_json:
        print(json.dumps(_strict(result), default=str))
    elif text is not None:
        print(text)
    else:
        print("\n".join(f"{key}: {_brief(value)}" for key, value in result.items() if value not in ("", {}, [])))


def announce(address: str, as_json: bool) -> None:
    """Tell where the live view is."""
    report({"url": address}, as_json, f"Open {address} (Ctrl-C stops)")
    sys.stdout.flush()


LOOP_PANEL = "The loop"


FromRest = Annotated[
    bool, typer.Option("--from-rest", help="The mirror has been reset or switched off since it was left with a shape.")
]


def mirror_service(
    bench: Bench,
    device: MirrorDriver,
    driver: str,
    options: list[str] | None,
    commands: str,
    tip_tilt: bool,
    from_rest: bool,
) -> MirrorService:
    """For the deformable mirror, or the tip-tilt mirror, that was `opened` so and obeys the endpoint `commands`."""

    def remember(rest_shares: Floats) -> KeptState:
        state = device_state(driver, pairs(options), f"{canonical(commands)} {tip_tilt}", rest_shares)
        if from_rest:
            state.values[:] = rest_shares
        return state

    service, table = MirrorService(device, bench, tip_tilt, remember), bench.tip_tilt if tip_tilt else bench.dm
    if table and not table.full_scale_m:
        log.warning("without full_scale_m, stroke_m is the device's whole range, and lowering it drives it harder")
    return service


def begin(cpu: int | None, priority: int | None, announcement: str) -> None:
    """Get the process ready for real time, and say that it is."""
    settle()
    claim_processor(cpu, priority)
    log.info("%s", announcement)


@contextmanager
def opened(group: str, driver: str, options: list[str] | None) -> Iterator[Any]:
    """A device, which is closed afterwards."""
    device = open_driver(group, driver, pairs(options))
    try:
        yield device
    finally:
        try:
            device.close()
        except Exception as error:  # it must not hide why we are closing
            log.warning("the driver failed to close: %s", describe(error))
