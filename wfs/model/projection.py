"""From the lenslets' coefficients to the smooth published modes, in as few bytes as that takes."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Numbers, Singles
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..compiled.squeezed import BAND, in_bands, multiply, squeeze, squeezed, unsqueeze
from ..compiled.team import Team
from ..files.cache import cached, digest
from .modes import ModeSet, least_squares, local_least_squares
from .prior import WavefrontPrior

_TOLERANCE = 0.5
"""Rounding may cost the published modes as much as an error in each of a lenslet's: this, in radians at pitch = r0,
over the root of the photons that the lenslet can be worth. It adds at most 1% to the variance of their errors."""
_TILT_RAD, _PISTON_RAD = 3.0, 30.0
"""What they may be for that to hold: far more than turbulence makes them."""
Grid = tuple[Floats, Floats, Floats]
"""From coefficients to samples, as [coefficient, sample]; the samples' points; and their weights."""


class Projection:
    """Global modes need every lenslet. An actuator needs only those near it, so its share of the work is constant."""

    def __init__(self, prior: WavefrontPrior, modes: ModeSet, grid: Callable[[], Grid], team: Team) -> None:
        model, bench = prior.model, prior.model.layout.bench
        key = digest("projection", model.key, bench.modes, bench.dm, bench.prior, modes.images)
        arrays = cached(key, lambda: _arrays(prior, modes, *grid()))
        self._rows, self._pistons = arrays.pop("rows"), arrays.pop("pistons")
        self._squeezed, self._size = squeezed(arrays), model.basis.count * model.padded_count
        self._local = np.empty(len(self._rows) + 1)
        self._multiply = bind(multiply, team, self._squeezed, later=(aligned(1), self._local))

    def apply(self, state: Singles, modes_m: Floats) -> bool:
        """Write the first of `modes_m`. Returns whether they are finite."""
        if not len(self._rows):
            return bool(self._multiply(state, modes_m))
        if not self._multiply(state, self._local):
            return False
        np.subtract(self._local[self._rows], self._pistons * self._local[-1], out=modes_m[: len(self._rows)])
        return True

    def matrix(self) -> Floats:
        """[mode, coefficient], as it is applied."""
        dense = unsqueeze(self._squeezed, self._size)
        return dense[self._rows] - np.outer(self._pistons, dense[-1]) if len(self._rows) else dense

    @property
    def entries(self) -> int:
        """How many it keeps."""
        return self._squeezed.coarse.entries.size + self._squeezed.fine.entries.size


def _arrays(
    prior: WavefrontPrior, modes: ModeSet, sampling: Floats, points: Floats, weights: Floats
) -> dict[str, Numbers]:
    model, shapes, places = prior.model, modes.smooth(points), modes.places
    pistons: Floats
    if places is None:
        fitting, order, pistons = least_squares(shapes, weights, modes.damping), np.zeros(0, int), np.zeros(0)
        bands = in_bands(fitting)
    else:
        fitting, pistons = local_least_squares(shapes, weights, modes.damping)
        # Each band of rows is a square of actuators.
        order = np.lexsort((places[:, 0], (places[:, 1] - places[:, 1].min() + 0.5) // BAND**0.5))
        bands = in_bands(fitting[np.append(order, len(order))])
    spreads = np.sqrt(np.diag(prior.local[2]) / prior.roughness ** (5 / 3))
    spreads[:3] = _PISTON_RAD, _TILT_RAD, _TILT_RAD
    # Modes that nearly cancel each other need more precision, since their errors do not.
    amplification = np.sqrt((fitting[: len(shapes)] ** 2 @ (1 / weights)) * (shapes**2 @ weights)).max()
    tolerance = _TOLERANCE / model.fidelity.most_photons**0.5 / max(amplification, 1)
    metres = model.layout.bench.sh.spot_wavelength_m / (2 * np.pi)
    rows = (metres * (sampling @ band.T).T for band in bands)
    small = squeeze(rows, np.repeat(spreads, model.padded_count), tolerance)
    return small | {"rows": np.argsort(order), "pistons": pistons}
