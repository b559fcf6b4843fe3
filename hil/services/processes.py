"""Child processes that end with their parent."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from ...adapters import Network
from ...adapters.zeromq.network import Endpoints
from ...adapters.zeromq.runtime import PARENT_PIPE
from ...wfs import InputError
from .mirror_state import STATE_FOLDER

_GRACE_S = 5.0


class ChildFailed(RuntimeError):
    """A process ended that should still be running."""


class Child:
    """Its standard input is a pipe from us. lecao's processes stop when that closes, even if we are killed."""

    def __init__(self, command: Sequence[str], label: str, environment: dict[str, str] | None = None) -> None:
        self.label = label
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        variables = {**os.environ, PARENT_PIPE: "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"}
        variables |= environment or {}
        if sys.platform == "win32" and command[0] == sys.executable:
            # A virtual environment's python.exe only starts the real one, which is the process that we must hold.
            command = [getattr(sys, "_base_executable", sys.executable), *command[1:]]
            variables["__PYVENV_LAUNCHER__"] = sys.executable
        try:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=self._log,
                env=variables,
            )
        except OSError as error:
            self._log.close()
            raise InputError(f"cannot start {command[0]}: {error.strerror}") from error
        self._last_words = ""

    @classmethod
    def lecao(cls, *arguments: str, label: str = "") -> Self:
        """One that runs a command of lecao's."""
        return cls(lecao_command(*arguments), label or f"lecao {arguments[0]}")

    @property
    def running(self) -> bool:
        """Whether it has not ended."""
        return self.process.poll() is None

    def describe(self) -> str:
        """The label while it runs; afterwards, why it ended."""
        if self.running:
            return self.label
        if not self._log.closed:
            self._log.seek(0)
            self._last_words = (self._log.read().decode(errors="replace").strip().splitlines() or [""])[-1]
        return f"{self.label} ended with status {self.process.returncode}: {self._last_words}"

    def check(self) -> None:
        """Raise `ChildFailed` if it has ended."""
        if not self.running:
            raise ChildFailed(self.describe())

    def ask_to_end(self) -> None:
        """So that it can flatten its mirror. On Windows `terminate` would kill it, so the pipe alone tells it."""
        if self.process.stdin:
            self.process.stdin.close()
        if sys.platform != "win32":
            self.process.terminate()

    def stop(self) -> None:
        """Ask it to end, and kill it if it does not."""
        self.ask_to_end()
        try:
            self.process.wait(_GRACE_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self.describe()
        self._log.close()


def lecao_command(*arguments: str, module: str = "lecao.cli") -> list[str]:
    """The words that run lecao with this interpreter."""
    # -P keeps a lab's own wfs.py or sim.py in the working folder from being imported.
    return [sys.executable, "-P", "-m", module, *arguments]


def network_arguments(network: Network) -> list[str]:
    """The flags that give a child the same security."""
    return (["--keys", str(network.keys)] if network.keys else []) + ["--insecure"] * network.insecure


def endpoint_arguments(endpoints: Endpoints, *names: str) -> list[str]:
    """The flags that give a child the named endpoints."""
    return [part for name in names for part in (f"--{name}", getattr(endpoints, name))]


class Crew:
    """The processes of one loop, with a scratch folder and endpoints of their own. All end with the `with` block."""

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="lecao-", ignore_cleanup_errors=True)
        self.folder = Path(self._scratch.name)
        self.endpoints = Endpoints.private(self.folder)
        self.children: dict[str, Child] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for child in self.children.values():
            child.ask_to_end()
        for child in self.children.values():
            child.stop()
        self._scratch.cleanup()

    def start(self, name: str, command: Sequence[str]) -> Child:
        """Start a child, in place of any other of that name."""
        if name in self.children:
            self.children[name].stop()
        self.children[name] = Child(command, f"the {name}", {STATE_FOLDER: str(self.folder)})
        return self.children[name]

    def check(self) -> None:
        """Raise `ChildFailed` if any child has ended."""
        for child in self.children.values():
            child.check()
