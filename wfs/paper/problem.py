"""The paper's problem: minimise a metric of the channels' coefficients α = ᾱ + Q₂·β, with a Gaussian prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, Numbers
from .channels import Channels, Imaged
from .metrics import Metric, SceneMetric

_BATCH_SAMPLES = 1 << 16
"""Channels go through in batches that stay in the processor's cache."""
_COARSE_ROWS = 30
_COUPLED_CHANNELS = 6


@dataclass(frozen=True, eq=False)
class View:
    """Channels, and the places in α [channel, mode] of their coefficients."""

    channels: Channels
    places: Ints
    """[channel, mode]: where each coefficient is in α."""
    series: bool = True
    """The channels are alike, as one optical path is at different times, and so have much the same curvature."""

    def jacobian(self, alpha: Floats, channel: int, modes: Ints, stride: int) -> Numbers:
        """[mode, y, x] of one channel, at every `stride`-th row and column."""
        own = self.channels.select([channel]).within(slice(None, None, stride), slice(None, None, stride))
        return replace(own, basis=own.basis[modes]).jacobian(own.image(alpha[self.places[[channel]]]))[0]

    @cached_property
    def batches(self) -> list[slice]:
        """Runs of channels that fit in the processor's cache."""
        size = max(1, _BATCH_SAMPLES // len(self.channels.optics.to_field) ** 2)
        return [slice(start, min(start + size, len(self.places))) for start in range(0, len(self.places), size)]


def image_views(views: Sequence[View], alpha: Floats) -> tuple[Numbers, list[Imaged]]:
    """The images [channel, y, x], and the light of each batch."""
    batches = [view.channels.select(part).image(alpha[view.places[part]]) for view in views for part in view.batches]
    return np.concatenate([batch.images for batch in batches]), batches


@dataclass(frozen=True, eq=False)
class Term:
    """The channels that one metric joins, such as all that see one object. Its data follow the order of `views`."""

    views: Sequence[View]
    metric: Metric

    @property
    def coupled(self) -> bool:
        """Whether a quick Hessian keeps the blocks between channels."""
        few = sum(len(view.places) for view in self.views) <= _COUPLED_CHANNELS
        return few and isinstance(self.metric, SceneMetric)

    def image(self, alpha: Floats) -> tuple[Numbers, list[Imaged]]:
        """Of all its views."""
        return image_views(self.views, alpha)

    def add_gradient(self, alpha: Floats, gradient: Floats) -> float:
        """Returns its value at α, and adds its gradient to the second argument."""
        images, batches = self.image(alpha)
        value, slopes = self.metric.evaluate(images)
        parts = [(view, part) for view in self.views for part in view.batches]
        starts = np.cumsum([0] + [len(batch.images) for batch in batches])
        for (view, part), batch, start, end in zip(parts, batches, starts, starts[1:], strict=False):
            np.add.at(gradient, view.places[part], view.channels.gradient(batch, slopes[start:end]))
        return value

    def hessian(self, alpha: Floats, wanted: Bools, quick: bool) -> sparse.csr_array:
        """Gauss–Newton for the coefficients `wanted`: block-diagonal, as in the paper, unless `quick`.

        Of a wide scene it skips frequencies. A quick one is a preconditioner: a few channels stand for all that are
        alike, and where channels are few, it keeps the blocks by which their shared object couples them.
        """
        images = self.image(alpha)[0]
        stride = max(1, images.shape[1] // _COARSE_ROWS) if np.iscomplexobj(images) else 1
        curvature = self.metric.curvature_at(images, stride)
        members = [(view, own) for view in self.views for own in range(len(view.places))]
        modes = [np.flatnonzero(wanted[view.places].any(axis=0)) for view, _ in members]
        places = [view.places[own, chosen] for (view, own), chosen in zip(members, modes, strict=True)]

        def block(channels: Sequence[int]) -> Floats:
            return curvature(
                [members[j][0].jacobian(alpha, members[j][1], modes[j], stride) for j in channels], channels
            )

        if not any(map(len, places)):
            return sparse.csr_array((len(alpha), len(alpha)))
        if quick and self.coupled:
            blocks = [block(range(len(members)))]
        else:
            blocks, strengths = [], self.metric.strengths(images) + 1e-30
            for view in self.views:
                own = range(len(blocks), len(blocks) + len(view.places))
                if quick and view.series:
                    examples = np.unique(own.start + np.argsort(strengths[own])[[len(own) // 2, -1]])
                    typical = np.mean([block([j]) / strengths[j] for j in examples], axis=0)
                    blocks += [typical * strengths[j] for j in own]
                else:
                    blocks += [block([j]) for j in own]
        groups = places if len(blocks) == len(places) else [np.concatenate(places)]
        rows = np.concatenate([np.repeat(group, len(group)) for group in groups])
        columns = np.concatenate([np.tile(group, len(group)) for group in groups])
        return sparse.csr_array((np.concatenate(blocks, axis=None, dtype=float), (rows, columns)), (len(alpha),) * 2)


@dataclass(frozen=True, eq=False)
class Problem:
    """Terms and a prior on α, where α = particular + null_basis · β meets the constraints."""

    terms: Sequence[Term]
    precision: sparse.csr_array
    """The prior's inverse covariance of α, times γ_wf."""
    particular: Floats
    """ᾱ."""
    null_basis: sparse.csr_array
    """Q₂."""

    def alpha(self, beta: Floats) -> Floats:
        """The coefficients for the free parameters β."""
        return self.particular + self.null_basis @ beta

    def evaluate(self, beta: Floats) -> tuple[float, Floats]:
        """L and its gradient Q₂ᵀ·∇L."""
        alpha = self.alpha(beta)
        gradient = self.precision @ alpha
        value = float(alpha @ gradient) / 2
        for term in self.terms:
            value += term.add_gradient(alpha, gradient)
        return value, gradient @ self.null_basis

    def hessian(self, beta: Floats, quick: bool = False) -> sparse.csc_array:
        """Q₂ᵀ·A·Q₂."""
        alpha = self.alpha(beta)
        wanted = np.diff(sparse.csr_array(self.null_basis).indptr) > 0
        blocks = sum((term.hessian(alpha, wanted, quick) for term in self.terms), self.precision)
        return sparse.csc_array(self.null_basis.T @ blocks @ self.null_basis)
