"""Objects on their way between lecao's own two processes, with their kernels bound as they were.

Kernels work on views of aligned arrays, which plain pickling would turn into unrelated copies. So the memory behind
all arrays travels as one block, and each array is made again as the same view of it.
"""

import io
import pickle
import struct
from types import BuiltinFunctionType
from typing import IO, Any

import numpy as np

from ..arrays import Numbers
from ..compiled.compiling import entry_named, name_of_entry
from ..compiled.team import shared_board

_SIZES = struct.Struct("<QQ")
_CACHE_LINE = 64


class _Block:
    """Stands for the memory in a pickle, and is replaced by it."""

    def __init__(self, writable: bool) -> None:
        self._writable = writable

    def __reduce__(self) -> tuple[Any, ...]:
        return memoryview, (pickle.PickleBuffer(bytearray() if self._writable else b""),)


def _address(array: Numbers) -> int:
    return int(array.__array_interface__["data"][0])


class _Packer(pickle.Pickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, protocol=5, buffer_callback=lambda placeholder: False)
        self._blocks = _Block(False), _Block(True)
        self.owners: dict[int, tuple[int, Numbers]] = {}
        """The arrays that own memory, each with its place in the block."""
        self.size = 0

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return (shared_board, ()) if value is shared_board() else self._view(value)
        if type(value) is BuiltinFunctionType and (name := name_of_entry(value)):
            return entry_named, name
        return NotImplemented

    def _view(self, array: Numbers) -> Any:
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if array.dtype.hasobject or not (array.size and owner.flags.forc):
            return array.copy().__reduce__()
        start = _address(owner)
        if id(owner) not in self.owners:
            self.size += (start - self.size) % _CACHE_LINE
            self.owners[id(owner)] = self.size, owner
            self.size += owner.nbytes
        place = self.owners[id(owner)][0] + _address(array) - start
        return np.ndarray, (array.shape, array.dtype, self._blocks[array.flags.writeable], place, array.strides)


def send(value: object, pipe: IO[bytes]) -> None:
    """Nothing is written if the value cannot be packed. The interpreter is free while the memory is copied."""
    packer = _Packer(stream := io.BytesIO())
    packer.dump(value)
    pipe.write(_SIZES.pack(stream.tell(), packer.size) + stream.getvalue())
    written = 0
    for place, owner in packer.owners.values():
        pipe.write(bytes(place - written))
        pipe.write(owner.ravel(order="K").view(np.uint8).data)
        written = place + owner.nbytes
    pipe.flush()


def receive(pipe: io.BufferedIOBase) -> Any:
    """Raises EOFError if the other process has ended."""
    if len(sizes := pipe.read(_SIZES.size)) < _SIZES.size:
        raise EOFError
    stream_bytes, block_bytes = _SIZES.unpack(sizes)
    stream, room = pipe.read(stream_bytes), np.empty(block_bytes + _CACHE_LINE, np.uint8)
    block = room[-_address(room) % _CACHE_LINE :][:block_bytes]
    if len(stream) < stream_bytes or pipe.readinto(block.data) < block_bytes:
        raise EOFError
    return pickle.loads(stream, buffers=[block.data] * 2)
