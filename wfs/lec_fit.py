"""The real-time fit: the constrained problem for one frame, solved by the compiled kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .channels import Channels
from .errors import InputError, UnusableFrame
from .factor import factor, state_size
from .grids import Array
from .kernels.descent import first_step, forget, make_descent, next_step, start_from_tilts
from .kernels.normal import Normal, example_normal
from .kernels.simd import aligned, bind
from .nullspace import null_space
from .point_term import PointTerm
from .prior import WavefrontPrior
from .problem import Problem, Term, View
from .pupil_terms import CameraSetup, CameraTerm, WholePupilTerm, array_term
from .scene_term import SceneTerm
from .spot_fit import even_modes
from .subimages import SpotFinder
from .survey import Conditions
from .trust import Trust

_WARM_CHANGE = 0.3
"""A warm start is worth trying if the tilts changed by less than this many rad² at pitch = r0."""
_SETTLED = 2e-3
"""Iterations end when half the χ² would fall by less than this for each lenslet."""
_STAGE_STEPS = 12
_NEAR_FOCUS = 3.3
"""Of `Layout.defocus`: 0.35 rad RMS."""
_CAMERA_MISFIT = 0.25
Metric = Callable[[Array, Array], float]


class Fitted(NamedTuple):
    state: Array
    normal: Normal
    misfit: float
    warning: str = ""
    inflation: float = 1.0
    """How much larger the errors are than `normal` says."""
    unsettled_m2: float = 0.0


class LecFit:
    def __init__(self, prior: WavefrontPrior, conditions: Conditions, camera: CameraSetup | None) -> None:
        self.prior, model = prior, prior.model
        bench, noise_e = model.layout.bench, conditions.pixels.noise_e
        self.term = (
            SceneTerm(prior, conditions.extended) if bench.source.kind == "unknown" else PointTerm(prior, noise_e)
        )
        self._steps, self._thorough = model.fidelity.steps, model.fidelity.steps > _STAGE_STEPS
        self._tolerance = _SETTLED * len(model.layout) if self._thorough else 0.0
        interfering = bench.sh.coherent and self._thorough and bench.source.kind == "point"
        self._array = array_term(model, conditions.pixels.shape, noise_e) if interfering else None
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
        self._near_focus, self._odd = abs(model.layout.defocus) < _NEAR_FOCUS, ~even_modes(model.basis.degree)
        self._gradient_by_mode = model.unflatten(self._gradient).T
        self._trust = Trust(prior, self._thorough)
        self._normals: dict[tuple[object, float, bool], Normal] = {}
        if not self._thorough:
            # A change of flux must not stall a running loop.
            for level in self.term.levels:
                self._normal(level)
                self._normal(level, cold=True)

    def reset(self) -> None:
        self._warm = False

    def _normal(self, level: Any, camera_photons: float = 0.0, cold: bool = False) -> Normal:
        """Near focus, a cold start cannot tell the signs of the even modes, and must leave them to the prior."""
        blind = cold and self._near_focus
        key = level, camera_photons, blind
        if key not in self._normals:

            def curvature() -> Array:
                blocks = self.term.curvature(level)
                blocks = blocks * np.outer(self._odd, self._odd) if blind else blocks
                return blocks + (self._camera.curvature(camera_photons) if self._camera else 0)

            if len(self._normals) > 32:
                self._normals.pop(next(iter(self._normals)))
            camera = self._camera_setup and self._camera_setup.table.wavelength_m
            self._normals[key] = factor(self.prior, (key, camera), curvature)
        return self._normals[key]

    def run(self, finder: SpotFinder, flux: float, camera_frame: Array | None) -> Fitted:
        camera, warning = self._load_camera(camera_frame)
        term = self.term
        change = term.load(finder, flux)
        warm, self._warm = self._warm and change < self._warm_change, False
        normal = self._normal(term.level)
        if warm and camera and not self._thorough:
            # What only the camera sees would be lost in a step without it.
            self._follow_spots()
            fitted = self._refine(term.evaluate, camera, self._steps, fresh=True)
        else:
            value, warm = self._start(warm)
            first = normal if warm else self._normal(term.level, cold=True)
            if self._near_focus and not warm:
                self._gradient_by_mode[~self._odd] = 0
            left = 1 + self._first_step(first) / (value + 1e-9)
            normal = first if self._steps == 1 else normal
            staged = camera or self._array
            steps = (_STAGE_STEPS if self._thorough else 1) if staged else self._steps
            self._descend(term.evaluate, normal, steps - 1)
            fitted = Fitted(self._state, normal, term.misfit(left if steps == 1 else 1.0), warning)
            if staged:
                fitted = self._add_whole_pupil(fitted, finder, camera)
        state = fitted.state.copy()
        term.finish(state)
        self._warm = not fitted.warning
        return Fitted(state, *fitted[1:])

    def trusted(self, fitted: Fitted) -> bool:
        """Whether the last fit is better than centroids would be."""
        return self._trust.holds(fitted.misfit, self._state, self._prior_gradient, self._tilts)

    @property
    def strain(self) -> float:
        """The last fit's χ² under the prior."""
        return float(self._state @ self._prior_gradient)

    def general_problem(self) -> Problem:
        """The last frame's lenslets as the general solver takes them. α starts with [lenslet, mode]."""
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

    def _follow_spots(self) -> None:
        self._tilts += self.term.tilt_changes

    def _start(self, warm: bool) -> tuple[float, bool]:
        """Put the better start in the state and its gradient beside it. Returns its metric, and if it is warm."""
        term, warm_value = self.term, np.inf
        if warm:
            self._follow_spots()
            warm_value = term.evaluate(self._state, self._gradient)
            if self._steps == 1:
                return warm_value, True
            self._spare[:], self._spare_gradient[:] = self._state, self._gradient
        self._cold_start()
        cold_value = term.evaluate(self._state, self._gradient)
        if warm_value < cold_value:
            self._state[:], self._gradient[:] = self._spare, self._spare_gradient
        return min(warm_value, cold_value), warm_value < cold_value

    def _descend(self, metric: Metric, normal: Normal, steps: int) -> None:
        step, state, gradient, tolerance = self._next_step, self._state, self._gradient, self._tolerance
        for _ in range(steps):
            if step(normal, metric(state, gradient)) < tolerance:
                break

    def _add_whole_pupil(self, alone: Fitted, finder: SpotFinder, camera: CameraTerm | None) -> Fitted:
        """These channels are far from linear, so they join once the lenslets have come close."""
        metric: Metric = self.term.evaluate
        if self._array:
            self._array.load(finder.pixels)
            metric = _alone(self._array)
            forget(self._descent)
            self._descend(metric, alone.normal, self._steps // 2)
            alone = alone._replace(misfit=self._array.misfit())
        if camera is None:
            return alone
        alone = alone._replace(state=self._state.copy())
        joint = self._refine(metric, camera, max(1, self._steps - 1), fresh=False)
        if joint.warning:
            return alone._replace(warning=joint.warning)
        return joint._replace(misfit=alone.misfit) if self._array else joint

    def _refine(self, lenslets: Metric, camera: CameraTerm, steps: int, fresh: bool) -> Fitted:
        def metric(state: Array, gradient: Array) -> float:
            return lenslets(state, gradient) + camera.add(state, gradient)

        normal = self._normal(self.term.level, camera.level.photons)
        if fresh:
            metric(self._state, self._gradient)
            self._first_step(normal)
        forget(self._descent)
        self._descend(metric, normal, steps - fresh)
        if camera.misfit() > (_CAMERA_MISFIT if self._thorough else 1):
            return Fitted(self._state, normal, self.term.misfit(), "the camera's image does not match the lenslets'")
        # A few steps do not settle what only the camera sees, and its misfit tells about how much is left.
        unsettled = 0.0 if self._thorough else camera.misfit() * (camera.wavelength_m / (2 * np.pi)) ** 2
        return Fitted(self._state, normal, self.term.misfit(), unsettled_m2=unsettled)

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


def _alone(term: WholePupilTerm) -> Metric:
    def metric(state: Array, gradient: Array) -> float:
        gradient.fill(0)
        return term.add(state, gradient)

    return metric
