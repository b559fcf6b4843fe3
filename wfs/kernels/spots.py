"""From a plane to the spots' positions, and to sub-images that follow them.

Pairs are [x or y, lenslet], the lenslets padded to whole lanes.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Singles
from ..compiled.compiling import helper, inlined, kernel
from ..compiled.simd import (
    LANES,
    clamped,
    gather,
    if_above,
    lane_max,
    lane_sum,
    lane_sums,
    larger,
    load,
    load_tile,
    magnitude,
    peek,
    splat,
    store,
    store_tile,
    transposed,
    whole_below,
    zeros,
)
from ..compiled.team import Team, job, share
from .pixels import MARGIN
from .point import PointData, Weighting, condition
from .remainder import Remainder, move_tile

INERTIA = 1.5
"""The light that a centroid's anchor counts for, in noise thresholds."""
_STRAYED = 0.27
"""Of a box, from its middle: the box cuts off a spot that is farther out."""
SQUARE = LANES * LANES


class Boxes(NamedTuple):
    """Where spots are sought."""

    corners: Singles
    side: int
    core: int
    """The side of the square about a centroid that a sharp spot mostly fills."""
    profiles: Singles
    """[3, column]: one inside the box; x from its corner; and one inside a core. All are zero in the lanes beyond."""
    shares: Singles
    """The light that each lenslet should get; one for a whole lenslet."""
    anchors: Singles
    """The position to report for a box that holds no spot."""
    places: Singles
    """The centroids."""
    flux: Singles
    core_flux: Singles
    room: Singles
    """[member, 4 square tiles]."""


class Placing(NamedTuple):
    """How sub-images follow their spots."""

    side: int
    """In the frame's pixels."""
    binning: int
    slack: float
    """How far a window may move while it stays in its box."""
    dead_zone: float
    """How far a spot may be off centre before the window leaves its box too."""
    axes: Singles
    """Where each lenslet's axis meets the detector."""
    flat_places: Singles
    tilt_per_px: Singles
    """[tip or tilt, x or y]."""
    corners: Singles
    window_tilts: Singles
    spot_tilts: Singles
    tilt_changes: Singles
    """Since the frame before."""
    starts: Ints
    """[member, lane]; scratch, like the next two."""
    row: Singles
    moved: Singles


@inlined
def _start(corners: Singles, lenslet: int, stride: int) -> int:
    x, y = peek(corners, lenslet), peek(corners, corners.shape[1] + lenslet)
    return (int(y) + MARGIN) * stride + int(x) + MARGIN


@job
def _find_group(group: int, member: int, plane: Singles, boxes: Boxes, share_of_peak: float, least: float) -> None:
    """Each spot leaves vectors, which are summed for all spots at once."""
    stride, side, core, profiles, room = plane.shape[1], boxes.side, boxes.core, boxes.profiles, boxes.room[member]
    first, second, square, width = group * LANES, len(boxes.shares), zeros(LANES), profiles.shape[1]
    for lane in range(LANES):
        start, peak, flux = _start(boxes.corners, first + lane, stride), splat(0), splat(0)
        for column in range(0, side if peek(boxes.shares, first + lane) else 0, LANES):
            highest = total = splat(0)
            for y in range(side):
                value = load(plane, start + y * stride + column)
                highest, total = larger(highest, value), total + value
            peak, flux = larger(peak, highest * load(profiles, column)), flux + total * load(profiles, column)
        store(room, lane * LANES, flux)
        store(room, SQUARE + lane * LANES, larger(share_of_peak * splat(lane_max(peak)), least))
    store(boxes.flux, first, lane_sums(load_tile(square, room, 0, LANES)))
    for lane in range(LANES):
        start, threshold = _start(boxes.corners, first + lane, stride), load(room, SQUARE + lane * LANES)
        mass = along_x = along_y = splat(0)
        for column in range(0, side if peek(boxes.shares, first + lane) else 0, LANES):
            # Summing the running sums gives the first moment without a multiplication.
            running = moment = splat(0)
            for y in range(side - 1, -1, -1):
                moment += running
                running += larger(load(plane, start + y * stride + column) - threshold, 0)
            mass += running * load(profiles, column)
            along_x += running * load(profiles, width + column)
            along_y += moment * load(profiles, column)
        store(room, lane * LANES, along_x)
        store(room, SQUARE + lane * LANES, along_y)
        store(room, 2 * SQUARE + lane * LANES, mass)
    # One noise spike cannot pull a dark box's centroid far from its anchor.
    inertia = INERTIA * least + 1e-6
    light = lane_sums(load_tile(square, room, 2 * SQUARE, LANES)) + inertia
    for axis in range(2):
        corner, pull = (
            load(boxes.corners, axis * second + first),
            lane_sums(load_tile(square, room, axis * SQUARE, LANES)),
        )
        inside = (pull + inertia * (load(boxes.anchors, axis * second + first) - corner)) / light
        store(boxes.places, axis * second + first, corner + inside)
        store(room, 3 * SQUARE + axis * LANES, clamped(whole_below(inside + (1 - core / 2)), 0, side - core))
    for lane in range(LANES):
        x, y = int(peek(room, 3 * SQUARE + lane)), int(peek(room, 3 * SQUARE + LANES + lane))
        start, flux = _start(boxes.corners, first + lane, stride) + y * stride + x, splat(0)
        for column in range(0, core if peek(boxes.shares, first + lane) else 0, LANES):
            total = splat(0)
            for row in range(core):
                total += load(plane, start + row * stride + column)
            flux += total * load(profiles, 2 * width + column)
        store(room, lane * LANES, flux)
    store(boxes.core_flux, first, lane_sums(load_tile(square, room, 0, LANES)))


@kernel
def find_spots(
    team: Team, plane: Singles, boxes: Boxes, share_of_peak: float, least: float
) -> tuple[float, float, float, float]:
    """Thresholded centroids and fluxes.

    Returns the total flux, the flux in the cores, the share of spots near a box's edge, and the sum of the squared
    differences between the fluxes and their expected shares.
    """
    count, middle = len(boxes.shares), (boxes.side - 1) / 2
    share(team, count // LANES, _find_group((plane, boxes, share_of_peak, least)))
    total = cores = strayed = shares = uneven = splat(0)
    for at in range(0, count, LANES):
        x = magnitude(load(boxes.places, at) - load(boxes.corners, at) - middle)
        y = magnitude(load(boxes.places, count + at) - load(boxes.corners, count + at) - middle)
        strayed += if_above(larger(x, y), _STRAYED * boxes.side, load(boxes.shares, at), 0)
        total, cores = total + load(boxes.flux, at), cores + load(boxes.core_flux, at)
        shares += load(boxes.shares, at)
    whole = lane_sum(total) / lane_sum(shares)
    for at in range(0, count, LANES):
        off = load(boxes.flux, at) - load(boxes.shares, at) * whole
        uneven += off * off
    return lane_sum(total), lane_sum(cores), lane_sum(strayed) / lane_sum(shares), lane_sum(uneven)


@kernel
def place_windows(placing: Placing, boxes: Boxes, rows: int, columns: int) -> float:
    """Centre the windows on the spots. Returns the mean squared change of the spots' tilts since the last call."""
    count, half, change, shares = len(boxes.shares), (placing.side - 1) / 2, splat(0), splat(0)
    for first in range(0, count, LANES):
        for axis in range(2):
            at = axis * count + first
            home = load(boxes.corners, at) + (boxes.side - 1) / 2
            off = load(boxes.places, at) - home
            reach = larger(magnitude(off) - placing.dead_zone, placing.slack)
            corner = whole_below(home + clamped(off, 0 - reach, reach) + (0.5 - half))
            store(placing.corners, at, clamped(corner, 0, (rows if axis else columns) - placing.side))
        for mode in range(2):
            window = spot = splat(0)
            for axis in range(2):
                gain, at = placing.tilt_per_px[mode, axis], axis * count + first
                window += gain * (load(placing.corners, at) - load(placing.axes, at) + half)
                spot += gain * (load(boxes.places, at) - load(placing.flat_places, at))
            at = mode * count + first
            moved = spot - load(placing.spot_tilts, at)
            change += load(boxes.shares, first) * moved * moved
            store(placing.tilt_changes, at, moved)
            store(placing.window_tilts, at, window)
            store(placing.spot_tilts, at, spot)
        shares += load(boxes.shares, first)
    return lane_sum(change) / lane_sum(shares)


@helper
def _cut(plane: Singles, stride: int, starts: Ints, side: int, binning: int, row: Singles, windows: Singles) -> None:
    """A group's windows at `starts` into [pixel × lane], with squares of `binning` pixels summed."""
    binned = side // binning
    for y in range(binned):
        for x in range(0, side, LANES):
            square = gather(plane, starts, y * binning * stride + x)
            for line in range(1, binning):
                square += gather(plane, starts, (y * binning + line) * stride + x)
            store_tile(row, x * LANES, LANES, transposed(square))
        for x in range(binned):
            total = load(row, x * binning * LANES)
            for column in range(1, binning):
                total += load(row, (x * binning + column) * LANES)
            store(windows, (y * binned + x) * LANES, total)


@inlined
def _cut_group(plane: Singles, placing: Placing, group: int, member: int, windows: Singles) -> None:
    starts = placing.starts[member]
    for lane in range(LANES):
        starts[lane] = _start(placing.corners, group * LANES + lane, plane.shape[1])
    _cut(plane, plane.shape[1], starts, placing.side, placing.binning, placing.row[member], windows)


@kernel
def cut_windows(plane: Singles, placing: Placing, windows: Singles) -> None:
    """Into [group, pixel × lane]."""
    for group in range(len(windows)):
        _cut_group(plane, placing, group, 0, windows[group])


@job
def _take_group(
    group: int,
    member: int,
    planes: tuple[Singles, Singles],
    boxes: Boxes,
    placing: Placing,
    exposure: PointData,
    remainder: Remainder,
    weighting: Weighting,
) -> None:
    _cut_group(planes[0], placing, group, member, exposure.data[group])
    if exposure.varying[1]:
        usable = exposure.usable[group]
        _cut_group(planes[1], placing, group, member, usable)
        for at in range(0, len(usable), LANES):
            store(usable, at, larger(load(usable, at) - (placing.binning**2 - 1), 0))
    if exposure.varying[0]:
        moved, starts = placing.moved[member], placing.starts[member]
        for lane in range(LANES):
            move_tile(remainder, group * LANES + lane, boxes.places, placing.corners, boxes.flux, moved[lane])
            starts[lane] = lane * moved[0].size
        flat = placing.moved[member, 0]
        _cut(flat, moved.shape[2], starts, placing.side, placing.binning, placing.row[member], exposure.floors[group])
    condition(exposure, group, np.False_, load(boxes.shares, group * LANES), weighting)


@kernel
def take_windows(
    team: Team,
    placing: Placing,
    exposure: PointData,
    planes: tuple[Singles, Singles],
    boxes: Boxes,
    remainder: Remainder,
    weighting: Weighting,
) -> None:
    """Cut the placed windows from the planes of electrons and of usable pixels, move the remainder, and condition."""
    exposure.outlier[0] = weighting.outlier
    share(team, len(exposure.data), _take_group((planes, boxes, placing, exposure, remainder, weighting)))
