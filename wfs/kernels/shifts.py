"""Where each spot lies, whatever its shape, and the part of the metric that holds a wavefront to those places."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Singles
from ..coordinates import round_up
from .pixels import MARGIN
from .simd import LANES, aligned, broadcast, if_above, inlined, kernel, lane_sum, larger, load, smaller, splat, store

LEAST_STIFFNESS = 0.15
"""Of the light under the taper. A fainter pull is noise, and must not be amplified into a long step."""
LONGEST_STEP = 0.25
"""Of the taper's radius."""
_MOST_COUPLING = 0.7
"""Between x and y in a Newton step, so that noise cannot make its matrix singular."""


class Taper(NamedTuple):
    """A weight that is one in the middle and falls smoothly to zero, the same along x and y."""

    radius: float
    flank: float
    """The width of the fall."""
    steps: int
    ramp: Singles
    """[pixel]: 0, 1, 2, ..."""
    profiles: Singles
    """[x or y, 4, pixel]: w, x·w, and their derivatives."""


def make_taper(radius: float, flank: float, steps: int) -> Taper:
    """With room for its profiles."""
    side = round_up(2 * radius + 1, LANES)
    return Taper(float(radius), float(flank), steps, aligned(np.arange(side)), aligned((2, 4, side)))


@inlined
def _draw_profiles(taper: Taper, axis: int, centre: float) -> None:
    side, profiles = len(taper.ramp), taper.profiles[axis]
    for at in range(0, side, LANES):
        x = load(taper.ramp, at) - centre
        rise = smaller(larger((taper.radius - larger(x, 0 - x)) / taper.flank, 0), 1)
        weight = rise * rise * (3 - 2 * rise)
        slope = rise * (1 - rise) * if_above(x, 0, -6 / taper.flank, 6 / taper.flank)
        store(profiles, at, weight)
        store(profiles, side + at, x * weight)
        store(profiles, 2 * side + at, slope)
        store(profiles, 3 * side + at, weight + x * slope)


@kernel
def balance(plane: Singles, taper: Taper, starts: Floats, places: Floats) -> None:
    """Newton steps to where the light's first moment under the taper vanishes. Both arrays are [x or y, spot].

    The taper moves with the spot and its moment is blind to an even background, so the gain is one for any spot.
    """
    (rows, stride), side = plane.shape, len(taper.ramp)
    along_x, along_y = taper.profiles[0], taper.profiles[1]
    height, limit = min(int(2 * taper.radius) + 1, rows), LONGEST_STEP * taper.radius
    for spot in range(starts.shape[1]):
        x, y = starts[0, spot] + MARGIN, starts[1, spot] + MARGIN
        for _ in range(taper.steps):
            left = max(min(int(x - taper.radius + 1), stride - side), 0)
            top = max(min(int(y - taper.radius + 1), rows - height), 0)
            _draw_profiles(taper, 0, x - left)
            _draw_profiles(taper, 1, y - top)
            light = pull_x = pull_y = xx = yy = xy = yx = splat(0)
            for column in range(0, min(side, stride - LANES + 1), LANES):
                plain = moment = slope = stiff = splat(0)
                for row in range(height):
                    value = load(plane, (top + row) * stride + left + column)
                    plain += value * broadcast(along_y, row)
                    moment += value * broadcast(along_y, side + row)
                    slope += value * broadcast(along_y, 2 * side + row)
                    stiff += value * broadcast(along_y, 3 * side + row)
                weight, lever = load(along_x, column), load(along_x, side + column)
                light, pull_x, pull_y = light + plain * weight, pull_x + plain * lever, pull_y + moment * weight
                xx, yy = xx + plain * load(along_x, 3 * side + column), yy + stiff * weight
                xy, yx = xy + slope * lever, yx + moment * load(along_x, 2 * side + column)
            least = LEAST_STIFFNESS * abs(lane_sum(light)) + 1e-9
            a, d = max(lane_sum(xx), least), max(lane_sum(yy), least)
            most = _MOST_COUPLING * (a * d) ** 0.5
            b, c = min(max(lane_sum(xy), -most), most), min(max(lane_sum(yx), -most), most)
            to_x, to_y, determinant = lane_sum(pull_x), lane_sum(pull_y), a * d - b * c
            x += min(max((d * to_x - b * to_y) / determinant, -limit), limit)
            y += min(max((a * to_y - c * to_x) / determinant, -limit), limit)
        places[0, spot], places[1, spot] = x - MARGIN, y - MARGIN


class Shifts(NamedTuple):
    """Measured shifts and their linear model, both in units of the shifts' noise."""

    response: Singles
    """[2, mode, lenslet]."""
    measured: Singles
    """[2, lenslet]."""
    weights: Singles
    """[lenslet]."""
    misses: Singles
    """[2, lenslet]: model less measurement, at the last evaluation."""


@kernel
def add_shift_metric(shifts: Shifts, coefficients: Singles, gradient: Singles) -> float:
    """Half the weighted χ² of the shifts. Its gradient is added to `gradient`."""
    _, modes, stride = shifts.response.shape
    value, second = splat(0), modes * stride
    for at in range(0, stride, LANES):
        one, other = 0 - load(shifts.measured, at), 0 - load(shifts.measured, stride + at)
        for place in range(at, second, stride):
            one += load(shifts.response, place) * load(coefficients, place)
            other += load(shifts.response, second + place) * load(coefficients, place)
        store(shifts.misses, at, one)
        store(shifts.misses, stride + at, other)
        weights = load(shifts.weights, at)
        value += weights * (one * one + other * other)
        for place in range(at, second, stride):
            pull = one * load(shifts.response, place) + other * load(shifts.response, second + place)
            store(gradient, place, load(gradient, place) + weights * pull)
    return lane_sum(value) / 2
