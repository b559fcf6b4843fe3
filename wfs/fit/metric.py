"""One frame's metric. A lenslet counts through its pixels as far as it is trusted, and otherwise through its shift."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Floats, Singles
from ..bench.local_basis import even_modes
from ..compiled.simd import aligned
from ..kernels.normal import Normal
from ..model.factor import state_size
from ..paper.channels import Channels
from ..paper.nullspace import null_space
from ..paper.problem import Problem, Term, View
from ..reconstructor.reconstructor import PixelReconstructor
from ..reconstructor.weighing import NO_TRUST, Weighing
from ..terms.array import ArrayTerm, reach_widths
from ..terms.point import Misfits
from ..terms.shifts import ShiftGauge, ShiftTerm
from ..terms.spot_finder import Spots
from .focus import Focus
from .normals import Normals
from .trust import Predictions

_LOOKED_AT_EVERY = 4
"""Frames."""
_SYMMETRIC = 0.97
"""Of the area. Only such a lenslet has even modes that its spot cannot tell from their opposites."""
Metric = Callable[[Floats, Floats], float]
"""The value at a state. The second argument receives the gradient."""


def _nothing(state: Singles, gradient: Singles) -> float:
    gradient.fill(0)
    return 0.0


class FrameMetric:
    """The terms, their weights, and the factored curvature of their sum."""

    def __init__(self, reconstructor: PixelReconstructor, normals: Normals) -> None:
        self.reconstructor, self.prior, self._normals = reconstructor, reconstructor.prior, normals
        self.pixels, self.shifts = reconstructor.pixels.term(reconstructor.team), ShiftTerm(reconstructor.shifts)
        self.thorough, layout = reconstructor.thorough, self.prior.model.layout
        self.evaluate: Metric = self.pixels.evaluate
        """Of the lenslets' own images and their shifts."""
        self.evaluate_planar: Metric = self.pixels.evaluate_planar
        """The same without the pixels' say on even modes."""
        self.of_plane_waves = False
        """Whether that holds only at `plane_waves`."""
        self.weighing = Weighing(None, 1.0, None)
        self.leaning = False
        """Whether any shift has weight."""
        self.linear = False
        """Whether the shifts have all of it."""
        self._standing_in = False
        """Whether the weights are others than were asked for, whose factorisation is not ready."""
        self.mean_share, self.focus = 1.0, Focus(self.prior)
        self._may_skip, self._pixels_idle = not (self.thorough or layout.bench.source.kind == "unknown"), False
        self._misfits, self._unlooked = Misfits(0.0, 0.0, 0.0), -1
        self._wanted: object = None
        self._applied: object = None
        self._gauge: ShiftGauge | None = None
        self._would_lean = False
        self._pixel_shares: Floats = np.ones(len(layout))
        self._variants: dict[tuple[bool, float], tuple[Normal, float]] = {}
        self._unused, self._refocused, self._plane_waves = aligned((3, state_size(self.prior)))
        model = self.prior.model
        leans_px = 0 if reconstructor.model.conditions.extended else reconstructor.flat.centroids_px.T - layout.axes_px
        model.unflatten(self._plane_waves)[:] = -model.own_phase
        model.unflatten(self._plane_waves)[:, 1:3] += leans_px * np.ones((len(layout), 2)) @ model.tilt_per_px.T
        signed = (layout.areas > _SYMMETRIC * layout.areas.max()) & (not layout.in_focus)
        self._signed = np.outer(signed, even_modes(model.basis.degree)).astype(np.float32)
        self._odd = aligned(state_size(self.prior))
        model.unflatten(self._odd)[:] = ~even_modes(model.basis.degree)
        self._tilt_per_px = aligned(model.tilt_per_px)
        self._first_trusts: dict[object, float] = {}

    def first_trust(self) -> float:
        """For the frame that was loaded."""
        if (level := self.pixels.level) not in self._first_trusts:
            self._first_trusts = {level: self.reconstructor.first_trust(level)}
        return self._first_trusts[level]

    def look_again(self) -> None:
        """The next frame's misfit does not follow from the last's."""
        self._unlooked = -1

    def weigh(self, spots: Spots, trust: float, unheard: bytes, weight: float = 1.0) -> None:
        """Share the `weight` between pixels and shifts, and take in whichever get any."""
        level, refocus = self.pixels.level, self.focus.refocus
        if changed := (level, trust, unheard, weight, refocus) != self._wanted:
            self._wanted = level, trust, unheard, weight, refocus
            self._would_lean = bool(self.reconstructor.shares(level, trust, unheard)[1].any())
        shift_level = self.shifts.load(spots, weight) if self._would_lean else None
        if changed or self._standing_in or shift_level != self.weighing.shift_level:
            asked = Weighing(level, trust, shift_level, weight=weight, unheard=unheard, refocus=refocus)
            weighing = self._normals.in_force(asked, self.reconstructor.near_focus)
            self._standing_in = weighing != asked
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
        self._pixel_shares, of_shifts = self.reconstructor.shares(weighing.level, weighing.trust, weighing.unheard)
        self.leaning, self.linear = weighing.shift_level is not None, weighing.trust == NO_TRUST
        lit = self.prior.model.layout.shares * (self._pixel_shares > 0)
        self.mean_share = float(self._pixel_shares @ lit / lit.sum())
        self._pixel_shares, self.shifts.weights[:] = weighing.weight * self._pixel_shares, weighing.weight * of_shifts
        pixels.weigh(self._pixel_shares * (photons(weighing.level) / photons(pixels.level)))
        self._pixels_idle, self._unlooked = self.linear and self._may_skip, -1
        self.evaluate = partial(self._evaluate, _nothing if self._pixels_idle else pixels.evaluate)
        self.of_plane_waves = self.reconstructor.shows_plane_waves(weighing.refocus)
        planar = pixels.evaluate_planar if self.of_plane_waves else self._evaluate_odd
        self.evaluate_planar = partial(self._evaluate, _nothing if self._pixels_idle else planar)

    def odd_part(self, state: Singles, gradient: Singles, odd: Singles) -> None:
        """Write the gradient that `evaluate_planar` would give away from focus, from the one that `evaluate` gave."""
        np.multiply(gradient, self._odd, out=odd)
        if self.leaning:  # the shifts know their signs
            self._unused.fill(0)
            self.shifts.add(self._as_seen(state), self._unused)
            odd += self._unused * (1 - self._odd)

    def _evaluate_odd(self, state: Singles, gradient: Singles) -> float:
        value = self.pixels.evaluate(state, gradient)
        gradient *= self._odd
        return value

    def _as_seen(self, state: Singles) -> Singles:
        return np.add(state, self.focus.offset, out=self._refocused) if self.focus.moved else state

    def _evaluate(self, pixels: Metric, state: Singles, gradient: Singles) -> float:
        state = self._as_seen(state)
        return pixels(state, gradient) + (self.shifts.add(state, gradient) if self.leaning else 0.0)

    def spot_tilts(self) -> Singles:
        """[tip or tilt, lenslet]: from the shifts if there are any, as pixels pull at a small spot's centroid."""
        return self._tilt_per_px @ self.shifts.padded_px if self.leaning else self.pixels.spot_tilts

    def plane_waves(self, state: Singles) -> Singles:
        """Make it the state at which a plane wave leaves each lenslet for the place of its spot, and return it."""
        np.subtract(self._plane_waves, self.focus.offset, out=state)
        tilts = self.spot_tilts().ravel()
        state[len(tilts) // 2 : len(tilts) // 2 * 3] += tilts
        return state

    def predictions(
        self, spots: Spots, state: Singles, known: Singles | None, array: Metric | None
    ) -> Predictions | None:
        """Those near a state; None if no lenslet can be hidden yet.

        What is predicted is the wavefront less its `known` part, since a loop makes every shift zero whatever it is.
        The pixels are those of the whole `array`, if it is given.
        """
        weighing, model, shifts = self.weighing, self.prior.model, self.shifts
        level = weighing.shift_level or shifts.load(spots, weighing.weight)
        judging = self._normals.if_at_hand(weighing._replace(trust=NO_TRUST, shift_level=level, judging=True))
        if not (judging and judging.gauge and judging.stencils):
            return None
        if not self.leaning:
            shifts.measure(judging.gauge)
        self.pixels.take_pixels()
        (array or self.pixels.evaluate)(self._as_seen(state), self._unused)
        gradient = (model.unflatten(self._unused) / (self._pixel_shares[:, None] + 1e-20)).astype(np.float32)
        gradient[:, 0] = 0  # only the whole array sees pistons, and the stencils know nothing of that
        stencils, known = judging.stencils, np.zeros_like(state) if known is None else known
        shifts.add(self._as_seen(known), self._unused)
        modes, gradient = model.unflatten(state), gradient[stencils.heard]
        misses = stencils.misses(-shifts.misses, stencils.pulls(modes - model.unflatten(known)) - gradient)
        even = modes * self._signed
        expected = float((even[stencils.heard] * stencils.pulls(even)).sum())
        return Predictions(misses, stencils.expected, expected, float((even[stencils.heard] * gradient).sum()))

    def misfits(self, running: Floats, rate: float, share_left: float, unseen: Singles | None) -> Misfits:
        """As the pixels' `misfits`: at the last evaluation, or at a state that they have not been evaluated at.

        Beside shifts that would take most of a frame's time, so a fit in real time looks only now and then.
        """
        if unseen is not None:
            self._unlooked = (self._unlooked + 1) % _LOOKED_AT_EVERY
            if self._unlooked and self._may_skip:
                return self._misfits
            self.pixels.take_pixels()
            self.pixels.evaluate(self._as_seen(unseen), self._unused)
        self._misfits = self.pixels.misfits(running, rate, share_left)
        return self._misfits

    def factored(self, planar: bool = False) -> Normal:
        """The normal equations under the present weights. `Weighing` explains `planar`."""
        return self.for_memory(planar, self.weighing.weight)[0]

    def with_camera(self, photons: float) -> Normal:
        """The same beside a camera that is worth so many photons."""
        return self._normals.exactly(self._normals.for_step(self.weighing._replace(camera_photons=photons))).normal

    def for_memory(self, planar: bool, weight: float) -> tuple[Normal, float]:
        """The same for data that count `weight` times; or for the weight that comes with them, in a hurry."""
        if known := self._variants.get((planar, weight)):
            return known
        weighing = self._normals.for_step(self.weighing._replace(planar=planar, weight=weight))
        found = self._variants[weighing.planar, weighing.weight] = (
            self._normals.exactly(weighing).normal,
            weighing.weight,
        )
        return found

    def follow_scene(self, state: Singles) -> None:
        """Only shifts show a scene's tilt beside its pixels, and however little they weigh, a step must follow it."""
        if self.leaning and self.prior.model.layout.bench.source.kind == "unknown":
            model = self.prior.model
            self.shifts.add(state, self._unused)
            miss_px = np.average(self.shifts.misses_px(), axis=0, weights=self.shifts.weights * model.layout.shares)
            state[: model.planes.shape[1]] -= miss_px @ model.planes

    def check_shifts(self, state: Singles) -> None:
        """Refuse a frame whose shifts have weight, and are far from those of its fitted state."""
        if self.leaning:
            self.shifts.add(self._as_seen(state), self._unused)
            self.shifts.check_misses(self.weighing.weight)

    def of_whole_array(self, spots: Spots, state: Singles) -> tuple[ArrayTerm, Metric]:
        """The term and the metric in which the lenslets' light interferes. `state` must be close."""
        array = self.reconstructor.array_term(reach_widths(spots.finder, self.reconstructor.flat, self.prior.model))
        array.take(spots.finder, self._as_seen(state), self._pixel_shares)
        return array, partial(self._evaluate, array.evaluate)

    def general_problem(self) -> Problem:
        """The last frame's pixels as the general solver takes them. α starts with [lenslet, mode]."""
        metric, window_tilts = self.pixels.general_form()
        channels, (constraints, precision) = self.pixels.channels, self.prior.as_constraints()
        known = channels.known_phase - (window_tilts @ channels.basis[1:3]).reshape(channels.known_phase.shape)
        exact = Channels(channels.optics, channels.amplitude.astype(float), known, channels.basis)
        places = np.arange(len(known) * len(channels.basis)).reshape(len(known), -1)
        term = Term([View(exact, places, series=False)], metric)
        return Problem([term], precision, np.zeros(precision.shape[0]), null_space(constraints))
