"""What the estimator says of one frame."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..fit.fitted import Fitted
from ..model.zernike_orders import ZernikeSet
from ..reconstructor.readout import Readout
from ..reconstructor.reconstructor import Reconstructor


class Doubts(NamedTuple):
    """Errors of the sensor that no frame can show."""

    scale: float = 0.0
    """As a share of every wavefront."""
    tilt_px: float = 0.0
    """Of where a flat wavefront puts all the spots."""


@dataclass(slots=True, eq=False)
class Posterior:
    """A fitted state with its covariance, from which errors and maps are computed on demand."""

    fitted: Fitted
    reconstructor: Reconstructor
    doubts: Doubts
    flux: float

    @property
    def readout(self) -> Readout:
        """Of its reconstructor."""
        return self.reconstructor.readout

    def repeatability_m(self, terms: ZernikeSet | None = None) -> Floats:
        """The scatter that noise alone gives the published modes, or Zernikes."""
        fitted = self.fitted
        assert fitted.weighing
        noise = partial(self.reconstructor.noise, fitted.weighing, 1.0)
        return self.readout.repeatability_m(fitted.normal, noise, terms) / self.flux**0.5

    def sigma_m(self, terms: ZernikeSet | None = None) -> Floats:
        """The standard errors of the published modes, or of Zernikes."""
        fitted, readout, doubts = self.fitted, self.readout, self.doubts
        inflation = fitted.whole_inflation
        sigma = np.maximum(inflation * readout.sigma_m(fitted.normal, terms), self.repeatability_m(terms))
        if fitted.unsettled_m2:
            sigma *= np.sqrt(1 + fitted.unsettled_m2 / ((inflation * readout.sigma_m(fitted.normal)) ** 2).sum())
        errors = [doubts.scale * fitted.state] if doubts.scale else []
        if doubts.tilt_px:
            errors += list(
                np.pad(
                    doubts.tilt_px * readout.model.planes,
                    ((0, 0), (0, len(fitted.state) - readout.model.planes.shape[1])),
                )
            )
        for error in errors:
            amounts = (
                readout.zernikes_m(error, terms) if terms else readout.of_states(error[None].astype(np.float32))[0]
            )
            sigma = np.hypot(sigma, amounts)
        return sigma


@dataclass(slots=True, eq=False)
class Estimate:
    """A wavefront. An invalid estimate has zero coefficients, and its maps and errors are NaN."""

    valid: bool
    coefficients_m: Floats
    """OPD of the modes in the bench's `[modes]`, then of its petals."""
    reason: str = ""
    """Why the estimate is invalid."""
    warning: str = ""
    """Why a valid estimate is less good than it could be."""
    misfit: float = float("nan")
    """What the model leaves unexplained beyond noise, as a phase variance in rad². NaN if no model was fitted."""
    _posterior: Posterior | None = field(default=None, repr=False)
    trust: float = 0.0
    """The weight that the spots' shapes had: one for a model that explains them, and zero for centroids alone."""

    @property
    def sigma_m(self) -> Floats:
        """The standard error of each coefficient: noise, and all else that sets it apart from the true wavefront."""
        if self._posterior is None:
            return np.full(len(self.coefficients_m), np.nan)
        return self._posterior.sigma_m()

    @property
    def repeatability_m(self) -> Floats:
        """The standard deviation of each coefficient between frames of one wavefront: the noise alone."""
        if self._posterior is None:
            return np.full(len(self.coefficients_m), np.nan)
        return self._posterior.repeatability_m()

    def zernikes_m(self, count: int = 21, order: str = "noll") -> Floats:
        """A least-squares fit over the pupil of `count` Zernikes from tilt on.

        `order` is "noll" or "osa", whose amounts are RMS, or "fringe", whose amounts are peaks.
        """
        terms = ZernikeSet(count, order)
        if self._posterior is None:
            return np.full(len(terms.indices), np.nan)
        return self._posterior.readout.zernikes_m(self._posterior.fitted.state, terms)

    def zernike_sigma_m(self, count: int = 21, order: str = "noll") -> Floats:
        """The standard errors of `zernikes_m`."""
        terms = ZernikeSet(count, order)
        if self._posterior is None:
            return np.full(len(terms.indices), np.nan)
        return self._posterior.sigma_m(terms)

    def zernike_repeatability_m(self, count: int = 21, order: str = "noll") -> Floats:
        """The same as `repeatability_m` for `zernikes_m`: `count` Zernikes from tilt on, in that `order`."""
        terms = ZernikeSet(count, order)
        if self._posterior is None:
            return np.full(len(terms.indices), np.nan)
        return self._posterior.repeatability_m(terms)

    def opd_m(self, size: int = 64) -> Floats:
        """All that was fitted, without piston: cell means over the square around the pupil, NaN outside the pupil."""
        if self._posterior is None:
            return np.full((size, size), np.nan)
        return self._posterior.readout.opd_m(self._posterior.fitted.state, size)


def invalid(mode_count: int, reason: str) -> Estimate:
    """The estimate of a frame that holds no wavefront."""
    return Estimate(False, np.zeros(mode_count), reason)
