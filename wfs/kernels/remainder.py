"""What the model leaves of a flat wavefront's spots, moved with those spots."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from ..coordinates import round_up
from .pixels import MARGIN
from .simd import LANES, aligned, inlined, kernel, load, store

STENCIL = 2
"""Cubic interpolation reaches this many pixels."""


class Remainder(NamedTuple):
    """One tile of unexplained light for each lenslet. Pairs are [x or y, lenslet]."""

    tiles: Singles
    """[lenslet, y, x], for unit flux, with `reach` + `STENCIL` pixels around the window."""
    side: int
    reach: int
    """The longest move, in pixels."""
    places: Floats
    """Where each spot lay in its window."""
    moved: Singles
    """A plane with the moved windows one below the other."""
    corners: Ints
    """Of those windows in `moved`."""
    rows: Singles


def make_remainder(tiles: Floats, reach: int, places: Floats) -> Remainder:
    """`tiles` include their borders."""
    count, side = len(tiles), tiles.shape[-1] - 2 * (reach + STENCIL)
    width = round_up(side, LANES)
    return Remainder(
        aligned(np.pad(tiles, ((0, 0), (0, 0), (0, width - side)))),
        side,
        reach,
        np.ascontiguousarray(places, float),
        aligned((count * side + MARGIN, width + MARGIN)),
        np.array([np.zeros(count, np.int64), side * np.arange(count)]),
        aligned((side + 3, width)),
    )


@inlined
def _cubic(move: float, reach: int) -> tuple[int, tuple[Any, Any, Any, Any]]:
    """The first of four pixels that make pixel zero of a moved tile, and their Catmull–Rom weights."""
    source = reach + STENCIL - min(max(move, -reach), reach)
    t = np.float32(source - int(source))
    half, u = np.float32(0.5) * t, np.float32(1) - t
    first, last = -half * u * u, -half * t * u
    return int(source) - 1, (first, u - 2 * first + last, t - 2 * last + first, last)


@kernel
def move_remainder(remainder: Remainder, spots: Floats, corners: Ints, flux: Singles) -> None:
    """For windows at `corners` whose spots lie at `spots` and have `flux`."""
    tiles, rows, side = remainder.tiles, remainder.rows, remainder.side
    count, height, stride = tiles.shape
    width, out_stride = rows.shape[1], remainder.moved.shape[1]
    for lenslet in range(count):
        x, (a, b, c, d) = _cubic(
            spots[0, lenslet] - corners[0, lenslet] - remainder.places[0, lenslet], remainder.reach
        )
        y, (e, f, g, h) = _cubic(
            spots[1, lenslet] - corners[1, lenslet] - remainder.places[1, lenslet], remainder.reach
        )
        scale = max(flux[lenslet], np.float32(0))
        e, f, g, h = e * scale, f * scale, g * scale, h * scale
        source, target = (lenslet * height + y) * stride + x, (lenslet * side + MARGIN) * out_stride + MARGIN
        for column in range(0, width, LANES):
            for row in range(side + 3):
                at = source + row * stride + column
                near = b * load(tiles, at + 1) + c * load(tiles, at + 2)
                store(rows, row * width + column, a * load(tiles, at) + d * load(tiles, at + 3) + near)
            for row in range(side):
                at = row * width + column
                near = f * load(rows, at + width) + g * load(rows, at + 2 * width)
                value = e * load(rows, at) + h * load(rows, at + 3 * width) + near
                store(remainder.moved, target + row * out_stride + column, value)
