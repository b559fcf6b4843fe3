"""Measuring the loop's delay while it runs.

A closed loop's own signals cannot tell the mirror's response from the disturbance, so a faint random probe is added to
the first modes, and sought in the frames that follow.
"""

import math
from typing import NamedTuple

import numpy as np

from ...wfs.arrays import Floats
from ...wfs.compiled.compiling import bind, kernel

_PROBED_MODES = 48
"""The sensor sees these in a single frame."""
_SEARCHED_FRAMES = 8
"""Beyond the delay that was given."""
_STEP_FRAMES = 0.1
_BOLD, _FAINT = 0.6, 0.07
"""The probe's RMS while the delay is in doubt, and afterwards, as shares of a mode's roughness in time."""
_BOLD_FRAMES = 60
_ROUGHNESS_RATE = 0.05
_FORGETTING = 0.998
_JUDGED_EVERY = 8
_CONVINCING = 16.0
"""The χ² by which another delay must be better."""
_LEAST_RESPONSE = 0.3
"""A mirror that follows less than this tells nothing of its delay."""
_DRAWN_AT_ONCE = 16
"""Frames of random signs."""
_OUTLYING = 4.0
"""Of the roughness. A larger jump is not the probe's."""


class _Probing(NamedTuple):
    """What the kernel keeps of the probed modes."""

    probes: Floats
    """[lag, mode], newest first; like `recent`."""
    recent: Floats
    roughness2: Floats
    bend: Floats
    echo: Floats
    """[lag]."""
    assumed: Floats
    """[lag]: the response at the present delay."""
    probe: Floats
    """[mode] of all modes."""


@kernel
def _probe(probing: _Probing, disturbance: Floats, signs: Floats, size: float, roughness_rate: float) -> float:
    """Listen, unless the rate is zero, and make the next probe. Returns the weight of the probes that it heard of."""
    probes, recent, roughness2, bend = probing.probes, probing.recent, probing.roughness2, probing.bend
    (lags, count), sent, known = probes.shape, 0.0, roughness_rate > 0
    for mode in range(count):
        bend[mode] = disturbance[mode] - 2 * recent[0, mode] + recent[1, mode]
        recent[1, mode], recent[0, mode] = recent[0, mode], disturbance[mode]
        known &= roughness2[mode] != 0
    if known:
        for lag in range(lags):
            probing.echo[lag] *= _FORGETTING
        for mode in range(count):
            most, weight = _OUTLYING * math.sqrt(roughness2[mode]), 1 / roughness2[mode]
            bend[mode] = min(max(bend[mode], -most), most)
            for lag in range(lags):
                probing.echo[lag] += probes[lag, mode] * weight * bend[mode]
                sent += probes[lag, mode] ** 2 * weight / lags
        # With the response that was assumed put back, what is gathered does not depend on the assumption.
        for lag in range(lags):
            probing.echo[lag] += sent * probing.assumed[lag]
    for lag in range(lags - 1, 0, -1):
        for mode in range(count):
            probes[lag, mode] = probes[lag - 1, mode]
    for mode in range(count):
        roughness2[mode] += roughness_rate * (bend[mode] ** 2 - roughness2[mode])
        # White noise has six times its variance in its second difference.
        probes[0, mode] = probing.probe[mode] = math.copysign(size * math.sqrt(roughness2[mode] / 6), signs[mode])
    return sent if known else -1.0


class DelayFinder:
    """`frames` is the delay as given, until the probe shows another."""

    def __init__(self, modes: int, frames: float) -> None:
        frames = round(frames, 4)  # as a sensor reads it from a command
        self.frames, count, lags = frames, min(modes, _PROBED_MODES), math.ceil(frames) + _SEARCHED_FRAMES
        self._candidates = np.append(np.arange(1, lags - 2, _STEP_FRAMES), frames)
        """The last is the present delay."""
        self._responses = self._response(self._candidates[:, None], lags)
        self._norms = (self._responses**2).sum(axis=1)
        probes, recent, (roughness2, bend) = np.zeros((lags, count)), np.zeros((2, count)), np.zeros((2, count))
        self._probing = _Probing(probes, recent, roughness2, bend, np.zeros(lags), self._responses[-1], np.zeros(modes))
        self._random, self._signs = np.random.default_rng(0), list[Floats]()
        self._probe = bind(_probe, self._probing, later=(self._norms, self._norms, 0.0, 0.0))
        self._sent, self._seen, self._unbroken, self._bold = 0.0, 0, 0, _BOLD_FRAMES

    @staticmethod
    def _response(delay: Floats | float, lags: int) -> Floats:
        """The second difference of a unit pulse, at lags from one on."""
        pulse = (1 - np.abs(np.arange(-1, lags + 1) - delay)).clip(0)
        return np.diff(pulse, 2)

    @property
    def settled(self) -> bool:
        """Whether the bold probe has ended."""
        return not self._bold

    def doubt(self) -> None:
        """Measure it afresh."""
        self._bold, self._sent, self._probing.echo[:] = _BOLD_FRAMES, 0.0, 0

    def interrupt(self) -> None:
        """The next frame does not follow the last, or the probe was not sent."""
        self._unbroken, self._probing.probes[:] = 0, 0

    def probe(self, disturbance: Floats) -> Floats:
        """What to add [mode] to the answer to a frame. It holds until the next call.

        `disturbance` [mode] is its estimate less the mirror's shape, as the present delay has that.
        """
        if not self._signs:
            self._signs = list(self._random.random((_DRAWN_AT_ONCE, len(self._probing.bend)))[::-1] - 0.5)
        self._unbroken += 1
        if listening := self._unbroken > len(self._probing.recent):
            self._seen, self._bold = self._seen + 1, self._bold and self._bold - 1
        rate = max(_ROUGHNESS_RATE, 1 / self._seen) if listening else 0.0
        if (sent := self._probe(disturbance, self._signs.pop(), _BOLD if self._bold else _FAINT, rate)) >= 0:
            self._sent = _FORGETTING * self._sent + sent
        if listening and self._seen % _JUDGED_EVERY == 0 and self._sent:
            self._judge()
        return self._probing.probe

    def _judge(self) -> None:
        matches, norms = np.maximum(self._responses.dot(self._probing.echo), 0), self._norms
        scores = matches * matches / norms
        best = scores.argmax()
        if (
            scores[best] > scores[-1] + _CONVINCING * self._sent
            and matches[best] > _LEAST_RESPONSE * norms[best] * self._sent
        ):
            self.frames = round(float(self._candidates[best]), 1)
            self._responses[-1] = self._response(self.frames, self._responses.shape[1])
            norms[-1] = self._responses[-1] @ self._responses[-1]
