"""The sensor's part of a loop's error budget."""

from functools import cached_property

from ..bench.description import Bench
from ..model.loop_modes import LoopModes
from ..model.mirror_matrices import MirrorModel
from .estimate import Estimate
from .tracker import Turbulence


class ErrorBudget:
    """It may be used beside a running estimator, from another thread."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench

    @cached_property
    def _loop(self) -> LoopModes:
        return LoopModes.of(self._bench, MirrorModel.of(self._bench))

    def of(self, turbulence: Turbulence, estimate: Estimate) -> dict[str, object]:
        """The turbulence, what the mirror cannot make of it, and what a valid estimate misses of the rest."""
        assert estimate._posterior
        strength = (self._bench.pupil.diameter_m / turbulence.r0_m) ** (5 / 3)
        return turbulence._asdict() | {
            "fitting_rad2": self._loop.fitting_rad2 * strength,
            "noise_rad2": estimate._posterior.variance_of(self._loop.from_published),
        }
