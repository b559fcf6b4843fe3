"""What the model leaves of a flat wavefront's spots, moved with those spots."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from ..compiled.compiling import helper, inlined, kernel
from ..compiled.products import in_rows
from ..compiled.simd import LANES, aligned, load, peek, splat, store
from ..coordinates import round_up

STENCIL = 2
"""Cubic interpolation reaches this many pixels."""


class Remainder(NamedTuple):
    """One tile of unexplained light for each lenslet. Pairs are [x or y, lenslet], padded to whole lanes."""

    tiles: Ints
    """[lenslet, y, x] in 16 bits, with `reach` + `STENCIL` pixels around the window; and a blank one."""
    scales: Singles
    """[lenslet]: from those to unit flux."""
    side: int
    reach: int
    """The longest move, in pixels."""
    places: Singles
    """Where each spot lay in its window."""


def make_remainder(tiles: Floats, reach: int, places: Floats) -> Remainder:
    """`tiles` include their borders."""
    side = tiles.shape[-1] - 2 * (reach + STENCIL)
    scales = np.abs(tiles).max(axis=(1, 2)).astype(float) / np.iinfo(np.int16).max + 1e-25
    wholes = aligned(np.pad(np.round(tiles / scales[:, None, None]), ((0, 1), (0, 0), (0, 0))), np.int16)
    return Remainder(wholes, in_rows(scales), side, reach, in_rows(places))


def room_for(count: int, side: int) -> Singles:
    """[window, y, x] for moved tiles. Its rows are longer than `side`, to whole vectors."""
    return aligned((count, side, round_up(side, LANES)))


@inlined
def _cubic(remainder: Remainder, spots: Singles, corners: Singles, at: int) -> tuple[int, tuple[Any, Any, Any, Any]]:
    """The first of four pixels that make pixel zero of a moved tile, and their Catmull–Rom weights."""
    reach, move = np.float32(remainder.reach), peek(spots, at) - peek(corners, at) - peek(remainder.places, at)
    source = reach + np.float32(STENCIL) - min(max(move, -reach), reach)
    t = splat(source - np.floor(source))
    u = 1 - t
    first, last = -0.5 * t * u * u, -0.5 * t * t * u
    return int(source) - 1, (first, u - 2 * first + last, t - 2 * last + first, last)


@helper
def move_tile(
    remainder: Remainder, lenslet: int, spots: Singles, corners: Singles, flux: Singles, target: Singles
) -> None:
    """Into [y, x], for a window at its place in `corners` whose spot lies at that in `spots`."""
    tiles, (side, width) = remainder.tiles, target.shape
    count, height, stride = tiles.shape
    x, (a, b, c, d) = _cubic(remainder, spots, corners, lenslet)
    y, (e, f, g, h) = _cubic(remainder, spots, corners, spots.shape[1] + lenslet)
    scale = max(peek(flux, lenslet), np.float32(0)) * peek(remainder.scales, lenslet)
    e, f, g, h = e * scale, f * scale, g * scale, h * scale
    source = (min(lenslet, count - 2) * height + y) * stride + x
    for column in range(0, width, LANES):
        oldest = older = old = splat(0)
        for row in range(side + 3):
            at = source + row * stride + column
            new = a * load(tiles, at) + b * load(tiles, at + 1) + (c * load(tiles, at + 2) + d * load(tiles, at + 3))
            store(target, max(row - 3, 0) * width + column, e * oldest + f * older + (g * old + h * new))
            oldest, older, old = older, old, new


@kernel
def move_remainder(remainder: Remainder, spots: Singles, corners: Singles, flux: Singles, windows: Singles) -> None:
    """Every lenslet's, into `windows` from `room_for`."""
    for lenslet in range(len(windows)):
        move_tile(remainder, lenslet, spots, corners, flux, windows[lenslet])
