"""Where the program's messages go: standard error, which `--json` leaves free, and a file if one is named."""

import atexit
import logging
import queue
import sys
from contextlib import suppress
from enum import StrEnum
from logging.handlers import QueueHandler, QueueListener
from pathlib import Path
from typing import Annotated

import typer

from ..wfs import InputError
from ..wfs.files.outputs import check_output

log = logging.getLogger("lecao")
_PREFIXES = {logging.WARNING: "warning: ", logging.ERROR: "lecao: "}
_LINE = "%(asctime)s %(levelname)s %(name)s[%(process)d]: %(message)s"


class Level(StrEnum):
    """Each includes those after it."""

    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "" if hasattr(record, "notice") else _PREFIXES.get(record.levelno, "")
        with suppress(OSError):  # a terminal that has closed must not keep a mirror from being flattened
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)


class _File(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Say once that the disk is full, and go on."""
        if not self.level:
            self.setLevel(logging.CRITICAL)
            print(f"warning: cannot write to {self.baseFilename}; the log ends there", file=sys.stderr)


def log_to_console() -> None:
    """Call before anything is said."""
    log.handlers, log.propagate = [_Console()], False
    log.setLevel(logging.INFO)


def _set_level(level: Level) -> Level:
    log.setLevel(level.upper())
    return level


def _log_to_file(path: Path | None) -> Path | None:
    """On a thread of its own, so that a slow disk cannot stall a loop."""
    if path:
        check_output(path, replaces=["log"])
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = _File(path, encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error
        file.setFormatter(logging.Formatter(_LINE))
        records = queue.SimpleQueue[logging.LogRecord]()
        log.addHandler(QueueHandler(records))
        (writer := QueueListener(records, file, respect_handler_level=True)).start()
        atexit.register(writer.stop)
    return path


LogLevel = Annotated[
    Level,
    typer.Option(
        envvar="LECAO_LOG_LEVEL",
        callback=_set_level,
        case_sensitive=False,
        help="The least that is told.",
        rich_help_panel="Log",
    ),
]
LogFile = Annotated[
    Path | None,
    typer.Option(
        envvar="LECAO_LOG_FILE",
        callback=_log_to_file,
        help="Also add it to this file, with times.",
        rich_help_panel="Log",
    ),
]
