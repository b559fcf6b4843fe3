"""Matrix products."""

from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Ints, Singles
from .simd import LANES, aligned, broadcast, inlined, kernel, lane_sum, load, load_bytes, splat, store, transposed

_TILE_ROWS = 4
_PROJECTED_ROWS = 8


class Matrix(NamedTuple):
    """A real matrix in tiles of four rows. Each tile knows its span of non-zero columns, so bands are cheap."""

    tiles: Singles
    spans: Ints
    """[tile]: first row, first column, end column. The last tile overlaps the one before if it must."""
    rows: int


def pack(matrix: Floats) -> Matrix:
    """A matrix [row, column] in the tiles that `product` reads."""
    rows = len(matrix)
    if rows < _TILE_ROWS:
        raise ValueError(f"a packed matrix needs at least {_TILE_ROWS} rows")
    starts = np.minimum(np.arange(0, rows, _TILE_ROWS), rows - _TILE_ROWS)
    tiles = matrix[starts[:, None] + np.arange(_TILE_ROWS)]
    used = np.count_nonzero(tiles, axis=1) > 0
    spans = np.column_stack([starts, used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)])
    return Matrix(aligned(tiles.transpose(0, 2, 1)), spans, rows)


def as_real(matrix: Complexes, complex_input: bool = True) -> Floats:
    """A complex matrix as a real one. Inputs alternate real and imaginary; outputs are all real, then all imaginary."""
    from_real = np.concatenate([matrix.real, matrix.imag])
    if not complex_input:
        return from_real
    return np.stack([from_real, np.concatenate([-matrix.imag, matrix.real])], axis=-1).reshape(len(from_real), -1)


@kernel
def product(
    matrix: Matrix,
    source: Singles,
    source_steps: tuple[int, int],
    target: Singles,
    target_steps: tuple[int, int],
    columns: int,
) -> None:
    """target[r, c] = Σ matrix[r, k]·source[k, c], where an element is a vector. Steps are in floats: row, column."""
    tiles, spans = matrix.tiles, matrix.spans
    source_row, source_column = source_steps
    target_row, target_column = target_steps
    for left in range(0, columns, 2):
        right = min(left + 1, columns - 1)
        for tile in range(len(spans)):
            row, first, end = spans[tile, 0], spans[tile, 1], spans[tile, 2]
            start = tile * tiles.shape[1] * _TILE_ROWS
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0)
            for k in range(first, end):
                a = load(source, k * source_row + left * source_column)
                b = load(source, k * source_row + right * source_column)
                at = start + k * _TILE_ROWS
                m0, m1 = broadcast(tiles, at), broadcast(tiles, at + 1)
                m2, m3 = broadcast(tiles, at + 2), broadcast(tiles, at + 3)
                a0, a1, a2, a3 = a0 + m0 * a, a1 + m1 * a, a2 + m2 * a, a3 + m3 * a
                b0, b1, b2, b3 = b0 + m0 * b, b1 + m1 * b, b2 + m2 * b, b3 + m3 * b
            _store_column(target, row * target_row + left * target_column, target_row, (a0, a1, a2, a3))
            _store_column(target, row * target_row + right * target_column, target_row, (b0, b1, b2, b3))


@inlined
def _store_column(target: Singles, start: int, step: int, values: tuple[object, object, object, object]) -> None:
    store(target, start, values[0])
    store(target, start + step, values[1])
    store(target, start + 2 * step, values[2])
    store(target, start + 3 * step, values[3])


@kernel
def transpose(source: Singles, rows: int, columns: int, target: Singles) -> None:
    """Of plain floats; both sides are multiples of the lanes."""
    for top in range(0, rows, LANES):
        for left in range(0, columns, LANES):
            at = top * columns + left
            upper = (
                load(source, at),
                load(source, at + columns),
                load(source, at + 2 * columns),
                load(source, at + 3 * columns),
            )
            at += 4 * columns
            lower = (
                load(source, at),
                load(source, at + columns),
                load(source, at + 2 * columns),
                load(source, at + 3 * columns),
            )
            turned = transposed((*upper, *lower))
            for column in range(LANES):
                store(target, (left + column) * rows + top, turned[column])


def squeeze(matrix: Floats, precise: int) -> tuple[Ints, Singles]:
    """Four rows to an int32 word, and the scale of each column. Memory limits `project`, and this quarters it.

    Entries are good to 0.2% of their column's largest. The first `precise` columns get a second byte, after the rest.
    """
    padded = np.pad(matrix, ((0, -len(matrix) % _PROJECTED_ROWS), (0, 0)))
    words, scales = _as_bytes(padded)
    more_words, more_scales = _as_bytes(padded[:, :precise] - _from_bytes(words[:, :precise], scales[:precise]))
    return np.ascontiguousarray(np.hstack([words, more_words])), np.concatenate([scales, more_scales])


def unsqueeze(words: Ints, scales: Singles, columns: int) -> Floats:
    """The matrix [row, column] that `squeeze` stored, as `project` applies it."""
    matrix = _from_bytes(words, scales)
    matrix[:, : len(scales) - columns] += matrix[:, columns:]
    return matrix[:, :columns]


def _as_bytes(matrix: Floats) -> tuple[Ints, Singles]:
    scales = np.abs(matrix).max(axis=0) / 126 + 1e-25
    words = np.zeros(matrix[::4].shape, np.int64)
    for byte in range(4):
        words += (np.round(matrix[3 - byte :: 4] / scales - words / 256**byte).astype(np.int64) % 256) << 8 * byte
    return words.astype(np.uint32).view(np.int32), (scales / 2**24).astype(np.float32)


def _from_bytes(words: Ints, scales: Singles) -> Floats:
    return np.stack([words << bits for bits in (0, 8, 16, 24)], axis=1).reshape(-1, len(scales)) * scales.astype(float)


@kernel
def project(
    words: Ints,
    scales: Singles,
    row_scales: Floats,
    columns: int,
    scaled: Singles,
    coefficients: Singles,
    modes: Floats,
) -> float:
    """modes = row_scales · matrix · coefficients, for a squeezed matrix. Returns their sum of squares."""
    size, squares = len(scales), 0.0
    for at in range(0, size, LANES):
        store(scaled, at, load(coefficients, at if at < columns else at - columns) * load(scales, at))
    for row in range(0, len(words), 2):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
        for at in range(0, size, LANES):
            value = load(scaled, at)
            (m0, m1, m2, m3), (m4, m5, m6, m7) = (
                load_bytes(words, row * size + at),
                load_bytes(words, (row + 1) * size + at),
            )
            s0, s1, s2, s3 = s0 + m0 * value, s1 + m1 * value, s2 + m2 * value, s3 + m3 * value
            s4, s5, s6, s7 = s4 + m4 * value, s5 + m5 * value, s6 + m6 * value, s7 + m7 * value
        sums = (s0, s1, s2, s3, s4, s5, s6, s7)
        for part in range(min(_PROJECTED_ROWS, len(row_scales) - 4 * row)):
            modes[4 * row + part] = lane_sum(sums[part]) * row_scales[4 * row + part]
            squares += modes[4 * row + part] ** 2
    return squares
