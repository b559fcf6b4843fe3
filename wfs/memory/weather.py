"""Learning the turbulence's strength, its wind, and how fast it changes in other ways, from the lenslets' tilts."""

import math

import numpy as np

from ..arrays import Singles
from ..bench.lattice import look_up
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..model.prior import WavefrontPrior
from .tilt_block import BLOCK, LAGS, Block, gather_changes, note_tilts, wind_pull

_RATE = 0.1
"""For each block, once there have been enough."""
_RISING_RATE = 0.5
"""For a strength that has doubled: a prior that is too strong does more harm than one too weak."""
_STILL_RATE = 0.04
"""Of the mean slopes, which no wind moves."""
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
        measured, fitted, changes = aligned((3, BLOCK, 2, prior.model.padded_count))
        self._block = Block(
            self._pairs.astype(np.uint32),
            np.column_stack([np.flatnonzero(inner), others[inner]]).astype(np.uint32),
            aligned(np.linalg.pinv(layout.lattice.steps @ layout.lattice.vectors)),
            measured,
            fitted,
            changes,
            aligned((2, 2, int(inner.sum()))),
            aligned((BLOCK, 2 * max(self._pairs.shape[1], 2 * int(inner.sum())))),
        )
        self._note = bind(note_tilts, self._block, later=(0, *(aligned(1),) * 3, 0.0))
        self._gather, self._pull = bind(gather_changes, self._block), bind(wind_pull, self._block, later=(0.0,))
        self.forget()

    def forget(self) -> None:
        """As if no frame had been seen."""
        self._row = self._blocks = self._elapsed = 0
        self.stride = 1.0
        """Frames from one that is fitted to the next."""
        self._block.still[:] = 0
        self._spreads = [0.0] * len(LAGS)
        self.strength = 1.0
        """The turbulence's variance, as a share of the prior's."""
        self.wind = 0.0, 0.0
        """[x, y] in pitches a frame: the mean of the layers' velocities."""
        self.churn = math.inf
        """The speed, in pitches a stride, of the change that the wind does not explain."""

    def inherit(self, elder: "Weather") -> None:
        """What another has learnt of the same lenslets."""
        self._block.still[:], self._spreads, self._blocks = elder._block.still, elder._spreads, elder._blocks
        self.strength, self.wind, self.churn, self.stride = elder.strength, elder.wind, elder.churn, elder.stride

    def interrupt(self) -> None:
        """The next frame does not follow from the last."""
        self._row = 0

    def note(self, fitted: Singles, expected: Singles, gradient: Singles, compliance: float, elapsed: int) -> bool:
        """Take in the states of a frame that came `elapsed` after the last. True if anything was learnt."""
        row, self._row = self._row, (self._row + 1) % BLOCK
        self._elapsed = self._elapsed * bool(row) + elapsed
        self._note(row, fitted, expected, gradient, compliance)
        if self._row or not self._pairs.size:
            return False
        self._blocks, self.stride = self._blocks + 1, self._elapsed / BLOCK
        product, *spreads = self._gather()
        self._learn_strength(product, max(_RATE, 1 / self._blocks))
        self._learn_churn(spreads, max(_RATE, 2 / (1 + self._blocks)))
        if len(self._block.around) > 1:
            self._learn_wind()
        return True

    def _learn_strength(self, product: float, rate: float) -> None:
        """The product of successive frames has no noise in it."""
        strength = max(0.0, 2 * product / self._usual_steps)
        self.strength += max(rate, _RISING_RATE * (strength > 2 * self.strength)) * (strength - self.strength)

    def _learn_churn(self, spreads: list[float], rate: float) -> None:
        """Less what the wind explains, tilts move apart as the square of time, and noise adds the same at every lag."""
        self._spreads = [old + rate * (new - old) for old, new in zip(self._spreads, spreads, strict=True)]
        level = self._spreads[0] * (1 + _CHANCE * (rate / (BLOCK * self._pairs.size)) ** 0.5)
        drifts = ((spread - level) / (lag**2 - 1) for spread, lag in zip(self._spreads[1:], LAGS[1:], strict=True))
        self.churn = math.sqrt(2 * max(0.0, *drifts) / (max(self.strength, _LEAST_SLOPES) * self._usual_steps))

    def _learn_wind(self) -> None:
        """The wind is right when the corrections have nothing in common with the tilts' slopes."""
        xx, xy, yy, along_x, along_y = self._pull(max(_STILL_RATE, 1 / (1 + self._blocks)))
        least = _LEAST_SLOPES * self._usual_steps * 2 * BLOCK * len(self._block.around)
        xx, yy, (x, y), most = xx + least, yy + least, self.wind, self._fastest
        gain = _WIND_GAIN / (xx * yy - xy * xy) / self.stride
        x, y = x - gain * (yy * along_x - xy * along_y), y - gain * (xx * along_y - xy * along_x)
        self.wind = min(max(x, -most), most), min(max(y, -most), most)
