"""Files that stand in for arrays, where a bench must name a file. They last as long as the process."""

import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

from .storage import atomic_path


@cache
def _home() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="lecao-held-", ignore_cleanup_errors=True)


def held_folder() -> Path:
    """A new, empty folder."""
    return Path(tempfile.mkdtemp(dir=_home().name))


def mappable(file: Path) -> Path:
    """A path to map `file` from. Windows could not replace a mapped file, so there it is a held copy."""
    return Path(shutil.copy(file, held_folder())) if sys.platform == "win32" else file


def is_held(file: Path) -> bool:
    """Whether it ends with the process."""
    return bool(_home.cache_info().currsize) and file.is_relative_to(_home().name)


def lasting(file: Path, document: Path, copied: bool = True) -> Path:
    """A path of `file` that `document` may name: that of a copy beside it, if the file is held."""
    if not is_held(file):
        return file
    copy = document.absolute().with_name(f"{document.stem}.{file.name}")
    if copied:
        with atomic_path(copy) as temporary:
            shutil.copyfile(file, temporary)
    return copy
