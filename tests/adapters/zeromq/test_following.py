from dataclasses import replace

import numpy as np
import pytest

import support
from lecao.adapters import Kind, LoopState, Message
from lecao.adapters.zeromq.following import Follower, KnownMirror
from lecao.adapters.zeromq.protocol import decode, encode

BENCH = support.bench(4, {"dm.actuators": 3})


def heights_seen_nm(changed=lambda command: [command], bench=BENCH, method="lec", frames=8):
    """Frame k is answered with 10·(k + 1) nm, a millisecond apart, and `changed` says what is heard of that."""
    mirror, seen = KnownMirror(bench, method), []
    follower = Follower(bench, mirror.delay_frames)
    for number in range(frames):
        frame = Message(Kind.FRAME, np.zeros((1, 1)), 7, number, 10**6 * (number + 1))
        shape = mirror.usable(follower.shown_in(frame))
        seen.append(None if shape is None else round(shape[0] * 1e9))
        command = frame.reply(Kind.COMMAND, np.full(9, 1e-8 * (number + 1)))
        command.sequence, command.state, command.sent_time_ns = number + 1, LoopState.CLOSED, frame.frame_time_ns + 1000
        for heard in changed(command):
            follower.hear(decode(encode(heard)))
    return seen


USUAL = [None, None, 10, 20, 30, 40, 50, 60]


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda command: [command] * 2, USUAL),
        (lambda command: [command] * (command.frame != 3), [None, None, 10, 20, 30, 30, 50, 60]),
        (lambda command: [replace(command, delay_frames=1.5)], [None, None, 15, 25, 35, 45, 55, 65]),
        (lambda command: [replace(command, stream=0, frame=0, sequence=0, state=LoopState.NONE)], USUAL),
        (
            lambda command: [replace(command, sent_time_ns=command.sent_time_ns + 500_000 * (command.frame == 3))],
            [None, None, 10, 20, 30, 35, 50, 60],
        ),
        (lambda command: [command, replace(command, stream=8, data=np.zeros(9))], USUAL),
        (lambda command: [replace(command, data=np.zeros(4)), replace(command, valid=False)], [None] * 8),
        (lambda command: [replace(command, state=LoopState.OPEN)], [None] * 8),
    ],
    ids=["repeated", "lost", "measured delay", "not ours", "late", "another loop", "unusable", "calibrating"],
)
def test_each_frame_gets_the_shape_that_it_saw(changed, expected):
    assert heights_seen_nm(changed) == expected


def test_the_described_delay_and_limits_apply():
    bench = BENCH.changed({"dm.delay_frames": 1, "dm.slew_m": 5e-9, "dm.stroke_m": 3.2e-8})
    assert heights_seen_nm(bench=bench) == [None, 10, 15, 20, 25, 30, 32, 32]


def test_a_silent_controller_is_forgotten():
    seen = heights_seen_nm(lambda command: [command] * (command.frame < 2), frames=60)
    assert seen[40] == 20 and seen[-1] is None


def test_centroids_follow_only_a_predictor():
    assert heights_seen_nm(method="centroid") == [None] * 8
    assert heights_seen_nm(lambda command: [replace(command, delay_frames=2)], method="centroid") == USUAL


def test_an_integrators_delay_is_followed_too_but_not_by_centroids():
    def integrated(command):
        return [replace(command, delay_frames=3, integrating=True)]

    assert heights_seen_nm(integrated) == [None, None, None, 10, 20, 30, 40, 50]
    assert heights_seen_nm(integrated, method="centroid") == [None] * 8
