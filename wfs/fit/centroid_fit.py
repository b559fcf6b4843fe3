"""The baseline: a minimum-variance reconstruction from the spots' shifts alone, under the full fit's prior."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..arrays import Bools, Floats, Numbers, Singles
from ..compiled.simd import aligned
from ..kernels.normal import Aim, Normal
from ..memory.wavefront_memory import Lesson, Memory
from ..model.factor import solver, state_size
from ..model.flux_levels import Level
from ..reconstructor.reconstructor import Reconstructor
from ..reconstructor.shortcut import Shortcut, states_of
from ..reconstructor.weighing import NO_TRUST, Factored, Weighing
from ..terms.shifts import ShiftTerm
from ..terms.spot_finder import Spots
from .fitted import Fitted
from .normals import Normals
from .strength import Strength
from .trust import mean_misses, variance_ratio


class _Unsolved(Fitted):
    """A fit that took the shortcut. Its state is found only if a map or an error is asked for."""

    def __init__(self, solve: Callable[[], Singles], normal: Normal, modes_m: Floats) -> None:
        self._solve, self.normal, self.modes_m = solve, normal, modes_m
        self.misfit, self.trust = math.nan, 0.0

    @cached_property
    def state(self) -> Singles:  # type: ignore[override]
        return self._solve()[0]


class CentroidFit:
    """`PixelFit` with no trust in its model. The problem is then linear, one solve ends it, and nothing is judged."""

    def __init__(self, reconstructor: Reconstructor, normals: Normals) -> None:
        self.prior, self.shifts, self._normals = reconstructor.prior, ShiftTerm(reconstructor.shifts), normals
        self._modes = reconstructor.readout.mode_count
        self._start, self._residual, self._gradient, self._state, self._unused = aligned((5, state_size(self.prior)))
        self._solve = solver(self.prior, reconstructor.team)
        self._aim = Aim.plain(self._start, self._gradient, self._state, self._unused)
        self._weighing, self._unheard = Weighing(None, NO_TRUST, None), b""
        self._reconstructor, self._strength = reconstructor, Strength(self.prior)
        self._heard: Floats = np.ones(len(self.shifts.weights))
        self._tilts, self._tilt_per_px = aligned(self.shifts.measured.shape), aligned(self.prior.model.tilt_per_px)
        self._asked = self._weighing
        self._spots: Spots
        self._factored: Factored
        self._no_lesson = Lesson(self._gradient, 0.0, 1.0)

    @property
    def level(self) -> object:
        """Of the last frame's flux."""
        return self._weighing.shift_level

    def interrupt(self) -> None:
        """Centroids keep nothing from frame to frame."""

    def inherit(self, elder: "CentroidFit") -> None:
        """What must outlast a change of conditions."""
        self.shifts.inherit(elder.shifts)

    def hide(self, hidden: Bools) -> None:
        """Fit without the lenslets that are true in `hidden`, from now on."""
        self._heard, self._unheard = 1.0 - hidden, hidden.tobytes() if hidden.any() else b""

    def load(self, spots: Spots, camera_frame: Numbers | None) -> None:
        """Measure a frame's shifts. A camera adds nothing to centroids."""
        self._spots = spots
        self._weigh(self.shifts.load(spots, self._asked.weight), self._asked.weight)
        assert self._factored.gauge
        self.shifts.measure(self._factored.gauge)

    def _weigh(self, level: Level | None, weight: float) -> None:
        asked = self._asked
        if (level, weight, self._unheard) != (
            asked.shift_level,
            asked.weight,
            asked.unheard,
        ) or asked is not self._weighing:
            self._asked = asked = Weighing(None, NO_TRUST, level, weight=weight, unheard=self._unheard)
            self._weighing = self._normals.in_force(asked)
            self._factored = self._normals.exactly(self._weighing)
            self.shifts.weights[:] = self._weighing.weight * self._heard

    def _reweigh(self, weight: float) -> None:
        """The taper may change with the prior."""
        if weight != self._asked.weight:
            self._weigh(self.shifts.load(self._spots, weight), weight)
            assert self._factored.gauge
            self.shifts.measure(self._factored.gauge)

    def miss(self, memory: Memory, known: Singles) -> float:
        """Compare the frame with the expected wavefront plus the mirror's."""
        self._reweigh(1.0)
        self._gradient.fill(0)
        return self.shifts.add(np.add(memory.expected, known, out=self._residual), self._gradient)

    def accepts(self, miss: float, memory: Memory, known: Singles) -> bool:
        """A linear fit needs no good start."""
        return True

    def corrected(self, miss: float, memory: Memory, known: Singles) -> tuple[Fitted, Lesson]:
        """One step from what was expected."""
        weighing = self._normals.for_step(self._weighing._replace(weight=memory.weight))
        state = memory.corrected(self._normals.exactly(weighing).normal, weighing.weight, self._gradient)
        level, stiffness = self.shifts.gauge.level, self._factored.normal.tilt_stiffness
        return self._judged(self._checked(state + known), known), Lesson(
            self._gradient, 1 / stiffness, level.photons / level.flux
        )

    def cold(self, known: Singles | None) -> tuple[Fitted, Lesson]:
        """Fit without the past. `known` is a part of the wavefront that the prior does not cover."""
        strength, level = self._strength, self.shifts.gauge.level
        if known is None and not self._unheard:
            np.matmul(self._tilt_per_px, self.shifts.padded_px, out=self._tilts)
            strength.see_tilts(self._tilts, self._spots.flux, level.photons / level.flux)
        self._reweigh(strength.weight if known is None else 1.0)
        if not ((shortcut := self._factored.shortcut) and (fitted := self._by_shortcut(shortcut))):
            self._gradient.fill(0)
            self.shifts.add(self._start if known is None else known, self._gradient)
            self._solve(self._aim, self._factored.normal)
            fitted = self._checked(self._state.copy() if known is None else self._state + known)
        return self._judged(fitted, known), self._no_lesson

    def _checked(self, state: Singles) -> Fitted:
        self.shifts.add(state, self._unused)
        self.shifts.check_misses(self._weighing.weight)
        return Fitted(state, self._factored.normal, math.nan, trust=0.0)

    def _by_shortcut(self, shortcut: Shortcut) -> Fitted | None:
        measured, normal = self.shifts.measured.ravel(), self._factored.normal
        if not shortcut.multiply(measured, results := np.empty(shortcut.rows)):
            return None
        misses = results[self._modes :]
        if not misses.dot(misses) < shortcut.most_chi2:
            return None
        solve = partial(states_of, self.prior, self.shifts.gauge, normal, self._weighing.weight, measured[None].copy())
        return _Unsolved(solve, normal, results[: self._modes])

    def _judged(self, fitted: Fitted, known: Singles | None) -> Fitted:
        if known is None:
            measured, usual = self.shifts.measured.copy(), self._strength.share
        else:
            self.shifts.add(known, self._unused)
            measured, usual = -self.shifts.misses, 1.0
        fitted.weighing = self._weighing
        fitted.shown_inflation = partial(_inflation, self._reconstructor, self._weighing, measured, usual)
        return fitted


def _inflation(reconstructor: Reconstructor, weighing: Weighing, measured: Singles, usual: float) -> float:
    """As the misses of hidden lenslets show it."""
    if stencils := reconstructor.stencils(weighing):
        missed = float(mean_misses(stencils.misses(measured))[0])
        usual = variance_ratio(missed, stencils.expected[0], len(stencils.hidden), usual)
    return math.sqrt(weighing.weight * usual)
