"""The baseline: a minimum-variance reconstruction from the spots' shifts alone, under the full fit's prior."""

from ..arrays import Bools, Numbers
from ..kernels.normal import Normal, solve
from ..kernels.simd import aligned
from ..model.factor import factor, state_size
from ..model.flux_levels import Level
from ..model.prior import WavefrontPrior
from ..survey.conditions import Conditions
from ..terms.shifts import ShiftTerm
from ..terms.spot_finder import FlatSpots, Spots
from .estimate import Fitted

FAINT_LEVELS = 3
"""The lowest rungs of the flux ladder are too rare to be worth preparing."""


class CentroidFit:
    """The full fit with no trust in its model. The problem is then linear, and one solve ends it."""

    def __init__(self, prior: WavefrontPrior, conditions: Conditions, flat: FlatSpots) -> None:
        self.prior, self.shifts = prior, ShiftTerm(prior, conditions, flat)
        self.shifts.weights[:], self._hidden = 1, b""
        self._normals: dict[tuple[Level, float, bytes], Normal] = {}
        self._zero, self._gradient, self._state, self._unused = (aligned(state_size(prior)) for _ in range(4))

    def reset(self) -> None:
        """Centroids keep nothing from frame to frame."""

    def forget(self) -> None:
        """Nor do they learn anything."""

    def prepare(self) -> None:
        """Do now what a change of flux would otherwise stall on."""
        for level in self.shifts.levels[FAINT_LEVELS:]:
            self.normal(level)

    def normal(self, level: Level, weight: float = 1.0) -> Normal:
        """The factored normal equations at a flux, for data that count `weight` times."""
        shifts, key = self.shifts, (level, weight, self._hidden)
        if key not in self._normals:
            self._normals[key] = factor(
                self.prior,
                (shifts.key, key),
                lambda: shifts.curvature(level) * (weight * shifts.weights)[:, None, None],
            )
        return self._normals[key]

    def hide(self, hidden: Bools) -> None:
        """Fit without the lenslets that are true in `hidden`, from now on."""
        self.shifts.weights[:], self._hidden = ~hidden, hidden.tobytes() if hidden.any() else b""

    def run(self, spots: Spots, camera_frame: Numbers | None = None) -> Fitted:
        """The wavefront that moved the spots. A camera adds nothing to centroids."""
        shifts, gradient = self.shifts, self._gradient
        shifts.load(spots.finder, spots.flux)
        normal = self.normal(shifts.level)
        gradient.fill(0)
        shifts.add(self._zero, gradient)
        gradient *= -1
        solve(normal, gradient, self._state, self._unused)
        shifts.add(self._state, self._unused)
        # What no wavefront explains shows how noisy the shifts really are.
        inflation = max(1.0, shifts.check_misses()) ** 0.5
        return Fitted(self._state.copy(), normal, float("nan"), inflation=inflation, trust=0.0)
