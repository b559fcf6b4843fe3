"""From the commands on the wire to the shape that each frame saw."""

import math

import numpy as np

from ...wfs import Bench
from ...wfs.arrays import Floats
from ...wfs.bench.description import MAX_DELAY_FRAMES
from ...wfs.bench.limits import Limits
from ...wfs.memory.timeline import Lateness, Timeline
from ...wfs.model.mirror_matrices import AS_DESCRIBED, MirrorModel
from .protocol import LoopState, Message

_SILENT_FRAMES = 50
"""After so many without a command, the mirror may have been flattened by its driver."""


class Follower:
    """It depends only on the messages and their order, so a recording gives the same shapes again.

    Centroids follow only a predicting controller: with an integrator they are the classical loop.
    """

    def __init__(self, bench: Bench, method: str) -> None:
        self._limits, self._any_controller = Limits(bench, watching=True).prepare(), method != "centroid"
        measured = MirrorModel.of(bench) if bench.calibration.mirror else None
        self._described_delay = max(1.0, measured.delay_frames) if measured else self._limits.table.delay_frames
        self.has_model = bool(measured or self._limits.table.has_layout)
        self._identity = measured.identity if measured else AS_DESCRIBED
        self._frame: Message | None = None
        self._lateness = Lateness()
        self.last: Message | None = None
        """The newest command that belonged to these frames, followed or not."""
        self._forget()

    @property
    def outdated(self) -> int:
        """The identity of the controller's model of the mirror, if that is another than ours; otherwise zero."""
        theirs = self.last.mirror_identity if self.last else 0
        return theirs if theirs != self._identity else 0

    def _forget(self) -> None:
        self._timeline, self._heard_at = Timeline(), -math.inf
        self._shape: Floats | None = None
        self.delay_frames = self._described_delay

    def hear(self, command: Message) -> None:
        """Take in a command. Those of other loops, old ones and unusable ones are ignored."""
        frame, last = self._frame, self.last
        if frame is None or not command.valid or command.data.shape != (self._limits.count,):
            return
        answers = command.stream == frame.stream and bool(command.stream or command.frame)
        if not answers and (command.stream or (last is None and command.state >= LoopState.HOLDING)):
            return
        if answers and last and last.stream == command.stream and _order(command) <= _order(last):
            return
        self.last, predicting = command, 1 <= command.delay_frames <= MAX_DELAY_FRAMES
        # An open loop may be measuring the mirror, and must not be told what its model says.
        understood = self.has_model and not self.outdated and (predicting or self._any_controller)
        if command.state == LoopState.OPEN or not understood:
            self._forget()
        elif np.isfinite(command.data).all():
            self._add(command, min(command.frame, frame.frame) if answers else frame.frame, answers)
            self.delay_frames = command.delay_frames if predicting else self._described_delay

    def _add(self, command: Message, answered: int, timed: bool) -> None:
        timed &= not command.lock_step
        late = self._lateness.of(answered, command.frame_time_ns, command.sent_time_ns) if timed else 0.0
        wanted = command.data.astype(float)
        self._shape = self._limits.bounded(wanted) if self._shape is None else self._limits.apply(wanted, self._shape)
        self._timeline.add(answered + late, self._shape)
        self._heard_at = answered

    def shape_for(self, frame: Message) -> Floats | None:
        """[actuator], or None if it is not known. Call it for each frame in turn."""
        last, self._frame = self._frame, frame
        restarted = last is not None and (frame.stream != last.stream or frame.frame < last.frame)
        if restarted or (self._shape is not None and frame.frame - self._heard_at > _SILENT_FRAMES):
            self._forget()
        return self._timeline.seen_by(frame.frame, self.delay_frames)


def _order(command: Message) -> tuple[int, int, int]:
    return command.frame, command.sequence, 0 if command.sequence else command.sent_time_ns
