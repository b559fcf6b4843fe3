"""Ways in which the messages of a loop go wrong."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...adapters import Kind, Message
from ...adapters.zeromq.protocol import MAX_MESSAGE_BYTES, decode, encode
from ...wfs.arrays import Numbers
from .relay import Tamper

_LATE_S = 0.3


def _changed(change: Callable[[Message], dict[str, Any]]) -> Tamper:
    return lambda raw: [encode(replace(message := decode(raw), **change(message)))]


def _data(change: Callable[[Numbers], Numbers]) -> Tamper:
    return _changed(lambda message: {"data": change(message.data)})


def _with_value(values: Numbers, value: float) -> Numbers:
    changed = values.astype(np.float32)
    changed[(*(side // 2 for side in values.shape),)] = value
    return changed


def _held_back(until: Callable[[deque[tuple[float, bytes]]], list[bytes]]) -> Tamper:
    held: deque[tuple[float, bytes]] = deque()

    def tamper(raw: bytes) -> list[bytes]:
        held.append((time.perf_counter(), raw))
        return until(held)

    return tamper


def _swapped(held: deque[tuple[float, bytes]]) -> list[bytes]:
    return [held.pop()[1] for _ in range(3)] if len(held) == 3 else []


def _late(held: deque[tuple[float, bytes]]) -> list[bytes]:
    return [held.popleft()[1]] if time.perf_counter() - held[0][0] > _LATE_S else []


def _flood(raw: bytes) -> Iterator[bytes]:
    """Each frame ten times over, numbered as a new camera would."""
    frame = decode(raw)
    for copy in range(10):
        yield encode(replace(frame, stream=frame.stream ^ 1, frame=10 * frame.frame + copy))
        time.sleep(3e-4)


def _oversized() -> Tamper:
    pending = [bytes(MAX_MESSAGE_BYTES + 1)]
    return lambda raw: [pending.pop() if pending else raw]


def _with_topic(raw: bytes) -> list[list[bytes]]:
    return [[b"topic", raw]]


def message_faults() -> dict[str, dict[Kind, Tamper]]:
    """Each is fresh, and is used once."""
    random = np.random.default_rng(0)

    def garbage(raw: bytes) -> list[bytes]:
        return [
            raw[: random.integers(12)] + random.bytes(int(random.integers(2 * len(raw))))
            if random.random() < 0.6
            else raw
        ]

    return {
        "dropped frames": {Kind.FRAME: lambda raw: [raw] * (random.random() < 0.3)},
        "no frames": {Kind.FRAME: lambda raw: []},
        "duplicated frames": {Kind.FRAME: lambda raw: [raw] * 3, Kind.MODES: lambda raw: [raw] * 3},
        "reordered frames": {Kind.FRAME: _held_back(_swapped)},
        "late frames": {Kind.FRAME: _held_back(_late)},
        "truncated frames": {Kind.FRAME: lambda raw: [raw[: random.integers(len(raw))]]},
        "garbage messages": {Kind.FRAME: garbage, Kind.MODES: garbage},
        "two-part messages": {Kind.FRAME: _with_topic, Kind.MODES: _with_topic},
        "oversized messages": {Kind.FRAME: _oversized(), Kind.MODES: _oversized()},
        "wrong shape": {Kind.FRAME: _data(lambda frame: frame[:-3])},
        "wrong number of modes": {Kind.MODES: _data(lambda modes: modes[:-1])},
        "NaN in frames": {Kind.FRAME: _data(lambda frame: _with_value(frame, np.nan))},
        "NaN in modes": {Kind.MODES: _data(lambda modes: _with_value(modes, np.nan))},
        "huge modes": {Kind.MODES: _data(lambda modes: _with_value(modes, 2e-5))},
        "blocked beam": {Kind.FRAME: _data(lambda frame: np.quantile(frame, 0.1) + random.normal(size=frame.shape))},
        "saturation": {
            Kind.FRAME: _data(lambda frame: (3e3 * (frame - np.quantile(frame, 0.1))).clip(0, 65535).astype(np.uint16))
        },
        "lost camera": {Kind.FRAME: _changed(lambda frame: {"camera": None})},
        "stuck actuator": {Kind.COMMAND: _data(lambda command: _with_value(command, 1e-7))},
        "tenfold frame rate": {Kind.FRAME: _flood},
    }
