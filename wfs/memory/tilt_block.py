"""The compiled sums over a few frames' tilts that the weather is learnt from."""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Singles
from ..compiled.compiling import inlined, kernel
from ..compiled.simd import LANES, load, peek, store

BLOCK = 8
"""Frames that are gathered before anything is learnt from them."""
LAGS = 1, 2, 6
"""Frames. A short lag does not saturate in a storm, and a long one shows a breeze through noise."""


class Block(NamedTuple):
    """Tilts are [frame, tip or tilt, lenslet]."""

    pairs: Ints
    """[2, pair] of neighbours."""
    around: Ints
    """[inner lenslet]: itself, then its neighbours."""
    to_slopes: Singles
    """[x or y, neighbour]."""
    measured: Singles
    """As each frame alone shows them."""
    fitted: Singles
    changes: Singles
    """From the expected ones to those."""
    still: Singles
    """[tip or tilt, x or y, inner lenslet]: the mean slopes, which no wind moves."""
    room: Singles


@kernel
def note_tilts(
    block: Block, row: int, fitted: Singles, expected: Singles, gradient: Singles, compliance: float
) -> None:
    """From states. The frame shows the expected tilts less `compliance` times their gradient; with none, the fitted."""
    stride = block.fitted.shape[2]
    for at in range(0, 2 * stride, LANES):
        own, foreseen = load(fitted, stride + at), load(expected, stride + at)
        store(block.measured[row], at, foreseen - compliance * load(gradient, stride + at) if compliance else own)
        store(block.fitted[row], at, own)
        store(block.changes[row], at, own - foreseen)


@inlined
def _take_steps(block: Block) -> None:
    """[frame, axis × pair] in `room`: differences between neighbours, less what a defocus or astigmatism gives."""
    count = block.pairs.shape[1]
    for frame in range(BLOCK):
        for axis in range(2):
            tilts, steps = block.measured[frame, axis], block.room[frame, axis * count : (axis + 1) * count]
            mean = np.float32(0)
            for pair in range(count):
                steps[pair] = peek(tilts, peek(block.pairs, pair)) - peek(tilts, peek(block.pairs, count + pair))
                mean += steps[pair]
            for pair in range(count):
                steps[pair] -= mean / count


@inlined
def _lagged(block: Block, lag: int) -> tuple[float, float]:
    """The steps' mean product over a lag, and their mean squared change."""
    count, product, change = 2 * block.pairs.shape[1], 0.0, 0.0
    for frame in range(lag, BLOCK):
        now, then = block.room[frame], block.room[frame - lag]
        for at in range(count):
            product, change = product + now[at] * then[at], change + (now[at] - then[at]) ** 2
    return product / (count * (BLOCK - lag)), change / (count * (BLOCK - lag))


@kernel
def gather_changes(block: Block) -> tuple[float, float, float, float]:
    """The product of successive measured steps; then, less what the wind blew, how far they move over each lag."""
    _take_steps(block)
    product, size = _lagged(block, 1)[0], block.fitted[0].size
    for at in range(0, size, LANES):
        blown = load(block.fitted, at) * 0
        for later in range(size + at, BLOCK * size, size):
            blown += load(block.fitted, later) - load(block.changes, later) - load(block.fitted, later - size)
            store(block.measured, later, load(block.measured, later) - blown)
    _take_steps(block)
    return product, _lagged(block, LAGS[0])[1], _lagged(block, LAGS[1])[1], _lagged(block, LAGS[2])[1]


@kernel
def wind_pull(block: Block, still_rate: float) -> tuple[float, float, float, float, float]:
    """The moving slopes' products xx, xy and yy, and those of the slopes along x and y with the corrections."""
    around, count, slopes = block.around, len(block.around), block.room
    xx = xy = yy = along_x = along_y = 0.0
    for axis in range(2):
        for frame in range(BLOCK):
            tilts, changes, own = block.fitted[frame, axis], block.changes[frame, axis], slopes[frame]
            mean_x = mean_y = 0.0
            for inner in range(count):
                x, y = -block.still[axis, 0, inner], -block.still[axis, 1, inner]
                for neighbour in range(block.to_slopes.shape[1]):
                    tilt = peek(tilts, around[inner, 1 + neighbour])
                    x, y = x + tilt * block.to_slopes[0, neighbour], y + tilt * block.to_slopes[1, neighbour]
                own[inner], own[count + inner], mean_x, mean_y = x, y, mean_x + x, mean_y + y
            for inner in range(count):
                x, y = own[inner] - mean_x / count, own[count + inner] - mean_y / count
                change = peek(changes, around[inner, 0])
                xx, xy, yy, along_x, along_y = (
                    xx + x * x,
                    xy + x * y,
                    yy + y * y,
                    along_x + change * x,
                    along_y + change * y,
                )
        for frame in range(BLOCK):
            for inner in range(count):
                block.still[axis, 0, inner] += still_rate / BLOCK * slopes[frame, inner]
                block.still[axis, 1, inner] += still_rate / BLOCK * slopes[frame, count + inner]
    return xx, xy, yy, along_x, along_y
