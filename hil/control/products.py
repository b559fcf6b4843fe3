"""The three products of a frame: from the estimate and the mirror's shape to the loop's modes, and on to a command."""

import numpy as np

from ...wfs.arrays import Floats
from ...wfs.compiled.compiling import bind
from ...wfs.compiled.simd import aligned
from ...wfs.compiled.squeezed import multiply, squeezed
from ...wfs.compiled.team import spare_cores, team_of, wake
from ...wfs.model.loop_modes import LoopModes

_ENTRIES_PER_THREAD, _MOST_THREADS = 500_000, 8
"""Of the matrix to the actuators: a thread's share then takes several times as long as waking it."""


class LoopProducts:
    """Without `threads`, it uses as many as pay."""

    def __init__(self, loop: LoopModes, threads: int | None) -> None:
        self._team = team = team_of(
            threads or min(loop.to_command.size // _ENTRIES_PER_THREAD, _MOST_THREADS, spare_cores())
        )
        self.error_m = aligned(loop.from_published.shape[1])
        """[published mode], which the caller writes."""
        self._shape_m, self._amounts = aligned(len(loop.to_command)), aligned(len(loop))
        self._residual, self._made = np.zeros((2, len(loop)))
        self._foreseen: Floats | None = None
        from_published, from_command, to_command = map(squeezed, loop.small)
        self._analyse = bind(multiply, team, from_published, self.error_m, self._residual)
        self._foresee = bind(multiply, team, from_command, self._shape_m, self._made)
        self._command = bind(multiply, team, to_command, self._amounts, later=(self._made,))

    def analysed(self, shape_m: Floats) -> tuple[Floats, Floats]:
        """[loop mode]: the error, and what a shape [actuator] made of it. They hold until the next call."""
        self.foresee(shape_m)
        self._analyse()
        return self._residual, self._made

    def foresee(self, shape_m: Floats) -> None:
        """The part of that which needs no frame. A shape is known by its identity, and so must not change."""
        if self._team.members > 1:
            wake(self._team.members)
        if shape_m is not self._foreseen:
            self._shape_m[:] = self._foreseen = shape_m
            self._foresee()

    def command_m(self, amounts: Floats) -> Floats:
        """[actuator], for amounts of the loop's modes."""
        self._amounts[:] = amounts
        self._command(command := np.empty(len(self._shape_m)))
        return command
