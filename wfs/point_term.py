"""The lenslets' part of the metric, for a point source."""

from functools import cached_property

import numpy as np

from .flux_levels import Ladder, Level
from .grids import Array
from .kernels.imaging import from_lanes, make_imager
from .kernels.lenslets import Expansion, point_metric
from .kernels.point import condition, make_exposure
from .kernels.products import pack
from .kernels.simd import LANES, aligned, bind
from .lenslet_model import LensletModel
from .metrics import OUTLIER_SHARE, PointMetric
from .prior import WavefrontPrior
from .subimages import SpotFinder, Windows, flat_centroids

CURVATURE_DRAWS = 8


def make_expansion(model: LensletModel, window_tilts: Array) -> Expansion:
    basis, groups = model.channels.basis, model.padded_count // LANES
    phase = aligned((groups, basis.shape[1] * LANES))
    return Expansion(pack(basis.T), pack(basis), window_tilts, aligned(len(basis) * model.padded_count), phase)


class PointTerm:
    def __init__(self, prior: WavefrontPrior, noise_e: float) -> None:
        self._prior, self._model = prior, prior.model
        model = self._model
        self.channels = model.channels
        self._windows = Windows(model, flat_centroids(model), dead_zone=0.15)
        self.spot_tilts, self.tilt_changes = self._windows.placing.spot_tilts, self._windows.placing.tilt_changes
        self._expansion = make_expansion(model, self._windows.placing.window_tilts)
        self._imager = make_imager(model.channels, LANES)
        self._exposure = make_exposure(model.padded_count // LANES, model.window**2 * LANES)
        self._shares = aligned(np.pad(model.layout.shares, (0, model.padded_count - len(model.layout))))
        self._total_share, self._peak_share = float(self._shares.sum()), model.peak_share
        self._ladder = Ladder(noise_e, model.fidelity.most_photons, model.peak_share)
        self.levels = self._ladder.levels
        self.level = self.levels[-1]
        self._noise_chi2 = self._flux = 0.0
        self._noise_excess = {level: 1.1 * self._ladder.noise_excess(level) for level in self.levels}
        self._condition = bind(condition, self._exposure, LANES, later=(0.0, self._shares, 0.0, 0.0))
        self.evaluate = bind(point_metric, self._expansion, self._imager, self._exposure, later=(self._shares,) * 2)
        """The metric at some coefficients; the second argument receives its gradient."""

    def load(self, finder: SpotFinder, flux: float) -> float:
        """Take in the frame. Returns how much the spots' tilts changed, in rad²."""
        exposure, noise = self._exposure, finder.pixels.noise_e
        change = self._windows.cut(finder, exposure.data)
        self._windows.mask(finder, exposure.usable)
        self.level, self._flux = self._ladder.nearest(flux), flux
        exposure.noise[0] = self._ladder.floor(flux, noise) + self._windows.pedestal * flux
        exposure.noise[1] = 5 + 2 * OUTLIER_SHARE * (flux * self._peak_share) ** 0.5
        photons = self.level.photons
        self._noise_chi2 = self._condition(noise**2, self._shares, photons, 1.3 * photons / flux)
        return change

    def misfit(self, share_left: float = 1.0) -> float:
        """Of the last evaluation, if a further step leaves `share_left` of the metric."""
        chi2 = 2 * float(self._exposure.noise[2]) * share_left
        return max(0.0, chi2 - self._noise_excess[self.level] * self._noise_chi2) / (2 * self._flux * self._total_share)

    def finish(self, state: Array) -> None:
        """A point source leaves nothing undetermined."""

    @cached_property
    def _typical(self) -> list[tuple[Array, Array]]:
        channels, strength = self._model.kinds[0], self._model.fidelity.linearised_at
        draws = [channels.image(draw[None]) for draw in self._prior.draw_local(CURVATURE_DRAWS, 0.3, strength)]
        return [(imaged.images, channels.jacobian(imaged)) for imaged in draws]

    def curvature(self, level: Level) -> Array:
        """Gauss–Newton blocks, averaged over typical aberrations so that they serve for every frame."""
        _, examples, kind = self._model.kinds
        layout = self._model.layout
        areas = layout.areas[examples] / layout.areas.max()
        total = np.zeros(())
        for images, jacobian in self._typical:
            data = images * (level.flux * areas / (images.sum(axis=(1, 2)) + 1e-20))[:, None, None]
            floor = self._ladder.floor(level.flux, level.noise_e)
            metric = PointMetric(data, floor, level.photons / level.flux / (areas + 1e-9), np.ones_like(data))
            total = total + metric.blocks(images, jacobian)
        blocks = np.asarray(total, dtype=float)[kind] * layout.shares[:, None, None] / CURVATURE_DRAWS
        blocks[:, 0] = blocks[:, :, 0] = 0
        return blocks

    def general_form(self) -> tuple[PointMetric, Array]:
        """The loaded frame as the general solver's metric, and the windows' known tilts [lenslet, 2]."""
        exposure, count, side = self._exposure, len(self._model.layout), self._model.window
        roots, usable = (
            from_lanes(a.reshape(-1, side, side, LANES), count).astype(float) for a in (exposure.data, exposure.usable)
        )
        floor, outlier = map(float, exposure.noise[:2])
        metric = PointMetric(roots**2 - floor, floor, exposure.weights[:count].astype(float), usable, outlier)
        return metric, self._expansion.window_tilts[:, :count].T.astype(float)
