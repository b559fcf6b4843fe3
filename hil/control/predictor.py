"""Predicting each mode's disturbance over the loop's delay, with filters that are fitted as the loop runs.

A filter adds to the newest value a weighted sum of how the past ones differ from it, so it follows a constant exactly.
Least squares then finds what smoothing, extrapolation and resonance each mode needs: a vibration is one more pattern.
"""

import math

import numpy as np

from ...wfs.arrays import Floats
from ...wfs.bench.description import MAX_DELAY_FRAMES

_LAGS = np.array([1, 2, 3, 4, 5, 6, 8, 10])
"""Past values, which can hold about three lines."""
_MEAN_RATES = np.array([[0.12], [0.03]])
"""Running means, for modes that need a long memory against noise."""
_TERMS = len(_LAGS) + len(_MEAN_RATES)
_ROWS = MAX_DELAY_FRAMES + 16
_FORGETTING = 0.998
_CAUTION = 0.01
"""Each fit assumes this much more noise, as a share of the change between frames, since the mirror is not its model."""
_PRIOR_FRAMES = 4.0
"""As many frames speak for a mild smoothing, until the data outvote them."""
_SMOOTHING = np.concatenate([0.4 * 0.6**_LAGS, np.zeros(len(_MEAN_RATES))])
_REFITTED_EVERY = 16
"""Frames. Each frame refits its share of the modes."""
_LONGEST_GAP = 4
"""Frames that may be bridged by a straight line."""
_WHITE = np.eye(_TERMS + 1) + 1
"""The products of the terms and the target for white noise, which all share the newest value's."""


class Predictor:
    """Values are [mode]."""

    def __init__(self, modes: int) -> None:
        self._values, self._terms = np.zeros((_ROWS, modes)), np.zeros((_ROWS, modes, _TERMS))
        self._means = np.zeros((len(_MEAN_RATES), modes))
        self._products = np.zeros((modes, _TERMS + 1, _TERMS + 1))
        self._weights = np.tile(_SMOOTHING, (modes, 1))
        self._sample = np.empty((modes, _TERMS + 1))
        self._row = self._unbroken = 0
        self.frames = 0.0
        """How many the filters rest on."""

    def interrupt(self) -> None:
        """The next value does not follow from the last. The filters are kept."""
        self._unbroken = 0

    def discount(self, share: float) -> None:
        """Keep only a share of the weight of what was learnt."""
        self._products *= share
        self.frames *= share

    def predict(self, value: Floats, delay: float, missed: int = 0) -> Floats:
        """The value `delay` frames after this one, which comes after `missed` others were lost."""
        if not self._unbroken or not 0 <= missed <= _LONGEST_GAP:
            self._values[:], self._means[:], self._unbroken, missed = value, value, 0, 0
        for left in range(missed, 0, -1):
            last = self._values[self._row]
            self._take(last + (value - last) / (left + 1))
        self._take(value)
        if self._unbroken > delay + _LAGS[-1]:
            self._learn(delay)
        return value + np.einsum("mt,mt->m", self._weights, self._terms[self._row])

    def _take(self, value: Floats) -> None:
        self._row, self._unbroken = (self._row + 1) % _ROWS, self._unbroken + 1
        self._values[self._row] = value
        self._means += _MEAN_RATES * (value - self._means)
        terms = self._terms[self._row].T
        np.subtract(self._values[self._row - _LAGS], value, out=terms[: len(_LAGS)])
        np.subtract(self._means, value, out=terms[len(_LAGS) :])

    def _learn(self, delay: float) -> None:
        whole, values, sample = math.ceil(delay), self._values, self._sample
        then, early = self._row - whole, whole - delay
        sample[:, :-1] = self._terms[then]
        sample[:, -1] = (1 - early) * values[self._row] + early * values[self._row - 1] - values[then]
        self._products *= _FORGETTING
        self._products += sample[:, :, None] * sample[:, None]
        self.frames = _FORGETTING * self.frames + 1
        some = slice(self._unbroken % _REFITTED_EVERY, None, _REFITTED_EVERY)
        self._weights[some] = _fitted(self._products[some], self.frames)


def _fitted(products: Floats, frames: float) -> Floats:
    """[mode, term], from the sums of products [mode, term and target, term and target]."""
    change = products[:, :1, :1] + 1e-30
    products = products + _CAUTION * change * _WHITE
    ridge = change * (_PRIOR_FRAMES / frames**1.5)
    left, right = products[:, :-1, :-1] + ridge * np.eye(_TERMS), products[:, :-1, -1:] + ridge * _SMOOTHING[:, None]
    return np.linalg.solve(left, right)[..., 0]
