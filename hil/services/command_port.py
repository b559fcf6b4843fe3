"""The one way out to a mirror: limited, numbered, and remembered across a crash."""

import hashlib
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import platformdirs

from ...adapters import Kind, LoopState, Message, Network, Publisher
from ...adapters.zeromq.network import canonical
from ...adapters.zeromq.protocol import decode, encode
from ...wfs import InputError
from ...wfs.arrays import Floats
from ...wfs.bench.limits import Limits
from ...wfs.files.storage import FORMAT_VERSION
from ..control.controller import RAMP_STEPS

STATE_FOLDER = "LECAO_STATE"
_RAMP_STEP_S = 0.004
_HEADER = 2


def _spellings(endpoint: str) -> list[str]:
    """Those that an earlier lecao may have remembered the shape under."""
    return [endpoint, *(canonical(endpoint).replace("127.0.0.1", host) for host in ("localhost", "*", "0.0.0.0"))]


class CommandPort:
    """A controller that is killed leaves the mirror as it was. The next one starts from there, and so does not jump.

    What is remembered includes the flat, which may have changed by then.
    """

    def __init__(self, limits: Limits, network: Network, endpoint: str) -> None:
        self.limits, self._publisher = limits, Publisher(network, endpoint)
        folder = Path(os.environ.get(STATE_FOLDER) or platformdirs.user_state_dir("lecao"))
        self._path = folder / self._name(canonical(endpoint))
        size = _HEADER + limits.count
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for older in (folder / self._name(spelling) for spelling in _spellings(endpoint)):
                if older.exists() and not self._path.exists():
                    older.replace(self._path)
            if not self._path.exists() or self._path.stat().st_size != 8 * size:
                self._path.write_bytes(np.pad(limits.flat_m, (_HEADER, 0)).tobytes())
            self._memory = np.asarray(np.memmap(self._path, np.float64, "r+"))
        except OSError as error:
            raise InputError(
                f"cannot keep the mirror's state in {folder}: {error.strerror}; set {STATE_FOLDER}"
            ) from error
        if not np.isfinite(self._memory).all():
            self._memory[:] = np.pad(limits.flat_m, (_HEADER, 0))
        self._memory[0] = FORMAT_VERSION
        # The limits may have been tightened since.
        self._memory[_HEADER:] = limits.bounded(self.command_m) + limits.flat_m
        self._sequence, self._shape_m = int(self._memory[1]), self._memory[_HEADER:]
        self.last: Message | None = None
        self.mirror_identity = 0
        self.before: Callable[[Message], None] | None = None
        """Gets each command before it is published, as `after` does afterwards."""
        self.after: Callable[[Message], None] | None = None

    def _name(self, endpoint: str) -> str:
        return f"mirror-{hashlib.sha256(endpoint.encode()).hexdigest()[:16]}-{self.limits.count}"

    @property
    def command_m(self) -> Floats:
        """[actuator]: the last command sent."""
        return self._memory[_HEADER:] - self.limits.flat_m

    def send(
        self,
        command_m: Floats,
        cause: Message | None,
        state: LoopState,
        text: str = "",
        compute_s: float = 0.0,
        delay_frames: float = math.nan,
    ) -> None:
        """`command_m` must already be within the limits."""
        self._memory[1] = self._sequence = (self._sequence + 1) % 2**32
        np.add(command_m, self.limits.flat_m, out=self._shape_m)
        self.last = message = cause.reply(Kind.COMMAND, command_m) if cause else Message(Kind.COMMAND, command_m)
        message.sequence, message.state, message.text, message.compute_s = self._sequence, state, text, compute_s
        message.delay_frames, message.mirror_identity = delay_frames, self.mirror_identity
        if self.before:
            self.before(message)
        self._publisher.send_bytes(raw := encode(message))
        if self.after:
            self.after(decode(raw))

    def repeat(self) -> None:
        """Send the last message again, for subscribers that joined since."""
        if self.last:
            self._publisher.send(self.last)

    def ramp_to_flat(self, text: str) -> None:
        """Bring the mirror to flat within its limits."""
        left = RAMP_STEPS
        while (command := self.command_m).any():
            left = max(left - 1, 0)
            command = self.limits.apply(command * left / (left + 1), command)
            self.send(command, None, LoopState.FLATTENING, text)
            time.sleep(_RAMP_STEP_S)
        self.send(command, None, LoopState.FLAT, text)
        # Windows cannot delete a file that is mapped.
        self._memory = self._memory.copy()
        self._shape_m = self._memory[_HEADER:]
        with suppress(OSError):  # it says flat, so it does no harm
            self._path.unlink()
