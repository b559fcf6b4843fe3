"""A camera and a mirror that are drivers like any other, with the simulator behind them."""

import os
import time
from pathlib import Path

from ..adapters import CameraFrame, Kind, Message, Network, Publisher, Subscriber
from ..adapters.zeromq.network import Endpoints
from ..adapters.zeromq.runtime import Pacer
from ..wfs import Bench, InputError
from ..wfs.arrays import Floats
from ..wfs.bench.limits import Limits

LAB_BENCH = Path(__file__).with_name("lab_bench.toml")
_LAB = {
    "mirror": {"shuffled": True, "rotation_deg": 4, "shift_actuators": (0.2, 0), "gain_scatter": 0.05},
    "aberrations.zernikes_m": {4: 200e-9, 7: 100e-9},
}
_BEAMS = ("off", "flat", "still", "turbulent", "random")


def _link(link: str | None) -> str:
    """The light's way from the mirror to the camera. No other simulator is there to need its truth's endpoint."""
    return link or os.environ.get("LECAO_TRUTH", Endpoints.truth)


def _whole(name: str, text: str) -> int:
    if not text.isdecimal():
        raise InputError(f"{name} must be a whole number, not {text!r}")
    return int(text)


class SimulatedCamera:
    """By default of a bench whose 97 actuators are shuffled and a little out of place.

    The `beam` is off, flat, still (with its static aberrations), turbulent, or random (new turbulence in each frame).
    """

    def __init__(
        self,
        bench: str | None = None,
        scenario: str | None = None,
        beam: str = "still",
        rate_hz: str = "100",
        link: str | None = None,
    ) -> None:
        from ..sim import Scenario, Simulator

        if beam not in _BEAMS:
            raise InputError(f"beam must be one of {', '.join(_BEAMS)}, not {beam!r}")
        story = Scenario.load(scenario) if scenario else Scenario().changed({} if bench else _LAB)
        air = {"enabled": beam in ("turbulent", "random"), "independent": beam == "random"}
        story = story.changed({f"atmosphere.{key}": value for key, value in air.items()})
        self._simulator, self._beam = Simulator(Bench.load(bench or LAB_BENCH), story), beam
        self._pacer, self._network = Pacer(_whole("rate_hz", rate_hz)), Network()
        self._mirror = Subscriber(self._network, _link(link), Kind.COMMAND)

    @staticmethod
    def find() -> list[str]:
        """There is always one."""
        return ["10 × 10 lenslets"]

    def read(self, timeout_s: float) -> CameraFrame:
        """It is exposed when it is asked for, so no frame is lost."""
        self._pacer.wait()
        simulator, taken_s = self._simulator, time.perf_counter()
        if self._beam in ("off", "flat"):
            return CameraFrame(simulator.expose(brightness=float(self._beam == "flat")).frame, None, taken_s)
        if shape := self._mirror.receive(0):
            simulator.command(shape.data)
        return CameraFrame(simulator.step().frame, simulator.frame_number, taken_s)

    def close(self) -> None:
        """Stop listening to the mirror."""
        self._network.close()


class SimulatedMirror:
    """The deformable mirror before a `SimulatedCamera`. After `fails_after` shapes, the next `failures` raise."""

    def __init__(
        self, bench: str | None = None, link: str | None = None, fails_after: str = "0", failures: str = "0"
    ) -> None:
        self._limits = Limits(Bench.load(bench or LAB_BENCH))
        self._first_failure, self._failures = _whole("fails_after", fails_after), _whole("failures", failures)
        self._network, self._calls = Network(), 0
        self._camera = Publisher(self._network, _link(link))

    @staticmethod
    def find() -> list[str]:
        """There is always one."""
        return ["97 actuators"]

    @property
    def actuators(self) -> int:
        """The length of a command."""
        return self._limits.dm.count

    def apply(self, stroke_shares: Floats) -> None:
        """The bench's flat is the true one."""
        self._calls += 1
        if 0 < self._calls - self._first_failure <= self._failures:
            raise OSError("the simulated cable is loose")
        dm, command_m = self._limits.dm, 0 * self._limits.flat_m
        command_m[: dm.count] = dm.units.surface_m(stroke_shares) - dm.flat_m
        self._camera.send(Message(Kind.COMMAND, command_m, sequence=self._calls))

    def close(self) -> None:
        """Let go of the link."""
        self._network.close()
