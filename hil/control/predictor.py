"""Predicting each mode's disturbance over the loop's delay, with filters that are fitted as the loop runs.

A filter adds to the newest value a weighted sum of how the past ones differ from it, so it follows a constant exactly.
Least squares then finds what smoothing, extrapolation and resonance each mode needs: a vibration is one more pattern.
"""

import numpy as np

from ...wfs.arrays import Floats
from ...wfs.bench.description import MAX_DELAY_FRAMES
from ...wfs.compiled.compiling import bind
from .filters import FORGETTING, LAGS, advance, learn, make_filters

_ROWS = MAX_DELAY_FRAMES + 16
_LONGEST_GAP = 4
"""Frames that may be bridged by a straight line."""


class Predictor:
    """Values are [mode], in float64."""

    def __init__(self, modes: int) -> None:
        self._filters = filters = make_filters(modes, _ROWS)
        self._ahead = np.zeros(modes)
        self._advance = bind(advance, filters, later=(0, self._ahead, self._ahead))
        self._learn = bind(learn, filters, later=(0, 0.0, 0, 0.0))
        self._row = self._unbroken = 0
        self._unlearnt: tuple[int, float, int] | None = None
        self.frames = 0.0
        """How many the filters rest on."""

    def interrupt(self) -> None:
        """The next value does not follow from the last. The filters are kept."""
        self._unbroken = 0

    def discount(self, share: float) -> None:
        """Keep only a share of the weight of what was learnt."""
        self.learn()
        self._filters.products[:] *= share
        self.frames *= share

    def predict(self, value: Floats, delay: float, missed: int = 0) -> Floats:
        """The value `delay` frames after this one, which comes after `missed` others were lost.

        It holds until the next call.
        """
        self.learn()
        filters, modes = self._filters, len(self._ahead)
        if not self._unbroken or not 0 <= missed <= _LONGEST_GAP:
            self._row, self._unbroken, missed = LAGS[-1], 0, 0
            filters.past[:, : self._row + 1, :modes] = value
        for left in range(missed, 0, -1):
            last = filters.past[0, self._row, :modes]
            self._take(last + (value - last) / (left + 1))
        self._take(value)
        self._unlearnt = (self._row, delay, self._unbroken) if self._unbroken > delay + LAGS[-1] else None
        return self._ahead

    def learn(self) -> None:
        """From the last value, if that has not been done."""
        if self._unlearnt:
            self.frames = FORGETTING * self.frames + 1
            self._learn(*self._unlearnt, self.frames)
            self._unlearnt = None

    def _take(self, value: Floats) -> None:
        self._row, self._unbroken = (self._row + 1) % _ROWS, self._unbroken + 1
        self._advance(self._row, value, self._ahead)
