"""Fitting every sub-image on its own, as calibration does to learn each lenslet's static aberration."""

import numpy as np

from ..arrays import Bools, Floats
from ..model.flux_levels import MODEL_FLOOR
from ..model.lenslet_channels import LensletModel
from ..paper.metrics import PointMetric
from ..spots.windows import cut_out

_STATIC_RAD = 0.15
PHOTONS = 3000
"""The most that a lenslet of a reference is worth, given model error."""
_FIRST_DAMPING = 0.01
"""Marquardt's start, for a fit that begins near its end."""
_AFTER_GAIN, _AFTER_LOSS = 0.3, 8
"""Factors on the damping. It rises faster than it falls, since there are few steps."""


class SpotProblem:
    """Windows centred on `spots_px` of an image in electrons, each with its own coefficients and a weak prior.

    `other_light` [lenslet, y, x] is what the lenslet does not own, as a share of its window's flux.
    """

    def __init__(
        self, model: LensletModel, image: Floats, noise_e: float, spots_px: Floats, other_light: Floats | float = 0.0
    ) -> None:
        layout = model.layout
        self._channels, self._lit, self._noise = model.channels, layout.shares > 0, noise_e
        self._data, self._centres = cut_out(image, spots_px, model.window)
        self._flux = self._data.sum(axis=(1, 2), dtype=float).clip(1)
        self._stray = (other_light * self._flux[:, None, None]).astype(np.float32)
        self._floor = (
            noise_e**2
            + min(noise_e, 1)
            + 3 / 8
            + MODEL_FLOOR * np.quantile(self._data.max(axis=(1, 2))[self._lit], 0.75)
        )
        weights = np.minimum(1, PHOTONS / np.quantile(self._flux[self._lit], 0.75)) * self._lit
        self._metric = PointMetric(
            self._data - self._stray, self._floor + np.abs(self._stray), weights, np.ones_like(self._data)
        )
        self._window_tilts, self.start = np.zeros((2, len(layout), model.basis.count))
        self._window_tilts[:, 1:3] = (self._centres - layout.axes_px) @ model.tilt_per_px.T
        self.start[:, 1:3] = (spots_px - layout.axes_px) @ model.tilt_per_px.T
        self._stiffness = np.full(model.basis.count, _STATIC_RAD**-2)
        self._stiffness[1:3] = 1e-3

    def residuals(self, coefficients: Floats) -> Floats:
        """[lenslet, pixel or mode], weighted: of the pixels, then of the prior."""
        pixels = self._metric.residuals(self._channels.image(coefficients - self._window_tilts).images)
        pixels = np.sqrt(self._metric.weights)[:, None] * pixels.reshape(len(pixels), -1)
        return np.hstack([pixels, np.sqrt(self._stiffness) * coefficients])

    def data_term(self, coefficients: Floats) -> tuple[float, Floats]:
        """Half the pixels' χ², and its gradient."""
        imaged = self._channels.image(coefficients - self._window_tilts)
        value, slopes = self._metric.evaluate(imaged.images)
        return value, self._channels.gradient(imaged, slopes)

    def misfit(self, coefficients: Floats) -> float:
        """In rad², beyond noise."""
        residuals = self._metric.residuals(self._channels.image(coefficients - self._window_tilts).images)
        noise = (self._data + self._noise**2) / (self._data.clip(0) + self._floor)
        return float(max(0, (residuals**2 - noise)[self._lit].sum()) / (2 * self._flux[self._lit].sum()))

    def solve(self, free: Bools, steps: int) -> Floats:
        """[lenslet, mode], by Levenberg–Marquardt for the `free` modes."""
        channels, metric = self._channels, self._metric
        coefficients = self.start.copy()
        cost, damping = (self.residuals(coefficients) ** 2).sum(axis=1), np.full(len(coefficients), _FIRST_DAMPING)
        for _ in range(steps):
            imaged = channels.image(coefficients - self._window_tilts)
            gradient = channels.gradient(imaged, metric.evaluate(imaged.images)[1]) + self._stiffness * coefficients
            curvature = metric.blocks(imaged.images, channels.jacobian(imaged)[:, free]) + np.diag(
                self._stiffness[free]
            )
            curvature += damping[:, None, None] * curvature.max(axis=(1, 2), keepdims=True) * np.eye(free.sum())
            trial = coefficients.copy()
            trial[:, free] -= np.linalg.solve(curvature, gradient[:, free, None])[..., 0]
            trial_cost = (self.residuals(trial) ** 2).sum(axis=1)
            better = trial_cost < cost
            coefficients[better], cost[better] = trial[better], trial_cost[better]
            damping *= np.where(better, _AFTER_GAIN, _AFTER_LOSS)
        return coefficients
