"""Whether a message is new enough to act on, although its sender's clock need not agree with ours."""

import math
import time

from ...wfs.clock import now_ns, system_ns
from .network import LoopSubscriber, Network
from .protocol import Kind, Message

STALE_S = 0.2
"""By default. Far above the delays of a busy machine, and far below the time in which a user notices a stall."""
_CATCHING_UP, _CLOCK_DRIFT = 0.01, 2e-4
"""Seconds a second. A lasting delay is slowly taken for the clocks' offset; in a long silence, only their drift is."""
_STEP_SHOWS_S = 1.0
"""For so long after our host's clock was set back, a sender's times may follow it."""


class Freshness:
    """A message's age is counted from the youngest seen, so a constant offset between the clocks cancels."""

    def __init__(self, limit_s: float) -> None:
        self._limit_s, self._youngest_s, self._excess_s, self._stamp_ns = limit_s, math.inf, 0.0, 0
        self._judged_ns = self._stepped_ns = now_ns()
        self._system_ahead_s, self._step_s = (system_ns() - now_ns()) / 1e9, math.inf

    @property
    def knows_sender(self) -> bool:
        """Whether it has seen a time, against which it can judge others."""
        return bool(self._stamp_ns)

    def on_time(self, stamp_ns: int, follows: bool = False) -> bool:
        """For a sender's time, or zero if it has none.

        If the message `follows` the last for certain, an earlier time shows that its sender's clock was set back.
        """
        if not stamp_ns:
            return True
        time_ns = now_ns()
        age_s, silence_s = (time_ns - stamp_ns) / 1e9, (time_ns - self._judged_ns) / 1e9
        youngest_s = self._youngest_s + _CATCHING_UP * min(silence_s, 1) + _CLOCK_DRIFT * silence_s
        if self._is_hosts_step(age_s - youngest_s, time_ns) or (follows and stamp_ns < self._stamp_ns):
            youngest_s = age_s - self._excess_s
        self._youngest_s, self._judged_ns, self._stamp_ns = min(age_s, youngest_s), time_ns, stamp_ns
        self._excess_s = age_s - self._youngest_s
        return self._excess_s < self._limit_s

    def _is_hosts_step(self, excess_s: float, time_ns: int) -> bool:
        """A sender on this host may use the system's clock, and so seem late by just as much as that went back."""
        before_s, self._system_ahead_s = self._system_ahead_s, (system_ns() - time_ns) / 1e9
        if before_s - self._system_ahead_s > self._limit_s / 2:
            self._step_s, self._stepped_ns = before_s - self._system_ahead_s, time_ns
        recent = time_ns - self._stepped_ns < _STEP_SHOWS_S * 1e9
        explained = recent and abs(excess_s - self._step_s) < self._limit_s / 2
        self._step_s = math.inf if explained else self._step_s
        return explained


class FreshSubscriber(LoopSubscriber):
    """Gives no message that was sent more than `limit_s` ago, whether its reader or the network held it up."""

    def __init__(self, network: Network, endpoint: str, kind: Kind, limit_s: float = STALE_S) -> None:
        self.limit_s, self.stale = limit_s, 0
        super().__init__(network, endpoint, kind)

    def _connect(self) -> None:
        super()._connect()
        self._freshness, self._looked_at = Freshness(self.limit_s), time.perf_counter()

    def receive(self, timeout_s: float) -> Message | None:
        """The newest message; None if none that is fresh came in time."""
        message, now = super().receive(timeout_s), time.perf_counter()
        away, self._looked_at = now - self._looked_at > self.limit_s + timeout_s, now
        if away and not self._freshness.knows_sender:
            self._reconnect()  # nothing tells how old the messages are that wait on this connection
        elif message is None or self._freshness.on_time(message.sent_time_ns):
            return message
        self.stale += message is not None
        return None
