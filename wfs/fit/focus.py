"""Following the sensor's own focus.

A change of it gives every lenslet the same curvature. A wavefront does that only by chance, and hidden lenslets cannot
show it, since it leaves no steps between neighbours. So it is taken out of the wavefront and put into the model.
"""

import numpy as np

from ..arrays import Floats, Singles
from ..compiled.simd import aligned
from ..kernels.neighbourhoods import QUADRATIC
from ..model.factor import state_size
from ..model.prior import WavefrontPrior
from ..reconstructor.weighing import AS_MODELLED

_LEAST_RAD2, _OF_TURBULENCE, _BY_CHANCE = 0.012, 0.004, 0.6
"""The shared curvature that is surely the sensor's: beyond what unfitted modes mimic, and beyond chance among the
lenslets. The last two are for each unit of the prior's variance."""
_CREEP = 0.02
"""Of a smaller one, at each judgement of a loop. Chance has averaged away in that time."""
_STEP_RAD = 0.1
"""A smaller change leaves the curvature of the metric near enough."""
_NOTABLE_RAD = 0.15


class Focus:
    """`offset` is a state that the lenslets see beside the wavefront."""

    def __init__(self, prior: WavefrontPrior) -> None:
        model, variance = prior.model, prior.roughness ** (5 / 3)
        self._shared = prior.common_modes[: len(AS_MODELLED), : QUADRATIC.stop * model.padded_count]
        self._most = _LEAST_RAD2 + variance * (_OF_TURBULENCE + _BY_CHANCE / model.layout.shares.sum())
        # In focus, a change looks the same on both sides. An unknown blur takes it up by itself.
        self._followed = not model.layout.in_focus and model.layout.bench.source.kind == "point"
        self._described, bowl = model.layout.defocus, model.basis.bowl[QUADRATIC]
        self._to_defocus, self.offset = bowl / (bowl @ bowl), aligned(state_size(prior))
        self._by_lenslet = model.unflatten(self.offset)[:, QUADRATIC]
        self._amounts: Floats = np.zeros(len(AS_MODELLED))
        self.moved, self.refocus = False, AS_MODELLED
        """Whether the offset is more than zero; and its amounts, in steps."""

    @property
    def defocus(self) -> float:
        """As `Layout.defocus`, with the change."""
        return float(self._described + self._to_defocus @ self._amounts)

    def forget(self) -> None:
        """Back to the model's own."""
        if self.moved:
            self._move(-self._amounts)

    def _move(self, change: Floats) -> None:
        self._by_lenslet[:] = self._amounts = self._amounts + change
        self.moved = bool(self._amounts.any())
        if not self.moved or abs(self._amounts - self.refocus).max() > _STEP_RAD:
            x, xy, y = (np.round(self._amounts / _STEP_RAD) * _STEP_RAD + 0.0).tolist()
            self.refocus = x, xy, y

    def follows(self, state: Singles, creeping: bool) -> bool:
        """Take over what the lenslets of a fitted state share. True if that was so much that the fit is wrong."""
        if not self._followed:
            return False
        shared = self._shared @ state[: self._shared.shape[1]]
        if (sure := bool(shared @ shared > self._most)) or creeping:
            self._move(shared if sure else _CREEP * shared)
        return sure

    @property
    def warning(self) -> str:
        """If it has moved much. The distance, and with it every slope, may have changed too."""
        if not self.moved or (change := float(np.linalg.norm(self._amounts))) < _NOTABLE_RAD:
            return ""
        return (
            f"the spots' focus or blur is {change:.1f} rad from the model's, so the scale may be off; calibrate again"
        )
