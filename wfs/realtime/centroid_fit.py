"""The baseline: a minimum-variance reconstruction from the spots' shifts alone, under the full fit's prior."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Numbers, Singles
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..compiled.squeezed import in_bands, multiply, squeeze, squeezed
from ..compiled.team import ALONE
from ..kernels.normal import Aim, Normal
from ..model.factor import apply_inverse, factor, solver, state_size
from ..model.flux_levels import Level
from ..model.prior import WavefrontPrior
from ..survey.conditions import Conditions
from ..terms.shifts import ShiftTerm
from ..terms.spot_finder import FlatSpots, Spots
from .estimate import Fitted
from .normals import Means
from .readout import Readout

FAINT_LEVELS = 3
"""The lowest rungs of the flux ladder are too rare to be worth preparing."""


_FEW_LENSLETS = 200
"""Up to here, one dense matrix from the shifts to the modes is small, and quicker than the sparse solve."""


class _Shortcut(NamedTuple):
    """The whole fit at one flux, as a matrix."""

    multiply: Callable[[Floats], bool]
    """Gives the published modes, and then the misses."""
    rows: int
    most_chi2: float


class _Unsolved(Fitted):
    """A fit that took the shortcut. Its state is found only if a map or an error is asked for."""

    def __init__(self, solve: Callable[[], Singles], normal: Normal, inflation: float, modes_m: Floats) -> None:
        self._solve, self.normal, self.inflation, self.modes_m = solve, normal, inflation, modes_m
        self.misfit, self.trust = math.nan, 0.0

    @cached_property
    def state(self) -> Singles:  # type: ignore[override]
        return self._solve()


class CentroidFit:
    """The full fit with no trust in its model. The problem is then linear, and one solve ends it."""

    def __init__(
        self, prior: WavefrontPrior, conditions: Conditions, flat: FlatSpots, readout: Readout, means: Means
    ) -> None:
        self.prior, self.shifts = prior, ShiftTerm(prior, conditions, flat, *means)
        self.shifts.weights[:], self._hidden, self._readout, self._chores = 1, b"", readout, means.chores
        self._normals: dict[tuple[Level, float, bytes], Normal] = {}
        self._shortcuts: dict[Level, _Shortcut] = {}
        self._few, self._modes = len(prior.model.layout) <= _FEW_LENSLETS, readout.mode_count
        self._zero, self._gradient, self._state, self._unused = (aligned(state_size(prior)) for _ in range(4))
        self._solve = solver(prior, means.team)
        self._aim = Aim.plain(self._zero, self._gradient, self._state, self._unused)

    def reset(self) -> None:
        """Centroids keep nothing from frame to frame."""

    def forget(self) -> None:
        """Nor do they learn anything."""

    def prepare(self, every_flux: bool) -> None:
        """Do now what a change of flux would otherwise stall on."""
        for level in self.shifts.levels[FAINT_LEVELS:] if every_flux else [self.shifts.level]:
            self._normal(level, 1.0)

    def _normal(self, level: Level, weight: float) -> Normal | None:
        shifts, key, weights = self.shifts, (level, weight, self._hidden), weight * self.shifts.weights

        def work() -> Normal:
            return factor(self.prior, (shifts.key, key), lambda: shifts.curvature(level) * weights[:, None, None])

        return self._chores.fill(self._normals, key, work) if self._normals else self._normals.setdefault(key, work())

    def load(self, spots: Spots) -> Normal:
        """Measure a frame's shifts. Returns their normal equations: in a hurry, at the nearest flux that has some."""
        shifts = self.shifts
        shifts.load(spots.finder, spots.flux)
        if normal := self._normals.get((shifts.level, 1.0, self._hidden)) or self._normal(shifts.level, 1.0):
            return normal
        ready = [key for key in list(self._normals) if key[1:] == (1.0, self._hidden)]
        nearest = min(ready, key=lambda key: abs(math.log(key[0].flux / shifts.level.flux)))
        shifts.load(spots.finder, spots.flux, nearest[0])
        return self._normals[nearest]

    def for_memory(self, weight: float) -> tuple[Normal, float]:
        """The same for data that count `weight` times; or for the weight that comes with them, in a hurry."""
        level = self.shifts.level
        if normal := self._normals.get((level, weight, self._hidden)) or self._normal(level, weight):
            return normal, weight
        return self._normals[level, 1.0, self._hidden], 1.0

    def hide(self, hidden: Bools) -> None:
        """Fit without the lenslets that are true in `hidden`, from now on."""
        self.shifts.weights[:], self._hidden = ~hidden, hidden.tobytes() if hidden.any() else b""

    def run(self, spots: Spots, camera_frame: Numbers | None = None) -> Fitted:
        """The wavefront that moved the spots. A camera adds nothing to centroids."""
        shifts, normal = self.shifts, self.load(spots)
        if self._few and not self._hidden and (fitted := self._by_shortcut(shifts.level, normal)):
            return fitted
        self._gradient.fill(0)
        shifts.add(self._zero, self._gradient)
        self._solve(self._aim, normal)
        shifts.add(self._state, self._unused)
        return Fitted(self._state.copy(), normal, math.nan, inflation=inflation_of(shifts.check_misses()), trust=0.0)

    def _by_shortcut(self, level: Level, normal: Normal) -> Fitted | None:
        shortcut = self._shortcuts.get(level) or self._chores.fill(
            self._shortcuts, level, lambda: self._shortcut(level, normal)
        )
        if shortcut is None or not shortcut.multiply(results := np.empty(shortcut.rows)):
            return None
        misses, measured = results[self._modes :], self.shifts.measured.copy()
        if not (chi2 := float(misses.dot(misses))) < shortcut.most_chi2:
            return None
        return _Unsolved(
            lambda: self._states(level, normal, measured[None])[0],
            normal,
            inflation_of(chi2 / self.shifts.lit),
            results[: self._modes],
        )

    def _states(self, level: Level, normal: Normal, measured: Singles) -> Singles:
        """[row, state] for rows of measured shifts."""
        response, model = self.shifts.gauge(level).response, self.prior.model
        pulls = np.einsum("jam,raj->rjm", response, measured.reshape(len(measured), 2, -1)[..., : len(response)])
        states = apply_inverse(normal, model.flatten(pulls))
        return aligned(np.pad(states, ((0, 0), (0, len(self._state) - states.shape[1]))))

    def _shortcut(self, level: Level, normal: Normal) -> _Shortcut:
        shifts, model, response = self.shifts, self.prior.model, self.shifts.gauge(level).response
        units = np.eye(len(shifts.measured), dtype=np.float32)
        states = self._states(level, normal, units)
        fitted = np.einsum("jam,rjm->raj", response, np.array([model.unflatten(state) for state in states]))
        misses = fitted - units.reshape(len(units), 2, -1)[..., : len(response)]
        matrix = np.hstack([self._readout.of_states(states), misses.reshape(len(units), -1)]).T
        whole = squeezed(squeeze(in_bands(matrix), np.ones(len(units)), tolerance=0))
        product = bind(multiply, ALONE, whole, shifts.measured, later=(np.empty(1),))
        return _Shortcut(product, len(matrix), shifts.surely_explained(level))


def inflation_of(chi2: float) -> float:
    """What no wavefront explains, as χ² for each lenslet, shows how noisy the shifts really are."""
    return math.sqrt(chi2) if chi2 > 1 else 1.0
