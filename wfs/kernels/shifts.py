"""Where each spot lies, whatever its shape, and the part of the metric that holds a wavefront to those places.

Pairs are [x or y, spot], the spots padded to whole lanes.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Singles
from ..compiled.compiling import inlined, kernel
from ..compiled.products import in_rows
from ..compiled.simd import (
    LANES,
    Vector,
    aligned,
    broadcast,
    clamped,
    cos_sin,
    if_above,
    lane_max,
    lane_sum,
    lane_sums,
    larger,
    load,
    load_tile,
    magnitude,
    nearest_whole,
    peek,
    root,
    smaller,
    splat,
    store,
    whole_below,
    zeros,
)
from ..compiled.team import ALONE, Team, job, share
from ..coordinates import round_up
from .pixels import MARGIN

LEAST_STIFFNESS = 0.15
"""Of the light under the taper. A fainter pull is noise, and must not be amplified into a long step."""
LONGEST_STEP = 0.25
"""Of the taper's radius."""
_MOST_COUPLING = 0.7
"""Between x and y in a Newton step, so that noise cannot make its matrix singular."""
_SETTLED = 0.01
"""Of the taper's radius. After a shorter step the next would be a hundredth as long."""
_SQUARE = LANES * LANES
_MOMENTS = 7


class Taper(NamedTuple):
    """A weight that is one in the middle and falls smoothly to zero, the same along x and y."""

    radius: float
    flank: float
    """The width of the fall."""
    steps: int
    ramp: Singles
    """[pixel]: 0, 1, 2, ..."""
    profiles: Singles
    """[member, lane, 4, pixel] along y: w, y·w, and their derivatives. It is scratch, like the next two."""
    moments: Singles
    origins: Singles


def make_taper(radius: float, flank: float, steps: int, members: int = 1) -> Taper:
    """With room for a team's work."""
    side = round_up(2 * radius + 1, LANES)
    room = (aligned((members, *shape)) for shape in ((LANES, 4, side), (_MOMENTS * _SQUARE,), (4 * LANES,)))
    return Taper(float(radius), float(flank), steps, aligned(np.arange(side)), *room)


@inlined
def _profiles(x: Vector, radius: Vector, steepness: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    rise = clamped((radius - magnitude(x)) * steepness, 0, 1)
    weight = rise * rise * (3 - 2 * rise)
    slope = rise * (1 - rise) * if_above(x, 0, -6 * steepness, 6 * steepness)
    return weight, x * weight, slope, weight + x * slope


@inlined
def _take_moments(plane: Singles, taper: Taper, member: int, count: int, height: int) -> None:
    """Of the first `count` lanes' spots, not yet summed along x."""
    profiles, moments, origins = taper.profiles[member], taper.moments[member], taper.origins[member]
    stride, side, radius, steepness = plane.shape[1], len(taper.ramp), splat(taper.radius), splat(1 / taper.flank)
    for lane in range(count):
        for row in range(0, side, LANES):
            along_y = _profiles(load(taper.ramp, row) - broadcast(origins, 3 * LANES + lane), radius, steepness)
            for part in range(4):
                store(profiles, (4 * lane + part) * side + row, along_y[part])
    for lane in range(count):
        start = np.int64(peek(origins, LANES + lane)) * stride + np.int64(peek(origins, lane))
        light = pull_x = pull_y = xx = yy = xy = yx = splat(0)
        for column in range(0, min(side, stride - LANES + 1), LANES):
            plain = moment = slope = stiff = splat(0)
            for row in range(height):
                value, at = load(plane, start + row * stride + column), 4 * lane * side + row
                plain += value * broadcast(profiles, at)
                moment += value * broadcast(profiles, at + side)
                slope += value * broadcast(profiles, at + 2 * side)
                stiff += value * broadcast(profiles, at + 3 * side)
            x = load(taper.ramp, column) - broadcast(origins, 2 * LANES + lane)
            weight, lever, fall, stiffness = _profiles(x, radius, steepness)
            light, pull_x, pull_y = light + plain * weight, pull_x + plain * lever, pull_y + moment * weight
            xx, yy, xy, yx = xx + plain * stiffness, yy + stiff * weight, xy + slope * lever, yx + moment * fall
        sums = light, pull_x, pull_y, xx, yy, xy, yx
        for part in range(_MOMENTS):
            store(moments, part * _SQUARE + lane * LANES, sums[part])
    for part in range(_MOMENTS):
        store(moments, part * _SQUARE, lane_sums(load_tile(zeros(LANES), moments, part * _SQUARE, LANES)))


@job
def _balance_group(
    group: int, member: int, plane: Singles, taper: Taper, count: int, starts: Singles, places: Singles
) -> None:
    (rows, stride), moments, origins = plane.shape, taper.moments[member], taper.origins[member]
    height, limit = min(int(2 * taper.radius) + 1, rows), LONGEST_STEP * taper.radius
    first, second = group * LANES, starts.shape[1] + group * LANES
    x, y, count = load(starts, first), load(starts, second), min(count - first, LANES)
    moving = if_above(count, load(taper.ramp, 0), 1, 0)
    for _ in range(taper.steps):
        left = larger(smaller(whole_below(x + (MARGIN + 1 - taper.radius)), stride - len(taper.ramp)), 0)
        top = larger(smaller(whole_below(y + (MARGIN + 1 - taper.radius)), rows - height), 0)
        store(origins, 0, left)
        store(origins, LANES, top)
        store(origins, 2 * LANES, x - (left - MARGIN))
        store(origins, 3 * LANES, y - (top - MARGIN))
        _take_moments(plane, taper, member, count, height)
        least = LEAST_STIFFNESS * magnitude(load(moments, 0)) + 1e-9
        to_x, to_y = load(moments, _SQUARE), load(moments, 2 * _SQUARE)
        a, d = larger(load(moments, 3 * _SQUARE), least), larger(load(moments, 4 * _SQUARE), least)
        most = _MOST_COUPLING * root(a * d)
        b, c = clamped(load(moments, 5 * _SQUARE), 0 - most, most), clamped(load(moments, 6 * _SQUARE), 0 - most, most)
        along_x = moving * clamped((d * to_x - b * to_y) / (a * d - b * c), -limit, limit)
        along_y = moving * clamped((a * to_y - c * to_x) / (a * d - b * c), -limit, limit)
        x, y = x + along_x, y + along_y
        moving = if_above(larger(magnitude(along_x), magnitude(along_y)), _SETTLED * taper.radius, 1, 0)
        if not lane_max(moving):
            break
    store(places, first, x)
    store(places, second, y)


@kernel
def balance(team: Team, taper: Taper, count: int, places: Singles, plane: Singles, starts: Singles) -> None:
    """Newton steps to where the light's first moment under the taper vanishes, for `count` spots.

    The taper moves with the spot and its moment is blind to an even background, so the gain is one for any spot.
    """
    share(team, starts.shape[1] // LANES, _balance_group((plane, taper, count, starts, places)))


def balanced(plane: Singles, taper: Taper, starts: Floats) -> Floats:
    """The same from and to plain pairs."""
    places = in_rows(starts)
    balance(ALONE, taper, starts.shape[1], places, plane, places)
    return places[:, : starts.shape[1]].astype(float)


class Gauge(NamedTuple):
    """From places to shifts in units of their noise, and the linear model of those."""

    unlocking: Singles
    """[harmonic]: undoes the pull of the pixels on a small spot."""
    flat: Singles
    whitening: Singles
    """[2, 2, lenslet]: from pixels to units of the noise."""
    colouring: Singles
    """And back."""
    response: Singles
    """[2, mode, lenslet]."""


class Shifts(NamedTuple):
    """One frame's."""

    pixels: Singles
    measured: Singles
    """In units of the noise, like `misses`."""
    weights: Singles
    """[lenslet], like `shares`."""
    shares: Singles
    misses: Singles
    """Model less measurement, at the last evaluation."""
    unexplained: Floats
    """[1]: the sum of their squares in pixels, by weight and share."""


@inlined
def _turned(matrices: Singles, at: int, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    stride = matrices.shape[2]
    first = load(matrices, at) * x + load(matrices, stride + at) * y
    return first, load(matrices, 2 * stride + at) * x + load(matrices, 3 * stride + at) * y


@kernel
def measure_shifts(gauge: Gauge, shifts: Shifts) -> None:
    """`shifts.pixels` come as places, and leave as shifts from the flat frame's."""
    pixels, stride = shifts.pixels, len(shifts.weights)
    for at in range(0, 2 * stride, LANES):
        place = load(pixels, at)
        shift = place - load(gauge.flat, at)
        for harmonic in range(len(gauge.unlocking)):
            angle = (place - nearest_whole(place)) * (2 * np.pi * (harmonic + 1))
            shift += gauge.unlocking[harmonic] * cos_sin(angle)[1]
        store(pixels, at, shift)
    for at in range(0, stride, LANES):
        one, other = _turned(gauge.whitening, at, load(pixels, at), load(pixels, stride + at))
        store(shifts.measured, at, one)
        store(shifts.measured, stride + at, other)


@kernel
def add_shift_metric(gauge: Gauge, shifts: Shifts, coefficients: Singles, gradient: Singles) -> float:
    """Half the weighted χ² of the shifts. Its gradient is added to `gradient`."""
    response, (_, modes, stride) = gauge.response, gauge.response.shape
    value, unexplained, second = splat(0), splat(0), modes * stride
    for at in range(0, stride, LANES):
        one, other = 0 - load(shifts.measured, at), 0 - load(shifts.measured, stride + at)
        for mode in range(1, modes):
            place = mode * stride + at
            one += load(response, place) * load(coefficients, place)
            other += load(response, second + place) * load(coefficients, place)
        store(shifts.misses, at, one)
        store(shifts.misses, stride + at, other)
        weights, (x, y) = load(shifts.weights, at), _turned(gauge.colouring, at, one, other)
        value += weights * (one * one + other * other)
        unexplained += weights * load(shifts.shares, at) * (x * x + y * y)
        for mode in range(1, modes):
            place = mode * stride + at
            pull = one * load(response, place) + other * load(response, second + place)
            store(gradient, place, load(gradient, place) + weights * pull)
    shifts.unexplained[0] = lane_sum(unexplained)
    return lane_sum(value) / 2
