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
from ..reconstructor.judge import LAST_RUNG
from ..reconstructor.reconstructor import Reconstructor
from ..reconstructor.shortcut import Shortcut, states_of
from ..reconstructor.weighing import Factored, Weighing
from ..terms.shifts import ShiftTerm
from ..terms.spot_finder import Spots
from .fitted import Fitted
from .normals import Normals


class _Unsolved(Fitted):
    """A fit that took the shortcut. Its state is found only if a map or an error is asked for."""

    def __init__(self, solve: Callable[[], Singles], normal: Normal, inflation: float, modes_m: Floats) -> None:
        self._solve, self.normal, self.inflation, self.modes_m = solve, normal, inflation, modes_m
        self.misfit, self.trust = math.nan, 0.0

    @cached_property
    def state(self) -> Singles:  # type: ignore[override]
        return self._solve()[0]


class CentroidFit:
    """`PixelFit` with no trust in its model. The problem is then linear, one solve ends it, and nothing is judged."""

    def __init__(self, reconstructor: Reconstructor, normals: Normals) -> None:
        self.prior, self.shifts, self._normals = reconstructor.prior, ShiftTerm(reconstructor.shifts), normals
        self.shifts.weights[:], self._modes = 1, reconstructor.readout.mode_count
        self._start, self._residual, self._gradient, self._state, self._unused = aligned((5, state_size(self.prior)))
        self._solve = solver(self.prior, reconstructor.team)
        self._aim = Aim.plain(self._start, self._gradient, self._state, self._unused)
        self._weighing, self._unheard = Weighing(None, LAST_RUNG, None), b""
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
        self.shifts.weights[:], self._unheard = ~hidden, hidden.tobytes() if hidden.any() else b""

    def load(self, spots: Spots, camera_frame: Numbers | None) -> None:
        """Measure a frame's shifts. A camera adds nothing to centroids."""
        level = self.shifts.load(spots)
        if level != self._weighing.shift_level or self._unheard != self._weighing.unheard:
            self._weighing = self._normals.in_force(Weighing(None, LAST_RUNG, level, unheard=self._unheard))
            self._factored = self._normals.exactly(self._weighing)
        assert self._factored.gauge
        self.shifts.measure(self._factored.gauge)

    def miss(self, memory: Memory, known: Singles) -> float:
        """Compare the frame with the expected wavefront plus the mirror's."""
        self._gradient.fill(0)
        return self.shifts.add(np.add(memory.expected, known, out=self._residual), self._gradient)

    def accepts(self, miss: float, memory: Memory) -> bool:
        """A linear fit needs no good start."""
        return True

    def corrected(self, miss: float, memory: Memory, known: Singles) -> tuple[Fitted, Lesson]:
        """One step from what was expected."""
        weighing = self._normals.for_step(self._weighing._replace(weight=memory.weight))
        state = memory.corrected(self._normals.exactly(weighing).normal, weighing.weight, self._gradient)
        level, stiffness = self.shifts.gauge.level, self._factored.normal.tilt_stiffness
        return self._finished(state + known), Lesson(self._gradient, 1 / stiffness, level.photons / level.flux)

    def cold(self, known: Singles | None) -> tuple[Fitted, Lesson]:
        """Fit without the past. `known` is a part of the wavefront that the prior does not cover."""
        if (shortcut := self._factored.shortcut) and (fitted := self._by_shortcut(shortcut)):
            return fitted, self._no_lesson
        self._gradient.fill(0)
        self.shifts.add(self._start if known is None else known, self._gradient)
        self._solve(self._aim, self._factored.normal)
        return self._finished(self._state.copy() if known is None else self._state + known), self._no_lesson

    def _finished(self, state: Singles) -> Fitted:
        self.shifts.add(state, self._unused)
        inflation = _inflation_of(self.shifts.check_misses())
        return Fitted(state, self._factored.normal, math.nan, inflation=inflation, trust=0.0)

    def _by_shortcut(self, shortcut: Shortcut) -> Fitted | None:
        shifts, normal = self.shifts, self._factored.normal
        if not shortcut.multiply(shifts.measured, results := np.empty(shortcut.rows)):
            return None
        misses = results[self._modes :]
        if not (chi2 := float(misses.dot(misses))) < shortcut.most_chi2:
            return None
        solve = partial(states_of, self.prior, shifts.gauge, normal, shifts.measured[None].copy())
        return _Unsolved(solve, normal, _inflation_of(chi2 / shifts.lit), results[: self._modes])


def _inflation_of(chi2: float) -> float:
    """What no wavefront explains, as χ² for each lenslet, shows how noisy the shifts really are."""
    return math.sqrt(chi2) if chi2 > 1 else 1.0
