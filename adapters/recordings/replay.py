"""A recording's frames, each with what the sensor knew when it came."""

from collections.abc import Iterator
from typing import NamedTuple

from ...wfs import Bench
from ...wfs.arrays import Floats
from ..zeromq.following import Follower, KnownMirror
from ..zeromq.protocol import Kind, Message
from .telemetry import Recording


class Replayed(NamedTuple):
    """One frame."""

    frame: Message
    mirror_m: Floats | None
    """[actuator]: the shape that the sensor took it to have seen."""
    skipped: bool
    """Whether the sensor answered other frames but not this one, which so left no mark on its memory."""


def replayed(recording: Recording, bench: Bench) -> Iterator[Replayed]:
    """The commands reach a follower in the order, among the frames, in which they reached the sensor's."""
    answers = {(one.stream, one.frame): (one.sequence, one.knows_mirror) for one in recording.messages(Kind.MODES)}
    followed = bench.dm and any(knows for _, knows in answers.values())
    mirror, commands = KnownMirror(bench, "lec") if followed else None, recording.messages(Kind.COMMAND)
    follower = mirror and Follower(bench, mirror.delay_frames, mirror.backlashes)
    command, heard, streams = next(commands, None), 0, {0}
    for frame in recording.messages(Kind.FRAME):
        answer, mirror_m = answers.get((frame.stream, frame.frame)), None
        if mirror and follower and answer:
            newest, knows_mirror = answer
            while command and not 0 < newest == heard and _is_before(command, frame, streams):
                follower.hear(command)
                heard, command = command.sequence, next(commands, None)
            streams.add(frame.stream)
            mirror_m = mirror.usable(follower.shown_in(frame))
            mirror_m = mirror_m if knows_mirror else None
        yield Replayed(frame, mirror_m, bool(answers) and answer is None)


def _is_before(command: Message, frame: Message, earlier_streams: set[int]) -> bool:
    if command.stream == frame.stream:
        return command.frame < frame.frame
    return command.stream in earlier_streams or command.frame_time_ns < frame.frame_time_ns
