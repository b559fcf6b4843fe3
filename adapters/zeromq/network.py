"""ZeroMQ sockets with safe defaults: local unless encrypted, limited in size, newest message first."""

import ipaddress
import re
import socket
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import zmq
import zmq.auth

from ...wfs.errors import InputError
from ...wfs.files.storage import StrPath
from .doorman import Doorman
from .protocol import MAX_MESSAGE_BYTES, Kind, Message, ProtocolError, decode, encode

Socket = zmq.Socket[bytes]
_MAX_REQUEST_BYTES = 1 << 20
HAS_IPC = zmq.has("ipc") and hasattr(socket, "AF_UNIX")
"""Not on Windows. Without Unix sockets, nothing could tell whether another process has the path."""
_KEY = re.compile(rb"[][0-9a-zA-Z.:+=^!/*?&<>(){}@%$#-]{40}")
FRAME_BACKLOG = 32
_RECORDING_BACKLOG, _LOOP_BACKLOG = 2000, 16
_MOST_SKIPPED = 512
"""More than the queues hold. A sender that is faster than the loop must not keep it skipping."""
_STALL_S, _REFILL_S = 0.05, 0.002
"""A reader that was away so long may have left messages on their way; and the time for the next to follow."""
_HEARTBEATS: dict[int, int] = {zmq.HEARTBEAT_IVL: 500, zmq.HEARTBEAT_TIMEOUT: 2000}
"""In ms. They find a peer that vanished without closing. libzmq 4.3 aborts if they time out on a full queue."""
_KEEPALIVE = {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 2, zmq.TCP_KEEPALIVE_INTVL: 1, zmq.TCP_KEEPALIVE_CNT: 3}
"""In seconds. The system's own probes do the same for sockets whose queue can fill."""


@dataclass(frozen=True)
class Endpoints:
    """Whoever produces a stream binds its endpoint."""

    frames: str = "tcp://127.0.0.1:5561"
    modes: str = "tcp://127.0.0.1:5562"
    commands: str = "tcp://127.0.0.1:5563"
    control: str = "tcp://127.0.0.1:5564"
    sensor: str = "tcp://127.0.0.1:5565"
    truth: str = "tcp://127.0.0.1:5566"

    @classmethod
    def private(cls, folder: Path) -> "Endpoints":
        """Endpoints that no other loop on this machine uses."""
        names = cls.__dataclass_fields__
        if HAS_IPC and len(str(folder)) < 80:
            return cls(*(f"ipc://{folder}/{name}" for name in names))
        return cls.free_ports()

    @classmethod
    def free_ports(cls) -> "Endpoints":
        """On loopback ports that nothing uses now."""
        probes = [socket.create_server(("127.0.0.1", 0)) for _ in cls.__dataclass_fields__]
        endpoints = cls(*(f"tcp://127.0.0.1:{probe.getsockname()[1]}" for probe in probes))
        for probe in probes:
            probe.close()
        return endpoints


def is_local(endpoint: str) -> bool:
    """Whether an endpoint stays on this machine. A malformed one is an error."""
    transport, _, address = endpoint.partition("://")
    if transport == "ipc" and address:
        if not HAS_IPC:
            raise InputError(f"{endpoint}: this system has no ipc endpoints; use one such as tcp://127.0.0.1:5561")
        return True
    host, _, port = address.rpartition(":")
    if transport != "tcp" or not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"{endpoint!r} is not an endpoint such as tcp://127.0.0.1:5561 or ipc:///tmp/frames")
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def canonical(endpoint: str) -> str:
    """One spelling for all that bind the same port or path."""
    transport, _, address = endpoint.partition("://")
    if transport == "ipc":
        return endpoint if address.startswith("@") else f"ipc://{Path(address).resolve()}"
    return f"tcp://127.0.0.1:{int(address.rpartition(':')[2])}"


def make_keys(folder: StrPath) -> list[Path]:
    """One key pair for sockets that bind, and one for sockets that connect."""
    folder = Path(folder)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if any(folder.glob("*.key*")):
            raise InputError(f"{folder} already holds keys; choose another folder, or remove them first")
        for role in ("server", "client"):
            (folder / f"{role}.key_secret").touch(mode=0o600)
        return [Path(file) for role in ("server", "client") for file in zmq.auth.create_certificates(folder, role)]
    except OSError as error:
        raise InputError(f"cannot write keys to {folder}: {error.strerror}") from error


class Network:
    """Makes sockets, and closes them all at the end of a `with` block.

    `keys` is a folder from `lecao keygen`. Without it, endpoints must be loopback or ipc, unless `insecure`.
    """

    def __init__(self, keys: StrPath | None = None, insecure: bool = False) -> None:
        self.keys, self.insecure = None if keys is None else Path(keys), insecure
        self._context = zmq.Context()
        self._guard: Doorman | None = None
        self._sockets: list[Socket] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Close every socket that it opened."""
        for own in self._sockets:
            own.close()
        if self._guard:
            self._guard.stop()
            self._guard = None
        self._context.destroy()

    def _key(self, name: str) -> tuple[bytes, bytes | None]:
        assert self.keys
        try:
            public, secret = zmq.auth.load_certificate(self.keys / name)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the key {self.keys / name}; make keys with lecao keygen") from error
        if not all(map(_KEY.fullmatch, [public, secret or b""] if name.endswith("secret") else [public])):
            raise InputError(f"{self.keys / name} is not a CURVE key")
        return public, secret

    def open(self, kind: int, endpoint: str, bind: bool, options: dict[int, int | bytes]) -> Socket:
        """A bound or connected socket. An endpoint beyond this machine needs keys, or `insecure`."""
        if not is_local(endpoint) and not self.keys and not self.insecure:
            raise InputError(f"{endpoint} reaches beyond this machine: give --keys (see lecao keygen), or --insecure")
        own: Socket = self._context.socket(kind)
        self._sockets = [*(other for other in self._sockets if not other.closed), own]
        defaults = {
            zmq.LINGER: 200 if kind == zmq.PUB else 0,
            zmq.MAXMSGSIZE: _MAX_REQUEST_BYTES,
            zmq.IPV6: "[" in endpoint,
            **_KEEPALIVE,
        }
        for option, value in (defaults | options).items():
            own.set(option, value)
        if self.keys:
            own.curve_publickey, own.curve_secretkey = self._key("server.key_secret" if bind else "client.key_secret")
            if bind:
                own.curve_server = True
                self._guard = self._guard or Doorman(self._context, self._key("client.key")[0])
            else:
                own.curve_serverkey = self._key("server.key")[0]
        try:
            if bind:
                _refuse_if_taken(endpoint)
            (own.bind if bind else own.connect)(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot {'bind' if bind else 'connect to'} {endpoint}: {zmq.strerror(error.errno or 0)}"
            ) from error
        return own


def _refuse_if_taken(endpoint: str) -> None:
    """ZeroMQ would silently take an ipc path from the process that has it, such as a running controller."""
    if sys.platform != "win32" and endpoint.startswith("ipc://") and Path(endpoint[6:]).exists():
        if not Path(endpoint[6:]).is_socket():
            raise InputError(f"cannot bind {endpoint}: that is an ordinary file")
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(endpoint[6:]) == 0:
                raise InputError(f"cannot bind {endpoint}: Address already in use")


class Publisher:
    """Never blocks: a reader that falls more than `backlog` messages behind loses some."""

    def __init__(self, network: Network, endpoint: str, backlog: int = 256) -> None:
        self._socket = network.open(zmq.PUB, endpoint, True, {zmq.SNDHWM: backlog})

    def send(self, message: Message) -> None:
        """Publish without waiting for any subscriber."""
        self._socket.send(encode(message))

    def send_bytes(self, raw: bytes | list[bytes]) -> None:
        """Publish a message that is encoded already; a list is its parts."""
        if isinstance(raw, list):
            self._socket.send_multipart(raw)
        else:
            self._socket.send(raw)


class Subscriber:
    """Reads messages of one kind. A late reader gets the newest, unless `keep_all`. Malformed ones are counted."""

    def __init__(self, network: Network, endpoint: str, kind: Kind, keep_all: bool = False, busy: bool = False) -> None:
        self._network, self._endpoint, self._kind, self._busy = network, endpoint, kind, busy
        queue = self._queue(keep_all)
        self._options: dict[int, int | bytes] = {**queue, zmq.MAXMSGSIZE: MAX_MESSAGE_BYTES, zmq.SUBSCRIBE: b""}
        self.malformed, self.last_problem = 0, ""
        self._connect()

    def _queue(self, keep_all: bool) -> dict[int, int]:
        return {zmq.RCVHWM: _RECORDING_BACKLOG} if keep_all else {zmq.CONFLATE: 1, **_HEARTBEATS}

    def _connect(self) -> None:
        self._watched: list[tuple[Socket, Socket]] = []
        self.socket, self._timeout_ms = self._watch(self._options), -1

    def _watch(self, options: dict[int, int | bytes]) -> Socket:
        """A socket whose loss of its peer makes us connect afresh."""
        own = self._network.open(zmq.SUB, self._endpoint, False, options)
        self._watched.append((own, own.get_monitor_socket(zmq.EVENT_DISCONNECTED)))
        return own

    def receive_bytes(self, timeout_s: float) -> bytes | None:
        """The next message undecoded, or None if none came in time."""
        timeout_ms = 0 if self._busy else int(timeout_s * 1000)
        if timeout_ms != self._timeout_ms:
            self.socket.rcvtimeo = self._timeout_ms = timeout_ms
        if self._busy:
            deadline = time.perf_counter() + timeout_s
            while not self.socket.get(zmq.EVENTS) and time.perf_counter() < deadline:
                pass
        try:
            raw = self.socket.recv()
        except zmq.Again:
            # ZeroMQ drops a peer that sends too much, and then never reconnects by itself.
            if any(losses.poll(0) for _, losses in self._watched):
                self._reconnect()
            return None
        if self.socket.get(zmq.RCVMORE):
            # A conflating socket may have lost the other parts, and libzmq aborts if it is asked for them.
            self.malformed, self.last_problem = self.malformed + 1, "a message has several parts; send each as one"
            self._reconnect()
            return None
        return raw

    def _reconnect(self) -> None:
        for own, losses in self._watched:
            own.disable_monitor()
            losses.close(0)
            own.close()
        self._connect()

    def receive(self, timeout_s: float) -> Message | None:
        """None if nothing, or nothing well formed, came in time."""
        raw = self.receive_bytes(timeout_s)
        return None if raw is None else self._decoded(raw)

    def waiting(self, timeout_s: float) -> Iterator[Message]:
        """The well-formed messages that have come. Only the first is waited for."""
        raw = self.receive_bytes(timeout_s)
        while raw is not None:
            if message := self._decoded(raw):
                yield message
            raw = self.receive_bytes(0) if self.socket.get(zmq.EVENTS) else None

    def _decoded(self, raw: bytes) -> Message | None:
        try:
            message = decode(raw)
            if message.kind != self._kind:
                raise ProtocolError(f"expected a {self._kind.name.lower()} message, not {message.kind.name.lower()}")
        except ProtocolError as problem:
            self.malformed, self.last_problem = self.malformed + 1, str(problem)
            return None
        return message


class LoopSubscriber(Subscriber):
    """For a reader that comes for every message, and skips to the newest by itself.

    libzmq 4.3's conflation loses and leaks a message whenever it arrives just as its reader looks.
    """

    _left_at = 0.0

    def _queue(self, keep_all: bool) -> dict[int, int]:
        return {zmq.RCVHWM: _LOOP_BACKLOG}

    def _connect(self) -> None:
        super()._connect()
        # This one asks for no messages, so its queue cannot fill and it may have the heartbeats.
        self._watch(dict(_HEARTBEATS))

    def receive_bytes(self, timeout_s: float) -> bytes | None:
        """The newest message undecoded, or None if none came in time."""
        stalled = time.perf_counter() > self._left_at + _STALL_S
        raw = super().receive_bytes(timeout_s)
        if raw is not None:
            until, in_a_row = time.perf_counter() + _STALL_S / 5, 1
            for _ in range(_MOST_SKIPPED):
                if not self.socket.get(zmq.EVENTS):
                    # Behind a full queue more may be waiting, and a busy machine takes a while to bring them.
                    wait_s = _STALL_S if 2 * in_a_row >= _LOOP_BACKLOG else _REFILL_S * (time.perf_counter() < until)
                    if not (stalled and self.socket.poll(int(1000 * wait_s))):
                        break
                    in_a_row = 0
                raw, in_a_row = super().receive_bytes(0) or raw, in_a_row + 1
        self._left_at = time.perf_counter()
        return raw
