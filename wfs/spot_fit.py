"""Fitting every sub-image on its own, as calibration does to learn each lenslet's static aberration."""

from typing import NamedTuple

import numpy as np

from .grids import Array
from .lenslet_model import LensletModel
from .metrics import PointMetric
from .spot_search import cut_out

MODEL_FLOOR = 1e-3
"""Model error, as a variance in electrons for each electron of a spot's peak."""
_STATIC_RAD = 0.15
_PHOTONS = 3000


class SpotFit(NamedTuple):
    coefficients: Array
    """[lenslet, mode], tilts included."""
    data: Array
    model: Array
    residuals: Array
    """[lenslet, pixel and mode], weighted: of the pixels, then of the prior."""
    misfit: float
    window_centres_px: Array


def even_modes(degree: int) -> Array:
    """Which local modes keep their sign when a lenslet is turned by half a turn."""
    return np.array([total % 2 == 0 for total in range(degree + 1) for _ in range(total + 1)])


def fit_spots(
    model: LensletModel,
    image: Array,
    noise_e: float,
    spots_px: Array,
    free: Array,
    start: Array | None = None,
    steps: int = 8,
) -> SpotFit:
    """Levenberg–Marquardt for the `free` modes of windows centred on `spots_px`."""
    layout, channels = model.layout, model.channels
    data, centres = cut_out(image, spots_px, model.window)
    flux = data.sum(axis=(1, 2), dtype=float).clip(1)
    lit = layout.shares > 0
    floor = noise_e**2 + 3 / 8 + MODEL_FLOOR * np.quantile(data.max(axis=(1, 2))[lit], 0.75)
    weights = np.minimum(1, _PHOTONS / np.quantile(flux[lit], 0.75)) * lit
    metric = PointMetric(data, float(floor), weights, np.ones_like(data))
    window_tilts = np.zeros((len(layout), model.basis.count))
    window_tilts[:, 1:3] = (centres - layout.axes_px) @ model.tilt_per_px.T
    stiffness = np.full(model.basis.count, _STATIC_RAD**-2)
    stiffness[1:3] = 1e-3

    def residuals(coefficients: Array) -> Array:
        pixels = metric.residuals(channels.image(coefficients - window_tilts).images).reshape(len(layout), -1)
        return np.hstack([np.sqrt(weights)[:, None] * pixels, np.sqrt(stiffness) * coefficients])

    coefficients = np.zeros_like(window_tilts)
    coefficients[:, 1:3] = (spots_px - layout.axes_px) @ model.tilt_per_px.T
    if start is not None:
        coefficients = start.copy()
    cost, damping = (residuals(coefficients) ** 2).sum(axis=1), np.full(len(layout), 0.03)
    for _ in range(steps):
        imaged = channels.image(coefficients - window_tilts)
        gradient = channels.gradient(imaged, metric.evaluate(imaged.images)[1]) + stiffness * coefficients
        curvature = metric.curvature_at(imaged.images)(channels.jacobian(imaged)[:, free], slice(None)) + np.diag(
            stiffness[free]
        )
        curvature += damping[:, None, None] * curvature.max(axis=(1, 2), keepdims=True) * np.eye(free.sum())
        trial = coefficients.copy()
        trial[:, free] -= np.linalg.solve(curvature, gradient[:, free, None])[..., 0]
        trial_cost = (residuals(trial) ** 2).sum(axis=1)
        better = trial_cost < cost
        coefficients[better], cost[better] = trial[better], trial_cost[better]
        damping *= np.where(better, 0.3, 8)
    images = channels.image(coefficients - window_tilts).images
    noise_share = (data + noise_e**2) / (data.clip(0) + floor)
    misfit = max(0, (metric.residuals(images) ** 2 - noise_share)[lit].sum()) / (2 * flux[lit].sum())
    return SpotFit(coefficients, data, metric.model(images)[0], residuals(coefficients), float(misfit), centres)
