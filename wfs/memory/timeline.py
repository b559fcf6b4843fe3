"""Which of a mirror's commands a frame saw."""

import math
from collections import deque

from ..arrays import Floats
from ..bench.description import MAX_DELAY_FRAMES

_KEPT_COMMANDS = 4 * MAX_DELAY_FRAMES
"""A controller may send several commands for each frame."""
_PERIOD_RATE = 0.05
_USUAL_STEP = 0.01
"""Of a frame: how far one command moves the usual latency, which so follows the median."""
_JITTER_FRAMES = 0.25
"""Less lateness than this is as likely to be that of the clocks as of the mirror."""


class Timeline:
    """Commands, each with the frame that it answers. A mirror takes one `delay` frames later, and holds it."""

    def __init__(self) -> None:
        self._commands: deque[tuple[float, Floats]] = deque(maxlen=_KEPT_COMMANDS)

    def add(self, frame: float, command: Floats) -> None:
        """`frame` may have a fraction, for a late command. One that is not later than others replaces them."""
        while self._commands and self._commands[-1][0] >= frame:
            self._commands.pop()
        self._commands.append((frame, command))

    def seen_by(self, frame: int, delay: float) -> Floats | None:
        """The mean shape during a frame's exposure; None if that began before all that is known."""
        opens, left = frame - delay, 1.0
        total: Floats | float = 0.0
        for answered, command in reversed(self._commands):
            if answered <= opens:
                return command if left == 1 else total + left * command
            if (share := left - (answered - opens)) > 0:
                total, left = total + share * command, left - share
        return None


class Lateness:
    """How many frames later than usual an answer is. A constant offset between the clocks cancels."""

    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None
        self._period_ns = self._usual_ns = math.nan

    def of(self, frame: int, taken_ns: int, answered_ns: int) -> float:
        """For the answer to a frame, from the times when it was taken and answered."""
        last, self._last, latency_ns = self._last, (frame, taken_ns), answered_ns - taken_ns
        if last is None or frame <= last[0] or taken_ns <= last[1] or not answered_ns:
            return 0.0
        period_ns = (taken_ns - last[1]) / (frame - last[0])
        if math.isnan(self._period_ns) or abs(latency_ns - self._usual_ns) > MAX_DELAY_FRAMES * self._period_ns:
            self._period_ns, self._usual_ns = period_ns, latency_ns
        self._period_ns += _PERIOD_RATE * (period_ns - self._period_ns)
        late = (latency_ns - self._usual_ns) / self._period_ns
        # Being early shows that the usual latency is too high, as after a slow start, and is believed at once.
        self._usual_ns += self._period_ns * (late / 2 if late < -1 else math.copysign(_USUAL_STEP, late))
        return late if late > _JITTER_FRAMES else 0.0
