"""`lecao faults`: a loop of real processes, broken in one way after another."""

import shlex
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import zmq

from ...adapters import Kind, Network, Recording
from ...adapters.zeromq.network import Endpoints
from ...report.progress import Progress
from ...wfs import Bench, InputError
from ...wfs.bench.limits import Limits
from ...wfs.bench.mirror import known_layout
from ..services.processes import ChildFailed, Crew, endpoint_arguments, lecao_command
from . import full_disk
from .cable import Cable
from .faults import message_faults
from .mishaps import Mishaps
from .relay import Relay, Tamper
from .waiting import START_S, wait_for

DRILL_BENCH = Path(__file__).with_name("drill_bench.toml")
_FAULT_S = 0.7
_WINDOW = 25
"""Frames over which a residual is judged."""
_RECOVERED = 1.5
_CLOSED = 0.4
"""A closed loop leaves at most this share of the open loop's variance."""
_MOST_GROWTH_BYTES = 150 << 20
_ROLES = ("simulator", "sensor", "controller")
_IN_FLIGHT_S = 0.1
"""Until what was sent before a change has left the loop."""


class Drill:
    """A simulator, a sensor and a controller, with a relay between them that can break their messages."""

    def __init__(self, crew: Crew, bench: Bench, controller: str | None, rate_hz: float, patience_s: float) -> None:
        self._crew, self._patience_s, self._path = crew, patience_s, str(crew.folder / "bench.toml")
        bench.save(self._path)
        (crew.folder / "relayed").mkdir()
        own, relayed = crew.endpoints, Endpoints.private(crew.folder / "relayed")
        # The frames come by TCP, as from a camera on another machine, so that their connection can be lost.
        relayed = replace(relayed, frames=Endpoints.free_ports().frames)
        self._cable = Cable(relayed.frames)
        self.relay, self._ours = Relay(limits := Limits(bench), own, relayed), controller is None
        self._mishaps = Mishaps(crew, self._path, limits)
        # The turbulence stands still, so that the residual before a fault is the one to return to.
        still = ["--rate-hz", str(rate_hz), "--set", "atmosphere.wind_pitches_per_frame=0"]
        self._commands = {
            "simulator": lecao_command(
                "simulate",
                self._path,
                *still,
                *endpoint_arguments(own, "frames", "truth"),
                "--commands",
                relayed.commands,
            ),
            "sensor": lecao_command(
                "serve",
                self._path,
                "--frames",
                self._cable.endpoint,
                *endpoint_arguments(own, "modes", "commands", "control", "sensor"),
            ),
            "controller": lecao_command(
                "control",
                self._path,
                "--recordings",
                str(crew.folder),
                "--retry-s",
                "0.2",
                "--modes",
                relayed.modes,
                *endpoint_arguments(own, "frames", "commands", "control"),
            ),
        }
        if controller:
            self._commands["controller"] = _filled_in(
                controller, {"bench": self._path, "modes": relayed.modes, "commands": own.commands}
            )
        self._tilt_m = np.pad(
            known_layout(bench).positions[:, 0] * bench.sh.wavelength_m / np.pi, (0, 2 * bool(bench.tip_tilt))
        )
        """The surface that makes 1 rad RMS of tilt."""
        self._former = self._open = np.inf
        self._memory: dict[int, int] = {}

    def faults(self) -> dict[str, Callable[[], None]]:
        """Each fault by name, as a function that causes it."""
        return {
            **{name: partial(self._tamper, tampers) for name, tampers in message_faults().items()},
            "stalled subscriber": self._stall,
            **{f"{role} killed": partial(self._kill, role) for role in _ROLES},
            "full telemetry disk": self._fill_disk,
            "vanished peer": self._vanish,
            "failing mirror driver": self._mishaps.failing_driver,
            **(self._mishaps.of_requests() | {"endpoint spelt otherwise": self._respell} if self._ours else {}),
        }

    def start(self) -> None:
        """Close the loop, and learn the residual that it must return to."""
        self._crew.start("simulator", self._commands["simulator"])
        self._crew.start("sensor", self._commands["sensor"])
        if self._settled(np.inf, START_S) is None:
            raise TimeoutError("the simulator sent no frames")
        self._open = self.relay.truth[-1][1]
        self._crew.start("controller", self._commands["controller"])
        if self._settled(_CLOSED * self._open, max(START_S, self._patience_s)) is None:
            raise TimeoutError("the loop does not close even without a fault")
        for _ in range(3):
            self._settled(_CLOSED * self._open, self._patience_s)
        self._former = float(np.median([residual for _, residual in self.relay.truth.copy()][-_WINDOW:]))
        self._steers()

    def _settled(self, residual_rad2: float, patience_s: float) -> float | None:
        """How long from now until the residual stays below a level."""
        start = time.perf_counter()

        def since_s() -> float | None:
            self._crew.check()
            window = [sample for sample in list(self.relay.truth.copy())[-_WINDOW:] if sample[0] > start]
            below = len(window) == _WINDOW and all(value <= residual_rad2 for _, value in window)
            return window[0][0] - start if below else None

        return wait_for(since_s, patience_s)

    def _recovery_s(self) -> float | None:
        return self._settled(_RECOVERED * self._former, self._patience_s)

    def _steers(self) -> bool:
        """A mirror that is merely held would pass for a recovered loop, so tilt it enough to triple the residual."""
        side = -1 if self.relay.disturbance_m @ self._tilt_m > 0 else 1
        self.relay.disturbance_m = side * np.sqrt(self._former / 2) * self._tilt_m
        time.sleep(_IN_FLIGHT_S)
        return self._recovery_s() is not None

    def _growth_bytes(self) -> int:
        growth = 0
        for role in _ROLES[1:]:
            with suppress(psutil.Error):
                pid = self._crew.children[role].process.pid
                used = psutil.Process(pid).memory_info().rss
                growth = max(growth, used - self._memory.setdefault(pid, used))
        return growth

    def attempt(self, name: str, fault: Callable[[], None]) -> dict[str, Any]:
        """Cause one fault, and judge how the loop bore it."""
        for role in _ROLES:
            if not self._crew.children[role].running:
                self._crew.start(role, self._commands[role])
                with suppress(ChildFailed):
                    self._recovery_s()
        self._growth_bytes()
        self.relay.breaches.clear()
        start, recovery, problems = time.perf_counter(), None, []
        try:
            fault()
            recovery = self._recovery_s()
            if recovery is None or not self._steers():
                recovery = None
                problems.append("the loop did not return to its former residual")
        except (ChildFailed, InputError, TimeoutError) as problem:
            problems.append(str(problem))
        growth, breaches = self._growth_bytes(), sorted(set(self.relay.breaches.copy()))
        problems = [f"a command broke the limit on {breach}" for breach in breaches] + problems
        problems += [f"memory grew by {growth >> 20} MiB"] * (growth > _MOST_GROWTH_BYTES)
        worst = max((value for moment, value in self.relay.truth.copy() if moment > start), default=np.nan)
        verdict = {"name": name, "passed": not problems, "recovery_s": recovery, "within_limits": not breaches}
        return verdict | {"worst_rad2": worst, "memory_growth_mib": growth / 2**20, "problem": "; ".join(problems)}

    def summary(self) -> dict[str, float]:
        """The residuals without any fault."""
        return {"open_rad2": self._open, "closed_rad2": self._former}

    def _tamper(self, tampers: dict[Kind, Tamper]) -> None:
        self.relay.tampers = tampers
        time.sleep(_FAULT_S)
        self.relay.tampers = {}

    def _stall(self) -> None:
        ends = self._crew.endpoints
        with Network() as network:
            for endpoint in (ends.frames, ends.modes, ends.commands):
                network.open(zmq.SUB, endpoint, False, {zmq.RCVHWM: 1, zmq.RCVBUF: 1024, zmq.SUBSCRIBE: b""})
            time.sleep(4 * _FAULT_S)
            if self._recovery_s() is None:
                raise TimeoutError("the loop stopped while a subscriber did not read")

    def _kill(self, role: str) -> None:
        self._crew.children[role].process.kill()
        self._crew.start(role, self._commands[role])
        # The time to recover counts from when the new process is heard.
        heard: list[bytes] = []
        kind = dict(zip(_ROLES, Kind, strict=False))[role]
        time.sleep(2 * _IN_FLIGHT_S)
        self.relay.tampers = {kind: lambda raw: [heard.append(raw) or raw]}  # type: ignore[func-returns-value]

        def is_heard() -> bool | None:
            self._crew.check()
            return len(heard) >= _WINDOW or None

        wait_for(is_heard, START_S)
        self.relay.tampers = {}

    def _vanish(self) -> None:
        """The mirror is held at first, which must not pass for a recovery."""
        self._cable.vanish()
        time.sleep(2 * _FAULT_S)

    def _respell(self) -> None:
        """The next controller must know the mirror's shape, or its first command is a jump."""
        words, commands = self._commands["controller"], self._crew.endpoints.commands
        folder, _, name = commands.rpartition("/")
        other = commands.replace("127.0.0.1", "localhost") if commands.startswith("tcp") else f"{folder}/./{name}"
        self._commands["controller"] = [other if word == commands else word for word in words]
        self._kill("controller")

    def close(self) -> None:
        """End its threads."""
        self.relay.stop.set()
        self.relay.join()
        self._cable.close()

    def _fill_disk(self) -> None:
        path = self._crew.folder / "full.lecao"
        streams = endpoint_arguments(self._crew.endpoints, "frames", "modes", "commands")
        record = lecao_command("record", self._path, "--out", str(path), *streams, module=full_disk.__name__)
        recorder = self._crew.start("recorder", record)
        wait_for(lambda: not recorder.running or None, START_S)
        self._crew.children.pop("recorder").stop()
        if "cannot record" not in recorder.describe() or not Recording(path).summary()["frames"]["messages"]:
            raise ChildFailed(f"the recorder did not stop cleanly with what it had: {recorder.describe()}")


def _filled_in(command: str, values: dict[str, str]) -> list[str]:
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if sys.platform == "win32":  # backslashes and apostrophes belong to paths there
        lexer.escape, lexer.quotes = "", '"'
    try:
        words = list(lexer)
    except ValueError as error:
        raise InputError(f"cannot read the controller's command: {error}") from error
    if not all(f"{{{name}}}" in command for name in ("modes", "commands")):
        raise InputError("the controller's command must have {modes} and {commands} where its endpoints go")
    for name, value in values.items():
        words = [word.replace(f"{{{name}}}", value) for word in words]
    return words


def run_drill(
    bench: Bench, controller: str | None, only: list[str] | None, rate_hz: float, patience_s: float, progress: Progress
) -> dict[str, Any]:
    """Try every fault, or `only` some, on lecao's controller or on the command `controller`."""
    with Crew() as crew:
        drill = Drill(crew, bench, controller, rate_hz, patience_s)
        faults = drill.faults()
        if unknown := set(only or []) - set(faults):
            raise InputError(f"there is no fault named {min(unknown)!r}; they are: {', '.join(faults)}")
        drill.relay.start()
        try:
            with progress.task("Closing the loop"):
                drill.start()
            results = []
            with progress.task("Breaking it", len(only or faults)) as task:
                for name in only or faults:
                    results.append(drill.attempt(name, faults[name]))
                    task.advance()
        finally:
            drill.close()
    return {"faults": results, "passed": all(result["passed"] for result in results), **drill.summary()}
