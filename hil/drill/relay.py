"""Sits on all three links of a loop, to tamper with messages and to check every command."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import zmq

from ...adapters import Kind, Message, Network, Publisher, Subscriber
from ...adapters.zeromq.network import Endpoints
from ...adapters.zeromq.protocol import ProtocolError, decode, encode
from ...wfs.bench.limits import Limits

Tamper = Callable[[bytes], Iterable[bytes | list[bytes]]]
"""From a message to those that are sent in its place. A list is one message of several parts."""


class Relay(threading.Thread):
    """Producers bind `sources`; consumers connect to `relayed`."""

    def __init__(self, limits: Limits, sources: Endpoints, relayed: Endpoints) -> None:
        super().__init__(daemon=True)
        self._limits, self._sources, self._relayed = limits, sources, relayed
        self.tampers: dict[Kind, Tamper] = {}
        self.breaches: deque[str] = deque(maxlen=100)
        self.truth: deque[tuple[float, float]] = deque(maxlen=10_000)
        """When each true residual arrived, and its value."""
        self.stop = threading.Event()
        self.disturbance_m = np.zeros(limits.count)
        """Added to what the mirror is told, even while the controller is silent."""
        self._applied_m = self.disturbance_m
        self._last = Message(Kind.COMMAND, np.zeros(limits.count))

    def run(self) -> None:
        """Pass messages on until `stop` is set."""
        with Network() as network:
            names = dict(zip(Kind, ("frames", "modes", "commands", "truth"), strict=True))
            inputs = {
                kind: Subscriber(network, getattr(self._sources, name), kind, keep_all=True)
                for kind, name in names.items()
            }
            outputs = {kind: Publisher(network, getattr(self._relayed, name)) for kind, name in names.items()}
            while not self.stop.is_set():
                zmq.select([subscriber.socket for subscriber in inputs.values()], [], [], 0.05)
                for kind, subscriber in inputs.items():
                    if (raw := subscriber.receive_bytes(0)) is not None:
                        if kind == Kind.TRUTH:
                            self.truth.append((time.perf_counter(), float(decode(raw).data[0])))
                        if kind == Kind.COMMAND:
                            self._inspect(raw)
                            raw = self._disturbed()
                        tamper = self.tampers.get(kind)
                        for passed in tamper(raw) if tamper else [raw]:
                            outputs[kind].send_bytes(passed)
                if self._applied_m is not self.disturbance_m:
                    outputs[Kind.COMMAND].send_bytes(self._disturbed())

    def _disturbed(self) -> bytes:
        self._applied_m = self.disturbance_m
        return bytes(encode(replace(self._last, data=self._last.data + self._applied_m)))

    def _inspect(self, raw: bytes) -> None:
        """Checks a command against the limits, and keeps it if a mirror could take it."""
        try:
            command = decode(raw)
        except ProtocolError as problem:
            self.breaches.append(f"the protocol ({problem})")
            return
        previous = self._last
        if breach := self._limits.breach(command.data, previous.data, max(1, command.sequence - previous.sequence)):
            self.breaches.append(breach)
        if command.data.shape == previous.data.shape and np.isfinite(command.data).all():
            self._last = replace(command, data=command.data.astype(float))
