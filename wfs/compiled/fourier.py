"""Small Fourier transforms as matrix products, a different one in each lane.

Complex arrays are [row][column][real, imaginary][lane].
"""

from typing import NamedTuple, cast

import numpy as np

from ..arrays import Complexes, Ints, Singles
from .compiling import helper, inlined
from .simd import LANES, Tile, aligned, broadcast_tile, load, peek, store_tile, zeros

WEIGHTED, PLAIN, WITH_POWER, POWER_ALONE = cast(list[int], list(np.arange(-1, 3)))
"""What a pass has `real` for: factors on its inputs; nothing; or its outputs' squared moduli, beside or for them.

Python's own numbers would each make numba compile another copy."""
_MOST_OUTPUTS = 4 if LANES == 16 else 3
"""Pairs of them that are summed at once, in four registers each. Sixteen lanes come with twice the registers."""


class Folded(NamedTuple):
    """A Fourier matrix, which reversing either index conjugates.

    Sums and differences of mirrored inputs then give mirrored outputs, for a quarter of the multiplications.
    """

    quarter: Singles
    """[input, real or imaginary, output] of the first halves."""
    runs: Ints
    """Where each tile of outputs starts, and the end."""
    inputs: int
    outputs: int


def fold(matrix: Complexes) -> Folded:
    """From the whole [output, input]."""
    outputs, inputs = matrix.shape
    quarter = matrix[: (outputs + 1) // 2, : (inputs + 1) // 2].T.copy()
    quarter[inputs // 2 :] /= 2
    tiles = np.array_split(np.arange(quarter.shape[1]), -(-quarter.shape[1] // _MOST_OUTPUTS))
    runs = np.cumsum([0, *map(len, tiles)])
    return Folded(aligned(np.stack([quarter.real, quarter.imag], axis=1)), runs, inputs, outputs)


@inlined
def _some_outputs(
    matrix: Folded, first: int, source: Singles, lines: int, target: Singles, real: Singles, role: int, zero: Tile
) -> None:
    quarter, inputs, step = matrix.quarter, matrix.inputs, lines * LANES
    half = quarter.shape[2]
    for line in range(lines):
        even_re = even_im = odd_re = odd_im = zero
        for k in range(len(quarter)):
            near, far = (line * inputs + k) * LANES, (line * inputs + inputs - 1 - k) * LANES
            near_re, near_im = load(source, 2 * near), load(source, 2 * near + LANES)
            far_re, far_im = load(source, 2 * far), load(source, 2 * far + LANES)
            if role == WEIGHTED:
                near_re, near_im = near_re * load(real, near), near_im * load(real, near)
                far_re, far_im = far_re * load(real, far), far_im * load(real, far)
            cos = broadcast_tile(zero, quarter, 2 * k * half + first, 1)
            even_re, even_im = even_re + cos * (near_re + far_re), even_im + cos * (near_im + far_im)
            sin = broadcast_tile(zero, quarter, (2 * k + 1) * half + first, 1)
            odd_re, odd_im = odd_re + sin * (near_re - far_re), odd_im + sin * (near_im - far_im)
        near, far = first * step + line * LANES, (matrix.outputs - 1 - first) * step + line * LANES
        near_re, near_im, far_re, far_im = even_re - odd_im, even_im + odd_re, even_re + odd_im, even_im - odd_re
        if role != POWER_ALONE:
            store_tile(target, 2 * near, 2 * step, near_re)
            store_tile(target, 2 * near + LANES, 2 * step, near_im)
            store_tile(target, 2 * far, -2 * step, far_re)
            store_tile(target, 2 * far + LANES, -2 * step, far_im)
        if role > PLAIN:
            store_tile(real, near, step, near_re * near_re + near_im * near_im)
            store_tile(real, far, -step, far_re * far_re + far_im * far_im)


@helper
def fourier_pass(matrix: Folded, source: Singles, lines: int, target: Singles, real: Singles, role: int) -> None:
    """Transform each of the source's `lines`, into a column of the target."""
    for tile in range(len(matrix.runs) - 1):
        first = peek(matrix.runs, tile)
        count = peek(matrix.runs, tile + 1) - first
        if count == 2:
            _some_outputs(matrix, first, source, lines, target, real, role, zeros(2))
        elif count == 3:
            _some_outputs(matrix, first, source, lines, target, real, role, zeros(3))
        else:
            _some_outputs(matrix, first, source, lines, target, real, role, zeros(4))
