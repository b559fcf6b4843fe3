"""Operating a running loop from Python."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...wfs import InputError
from ...wfs.files.outputs import check_output
from ...wfs.files.storage import FORMAT_VERSION, StrPath, write_text
from .network import Endpoints, Network
from .requests import Request, ask

_SLOW_S = 300.0
_BRIEF_S, _BUDGET_S = 0.5, 20.0
"""For a sensor that may not be there at all, and for one that is."""


class Client:
    """Talks to `lecao control` and `lecao serve`. Each call returns the status that results.

    A refusal raises `InputError`, and silence `TimeoutError`.
    """

    def __init__(
        self,
        control: str = Endpoints.control,
        sensor: str = Endpoints.sensor,
        keys: StrPath | None = None,
        insecure: bool = False,
        timeout_s: float = 3.0,
    ) -> None:
        self._control, self._sensor, self._timeout_s = control, sensor, timeout_s
        self._network = Network(keys, insecure)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._network.close()

    def _ask(self, request: str, **arguments: Any) -> Request:
        return ask(self._network, self._control, {"request": request, **arguments}, self._timeout_s)

    def _ask_slowly(self, endpoint: str, request: str, **arguments: Any) -> Request:
        return ask(self._network, endpoint, {"request": request, **arguments}, self._timeout_s, _SLOW_S)

    def status(self) -> Request:
        """The controller's state and counters."""
        return self._ask("status")

    def sensor_status(self) -> Request:
        """The sensor's counters and timings."""
        return ask(self._network, self._sensor, {"request": "status"}, self._timeout_s)

    def health(self) -> Request:
        """The controller's status, with the turbulence and the whole error budget if this loop's sensor answers."""
        status = self.status()
        with suppress(TimeoutError, InputError):
            budget = ask(self._network, self._sensor, {"request": "budget"}, min(self._timeout_s, _BRIEF_S), _BUDGET_S)
            if budget.get("stream") == status.get("stream"):
                return status | budget
        return status

    def open_loop(self) -> Request:
        """Stop correcting, and hold the mirror's shape."""
        return self._ask("open")

    def close_loop(self) -> Request:
        """Start correcting."""
        return self._ask("close")

    def flatten(self) -> Request:
        """Open the loop, and ramp the mirror to flat."""
        return self._ask("flatten")

    def set_gains(self, gains: float | Sequence[float]) -> Request:
        """Be a plain integrator, with one gain for all modes or one for each."""
        return self._ask("gains", gains=np.atleast_1d(gains).tolist())

    def predict(self) -> Request:
        """Return from the integrator to the default law, which tunes itself."""
        return self._ask("predict")

    def optimise_gains(self) -> Request:
        """Be a plain integrator, and choose each mode's gain from the last frames of the closed loop."""
        return self._ask_slowly(self._control, "optimise")

    def set_leak(self, leak: float) -> Request:
        """Set the share of the command that is forgotten at each frame."""
        return self._ask("leak", leak=leak)

    def set_offsets(self, offsets_m: Sequence[float]) -> Request:
        """The coefficients that the loop drives the first modes to; the others go to zero."""
        return self._ask("offsets", offsets_m=np.asarray(offsets_m, float).tolist())

    def take_reference(self, frames: int = 100) -> Request:
        """Make the mean of the last estimates the wavefront that the loop holds."""
        return self._ask("reference", frames=frames)

    def save_flat(self, path: StrPath) -> Request:
        """Write the deformable mirror's present shape to a new file on this machine, for `dm.flat`."""
        if Path(path).exists():
            raise InputError(f"{path} exists already; a flat is never replaced, so give a new name")
        check_output(path)
        answer = self._ask("shape")
        low, high = answer["device_range"]
        title = f"# lecao flat, format {FORMAT_VERSION}, for device_range = [{low:g}, {high:g}]"
        write_text(path, "\n".join([title, *map(repr, answer["values"]), ""]))
        return {"flat": str(path), "device_range": [low, high], "full_scale_m": answer["full_scale_m"]}

    def load_sensor_calibration(self, path: StrPath) -> Request:
        """A file on the machine of `lecao serve`, which keeps estimating until the new one is ready."""
        return self._ask_slowly(self._sensor, "load", path=str(Path(path).absolute()))

    def load_mirror_calibration(self, path: StrPath) -> Request:
        """A file on the machine of `lecao control`."""
        return self._ask_slowly(self._control, "load", path=str(Path(path).absolute()))

    def record(self, name: str | None) -> Request:
        """Start a recording in the controller's folder for them, or stop it with None."""
        return self._ask_slowly(self._control, "record", name=name)
