"""How well model images explain the data. Each metric is half a χ², so that a Gaussian prior adds to it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .grids import Array
from .object_spectrum import ObjectSpectrum

_PIXELS = (-2, -1)
OUTLIER_SHARE = 0.15
"""A residual beyond this share of the root of a spot's peak, plus five sigma, counts linearly."""


Curvature = Callable[[Array, slice], Array]
"""Gauss–Newton blocks [channel, mode, mode] from the Jacobian of some of the channels."""


def _gram(rows: Array) -> Array:
    rows = rows.reshape(*rows.shape[:2], -1)
    return (rows @ rows.conj().transpose(0, 2, 1)).real


@dataclass(frozen=True, eq=False)
class PointMetric:
    """For a point source. Square roots give photon noise, read noise and a floor for model error one variance."""

    data: Array
    """[channel, y, x] in electrons."""
    floor: Array | float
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

    def by_channel(self, images: Array) -> Array:
        return self.weights * (self.residuals(images) ** 2).sum(axis=_PIXELS) / 2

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
    gamma_obj: Array | float | ObjectSpectrum
    known_scene: Array | None = None
    """Holding the object fixed makes the channels independent."""

    def restore(self, transfer: Array) -> Array:
        """F, the object's spectrum."""
        return self._wiener(transfer)[0]

    def evaluate(self, transfer: Array) -> tuple[float, Array]:
        scene, total, gamma = self._wiener(transfer)
        residual = scene * transfer - self.data
        # Equal to the paper's Σ|D|² − |ΣD*S|²/Q, without its cancellation of large numbers.
        terms = self.frequency_weights / 2 * (self._summed(_power(residual)) + gamma * _power(scene))
        residual *= self.frequency_weights * scene.conj()
        if isinstance(self.gamma_obj, ObjectSpectrum):
            terms += self.gamma_obj.counts * np.log(total / gamma)
            residual += (2 * self.gamma_obj.counts / total) * transfer
        residual *= self.weights[:, None, None]
        return float(terms.sum(dtype=np.float64)), residual

    def by_channel(self, transfer: Array) -> Array:
        misfit = _power(self.restore(transfer) * transfer - self.data)
        return self.weights * (self.frequency_weights * misfit).sum(axis=_PIXELS) / 2

    def curvature_at(self, transfer: Array) -> Curvature:
        scene, total, _ = self._wiener(transfer)
        signal = self.frequency_weights * _power(scene)

        def curvature(jacobian: Array, channels: slice) -> Array:
            weights = self.weights[channels, None, None]
            # The object absorbs this channel's own share of a change.
            kept = np.maximum(1 - weights * _power(transfer[channels]) / total, 0)
            return _gram(jacobian * np.sqrt(weights * kept * signal)[:, None])

        return curvature

    def _summed(self, spectra: Array) -> Array:
        return (self.weights @ spectra.reshape(len(spectra), -1)).reshape(spectra.shape[1:])

    def _wiener(self, transfer: Array) -> tuple[Array, Array, Array | float]:
        """F, Q and γ_obj."""
        if self.known_scene is not None:
            return self.known_scene, np.full(1, np.inf, np.float32), 0.0
        matched, passed, gamma = (
            self._summed(transfer.conj() * self.data),
            self._summed(_power(transfer)),
            self.gamma_obj,
        )
        if isinstance(gamma, ObjectSpectrum):
            gamma = gamma.fit(_power(matched), passed)
        total = passed + gamma
        return matched / total, total, gamma


Metric = PointMetric | SceneMetric
"""`evaluate` gives the value and its gradient with respect to the images [channel, y, x]."""


def _power(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2
