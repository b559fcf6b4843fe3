"""Reading text in any common encoding, and writing files atomically with a format version."""

import codecs
import os
import platform
import re
import struct
import sys
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil

from ..arrays import Numbers
from ..clock import system_ns
from ..errors import InputError

FORMAT_VERSION = 1
"""Of every format that does not name its own."""
UNREADABLE = "\ufffd"
StrPath = str | os.PathLike[str]
_BUSY_PAUSES_S = (0.01, 0.05, 0.2, 0.5, 1.0)
_HIDDEN = re.compile(r"\.lecao-([0-9a-f]{8})-(\d+)-[0-9a-f]{6}\b")
"""A file that is being written: its machine, its process, and a random part."""
_ABANDONED_S = 86400
"""No write takes so long. Whether another machine's process lives cannot be asked."""
_ZIP_END = struct.Struct("<4s6xH10x")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit_bytes: int) -> str:
    """The file's text, whatever its encoding and line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(1 << 16)
            if len(data) == 1 << 16:  # a read claims all the memory that it may need
                data += file.read(limit_bytes)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes >> 20} MiB for this kind of text file")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = re.sub("[\udc80-\udcff]+", _western, data.decode("utf-8", errors="surrogateescape"))
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")


def _western(run: re.Match[str]) -> str:
    """Lone accents are taken for Windows-1252. A longer run is in some other script, whose code page is unknown."""
    data = run[0].encode(errors="surrogateescape")
    return data.decode("cp1252", errors="replace") if len(data) < 3 else UNREADABLE


def _replace(temporary: Path, path: Path) -> None:
    """Windows refuses while any program has either file open, as virus scanners and other readers briefly do."""
    for pause_s in _BUSY_PAUSES_S if sys.platform == "win32" else ():
        try:
            temporary.replace(path)
        except PermissionError:
            time.sleep(pause_s)
        else:
            return
    try:
        temporary.replace(path)
    except PermissionError as error:
        hint = "; close the program that has it open" * (sys.platform == "win32" and path.is_file())
        raise InputError(f"cannot write {path}: {error.strerror}{hint}") from error


def _machine() -> str:
    return f"{zlib.crc32(platform.node().encode(errors='replace')):08x}"


def hidden_beside(path: Path) -> Path:
    """A new name for a file that is being written. It ends as `path` does, since writers go by the suffix."""
    return path.with_name(f".lecao-{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:6]}{path.suffix}")


def clear_leftovers(folder: Path, name: str = "") -> None:
    """Remove the hidden files of writes that were killed, and those that an earlier release left of `name`."""
    earlier = re.compile(r"\.[0-9a-f]{8}\." + re.escape(name))
    with suppress(OSError):
        for path in folder.glob(".*"):
            with suppress(OSError):
                if writer := _HIDDEN.match(path.name):
                    dead = writer[1] == _machine() and not psutil.pid_exists(int(writer[2]))
                    if dead or (system_ns() - path.stat().st_mtime_ns) / 1e9 > _ABANDONED_S:
                        path.unlink()
                elif name and earlier.fullmatch(path.name):
                    path.unlink()


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """A temporary path that replaces `path` only if the block succeeds."""
    path = Path(path)
    temporary = hidden_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        _replace(temporary, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):  # it must not hide why the block failed
            temporary.unlink()


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8, atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_archive(path: StrPath, kind: str, arrays: Mapping[str, Any], version: int = FORMAT_VERSION) -> None:
    """Write an .npz file that says what it is and which version of its format it has."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format=f"lecao-{kind}", format_version=version, **arrays)


def _check_members(archive: zipfile.ZipFile, file: IO[bytes]) -> None:
    """NumPy checks no sum if a damaged header makes it stop early, and zipfile none of its own list."""
    if member := archive.testzip():
        raise ValueError(f"its {member.removesuffix('.npy')} does not match its checksum")
    file.seek(-_ZIP_END.size, os.SEEK_END)
    mark, count = _ZIP_END.unpack(file.read())
    if mark == b"PK\5\6" and count != len(archive.namelist()):
        raise ValueError("some of its arrays are lost")


def read_archive(path: StrPath, kind: str, newest: int = FORMAT_VERSION) -> dict[str, Numbers]:
    """The arrays that `write_archive` stored, in any version up to `newest`."""
    try:
        with Path(path).open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise InputError(f"{path} is not a lecao {kind} file, or it is cut short")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                _check_members(archive.zip, file)
                arrays = dict(archive)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except MemoryError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own errors
        raise InputError(f"{path} is damaged: {error}") from error
    if str(arrays.pop("format", "")) != f"lecao-{kind}":
        raise InputError(f"{path} is not a lecao {kind} file")
    check_version(int(arrays.pop("format_version", 0)), path, newest)
    return arrays


def check_version(version: int, path: StrPath, newest: int = FORMAT_VERSION) -> None:
    """Refuse a file from a later lecao."""
    if version > newest:
        raise InputError(f"{path} has format version {version}; this lecao reads up to {newest}: upgrade it")
