"""The part of the metric that rests on two numbers a lenslet. Alone, it is a centroid reconstructor."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from ..errors import UnusableFrame
from ..files.cache import cached, digest
from ..kernels.normal import Normal
from ..kernels.shifts import Shifts, Taper, add_shift_metric, balance
from ..kernels.simd import aligned, bind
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

    taper: Taper
    unlocking: Floats
    flat_px: Floats
    """[x or y, lenslet]."""
    whitening: Floats
    """[lenslet, 2, 2]: from pixels to units of the noise."""
    colouring: Floats
    """And back."""
    response: Floats
    """[lenslet, 2, mode], in those units."""
    lanes: Singles
    """The same, as the kernel takes it."""


class ShiftTerm:
    """The spots' shifts from the flat frame's, and the response that the spots themselves imply."""

    def __init__(self, prior: WavefrontPrior, conditions: Conditions, flat: FlatSpots) -> None:
        self._prior, self._flat, model = prior, flat, prior.model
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
        self._shifts = Shifts(
            aligned((2, model.basis.count, stride)), aligned((2, stride)), aligned(stride), aligned((2, stride))
        )
        self.weights = self._shifts.weights[: self._count]
        """[lenslet]: how much each shift counts; the caller sets it."""
        self.shifts_px = np.zeros((2, self._count))
        self.add = bind(add_shift_metric, self._shifts, later=(self._shifts.weights,) * 2)
        """The metric at some coefficients; its gradient is added to the second argument."""

    def load(self, finder: SpotFinder, flux: float) -> None:
        """Measure the frame's shifts."""
        if self._correlator:
            shifts_px, flux = self._correlator.shifts_px(finder.pixels.image)
            self.shifts_px[:] = shifts_px.T
        self.level = self._ladder.nearest(flux)
        gauge = self.gauge(self.level)
        if not self._correlator:
            balance(finder.pixels.plane, gauge.taper, finder.boxes.centroids, self.shifts_px)
            if gauge.unlocking.any():
                self.shifts_px[:] = unlocked(self.shifts_px, gauge.unlocking)
            self.shifts_px -= gauge.flat_px
        self._shifts.response[:] = gauge.lanes
        np.einsum(
            "jab,bj->aj", gauge.whitening, self.shifts_px, out=self._shifts.measured[:, : self._count], casting="unsafe"
        )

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

    def check_misses(self) -> float:
        """The weighted χ² for each lenslet at the last evaluation. Refuses a frame that no wavefront explains."""
        layout = self._prior.model.layout
        if (self.misses_px() ** 2).sum(axis=1) @ (layout.shares * self.weights) > self._most_unexplained:
            raise UnusableFrame("no wavefront would put the spots where they are")
        return float((self.misses**2).sum(axis=0) @ self.weights) / np.count_nonzero(layout.shares)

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
        if level not in self._gauges:
            model, tuning = (
                self._prior.model,
                Tuning(**cached(digest("shifts", self.key, level), lambda: self._tune(level))),
            )
            taper, flat_px = taper_of(tuning.taper_px), np.empty((2, self._count))
            balance(self._flat.finder.pixels.plane, taper, self._flat.centroids_px, flat_px)
            heard = np.sqrt(np.minimum(model.layout.light, 1) * (model.layout.shares > 0))
            whitening = np.linalg.inv(np.linalg.cholesky(tuning.noise)) * heard[:, None, None]
            response = whitening @ tuning.response
            lanes = aligned(model.flatten(response.swapaxes(0, 1)).reshape(self._shifts.response.shape))
            flat_px[:] = unlocked(flat_px, tuning.unlocking)
            self._gauges[level] = _Gauge(
                taper, tuning.unlocking, flat_px, whitening, np.linalg.pinv(whitening), response, lanes
            )
        return self._gauges[level]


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
    places = finder.boxes.centroids.T[whole]
    some = places[:: len(places) // _TYPICAL_SPOTS + 1]
    return RealSpots.cut(finder.pixels.image, some, layout, changeable) if len(some) else None
