"""From raw pixels to a plane: a frame in electrons, with a margin of zeros."""

from typing import NamedTuple

import numpy as np
from numba.core import types

from ..arrays import Bools, Ints, Numbers, Singles
from ..compiled.compiling import inlined, kernel
from ..compiled.simd import (
    LANES,
    WIDEST,
    Vector,
    aligned,
    if_above,
    lane_max,
    lane_sum,
    larger,
    load,
    peek,
    smaller,
    splat,
    store,
)
from ..compiled.team import Team, job, share
from ..coordinates import round_up

MARGIN = WIDEST
BAND_ROWS = 32
RAW_TYPES: dict[object, object] = {
    np.dtype(name): types.Array(getattr(types, name), 2, "A", readonly=True) for name in ("uint8", "uint16", "float32")
}
"""The frames that are read as they are, whether cropped or not."""
_ABSURD_E = 1e15
"""In one row."""


def make_plane(rows: int, columns: int) -> Singles:
    """For frames of that shape. Its rows start on cache lines."""
    return aligned((rows + 2 * MARGIN, round_up(columns, WIDEST) + 2 * MARGIN))


class Reading(NamedTuple):
    """How frames become a plane."""

    offset: Singles
    """With the frame's rows, or one row that serves for all; like `gain`. Rows are padded to whole vectors."""
    gain: Singles
    spans: Ints
    """[row]: the first column to read, which is a multiple of the lanes, and the end."""
    bad_pixels: Ints
    spike_ratio: float
    """A pixel is a spike if it exceeds so many times its dimmer pair of neighbours by `spike_margin`."""
    spike_margin: float
    plane: Singles
    tops: Singles
    """[band of rows]: the highest raw value."""
    suspect: Bools
    """[band]: whether it needs a closer look."""


@inlined
def _spikiness(plane: Singles, at: int, ratio: float) -> Vector:
    stride = plane.shape[1]
    pair = smaller(load(plane, at - 1) + load(plane, at + 1), load(plane, at - stride) + load(plane, at + stride))
    return load(plane, at) - ratio * larger(pair, 0)


@inlined
def _worst(reading: Reading, y: int) -> Vector:
    plane, start = reading.plane, (y + MARGIN) * reading.plane.shape[1] + MARGIN
    worst = total = splat(0)
    for at in range(start + peek(reading.spans, 2 * y), start + peek(reading.spans, 2 * y + 1), LANES):
        worst, total = larger(worst, _spikiness(plane, at, reading.spike_ratio)), total + load(plane, at)
    # A sum that is absurd or not a number fails the comparison, and counts as the worst.
    return if_above(_ABSURD_E**2, total * total, worst, np.inf)


@job
def _read_band(band: int, member: int, reading: Reading, raw: Numbers) -> None:
    """The rows are searched while they are in the cache. The outer two need other bands, and are left to `mend`."""
    plane, spans, first, end = reading.plane, reading.spans, band * BAND_ROWS, min((band + 1) * BAND_ROWS, len(raw))
    top, last_top, whole = splat(-np.inf), np.float32(-np.inf), raw.shape[1] - raw.shape[1] % LANES
    offsets, gains = reading.offset, reading.gain
    offset_step, gain_step = offsets.shape[1] * (len(offsets) > 1), gains.shape[1] * (len(gains) > 1)
    for y in range(first, end):
        pixels, start = raw[np.uint64(y)], (y + MARGIN) * plane.shape[1] + MARGIN
        for x in range(peek(spans, 2 * y), min(peek(spans, 2 * y + 1), whole), LANES):
            counts = load(pixels, x)
            top = larger(counts, top)
            store(plane, start + x, (counts - load(offsets, y * offset_step + x)) * load(gains, y * gain_step + x))
        for x in range(whole, peek(spans, 2 * y + 1)):
            count = np.float32(peek(pixels, x))
            last_top = max(last_top, count)
            plane[y + MARGIN, x + MARGIN] = (count - peek(offsets, y * offset_step + x)) * peek(
                gains, y * gain_step + x
            )
    worst = splat(0)
    for y in range(first + 1, end - 1):
        worst = larger(worst, _worst(reading, y))
    reading.tops[band], reading.suspect[band] = max(lane_max(top), last_top), lane_max(worst) > reading.spike_margin


@kernel
def to_electrons(team: Team, reading: Reading, raw: Numbers) -> float:
    """Returns the highest raw value. The elements of each of the frame's rows must be adjacent."""
    share(team, len(reading.tops), _read_band((reading, raw)))
    top = reading.tops[0]
    for band in range(len(reading.tops)):
        top = max(top, reading.tops[band])
    return top


@kernel
def mark_unsaturated(reading: Reading, mask: Singles, limit: float) -> float:
    """Make `mask` a plane that is zero where the raw value reached `limit`. Returns how many did."""
    plane, count = reading.plane, splat(0)
    for y in range(len(reading.spans)):
        start = (y + MARGIN) * plane.shape[1] + MARGIN
        offsets, gains = reading.offset[min(y, len(reading.offset) - 1)], reading.gain[min(y, len(reading.gain) - 1)]
        for x in range(reading.spans[y, 0], reading.spans[y, 1], LANES):
            on_frame = if_above(load(gains, x), 0, 1, 0)
            usable = if_above((limit - load(offsets, x)) * load(gains, x), load(plane, start + x), on_frame, 0)
            store(mask, start + x, usable)
            count += on_frame - usable
    return lane_sum(count)


@inlined
def _dimmer_pair(plane: Singles, y: int, x: int) -> float:
    return min(plane[y, x - 1] + plane[y, x + 1], plane[y - 1, x] + plane[y + 1, x])


@inlined
def _fill_bad(plane: Singles, bad_pixels: Ints) -> None:
    """With cubics along the row and the column, or else the mean of the good neighbours: whole columns may be bad."""
    for bad in range(len(bad_pixels)):
        plane[bad_pixels[bad, 0] + MARGIN, bad_pixels[bad, 1] + MARGIN] = -2 * _ABSURD_E
    for bad in range(len(bad_pixels)):
        y, x = bad_pixels[bad, 0] + MARGIN, bad_pixels[bad, 1] + MARGIN
        cubics, lines, total, count = 0.0, 0, 0.0, 0
        for dy, dx in ((0, 1), (1, 0)):
            near = plane[y - dy, x - dx], plane[y + dy, x + dx]
            far = plane[y - 2 * dy, x - 2 * dx] + plane[y + 2 * dy, x + 2 * dx]
            if min(near[0], near[1], far) > -_ABSURD_E:
                cubics, lines = cubics + max((4 * (near[0] + near[1]) - far) / 6, min(near)), lines + 1
            for value in near:
                if value > -_ABSURD_E:
                    total, count = total + value, count + 1
        plane[y, x] = cubics / lines if lines else total / max(count, 1)


@kernel
def mend(reading: Reading) -> bool:
    """Fill in bad pixels, and spikes too sharp for the optics to make. Returns whether all pixels are then finite."""
    plane, ratio, margin = reading.plane, reading.spike_ratio, reading.spike_margin
    _fill_bad(plane, reading.bad_pixels)
    total = splat(0)
    for row in range(len(reading.spans)):
        unsearched = row % BAND_ROWS == 0 or row % BAND_ROWS == BAND_ROWS - 1 or row == len(reading.spans) - 1
        if not ((unsearched or reading.suspect[row // BAND_ROWS]) and lane_max(_worst(reading, row)) > margin):
            continue
        y = row + MARGIN
        for left in range(reading.spans[row, 0] + MARGIN, reading.spans[row, 1] + MARGIN, LANES):
            if lane_max(_spikiness(plane, y * plane.shape[1] + left, ratio)) > margin:
                for x in range(left, left + LANES):
                    if plane[y, x] > ratio * max(_dimmer_pair(plane, y, x), 0) + margin:
                        plane[y, x] = _dimmer_pair(plane, y, x) / 2
            total += load(plane, y * plane.shape[1] + left)
    return abs(lane_sum(total)) < _ABSURD_E
