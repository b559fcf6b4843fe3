"""The fit in a loop: it knows the mirror's shape and remembers the past, so one step a frame is enough."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Numbers, Singles
from ..bench.local_basis import even_modes
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..compiled.team import Team
from ..kernels.carrying import part_even
from ..kernels.normal import Normal
from ..memory.mirror_phase import MirrorPhase
from ..memory.wavefront_memory import Memory
from ..model.factor import state_size
from ..model.influences import Influences
from ..terms.point import Misfits
from ..terms.spot_finder import Spots
from .centroid_fit import CentroidFit, inflation_of
from .estimate import Fitted
from .lec_fit import MISFIT_RATE, LecFit
from .trust import Evidence

_JUDGED_EVERY = 4
"""Frames; a judgement costs a solve."""
_GATHERED = 1.6
"""A remembered wavefront may have so many times the detail that one frame determines, if its signs are sure."""
_PROBATION = 200
"""Frames in which a lenslet that stands out again is blamed."""
_UNSTEPPED = 2.0
"""A misfit is seen before the frame's step, when it is this much larger than after, and far less even."""
_CLEAR_DEFOCUS = 5.0
"""Of `Layout.defocus`, at pitch = r0: with less, a lenslet's own curvature can undo it and so change sides."""
_CALMEST_RMS = 0.25
"""Of that turbulence: what flaws of the mirror and the model leave in the calmest air."""
_OWN_HASTE = 6.0
"""How much faster than the rest a guess at the even modes is forgotten. Kept longer, wrong signs feed themselves."""
_LEAST_HASTE, _BEYOND_DOUBT = 1.2, 2.0
"""Up to twice the clear defocus, a lenslet at the rim still changes sides now and then, and must find its way back."""
_EVEN_WEIGHT, _GUESSING = 0.2, 0.7
"""What the pixels count for on the even modes, and the doubt beyond which they do."""
_CREPT, _LEAST_CREEP_RAD2 = 1.3, 0.002
"""A misfit that has grown by this factor and this much is no longer noise."""


class _Drift:
    """Even modes that nobody hears can feed the odd ones' errors, and creep away over hundreds of frames."""

    def __init__(self) -> None:
        self._rung, self._frames, self._misfit, self._least = -1, 0, 0.0, math.inf

    def creeps(self, misfit: float, rung: int) -> bool:
        """Whether the running misfit has left the least that it had on this rung."""
        if rung != self._rung:
            self._rung, self._frames, self._least = rung, 0, math.inf
        self._frames += 1
        self._misfit += max(MISFIT_RATE, 1 / self._frames) * (misfit - self._misfit)
        if self._frames * MISFIT_RATE > 1:
            self._least = min(self._least, self._misfit)
        return self._misfit > _CREPT * self._least + _LEAST_CREEP_RAD2


class Turbulence(NamedTuple):
    """The disturbance before the mirror, at the lenslets."""

    r0_m: float
    """At the sensor's wavelength. It is infinite for a smooth wavefront."""
    wind_pitches_per_frame: tuple[float, float]
    """Along x and y: the mean of the layers' velocities."""
    churn_pitches_per_frame: float
    """How fast it changes beside that, as when layers cross."""


class Tracker(ABC):
    """Estimates the wavefront before the mirror, on which the prior lies, and returns the one after it."""

    def __init__(self, fit: LecFit | CentroidFit, influences: Influences, team: Team) -> None:
        self.prior, size = fit.prior, state_size(fit.prior)
        self._mirror, self.memory = MirrorPhase(fit.prior.model, influences, size, team), Memory(fit.prior, team)
        self._residual, self._gradient = aligned(size), aligned(size)

    def run(self, spots: Spots, camera_frame: Numbers | None, mirror_m: Floats) -> Fitted:
        """The wavefront that made the spots, behind a mirror with the surface `mirror_m` [actuator]."""
        known, memory = self._mirror.of(mirror_m), self.memory
        self.look_ahead()
        remembered, memory.empty = not memory.empty, True
        if not remembered:
            memory.weather.interrupt()
        fitted = self._fit(spots, camera_frame, known, remembered)
        memory.empty = False
        return fitted

    def look_ahead(self) -> None:
        """Finish with the last frame, and carry its wavefront on to the next."""
        memory = self.memory
        memory.catch_up()
        if not memory.empty:
            memory.advance(self._own_share())

    def _own_share(self) -> float:
        return 1.0

    def turbulence(self) -> Turbulence:
        """As learnt so far."""
        weather, layout = self.memory.weather, self.prior.model.layout
        sh = layout.bench.sh
        roughness = self.prior.roughness * (weather.strength * sh.spot_scale**2) ** (3 / 5)
        return Turbulence(layout.pitch_m / roughness if roughness else float("inf"), weather.wind, weather.churn)

    @abstractmethod
    def _fit(self, spots: Spots, camera_frame: Numbers | None, known: Singles, remembered: bool) -> Fitted: ...


class ShiftTracker(Tracker):
    """On the spots' shifts alone."""

    def __init__(self, fit: CentroidFit, influences: Influences, team: Team) -> None:
        super().__init__(fit, influences, team)
        self._centroids, self._unused = fit, aligned(self._gradient)

    def _fit(self, spots: Spots, camera_frame: Numbers | None, known: Singles, remembered: bool) -> Fitted:
        shifts, memory, gradient = self._centroids.shifts, self.memory, self._gradient
        alone = self._centroids.load(spots)
        if not remembered:
            memory.restart(-known)
            memory.advance(1.0)
        gradient.fill(0)
        shifts.add(np.add(memory.expected, known, out=self._residual), gradient)
        if remembered:
            memory.correct(*self._centroids.for_memory(memory.weight), gradient)
            memory.owed.append(
                partial(memory.learn, gradient, 1 / alone.tilt_stiffness, shifts.level.photons / shifts.level.flux)
            )
        else:
            memory.restart(memory.without_past(alone, gradient)[0])
        residual = memory.state + known
        shifts.add(residual, self._unused)
        return Fitted(residual, alone, float("nan"), inflation=inflation_of(shifts.check_misses()), trust=0.0)


class PixelTracker(Tracker):
    """On the spots' whole images, as far as they are trusted.

    Near focus an image hardly shows the sign of a lenslet's even modes, and a mirror feeds a wrong guess. So a second
    estimate, the anchor, hears only the odd modes, and gets the even ones from their neighbours and the wind. The
    estimate proper falls back toward it at every frame. If it guessed wrongly, the mirror has by then made the error
    larger and of a known sign, and the next frames undo it.
    """

    def __init__(self, fit: LecFit, influences: Influences, team: Team) -> None:
        super().__init__(fit, influences, team)
        model, self._whole_fit, self._frames = fit.prior.model, fit, 0
        self._even = np.zeros(len(self._gradient), np.float32)
        model.unflatten(self._even)[:, even_modes(model.basis.degree)] = 1
        self._of_shifts, self._odd, self._heard = aligned((3, len(self._gradient)))
        self._part_even = bind(part_even, self._even, self._gradient, later=(self._odd, 0.0, self._odd, self._odd))
        self._nothing, self._pardoned_at, self._drift = aligned(self._odd), -_PROBATION, _Drift()
        self._signs = lru_cache(maxsize=1)(self._signs_at)

    def _fit(self, spots: Spots, camera_frame: Numbers | None, known: Singles, remembered: bool) -> Fitted:
        fit, memory = self._whole_fit, self.memory
        left_out = fit.load(spots, camera_frame)
        if fitted := self._step(spots, known) if remembered and not fit.metric.trust.raised else None:
            fitted = fit.finished(fitted, left_out)
            np.subtract(fitted.state, known, out=memory.state)
            return fitted
        fitted = fit.finished(fit.search(spots, known), left_out)
        memory.restart(fitted.state - known)
        if remembered:
            # A wind that is too strong to follow until it is known can still be learnt.
            memory.learn(self._gradient, 0.0, fit.metric.pixels.noise_share)
        return fitted

    def _signs_at(self, strength: float) -> tuple[float, float]:
        """How unsure the signs of the even modes are, from one in focus to zero; and the haste of forgetting them.

        Without haste, no anchor is needed.
        """
        rms = (strength * self.prior.roughness ** (5 / 3)) ** 0.5
        # In rough air the anchor is itself so far off that leaning on it costs more than a wrong sign.
        clearance = abs(self.prior.model.layout.defocus) / (_CLEAR_DEFOCUS * max(min(rms, rms**0.5), _CALMEST_RMS))
        doubt = max(0.0, 1 - clearance**2)
        return doubt, _OWN_HASTE * doubt**4 + (clearance < _BEYOND_DOUBT) * _LEAST_HASTE / max(rms, 1)

    def _own_share(self) -> float:
        return float(self.memory.kept ** self._signs(self.memory.weather.strength)[1])

    def _believable(self, alone: Normal, misfits: Misfits, misfit: float) -> bool:
        """Judge the frame as evaluated, and lower the trust if need be."""
        metric, memory = self._whole_fit.metric, self.memory
        lenslets = Misfits(misfits.mean, misfits.worst, misfits.scatter + _UNSTEPPED * misfits.mean)
        if self._frames > self._pardoned_at + _PROBATION and metric.trust.standing_out(lenslets) is not None:
            # The fault may be a wrong shape in the memory, and not stray light.
            self._pardoned_at, metric.trust.misfits[:] = self._frames, 0
            return False
        point, freedom = (
            memory.without_past(alone, self._gradient),
            _GATHERED ** (1 - self._signs(memory.weather.strength)[0]) * alone.freedom,
        )
        return not metric.trust.lowered(
            Evidence(point, memory.tilts(point[0]), freedom, metric.mean_share, misfit, lenslets)
        )

    def _step(self, spots: Spots, known: Singles) -> Fitted | None:
        """None if the past does not lead to this frame, or was trusted too far."""
        fit, memory, gradient = self._whole_fit, self.memory, self._gradient
        metric, (doubt, haste) = fit.metric, self._signs(memory.weather.strength)
        metric.weigh(spots)
        metric.evaluate(np.add(memory.expected, known, out=self._residual), gradient)
        misfits = metric.misfits(MISFIT_RATE, 1.0, self._residual if metric.linear else None)
        misfit = misfits.mean / (_UNSTEPPED * max(memory.weather.strength, 1))
        if misfit > metric.trust.most_misfit and not metric.linear:
            return None
        alone, self._frames = metric.factored(), self._frames + 1
        if (
            self._frames % _JUDGED_EVERY == 0
            and not metric.standing_in
            and not self._believable(alone, misfits, misfit)
        ):
            return None
        if haste:
            # A loop hides the wrong side of focus from the judge, so a model that has failed once is not asked again.
            heard = 0.0 if doubt and metric.trust.has_failed else _EVEN_WEIGHT if doubt > _GUESSING else 1.0
            if not heard and not metric.linear and self._drift.creeps(misfit, metric.trust.rung):
                metric.trust.step_down()
                return None
            if metric.leaning:
                # The shifts know their signs.
                self._of_shifts.fill(0)
                metric.shifts.add(self._residual, self._of_shifts)
            self._part_even(self._of_shifts if metric.leaning else self._nothing, heard, self._odd, self._heard)
            memory.owed.append(partial(memory.correct_anchor, *metric.for_memory(0.0, memory.weight), self._odd))
            memory.correct(*metric.for_memory(heard, memory.weight), self._heard)
        else:
            memory.correct(*metric.for_memory(1.0, memory.weight), gradient)
        memory.owed.append(partial(memory.learn, gradient, 1 / alone.tilt_stiffness, metric.pixels.noise_share))
        fitted = Fitted(memory.state + known, alone, misfits.mean)
        return fit.with_camera(fitted, alone) if fit.camera.loaded else fitted
