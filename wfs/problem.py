"""The paper's problem: minimise a metric of the channels' coefficients α = ᾱ + Q₂·β, with a Gaussian prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .channels import Channels, Imaged
from .grids import Array
from .metrics import Metric

_BATCH_SAMPLES = 1 << 16
"""Channels go through in batches that stay in the processor's cache."""
_TYPICAL_CHANNELS = 2


@dataclass(frozen=True, eq=False)
class View:
    channels: Channels
    places: Array
    """[channel, mode]: where each coefficient is in α."""
    series: bool = True
    """The channels are one optical path at different times, and so have much the same curvature."""

    @cached_property
    def batches(self) -> list[slice]:
        size = max(1, _BATCH_SAMPLES // len(self.channels.optics.to_field) ** 2)
        return [slice(start, min(start + size, len(self.places))) for start in range(0, len(self.places), size)]


@dataclass(frozen=True, eq=False)
class Term:
    """The channels that one metric joins, such as all that see one object. Its data follow the order of `views`."""

    views: Sequence[View]
    metric: Metric

    def image(self, alpha: Array) -> tuple[Array, list[Imaged]]:
        batches = [
            view.channels.select(part).image(alpha[view.places[part]]) for view in self.views for part in view.batches
        ]
        return np.concatenate([batch.images for batch in batches]), batches

    def add_gradient(self, alpha: Array, gradient: Array) -> float:
        images, batches = self.image(alpha)
        value, slopes = self.metric.evaluate(images)
        parts = [(view, part) for view in self.views for part in view.batches]
        starts = np.cumsum([0] + [len(batch.images) for batch in batches])
        for (view, part), batch, start, end in zip(parts, batches, starts, starts[1:], strict=False):
            np.add.at(gradient, view.places[part], view.channels.gradient(batch, slopes[start:end]))
        return value

    def hessian(self, alpha: Array, typical: bool) -> sparse.csr_array:
        """Block-diagonal Gauss–Newton. With `typical`, the mean block of a few channels serves a whole time series."""
        curvature = self.metric.curvature_at(self.image(alpha)[0])
        total, first = sparse.csr_array((len(alpha), len(alpha))), 0
        for view in self.views:
            count = len(view.places)
            wanted = np.arange(count)
            if typical and view.series:
                wanted = np.unique(np.linspace(0, count - 1, _TYPICAL_CHANNELS).astype(int))
            each = []
            for channel in wanted:
                own = view.channels.select([channel])
                jacobian = own.jacobian(own.image(alpha[view.places[[channel]]]))
                each.append(curvature(jacobian, slice(first + channel, first + channel + 1))[0])
            blocks = np.array(each) if len(each) == count else np.repeat(np.mean(each, axis=0)[None], count, axis=0)
            rows, columns = np.broadcast_arrays(view.places[:, :, None], view.places[:, None])
            total += sparse.csr_array((blocks.ravel().astype(float), (rows.ravel(), columns.ravel())), total.shape)
            first += count
        return total


@dataclass(frozen=True, eq=False)
class Problem:
    terms: Sequence[Term]
    precision: sparse.csr_array
    """The prior's inverse covariance of α, times γ_wf."""
    particular: Array
    """ᾱ."""
    null_basis: sparse.csr_array
    """Q₂."""

    def alpha(self, beta: Array) -> Array:
        return self.particular + self.null_basis @ beta

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        """L and its gradient Q₂ᵀ·∇L."""
        alpha = self.alpha(beta)
        gradient = self.precision @ alpha
        value = float(alpha @ gradient) / 2
        for term in self.terms:
            value += term.add_gradient(alpha, gradient)
        return value, gradient @ self.null_basis

    def hessian(self, beta: Array, typical: bool = False) -> sparse.csc_array:
        """Q₂ᵀ·A·Q₂."""
        alpha = self.alpha(beta)
        blocks = sum((term.hessian(alpha, typical) for term in self.terms), self.precision)
        return sparse.csc_array(self.null_basis.T @ blocks @ self.null_basis)
