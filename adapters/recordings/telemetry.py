"""Recordings: the messages of a loop as they were sent, in one file that only grows."""

import json
import shutil
import struct
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import zmq

from ...wfs import Bench, InputError
from ...wfs.files.storage import StrPath, check_version
from ..zeromq.network import Endpoints, Network, Subscriber
from ..zeromq.protocol import MAX_MESSAGE_BYTES, Kind, Message, ProtocolError, decode
from .packed_bench import are_files, pack, unpack

_MAGIC = b"LCAOTLM\n"
_VERSION = 2
"""Version 1 has only the bench, whose paths are those of the machine that recorded it."""
_FILE_HEADER = struct.Struct("<8sII")
_RECORD_HEADER = struct.Struct("<IQ")
_FLUSH_S = 0.2


@contextmanager
def _begun(path: Path, bench: Bench) -> Iterator[IO[bytes]]:
    """A new file that has its header."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        with tempfile.TemporaryDirectory(prefix="lecao-") as folder:
            description, files = pack(bench, Path(folder))
            file.write(_FILE_HEADER.pack(_MAGIC, _VERSION, len(description)) + description)
            for packed in files:
                with packed.open("rb") as contents:
                    shutil.copyfileobj(contents, file)
        file.flush()
        yield file


def record(
    path: StrPath,
    bench: Bench,
    network: Network,
    endpoints: Endpoints,
    stop: threading.Event,
    started: Callable[[], None] = lambda: None,
) -> None:
    """Subscribe to a loop, and write until `stop`.

    This is a process of its own, so a slow disk cannot stall the loop.
    """
    streams = zip((endpoints.frames, endpoints.modes, endpoints.commands), Kind, strict=False)
    subscribers = [Subscriber(network, endpoint, kind, keep_all=True) for endpoint, kind in streams]
    try:
        with _begun(Path(path), bench) as file:
            started()
            flush_at, drain_until = 0.0, float("inf")
            while time.monotonic() < drain_until:
                ready = zmq.select([subscriber.socket for subscriber in subscribers], [], [], 0.05)[0]
                for subscriber in subscribers:
                    if raw := subscriber.receive_bytes(0):
                        file.write(_RECORD_HEADER.pack(len(raw), time.time_ns()) + raw)
                if (now := time.monotonic()) > flush_at:
                    file.flush()
                    flush_at = now + _FLUSH_S
                if stop.is_set():
                    drain_until = min(drain_until, now + 0.5) if ready else 0
    except OSError as error:
        raise InputError(f"cannot record to {path}: {error.strerror}") from error


def is_recording(path: StrPath) -> bool:
    """Whether a path names a file from `lecao record`."""
    try:
        with Path(path).open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False


def read_bench(path: StrPath) -> Bench:
    """From a bench file, or from a recording."""
    return Recording(path).bench if is_recording(path) else Bench.load(path)


class Recording:
    """A file from `lecao record`. One that was cut short reads up to its last whole message."""

    def __init__(self, path: StrPath) -> None:
        self._path = Path(path)
        self._sizes: dict[str, int]
        if not is_recording(path):
            raise InputError(f"{path} is not a lecao recording" if self._path.exists() else f"no such file: {path}")
        with self._path.open("rb") as file:
            try:
                _, version, length = _FILE_HEADER.unpack(file.read(_FILE_HEADER.size))
                check_version(version, path, _VERSION)
                header = json.loads(file.read(min(length, 1 << 20)))
                self._settings, self._sizes = (header["bench"], header["files"]) if version > 1 else (header, {})
            except InputError:
                raise
            except (struct.error, ValueError, KeyError, TypeError, RecursionError) as error:
                raise InputError(f"the header of {path} is damaged") from error
            self._files_start = file.tell()
        if not are_files(self._sizes) or self._files_start + sum(self._sizes.values()) > self._path.stat().st_size:
            raise InputError(f"the header of {path} is damaged or cut short")
        self._start = self._files_start + sum(self._sizes.values())
        try:
            Bench.from_dict(self._settings)
        except InputError as error:
            raise InputError(f"the bench in {path} is damaged: {error}") from error

    @cached_property
    def bench(self) -> Bench:
        """The bench of the loop, with its calibrations and other files. Saving it puts them beside its file."""
        with self._path.open("rb") as file:
            file.seek(self._files_start)
            return unpack(self._settings, self._sizes, file)

    def messages(self, kind: Kind | None = None) -> Iterator[Message]:
        """In the order received. Malformed messages are skipped, and so are lock-step's repeats."""
        last: dict[Kind, tuple[int, int, int]] = {}
        with self._path.open("rb") as file:
            file.seek(self._start)
            while len(header := file.read(_RECORD_HEADER.size)) == _RECORD_HEADER.size:
                length = _RECORD_HEADER.unpack(header)[0]
                if length > MAX_MESSAGE_BYTES or len(raw := file.read(length)) < length:
                    return
                try:
                    message = decode(raw)
                except ProtocolError:
                    continue
                identity = message.stream, message.frame, message.sequence
                if kind in (None, message.kind) and last.get(message.kind) != identity:
                    last[message.kind] = identity
                    yield message

    def summary(self) -> dict[str, Any]:
        """For each kind: how many messages there are, how many gaps, and how many messages those gaps lack."""
        counts = {kind: {"messages": 0, "gaps": 0, "missing": 0} for kind in Kind}
        last: dict[Kind, tuple[int, int]] = {}
        for message in self.messages():
            tally = counts[message.kind]
            stream, number = (0, message.sequence) if message.kind == Kind.COMMAND else (message.stream, message.frame)
            before = last.get(message.kind, (-1, 0))
            if stream == before[0] and number > before[1] + 1:
                tally["gaps"] += 1
                tally["missing"] += number - before[1] - 1
            tally["messages"] += 1
            last[message.kind] = stream, number
        return {"frames": counts[Kind.FRAME], "modes": counts[Kind.MODES], "commands": counts[Kind.COMMAND]}
