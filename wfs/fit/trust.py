"""The weight that the pixels have earned, by how well they predict the shifts of hidden lenslets."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..reconstructor.weighing import NO_TRUST, TRUSTS

_JUDGED_EVERY = 8
"""Frames, once as many have been judged. A judgement costs about as much as a frame."""
_REMEMBERED = 6
"""Judgements. A miss that grows outweighs the earlier ones at once."""
_INDEPENDENT = 0.5
"""Of the hidden lenslets, whose misses share their neighbours' errors."""
_SURE, _SURER = 1.5, 0.5
"""The logarithm of the odds that a change of trust needs, and more for each further step."""
_NOTABLE = 0.03
"""Of the miss. A smaller gain is not worth a factorisation, however sure it is."""
_NEGLIGIBLE = 0.01
"""Of the miss that is expected of centroids. Predictions this good are equally good."""
_BOASTING, _SMOOTH = (1.3, 1.6, 1.6), 0.3
"""[trust]: pixels that miss by this many times what their weight claims have too much of it. Beside shifts they can do
less harm. A wavefront that is smoother than the second, as a share of the prior, is no reason to claim more."""
_WILD = 12.0
"""Times the median miss, which chance gives one lenslet in thousands. A glint must not decide."""
_FIRST_PATIENCE, _LONGEST_PATIENCE = 16, 4096
"""Frames before a trust that has fallen may rise."""
_MOST_UNDONE = 1.0
"""Of the even modes that the shifts imply: halfway between none, and the double that the wrong side of focus takes."""
_USUAL_MISSES = 6
"""Until there are many more, error bars stay near what the model itself expects of wavefronts this rough."""


class Predictions(NamedTuple):
    """What one frame shows of every trust."""

    misses: Floats
    """[trust, hidden lenslet], squared."""
    expected: Floats
    """[trust]: their means under a right model."""
    foreseen: float
    """The χ² of the even modes that the state has."""
    undone: float
    """How much of that the pixels would take away. From the other side of focus it is about twice as much."""


def mean_misses(misses: Floats) -> Floats:
    """Over the last axis, without the wild ones' excess."""
    return np.minimum(misses, _WILD * np.median(misses, axis=-1, keepdims=True)).mean(axis=-1) + 1e-12


def variance_ratio(missed: float, expected: float, count: float, usual: float) -> float:
    """Real errors over the model's, in variance, after `count` hidden lenslets. Without any it is the `usual` one."""
    return float((missed / expected) ** (count / (count + _USUAL_MISSES)) * usual ** (1 / (1 + count / _USUAL_MISSES)))


class Trust:
    """With `remembers`, what one frame shows holds for the next ones too."""

    def __init__(self, remembers: bool) -> None:
        self._remembers, self.value, self._last, self._first = remembers, 1.0, 1.0, 1.0
        self.forget()

    def forget(self) -> None:
        """Drop what predictions have shown."""
        self._misses: Floats = np.zeros(len(TRUSTS))
        self._expected: Floats = np.ones(len(TRUSTS))
        self._before: tuple[Floats, int] = self._misses, 0
        self._hidden = self._judged = self._waited = self._barred_for = 0
        self._ceiling, self._patience, self._has_risen = 1.0, _FIRST_PATIENCE, False
        self._foreseen = self._undone = 0.0
        self._at_fault = False

    def begin(self, first: float) -> None:
        """Before each frame. Until one has been judged, the trust is the `first`."""
        if not self._remembers:
            self.forget()
        self.value = self._last = self.value if self._judged else first
        self._first = first
        self._before, self._waited, self._barred_for = (
            (self._misses, self._judged),
            self._waited + 1,
            self._barred_for - 1,
        )
        if self._barred_for < 0:
            # One frame alone is too little to overrule what the flat frame shows of the model.
            self._ceiling = 1.0 if self._judged > 1 else first

    @property
    def due(self) -> bool:
        """Whether this frame is to be judged."""
        return not 0 < self._waited < _JUDGED_EVERY or self._before[1] < _JUDGED_EVERY

    def withdraw(self, wholly: bool) -> None:
        """For a frame that the model does not explain at all; or one that it strains, where none can be hidden."""
        self._fall(TRUSTS[-1 if wholly else min(TRUSTS.index(self.value) + 1, len(TRUSTS) - 1)])
        self._judged, self._at_fault = max(self._judged, 1), True

    def _fall(self, trust: float) -> None:
        """A fit with less trust cannot see all that made this one fail, least of all in a loop that fed its errors."""
        if self._has_risen:
            self._patience, self._has_risen = min(4 * self._patience, _LONGEST_PATIENCE), False
        self.value, self._ceiling, self._barred_for = trust, trust, self._patience

    def judge(self, found: Predictions, in_loop: bool, strain: float) -> None:
        """Take in a frame. A second fit of it replaces the first. `strain` is as `Judge.strain` gives it."""
        (before, judged), now = self._before, TRUSTS.index(self.value)
        self._judged, self._waited, self._expected = judged + 1, 0, found.expected
        count = min(self._judged, _REMEMBERED)
        self._misses = before + (mean_misses(found.misses) - before) / count
        self._hidden = count * found.misses.shape[1]
        odds = self._odds(now, strain)
        if self.value == NO_TRUST:
            # Only now is the state free of the pixels' own guesses, and can put their signs to the test.
            self._foreseen += (found.foreseen - self._foreseen) / _REMEMBERED
            self._undone += (found.undone - self._undone) / _REMEMBERED
        if (best := TRUSTS[int(odds.argmax())]) < self.value:
            # On a smooth wavefront even a right model has nothing to add.
            self._at_fault |= strain > 1 or bool(self._misses[now] > _SMOOTH * self._expected[now])
            # A loop would feed the even modes of the wrong side of focus, however little they count.
            self._fall(NO_TRUST if in_loop and best < TRUSTS[1] else best)
        elif best > self.value and not self._wrong_side:
            # It is tried on the next fit before that is used.
            self.value, self._has_risen, self._waited = best, True, _JUDGED_EVERY
        elif -self._barred_for > _LONGEST_PATIENCE:
            self._patience, self._has_risen = _FIRST_PATIENCE, False

    def _odds(self, now: int, strain: float) -> Floats:
        """[trust]: the logarithm of the odds that it is better than the present one."""
        misses, places, count = self._misses + _NEGLIGIBLE, np.arange(len(TRUSTS)), _INDEPENDENT * self._hidden
        gains, first = np.log(misses[now] / misses), TRUSTS.index(self._first)
        odds = count * (gains - _NOTABLE) - _SURE - _SURER * (abs(places - now) - 1)
        # Among equals, the one that the flat frame suggests wins.
        odds = np.where(abs(places - first) < abs(now - first), count * gains - _SURER, odds)
        if now + 1 < len(TRUSTS):
            # Other trusts are judged near this fit, and share its false minima. So its own claims are tested too.
            claimed = self._expected[now] * max(misses[-1] / self._expected[-1], _SMOOTH)
            odds[now + 1] = max(odds[now + 1], count * math.log(misses[now] / (_BOASTING[now] * claimed)) - _SURE)
            odds[now + 1] = math.inf if strain > 1 and odds[now + 1 :].max() <= 0 else odds[now + 1]
        odds[now], odds[np.greater(TRUSTS, self._ceiling)] = 0, -math.inf
        if strain > 1:
            odds[:now] = -math.inf
        return odds

    @property
    def _wrong_side(self) -> bool:
        return self._undone > _MOST_UNDONE * self._foreseen > 0

    def variance_ratio(self, usual: float) -> float:
        """Of the fit's real errors to those that its model expects. It is the `usual` one if nothing has shown it."""
        now = TRUSTS.index(self.value)
        return variance_ratio(self._misses[now], self._expected[now], self._hidden, usual)

    @property
    def surprised(self) -> bool:
        """Whether this frame has cost much trust, as it does when the conditions change."""
        return TRUSTS.index(self.value) > TRUSTS.index(self._last) + 1

    @property
    def warning(self) -> str:
        """For users, if the model's errors cost much of the gain."""
        if not self._at_fault and self._first == 1:
            return ""
        if self.value == NO_TRUST:
            side = "; they seem to be on the other side of focus" * self._wrong_side
            return f"the model explains the spots badly, so centroids were used{side}"
        # A fit of few steps gains from some shifts even under a right model.
        in_part = self.value < TRUSTS[1] or max(self.value, self._first) < 1
        return "the model explains the spots only in part, so centroids were used as well" * in_part
