"""Von Kármán phase statistics, the source of every wavefront prior."""

import numpy as np
from scipy import special

from ..arrays import Floats

_TABLE_SIZE = 4096


def phase_covariance(first: Floats, second: Floats, outer_scale: float) -> Floats:
    """Covariance in rad² between points [..., n, 2] and [..., m, 2], when r0 is the unit of length."""
    distance = np.linalg.norm(first[..., :, None, :] - second[..., None, :, :], axis=-1)
    if distance.size <= _TABLE_SIZE:
        return _at_distance(distance, outer_scale)
    # The Bessel function is slow, and the covariance is nearly linear in this power of the distance.
    knots = distance.max() * np.linspace(0, 1, _TABLE_SIZE) ** 2
    return np.interp(distance ** (5 / 3), knots ** (5 / 3), _at_distance(knots, outer_scale))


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
