"""From the commands on the wire to the shape that each frame saw."""

import math
from typing import NamedTuple

import numpy as np

from ...wfs import Bench
from ...wfs.arrays import Floats
from ...wfs.bench.description import MAX_DELAY_FRAMES
from ...wfs.bench.hysteresis import Backlashes
from ...wfs.bench.limits import Limits
from ...wfs.bench.mirror import mirror_table
from ...wfs.memory.timeline import Lateness, Timeline
from ...wfs.model.mirror_matrices import AS_DESCRIBED, MirrorModel
from .protocol import LoopState, Message

_SILENT_FRAMES = 50
"""After so many without a command, the mirror may have been flattened by its driver."""


class Shown(NamedTuple):
    """What a controller has said, by the time of a frame."""

    shape_m: Floats | None = None
    """[actuator]: the surface that the frame saw, if that is known."""
    predicting: bool = False
    mirror_identity: int = 0
    sequence: int = 0
    """Of its newest command."""
    calibration: str | None = None
    """Its mirror's file, or empty; None if it has to be asked."""


class KnownMirror:
    """The sensor's own model of the mirror, and whether a controller's shapes mean anything in it."""

    def __init__(self, bench: Bench, method: str) -> None:
        table, measured = mirror_table(bench), MirrorModel.of(bench) if bench.calibration.mirror else None
        self.delay_frames = max(1.0, measured.delay_frames) if measured else table.delay_frames
        self.has_model, self._any_controller = bool(measured or table.has_layout), method != "centroid"
        self._identity = measured.identity if measured else AS_DESCRIBED
        self.backlashes = measured.backlashes(bench) if measured else None

    def is_outdated(self, shown: Shown) -> bool:
        """Whether the controller has another model."""
        return shown.mirror_identity not in (0, self._identity)

    def usable(self, shown: Shown) -> Floats | None:
        """The shape, if the sensor may use it. With an integrator, centroids are the classical loop and do not."""
        understood = self.has_model and not self.is_outdated(shown) and (shown.predicting or self._any_controller)
        return shown.shape_m if understood else None


class Follower:
    """It depends only on the messages and their order, so a recording gives the same shapes again.

    `delay_frames` is for a controller that states none. `backlashes` follow the mirror's hysteresis.
    """

    def __init__(self, bench: Bench, delay_frames: float, backlashes: Backlashes | None = None) -> None:
        self._backlashes = backlashes
        self._limits, self._described_delay = Limits(bench, watching=True).prepare(), delay_frames
        self._frame: Message | None = None
        self._lateness = Lateness()
        self.last: Message | None = None
        """The newest command that belonged to these frames, followed or not."""
        self._forget()

    def _forget(self) -> None:
        self._timeline, self._heard_at = Timeline(), -math.inf
        self._shape: Floats | None = None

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
        self.last = command
        # An open loop may be measuring the mirror, and must not be told what its model says.
        if command.state == LoopState.OPEN:
            self._forget()
        elif np.isfinite(command.data).all():
            self._add(command, min(command.frame, frame.frame) if answers else frame.frame, answers)

    def _add(self, command: Message, answered: int, timed: bool) -> None:
        timed &= not command.lock_step
        late = self._lateness.of(answered, command.frame_time_ns, command.sent_time_ns) if timed else 0.0
        wanted = command.data.astype(float)
        shape = self._limits.bounded(wanted) if self._shape is None else self._limits.apply(wanted, self._shape)
        # What only rounding has taken past the margin of a limit is left as the controller has it.
        kept = shape is wanted or not self._limits.breach(wanted, wanted if self._shape is None else self._shape)
        self._shape, self._heard_at = wanted if kept else shape, answered
        self._timeline.add(answered + late, self._backlashes.moved(self._shape) if self._backlashes else self._shape)

    def shown_in(self, frame: Message) -> Shown:
        """Call it for each frame in turn."""
        before, self._frame, last = self._frame, frame, self.last
        restarted = before is not None and (frame.stream != before.stream or frame.frame < before.frame)
        if restarted or (self._shape is not None and frame.frame - self._heard_at > _SILENT_FRAMES):
            self._forget()
        if last is None:
            return Shown()
        stated = 1 <= last.delay_frames <= MAX_DELAY_FRAMES
        # Delays have a few decimals, which single precision must not add to.
        shape_m = self._timeline.seen_by(frame.frame, round(last.delay_frames, 4) if stated else self._described_delay)
        return Shown(shape_m, stated and not last.integrating, last.mirror_identity, last.sequence)


def _order(command: Message) -> tuple[int, int, int]:
    return command.frame, command.sequence, 0 if command.sequence else command.sent_time_ns
