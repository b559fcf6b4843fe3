"""The real-time fit: the constrained problem for one frame, solved by the compiled kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..bench.detector import CameraSetup
from ..bench.local_basis import even_modes
from ..errors import InputError, UnusableFrame
from ..kernels.descent import first_step, forget, make_descent, next_step, start_from_tilts
from ..kernels.normal import Normal, example_normal
from ..kernels.simd import aligned, bind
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
from ..terms.spot_finder import FlatSpots, SpotFinder
from ..terms.whole_pupil import CameraTerm, WholePupilTerm
from .centroid_fit import FAINT_LEVELS
from .estimate import Fitted
from .normals import Factored, Normals, Weighing
from .trust import LAST_RUNG, Evidence, Trust

_WARM_CHANGE = 0.3
"""A warm start is worth trying if the tilts changed by less than this many rad² at pitch = r0."""
_SETTLED = 2e-3
"""Iterations end when half the χ² would fall by less than this for each lenslet."""
_STAGE_STEPS = 12
_NEAR_FOCUS = 3.3
"""Of `Layout.defocus`: 0.35 rad RMS."""
_CAMERA_MISFIT = 0.25
_MISFIT_RATE = 0.1
"""In real time, a lenslet must stand out for about ten frames before it loses its trust."""
Metric = Callable[[Array, Array], float]


class LecFit:
    """Each lenslet counts through its pixels as far as the model is trusted, and for the rest through its shift."""

    def __init__(
        self, prior: WavefrontPrior, conditions: Conditions, flat: FlatSpots, camera: CameraSetup | None
    ) -> None:
        self.prior, self._flat, model = prior, flat, prior.model
        unknown, self._noise_e = model.layout.bench.source.kind == "unknown", conditions.pixels.noise_e
        self.term = SceneTerm(prior, conditions.extended) if unknown else PointTerm(prior, self._noise_e, flat)
        self.shifts = ShiftTerm(prior, conditions, flat)
        self._steps, self._thorough = model.fidelity.steps, model.fidelity.steps > _STAGE_STEPS
        self._tolerance = _SETTLED * len(model.layout) if self._thorough else 0.0
        self._arrays: dict[int, ArrayTerm] = {}
        self._interfering = self._thorough and interferes(model.layout)
        self._camera_setup = camera
        self._camera: CameraTerm | None = None
        self._descent = make_descent(state_size(prior))
        (self._state, self._prior_gradient), self._gradient = self._descent.point, self._descent.gradient
        self._tilts = self._state[model.padded_count : 3 * model.padded_count].reshape(2, -1)
        self._spare, self._spare_gradient = aligned(self._state.shape), aligned(self._state.shape)
        self._cold_start = bind(start_from_tilts, self._descent, self.term.spot_tilts)
        self._warm, self._warm_change = False, _WARM_CHANGE * prior.roughness ** (5 / 3)
        self._first_step = bind(first_step, self._descent, later=(example_normal(),))
        self._next_step = bind(next_step, self._descent, later=(example_normal(), 0.0))
        self._near_focus, self._even = abs(model.layout.defocus) < _NEAR_FOCUS, even_modes(model.basis.degree)
        self._gradient_by_mode = model.unflatten(self._gradient).T
        flat_errors = (self._array(0) if self._interfering else self.term).flat_errors
        self._trust = Trust(prior, flat_errors, remembers=not self._thorough)
        self._normals = Normals(prior, self.term, self.shifts, self._trust)
        self._weighed_for: object = None
        self._pixel_shares, self._mean_share = np.ones(len(model.layout)), 1.0
        self._leaning = False
        if not self._thorough:
            self._factor_levels(self.term.levels, 0)

    def _factor_levels(self, levels: list[Any], rung: int) -> None:
        """A change of flux must not stall a running loop."""
        for level in levels:
            leaning = self._trust.shares(self.term.photons(level), rung)[1].any()
            for blind in {False, self._near_focus}:
                self._normals.get(Weighing(level, rung, level if leaning else None, blind))

    def prepare(self) -> None:
        """Do now what a sudden loss of all trust would otherwise stall on."""
        self._factor_levels(self.term.levels[FAINT_LEVELS:], LAST_RUNG)

    def reset(self) -> None:
        """Start the next frame cold."""
        self._warm = False

    def forget(self) -> None:
        """Trust the model afresh."""
        self._trust.forget()

    def hide(self, hidden: Array) -> None:
        """Fit without the lenslets that are true in `hidden`, from now on."""
        self._trust.hide(hidden)
        self._warm = False

    def run(self, finder: SpotFinder, flux: float, camera_frame: Array | None) -> Fitted:
        """The wavefront of the frame that `finder` has looked at."""
        camera, warning = self._load_camera(camera_frame)
        change, trust = self.term.load(finder, flux), self._trust
        warm, self._warm = self._warm and change < self._warm_change, False
        trust.begin()
        while True:
            self._weigh(finder, flux)
            fitted, evidence = self._fit(finder, camera, warm)
            if not trust.lowered(evidence):
                break
            warm = False
        inflation = trust.inflation(self.term.noise_share)
        if self._leaning:
            self.shifts.add(fitted.state, self._spare)
            inflation = max(inflation, self.shifts.check_misses() ** 0.5)
        state = fitted.state.copy()
        self.term.finish(state, self._leaning)
        warning = warning or fitted.warning
        self._warm = not warning
        judged = inflation, fitted.unsettled_m2, self._mean_share, trust.surprised
        return Fitted(state, fitted.normal, fitted.misfit, warning or trust.warning, *judged)

    def _weigh(self, finder: SpotFinder, flux: float) -> None:
        """Share the weight between pixels and shifts, and measure the shifts if they get any."""
        term, trust = self.term, self._trust
        if self._weighed_for != (term.level, trust.rung, trust.unheard):
            self._weighed_for = term.level, trust.rung, trust.unheard
            self._pixel_shares, self.shifts.weights[:] = trust.shares(term.photons(term.level), trust.rung)
            self._leaning = bool(self.shifts.weights.any())
            lit = self.prior.model.layout.shares * (self._pixel_shares > 0)
            self._mean_share = float(np.average(self._pixel_shares, weights=lit))
            term.weigh(self._pixel_shares)
        if self._leaning:
            self.shifts.load(finder, flux)

    def _factored(self, blind: bool = False, camera: CameraTerm | None = None) -> Factored:
        shift_level, trust = self.shifts.level if self._leaning else None, self._trust
        photons = camera.level.photons if camera else 0.0
        return self._normals.get(
            Weighing(self.term.level, trust.rung, shift_level, blind, photons, trust.unheard), camera
        )

    def _with_shifts(self, pixels: Metric) -> Metric:
        if not self._leaning:
            return pixels
        return lambda state, gradient: pixels(state, gradient) + self.shifts.add(state, gradient)

    def _fit(self, finder: SpotFinder, camera: CameraTerm | None, warm: bool) -> tuple[Fitted, Evidence]:
        """Under the present weights."""
        metric, left, array = self._with_shifts(self.term.evaluate), 1.0, None
        # What only the camera sees would be lost in a step without it.
        joint_from_start = bool(warm and camera and not self._thorough)
        if joint_from_start:
            factored = self._factored()
            self._follow_spots()
        else:
            steps = (_STAGE_STEPS if self._thorough else 1) if camera or self._interfering else self._steps
            factored, left = self._fit_lenslets(metric, warm, steps)
        if self._interfering:
            # The whole array is far from linear, so it takes over once the lenslets have come close.
            array = self._array(reach_widths(finder, self._flat, self.prior.model))
            array.take(finder, self._state, self._pixel_shares)
            metric = self._with_shifts(_alone(array))
            forget(self._descent)
            self._descend(metric, factored.normal, self._steps // 2)
        warning, unsettled_m2 = "", 0.0
        if camera:
            factored, warning, unsettled_m2 = self._add_camera(metric, camera, factored, joint_from_start)
        misfits = self.term.misfits(
            self._trust.misfits, 1.0 if self._thorough else _MISFIT_RATE, 1.0 if camera else left
        )
        misfit = array.misfit() if array else misfits.mean
        fitted = Fitted(self._state, factored.normal, misfit, warning, unsettled_m2=unsettled_m2)
        return fitted, Evidence(self._descent.point, self._tilts, factored.freedom, self._mean_share, misfit, misfits)

    def _fit_lenslets(self, metric: Metric, warm: bool, steps: int) -> tuple[Factored, float]:
        """Also returns the share of the last evaluation's metric that a single step is expected to leave."""
        value, warm = self._start(metric, warm)
        blind = self._near_focus and not warm
        first = self._factored(blind)
        if blind:
            self._hide_even_modes()
        left = 1 + self._first_step(first.normal) / (value + 1e-9)
        if steps == 1 and self._leaning:
            # The prediction is of both terms together.
            self.term.evaluate(self._state, self._spare_gradient)
        if steps == 1:
            return first, 1.0 if self._leaning else left
        factored = self._factored() if blind else first
        self._descend(metric, factored.normal, steps - 1)
        return factored, 1.0

    def _hide_even_modes(self) -> None:
        self._gradient_by_mode[self._even] = 0
        if self._leaning:
            # The shifts know their signs.
            self._spare_gradient.fill(0)
            self.shifts.add(self._state, self._spare_gradient)
            self._gradient_by_mode[self._even] = self.prior.model.unflatten(self._spare_gradient).T[self._even]

    def _follow_spots(self) -> None:
        self._tilts += self.term.tilt_changes

    def _start(self, metric: Metric, warm: bool) -> tuple[float, bool]:
        """Put the better start in the state and its gradient beside it. Returns its metric, and if it is warm."""
        warm_value = np.inf
        if warm:
            self._follow_spots()
            warm_value = metric(self._state, self._gradient)
            if self._steps == 1:
                return warm_value, True
            self._spare[:], self._spare_gradient[:] = self._state, self._gradient
        self._cold_start()
        if self._leaning:
            self._tilts[:, : len(self._pixel_shares)] = self.prior.model.tilt_per_px @ self.shifts.shifts_px
        cold_value = metric(self._state, self._gradient)
        if warm_value < cold_value:
            self._state[:], self._gradient[:] = self._spare, self._spare_gradient
        return min(warm_value, cold_value), warm_value < cold_value

    def _descend(self, metric: Metric, normal: Normal, steps: int) -> None:
        step, state, gradient, tolerance = self._next_step, self._state, self._gradient, self._tolerance
        for _ in range(steps):
            if step(normal, metric(state, gradient)) < tolerance:
                break

    def _array(self, reach: int) -> ArrayTerm:
        if reach not in self._arrays:
            self._arrays[reach] = ArrayTerm(self.prior.model, self._noise_e, self._flat, reach)
        return self._arrays[reach]

    def _add_camera(
        self, lenslets: Metric, camera: CameraTerm, alone: Factored, fresh: bool
    ) -> tuple[Factored, str, float]:
        """Returns the normal equations of the new state, a warning, and the variance that is still unsettled."""

        def metric(state: Array, gradient: Array) -> float:
            return lenslets(state, gradient) + camera.add(state, gradient)

        joint, before = self._factored(camera=camera), self._descent.point.copy()
        if fresh:
            metric(self._state, self._gradient)
            self._first_step(joint.normal)
        forget(self._descent)
        self._descend(metric, joint.normal, self._steps - 1 if fresh else max(1, self._steps - 1))
        if camera.misfit() > (_CAMERA_MISFIT if self._thorough else 1):
            if not fresh:
                self._descent.point[:] = before
            return joint if fresh else alone, "the camera's image does not match the lenslets'", 0.0
        # A few steps do not settle what only the camera sees, and its misfit tells about how much is left.
        return joint, "", 0.0 if self._thorough else camera.misfit() * (camera.wavelength_m / (2 * np.pi)) ** 2

    def _load_camera(self, frame: Array | None) -> tuple[CameraTerm | None, str]:
        if frame is None or self._camera_setup is None:
            return None, ""
        try:
            camera = self._camera or CameraTerm(self.prior.model, self._camera_setup, frame)
            if frame.shape != camera.pixels.shape:
                raise InputError(f"the camera's frame has shape {frame.shape}; earlier ones had {camera.pixels.shape}")
            camera.pixels.load(frame)
            camera.load(camera.pixels)
        except UnusableFrame as problem:
            return None, f"the camera was left out: {problem}"
        self._camera = camera
        return camera, ""

    def general_problem(self) -> Problem:
        """The last frame's pixels as the general solver takes them. α starts with [lenslet, mode]."""
        metric, window_tilts = self.term.general_form()
        channels, (constraints, precision) = self.term.channels, self.prior.as_constraints()
        known = channels.known_phase - (window_tilts @ channels.basis[1:3]).reshape(channels.known_phase.shape)
        exact = Channels(channels.optics, channels.amplitude.astype(float), known, channels.basis)
        places = np.arange(len(known) * len(channels.basis)).reshape(len(known), -1)
        return Problem(
            [Term([View(exact, places, series=False)], metric)],
            precision,
            np.zeros(precision.shape[0]),
            null_space(constraints),
        )


def _alone(term: WholePupilTerm) -> Metric:
    def metric(state: Array, gradient: Array) -> float:
        gradient.fill(0)
        return term.add(state, gradient)

    return metric
