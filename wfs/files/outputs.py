"""What a command may replace: its own earlier output, and nothing that it reads."""

import hashlib
import json
import os
import stat
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from .marks import FOREIGN, NOTHING, kind_of
from .storage import FORMAT_VERSION, StrPath, atomic_path, clear_leftovers, hidden_beside, write_text

LIST = "lecao-files.json"
PICTURES = ("picture", "figure")
_SAME_RUN_S = 600.0
"""The files of one run of an earlier release were written within this time."""


def check_output(path: StrPath, reads: Iterable[Path] = (), replaces: Collection[str] | None = None) -> None:
    """Refuse, before any work, a file that cannot be written or is one of `reads`.

    If it exists, it must be of one of the kinds that the command `replaces`; None allows any.
    """
    path = Path(path)
    _check_folder(path.parent, path)
    if not _is_there(path, reads):
        return
    if replaces is not None and kind_of(path) not in (*replaces, NOTHING):
        raise InputError(f"{path} exists, and is not an earlier result of this command; remove it, or choose another")


def _check_folder(folder: Path, path: Path) -> None:
    """By trying, since permissions say nothing of a read-only or full disk, or of a name that is too long."""
    try:
        nearest = next(part for part in (folder, *folder.absolute().parents) if part.exists())
        if not nearest.is_dir():
            raise InputError(f"cannot write {path}: {nearest} is not a folder")
        path.exists()  # it raises for a name that the system refuses
        trial = hidden_beside(nearest / LIST)
        try:
            trial.write_bytes(b"\0")
        finally:
            with suppress(OSError):
                trial.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    clear_leftovers(folder, path.name)


def _is_there(path: Path, reads: Iterable[Path]) -> bool:
    """Whether a file would be replaced. One that nothing may replace is an error."""
    if not path.exists():
        return False
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"cannot write {path}: it is {'a folder' if path.is_dir() else 'not an ordinary file'}")
    for read in reads:
        with suppress(OSError):
            if os.path.samestat(status, read.stat()):
                raise InputError(f"the output would overwrite {path}, which is an input; choose another name or folder")
    if not status.st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):
        raise InputError(f"cannot write {path}: it is write-protected")
    return True


def file_digest(path: Path) -> str:
    """Of its contents."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class OutputFolder:
    """A folder that a command fills. Its `lecao-files.json` lists which command wrote each file, with a digest.

    Earlier releases kept no list. There, the command's files are those with a mark of lecao's that were written
    together with the `witness`, a name that no other command uses.
    """

    def __init__(self, folder: StrPath, command: str, witness: str, reads: Iterable[Path] = ()) -> None:
        self.path, self._command, self._reads = Path(folder), command, list(reads)
        self._cleared: set[str] = set()
        witnessed = self.path / witness
        unlisted = witness not in self._listed() and kind_of(witnessed) not in (FOREIGN, NOTHING)
        self._earlier_run = witnessed.stat().st_mtime if unlisted else None

    def _listed(self) -> dict[str, Any]:
        try:
            files = json.loads((self.path / LIST).read_text(encoding="utf-8"))["files"]
            return {name: one for name, one in files.items() if one["command"] and isinstance(one["sha256"], list)}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return {}

    def is_intact(self, name: str) -> bool:
        """Whether the file is there as this command wrote it."""
        path, entry = self.path / name, self._listed().get(name)
        if not path.is_file():
            return False
        if entry:
            return bool(entry["command"] == self._command and file_digest(path) in entry["sha256"])
        run = self._earlier_run
        return run is not None and abs(path.stat().st_mtime - run) < _SAME_RUN_S and kind_of(path) != FOREIGN

    def note(self, name: str) -> Any:
        """What was kept with the file when it was written; None if nothing was."""
        return self._listed().get(name, {}).get("note")

    def allow(self, name: str) -> None:
        """Let a file be replaced although it has changed or is read, where the caller knows that nothing is lost."""
        _is_there(self.path / name, ())
        self._cleared.add(name)

    def allow_listed(self) -> None:
        """Let all that this command wrote be replaced, unless it is read, even if it has changed."""
        for name, entry in self._listed().items():
            if entry["command"] == self._command and _is_there(self.path / name, self._reads):
                self._cleared.add(name)

    def check(self, *names: str) -> None:
        """Refuse, before any work, a folder that cannot be written or files that must be spared."""
        _check_folder(self.path, self.path)
        for name in names:
            clear_leftovers(self.path, name)
            self._spare(name)

    def _spare(self, name: str) -> None:
        path = self.path / name
        if name in self._cleared or not _is_there(path, self._reads) or not path.stat().st_size or self.is_intact(name):
            return
        ours = self._listed().get(name, {}).get("command") == self._command
        why = "has changed since it was written" if ours else f"was not written by lecao {self._command}"
        raise InputError(f"the output would overwrite {path}, which {why}; choose another folder, or remove it")

    def write(self, name: str, writer: Callable[[Path], object], note: object = None) -> Path:
        """Have `writer` make the file under a hidden name beside its own, list it, and put it in place."""
        path = self.path / name
        self._spare(name)
        with atomic_path(path) as temporary:
            writer(temporary)
            # The old digest stays valid, so that a kill before the file is replaced leaves it ours.
            digests = [file_digest(file) for file in (temporary, path) if file.is_file()]
            files = self._listed()
            files[name] = {"command": self._command, "sha256": digests, "note": note or self.note(name)}
            write_text(self.path / LIST, json.dumps({"format_version": FORMAT_VERSION, "files": files}, indent=1))
        return path

    def write_text(self, name: str, text: str, note: object = None) -> Path:
        """The same for text. A file that already holds just that text loses nothing."""
        with suppress(OSError, ValueError):
            if (self.path / name).read_text(encoding="utf-8") == text:
                self._cleared.add(name)
        return self.write(name, lambda temporary: temporary.write_text(text, encoding="utf-8"), note)
