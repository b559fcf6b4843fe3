"""Finding each actuator's place and gain, and the width that they share, from what the sensor saw of them."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..arrays import Bools, Floats, Ints
from ..bench.mirror import gaussian_bumps

_ROUNDS, _STEPS = 3, 4
_LONGEST_STEP = 0.4
"""Of a bump's width."""
_ENOUGH_ACTUATORS = 60
"""To find the width from."""
_AT_ONCE = 256
_WHOLE = 0.6
"""Of a bump's square that must lie on the pupil for its gain to be told from its place."""
_GAIN_DOUBT = 0.05
"""Of one that is partly outside."""
_WIDTH_RANGE = np.log(12)
"""Of the metric, either way from the first guess."""


class Bumps(NamedTuple):
    """Gaussian influence functions."""

    positions: Floats
    gains: Floats
    metric: Floats


class BumpFit:
    """`sensing` [mode, point] takes a surface at `points` to `responses` [actuator, mode], in units of their errors."""

    def __init__(self, points: Floats, weights: Floats, sensing: Floats, responses: Floats) -> None:
        self._points, self._weights, self._sensing, self._responses = points, weights, sensing, responses

    def sensed(self, bumps: Bumps, which: Ints | slice = slice(None)) -> Floats:
        """[actuator, mode], for unit gains."""
        return gaussian_bumps(bumps.positions[which], bumps.metric, self._points) @ self._sensing.T

    def lit_shares(self, bumps: Bumps) -> Floats:
        """[actuator]: how much of each lies on the pupil, as a share of the most that any does."""
        squares = gaussian_bumps(bumps.positions, 2 * bumps.metric, self._points) @ self._weights
        return squares / squares.max()

    def best_gains(self, sensed: Floats, which: Ints | slice = slice(None)) -> Floats:
        """For those responses to unit gains."""
        return (sensed * self._responses[which]).sum(axis=1) / ((sensed**2).sum(axis=1) + 1e-30)

    def fitted(self, start: Bumps, movable: Bools) -> Bumps:
        """Places and width in turn. Actuators that are not `movable` keep their places."""
        bumps = Bumps(start.positions.copy(), self.best_gains(self.sensed(start)), start.metric)
        for _ in range(_ROUNDS):
            bumps = self.with_best_width(bumps, movable, start.metric)
            for _ in range(_STEPS):
                whole, chosen = self.lit_shares(bumps) > _WHOLE, np.flatnonzero(movable)
                usual = float(np.median(bumps.gains[self._soundest(bumps, movable)]))
                for first in range(0, len(chosen), _AT_ONCE):
                    self._step(bumps, chosen[first : first + _AT_ONCE], whole, usual)
        return self.with_best_width(bumps, movable, start.metric)

    def _soundest(self, bumps: Bumps, movable: Bools) -> Ints:
        """Those that lie most wholly on the pupil."""
        shares = self.lit_shares(bumps) * movable
        chosen = np.flatnonzero(shares >= min(0.9, float(np.quantile(shares[movable], 0.75))))
        return chosen[:: len(chosen) // _ENOUGH_ACTUATORS + 1]

    def with_best_width(self, bumps: Bumps, movable: Bools, guess: Floats) -> Bumps:
        """And with the gains that suit it."""
        some, size = self._soundest(bumps, movable), np.linalg.det(guess) ** 0.5

        def metric(values: Floats) -> Floats:
            across = np.tanh(values[2]) * np.exp(values[:2].mean())
            return size * np.array([[np.exp(values[0]), across], [across, np.exp(values[1])]])

        def misses(values: Floats) -> Floats:
            sensed = self.sensed(bumps._replace(metric=metric(values)), some)
            return (self._responses[some] - self.best_gains(sensed, some)[:, None] * sensed).ravel()

        diagonal = np.diag(bumps.metric)
        first = np.append(np.log(diagonal / size), np.arctanh(bumps.metric[0, 1] / diagonal.prod() ** 0.5))
        # The solver sizes its first step by its start, so that must be exactly zero.
        bounds = -_WIDTH_RANGE - first - 1e-9, _WIDTH_RANGE - first + 1e-9
        change = optimize.least_squares(lambda step: misses(first + step), np.zeros(3), bounds=bounds, max_nfev=8).x
        bumps = bumps._replace(metric=metric(first + change))
        sensed = self.sensed(bumps)
        usual = np.median(self.best_gains(sensed[some], some))
        return bumps._replace(gains=np.where(self.lit_shares(bumps) > _WHOLE, self.best_gains(sensed), usual))

    def _step(self, bumps: Bumps, which: Ints, whole: Bools, usual: float) -> None:
        """Gauss–Newton, in place. An actuator that is partly outside is taken to be about as strong as the rest."""
        positions, gains = bumps.positions[which], bumps.gains[which]
        shapes = gaussian_bumps(positions, bumps.metric, self._points)
        sensed = shapes @ self._sensing.T
        moments = [shapes @ (self._sensing * self._points[:, k]).T - positions[:, k, None] * sensed for k in (0, 1)]
        slopes = 2 * gains[:, None, None] * np.stack(moments, axis=-1) @ bumps.metric
        rows = np.concatenate([slopes, sensed[..., None]], axis=-1)
        left = rows.swapaxes(1, 2) @ rows
        right = np.einsum("amp,am->ap", rows, self._responses[which] - gains[:, None] * sensed)
        pull = ~whole[which] / (_GAIN_DOUBT * usual) ** 2
        left[:, 2, 2] += pull + 1e-12
        right[:, 2] += pull * (usual - gains)
        left[:, :2, :2] += bumps.metric
        step = np.linalg.solve(left, right[..., None])[..., 0]
        length = np.sqrt(np.einsum("ap,pq,aq->a", step[:, :2], bumps.metric, step[:, :2]))
        bumps.positions[which] += step[:, :2] / np.maximum(1, length / _LONGEST_STEP)[:, None]
        bumps.gains[which] += step[:, 2]
