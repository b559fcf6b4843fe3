"""What fits have revealed of the model's errors: the rung of trust, and the lenslets that are left out."""

import math

import numpy as np

from ..arrays import Bools
from ..reconstructor.judge import LAST_RUNG, Evidence, Judge
from ..terms.point import Misfits

MISFIT_RATE = 0.1
"""In real time, a lenslet must stand out for about ten frames before it loses its trust."""
_MOST_SPOILT = 0.1
"""Of the pupil. If more stands out, the model is at fault."""
_FIRST_PATIENCE, _LONGEST_PATIENCE = 16, 4096
"""Frames before more trust is tried."""
_JUDGED_EVERY = 4
"""Frames of a loop; a judgement costs a solve."""
_PROBATION = 200
"""Frames of a loop in which a lenslet that stands out again is blamed."""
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


class Trust:
    """With `remembers`, what one frame reveals holds for the next ones too, and is tested ever more rarely."""

    def __init__(self, judge: Judge, remembers: bool) -> None:
        self._judge, self._remembers = judge, remembers
        self._hidden, self._spoilt = np.zeros((2, len(judge.weights)), bool)
        self._frozen, self.unheard = False, b""
        """Identifies the lenslets that have no weight at all."""
        self.rung = self._last_rung = 0
        self.misfits = np.zeros(len(judge.weights))
        """[lenslet]: running means."""
        self._strain = self._share = 1.0
        self._calm_frames, self._patience, self._on_trial = 0, _FIRST_PATIENCE, False
        self._steps, self._pardoned_at, self._drift = 0, -_PROBATION, _Drift()

    def hide(self, hidden: Bools) -> None:
        """Give no weight to the lenslets that are true in `hidden`. Meanwhile the rest keep their trust."""
        self._hidden, self._frozen = hidden, bool(hidden.any())
        self._spoil(self._spoilt)

    def _spoil(self, spoilt: Bools) -> None:
        self._spoilt, unheard = spoilt, spoilt | self._hidden
        self.unheard, self.misfits[unheard] = unheard.tobytes() if unheard.any() else b"", 0

    def forget(self) -> None:
        """Drop what fits have revealed."""
        if self._frozen:
            return
        self.rung, self.misfits[:] = 0, 0
        if self.unheard:
            self._spoil(np.zeros_like(self._spoilt))

    def begin(self, idle: bool) -> None:
        """Before each frame. While `idle`, the present trust has not been put to the test yet."""
        self._last_rung = self.rung
        if self._frozen or idle:
            return
        if not self._remembers:
            self.forget()
        elif self._calm_frames >= self._patience:
            self._calm_frames, self._on_trial = 0, bool(self.rung or self._spoilt.any())
            self._patience = self._patience if self._on_trial else _FIRST_PATIENCE
            if self.rung:
                self.rung -= 1
            elif self._on_trial:
                self._spoil(np.zeros_like(self._spoilt))
        self._calm_frames += 1

    def lowered(self, evidence: Evidence) -> bool:
        """Judge a fit. True if it was trusted too far, and must be done again."""
        if self._frozen or not (self._found_spoilt(evidence.lenslets) or self._found_strained(evidence)):
            return False
        self._note_failure()
        return True

    def is_shocked(self, evidence: Evidence) -> bool:
        """Whether a step from the memory would cost much trust. One step is too rough to show that; a cold fit must."""
        return self._judge.verdict(evidence, self.rung)[0] > self.rung + 1

    def judgement_due(self) -> bool:
        """For each frame that steps from its memory."""
        self._steps += 1
        return self._steps % _JUDGED_EVERY == 0

    def pardons(self, lenslets: Misfits) -> bool:
        """Whether a lenslet of a loop stands out for the first time: its fault may be a wrong shape in the memory."""
        if self._steps <= self._pardoned_at + _PROBATION or self._judge.standing_out(lenslets, self.misfits) is None:
            return False
        self._pardoned_at, self.misfits[:] = self._steps, 0
        return True

    def lowered_by_creep(self, misfit: float) -> bool:
        """For a fault that no single fit shows."""
        if not self._drift.creeps(misfit, self.rung):
            return False
        self.rung = min(self.rung + 1, LAST_RUNG)
        self._note_failure()
        return True

    def _note_failure(self) -> None:
        self._patience = min(self._patience * (4 if self._on_trial else 1), _LONGEST_PATIENCE)
        self._calm_frames, self._on_trial = 0, False

    def _found_spoilt(self, misfits: Misfits) -> bool:
        """A lenslet whose misfit stands out has light that is not its own, which spoils its shift as well."""
        worst = self._judge.standing_out(misfits, self.misfits)
        if worst is None or self._judge.weights @ (self._spoilt | worst) > _MOST_SPOILT:
            return False
        self._spoil(self._spoilt | worst)
        return True

    def _found_strained(self, evidence: Evidence) -> bool:
        before, self._share = self.rung, evidence.share
        self.rung, self._strain = self._judge.verdict(evidence, before)
        return self.rung > before

    @property
    def raised(self) -> bool:
        """Whether this frame is the first with more trust than the last."""
        return self.rung < self._last_rung

    @property
    def has_failed(self) -> bool:
        """Whether more trust was tried and had to be taken back, and has not proved itself since."""
        return self._patience > _FIRST_PATIENCE

    @property
    def surprised(self) -> bool:
        """Whether this frame has cost much trust, as it does when the conditions change."""
        return self.rung > self._last_rung + 1

    def inflation(self, noise_share: float) -> float:
        """How much larger the errors of the last fit are than the normal equations say."""
        return self._judge.inflation(self._strain, self._share, noise_share)

    @property
    def warning(self) -> str:
        """For users, if the model's errors cost much of the gain."""
        if (warning := self._judge.warnings[self.rung]) or not self.unheard:
            return warning
        count = np.count_nonzero(self._spoilt)
        return f"{count} of the lenslets had light that is not their own, and were left out" if count else ""
