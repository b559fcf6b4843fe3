"""Telling a loop that does harm from one that meets more disturbance, and retreating before it has to open.

The modes are judged in bands, each against what it would be with a flat mirror. Taking the mirror's model out of the
residual does not give that, since a diverging loop is just the one whose model is wrong. But a residual beyond all that
the mirror could have made is surely disturbance, and so is what the mirror must have made and the sensor does not see.
Once a band is dropped, the first is all of it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...wfs.arrays import Floats, Ints
from ...wfs.compiled.compiling import bind, kernel

_FIRST_BAND = 5
"""Modes. Each further band doubles their number."""
_LEAST_RESPONSE, _MOST_RESPONSE = 0.4, 1.3
"""Of the mirror, of either sign, as shares of its model's."""
_ECHO = 0.9
"""For each frame: a past shape may still show, if the delay is not what we think."""
_SMOOTHING = 0.15
_FADING = 0.001
"""The rate at which the open loop's level follows the disturbance down."""
_HARM = 2.0
"""Of the open loop's variance. A sound loop amplifies some frequencies nearly so much."""
_HARMLESS_SHARE, _HARMLESS_RAD2 = 0.01, 0.03
"""Of the whole open loop, and beside it: a band may hold that much of what the mirror gets wrong in the others."""
_HARMFUL_FRAMES, _MOST_HASTE = 12, 4
"""A frame counts as often as it exceeds the limit, up to the second; one wild estimate is then no reason to retreat."""
_GROSS = 8.0
"""Of the limit."""
_SUSPECT_FRAMES = 2
"""A sensor that is lost after so many harmful frames was probably blinded by the mirror."""
_FLAT = 0.05
"""Of the residual's variance: a mirror that makes less cannot be blamed for it."""
_FIRST_PATIENCE, _LONGEST_PATIENCE = 100, 25600
"""Calm frames before a step back up."""


class _Bands(NamedTuple):
    """[band], in rad²."""

    edges: Ints
    residual: Floats
    mirror: Floats
    """The most that the mirror's shape may have held lately."""
    open: Floats
    """What the band would hold with a flat mirror."""
    excess: Floats
    """The residual as a share of its limit."""


@kernel
def _follow(bands: _Bands, residual: Floats, made: Floats, first: bool, judged: int) -> tuple[float, float]:
    """Take in a frame. Returns its whole residual, and the worst excess among the first `judged` bands."""
    whole = opened = worst = 0.0
    for band in range(len(bands.open)):
        left = mirror = disturbance = 0.0
        for mode in range(np.uint64(bands.edges[band]), np.uint64(bands.edges[band + 1])):
            left, mirror = left + residual[mode] ** 2, mirror + made[mode] ** 2
            disturbance += (residual[mode] - made[mode]) ** 2
        if first:
            bands.open[band], bands.residual[band] = max(left, disturbance), left
        bands.residual[band] += _SMOOTHING * (left - bands.residual[band])
        bands.mirror[band] = max(mirror, _ECHO**2 * bands.mirror[band])
        beyond_mirror = math.sqrt(left) - _MOST_RESPONSE * math.sqrt(bands.mirror[band])
        cancelled = _LEAST_RESPONSE * math.sqrt(mirror) - math.sqrt(max(left, bands.residual[band]))
        faded = bands.open[band] - _FADING * max(bands.open[band] - disturbance, 0.0)
        bands.open[band] = max(max(beyond_mirror, cancelled, 0.0) ** 2, faded)
        whole, opened = whole + left, opened + bands.open[band]
    for band in range(len(bands.open)):
        limit = _HARM * bands.open[band] + _HARMLESS_SHARE * opened + _HARMLESS_RAD2
        bands.excess[band] = bands.residual[band] / limit
        worst = max(worst, bands.excess[band] * (band < judged))
    return whole, worst


class Guard:
    """It retreats first to a lower gain, then to fewer modes. If the first modes do harm too, the loop has diverged.

    `on_retreat` is called whenever it leaves the full gain, for whatever reason.
    """

    def __init__(self, modes: int, on_retreat: Callable[[], None]) -> None:
        self._on_retreat = on_retreat
        edges = _FIRST_BAND * 2 ** np.arange(int(np.log2(max(modes / _FIRST_BAND, 1)) + 0.5))
        self._edges = np.array([0, *edges, modes])
        self._levels = _Bands(self._edges, *np.zeros((4, len(self._edges) - 1)))
        self._residual, self._mirror = self._levels.residual, self._levels.mirror
        self._follow = bind(_follow, self._levels, later=(self._mirror, self._mirror, True, 0))
        self.restart()

    def restart(self) -> None:
        """With no retreat, and nothing known of the open loop."""
        self.cautious, self._bands = False, len(self._edges) - 1
        """Whether the gain is lowered."""
        self.verdict = ""
        """Why the loop must open."""
        self._knows_open, self._residual[:], self._mirror[:] = False, 0, 0
        self._harmful, self._calm = 0.0, 0
        self._patience, self._on_trial, self._accused_rad2 = _FIRST_PATIENCE, False, 0.0

    @property
    def modes(self) -> int:
        """How many of the first modes may be corrected."""
        return int(self._edges[self._bands])

    def expect_jump(self) -> None:
        """The next frame has a disturbance that is not the mirror's doing, such as new offsets."""
        self._knows_open = False

    def lost_sight(self) -> None:
        """The sensor has given up."""
        if self._harmful > _SUSPECT_FRAMES and self._knows_open:
            self._retreat(self._levels.excess)

    def watch(self, residual: Floats, made: Floats) -> float:
        """Judge a frame by its residual [mode] and the mirror's shape in it, in radians. Returns the first's square."""
        whole, worst = self._follow(residual, made, not self._knows_open, self._bands)
        self._knows_open = True
        if not self._bands:
            self._pass_sentence()
        elif worst > 1:
            self._harmful, self._calm = self._harmful + min(worst, _MOST_HASTE), 0
            if self._harmful > _HARMFUL_FRAMES:
                self._retreat(self._levels.excess)
        elif self.cautious or self._on_trial or self._harmful:
            self._harmful, self._calm = min(max(self._harmful - 1, 0), self._harmful + 1), self._calm + 1
            if self._calm > self._patience:
                self._advance()
        return whole

    def _retreat(self, excess: Floats) -> None:
        """A lower gain is tried first, unless the harm is gross."""
        harmed, grace = excess > 1, 0
        if harmed.any() and (self.cautious or excess.max() > _GROSS):
            # Finer modes that run away spoil the first ones too, which so get a chance of their own.
            bands = min(max(int(harmed.argmax()), int(self._bands > 1)), self._bands)
            self._bands, self._accused_rad2, grace = bands, float(self._residual[0]), _HARMFUL_FRAMES
        self._patience = min(self._patience * (4 if self._on_trial else 1), _LONGEST_PATIENCE)
        if not self.cautious:
            self._on_retreat()
        self.cautious, self._on_trial, self._harmful = True, False, -grace

    def _advance(self) -> None:
        self._calm, self._on_trial = 0, self.cautious
        if not self.cautious:
            self._patience = _FIRST_PATIENCE
        elif self.modes < self._edges[-1]:
            self._bands += 1
        else:
            self.cautious = False

    def _pass_sentence(self) -> None:
        """With every mode dropped, the open loop shows itself."""
        if self._accused_rad2 * self._levels.excess[0] <= self._residual[0]:
            self._bands = len(self._edges) - 1
        elif self._mirror[0] < _FLAT * self._residual[0] + _FLAT * _HARMLESS_RAD2:
            self.verdict = (
                f"its first modes held {self._accused_rad2**0.5:.2f} rad, "
                f"and hold {self._residual[0] ** 0.5:.2f} with the mirror flat"
            )
