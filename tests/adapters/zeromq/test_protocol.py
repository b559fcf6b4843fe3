import struct

import numpy as np
import pytest

from lecao.adapters import Kind, LoopState, Message
from lecao.adapters.zeromq.protocol import Order, ProtocolError, decode, encode
from lecao.wfs import InputError


def test_the_bytes_are_those_of_the_protocol_page():
    message = Message(
        Kind.COMMAND, np.array([1.5, -2]), 7, 9, 11, True, True, "é", None, 0.25, 0.5, 13, LoopState.HOLDING, 12
    )
    fields = [
        (4, "H", 1),
        (6, "B", 3),
        (7, "B", 3),
        (8, "I", 7),
        (12, "I", 3),
        (16, "Q", 9),
        (24, "Q", 11),
        (32, "Q", 12),
        (40, "H", 1),
        (42, "H", 2),
    ]
    fields += [
        (44, "H", 0),
        (46, "H", 0),
        (48, "f", 0.25),
        (52, "f", 0.5),
        (56, "I", 13),
        (60, "H", 3),
        (62, "H", 2),
        (64, "f", 1.5),
        (68, "f", -2),
    ]
    expected = bytearray(b"LCAO" + bytes(68) + "é".encode())
    for offset, code, value in fields:
        struct.pack_into("<" + code, expected, offset, value)
    assert encode(message) == expected == encode(decode(expected))


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i2", "i4", "u4", "f4", "f8", "i8"])
def test_frames_keep_their_values(dtype):
    frame, camera = np.arange(12, dtype=dtype).reshape(3, 4).T, np.arange(6, dtype=dtype).reshape(2, 3)
    message = decode(encode(Message(Kind.FRAME, frame, camera=camera)))
    assert (message.data == frame).all() and (message.camera == camera).all() and message.sent_time_ns > 0


def test_an_array_beyond_the_limit_is_refused():
    with pytest.raises(InputError, match="64 MiB"):
        encode(Message(Kind.FRAME, np.broadcast_to(np.uint16(0), (8192, 8192))))


@pytest.mark.parametrize("seed", range(4))
def test_damaged_bytes_decode_consistently_or_not_at_all(seed):
    random, accepted = np.random.default_rng(seed), 0
    samples = [
        encode(Message(Kind.FRAME, np.ones((3, 5), "u2"), camera=np.ones((2, 2), "u2"))),
        encode(Message(Kind.MODES, np.ones(4), text="why")),
    ]
    for _ in range(5000):
        raw = bytearray(samples[random.integers(2)])
        for place in random.integers(len(raw), size=random.integers(4)):
            raw[place] = random.choice([0, 1, 255, random.integers(256)])
        if random.random() < 0.3:
            raw = raw[: random.integers(len(raw))] + random.bytes(random.integers(9))
        try:
            message = decode(bytes(raw))
        except ProtocolError:
            continue
        accepted += 1
        assert 64 + message.data.nbytes + (0 if message.camera is None else message.camera.nbytes) + int.from_bytes(
            raw[62:64], "little"
        ) == len(raw)
        assert message.text.isprintable() and (message.kind == Kind.FRAME or message.data.dtype == np.float32)
    assert 500 < accepted < 4500


def test_order():
    order = Order()

    def accepted(*pairs):
        return [order.accept(Message(Kind.FRAME, np.zeros(1), stream, frame)) for stream, frame in pairs]

    assert accepted((1, 5), (1, 5), (1, 8), (1, 7), (2, 0), (2, 1)) == [True, False, True, False, True, True]
    assert (order.missed, order.rejected) == (2, 2)
    # One wild frame number must not shut out all later frames.
    assert accepted((2, 10**15), *((2, frame) for frame in range(2, 14)))[-4:] == [True] * 4
