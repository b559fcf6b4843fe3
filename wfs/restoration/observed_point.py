"""Images of a point source as a term of the metric."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats
from ..bench.detector import dark_noise
from ..errors import InputError
from ..paper.metrics import PointMetric
from ..paper.problem import Term, View
from ..schemes.apertures import Aperture
from ..schemes.series import Series, filled
from ..schemes.unknowns import Unknowns
from ..spots.windows import thresholded_centroids
from .stages import Stage

_FLOOR = 3e-3
_PHOTONS = 3e4
_CORE_THRESHOLD = 0.3
"""Of the peak, so that a first guess of tilt follows the core and not the halo."""


class ObservedPoint:
    """The counterpart of `ObservedObject`. Its object is known, so every stage has the same weights."""

    def __init__(self, apertures: Sequence[Aperture], unknowns: Unknowns) -> None:
        self.series = [aperture.series for aperture in apertures]
        if len({one.frames.shape[1:] for one in self.series}) > 1:
            raise InputError("images of one point source must have one shape; set size_px")
        cubes = [_without_background(one) for one in self.series]
        self.shifts = [
            thresholded_centroids(cube, _CORE_THRESHOLD, 0) * one.pixel
            for cube, one in zip(cubes, self.series, strict=True)
        ]
        """Of each series, [image, x or y] in λ/D."""
        images, stated = np.concatenate(cubes), self.series[0].noise_adu2
        self.noise_adu2 = dark_noise(images[0]) ** 2 if stated is None else float(stated.mean())
        floor = self.noise_adu2 + _FLOOR * images.max(axis=(1, 2), keepdims=True) + 1e-12
        usable = np.concatenate([np.isfinite(one.frames) for one in self.series]).astype(np.float32)
        self.metric = PointMetric(images, floor, _PHOTONS / (np.abs(images.sum(axis=(1, 2))) + 1e-12), usable)
        self.use(apertures, unknowns)

    def use(self, apertures: Sequence[Aperture], unknowns: Unknowns) -> None:
        """Take the channels from these, whose modes may be others than before."""
        self._views = [
            View(aperture.on_pixels(self.metric.data.shape[1:], 0 * shifts), unknowns.places(aperture.series))
            for aperture, shifts in zip(apertures, self.shifts, strict=True)
        ]

    def term(self, stage: Stage, kept: Bools) -> Term:
        """Its part of the metric, from the images `kept`."""
        return Term(self._views, replace(self.metric, weights=self.metric.weights * kept))

    def refresh(self, alpha: Floats, completing_steps: int, noise_steps: int) -> None:
        """Nothing depends on the wavefronts."""

    def residuals(self, alpha: Floats) -> list[Floats]:
        """Each series' frames less their model, in their own units; NaN at bad pixels."""
        model = self.metric.model(Term(self._views, self.metric).image(alpha)[0])[0]
        misses = np.where(self.metric.usable, self.metric.data - model, np.nan).astype(np.float32)
        return np.split(misses, np.cumsum([len(one.frames) for one in self.series])[:-1])


def _without_background(series: Series) -> Floats:
    """It is read from the rim, unless a bias or a dark was given."""
    frames = filled(series.frames)
    if series.table.bias_adu is not None or series.table.dark:
        return frames
    rim = np.concatenate([frames[:, [0, 1, -2, -1]], frames[:, :, [0, 1, -2, -1]].swapaxes(1, 2)], axis=2)
    return frames - np.median(rim, axis=(1, 2), keepdims=True)
