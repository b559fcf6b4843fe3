"""The one way out to a mirror: limited, numbered, and remembered across a crash."""

import math
import time
from collections.abc import Callable

import numpy as np

from ...adapters import Kind, LoopState, Message, Network, Publisher
from ...adapters.zeromq.network import canonical
from ...wfs.arrays import Floats
from ...wfs.bench.limits import Limits
from ..control.controller import RAMP_STEPS
from .mirror_state import KeptState, short_digest

_RAMP_STEP_S = 0.004


def _spellings(endpoint: str) -> list[str]:
    """Those that an earlier lecao may have remembered the shape under."""
    return [endpoint, *(canonical(endpoint).replace("127.0.0.1", host) for host in ("localhost", "*", "0.0.0.0"))]


class CommandPort:
    """A controller that is killed leaves the mirror as it was. The next one starts from there, and so does not jump.

    What is remembered includes the flat, which may have changed by then.
    """

    def __init__(self, limits: Limits, network: Network, endpoint: str) -> None:
        self.limits, self._publisher = limits, Publisher(network, endpoint)
        earlier = map(self._name, _spellings(endpoint))
        self._state = KeptState(self._name(canonical(endpoint)), earlier, np.pad(limits.flat_m, (1, 0)))
        """The last command's number, and its shape."""
        # The limits may have been tightened since.
        self._state.values[1:] = limits.bounded(self.command_m) + limits.flat_m
        self._sequence = int(self._state.values[0])
        self.last: Message | None = None
        self.mirror_identity, self.delay_frames, self.integrating = 0, math.nan, False
        """What each command says of its controller."""
        self.drive: Callable[[Floats], None] | None = None
        """Gives each command to the mirrors of this process, before it is published."""

    def _name(self, endpoint: str) -> str:
        return f"mirror-{short_digest(endpoint)}-{self.limits.count}"

    @property
    def command_m(self) -> Floats:
        """[actuator]: the last command sent."""
        return self._state.values[1:] - self.limits.flat_m

    def send(
        self,
        command_m: Floats,
        cause: Message | None,
        state: LoopState,
        text: str = "",
        compute_s: float = 0.0,
    ) -> None:
        """`command_m` must already be within the limits."""
        self._state.values[0] = self._sequence = (self._sequence + 1) % 2**32
        np.add(command_m, self.limits.flat_m, out=self._state.values[1:])
        self.last = message = cause.reply(Kind.COMMAND, command_m) if cause else Message(Kind.COMMAND, command_m)
        message.sequence, message.state, message.text, message.compute_s = self._sequence, state, text, compute_s
        message.delay_frames, message.mirror_identity = self.delay_frames, self.mirror_identity
        message.integrating = self.integrating
        if self.drive:
            self.drive(command_m)
        self._publisher.send(message)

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
        self._state.discard()
