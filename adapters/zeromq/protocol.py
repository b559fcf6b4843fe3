"""The messages on the wire. docs/protocol.md describes them byte by byte."""

import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...wfs.arrays import Numbers
from ...wfs.clock import now_ns
from ...wfs.errors import InputError

VERSION = 1
MAX_MESSAGE_BYTES = 64 << 20
MAGIC = b"LCAO"
_HEADER = struct.Struct("<4sHBBIIQQQHHHHffIHH")
_MAX_TEXT_BYTES = 1024
_DTYPES = tuple(np.dtype(code) for code in ("<u1", "<u2", "<f4", "<i2", "<i4", "<u4", "<f8"))
_CODES = {dtype: code for code, dtype in enumerate(_DTYPES, 1)}
_VALID, _LOCK_STEP, _KNOWS_MIRROR, _HAS_DELAY, _INTEGRATING = 1, 2, 4, 8, 16
_NAN = float("nan")


class Kind(IntEnum):
    """What a message carries."""

    FRAME = 1
    MODES = 2
    COMMAND = 3
    TRUTH = 4


class LoopState(IntEnum):
    """What the controller is doing with the mirror."""

    NONE = 0
    OPEN = 1
    CLOSED = 2
    HOLDING = 3
    FLATTENING = 4
    FLAT = 5


class ProtocolError(InputError):
    """Bytes that are not a message."""


@dataclass(slots=True, eq=False)
class Message:
    """One message of the protocol; docs/protocol.md describes its fields."""

    kind: Kind
    data: Numbers
    """A frame [y, x], or a vector: modes in metres of OPD, or commands in metres of surface."""
    stream: int = 0
    """Chosen at random when a source of frames starts, so that a restart is not taken for disorder."""
    frame: int = 0
    frame_time_ns: int = 0
    valid: bool = True
    lock_step: bool = False
    text: str = ""
    camera: Numbers | None = None
    misfit: float = float("nan")
    compute_s: float = 0.0
    sequence: int = 0
    """Counts a controller's commands. In modes, that of the newest command that the sensor had heard."""
    state: LoopState = LoopState.NONE
    sent_time_ns: int = 0
    delay_frames: float = float("nan")
    """In a command: the loop's delay, as the controller knows it. It travels in the place of the misfit."""
    mirror_identity: int = 0
    """In a command: 16 bits that tell the controller's model of the mirror from others; zero if it does not say."""
    knows_mirror: bool = False
    """In modes: the sensor knew the shape that the frame saw."""
    integrating: bool = False
    """In a command with a delay: it is a plain integrator's all the same."""

    def reply(self, kind: Kind, data: Numbers) -> "Message":
        """A message about the same frame."""
        return Message(kind, data, self.stream, self.frame, self.frame_time_ns, lock_step=self.lock_step)


def encode(message: Message) -> bytes:
    """Stamps the time of sending, unless the message has one."""
    data, camera = message.data, message.camera
    dtype = _DTYPES[2]
    if message.kind == Kind.FRAME:
        own = (data.dtype if camera is None else np.result_type(data, camera)).newbyteorder("<")
        dtype = own if own in _CODES else _DTYPES[-1]
    shape = data.shape if message.kind == Kind.FRAME else (1, data.size)
    camera_shape = (0, 0) if camera is None else camera.shape
    size = (data.size + (0 if camera is None else camera.size)) * dtype.itemsize
    if len(shape) != 2 or max(*shape, *camera_shape) > 0xFFFF or size > MAX_MESSAGE_BYTES - 2 * _MAX_TEXT_BYTES:
        raise InputError(f"an array of shape {data.shape} does not fit a message of {MAX_MESSAGE_BYTES >> 20} MiB")
    text = message.text.encode()[:_MAX_TEXT_BYTES]
    flags = (
        _VALID * message.valid
        | _LOCK_STEP * message.lock_step
        | _KNOWS_MIRROR * message.knows_mirror
        | _INTEGRATING * message.integrating
        | message.mirror_identity << 16
    )
    if has_delay := message.delay_frames > 0:
        flags |= _HAS_DELAY
    header = _HEADER.pack(
        MAGIC, VERSION, message.kind, _CODES[dtype], message.stream, flags,
        message.frame, message.frame_time_ns, message.sent_time_ns or now_ns(), *shape, *camera_shape,
        message.delay_frames if has_delay else message.misfit,
        message.compute_s, message.sequence, message.state, len(text),
    )  # fmt: skip
    camera_bytes = b"" if camera is None else np.ascontiguousarray(camera, dtype).data
    return b"".join((header, np.ascontiguousarray(data, dtype).data, camera_bytes, text))


def decode(raw: bytes | bytearray) -> Message:
    """The arrays are views of `raw`."""
    if not _HEADER.size <= len(raw) <= MAX_MESSAGE_BYTES:
        raise ProtocolError(f"a message of {len(raw)} bytes is too short or too long")
    (
        magic, version, kind, code, stream, flags, frame, frame_time, sent_time, rows, columns,
        camera_rows, camera_columns, misfit, compute_s, sequence, state, text_bytes,
    ) = _HEADER.unpack_from(raw)  # fmt: skip
    if magic != MAGIC:
        raise ProtocolError("the message does not start with LCAO")
    if version != VERSION:
        raise ProtocolError(f"the message has protocol version {version}; this lecao speaks {VERSION}")
    if not (1 <= kind <= len(Kind) and 1 <= code <= len(_DTYPES) and state < len(LoopState)):
        raise ProtocolError("the message has an unknown kind, type or state")
    dtype, count, camera_count = _DTYPES[code - 1], rows * columns, camera_rows * camera_columns
    if kind != Kind.FRAME and (code != 3 or rows != 1 or camera_count):
        raise ProtocolError("only a frame may be other than one row of float32")
    end = _HEADER.size + (count + camera_count) * dtype.itemsize
    if len(raw) != end + text_bytes:
        raise ProtocolError(f"the message has {len(raw)} bytes, but its header promises {end + text_bytes}")
    values = np.frombuffer(raw, dtype, count + camera_count, _HEADER.size)
    text = (
        "".join(filter(str.isprintable, raw[end : end + _MAX_TEXT_BYTES].decode(errors="replace")))
        if text_bytes
        else ""
    )
    return Message(
        _KINDS[kind - 1], values[:count].reshape(rows, columns) if kind == Kind.FRAME else values, stream, frame,
        frame_time, bool(flags & _VALID), bool(flags & _LOCK_STEP), text,
        values[count:].reshape(camera_rows, camera_columns) if camera_count else None,
        _NAN if flags & _HAS_DELAY else misfit, compute_s, sequence, _STATES[state], sent_time,
        misfit if flags & _HAS_DELAY else _NAN, flags >> 16, bool(flags & _KNOWS_MIRROR), bool(flags & _INTEGRATING),
    )  # fmt: skip


_KINDS, _STATES = tuple(Kind), tuple(LoopState)


class Order:
    """Tells new frames from repeated and overtaken ones, and counts those that never came."""

    _RESYNC = 8

    def __init__(self) -> None:
        self.stream, self._frame, self._behind = -1, -1, 0
        self.missed = self.rejected = 0

    def is_repeat(self, message: Message) -> bool:
        """Whether it is the last accepted one again."""
        return message.stream == self.stream and message.frame == self._frame

    def accept(self, message: Message) -> bool:
        """Whether it is newer than the last accepted one, or starts a new stream."""
        if message.stream == self.stream and message.frame <= self._frame:
            self._behind += message.frame < self._frame
            # A run of old numbers means that the last one was wrong, or that the counter started again.
            if self._behind < self._RESYNC:
                self.rejected += 1
                return False
        elif message.stream == self.stream:
            self.missed += message.frame - self._frame - 1
        self.stream, self._frame, self._behind = message.stream, message.frame, 0
        return True
