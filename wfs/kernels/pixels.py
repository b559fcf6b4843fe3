"""From raw pixels to spot positions and sub-images. A plane is a frame in electrons, with a margin of zeros."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Numbers, Singles
from .simd import LANES, inlined, kernel, lane_max, lane_sum, larger, load, smaller, splat, store, transposed

MARGIN = 8
INERTIA = 1.5
"""The light that a centroid's anchor counts for, in noise thresholds."""
_STRAYED = 0.27
"""Of a box, from its middle: the box cuts off a spot that is farther out."""


class Boxes(NamedTuple):
    """Where spots are sought. Pairs are [x or y, lenslet]."""

    corners: Ints
    side: int
    core: int
    """The side of the square about a centroid that a sharp spot mostly fills."""
    in_box: Singles
    """[column]: one inside the box, and zero in the lanes beyond it."""
    box_x: Singles
    """[column]: x from the box's corner, and zero beyond it."""
    in_core: Singles
    shares: Floats
    """The light that each lenslet should get; one for a whole lenslet."""
    anchors: Floats
    """The position to report for a box that holds no spot."""
    centroids: Floats
    flux: Singles


class Placing(NamedTuple):
    """How sub-images follow their spots."""

    side: int
    slack: float
    """How far a window may move while it stays in its box."""
    dead_zone: float
    """How far a spot may be off centre before the window leaves its box too."""
    axes: Floats
    """Where each lenslet's axis meets the detector."""
    flat_centroids: Floats
    tilt_per_px: Floats
    """[tip or tilt, x or y]."""
    corners: Ints
    window_tilts: Singles
    spot_tilts: Singles
    tilt_changes: Singles
    """Since the frame before."""


@kernel
def to_electrons(raw: Numbers, offset: Singles, gain: Singles, plane: Singles) -> float:
    """Returns the highest raw value. `offset` and `gain` have the frame's rows, or one row that serves for all."""
    rows, columns = raw.shape
    top = raw[0, 0]
    for y in range(rows):
        pixels, offsets, gains = raw[y], offset[y % len(offset)], gain[y % len(gain)]
        target = plane[y + MARGIN, MARGIN:]
        for x in range(columns):
            target[x] = (np.float32(pixels[x]) - offsets[x]) * gains[x]
    values = raw.reshape(-1)
    for at in range(len(values)):
        top = max(top, values[at])
    return top


@inlined
def _dimmer_pair(plane: Singles, y: int, x: int) -> float:
    return min(plane[y, x - 1] + plane[y, x + 1], plane[y - 1, x] + plane[y + 1, x])


@kernel
def mend(plane: Singles, bad_pixels: Ints, ratio: float, margin: float) -> float:
    """Fill in bad pixels, and spikes too sharp for the optics to make. Returns the sum of the pixels."""
    for bad in range(len(bad_pixels)):
        y, x = bad_pixels[bad, 0] + MARGIN, bad_pixels[bad, 1] + MARGIN
        plane[y, x] = (plane[y, x - 1] + plane[y, x + 1] + plane[y - 1, x] + plane[y + 1, x]) / 4
    rows, stride = plane.shape
    total = splat(0)
    for y in range(MARGIN, rows - MARGIN):
        worst = splat(0)
        for at in range(y * stride + MARGIN, (y + 1) * stride - MARGIN, LANES):
            pair = smaller(
                load(plane, at - 1) + load(plane, at + 1), load(plane, at - stride) + load(plane, at + stride)
            )
            worst = larger(worst, load(plane, at) - ratio * larger(pair, 0))
            total += load(plane, at)
        if lane_max(worst) > margin:
            for x in range(MARGIN, stride - MARGIN):
                if plane[y, x] > ratio * max(_dimmer_pair(plane, y, x), 0) + margin:
                    plane[y, x] = _dimmer_pair(plane, y, x) / 2
    return lane_sum(total)


@kernel
def find_spots(plane: Singles, boxes: Boxes, share_of_peak: float, least: float) -> tuple[float, float, float, float]:
    """Thresholded centroids and fluxes.

    Returns the total flux, the flux in the cores, the share of spots near a box's edge, and the sum of the squared
    differences between the fluxes and their expected shares.
    """
    stride, side, core = plane.shape[1], boxes.side, boxes.core
    total = cores = strayed = 0.0
    for lenslet in range(len(boxes.shares)):
        if boxes.shares[lenslet] == 0:
            continue
        start = (boxes.corners[1, lenslet] + MARGIN) * stride + boxes.corners[0, lenslet] + MARGIN
        peak = flux = splat(0)
        for column in range(0, side, LANES):
            inside = load(boxes.in_box, column)
            for y in range(side):
                value = load(plane, start + y * stride + column) * inside
                peak, flux = larger(peak, value), flux + value
        threshold = splat(max(share_of_peak * lane_max(peak), least))
        mass = along_x = along_y = splat(0)
        for column in range(0, side, LANES):
            # Summing the running sums gives the first moment without a multiplication.
            running = moment = splat(0)
            for y in range(side - 1, -1, -1):
                moment += running
                running += larger(load(plane, start + y * stride + column) - threshold, 0)
            mass += running * load(boxes.in_box, column)
            along_x += running * load(boxes.box_x, column)
            along_y += moment * load(boxes.in_box, column)
        # One noise spike cannot pull a dark box's centroid far from its anchor.
        inertia = INERTIA * least + 1e-6
        light = lane_sum(mass) + inertia
        x = (lane_sum(along_x) + inertia * (boxes.anchors[0, lenslet] - boxes.corners[0, lenslet])) / light
        y = (lane_sum(along_y) + inertia * (boxes.anchors[1, lenslet] - boxes.corners[1, lenslet])) / light
        boxes.centroids[0, lenslet] = x + boxes.corners[0, lenslet]
        boxes.centroids[1, lenslet] = y + boxes.corners[1, lenslet]
        boxes.flux[lenslet] = lane_sum(flux)
        total += boxes.flux[lenslet]
        if max(abs(x - (side - 1) / 2), abs(y - (side - 1) / 2)) > _STRAYED * side:
            strayed += boxes.shares[lenslet]
        start += _inside(y - (core - 1) / 2, side - core) * stride + _inside(x - (core - 1) / 2, side - core)
        flux = splat(0)
        for column in range(0, core, LANES):
            for row in range(core):
                flux += load(plane, start + row * stride + column) * load(boxes.in_core, column)
        cores += lane_sum(flux)
    shares = uneven = 0.0
    for lenslet in range(len(boxes.shares)):
        shares += boxes.shares[lenslet]
    for lenslet in range(len(boxes.shares)):
        uneven += (boxes.flux[lenslet] - boxes.shares[lenslet] * total / shares) ** 2
    return total, cores, strayed / shares, uneven


@inlined
def _inside(position: float, last: int) -> int:
    return min(max(int(position + 0.5), 0), last)


@kernel
def place_windows(boxes: Boxes, placing: Placing, rows: int, columns: int) -> float:
    """Centre the windows on the spots. Returns the mean squared change of the spots' tilts since the last call."""
    side, change, shares = placing.side, 0.0, 0.0
    for lenslet in range(len(boxes.shares)):
        for axis in range(2):
            home = boxes.corners[axis, lenslet] + (boxes.side - 1) / 2
            off = boxes.centroids[axis, lenslet] - home
            reach = max(placing.slack, abs(off) - placing.dead_zone)
            centre = home + min(max(off, -reach), reach)
            placing.corners[axis, lenslet] = _inside(centre - (side - 1) / 2, (rows if axis else columns) - side)
        for mode in range(2):
            window = spot = 0.0
            for axis in range(2):
                gain = placing.tilt_per_px[mode, axis]
                window += gain * (placing.corners[axis, lenslet] + (side - 1) / 2 - placing.axes[axis, lenslet])
                spot += gain * (boxes.centroids[axis, lenslet] - placing.flat_centroids[axis, lenslet])
            placing.tilt_changes[mode, lenslet] = spot - placing.spot_tilts[mode, lenslet]
            change += boxes.shares[lenslet] * placing.tilt_changes[mode, lenslet] ** 2
            placing.window_tilts[mode, lenslet], placing.spot_tilts[mode, lenslet] = window, spot
        shares += boxes.shares[lenslet]
    return change / shares


@kernel
def cut_windows(plane: Singles, corners: Ints, side: int, windows: Singles) -> None:
    """Into [group, pixel × lane]."""
    stride = plane.shape[1]
    for group in range(len(windows)):
        first = group * LANES
        a, b, c, d = (
            _start(corners, first, stride),
            _start(corners, first + 1, stride),
            _start(corners, first + 2, stride),
            _start(corners, first + 3, stride),
        )
        e, f, g, h = (
            _start(corners, first + 4, stride),
            _start(corners, first + 5, stride),
            _start(corners, first + 6, stride),
            _start(corners, first + 7, stride),
        )
        target = windows[group]
        for y in range(side):
            for x in range(0, side, LANES):
                at = y * stride + x
                by_pixel = transposed(
                    (
                        load(plane, a + at),
                        load(plane, b + at),
                        load(plane, c + at),
                        load(plane, d + at),
                        load(plane, e + at),
                        load(plane, f + at),
                        load(plane, g + at),
                        load(plane, h + at),
                    )
                )
                for pixel in range(LANES):
                    if x + pixel < side:
                        store(target, (y * side + x + pixel) * LANES, by_pixel[pixel])


@inlined
def _start(corners: Ints, lenslet: int, stride: int) -> int:
    """Spare lanes repeat the last lenslet."""
    lenslet = min(lenslet, corners.shape[1] - 1)
    return (corners[1, lenslet] + MARGIN) * stride + corners[0, lenslet] + MARGIN
