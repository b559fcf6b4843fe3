"""The lenslets' part of the metric, for a point source."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Singles
from ..compiled.compiling import bind
from ..compiled.products import from_lanes, in_rows
from ..compiled.simd import LANES
from ..compiled.team import ALONE, Team
from ..kernels.imaging import make_imager
from ..kernels.lenslets import point_metric
from ..kernels.neighbourhoods import follow_misfits
from ..kernels.point import EVERY_PIXEL, Weighting, make_point_data
from ..kernels.spots import take_windows
from ..model.flux_levels import Ladder, Level
from ..model.prior import WavefrontPrior
from ..paper.metrics import OUTLIER_SHARE, PointMetric
from .remainder import WindowRemainder
from .spot_finder import FlatSpots, SpotFinder, Spots, Windows

CURVATURE_DRAWS = 8
_DEAD_ZONE = 0.15
"""Of its side: how far a spot may be off centre before its window leaves the box to follow it."""
_OFF_CENTRE_PX = 0.3
"""How far spots typically lie from the middles of their windows."""
NOISE_MARGIN = 1.1
"""On the noise's χ², so that a slightly wrong gain does not read as misfit."""
MOST_WEIGHT = 1.3
"""Of a typical lenslet's weight for each electron. A dim one must not be weighed up without limit."""


@dataclass(slots=True, eq=False)
class Misfits:
    """What the lenslets' own images leave unexplained beyond noise, in rad²."""

    mean: float
    worst: float
    """Of the running means."""
    scatter: float
    """What noise adds to one of those."""


class PointCurvature:
    """Gauss–Newton blocks, averaged over typical aberrations so that they serve for every frame."""

    def __init__(self, prior: WavefrontPrior, noise_e: float) -> None:
        self._prior, self._model = prior, prior.model
        binning = self._model.binning
        self.peak_share = self._model.peak_share * binning**2
        """Of a binned pixel, like the ladder's noise."""
        self.ladder = Ladder(noise_e * binning, self._model.fidelity.most_photons, self.peak_share)
        self._drawn: dict[tuple[bool, tuple[float, ...]], list[tuple[Singles, Singles]]] = {}

    def _typical(self, planar: bool, refocus: tuple[float, ...]) -> list[tuple[Singles, Singles]]:
        if (planar, refocus) not in self._drawn:
            model = self._model
            channels, draws = (
                model.binned(model.typical(planar)),
                self._prior.draw_local(CURVATURE_DRAWS, _OFF_CENTRE_PX, model.fidelity.linearised_at),
            )
            images = [channels.image(draw[None]) for draw in model.linearised(draws, planar, refocus)]
            self._drawn[planar, refocus] = [(imaged.images, channels.jacobian(imaged)) for imaged in images]
        return self._drawn[planar, refocus]

    def at(self, level: Level, planar: bool = False, refocus: tuple[float, ...] = (), of_noise: bool = False) -> Floats:
        """[lenslet, mode, mode]. With `of_noise`, the covariance that noise alone gives the gradient."""
        _, examples, kind = self._model.kinds
        layout = self._model.layout
        areas = layout.areas[examples] / layout.areas.max()
        total = np.zeros(())
        for images, jacobian in self._typical(planar, refocus):
            data = images * (level.flux * areas / (images.sum(axis=(1, 2)) + 1e-20))[:, None, None]
            floor = self.ladder.floor(level.flux, level.noise_e)
            weight = level.photons / level.flux
            metric = PointMetric(data, floor, weight / (areas + 1e-9), np.ones_like(data))
            if of_noise:
                jacobian = jacobian * np.sqrt(weight * (data.clip(0) + level.noise_e**2) / (data + floor))[:, None]
            total = total + metric.blocks(images, jacobian)
        blocks = np.asarray(total, dtype=float)[kind] * layout.shares[:, None, None] / CURVATURE_DRAWS
        blocks[:, 0] = blocks[:, :, 0] = 0
        return blocks


class PointTables:
    """All that the term needs and no frame changes."""

    def __init__(self, prior: WavefrontPrior, noise_e: float, flat: FlatSpots) -> None:
        model, self.prior, self.flat = prior.model, prior, flat
        self.channels, self.blocks = model.binned(model.channels), PointCurvature(prior, noise_e)
        ladder = self.blocks.ladder
        self.levels = ladder.levels
        self.noise_excess = {level: NOISE_MARGIN * ladder.noise_excess(level) for level in self.levels}
        windows = self.windows(ALONE)
        centres, reach = windows.corners_px.T + (model.window - 1) / 2, int(_DEAD_ZONE * model.window) + 2
        self.remainder = WindowRemainder(model, flat, centres.astype(float), reach)
        self.flat_errors = self.remainder.errors
        """[lenslet]: how badly the model explains the flat frame, in rad²."""

    def windows(self, team: Team) -> Windows:
        """New ones, placed on the flat frame."""
        windows = Windows(self.prior.model, self.flat.finder, self.flat.centroids_px.T, _DEAD_ZONE, team)
        windows.place(self.flat.finder)
        return windows

    @staticmethod
    def photons(level: Any) -> float:
        """What a whole, trusted lenslet is worth."""
        return level.photons

    def curvature(self, level: Any, planar: bool, refocus: tuple[float, ...]) -> Floats:
        """[lenslet, mode, mode], for full trust."""
        return self.blocks.at(level, planar, refocus)

    def noise(self, level: Any, refocus: tuple[float, ...]) -> Floats:
        """[lenslet, mode, mode]: the covariance that noise alone gives the gradient, at full trust."""
        return self.blocks.at(level, False, refocus, of_noise=True)

    def term(self, team: Team) -> "PointTerm":
        """With arrays of its own for a frame."""
        return PointTerm(self, team)


class PointTerm:
    """Compares each lenslet's window with the image of its wavefront."""

    def __init__(self, tables: PointTables, team: Team) -> None:
        self._tables, self._prior, self._model, flat = tables, tables.prior, tables.prior.model, tables.flat
        model, groups = self._model, self._model.padded_count // LANES
        self.channels, self._side = tables.channels, model.window // model.binning
        self._windows = tables.windows(team)
        placing = self._windows.placing
        self.spot_tilts, self.tilt_changes = placing.spot_tilts, placing.tilt_changes
        self._imager = make_imager(self.channels, placing.window_tilts, team.members)
        self._exposure = exposure = make_point_data(groups, self._side**2 * LANES)
        self._count, self._varying = len(model.layout), (True, True)
        self._shares, self._heard_shares = in_rows(model.layout.shares), in_rows(model.layout.shares)
        self._ladder, self._remainder = tables.blocks.ladder, tables.remainder
        self.level = tables.levels[-1]
        self._flux = 0.0
        self._untaken: SpotFinder | None = None
        frame = (flat.finder.pixels.plane,) * 2, flat.finder.boxes, self._remainder.unfaded, Weighting(*[0.0] * 5)
        self._take = bind(take_windows, team, placing, exposure, later=frame)
        later = (0.0, 0.0), self._shares, 0.0, tables.flat_errors
        self._follow = bind(follow_misfits, exposure.chi2, exposure.noise_chi2, later=later)
        self.evaluate = bind(point_metric, team, self._imager, exposure, np.zeros(groups), later=(self._shares,) * 2)
        """The metric at some coefficients; the second argument receives its gradient."""
        planar = self._imager
        if model.planar_channels is not model.channels:
            planar = make_imager(model.binned(model.planar_channels), placing.window_tilts, team.members)
        self.evaluate_planar = bind(point_metric, team, planar, exposure, np.zeros(groups), later=(self._shares,) * 2)
        """The same for coefficients that are to give plane waves."""

    def load(self, spots: Spots) -> float:
        """Place the windows on a frame. Returns how much the spots' tilts changed, in rad²."""
        self.level, self._flux, self._untaken = self._ladder.nearest(spots.flux), spots.flux, spots.finder
        change = self._windows.place(spots.finder)
        if spots.leans_px is not None:
            self._windows.placing.window_tilts[:] -= self._model.tilt_per_px @ spots.leans_px
        return change

    def take_pixels(self) -> None:
        """Before the first evaluation of a frame. One that is fitted by its shifts alone need not pay for it."""
        if (finder := self._untaken) is None:
            return
        pixels, flux, self._untaken = finder.pixels, self._flux, None
        photons, noise, mask = self.level.photons, pixels.noise_e * self._model.binning, pixels.weights
        remainder = self._remainder.faded(self._prior.turbulence(self.spot_tilts), photons)
        if self._varying != (remainder is not None, mask is not None):
            self._varying = remainder is not None, mask is not None
            self._exposure.varying[:], self._exposure.usable[:, :LANES] = EVERY_PIXEL * np.array(self._varying), 1
        outlier = 5 + 2 * OUTLIER_SHARE * (flux * self._tables.blocks.peak_share) ** 0.5
        weighting = Weighting(photons, MOST_WEIGHT * photons / flux, noise**2, self._ladder.floor(flux, noise), outlier)
        planes = pixels.plane, pixels.plane if mask is None else mask
        self._take(planes, finder.boxes, remainder or self._remainder.unfaded, weighting)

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
        scales = share_left * per_chi2, self._tables.noise_excess[self.level] * per_chi2
        mean, worst = self._follow(scales, self._heard_shares, rate, running)
        return Misfits(mean, worst, self._side * (rate / (1 - rate / 2)) ** 0.5 * scales[1])

    def inherit(self, elder: object) -> None:
        """A point source needs nothing of the frames before."""

    def finish(self, state: Singles, leaning: bool) -> None:
        """A point source leaves nothing undetermined."""

    def general_form(self) -> tuple[PointMetric, Floats]:
        """The loaded frame as the general solver's metric, and the windows' known tilts [lenslet, 2]."""
        exposure, count, side = self._exposure, len(self._model.layout), self._side
        roots, floors, usable = (
            from_lanes(part.reshape(-1, side, side, LANES), count).astype(float)
            for part in (exposure.data, exposure.floors, exposure.usable)
        )
        floors, usable = (
            part if varying else np.broadcast_to(part[:, :1, :1], part.shape)
            for part, varying in zip((floors, usable), self._varying, strict=True)
        )
        weights = (exposure.weights * exposure.trust)[:count].astype(float)
        metric = PointMetric(roots**2 - floors, floors, weights, usable, float(exposure.outlier[0]))
        return metric, self._imager.window_tilts[:, :count].T.astype(float)
