"""How well model images explain the data. Each metric is half a χ², so that a Gaussian prior adds to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .grids import Array

_PIXELS = (-2, -1)
OUTLIER_SHARE = 0.15
"""A residual beyond this share of the root of a spot's peak, plus five sigma, counts linearly."""


Curvature = Callable[[Array, slice], Array]
"""Gauss–Newton blocks [channel, mode, mode] from the Jacobian of some of the channels."""


class Metric(Protocol):
    def evaluate(self, images: Array) -> tuple[float, Array]:
        """The metric and its gradient with respect to the images [channel, y, x]."""

    def curvature_at(self, images: Array) -> Curvature: ...


def _gram(rows: Array) -> Array:
    rows = rows.reshape(*rows.shape[:2], -1)
    return (rows @ rows.conj().transpose(0, 2, 1)).real


@dataclass(frozen=True, eq=False)
class PointMetric:
    """For a point source. Square roots give photon noise, read noise and a floor for model error one variance."""

    data: Array
    """[channel, y, x] in electrons."""
    floor: float
    """The variance of a dark pixel, model error included."""
    weights: Array
    """[channel]."""
    usable: Array
    """[channel, y, x]: zero for a pixel to ignore."""
    outlier: float = np.inf
    """Residuals beyond this many sigma count linearly (Huber)."""

    def model(self, images: Array) -> tuple[Array, Array, Array]:
        """The images scaled to each channel's measured flux, the scale, and the light that was scaled."""
        light = (images * self.usable).sum(axis=_PIXELS, keepdims=True) + 1e-20
        scale = np.maximum((self.data * self.usable).sum(axis=_PIXELS, keepdims=True), 0) / light
        return scale * images, scale, light

    def residuals(self, images: Array) -> Array:
        """In standard deviations."""
        return 2 * (self._root(self.model(images)[0]) - np.sqrt(np.maximum(self.data + self.floor, 0))) * self.usable

    def evaluate(self, images: Array) -> tuple[float, Array]:
        model, scale, light = self.model(images)
        residuals = self.residuals(images)
        clipped = np.clip(residuals, -self.outlier, self.outlier)
        slope = clipped / self._root(model)
        slope -= self.usable * (slope * images).sum(axis=_PIXELS, keepdims=True) / light
        value = self.weights @ (clipped * (residuals - clipped / 2)).sum(axis=_PIXELS)
        return float(value), (self.weights[:, None, None] * scale * slope).astype(images.dtype)

    def curvature_at(self, images: Array) -> Curvature:
        model, scale, light = self.model(images)
        shape, slope = images / light, scale * self.usable / self._root(model)

        def curvature(jacobian: Array, channels: slice) -> Array:
            gained = (jacobian * self.usable[channels, None]).sum(axis=_PIXELS, keepdims=True)
            rows = (jacobian - gained * shape[channels, None]) * slope[channels, None]
            return self.weights[channels, None, None] * _gram(rows)

        return curvature

    def _root(self, model: Array) -> Array:
        return np.sqrt(np.maximum(model + self.floor, self.floor / 4))


@dataclass(frozen=True, eq=False)
class SceneMetric:
    """The paper's metric for channels that see one unknown object, which the Wiener filter eliminates."""

    data: Array
    """D: [channel, v, u], spectra."""
    weights: Array
    """[channel]: inverse noise variance, relative to the best channel."""
    frequency_weights: Array
    """[v, u]: inverse noise variance of the best channel; zero for a frequency to ignore."""
    gamma_obj: Array | float

    def restore(self, transfer: Array) -> Array:
        """F, the object's spectrum."""
        return np.tensordot(self.weights, transfer.conj() * self.data, 1) / self._total_power(transfer)

    def evaluate(self, transfer: Array) -> tuple[float, Array]:
        scene = self.restore(transfer)
        residual = scene * transfer - self.data
        # Equal to the paper's Σ|D|² − |ΣD*S|²/Q, without its cancellation of large numbers.
        misfit = np.tensordot(self.weights, _power(residual), 1) + self.gamma_obj * _power(scene)
        residual *= self.frequency_weights * scene.conj()
        residual *= self.weights[:, None, None]
        return float((self.frequency_weights * misfit).sum(dtype=np.float64)) / 2, residual

    def curvature_at(self, transfer: Array) -> Curvature:
        total, signal = self._total_power(transfer), self.frequency_weights * _power(self.restore(transfer))

        def curvature(jacobian: Array, channels: slice) -> Array:
            weights = self.weights[channels, None, None]
            # The object absorbs this channel's own share of a change.
            kept = np.maximum(1 - weights * _power(transfer[channels]) / total, 0)
            return _gram(jacobian * np.sqrt(weights * kept * signal)[:, None])

        return curvature

    def _total_power(self, transfer: Array) -> Array:
        """Q."""
        return np.tensordot(self.weights, _power(transfer), 1) + self.gamma_obj


def _power(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2
