"""Text that any console can show: no character ends a command, and a file's warning is one line."""

import codecs
import io
import sys
import unicodedata
import warnings
from typing import Any

from ..wfs import FileWarning
from .logs import log, log_to_console

_PLAIN = dict(
    zip("−–—→≤≥≈×±·µ°…‘’“”", [*"---", "->", "<=", ">=", "~", "x", "+-", *"*u", " deg", "...", *"''\"\""], strict=True)
)


def _spelt(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or "^" * name.startswith("SUPERSCRIPT") + bare or "?"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def prepare_console() -> None:
    """Call before anything is printed."""
    codecs.register_error("lecao", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="lecao")
    log_to_console()
    said, usual = set[str](), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, FileWarning):
            usual(message, category, *place)
        elif str(message) not in said:  # a command may open a file many times
            said.add(str(message))
            log.warning("%s", message)

    warnings.showwarning = show  # type: ignore[assignment]
