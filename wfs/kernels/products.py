"""Matrix products."""

from typing import NamedTuple

import numpy as np

from ..grids import Array
from .simd import LANES, aligned, broadcast, dot, inlined, kernel, lane_sum, load, splat, store, transposed

_TILE_ROWS = 4


class Matrix(NamedTuple):
    """A real matrix in tiles of four rows. Each tile knows its span of non-zero columns, so bands are cheap."""

    tiles: Array
    spans: Array
    """[tile]: first row, first column, end column. The last tile overlaps the one before if it must."""
    rows: int


def pack(matrix: Array) -> Matrix:
    rows = len(matrix)
    if rows < _TILE_ROWS:
        raise ValueError(f"a packed matrix needs at least {_TILE_ROWS} rows")
    starts = np.minimum(np.arange(0, rows, _TILE_ROWS), rows - _TILE_ROWS)
    tiles = matrix[starts[:, None] + np.arange(_TILE_ROWS)]
    used = tiles.any(axis=1)
    spans = np.column_stack([starts, used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)])
    return Matrix(aligned(tiles.transpose(0, 2, 1)), spans, rows)


def as_real(matrix: Array, complex_input: bool = True) -> Array:
    """A complex matrix as a real one. Inputs alternate real and imaginary; outputs are all real, then all imaginary."""
    from_real = np.concatenate([matrix.real, matrix.imag])
    if not complex_input:
        return from_real
    return np.stack([from_real, np.concatenate([-matrix.imag, matrix.real])], axis=-1).reshape(len(from_real), -1)


@kernel
def product(
    matrix: Matrix,
    source: Array,
    source_steps: tuple[int, int],
    target: Array,
    target_steps: tuple[int, int],
    columns: int,
) -> None:
    """target[r, c] = Σ matrix[r, k]·source[k, c], where an element is a vector. Steps are in floats: row, column."""
    tiles, spans = matrix.tiles, matrix.spans
    source_row, source_column = source_steps
    target_row, target_column = target_steps
    for tile in range(len(spans)):
        row, first, end = spans[tile, 0], spans[tile, 1], spans[tile, 2]
        start = tile * tiles.shape[1] * _TILE_ROWS
        for left in range(0, columns, 2):
            right = min(left + 1, columns - 1)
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
def _store_column(target: Array, start: int, step: int, values: tuple[object, object, object, object]) -> None:
    store(target, start, values[0])
    store(target, start + step, values[1])
    store(target, start + 2 * step, values[2])
    store(target, start + 3 * step, values[3])


@kernel
def transpose(source: Array, rows: int, columns: int, target: Array) -> None:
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


@kernel
def project(matrix: Array, column_scales: Array, coefficients: Array, scaled: Array, modes: Array) -> None:
    """modes = matrix·coefficients. Memory limits this product, so the matrix has 16-bit entries and scaled columns."""
    size = len(column_scales)
    for at in range(0, size, LANES):
        store(scaled, at, load(coefficients, at) * load(column_scales, at))
    whole = len(matrix) - len(matrix) % 4
    for row in range(0, whole, 4):
        s0 = s1 = s2 = s3 = splat(0)
        for at in range(0, size, LANES):
            value, first = load(scaled, at), row * size + at
            s0, s1 = s0 + load(matrix, first) * value, s1 + load(matrix, first + size) * value
            s2, s3 = s2 + load(matrix, first + 2 * size) * value, s3 + load(matrix, first + 3 * size) * value
        modes[row], modes[row + 1], modes[row + 2], modes[row + 3] = (
            lane_sum(s0),
            lane_sum(s1),
            lane_sum(s2),
            lane_sum(s3),
        )
    for row in range(whole, len(matrix)):
        modes[row] = dot(matrix, row * size, scaled, 0, size)
