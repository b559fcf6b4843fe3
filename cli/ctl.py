"""`lecao ctl`: operating a running loop."""

from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..adapters import Client
from ..adapters.zeromq.network import Endpoints
from ..adapters.zeromq.requests import Request
from ..wfs import InputError
from ..wfs.files.number_list import read_numbers
from .shared import ControlAt, Insecure, Json, Keys, SensorAt, report


class Action(StrEnum):
    """What `ctl` can ask for."""

    status = "status"
    sensor = "sensor"
    open = "open"
    close = "close"
    flatten = "flatten"
    gains = "gains"
    predict = "predict"
    leak = "leak"
    offsets = "offsets"
    reference = "reference"
    load_sensor = "load-sensor"
    load_mirror = "load-mirror"
    save_flat = "save-flat"
    record = "record"


app = typer.Typer()


def _numbers(words: list[str], counted: bool = False) -> list[float]:
    try:
        return [float(word.rstrip(",").replace(",", ".")) for word in words]
    except ValueError:
        if len(words) != 1:
            raise InputError(f"expected numbers or one file of them, not {' '.join(words)}") from None
        return read_numbers(Path(words[0]), counted).tolist()


def _one(action: Action, words: list[str]) -> str:
    if len(words) != 1:
        raise InputError(f"lecao ctl {action} takes one value")
    return words[0]


@app.command(
    rich_help_panel="The loop",
    epilog="Example: `lecao ctl gains 0.3`",
    context_settings={"ignore_unknown_options": True},
)
def ctl(
    action: Annotated[Action, typer.Argument(metavar="ACTION", help="See above.")],
    words: Annotated[list[str] | None, typer.Argument(metavar="[VALUE]...", help="The action's values.")] = None,
    control: ControlAt = Endpoints.control,
    sensor: SensorAt = Endpoints.sensor,
    keys: Keys = None,
    insecure: Insecure = False,
    json_output: Json = False,
) -> None:
    """Operate a running loop.

    - `status`, `sensor`: the loop's state and error budget, or the sensor's counters
    - `open`, `close`, `flatten`: hold the mirror, correct, or ramp to flat
    - `gains G... | FILE | auto`: a plain integrator with one gain, one for each mode, or gains from telemetry
    - `predict`: back to the default law, which tunes itself
    - `leak L`
    - `offsets METRES... | FILE`: the coefficients to hold the first modes at
    - `reference [FRAMES]`: hold the wavefront as it is now
    - `load-sensor FILE`, `load-mirror FILE`: a calibration, without stopping
    - `save-flat FILE`: the mirror's present shape, in the device's units, for `dm.flat`
    - `record NAME | stop`
    """
    given = words or []
    if given and action in (Action.status, Action.sensor, Action.open, Action.close, Action.flatten, Action.predict):
        raise InputError(f"lecao ctl {action} takes no values, but got {' '.join(given)}")
    with Client(control, sensor, keys, insecure) as client:
        actions: dict[Action, Callable[[], Request]] = {
            Action.status: client.health,
            Action.sensor: client.sensor_status,
            Action.open: client.open_loop,
            Action.close: client.close_loop,
            Action.flatten: client.flatten,
            Action.gains: lambda: (
                client.optimise_gains() if given == ["auto"] else client.set_gains(_numbers(given, counted=True))
            ),
            Action.predict: client.predict,
            Action.leak: lambda: client.set_leak(_numbers([_one(action, given)])[0]),
            Action.offsets: lambda: client.set_offsets(_numbers(given)),
            Action.reference: lambda: client.take_reference(*map(int, _numbers(given[:1]))),
            Action.load_sensor: lambda: client.load_sensor_calibration(_one(action, given)),
            Action.load_mirror: lambda: client.load_mirror_calibration(_one(action, given)),
            Action.save_flat: lambda: client.save_flat(_one(action, given)),
            Action.record: lambda: client.record(None if given == ["stop"] else _one(action, given)),
        }
        report(actions[action](), json_output)
