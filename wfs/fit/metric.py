"""One frame's metric. A lenslet counts through its pixels as far as it is trusted, and otherwise through its shift."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Floats, Singles
from ..compiled.simd import aligned
from ..kernels.normal import Normal
from ..model.factor import state_size
from ..paper.channels import Channels
from ..paper.nullspace import null_space
from ..paper.problem import Problem, Term, View
from ..reconstructor.judge import LAST_RUNG
from ..reconstructor.reconstructor import PixelReconstructor
from ..reconstructor.weighing import Weighing
from ..terms.array import ArrayTerm, reach_widths
from ..terms.point import Misfits
from ..terms.shifts import ShiftGauge, ShiftTerm
from ..terms.spot_finder import Spots
from .normals import Normals

_LOOKED_AT_EVERY = 4
"""Frames."""
Metric = Callable[[Floats, Floats], float]
"""The value at a state. The second argument receives the gradient."""


def _nothing(state: Singles, gradient: Singles) -> float:
    gradient.fill(0)
    return 0.0


def _sum_of(pixels: Metric, add_shifts: Metric, state: Singles, gradient: Singles) -> float:
    return pixels(state, gradient) + add_shifts(state, gradient)


class FrameMetric:
    """The terms, their weights, and the factored curvature of their sum."""

    def __init__(self, reconstructor: PixelReconstructor, normals: Normals) -> None:
        self.reconstructor, self.prior, self._normals = reconstructor, reconstructor.prior, normals
        self.pixels, self.shifts = reconstructor.pixels.term(reconstructor.team), ShiftTerm(reconstructor.shifts)
        self.thorough, layout = reconstructor.thorough, self.prior.model.layout
        self.evaluate: Metric = self.pixels.evaluate
        """Of the lenslets' own images and their shifts."""
        self.weighing = Weighing(None, 0, None)
        self.leaning = False
        """Whether any shift has weight."""
        self.linear = False
        """Whether the shifts have all of it."""
        self.standing_in = False
        """Whether the weights are others than were asked for, whose factorisation is not ready."""
        self.mean_share = 1.0
        self._may_skip, self._pixels_idle = not (self.thorough or layout.bench.source.kind == "unknown"), False
        self._misfits, self._unlooked = Misfits(0.0, 0.0, 0.0), -1
        self._wanted: object = None
        self._applied: object = None
        self._gauge: ShiftGauge | None = None
        self._would_lean = False
        self._pixel_shares: Floats = np.ones(len(layout))
        self._variants: dict[tuple[float, float], tuple[Normal, float]] = {}
        self._unused = aligned(state_size(self.prior))

    def look_again(self) -> None:
        """The next frame's misfit does not follow from the last's."""
        self._unlooked = -1

    def weigh(self, spots: Spots, rung: int, unheard: bytes) -> None:
        """Share the weight between pixels and shifts, and take in whichever get any."""
        level = self.pixels.level
        if changed := (level, rung, unheard) != self._wanted:
            self._wanted = level, rung, unheard
            self._would_lean = bool(self.reconstructor.shares(level, rung, unheard)[1].any())
        shift_level = self.shifts.load(spots) if self._would_lean else None
        if changed or self.standing_in or shift_level != self.weighing.shift_level:
            asked = Weighing(level, rung, shift_level, unheard=unheard)
            weighing = self._normals.in_force(asked, self.reconstructor.near_focus)
            self.standing_in = weighing != asked
            if (weighing, level) != self._applied:
                self._apply(weighing)
        if self._gauge:
            if not self._would_lean:
                self.shifts.load(spots)
            self.shifts.measure(self._gauge)
        if not self._pixels_idle:
            self.pixels.take_pixels()

    def _apply(self, weighing: Weighing) -> None:
        pixels, photons = self.pixels, self.reconstructor.pixels.photons
        self.weighing, self._applied, self._variants = weighing, (weighing, pixels.level), {}
        self._gauge = self._normals.exactly(weighing).gauge if weighing.shift_level else None
        self._pixel_shares, self.shifts.weights[:] = self.reconstructor.shares(
            weighing.level, weighing.rung, weighing.unheard
        )
        self.leaning, self.linear = weighing.shift_level is not None, weighing.rung == LAST_RUNG
        lit = self.prior.model.layout.shares * (self._pixel_shares > 0)
        self.mean_share = float(self._pixel_shares @ lit / lit.sum())
        pixels.weigh(self._pixel_shares * (photons(weighing.level) / photons(pixels.level)))
        self._pixels_idle, self._unlooked = self.linear and self._may_skip, -1
        self.evaluate = self._with_shifts(_nothing if self._pixels_idle else pixels.evaluate)

    def misfits(self, running: Floats, rate: float, share_left: float, unseen: Singles | None) -> Misfits:
        """As the pixels' `misfits`: at the last evaluation, or at a state that they have not been evaluated at.

        Beside shifts that would take most of a frame's time, so a fit in real time looks only now and then.
        """
        if unseen is not None:
            self._unlooked = (self._unlooked + 1) % _LOOKED_AT_EVERY
            if self._unlooked and self._may_skip:
                return self._misfits
            self.pixels.take_pixels()
            self.pixels.evaluate(unseen, self._unused)
        self._misfits = self.pixels.misfits(running, rate, share_left)
        return self._misfits

    def factored(self, even: float = 1.0) -> Normal:
        """The normal equations under the present weights. `Weighing` explains `even`."""
        return self.for_memory(even, 1.0)[0]

    def with_camera(self, photons: float) -> Normal:
        """The same beside a camera that is worth so many photons."""
        return self._normals.exactly(self._normals.for_step(self.weighing._replace(camera_photons=photons))).normal

    def for_memory(self, even: float, weight: float) -> tuple[Normal, float]:
        """The same for data that count `weight` times; or for the weight that comes with them, in a hurry."""
        if known := self._variants.get((even, weight)):
            return known
        weighing = self._normals.for_step(self.weighing._replace(even=even, weight=weight))
        found = self._variants[weighing.even, weighing.weight] = self._normals.exactly(weighing).normal, weighing.weight
        return found

    def follow_scene(self, state: Singles) -> None:
        """Only shifts show a scene's tilt beside its pixels, and however little they weigh, a step must follow it."""
        if self.leaning and self.prior.model.layout.bench.source.kind == "unknown":
            model = self.prior.model
            self.shifts.add(state, self._unused)
            miss_px = np.average(self.shifts.misses_px(), axis=0, weights=self.shifts.weights * model.layout.shares)
            state[: model.planes.shape[1]] -= miss_px @ model.planes

    def inflation_of_shifts(self, state: Singles) -> float:
        """How much more they miss at a fitted state than their noise explains; zero if they have no weight."""
        if not self.leaning:
            return 0.0
        self.shifts.add(state, self._unused)
        return float(self.shifts.check_misses() ** 0.5)

    def of_whole_array(self, spots: Spots, state: Singles) -> tuple[ArrayTerm, Metric]:
        """The term and the metric in which the lenslets' light interferes. `state` must be close."""
        array = self.reconstructor.array_term(reach_widths(spots.finder, self.reconstructor.flat, self.prior.model))
        array.take(spots.finder, state, self._pixel_shares)

        def evaluate(state: Singles, gradient: Singles) -> float:
            gradient.fill(0)
            return array.add(state, gradient)

        return array, self._with_shifts(evaluate)

    def _with_shifts(self, pixels: Metric) -> Metric:
        return partial(_sum_of, pixels, self.shifts.add) if self.leaning else pixels

    def general_problem(self) -> Problem:
        """The last frame's pixels as the general solver takes them. α starts with [lenslet, mode]."""
        metric, window_tilts = self.pixels.general_form()
        channels, (constraints, precision) = self.pixels.channels, self.prior.as_constraints()
        known = channels.known_phase - (window_tilts @ channels.basis[1:3]).reshape(channels.known_phase.shape)
        exact = Channels(channels.optics, channels.amplitude.astype(float), known, channels.basis)
        places = np.arange(len(known) * len(channels.basis)).reshape(len(known), -1)
        term = Term([View(exact, places, series=False)], metric)
        return Problem([term], precision, np.zeros(precision.shape[0]), null_space(constraints))
