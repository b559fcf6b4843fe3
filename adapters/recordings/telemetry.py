"""Recordings: the messages of a loop as they were sent, in one file that only grows."""

import json
import shutil
import struct
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

import zmq

from ...wfs import Bench, FileWarning, InputError
from ...wfs.clock import now_ns
from ...wfs.files.storage import StrPath, check_version
from ..zeromq.network import Endpoints, Network, Subscriber
from ..zeromq.protocol import MAGIC, Kind, Message, ProtocolError, decode
from .packed_bench import are_files, checksum_of, pack, unpack
from .records import Records, as_record, checksum

_MAGIC = b"LCAOTLM\n"
_VERSION = 3
"""Version 2 has no checksums. Version 1 also has only the bench, with the paths of the machine that recorded it."""
_MAX_HEADER_BYTES = 1 << 20
_FILE_HEADER = struct.Struct("<8sII")
_FLUSH_S = 0.2


@contextmanager
def _begun(path: Path, bench: Bench) -> Iterator[IO[bytes]]:
    """A new file that has its header."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        with tempfile.TemporaryDirectory(prefix="lecao-") as folder:
            description, files = pack(bench, Path(folder))
            file.write(_FILE_HEADER.pack(_MAGIC, _VERSION, len(description)) + description + checksum(description))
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
            while time.perf_counter() < drain_until:
                ready = zmq.select([subscriber.socket for subscriber in subscribers], [], [], 0.05)[0]
                for subscriber in subscribers:
                    if (raw := subscriber.receive_bytes(0)) and raw.startswith(MAGIC):
                        file.write(as_record(raw, now_ns()))
                if (now := time.perf_counter()) > flush_at:
                    file.flush()
                    flush_at = now + _FLUSH_S
                if stop.is_set():
                    drain_until = min(drain_until, now + 0.5) if ready else 0
    except OSError as error:
        raise InputError(f"cannot record to {path}: {error.strerror}") from error


def is_recording(path: StrPath) -> bool:
    """Whether a path names a file from `lecao record`. One whose start is damaged is known by its suffix."""
    try:
        with Path(path).open("rb") as file:
            start = file.read(len(_MAGIC))
        return start == _MAGIC or (bool(start) and Path(path).suffix.lower() == ".lecao")
    except OSError:
        return False


def read_bench(path: StrPath) -> Bench:
    """From a bench file, or from a recording."""
    return Recording(path).bench if is_recording(path) else Bench.load(path)


class _Header(NamedTuple):
    settings: Any
    sizes: dict[str, int]
    checksums: dict[str, int] | None
    """Of the files; None before version 3."""
    end: int


def _read_header(path: Path) -> _Header | None:
    """None if it is damaged."""
    with path.open("rb") as file:
        try:
            magic, version, length = _FILE_HEADER.unpack(file.read(_FILE_HEADER.size))
            if magic != _MAGIC:
                return None
            check_version(version, path, _VERSION)
            found = json.loads(description := file.read(min(length, _MAX_HEADER_BYTES)))
            found = found if version > 1 else {"bench": found, "files": {}}
            if version > 2 or "checksums" in found:
                expected = checksum(description)
                if file.read(len(expected)) != expected or not isinstance(found["checksums"], dict):
                    return None
            header = _Header(found["bench"], found["files"], found.get("checksums"), file.tell())
        except InputError:
            raise
        except (struct.error, ValueError, KeyError, TypeError, RecursionError):
            return None
    fits = are_files(header.sizes) and header.end + sum(header.sizes.values()) <= path.stat().st_size
    return header if fits else None


class Recording:
    """A file from `lecao record`. One that was cut short reads up to its last whole message.

    What is damaged is left out, with a `FileWarning` that says how much.
    """

    def __init__(self, path: StrPath) -> None:
        self._path, self._damage = Path(path), dict[str, Any]()
        if not is_recording(path):
            raise InputError(f"{path} is not a lecao recording" if self._path.exists() else f"no such file: {path}")
        self._header = header = _read_header(self._path)
        self._bench_problem = ""
        if header is None:
            self._start, self._checked = self._first_record()
            self._bench_problem = f"the header of {path} is damaged"
            return
        self._start, self._checked = header.end + sum(header.sizes.values()), header.checksums is not None
        try:
            Bench.from_dict(header.settings)
        except InputError as error:
            self._bench_problem = f"the bench in {path} is damaged: {error}"

    def _first_record(self) -> tuple[int, bool]:
        """Where it is, and whether it has a checksum, in a file whose header does not say."""
        with self._path.open("rb") as file:
            for checked in (True, False):
                if (start := Records(file, 0, checked).next_whole(0)) is not None:
                    return start, checked
        raise InputError(f"the header of {self._path} is damaged or cut short, or it is not a lecao recording")

    @cached_property
    def bench(self) -> Bench:
        """The bench of the loop, with its calibrations and other files. Saving it puts them beside its file."""
        problem = self._bench_problem or self._damaged_file
        if problem or self._header is None:
            raise InputError(f"{problem}; its messages can still be used with the bench's own file")
        with self._path.open("rb") as file:
            file.seek(self._header.end)
            return unpack(self._header.settings, self._header.sizes, file)

    @cached_property
    def _damaged_file(self) -> str:
        if self._header and self._header.checksums:
            with self._path.open("rb") as file:
                file.seek(self._header.end)
                for name, size in self._header.sizes.items():
                    if checksum_of(file, size) != self._header.checksums.get(name):
                        return f"the copy of {name} in {self._path} is damaged"
        return ""

    def messages(self, kind: Kind | None = None) -> Iterator[Message]:
        """In the order received. Malformed messages are skipped, and so are lock-step's repeats."""
        last: dict[Kind, tuple[int, int, int]] = {}
        with self._path.open("rb") as file:
            records = Records(file, self._start, self._checked)
            for raw in records:
                try:
                    message = decode(raw)
                except ProtocolError:
                    continue
                identity = message.stream, message.frame, message.sequence
                if kind in (None, message.kind) and last.get(message.kind) != identity:
                    last[message.kind] = identity
                    yield message
        self._tell(records.lost_bytes)

    def _tell(self, lost_bytes: list[int]) -> None:
        bench_problem = self._bench_problem or self._damaged_file
        damage = {"places": len(lost_bytes), "bytes": sum(lost_bytes), "bench": bool(bench_problem)}
        if any(damage.values()) and damage != self._damage:
            self._damage = damage
            lost = "{} is damaged: the messages in {bytes} bytes, at {places} place(s), are lost".format(
                self._path, **damage
            )
            said = [lost] * bool(lost_bytes) + [bench_problem] * bool(bench_problem)
            warnings.warn("; ".join(said), FileWarning, stacklevel=1)

    def summary(self) -> dict[str, Any]:
        """For each kind: how many messages there are, how many gaps, and how many messages those gaps lack.

        A damaged file also has `damage`: the `places` and `bytes` that cannot be read, and if the `bench` is lost.
        """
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
        found = {"frames": counts[Kind.FRAME], "modes": counts[Kind.MODES], "commands": counts[Kind.COMMAND]}
        return found | ({"damage": self._damage} if self._damage else {})
