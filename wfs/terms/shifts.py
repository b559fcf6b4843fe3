"""The part of the metric that rests on two numbers a lenslet. Alone, it is a centroid reconstructor."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from ..compiled.compiling import bind
from ..compiled.products import in_rows
from ..compiled.simd import aligned
from ..compiled.team import Team
from ..errors import UnusableFrame
from ..files.cache import cached, digest
from ..kernels.normal import Normal
from ..kernels.shifts import Gauge, Shifts, add_shift_metric, balance, balanced, measure_shifts
from ..model.factor import apply_inverse
from ..model.flux_levels import Ladder, Level
from ..model.prior import WavefrontPrior
from ..survey.conditions import Conditions
from .correlation import Correlator
from .shift_tuning import COARSE_BELOW_PX, RealSpots, ShiftTuner, Tuning, taper_of, unlocked
from .spot_finder import FlatSpots, SpotFinder, Spots

_CALM = 1 / 16
"""Of the prior's variance. A wide taper then only adds noise."""
_TYPICAL_SPOTS = 100
_UNLIKE = 0.6
"""Of the model's sharpness. Turbulence that a sensor can follow leaves more."""
_CHANGEABLE = 0.5
"""The share of a reference's clutter that does not cancel, since it does not follow the spots."""
_CORRELATED_WIDTHS = 2.0
_MOST_UNEXPLAINED = 0.14
"""Of the spots' shifts, in boxes RMS."""


class ShiftGauge(NamedTuple):
    """How to measure at one flux."""

    level: Level
    colouring: Floats
    """[lenslet, 2, 2]: from units of the noise to pixels."""
    response: Floats
    """[lenslet, 2, mode], in units of the noise."""
    jitter: Floats
    """[lenslet, 2, 2]: the covariance that the light and the detector alone give, in the same units."""
    find: Callable[[Singles, Singles, Singles], None]
    """Writes the spots' places, from a plane and their centroids."""
    measure: Callable[[Shifts], None]
    add: Callable[[Shifts, Singles, Singles], float]


def _room(prior: WavefrontPrior) -> Shifts:
    stride = prior.model.padded_count
    pixels, measured, misses = (aligned((2, stride)) for _ in range(3))
    return Shifts(pixels, measured, aligned(stride), in_rows(prior.model.layout.shares), misses, np.zeros(1))


class ShiftTables:
    """The response that the spots themselves imply, at any flux. No frame changes it."""

    def __init__(self, prior: WavefrontPrior, conditions: Conditions, flat: FlatSpots, team: Team) -> None:
        self.prior, self.conditions, self.flat, self._team, model = prior, conditions, flat, team, prior.model
        self.ladder = Ladder(conditions.pixels.noise_e, model.fidelity.most_photons, model.peak_share)
        self._real = None if conditions.extended else _real_spots(conditions, flat)
        self._seen_roughness = conditions.seen_roughness or prior.roughness
        self.key = digest(prior.key, self._seen_roughness, *(self._real or ()))
        self._gauges: dict[Level, ShiftGauge] = {}
        self.most_unexplained = model.layout.shares.sum() * (_MOST_UNEXPLAINED * model.layout.lattice.box_px) ** 2

    def curvature(self, level: Level) -> Floats:
        """[lenslet, mode, mode], for unit weights."""
        response = self.gauge(level).response
        return response.swapaxes(1, 2) @ response

    def noise(self, level: Level) -> Floats:
        """[lenslet, mode, mode]: the covariance that noise alone gives the gradient, for unit weights."""
        gauge = self.gauge(level)
        return gauge.response.swapaxes(1, 2) @ gauge.jitter @ gauge.response

    def surely_explained(self, level: Level) -> float:
        """A χ² below which `ShiftTerm.check_misses` cannot refuse a frame."""
        shares = self.prior.model.layout.shares
        return float(self.most_unexplained / ((self.gauge(level).colouring ** 2).sum(axis=(1, 2)) * shares).max())

    @cached_property
    def _tuners(self) -> tuple[ShiftTuner, ShiftTuner]:
        """One to choose the taper, and one to learn the response.

        A wide taper pays only for a rough wavefront, and lets in ghosts, so it is chosen for the one that was seen.
        """
        as_seen = ShiftTuner(replace(self.prior, roughness=self._seen_roughness), self._real)
        coarse = self.prior.model.layout.sampling_px < COARSE_BELOW_PX
        return as_seen, as_seen if coarse or self._seen_roughness == self.prior.roughness else ShiftTuner(
            self.prior, self._real
        )

    def _tune(self, level: Level) -> dict[str, Floats]:
        """The modes that this fit lacks count through those that it has, and else as noise."""
        chooser, tuner = self._tuners
        # A correlation peak weighs the spot's core, as a narrow taper does.
        core_px = np.full(2, max(2.0, _CORRELATED_WIDTHS * self.prior.model.layout.sampling_px))
        tuning = tuner.tune(level, core_px if self.conditions.extended else chooser.best_taper(level))
        count = self.prior.model.basis.count
        own = tuner.mode_covariance
        follows = np.linalg.solve(own[1:count, 1:count], own[1:count, count:]).T
        finer, response = tuning.response[..., count:], tuning.response[..., :count].copy()
        response[..., 1:] += finer @ follows
        if level.calm:
            # Only speckles lower the gain of a taper that moves with its spot.
            response[..., 1:3] = np.linalg.inv(self.prior.model.tilt_per_px)
        noise = tuning.noise + finer @ (own[count:, count:] - follows @ own[1:count, count:]) @ finer.swapaxes(1, 2)
        return tuning._replace(response=response, noise=noise)._asdict()

    def gauge(self, level: Level) -> ShiftGauge:
        """Tuned when first asked for."""
        return self._gauges.get(level) or self._gauges.setdefault(level, self._tuned(level))

    def _tuned(self, level: Level) -> ShiftGauge:
        tuning = Tuning(**cached(digest("shifts", self.key, level), lambda: self._tune(level)))
        layout, shifts, plane = self.prior.model.layout, _room(self.prior), self.flat.finder.pixels.plane
        taper = taper_of(tuning.taper_px, self._team.members)
        flat_px = unlocked(balanced(plane, taper, self.flat.centroids_px), tuning.unlocking)
        heard = np.sqrt(np.minimum(layout.light, 1) * (layout.shares > 0))
        root = np.linalg.cholesky(tuning.noise)
        whitening = np.linalg.inv(root) * heard[:, None, None]
        colouring, response = np.linalg.pinv(whitening), whitening @ tuning.response
        # A correlator gives shifts, and a wide spot needs no unlocking.
        gauge = Gauge(
            aligned(tuning.unlocking if tuning.unlocking.any() and not self.conditions.extended else np.zeros(0)),
            in_rows(flat_px * (not self.conditions.extended)),
            *(in_rows(np.moveaxis(part, 0, -1)) for part in (whitening, colouring, response)),
        )
        return ShiftGauge(
            level,
            colouring,
            response,
            np.linalg.inv(root) @ tuning.jitter @ np.linalg.inv(root).swapaxes(1, 2),
            bind(balance, self._team, taper, len(layout), later=(shifts.pixels, plane, shifts.pixels)),
            bind(measure_shifts, gauge, later=(shifts,)),
            bind(add_shift_metric, gauge, later=(shifts, shifts.weights, shifts.weights)),
        )


class ShiftTerm:
    """The spots' shifts from the flat frame's."""

    def __init__(self, tables: ShiftTables) -> None:
        self._tables, self._prior, conditions = tables, tables.prior, tables.conditions
        self._correlator = Correlator(conditions, tables.flat.centroids_px.T) if conditions.extended else None
        self._shifts, layout = _room(tables.prior), tables.prior.model.layout
        self._count = len(layout)
        self.weights = self._shifts.weights[: self._count]
        """[lenslet]: how much each shift counts; the caller sets it."""
        self.measured, self.padded_px = self._shifts.measured, self._shifts.pixels
        """[x or y, lenslet], padded: the shifts in units of their noise, and in pixels."""
        self.shifts_px = self._shifts.pixels[:, : self._count]
        self.gauge: ShiftGauge
        """Of the last frame."""

    def inherit(self, elder: "ShiftTerm") -> None:
        """Where a scene was at first, which defines the tilt."""
        self._correlator = deepcopy(elder._correlator)

    def load(self, spots: Spots, weight: float = 1.0) -> Level:
        """Take in a frame. Returns the level at which it is best measured, under a prior of that `weight`."""
        self._finder, self._leans_px, flux = spots.finder, spots.leans_px, spots.flux
        if self._correlator:
            shifts_px, flux = self._correlator.shifts_px(spots.finder.pixels.image)
            self.shifts_px[:] = shifts_px.T
        level = self._tables.ladder.nearest(flux)
        return level._replace(calm=True) if weight <= _CALM else level

    def measure(self, gauge: ShiftGauge) -> None:
        """The shifts of the frame that was loaded."""
        self.gauge = gauge
        if not self._correlator:
            gauge.find(self._shifts.pixels, self._finder.pixels.plane, self._finder.boxes.places)
        if self._leans_px is not None:
            self.padded_px -= self._leans_px
        gauge.measure(self._shifts)

    def add(self, state: Singles, gradient: Singles) -> float:
        """The metric at some coefficients; its gradient is added to `gradient`."""
        return self.gauge.add(self._shifts, state, gradient)

    @property
    def misses(self) -> Singles:
        """[2, lenslet]: model less measurement at the last evaluation, in units of the noise."""
        return self._shifts.misses[:, : self._count]

    def misses_px(self) -> Floats:
        """[lenslet, 2]: the same in pixels."""
        return np.einsum("jab,bj->ja", self.gauge.colouring, self.misses)

    def expected_misses_px(self, normal: Normal, lenslets: Ints) -> Floats:
        """The squared misses that `normal` and noise would give to `lenslets`, by number, that it did not hear."""
        gauge, model = self.gauge, self._prior.model
        rows = np.zeros((len(lenslets), 2, self._count, model.basis.count))
        rows[np.arange(len(lenslets)), :, lenslets] = gauge.colouring[lenslets] @ gauge.response[lenslets]
        flat = model.flatten(rows).reshape(2 * len(lenslets), -1)
        variances = (flat * apply_inverse(normal, flat)[:, : flat.shape[1]]).sum(axis=1).reshape(-1, 2).sum(axis=1)
        return variances + (gauge.colouring[lenslets] ** 2).sum(axis=(1, 2))

    def check_misses(self, weight: float) -> None:
        """Refuse a frame that no wavefront explains at the last evaluation. All data had that `weight`."""
        if self._shifts.unexplained[0] > weight * self._tables.most_unexplained:
            raise UnusableFrame("no wavefront would put the spots where they are")


def _real_spots(conditions: Conditions, flat: FlatSpots) -> RealSpots | None:
    """A point source's spots are the reference's. An unknown blur, or spots unlike the model's, show only in frames."""
    layout, whole = conditions.layout, conditions.layout.typical
    unknown = layout.bench.source.kind == "unknown"
    if not unknown and flat.frame.measured.any():
        finder, changeable, whole = flat.finder, _CHANGEABLE, whole & flat.frame.measured
    else:
        finder, changeable = SpotFinder(conditions), 1.0
        total, cores, _, _ = finder.find()
        if not unknown and finder.peaked(total, cores) >= _UNLIKE * flat.sharpness * total:
            return None
    places = finder.centroids_px.T[whole].astype(float)
    some = places[:: len(places) // _TYPICAL_SPOTS + 1]
    return RealSpots.cut(finder.pixels.image, some, layout, changeable) if len(some) else None
