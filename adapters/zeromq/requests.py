"""JSON requests and their answers. Those that make a mirror safe go first, and one that is too late never runs."""

import json
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import zmq
from pydantic import ConfigDict, ValidationError, validate_call

from ...wfs.errors import InputError
from .network import Network

Request = dict[str, Any]
Pending = Callable[[], Request | None]
_MOST_WAITING = 64
_EXPIRED = "the request expired before it could be carried out"


@dataclass(eq=False)
class _Job:
    envelope: list[bytes]
    name: str
    arguments: Request
    expires_s: float
    pending: Pending | None = None


class Responder:
    """Answers requests between frames. A slow handler returns a function, which is polled until it has the answer.

    Requests run one at a time and in order, except the `urgent` ones, which wait for nothing. Each of those maps to
    the requests that it makes void if it overtakes them.
    """

    def __init__(
        self,
        network: Network,
        endpoint: str,
        handlers: Mapping[str, Callable[..., Any]],
        urgent: Mapping[str, tuple[str, ...]] | None = None,
    ) -> None:
        self._socket = network.open(zmq.ROUTER, endpoint, True, {})
        self._handlers, self._urgent = handlers, {"status": (), **(urgent or {})}
        self._waiting: deque[_Job] = deque()

    def attend(self) -> None:
        """Answer what can be answered now, without blocking."""
        for _ in range(_MOST_WAITING):
            if not self._socket.poll(0):
                break
            self._take(self._socket.recv_multipart())
        if self._waiting and self._advance(self._waiting[0]):
            self._waiting.popleft()

    def _take(self, parts: list[bytes]) -> None:
        start = parts.index(b"") + 1 if b"" in parts[:-1] else 1
        try:
            request = json.loads(parts[start])
            request.pop("version", None)
            job = _Job(parts[:start], request.pop("request"), request, float(request.pop("expires_s", "inf")))
            self._handlers[job.name]
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
            known = ", ".join(self._handlers)
            self._send(parts[:start], {"error": f"a request is a JSON object whose request is one of {known}"})
            return
        if job.name in self._urgent:
            voided = self._urgent[job.name] if time.perf_counter() < job.expires_s else ()
            for overtaken in [other for other in self._waiting if other.name in voided]:
                self._waiting.remove(overtaken)
                self._send(overtaken.envelope, {"error": f"the request was overtaken by a later {job.name}"})
            self._advance(job)
        elif len(self._waiting) < _MOST_WAITING:
            self._waiting.append(job)
        else:
            self._send(job.envelope, {"error": "too many requests are waiting"})

    def _advance(self, job: _Job) -> bool:
        """True if it has had its answer."""
        try:
            if not time.perf_counter() < job.expires_s:
                raise InputError(_EXPIRED)
            answer = job.pending or self._start(job)
            if callable(answer):
                job.pending, answer = answer, answer()
        except InputError as problem:
            answer = {"error": str(problem)}
        if answer is not None:
            self._send(job.envelope, answer)
        return answer is not None

    def _start(self, job: _Job) -> Any:
        try:
            return validate_call(config=ConfigDict(allow_inf_nan=False))(self._handlers[job.name])(**job.arguments)
        except ValidationError as error:
            raise InputError("; ".join(f"{e['loc'][0]}: {e['msg']}" for e in error.errors()[:1])) from error

    def _send(self, envelope: list[bytes], answer: Request) -> None:
        self._socket.send_multipart(
            [*envelope, json.dumps({"version": 1, "clock_s": time.perf_counter(), **answer}).encode()]
        )


def _exchange(network: Network, endpoint: str, request: Request, timeout_s: float) -> Request:
    with network.open(zmq.REQ, endpoint, False, {}) as line:
        line.send(json.dumps({"version": 1, **request}).encode())
        if not line.poll(int(timeout_s * 1000)):
            raise TimeoutError(f"no answer from {endpoint}: is it running, and with the same keys?")
        answer: Request = json.loads(line.recv())
    if "error" in answer:
        raise InputError(answer["error"])
    return answer


def ask(network: Network, endpoint: str, request: Request, timeout_s: float, work_s: float | None = None) -> Request:
    """Send one request, and wait for its answer: `work_s` if it is slow, once the other side has shown that it lives.

    It expires when we stop waiting. The two clocks need not agree, so the other side's is read first.
    """
    answer, patience_s = _exchange(network, endpoint, {"request": "status"}, timeout_s), work_s or timeout_s
    if request["request"] != "status":
        expiry = {"expires_s": answer["clock_s"] + patience_s} if "clock_s" in answer else {}
        answer = _exchange(network, endpoint, request | expiry, patience_s)
    return {key: value for key, value in answer.items() if key not in ("version", "clock_s")}
