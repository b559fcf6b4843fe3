"""The records of a recording, and finding the next whole one after damage."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO

from ..zeromq.protocol import MAGIC, MAX_MESSAGE_BYTES, ProtocolError, decode

_HEADER = struct.Struct("<IQ")
_CHECKSUM_BYTES = 4
_SEARCHED_BYTES = 1 << 20
"""At a time."""


def checksum(*parts: bytes) -> bytes:
    """CRC-32, as it is stored."""
    value = 0
    for part in parts:
        value = zlib.crc32(part, value)
    return value.to_bytes(_CHECKSUM_BYTES, "little")


def as_record(raw: bytes, arrival_ns: int) -> bytes:
    """A message's bytes, as they are stored."""
    header = _HEADER.pack(len(raw), arrival_ns)
    return checksum(header, raw) + header + raw


def _is_message(raw: bytes) -> bool:
    try:
        decode(raw)
    except ProtocolError:
        return False
    return True


class Records:
    """The messages' bytes from a place in a file on. `checked` is whether the records have checksums."""

    def __init__(self, file: IO[bytes], start: int, checked: bool) -> None:
        self._file, self._start, self._checked = file, start, checked
        self._size, self._lead = file.seek(0, 2), _CHECKSUM_BYTES * checked + _HEADER.size
        self.lost_bytes: list[int] = []
        """Of each damaged stretch that was passed."""

    def _read(self, place: int, count: int) -> bytes:
        self._file.seek(place)
        return self._file.read(count)

    def _length_at(self, place: int) -> int | None:
        """Of the message, if a record seems to begin there. At the file's end, zero."""
        start = self._read(place, self._lead + len(MAGIC))
        if len(start) < self._lead + len(MAGIC):
            return 0
        length = _HEADER.unpack_from(start, self._lead - _HEADER.size)[0]
        return length if start.endswith(MAGIC) and len(MAGIC) <= length <= MAX_MESSAGE_BYTES else None

    def _whole_at(self, place: int) -> bytes | None:
        length = self._length_at(place)
        if not length or (end := place + self._lead + length) > self._size:
            return None
        lead, raw = self._read(place, self._lead), self._file.read(length)
        if self._checked:
            return raw if lead.startswith(checksum(lead[_CHECKSUM_BYTES:], raw)) else None
        # Without a checksum, damage that reaches the next record's length may have begun in this one.
        following = self._read(end, _HEADER.size)
        sound = len(following) < _HEADER.size or 0 < _HEADER.unpack(following)[0] <= MAX_MESSAGE_BYTES
        return raw if sound and _is_message(raw) else None

    def next_whole(self, place: int) -> int | None:
        """Where the first whole record from there on begins."""
        for start in range(place + self._lead, self._size, _SEARCHED_BYTES):
            data, found = self._read(start, _SEARCHED_BYTES + len(MAGIC) - 1), -1
            while (found := data.find(MAGIC, found + 1)) >= 0:
                if self._whole_at(start + found - self._lead):
                    return start + found - self._lead
        return None

    def _is_cut_short(self, place: int) -> bool:
        length = self._length_at(place)
        return length is not None and place + self._lead + (length or len(MAGIC)) > self._size

    def __iter__(self) -> Iterator[bytes]:
        place = self._start
        while place < self._size:
            if raw := self._whole_at(place):
                place += self._lead + len(raw)
                yield raw
                continue
            resumed = self.next_whole(place + 1)
            if resumed is None and self._is_cut_short(place):
                return
            self.lost_bytes.append((resumed or self._size) - place)
            place = resumed or self._size
