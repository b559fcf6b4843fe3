"""Faults of a mirror's driver, and of the requests that operate a loop. Each raises if it was borne badly."""

import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import psutil
import zmq

from ...adapters import Client, Kind, Message, Network, Subscriber
from ...adapters.zeromq.network import Endpoints
from ...adapters.zeromq.requests import Request
from ...wfs.bench.limits import Limits
from ...wfs.clock import now_ns
from ..services.processes import ChildFailed, Crew, lecao_command
from .waiting import START_S, wait_for

_FAILING = "fails_after=40", "failures=5"
"""More failures than one shape is retried for, and few enough for the mirror to be reached again."""
_ANSWER_MS = 30_000
_BRIEF_S = 0.3


def _expect(condition: object, problem: str) -> None:
    if not condition:
        raise ChildFailed(problem)


class Mishaps:
    """Beside a running loop, whose bench is in the file `bench`."""

    def __init__(self, crew: Crew, bench: str, limits: Limits) -> None:
        self._crew, self._bench, self._limits, self._control = crew, bench, limits, crew.endpoints.control

    def of_requests(self) -> dict[str, Callable[[], None]]:
        """Those that only lecao's own controller can be asked."""
        return {
            "flatten behind a slow request": self._flatten_behind_slow_request,
            "expired request": self._expired_request,
            "empty cell in the offsets": self._empty_cell,
        }

    def failing_driver(self) -> None:
        """A second mirror obeys the same commands, until its driver raises."""
        link, shapes = Endpoints.free_ports().truth, list[Message]()
        options = [word for one in (f"bench={self._bench}", f"link={link}", *_FAILING) for word in ("--option", one)]
        command = lecao_command(
            "mirror", self._bench, "simulated", *options, "--commands", self._crew.endpoints.commands
        )
        with Network() as network:
            device, mirror = Subscriber(network, link, Kind.COMMAND, keep_all=True), self._crew.start("mirror", command)

            def ended() -> bool | None:
                shapes.extend(device.waiting(0))
                return not mirror.running or None

            wait_for(ended, START_S)
            shapes.extend(device.waiting(_BRIEF_S))
        self._crew.children.pop("mirror").stop()
        _expect("brought to flat" in mirror.describe(), f"the failure was not reported well: {mirror.describe()}")
        _expect(any(one.data.any() for one in shapes) and not shapes[-1].data.any(), "the mirror was not left flat")
        for old, new in pairwise(shapes):
            _expect(not self._limits.breach(new.data, old.data), "the failing mirror broke a limit")

    def _flatten_behind_slow_request(self) -> None:
        """Starting a recorder takes a second."""
        with Network() as network, Client(self._control) as client:
            slow = network.open(zmq.REQ, self._control, False, {})
            slow.send_json({"request": "record", "name": f"drill-{now_ns()}"})
            client.status()
            flattened, overtook = client.flatten(), not slow.poll(0)
            slow.poll(_ANSWER_MS)
            client.record(None)
            client.close_loop()
        _expect(overtook and flattened["state"] in ("flattening", "flat"), "flatten waited for a slow request")

    def _expired_request(self) -> None:
        """The controller stalls between a client's look at its clock and the request, and goes on later."""
        process = psutil.Process(self._crew.children["controller"].process.pid)
        with Network() as network:
            line = network.open(zmq.REQ, self._control, False, {zmq.RCVTIMEO: _ANSWER_MS})

            def answer() -> Request:
                with suppress(zmq.Again):
                    return dict(line.recv_json())  # type: ignore[arg-type]
                raise TimeoutError("the controller does not answer")

            line.send_json({"request": "status"})
            expires_s = answer()["clock_s"] + _BRIEF_S
            process.suspend()
            try:
                line.send_json({"request": "open", "expires_s": expires_s})
                time.sleep(2 * _BRIEF_S)
            finally:
                process.resume()
            _expect("expired" in answer().get("error", ""), "a request was carried out after its time")

    def _empty_cell(self) -> None:
        path = self._crew.folder / "offsets.csv"
        path.write_text("mode,offset_m\n1,\n2,3e-7\n3,3e-7\n", encoding="utf-8")
        done = subprocess.run(
            lecao_command("ctl", "offsets", str(path), "--control", self._control), capture_output=True
        )
        _expect(done.returncode == 2 and b"missing" in done.stderr, "offsets with an empty cell were not refused")
