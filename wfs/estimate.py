"""What the estimator says of one frame."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .grids import Array
from .kernels.normal import Normal
from .readout import Readout


class Posterior(NamedTuple):
    state: Array
    normal: Normal
    inflation: float
    """How much larger the errors are than `normal` says."""
    readout: Readout
    unsettled_m2: float
    """The variance that a fit stopped early still leaves."""

    def sigma_m(self, zernike_count: int = 0) -> Array:
        sigma = self.inflation * self.readout.sigma_m(self.normal, zernike_count)
        if self.unsettled_m2:
            sigma *= np.sqrt(1 + self.unsettled_m2 / ((self.inflation * self.readout.sigma_m(self.normal)) ** 2).sum())
        return sigma


@dataclass(slots=True, eq=False)
class Estimate:
    """A wavefront. An invalid estimate has zero coefficients, and its maps and errors are NaN."""

    valid: bool
    coefficients_m: Array
    """OPD of the modes in the bench's `[modes]`, then of its petals."""
    reason: str = ""
    """Why the estimate is invalid."""
    warning: str = ""
    """Why a valid estimate is less good than it could be."""
    misfit: float = float("nan")
    """What the model leaves unexplained beyond noise, as a phase variance in rad². NaN if no model was fitted."""
    _posterior: Posterior | None = field(default=None, repr=False)

    @property
    def sigma_m(self) -> Array:
        """The standard error of each coefficient."""
        if self._posterior is None:
            return np.full(len(self.coefficients_m), np.nan)
        return self._posterior.sigma_m()

    def zernikes_m(self, count: int = 21) -> Array:
        """A least-squares fit of Noll's Z2 onward over the pupil, RMS."""
        if self._posterior is None:
            return np.full(count, np.nan)
        return self._posterior.readout.zernikes_m(self._posterior.state, count)

    def zernike_sigma_m(self, count: int = 21) -> Array:
        if self._posterior is None:
            return np.full(count, np.nan)
        return self._posterior.sigma_m(count)

    def opd_m(self, size: int = 64) -> Array:
        """All that was fitted, without piston: cell means over the square around the pupil, NaN outside the pupil."""
        if self._posterior is None:
            return np.full((size, size), np.nan)
        return self._posterior.readout.opd_m(self._posterior.state, size)


def invalid(mode_count: int, reason: str) -> Estimate:
    return Estimate(False, np.zeros(mode_count), reason)
