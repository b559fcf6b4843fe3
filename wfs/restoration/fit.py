"""One patch's wavefronts while they are fitted, and the steps that improve them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..paper.problem import Problem
from ..paper.solvers import Solution, minimise
from ..schemes.apertures import Aperture
from ..schemes.scheme import Scheme
from ..schemes.series import Series
from ..schemes.unknowns import Unknowns
from .observed_object import ObservedObject
from .observed_point import ObservedPoint
from .registration import explaining
from .stages import Stage

_TOLERANCE = 0.01
_NUDGE_RAD = 0.1
_FIRST_RMS_RAD = 1.5
"""Between good and poor seeing: too tight a first prior costs more than too loose a one."""
_FIRST_LENSLET_RMS_RAD = 0.5
_RMS_RANGE_RAD = 0.4, 100.0
"""A tighter prior would hold back the fine aberrations of optics, which are not turbulence."""
_FASTEST_TIGHTENING = 0.85
"""An early fit is too flat, and a prior that followed it at once would keep it so."""
_COUNTS = ((0.7, 65), (1.4, 119), (np.inf, 209))
"""Up to so many radians RMS, so many modes: whole radial orders, beyond which the error no longer falls."""
_MOST_HESSIAN_ENTRIES = 1e7


class Fit:
    """`beta` holds the free parameters. The seeing and the number of modes follow it, unless the scheme states them."""

    def __init__(self, scheme: Scheme, series: Sequence[Series]) -> None:
        self.scheme, self.series = scheme, sorted(series, key=lambda one: one.object)
        self._seeing_stated = "rms_rad" in scheme.modes.model_fields_set
        widest = max(one.width for one in series)
        guess = max(_FIRST_RMS_RAD, _FIRST_LENSLET_RMS_RAD * widest ** (-5 / 6))
        self.rms_rad = scheme.modes.rms_rad if self._seeing_stated else guess
        self._use(Unknowns(scheme, self.series))
        self.named_count = self.count
        """Of the modes that the scheme can name. More may be added."""
        self.observed: list[ObservedObject | ObservedPoint] = [
            ObservedPoint(own, self.unknowns)
            if scheme.source == "point"
            else ObservedObject(own, self.unknowns, scheme.solver)
            for own in self._apertures_by_object()
        ]
        self.scenes = [one for one in self.observed if isinstance(one, ObservedObject)]
        self.shifts = [shifts for one in self.observed for shifts in one.shifts]
        self.times: list[Ints] = [np.concatenate([s.image_times for s in one.series]) for one in self.observed]
        """Of each object's images."""
        self.most_modes = np.inf
        """Higher ones are held at zero."""
        self.dropped: list[int] = []
        """Times whose images are left out."""
        self.gamma_wf = 1.0 if scheme.solver.gamma_wf == "l-curve" else scheme.solver.gamma_wf
        self.evaluations, self.converged = 0, True
        self.beta = self.registered()
        # A flat wavefront can be a saddle.
        low = (self.unknowns.column_modes >= 2) & (self.unknowns.column_modes < 5)
        self.beta += _NUDGE_RAD * low * np.random.default_rng(0).normal(size=len(self.beta))

    def registered(self) -> Floats:
        """The β that only explains the images' shifts."""
        return explaining(self.unknowns, self.apertures, self.shifts, self.rms_rad)

    def _use(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.apertures = [Aperture.of(unknowns, one, 16 + 6 * min(self.rms_rad, 8)) for one in self.series]

    def _apertures_by_object(self) -> list[list[Aperture]]:
        objects = range(len(self.unknowns.wavelengths))
        return [[one for one in self.apertures if one.series.object == number] for number in objects]

    @property
    def alpha(self) -> Floats:
        """All the coefficients."""
        return self.unknowns.alpha(self.beta)

    @property
    def count(self) -> int:
        """Of the modes in the longest basis."""
        return self.unknowns.groups["focus"][0]

    @property
    def kept(self) -> list[Bools]:
        """Which of each object's images count."""
        return [~np.isin(times, self.dropped) for times in self.times]

    @property
    def blind(self) -> bool:
        """Whether no set has diversity. Images of different objects lend each other some, if constraints tie them."""
        groups = [np.concatenate(self.times)] if self.scheme.constraint else self.times
        return bool(self.scenes) and all(len(set(times)) == len(times) for times in groups)

    def set_errors(self) -> Floats:
        """[time]: the mean model error of its images."""
        times = np.concatenate(self.times)
        return np.bincount(times, np.concatenate([one.uncertainty.errors for one in self.scenes])) / np.bincount(
            times
        ).clip(1)

    def problem(self, stage: Stage) -> Problem:
        """With the weights, the completed images and the prior as they now are."""
        terms = [one.term(stage, kept) for one, kept in zip(self.observed, self.kept, strict=True)]
        return self.unknowns.problem(terms, self.rms_rad, self.gamma_wf)

    def refresh(self, completing_steps: int, noise_steps: int) -> None:
        """Bring the missing pixels and the noise up to date."""
        for one in self.observed:
            one.refresh(self.alpha, completing_steps, noise_steps)

    def descended(self, problem: Problem, most_modes: float = np.inf, looseness: float = 1.0) -> Solution:
        """The minimum over the modes below `most_modes`, from here. The fit itself stays."""
        free, solver = self.unknowns.column_modes < min(most_modes, self.most_modes), self.scheme.solver
        reduced = replace(problem, particular=problem.alpha(self.beta * ~free), null_basis=problem.null_basis[:, free])
        tolerance = _TOLERANCE * looseness * max(1, free.sum() ** 0.5)
        solution, beta = minimise(reduced, self.beta[free], solver.method, solver.steps, tolerance), self.beta.copy()
        beta[free] = solution.beta
        return solution._replace(beta=beta)

    def descend(self, stage: Stage, looseness: float) -> None:
        """Move to a stage's minimum."""
        self.beta, _, evaluations, self.converged = self.descended(self.problem(stage), stage.modes, looseness)
        self.evaluations += evaluations

    @property
    def model_error(self) -> float:
        """That of a typical set; zero for a point source."""
        return float(np.median(self.set_errors()[np.concatenate(self.times)])) if self.scenes else 0.0

    def learn_seeing(self) -> None:
        """Scale the prior to the wavefronts found so far."""
        if not self._seeing_stated:
            found = max(self.unknowns.rms_rad(self.alpha), _FASTEST_TIGHTENING * self.rms_rad)
            self.rms_rad = float(np.clip(found, *_RMS_RANGE_RAD))

    def limit_modes(self, most: int) -> None:
        """Drop the higher ones."""
        self.most_modes, self.beta = most, self.beta * (self.unknowns.column_modes < most)

    def add_modes(self) -> None:
        """As many as the seeing calls for, and memory allows."""
        wanted = next(count for most_rad, count in _COUNTS if self.rms_rad <= most_rad)
        channels = sum(len(one.times) for one in self.series)
        fitting = [count for _, count in _COUNTS if count <= wanted and channels * count**2 <= _MOST_HESSIAN_ENTRIES]
        if self.unknowns.may_grow and max(fitting, default=0) > self.count:
            alpha, old = self.alpha, self.unknowns
            self._use(Unknowns(self.scheme, self.series, max(fitting)))
            self.beta = self.unknowns.carried_from(old, alpha)
            for one, apertures in zip(self.observed, self._apertures_by_object(), strict=True):
                one.use(apertures, self.unknowns)
