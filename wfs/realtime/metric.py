"""One frame's metric. A lenslet counts through its pixels as far as it is trusted, and otherwise through its shift."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats, Singles
from ..compiled.simd import aligned
from ..kernels.normal import Normal
from ..model.array_channel import interferes
from ..model.factor import state_size
from ..model.prior import WavefrontPrior
from ..paper.channels import Channels
from ..paper.nullspace import null_space
from ..paper.problem import Problem, Term, View
from ..survey.conditions import Conditions
from ..terms.array import ArrayTerm, reach_widths
from ..terms.point import Misfits, PointTerm
from ..terms.scene import SceneTerm
from ..terms.shifts import ShiftTerm
from ..terms.spot_finder import FlatSpots, Spots
from ..terms.whole_pupil import CameraTerm
from .centroid_fit import FAINT_LEVELS
from .normals import Means, Normals, Weighing
from .trust import LAST_RUNG, Trust

STAGE_STEPS = 12
"""Enough for the lenslets to come close. An effort with more steps than this is thorough."""
_NEAR_FOCUS = 3.3
"""Of `Layout.defocus`: 0.35 rad RMS."""
_LOOKED_AT_EVERY = 4
"""Frames."""
Metric = Callable[[Floats, Floats], float]
"""The value at a state. The second argument receives the gradient."""


def _nothing(state: Singles, gradient: Singles) -> float:
    gradient.fill(0)
    return 0.0


class FrameMetric:
    """The terms, their weights, and the factored curvature of their sum."""

    def __init__(self, prior: WavefrontPrior, conditions: Conditions, flat: FlatSpots, means: Means) -> None:
        self.prior, self._flat, self._noise_e, model = prior, flat, conditions.pixels.noise_e, prior.model
        unknown = model.layout.bench.source.kind == "unknown"
        self.pixels = (
            SceneTerm(prior, conditions.extended, flat, means.team)
            if unknown
            else PointTerm(prior, self._noise_e, flat, means.team)
        )
        self.shifts = ShiftTerm(prior, conditions, flat, *means)
        self.evaluate: Metric = self.pixels.evaluate
        """Of the lenslets' own images and their shifts."""
        self.thorough = model.fidelity.steps > STAGE_STEPS
        self.near_focus = abs(model.layout.defocus) < _NEAR_FOCUS
        self.interfering = self.thorough and interferes(model.layout)
        self.leaning = False
        """Whether any shift has weight."""
        self.linear = False
        """Whether the shifts have all of it."""
        self._may_skip, self._pixels_idle = not (self.thorough or unknown), False
        self._misfits, self._unlooked = Misfits(0.0, 0.0, 0.0), -1
        self._arrays: dict[int, ArrayTerm] = {}
        flat_errors = (self.array_term(0) if self.interfering else self.pixels).flat_errors
        self.trust = Trust(prior, flat_errors, remembers=not self.thorough)
        self._normals = Normals(prior, self.pixels, self.shifts, self.trust, means.chores)
        self._weighed_for: object = None
        self._applied: object = None
        self._weighing, self._would_lean = Weighing(None, 0, None), False
        self._variants: dict[tuple[float, float], tuple[Normal, float]] = {}
        self.standing_in = False
        """Whether the weights are others than the trust asks for, whose factorisation is not ready."""
        self._pixel_shares: Floats = np.ones(len(model.layout))
        self.mean_share = 1.0
        self._unused = aligned(state_size(prior))
        if not self.thorough:
            self._factor_levels(self.pixels.levels, 0)

    def _factor_levels(self, levels: list[Any], rung: int) -> None:
        """A change of flux must not stall a running loop."""
        for level in levels:
            leaning = self.trust.shares(self.pixels.photons(level), rung, b"")[1].any()
            shift_level = self.shifts.nearest(getattr(level, "flux", np.inf)) if leaning else None
            for even in {1.0, 0.0 if self.near_focus else 1.0}:
                self._normals.get(Weighing(level, rung, shift_level, even))

    def look_again(self) -> None:
        """The next frame's misfit does not follow from the last's."""
        self._unlooked = -1

    def prepare(self, every_flux: bool) -> None:
        """Do now what a sudden loss of all trust would otherwise stall on."""
        levels: list[Any] = self.pixels.levels[FAINT_LEVELS:] * every_flux
        self._factor_levels(levels or [self.pixels.level] * bool(self.pixels.level), LAST_RUNG)

    def weigh(self, spots: Spots, distrustful: bool = False) -> None:
        """Share the weight between pixels and shifts, and take in whichever get any."""
        self._share_out(spots, distrustful)
        if not self._pixels_idle:
            self.pixels.take_pixels()

    def misfits(self, rate: float, share_left: float, unseen: Singles | None) -> Misfits:
        """As the pixels' `misfits`: at the last evaluation, or at a state that they have not been evaluated at.

        Beside shifts that would take most of a frame's time, so a fit in real time looks only now and then.
        """
        if unseen is not None:
            self._unlooked = (self._unlooked + 1) % _LOOKED_AT_EVERY
            if self._unlooked and self._may_skip:
                return self._misfits
            self.pixels.take_pixels()
            self.pixels.evaluate(unseen, self._unused)
        self._misfits = self.pixels.misfits(self.trust.misfits, rate, share_left)
        return self._misfits

    def _share_out(self, spots: Spots, distrustful: bool) -> None:
        trust, shifts = self.trust, self.shifts
        wanted = self.pixels.level, LAST_RUNG if distrustful else trust.rung, trust.unheard
        if wanted == self._weighed_for and not self.standing_in:
            if not self.leaning:
                return
            shifts.load(spots.finder, spots.flux)
            if shifts.level == self._weighing.shift_level:
                return
        if wanted != self._weighed_for:
            self._weighed_for, self._would_lean = wanted, bool(self._shares(*wanted)[1].any())
        if self._would_lean:
            shifts.load(spots.finder, spots.flux)
        asked = Weighing(*wanted[:2], shifts.level if self._would_lean else None, unheard=trust.unheard)
        weighing = self._normals.in_force(asked, self.near_focus)
        self.standing_in = weighing != asked
        if weighing.shift_level not in (None, asked.shift_level):
            shifts.load(spots.finder, spots.flux, weighing.shift_level)
        if (weighing, self.pixels.level) != self._applied:
            self._apply(weighing)

    def _shares(self, level: Any, rung: int, unheard: bytes) -> tuple[Floats, Floats]:
        return self.trust.shares(self.pixels.photons(level), rung, unheard)

    def _apply(self, weighing: Weighing) -> None:
        pixels = self.pixels
        self._weighing, self._applied, self._variants = weighing, (weighing, pixels.level), {}
        self._pixel_shares, self.shifts.weights[:] = self._shares(weighing.level, weighing.rung, weighing.unheard)
        self.leaning, self.linear = weighing.shift_level is not None, weighing.rung == LAST_RUNG
        lit = self.prior.model.layout.shares * (self._pixel_shares > 0)
        self.mean_share = float(self._pixel_shares @ lit / lit.sum())
        pixels.weigh(self._pixel_shares * (pixels.photons(weighing.level) / pixels.photons(pixels.level)))
        self._pixels_idle, self._unlooked = self.linear and self._may_skip, -1
        self.evaluate = self._with_shifts(_nothing if self._pixels_idle else pixels.evaluate)

    def factored(self, even: float = 1.0, camera: CameraTerm | None = None) -> Normal:
        """The normal equations under the present weights. `Weighing` explains `even`."""
        if camera:
            return self._normals.get(self._weighing._replace(camera_photons=camera.level.photons), camera)[0]
        return self.for_memory(even, 1.0)[0]

    def for_memory(self, even: float, weight: float) -> tuple[Normal, float]:
        """The same for data that count `weight` times; or for the weight that comes with them, in a hurry."""
        if known := self._variants.get((even, weight)):
            return known
        normal, weighing = self._normals.get(self._weighing._replace(even=even, weight=weight))
        self._variants[weighing.even, weighing.weight] = normal, weighing.weight
        return normal, weighing.weight

    def inflation(self, state: Singles) -> float:
        """How much larger the errors of a fitted state are than the normal equations say."""
        inflation = self.trust.inflation(self.pixels.noise_share)
        if not self.leaning:
            return inflation
        self.shifts.add(state, self._unused)
        return max(inflation, self.shifts.check_misses() ** 0.5)

    def array_term(self, reach: int) -> ArrayTerm:
        """The whole array as one channel, for spots that stray by up to `reach` of their widths."""
        if reach not in self._arrays:
            self._arrays[reach] = ArrayTerm(self.prior.model, self._noise_e, self._flat, reach)
        return self._arrays[reach]

    def of_whole_array(self, spots: Spots, state: Singles) -> tuple[ArrayTerm, Metric]:
        """The term and the metric in which the lenslets' light interferes. `state` must be close."""
        array = self.array_term(reach_widths(spots.finder, self._flat, self.prior.model))
        array.take(spots.finder, state, self._pixel_shares)

        def evaluate(state: Singles, gradient: Singles) -> float:
            gradient.fill(0)
            return array.add(state, gradient)

        return array, self._with_shifts(evaluate)

    def _with_shifts(self, pixels: Metric) -> Metric:
        if not self.leaning:
            return pixels
        return lambda state, gradient: pixels(state, gradient) + self.shifts.add(state, gradient)

    def general_problem(self) -> Problem:
        """The last frame's pixels as the general solver takes them. α starts with [lenslet, mode]."""
        metric, window_tilts = self.pixels.general_form()
        channels, (constraints, precision) = self.pixels.channels, self.prior.as_constraints()
        known = channels.known_phase - (window_tilts @ channels.basis[1:3]).reshape(channels.known_phase.shape)
        exact = Channels(channels.optics, channels.amplitude.astype(float), known, channels.basis)
        places = np.arange(len(known) * len(channels.basis)).reshape(len(known), -1)
        term = Term([View(exact, places, series=False)], metric)
        return Problem([term], precision, np.zeros(precision.shape[0]), null_space(constraints))
