"""Frames that lie one after another as the camera sent them: raw dumps, and SER video."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..arrays import Numbers
from ..errors import InputError
from .hints import PACKINGS, RAW_EXAMPLE, Hints, RawLayout
from .stack import Stack, byte_order, check_size

_SER_HEADER = struct.Struct("<14s7i136x")
_SER_PATTERNS = {0: "", 8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR", 100: "", 101: ""}
_SER_RGB, _SER_BGR = 100, 101


def _unpacked(data: bytes, layout: RawLayout) -> Numbers:
    bits, count = PACKINGS[layout.type], layout.width * layout.height
    pixels, size = (2, 3) if bits == 12 else (4, 5)
    groups = np.frombuffer(data + bytes(-len(data) % size), np.uint8).reshape(-1, size).astype(np.uint16)
    if layout.type == "mono12packed":  # GigE Vision's: the high bytes, and the low halves between them
        columns = [groups[:, 0] << 4 | groups[:, 1] & 15, groups[:, 2] << 4 | groups[:, 1] >> 4]
    else:  # a stream of bits, the lowest first
        starts = [divmod(bits * pixel, 8) for pixel in range(pixels)]
        columns = [(groups[:, byte] | groups[:, byte + 1] << 8) >> bit & 2**bits - 1 for byte, bit in starts]
    return np.column_stack(columns).ravel()[:count]


@contextmanager
def raw(path: Path, hints: Hints) -> Iterator[Stack]:
    """Of the size and type that the user gives."""
    layout = hints.raw
    if layout is None or hints.name:
        raise InputError(
            f"{path} does not say what it holds; give the frames' width, height and type, "
            f'as in {path.name}:{RAW_EXAMPLE}, or as raw = "{RAW_EXAMPLE}" in the bench'
        )
    check_size(path, layout.height, layout.width)
    size, step = path.stat().st_size - layout.skip, layout.frame_bytes + layout.gap
    if size < layout.frame_bytes or size % step not in (0, layout.frame_bytes):
        raise InputError(
            f"{path} has {max(size, 0)} bytes, which is no whole number of frames of {step}; check the size and "
            "type, or add skip=BYTES for a header and gap=BYTES for what lies between frames"
        )
    notes: list[str] = []
    order = hints.byte_order or layout.byte_order
    with path.open("rb") as file:

        def frame(index: int) -> Numbers:
            file.seek(layout.skip + index * step)
            data, shape = file.read(layout.frame_bytes), (layout.height, layout.width)
            if layout.type in PACKINGS:
                return _unpacked(data, layout).reshape(shape)
            image = np.frombuffer(data, (order or "<") + np.dtype(layout.type).str[1:]).reshape(shape)
            if not (index or order) and image.dtype.kind != "f" and byte_order(image).swapped:
                notes.append(
                    "its pixels are likelier with their bytes swapped; add big-endian if so, or else little-endian"
                )
            return image

        yield Stack((size + layout.gap) // step, frame, notes)


def _ser_is_swapped(samples: list[Numbers], bits: int, notes: list[str]) -> bool:
    """From one colour of a few frames [y, x], read with the low byte first."""
    pixels = np.concatenate(samples)
    fits = [int(values.max()) < 2**bits for values in (pixels, pixels.byteswap())]
    if fits[0] != fits[1]:
        return fits[1]
    found = byte_order(pixels)
    if not found.plain:
        taken, other = ("big", "little") if found.swapped else ("little", "big")
        notes.append(
            f"its pixels do not show their byte order, and are read {taken}-endian; add :{other}-endian if not"
        )
    return found.swapped


@contextmanager
def ser(path: Path, hints: Hints) -> Iterator[Stack]:
    """Version 3. Programs disagree on what its flag for the byte order means, so the pixels decide."""
    with path.open("rb") as file:
        header = file.read(_SER_HEADER.size)
        if len(header) < _SER_HEADER.size:
            raise InputError(f"{path} is cut short within its header")
        _, _, colour, _, width, height, bits, stated = _SER_HEADER.unpack(header)
        check_size(path, height, width)
        if colour not in _SER_PATTERNS or not 1 <= bits <= 16:
            raise InputError(f"{path} has colour type {colour} and {bits} bits; lecao reads grey, Bayer or RGB to 16")
        shape, dtype = (height, width, 3 if colour >= _SER_RGB else 1), np.dtype("<u2" if bits > 8 else "u1")
        size = height * width * shape[2] * dtype.itemsize
        present = (path.stat().st_size - len(header)) // size
        if not present:
            raise InputError(f"{path} is cut short within its first frame")
        count, notes = stated, []
        if not 0 < stated <= present:  # the capture did not end well
            count, notes = present, [f"its header promises {stated} frames; the {present} whole ones are read"]

        def stored(index: int) -> Numbers:
            file.seek(len(header) + index * size)
            return np.frombuffer(file.read(size), dtype).reshape(shape)

        step = 2 if _SER_PATTERNS[colour] else 1
        samples = [stored(index)[::step, ::step, shape[2] // 2] for index in sorted({0, count // 2, count - 1})]
        swapped = hints.byte_order == ">" if hints.byte_order else _ser_is_swapped(samples, bits, notes)

        def frame(index: int) -> Numbers:
            image = stored(index).byteswap() if swapped else stored(index)
            return image[..., ::-1] if colour == _SER_BGR else image if colour == _SER_RGB else image[..., 0]

        yield Stack(count, frame, notes, _SER_PATTERNS[colour])
