"""Learning the turbulence's strength, its wind, and how fast it changes in other ways, from the lenslets' tilts."""

import math

import numpy as np

from ..arrays import Floats, Singles
from ..bench.lattice import look_up
from ..model.prior import WavefrontPrior

BLOCK = 8
"""Frames that are gathered before anything is learnt from them."""
_RATE = 0.1
"""For each block, once there have been enough."""
_RISING_RATE = 0.5
"""For a strength that has doubled: a prior that is too strong does more harm than one too weak."""
_STILL_RATE = 0.04
"""Of the mean slopes, which no wind moves."""
_LAGS = np.array([1, 2, 6])
"""Frames. A short lag does not saturate in a storm, and a long one shows a breeze through noise."""
_CHANCE = 1.5
"""Standard errors that a spread must rise by."""
_WIND_GAIN = 0.35
_LEAST_SLOPES = 0.02
"""Of the prior's: a wavefront with less shows no wind."""


class Weather:
    """Until it has learnt better: the prior's strength, no wind, and a fast change."""

    def __init__(self, prior: WavefrontPrior, fastest: float) -> None:
        layout, self._fastest = prior.model.layout, fastest
        self._pairs, self._usual_steps = prior.neighbours
        others = look_up(layout.indices, layout.indices[:, None] + layout.lattice.steps)
        inner = layout.whole & ((others >= 0) & (layout.shares[others] > 0)).all(axis=1)
        self._inner, self._around = np.flatnonzero(inner), others[inner]
        self._to_slopes = np.linalg.pinv(layout.lattice.steps @ layout.lattice.vectors)
        self._measured, self._fitted, self._changes = np.zeros((3, BLOCK, 2, prior.model.padded_count), np.float32)
        self.forget()

    def forget(self) -> None:
        """As if no frame had been seen."""
        self._row = self._blocks = 0
        self._still: Floats | float = 0.0
        self._spreads = np.zeros(len(_LAGS))
        self.strength = 1.0
        """The turbulence's variance, as a share of the prior's."""
        self.wind: Floats = np.zeros(2)
        """[x, y] in pitches a frame: the mean of the layers' velocities."""
        self.churn = math.inf
        """The speed, in pitches a frame, of the change that the wind does not explain."""

    def interrupt(self) -> None:
        """The next frame does not follow from the last."""
        self._row = 0

    def note(self, measured: Singles, fitted: Singles, predicted: Singles) -> bool:
        """Take in a frame's tilts [tip or tilt, lenslet]: as it alone shows them, as fitted, and as expected.

        True if anything was learnt.
        """
        row, self._row = self._row, (self._row + 1) % BLOCK
        self._measured[row], self._fitted[row] = measured, fitted
        np.subtract(fitted, predicted, out=self._changes[row])
        if self._row or not self._pairs.size:
            return False
        self._blocks += 1
        rate = max(_RATE, 1 / self._blocks)
        self._learn_strength(rate)
        self._learn_churn(max(_RATE, 2 / (1 + self._blocks)))
        if len(self._inner) > 1:
            self._learn_wind()
        return True

    def _steps(self, tilts: Singles) -> Singles:
        """[frame, tip or tilt, pair]: differences between neighbours, less what a defocus or astigmatism gives."""
        steps = tilts[..., self._pairs[0]] - tilts[..., self._pairs[1]]
        return steps - steps.mean(axis=-1, keepdims=True)

    def _learn_strength(self, rate: float) -> None:
        """The product of successive frames has no noise in it."""
        steps = self._steps(self._measured)
        strength = max(0.0, 2 * float(np.mean(steps[1:] * steps[:-1])) / self._usual_steps)
        self.strength += max(rate, _RISING_RATE * (strength > 2 * self.strength)) * (strength - self.strength)

    def _learn_churn(self, rate: float) -> None:
        """Less what the wind explains, tilts move apart as the square of time, and noise adds the same at every lag."""
        blown = self._fitted[1:] - self._changes[1:] - self._fitted[:-1]
        own = self._measured.copy()
        own[1:] -= blown.cumsum(axis=0)
        steps = self._steps(own)
        spreads = np.array([np.mean((steps[lag:] - steps[:-lag]) ** 2) for lag in _LAGS])
        self._spreads += rate * (spreads - self._spreads)
        chance = _CHANCE * self._spreads[0] * (rate / steps.size) ** 0.5
        drift2 = ((self._spreads[1:] - self._spreads[0] - chance) / (_LAGS[1:] ** 2 - 1)).max(initial=0)
        self.churn = math.sqrt(2 * drift2 / (max(self.strength, _LEAST_SLOPES) * self._usual_steps))

    def _learn_wind(self) -> None:
        """The wind is right when the corrections have nothing in common with the tilts' slopes."""
        slopes = self._fitted[..., self._around] @ self._to_slopes.T
        moving = slopes - self._still
        self._still += max(_STILL_RATE, 1 / (1 + self._blocks)) * moving.mean(axis=0)
        moving = (moving - moving.mean(axis=2, keepdims=True)).reshape(-1, 2)
        least = _LEAST_SLOPES * self._usual_steps * len(moving)
        pull = self._changes[..., self._inner].ravel() @ moving
        step = np.linalg.solve(moving.T @ moving + least * np.eye(2), pull)
        self.wind = (self.wind - _WIND_GAIN * step).clip(-self._fastest, self._fastest)
