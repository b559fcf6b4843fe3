"""One frame's metric. A lenslet counts through its pixels as far as it is trusted, and otherwise through its shift."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats, Singles
from ..kernels.simd import aligned
from ..model.array_channel import interferes
from ..model.factor import state_size
from ..model.prior import WavefrontPrior
from ..paper.channels import Channels
from ..paper.nullspace import null_space
from ..paper.problem import Problem, Term, View
from ..survey.conditions import Conditions
from ..terms.array import ArrayTerm, reach_widths
from ..terms.point import PointTerm
from ..terms.scene import SceneTerm
from ..terms.shifts import ShiftTerm
from ..terms.spot_finder import FlatSpots, Spots
from ..terms.whole_pupil import CameraTerm
from .centroid_fit import FAINT_LEVELS
from .normals import Factored, Normals, Weighing
from .trust import LAST_RUNG, Trust

STAGE_STEPS = 12
"""Enough for the lenslets to come close. An effort with more steps than this is thorough."""
_NEAR_FOCUS = 3.3
"""Of `Layout.defocus`: 0.35 rad RMS."""
Metric = Callable[[Floats, Floats], float]
"""The value at a state. The second argument receives the gradient."""


class FrameMetric:
    """The terms, their weights, and the factored curvature of their sum."""

    def __init__(self, prior: WavefrontPrior, conditions: Conditions, flat: FlatSpots) -> None:
        self.prior, self._flat, self._noise_e, model = prior, flat, conditions.pixels.noise_e, prior.model
        unknown = model.layout.bench.source.kind == "unknown"
        self.pixels = SceneTerm(prior, conditions.extended) if unknown else PointTerm(prior, self._noise_e, flat)
        self.shifts = ShiftTerm(prior, conditions, flat)
        self.evaluate: Metric = self.pixels.evaluate
        """Of the lenslets' own images and their shifts."""
        self.thorough = model.fidelity.steps > STAGE_STEPS
        self.near_focus = abs(model.layout.defocus) < _NEAR_FOCUS
        self.interfering = self.thorough and interferes(model.layout)
        self.leaning = False
        """Whether any shift has weight."""
        self._arrays: dict[int, ArrayTerm] = {}
        flat_errors = (self.array_term(0) if self.interfering else self.pixels).flat_errors
        self.trust = Trust(prior, flat_errors, remembers=not self.thorough)
        self._normals = Normals(prior, self.pixels, self.shifts, self.trust)
        self._weighed_for: object = None
        self._pixel_shares: Floats = np.ones(len(model.layout))
        self.mean_share = 1.0
        self._unused = aligned(state_size(prior))
        if not self.thorough:
            self._factor_levels(self.pixels.levels, 0)

    def _factor_levels(self, levels: list[Any], rung: int) -> None:
        """A change of flux must not stall a running loop."""
        for level in levels:
            leaning = self.trust.shares(self.pixels.photons(level), rung)[1].any()
            for even in {1.0, 0.0 if self.near_focus else 1.0}:
                self._normals.get(Weighing(level, rung, level if leaning else None, even))

    def prepare(self) -> None:
        """Do now what a sudden loss of all trust would otherwise stall on."""
        self._factor_levels(self.pixels.levels[FAINT_LEVELS:], LAST_RUNG)

    def weigh(self, spots: Spots) -> None:
        """Share the weight between pixels and shifts, and measure the shifts if they get any."""
        pixels, trust = self.pixels, self.trust
        if self._weighed_for != (pixels.level, trust.rung, trust.unheard):
            self._weighed_for = pixels.level, trust.rung, trust.unheard
            self._pixel_shares, self.shifts.weights[:] = trust.shares(pixels.photons(pixels.level), trust.rung)
            self.leaning = bool(self.shifts.weights.any())
            lit = self.prior.model.layout.shares * (self._pixel_shares > 0)
            self.mean_share = float(np.average(self._pixel_shares, weights=lit))
            pixels.weigh(self._pixel_shares)
            self.evaluate = self._with_shifts(pixels.evaluate)
        if self.leaning:
            self.shifts.load(spots.finder, spots.flux)

    def factored(self, even: float = 1.0, weight: float = 1.0, camera: CameraTerm | None = None) -> Factored:
        """The normal equations under the present weights. `Weighing` explains `even` and `weight`."""
        shift_level, trust = self.shifts.level if self.leaning else None, self.trust
        photons = camera.level.photons if camera else 0.0
        weighing = Weighing(self.pixels.level, trust.rung, shift_level, even, weight, photons, trust.unheard)
        return self._normals.get(weighing, camera)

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
