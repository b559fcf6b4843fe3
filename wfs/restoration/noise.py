"""Each image's noise, whose colour resampling and compression have changed, and the error of its model."""

import numpy as np
from scipy import fft

from ..arrays import Floats, Singles
from ..paper.metrics import power_of
from .padding import Padded

_STIFFNESS = np.array([1e-3, 4, 4, 1, 1, 1, 0.3, 0.3, 0.1])
"""The prior's precision of each of `_colours`, and of an image's model error beside the others'."""
_FIRST_ERROR = 0.02
_ERROR_RANGE = np.log([1e-6, 0.1])
"""With more, the images would pass for unrelated, and leave the wavefronts nothing to explain."""
_FIRST_RING = 0.36, 0.44
"""Cycles a pixel: little of a scene is left there, and most of the noise still is."""
_DEEPEST = 0.01
"""Of the noise at low frequencies. A filter that left less has taken the signal too."""
_LEAST_NOISE = 1e-5
"""Of the mean. Single precision holds no more."""
_LONGEST_STEP, _SPOT_CHECK = 1.5, 7
"""In the logarithm of a variance, as found at every seventh frequency."""


def _colours(rows: Floats, columns: Floats) -> Singles:
    """[shape, frequency] of the logarithm of the power. Filters work along rows and columns, and spare the middle."""
    u, v = np.broadcast_arrays(4 * columns**2, 4 * rows[:, None] ** 2)
    return np.array([u**0, u, v, u**2, u * v, v**2, u**5, v**5], np.float32).reshape(8, -1)


class Noise:
    """The variance of a run's spectra: noise, and a share of `unexplained` power that follows the object's."""

    def __init__(self, run: Padded) -> None:
        self._run, self._colours = run, _colours(run.rows, run.columns)
        radius = np.hypot(run.rows[:, None], run.columns)
        ring = power_of(run.spectra(run.values))[:, (radius >= _FIRST_RING[0]) & (radius <= _FIRST_RING[1])]
        self._logs = np.zeros((len(ring), len(_STIFFNESS)))
        self._logs[:, 0] = np.log(np.median(ring, axis=1) / np.log(2) / run.seen_shares.clip(0.01) + _LEAST_NOISE**2)
        self._logs[:, -1] = np.log(_FIRST_ERROR)
        self._stated = np.repeat(
            [one.noise_adu2 is not None for one in run.series], [len(one.frames) for one in run.series]
        )
        for one, own in zip(
            run.series, np.split(self._logs, np.cumsum([len(one.frames) for one in run.series])), strict=False
        ):
            if one.noise_adu2 is not None:
                own[:, :-1] = _described(one.noise_adu2)
                own[:, 0] += 2 * np.log(run.scale / one.levels)

    @property
    def errors(self) -> Floats:
        """[image]: the share of the unexplained power."""
        return np.exp(self._logs[:, -1]).astype(np.float32)

    def variance(self) -> Singles:
        """[image, v, u] of the noise alone."""
        logs = (self._logs[:, :-1].astype(np.float32) @ self._colours).clip(2 * np.log(_LEAST_NOISE), 30)
        return np.exp(logs).reshape(len(logs), *self._run.counts.shape)

    def improve(self, residual_power: Floats, freedom: Floats, unexplained: Floats) -> None:
        """A step of Fisher scoring. `freedom` [image, v, u] is the share of the noise that the object leaves."""
        count, run = len(self._logs), self._run
        noise, error = self.variance().reshape(count, -1), self.errors[:, None] * unexplained.ravel()
        freedom, shares = freedom.reshape(count, -1), run.seen_shares.clip(0.01)[:, None]
        seen = residual_power.reshape(count, -1) / (freedom * shares)
        seen = np.maximum(seen, 0) + np.minimum(_DEEPEST * noise[:, :1], (_DEEPEST * noise[:, :1] - noise / 2).clip(0))
        total, weights = noise + error, run.counts.ravel() * shares * freedom
        noise, error, surprise = noise / total * ~self._stated[:, None], error / total, weights * (1 - seen / total)
        colours = self._colours
        pairs = (colours[:, None] * colours).reshape(-1, colours.shape[1])
        fisher = np.zeros((count, len(_STIFFNESS), len(_STIFFNESS)))
        fisher[:, :-1, :-1] = (weights * noise**2 @ pairs.T).reshape(count, len(colours), -1)
        fisher[:, -1, :-1] = fisher[:, :-1, -1] = weights * noise * error @ colours.T
        fisher[:, -1, -1] = (weights * error**2).sum(axis=1)
        away = self._logs * ~self._stated[:, None]
        away[:, 0], away[:, -1] = 0, self._logs[:, -1] - self._logs[:, -1].mean()
        slope = np.column_stack([surprise * noise @ colours.T, (surprise * error).sum(axis=1)]) + _STIFFNESS * away
        step = np.linalg.solve(fisher + np.diag(_STIFFNESS), slope[..., None])[..., 0]
        longest = np.abs(step[:, :-1] @ colours[:, ::_SPOT_CHECK]).max(axis=1, keepdims=True)
        self._logs[:, :-1] -= step[:, :-1] * _LONGEST_STEP / longest.clip(_LONGEST_STEP)
        self._logs[:, -1] -= step[:, -1].clip(-_LONGEST_STEP, _LONGEST_STEP)
        self._logs[:, -1] = self._logs[:, -1].clip(*_ERROR_RANGE)


def _described(power: Floats) -> Floats:
    """The amounts of `_colours` for a variance, or for the measured power [v, u] of a real FFT."""
    if not power.ndim:
        return np.pad(np.log([power]), (0, len(_STIFFNESS) - 2))
    colours = _colours(fft.fftfreq(len(power)), np.linspace(0, 0.5, power.shape[1]))[:, 1:].astype(float)
    power = np.maximum(power.ravel()[1:], _DEEPEST * power.mean())
    normal = colours @ colours.T + np.diag(_STIFFNESS[:-1])
    amounts = np.linalg.solve(normal, colours @ np.log(power))
    # The mean of a logarithm is not the logarithm of the mean.
    amounts[0] += np.log(np.mean(power / np.exp(amounts @ colours)))
    return amounts
