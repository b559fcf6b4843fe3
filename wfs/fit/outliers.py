"""The lenslets that have no weight: those with light that is not their own, and those that a check hides."""

import numpy as np

from ..arrays import Bools
from ..reconstructor.judge import Judge
from ..terms.point import Misfits

MISFIT_RATE = 0.1
"""In real time, a lenslet must stand out for about ten frames before it is left out."""
_MOST_SPOILT = 0.1
"""Of the pupil. If more stands out, the model is at fault."""
_FIRST_PATIENCE, _LONGEST_PATIENCE = 16, 4096
"""Frames before they are heard again."""
_PROBATION = 200
"""Frames of a loop in which a lenslet that stands out again is blamed."""


class Outliers:
    """With `remembers`, a lenslet stays out for the next frames too, and is tried ever more rarely."""

    def __init__(self, judge: Judge, remembers: bool) -> None:
        self._judge, self._remembers = judge, remembers
        self._hidden, self._spoilt = np.zeros((2, len(judge.weights)), bool)
        self.hiding, self.unheard = False, b""
        """Identifies them."""
        self.misfits = np.zeros(len(judge.weights))
        """[lenslet]: running means."""
        self._frames, self._since, self._patience, self._pardoned_at = 0, 0, _FIRST_PATIENCE, -_PROBATION

    def hide(self, hidden: Bools) -> None:
        """Give no weight to the lenslets that are true in `hidden`. Meanwhile no others are found."""
        self._hidden, self.hiding = hidden, bool(hidden.any())
        self._spoil(self._spoilt)

    def _spoil(self, spoilt: Bools) -> None:
        self._spoilt, self._since, unheard = spoilt, self._frames, spoilt | self._hidden
        self.unheard, self.misfits[unheard] = unheard.tobytes() if unheard.any() else b"", 0

    def forget(self) -> None:
        """Hear all that are not hidden."""
        self.misfits[:], self._patience = 0, _FIRST_PATIENCE
        if self.unheard:
            self._spoil(np.zeros_like(self._spoilt))

    def begin(self) -> None:
        """Before each frame, unless some are hidden."""
        self._frames += 1
        if not self._remembers:
            self.forget()
        elif self._frames - self._since > self._patience:
            self._patience = min(4 * self._patience, _LONGEST_PATIENCE) if self.unheard else _FIRST_PATIENCE
            self._spoil(np.zeros_like(self._spoilt))

    def pardons(self, lenslets: Misfits) -> bool:
        """Whether a lenslet of a loop stands out for the first time: its fault may be a wrong shape in the memory."""
        if self._frames <= self._pardoned_at + _PROBATION or self._judge.standing_out(lenslets, self.misfits) is None:
            return False
        self._pardoned_at, self.misfits[:] = self._frames, 0
        return True

    def found(self, lenslets: Misfits) -> bool:
        """Whether more are left out now. Light that is not a lenslet's own spoils its shift as well."""
        worst = self._judge.standing_out(lenslets, self.misfits)
        if worst is None or self._judge.weights @ (self._spoilt | worst) > _MOST_SPOILT:
            return False
        self._spoil(self._spoilt | worst)
        return True

    @property
    def warning(self) -> str:
        """For users."""
        count = np.count_nonzero(self._spoilt) if self.unheard else 0
        return f"{count} of the lenslets had light that is not their own, and were left out" if count else ""
