"""Von Kármán phase statistics, the source of every wavefront prior."""

import numpy as np
from scipy import special

from ..arrays import Floats

_TABLE_SIZE = 4096


def phase_covariance(first: Floats, second: Floats, outer_scale: float) -> Floats:
    """Covariance in rad² between points [..., n, 2] and [..., m, 2], when r0 is the unit of length."""
    x, y = (first[..., :, None, axis] - second[..., None, :, axis] for axis in (0, 1))
    squared = x * x + y * y
    if squared.size <= _TABLE_SIZE or not (farthest2 := squared.max()):
        return _at_distance(np.sqrt(squared), outer_scale)
    # The Bessel function is slow, and the covariance is nearly linear in the 5/3 power of the distance.
    last = _TABLE_SIZE - 1
    knots = np.sqrt(farthest2) * (np.arange(_TABLE_SIZE + 1) / last) ** 2
    table, powers = _at_distance(knots, outer_scale), knots ** (5 / 3)
    below = np.sqrt(np.sqrt(squared * (last**4 / farthest2))).astype(np.intp)
    slopes = np.diff(table) / np.diff(powers)
    return (table[:-1] - slopes * powers[:-1])[below] + slopes[below] * squared ** (5 / 6)


def _at_distance(distance: Floats, outer_scale: float) -> Floats:
    variance = (
        (24 / 5 * special.gamma(6 / 5)) ** (5 / 6)
        * special.gamma(11 / 6)
        * special.gamma(5 / 6)
        / (2 * np.pi ** (8 / 3))
        * outer_scale ** (5 / 3)
    )
    x = np.maximum(2 * np.pi * distance / outer_scale, 1e-12)
    return variance * 2 ** (1 / 6) / special.gamma(5 / 6) * x ** (5 / 6) * special.kv(5 / 6, x)
