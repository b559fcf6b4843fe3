"""Products of a matrix that all lanes share with vectors of lanes."""

from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Ints, Numbers, Singles
from ..coordinates import round_up
from .compiling import helper, inlined
from .simd import LANES, aligned, broadcast, broadcast_tile, load, load_tile, peek, store_tile, transposed, zeros

TALL = 8
"""Rows that `combine` makes at once: enough sums to hide the latency of the additions."""
_WIDE = 4


class Matrix(NamedTuple):
    """A real matrix in pairs of rows. Each pair knows its span of non-zero columns, so bands are cheap."""

    pairs: Singles
    spans: Ints
    """[pair]: first row, first column, end column. The last pair overlaps the one before if it must."""
    rows: int


def pack(matrix: Floats) -> Matrix:
    """A matrix [row, column] as `product` reads it."""
    rows = len(matrix)
    if rows < 2:
        raise ValueError("a packed matrix needs at least two rows")
    starts = np.minimum(np.arange(0, rows, 2), rows - 2)
    pairs = matrix[starts[:, None] + np.arange(2)]
    used = np.count_nonzero(pairs, axis=1) > 0
    spans = np.column_stack([starts, used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)])
    return Matrix(aligned(pairs.transpose(0, 2, 1)), spans, rows)


def as_real(matrix: Complexes, complex_input: bool = True) -> Floats:
    """A complex matrix as a real one. Inputs alternate real and imaginary; outputs are all real, then all imaginary."""
    from_real = np.concatenate([matrix.real, matrix.imag])
    if not complex_input:
        return from_real
    return np.stack([from_real, np.concatenate([-matrix.imag, matrix.real])], axis=-1).reshape(len(from_real), -1)


@inlined
def _columns(
    matrix: Matrix, source: Singles, source_row: int, left: int, target: Singles, steps: tuple[int, int], like: object
) -> None:
    pairs, spans, (target_row, target_column) = matrix.pairs, matrix.spans, steps
    for pair in range(len(spans)):
        upper = lower = like
        for k in range(peek(spans, 3 * pair + 1), peek(spans, 3 * pair + 2)):
            values, at = load_tile(like, source, k * source_row + left * LANES, LANES), 2 * (pair * pairs.shape[1] + k)
            upper, lower = upper + broadcast(pairs, at) * values, lower + broadcast(pairs, at + 1) * values
        at = peek(spans, 3 * pair) * target_row + left * target_column
        store_tile(target, at, target_column, upper)
        store_tile(target, at + target_row, target_column, lower)


@helper
def product(matrix: Matrix, source: Singles, columns: int, target: Singles, steps: tuple[int, int]) -> None:
    """target[r, c] = Σ matrix[r, k]·source[k, c], where an element is a vector. The target's `steps` are in floats."""
    left = 0
    while left + _WIDE <= columns:
        _columns(matrix, source, columns * LANES, left, target, steps, zeros(_WIDE))
        left += _WIDE
    if columns - left == 1:
        _columns(matrix, source, columns * LANES, left, target, steps, zeros(1))
    elif columns > left:
        for start in range(left, columns - 1):
            _columns(matrix, source, columns * LANES, start, target, steps, zeros(2))


@inlined
def turn(matrix: Matrix, source: Singles, columns: int, target: Singles) -> None:
    """target = (matrix · source)ᵀ in every lane. Done twice, it transforms both axes."""
    product(matrix, source, columns, target, (LANES, matrix.rows * LANES))


@helper
def turn_single(matrix: Matrix, source: Singles, columns: int, target: Singles, spare: Singles) -> None:
    """The same for one image of plain floats, whose sides are multiples of the lanes."""
    product(matrix, source, columns // LANES, spare, (columns, LANES))
    for top in range(0, matrix.rows, LANES):
        for left in range(0, columns, LANES):
            square = load_tile(zeros(LANES), spare, top * columns + left, columns)
            store_tile(target, left * matrix.rows + top, matrix.rows, transposed(square))


def tall(matrix: Floats) -> Singles:
    """A dense matrix [row, column] as `combine` reads it, with rows of zeros up to a multiple of `TALL`."""
    padded = np.pad(matrix, ((0, round_up(len(matrix), TALL) - len(matrix)), (0, 0)))
    return aligned(padded.reshape(-1, TALL, matrix.shape[1]).transpose(0, 2, 1))


@helper
def combine(matrix: Singles, source: Singles, target: Singles) -> None:
    """target[r] = Σ matrix[r, k]·source[k], where an element is a vector. The padding's rows are written too."""
    blocks, inner, _ = matrix.shape
    for block in range(blocks):
        sums = zeros(TALL)
        for k in range(inner):
            sums += broadcast_tile(sums, matrix, (block * inner + k) * TALL, 1) * load(source, k * LANES)
        store_tile(target, block * TALL * LANES, LANES, sums)


def to_lanes(values: Numbers, dtype: type = np.float32) -> Numbers:
    """[channel, ...] as [group, ..., lane], padded with zeros."""
    padded: Numbers = np.zeros((round_up(len(values), LANES), *values.shape[1:]), dtype)
    padded[: len(values)] = values
    return aligned(np.moveaxis(padded.reshape(len(padded) // LANES, LANES, *values.shape[1:]), 1, -1), dtype)


def from_lanes(values: Singles, count: int) -> Singles:
    """[group, ..., lane] as [channel, ...], without the padding."""
    return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])[:count]


def in_rows(values: Numbers) -> Singles:
    """[..., channel], padded with zeros to whole groups of lanes."""
    return aligned(np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)]))
