"""Run as a program, this is `lecao` on a disk with little room for new files. No system's quota is needed."""

import errno
import io
import os
import runpy
from pathlib import Path
from typing import Any

_SPARE_BYTES = 1 << 20
"""Beyond what was first flushed, which is a recording's header."""
_open = Path.open


class _Filling(io.FileIO):
    room: int | None = None

    def write(self, data: Any) -> int:
        room = len(data) if self.room is None else self.room - self.tell()
        if room <= 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return super().write(data[:room])


class _Buffered(io.BufferedWriter):
    def flush(self) -> None:
        super().flush()
        assert isinstance(self.raw, _Filling)
        self.raw.room = self.raw.room or self.raw.tell() + _SPARE_BYTES


def _open_filling(path: Path, mode: str = "r", *others: Any, **options: Any) -> Any:
    return _Buffered(_Filling(path, "x")) if mode == "xb" else _open(path, mode, *others, **options)


if __name__ == "__main__":
    Path.open = _open_filling  # type: ignore[assignment, method-assign]
    runpy.run_module("lecao.cli", run_name="__main__")
