"""The part of the metric that rests on two numbers a lenslet. Alone, it is a centroid reconstructor."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from ..chores import Chores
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
from .spot_finder import FlatSpots, SpotFinder

_TYPICAL_SPOTS = 100
_UNLIKE = 0.6
"""Of the model's sharpness. Turbulence that a sensor can follow leaves more."""
_CHANGEABLE = 0.5
"""The share of a reference's clutter that does not cancel, since it does not follow the spots."""
_CORRELATED_WIDTHS = 2.0
_MOST_UNEXPLAINED = 0.14
"""Of the spots' shifts, in boxes RMS."""


class _Gauge(NamedTuple):
    """How to measure at one flux."""

    colouring: Floats
    """[lenslet, 2, 2]: from units of the noise to pixels."""
    response: Floats
    """[lenslet, 2, mode], in units of the noise."""
    find: Callable[[Singles, Singles], None]
    """The spots' places in a plane, from their centroids."""
    measure: Callable[[], None]
    add: Callable[[Singles, Singles], float]


class ShiftTerm:
    """The spots' shifts from the flat frame's, and the response that the spots themselves imply."""

    def __init__(
        self, prior: WavefrontPrior, conditions: Conditions, flat: FlatSpots, team: Team, chores: Chores
    ) -> None:
        self._prior, self._flat, self._team, self._chores, model = prior, flat, team, chores, prior.model
        layout, stride = model.layout, model.padded_count
        self._ladder = Ladder(conditions.pixels.noise_e, model.fidelity.most_photons, model.peak_share)
        self.levels, self.level = self._ladder.levels, self._ladder.levels[-1]
        self._correlator = Correlator(conditions, flat.centroids_px.T) if conditions.extended else None
        self._real = None if conditions.extended else _real_spots(conditions, flat)
        self._seen_roughness = conditions.seen_roughness or prior.roughness
        self.key = digest(prior.key, self._seen_roughness, *(self._real or ()))
        self._gauges: dict[Level, _Gauge] = {}
        self._count = len(layout)
        self._most_unexplained = layout.shares.sum() * (_MOST_UNEXPLAINED * layout.lattice.box_px) ** 2
        self.lit = int(np.count_nonzero(layout.shares))
        pixels, measured, misses = (aligned((2, stride)) for _ in range(3))
        self._shifts = Shifts(pixels, measured, aligned(stride), in_rows(layout.shares), misses, np.zeros(1))
        self.weights = self._shifts.weights[: self._count]
        """[lenslet]: how much each shift counts; the caller sets it."""
        self.measured = measured.ravel()
        """[x or y][lenslet], padded: the shifts in units of their noise."""
        self.shifts_px, self._value = pixels[:, : self._count], 0.0
        self._gauge: _Gauge

    def nearest(self, flux: float) -> Level:
        """The level for a flux; in a hurry, the nearest that is tuned already."""
        level = self._ladder.nearest(flux)
        if level in self._gauges or not self._gauges:
            return level
        if self._chores.fill(self._gauges, level, lambda: self._tuned(level)) is not None:
            return level
        return min(list(self._gauges), key=lambda other: abs(math.log(other.flux / level.flux)))

    def load(self, finder: SpotFinder, flux: float, level: Level | None = None) -> None:
        """Measure the frame's shifts, as is best at its flux or else at `level`."""
        if self._correlator:
            shifts_px, flux = self._correlator.shifts_px(finder.pixels.image)
            self.shifts_px[:] = shifts_px.T
        self.level = level or self.nearest(flux)
        self._gauge = gauge = self.gauge(self.level)
        if not self._correlator:
            gauge.find(finder.pixels.plane, finder.boxes.places)
        gauge.measure()

    def add(self, state: Singles, gradient: Singles) -> float:
        """The metric at some coefficients; its gradient is added to `gradient`."""
        self._value = self._gauge.add(state, gradient)
        return self._value

    @property
    def misses(self) -> Singles:
        """[2, lenslet]: model less measurement at the last evaluation, in units of the noise."""
        return self._shifts.misses[:, : self._count]

    def misses_px(self) -> Floats:
        """[lenslet, 2]: the same in pixels."""
        return np.einsum("jab,bj->ja", self.gauge(self.level).colouring, self.misses)

    def expected_misses_px(self, normal: Normal, lenslets: Ints) -> Floats:
        """The squared misses that `normal` and noise would give to `lenslets`, by number, that it did not hear."""
        gauge, model = self.gauge(self.level), self._prior.model
        rows = np.zeros((len(lenslets), 2, self._count, model.basis.count))
        rows[np.arange(len(lenslets)), :, lenslets] = gauge.colouring[lenslets] @ gauge.response[lenslets]
        flat = model.flatten(rows).reshape(2 * len(lenslets), -1)
        variances = (flat * apply_inverse(normal, flat)[:, : flat.shape[1]]).sum(axis=1).reshape(-1, 2).sum(axis=1)
        return variances + (gauge.colouring[lenslets] ** 2).sum(axis=(1, 2))

    def surely_explained(self, level: Level) -> float:
        """A χ² below which `check_misses` cannot refuse a frame."""
        shares = self._prior.model.layout.shares
        return float(self._most_unexplained / ((self.gauge(level).colouring ** 2).sum(axis=(1, 2)) * shares).max())

    def check_misses(self) -> float:
        """The weighted χ² for each lenslet at the last evaluation. Refuses a frame that no wavefront explains."""
        if self._shifts.unexplained[0] > self._most_unexplained:
            raise UnusableFrame("no wavefront would put the spots where they are")
        return 2 * self._value / self.lit

    def curvature(self, level: Level) -> Floats:
        """[lenslet, mode, mode], for unit weights."""
        response = self.gauge(level).response
        return response.swapaxes(1, 2) @ response

    @cached_property
    def _tuners(self) -> tuple[ShiftTuner, ShiftTuner]:
        """One to choose the taper, and one to learn the response.

        A wide taper pays only for a rough wavefront, and lets in ghosts, so it is chosen for the one that was seen.
        """
        as_seen = ShiftTuner(replace(self._prior, roughness=self._seen_roughness), self._real)
        coarse = self._prior.model.layout.sampling_px < COARSE_BELOW_PX
        return as_seen, as_seen if coarse or self._seen_roughness == self._prior.roughness else ShiftTuner(
            self._prior, self._real
        )

    def _tune(self, level: Level) -> dict[str, Floats]:
        """The modes that this fit lacks count through those that it has, and else as noise."""
        chooser, tuner = self._tuners
        # A correlation peak weighs the spot's core, as a narrow taper does.
        core_px = np.full(2, max(2.0, _CORRELATED_WIDTHS * self._prior.model.layout.sampling_px))
        tuning = tuner.tune(level, core_px if self._correlator else chooser.best_taper(level))
        count = self._prior.model.basis.count
        own = tuner.mode_covariance
        follows = np.linalg.solve(own[1:count, 1:count], own[1:count, count:]).T
        finer, response = tuning.response[..., count:], tuning.response[..., :count].copy()
        response[..., 1:] += finer @ follows
        noise = tuning.noise + finer @ (own[count:, count:] - follows @ own[1:count, count:]) @ finer.swapaxes(1, 2)
        return tuning._replace(response=response, noise=noise)._asdict()

    def gauge(self, level: Level) -> _Gauge:
        """Tuned when first asked for."""
        return self._gauges.get(level) or self._gauges.setdefault(level, self._tuned(level))

    def _tuned(self, level: Level) -> _Gauge:
        tuning = Tuning(**cached(digest("shifts", self.key, level), lambda: self._tune(level)))
        layout, shifts, plane = self._prior.model.layout, self._shifts, self._flat.finder.pixels.plane
        taper = taper_of(tuning.taper_px, self._team.members)
        flat_px = unlocked(balanced(plane, taper, self._flat.centroids_px), tuning.unlocking)
        heard = np.sqrt(np.minimum(layout.light, 1) * (layout.shares > 0))
        whitening = np.linalg.inv(np.linalg.cholesky(tuning.noise)) * heard[:, None, None]
        colouring, response = np.linalg.pinv(whitening), whitening @ tuning.response
        # A correlator gives shifts, and a wide spot needs no unlocking.
        gauge = Gauge(
            aligned(tuning.unlocking if tuning.unlocking.any() and not self._correlator else np.zeros(0)),
            in_rows(flat_px * (not self._correlator)),
            *(in_rows(np.moveaxis(part, 0, -1)) for part in (whitening, colouring, response)),
        )
        return _Gauge(
            colouring,
            response,
            bind(balance, self._team, taper, self._count, shifts.pixels, later=(plane, shifts.pixels)),
            bind(measure_shifts, gauge, shifts),
            bind(add_shift_metric, gauge, shifts, later=(shifts.weights,) * 2),
        )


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
