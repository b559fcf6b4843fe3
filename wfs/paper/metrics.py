"""How well model images explain the data. Each metric is half a χ², so that a Gaussian prior adds to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, ndimage

from ..arrays import Complexes, Floats, Numbers
from .object_spectrum import ObjectSpectrum

_PIXELS = (-2, -1)
_BATCH_VALUES = 1 << 15
"""Spectra go through in batches that stay in the processor's cache."""
OUTLIER_SHARE = 0.15
"""A residual beyond this share of the root of a spot's peak, plus five sigma, counts linearly."""


Curvature = Callable[[Sequence[Numbers], Sequence[int]], Floats]
"""The Gauss–Newton Hessian for some of the channels together, from each one's Jacobian [mode, y, x]."""


def _gram(rows: Numbers) -> Floats:
    rows = np.ascontiguousarray(rows).reshape(*rows.shape[:-2], -1)
    rows = rows.view(rows.real.dtype)
    return rows @ rows.swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class PointMetric:
    """For a point source. Square roots give photon noise, read noise and a floor for model error one variance."""

    data: Floats
    """[channel, y, x] in electrons."""
    floor: Floats | float
    """The variance of a pixel without the model's light, model error included."""
    weights: Floats
    """[channel]."""
    usable: Floats
    """[channel, y, x]: a factor on each residual; zero for a pixel to ignore."""
    outlier: float = np.inf
    """Residuals beyond this many sigma count linearly (Huber)."""

    def model(self, images: Floats) -> tuple[Floats, Floats, Floats]:
        """The images scaled to each channel's measured flux, the scale, and the light that was scaled."""
        light = (images * self.usable).sum(axis=_PIXELS, keepdims=True) + 1e-20
        scale = np.maximum((self.data * self.usable).sum(axis=_PIXELS, keepdims=True), 0) / light
        return scale * images, scale, light

    def residuals(self, images: Floats) -> Floats:
        """In standard deviations."""
        return 2 * (self._root(self.model(images)[0]) - np.sqrt(np.maximum(self.data + self.floor, 0))) * self.usable

    def evaluate(self, images: Floats) -> tuple[float, Floats]:
        """The metric, and its gradient by the images [channel, y, x]."""
        model, scale, light = self.model(images)
        residuals = self.residuals(images)
        clipped = np.clip(residuals, -self.outlier, self.outlier)
        slope = clipped * self.usable / self._root(model)
        slope -= self.usable * (slope * images).sum(axis=_PIXELS, keepdims=True) / light
        value = self.weights @ (clipped * (residuals - clipped / 2)).sum(axis=_PIXELS)
        return float(value), (self.weights[:, None, None] * scale * slope).astype(images.dtype)

    def by_channel(self, images: Floats) -> Floats:
        """Each channel's weighted χ² / 2."""
        return self.weights * (self.residuals(images) ** 2).sum(axis=_PIXELS) / 2

    def strengths(self, images: Floats) -> Floats:
        """[channel]: in proportion to the curvature of channels that are otherwise alike."""
        return self.weights * np.abs((self.data * self.usable).sum(axis=_PIXELS))

    def blocks(self, images: Floats, jacobian: Floats, channels: slice | Sequence[int] = slice(None)) -> Floats:
        """Gauss–Newton blocks [channel, mode, mode] from the Jacobian [channel, mode, y, x] of those channels."""
        model, scale, light = self.model(images)
        shape, slope = images / light, scale * self.usable / self._root(model)
        gained = (jacobian * self.usable[channels, None]).sum(axis=_PIXELS, keepdims=True)
        return self.weights[channels, None, None] * _gram(
            (jacobian - gained * shape[channels, None]) * slope[channels, None]
        )

    def curvature_at(self, images: Floats, stride: int = 1) -> Curvature:
        """A function from Jacobians to their Gauss–Newton matrix at these images."""
        return lambda jacobians, channels: linalg.block_diag(*self.blocks(images, np.array(jacobians), channels))

    def _root(self, model: Floats) -> Floats:
        return np.sqrt(np.maximum(model + self.floor, self.floor / 4))


@dataclass(frozen=True, eq=False)
class SceneMetric:
    """The paper's metric for channels that see one unknown object, which the Wiener filter eliminates."""

    data: Complexes
    """D: [channel, v, u], spectra."""
    weights: Floats
    """[channel], or [channel, v, u] if their noise differs in colour: its inverse variance, relative to the best."""
    frequency_weights: Floats
    """[v, u]: inverse noise variance of the best channel; zero for a frequency to ignore."""
    gamma_obj: Floats | float | ObjectSpectrum

    def restore(self, transfer: Complexes) -> Complexes:
        """F, the object's spectrum."""
        return self._wiener(transfer)[0]

    def evaluate(self, transfer: Complexes) -> tuple[float, Complexes]:
        """The metric, and its gradient by the transfer functions [channel, v, u]."""
        scene, total, gamma = self._wiener(transfer)
        # Equal to the paper's Σ|D|² − |ΣD*S|²/Q, without its cancellation of large numbers.
        misfit, pull, push, value = gamma * power_of(scene), self.frequency_weights * scene.conj(), None, 0.0
        if isinstance(self.gamma_obj, ObjectSpectrum):
            push = 2 * self.gamma_obj.counts / total
            value = self.gamma_obj.penalty + (self.gamma_obj.counts * np.log(total / gamma)).sum(dtype=np.float64)
        gradient = np.empty(transfer.shape, np.result_type(transfer, pull))
        for part in self._batches:
            residual = scene * transfer[part] - self.data[part]
            misfit += (self._weights[part] * power_of(residual)).sum(axis=0)
            residual *= pull
            if push is not None:
                residual += push * transfer[part]
            np.multiply(residual, self._weights[part], out=gradient[part])
        return float(value + (self.frequency_weights * misfit).sum(dtype=np.float64) / 2), gradient

    def by_channel(self, transfer: Complexes) -> Floats:
        """Each channel's part of the misfit."""
        misfit = power_of(self.restore(transfer) * transfer - self.data)
        return (self._weights * self.frequency_weights * misfit).sum(axis=_PIXELS) / 2

    def strengths(self, transfer: Complexes) -> Floats:
        """[channel]: in proportion to the curvature of channels that are otherwise alike."""
        return (self._weights * self.frequency_weights * power_of(self.restore(transfer))).sum(axis=_PIXELS)

    def curvature_at(self, transfer: Complexes, stride: int = 1) -> Curvature:
        """Jacobians may be at every `stride`-th frequency only, since they are smooth."""
        scene, total, _ = self._wiener(transfer)
        signal = ndimage.uniform_filter(self.frequency_weights * power_of(scene), stride, mode="constant") * stride**2
        signal = np.sqrt(signal[::stride, ::stride].clip(0))
        roots = np.sqrt(self._weights[:, ::stride, ::stride])
        shares = roots * transfer[:, ::stride, ::stride].conj() / np.sqrt(total[::stride, ::stride])

        def curvature(jacobians: Sequence[Complexes], channels: Sequence[int]) -> Floats:
            changes = [
                jacobian * (roots[channel] * signal) for jacobian, channel in zip(jacobians, channels, strict=True)
            ]
            # The object absorbs part of every change, and that is what couples the channels.
            absorbed = np.concatenate(
                [change * shares[channel] for change, channel in zip(changes, channels, strict=True)]
            )
            return linalg.block_diag(*map(_gram, changes)) - _gram(absorbed)

        return curvature

    @property
    def _weights(self) -> Floats:
        return self.weights if self.weights.ndim == 3 else self.weights[:, None, None]

    @property
    def _batches(self) -> list[slice]:
        size = max(1, _BATCH_VALUES // self.frequency_weights.size)
        return [slice(start, start + size) for start in range(0, len(self.data), size)]

    def _wiener(self, transfer: Complexes) -> tuple[Numbers, Floats, Floats | float]:
        """F, Q and γ_obj."""
        matched: Any = 0
        passed: Any = 0
        gamma = self.gamma_obj
        for part in self._batches:
            weighted = self._weights[part] * transfer[part].conj()
            matched += (weighted * self.data[part]).sum(axis=0)
            passed += (weighted * transfer[part]).sum(axis=0).real
        if isinstance(gamma, ObjectSpectrum):
            gamma = gamma.fit(power_of(matched), passed)
        total = passed + gamma
        return matched / total, total, gamma


Metric = PointMetric | SceneMetric
"""`evaluate` gives the value and its gradient with respect to the images [channel, y, x]."""


def power_of(spectrum: Complexes) -> Floats:
    """The squared magnitude."""
    return spectrum.real**2 + spectrum.imag**2
