"""The lenslets' part of the metric, for a point source."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Singles
from ..kernels.imaging import from_lanes, make_imager
from ..kernels.lenslets import Expansion, point_metric
from ..kernels.pixels import cut_windows
from ..kernels.point import condition, make_point_data
from ..kernels.products import pack
from ..kernels.simd import LANES, aligned, bind
from ..kernels.symptoms import follow_misfits
from ..model.flux_levels import Ladder, Level
from ..model.lenslet_channels import LensletModel
from ..model.prior import WavefrontPrior
from ..paper.metrics import OUTLIER_SHARE, PointMetric
from .remainder import WindowRemainder
from .spot_finder import FlatSpots, SpotFinder, Windows

CURVATURE_DRAWS = 8
_DEAD_ZONE = 0.15
"""Of its side: how far a spot may be off centre before its window leaves the box to follow it."""
_OFF_CENTRE_PX = 0.3
"""How far spots typically lie from the middles of their windows."""
NOISE_MARGIN = 1.1
"""On the noise's χ², so that a slightly wrong gain does not read as misfit."""
MOST_WEIGHT = 1.3
"""Of a typical lenslet's weight for each electron. A dim one must not be weighed up without limit."""


class Misfits(NamedTuple):
    """What the lenslets' own images leave unexplained beyond noise, in rad²."""

    mean: float
    worst: float
    """Of the running means."""
    scatter: float
    """What noise adds to one of those."""


def make_expansion(model: LensletModel, window_tilts: Singles) -> Expansion:
    """For windows whose own tilts [tip or tilt, lenslet] the caller keeps up to date."""
    basis, groups = model.channels.basis, model.padded_count // LANES
    phase = aligned((groups, basis.shape[1] * LANES))
    return Expansion(pack(basis.T), pack(basis), window_tilts, aligned(len(basis) * model.padded_count), phase)


class PointCurvature:
    """Gauss–Newton blocks, averaged over typical aberrations so that they serve for every frame."""

    def __init__(self, prior: WavefrontPrior, noise_e: float) -> None:
        self._prior, self._model = prior, prior.model
        self.ladder = Ladder(noise_e, self._model.fidelity.most_photons, self._model.peak_share)

    @cached_property
    def _typical(self) -> list[tuple[Singles, Singles]]:
        channels, strength = self._model.kinds[0], self._model.fidelity.linearised_at
        draws = [
            channels.image(draw[None]) for draw in self._prior.draw_local(CURVATURE_DRAWS, _OFF_CENTRE_PX, strength)
        ]
        return [(imaged.images, channels.jacobian(imaged)) for imaged in draws]

    def at(self, level: Level) -> Floats:
        """[lenslet, mode, mode]."""
        _, examples, kind = self._model.kinds
        layout = self._model.layout
        areas = layout.areas[examples] / layout.areas.max()
        total = np.zeros(())
        for images, jacobian in self._typical:
            data = images * (level.flux * areas / (images.sum(axis=(1, 2)) + 1e-20))[:, None, None]
            floor = self.ladder.floor(level.flux, level.noise_e)
            metric = PointMetric(data, floor, level.photons / level.flux / (areas + 1e-9), np.ones_like(data))
            total = total + metric.blocks(images, jacobian)
        blocks = np.asarray(total, dtype=float)[kind] * layout.shares[:, None, None] / CURVATURE_DRAWS
        blocks[:, 0] = blocks[:, :, 0] = 0
        return blocks


class PointTerm:
    """Compares each lenslet's window with the image of its wavefront."""

    def __init__(self, prior: WavefrontPrior, noise_e: float, flat: FlatSpots) -> None:
        self._prior, self._model = prior, prior.model
        model = self._model
        self.channels = model.channels
        self._windows = Windows(model, flat.centroids_px.T, _DEAD_ZONE)
        self.spot_tilts, self.tilt_changes = self._windows.placing.spot_tilts, self._windows.placing.tilt_changes
        self._expansion = make_expansion(model, self._windows.placing.window_tilts)
        self._imager = make_imager(model.channels, LANES)
        self._exposure = make_point_data(model.padded_count // LANES, model.window**2 * LANES)
        self._count = len(model.layout)
        self._shares = aligned(np.pad(model.layout.shares, (0, model.padded_count - self._count)))
        self._heard_shares, self._peak_share = aligned(self._shares), model.peak_share
        self._curvature = PointCurvature(prior, noise_e)
        self._ladder = self._curvature.ladder
        self.levels = self._ladder.levels
        self.level = self.levels[-1]
        self._flux = 0.0
        self._noise_excess = {level: NOISE_MARGIN * self._ladder.noise_excess(level) for level in self.levels}
        self._windows.cut(flat.finder, self._exposure.data)
        centres, reach = self._windows.placing.corners.T + (model.window - 1) / 2, int(_DEAD_ZONE * model.window) + 2
        self._remainder = WindowRemainder(model, flat, centres, reach)
        self.flat_errors, compiled = self._remainder.errors, self._remainder.compiled
        """[lenslet]: how badly the model explains the flat frame, in rad²."""
        self._cut_remainder = bind(cut_windows, compiled.moved, compiled.corners, compiled.side, self._exposure.floors)
        self._condition = bind(condition, self._exposure, LANES, self._shares, later=(0.0,) * 4)
        later = (0.0, 0.0), self._shares, 0.0, self.flat_errors
        self._follow = bind(follow_misfits, self._exposure.chi2, self._exposure.noise_chi2, later=later)
        self.evaluate = bind(point_metric, self._expansion, self._imager, self._exposure, later=(self._shares,) * 2)
        """The metric at some coefficients; the second argument receives its gradient."""

    def load(self, finder: SpotFinder, flux: float) -> float:
        """Take in the frame. Returns how much the spots' tilts changed, in rad²."""
        exposure, noise = self._exposure, finder.pixels.noise_e
        change = self._windows.cut(finder, exposure.data)
        self._windows.mask(finder, exposure.usable)
        self.level, self._flux = self._ladder.nearest(flux), flux
        turbulence = self._prior.turbulence(self.spot_tilts)
        if self._remainder.matters(turbulence, self.level.photons):
            self._remainder.move(finder.boxes, self._windows.placing.corners, turbulence)
            self._cut_remainder()
        else:
            exposure.floors.fill(0)
        exposure.outlier[0] = 5 + 2 * OUTLIER_SHARE * (flux * self._peak_share) ** 0.5
        photons = self.level.photons
        self._condition(photons, MOST_WEIGHT * photons / flux, noise**2, self._ladder.floor(flux, noise))
        return change

    @staticmethod
    def photons(level: Any) -> float:
        """What a whole, trusted lenslet is worth."""
        return level.photons

    def weigh(self, trust: Floats) -> None:
        """Set each lenslet's share of its full weight."""
        self._exposure.trust[: self._count] = trust
        self._heard_shares[: self._count] = self._shares[: self._count] * (trust > 0)

    @property
    def noise_share(self) -> float:
        """The share of the last frame's errors that is noise, and does not shrink with the wavefront."""
        return self.level.photons / self.level.flux

    def misfits(self, running: Floats, rate: float, share_left: float) -> Misfits:
        """The last evaluation's misfit in rad², if a further step leaves `share_left` of the metric.

        Each lenslet's `running` misfit moves toward its own at `rate`.
        """
        per_chi2 = 1 / (2 * self._flux)
        scales = share_left * per_chi2, self._noise_excess[self.level] * per_chi2
        mean, worst = self._follow(scales, self._heard_shares, rate, running)
        return Misfits(mean, worst, self._model.window * (rate / (1 - rate / 2)) ** 0.5 * scales[1])

    def finish(self, state: Singles, leaning: bool) -> None:
        """A point source leaves nothing undetermined."""

    def curvature(self, level: Level) -> Floats:
        """[lenslet, mode, mode], for full trust."""
        return self._curvature.at(level)

    def general_form(self) -> tuple[PointMetric, Floats]:
        """The loaded frame as the general solver's metric, and the windows' known tilts [lenslet, 2]."""
        exposure, count, side = self._exposure, len(self._model.layout), self._model.window
        roots, floors, usable = (
            from_lanes(part.reshape(-1, side, side, LANES), count).astype(float)
            for part in (exposure.data, exposure.floors, exposure.usable)
        )
        weights = (exposure.weights * exposure.trust)[:count].astype(float)
        metric = PointMetric(roots**2 - floors, floors, weights, usable, float(exposure.outlier[0]))
        return metric, self._expansion.window_tilts[:, :count].T.astype(float)
