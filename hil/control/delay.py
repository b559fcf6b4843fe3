"""Measuring the loop's delay while it runs.

A closed loop's own signals cannot tell the mirror's response from the disturbance, so a faint random probe is added to
the first modes, and sought in the frames that follow.
"""

import math

import numpy as np

from ...wfs.arrays import Floats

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
_OUTLYING = 4.0
"""Of the roughness. A larger jump is not the probe's."""


class DelayFinder:
    """`frames` is the delay as given, until the probe shows another."""

    def __init__(self, modes: int, frames: float) -> None:
        self._modes, self.frames, count = modes, frames, min(modes, _PROBED_MODES)
        lags = math.ceil(frames) + _SEARCHED_FRAMES
        self._candidates = np.arange(1, lags - 2, _STEP_FRAMES)
        self._responses = self._response(self._candidates[:, None], lags)
        self._probes, self._recent = np.zeros((lags, count)), np.zeros((2, count))
        """Newest first."""
        self._random = np.random.default_rng(0)
        self._roughness2 = np.zeros(count)
        self._echo, self._sent = np.zeros(lags), 0.0
        self._seen = self._unbroken = 0
        self._bold = _BOLD_FRAMES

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
        self._bold, self._sent, self._echo[:] = _BOLD_FRAMES, 0.0, 0

    def interrupt(self) -> None:
        """The next frame does not follow the last, or the probe was not sent."""
        self._unbroken, self._probes[:] = 0, 0

    def probe(self, disturbance: Floats) -> Floats:
        """What to add [mode] to the answer to a frame.

        `disturbance` [mode] is its estimate less the mirror's shape, as the present delay has that.
        """
        value, probes = disturbance[: len(self._roughness2)], self._probes
        bend = value - 2 * self._recent[0] + self._recent[1]
        self._recent[1], self._recent[0] = self._recent[0], value
        self._unbroken += 1
        if self._unbroken > len(self._recent):
            self._listen(bend)
        probes[1:] = probes[:-1]
        # White noise has six times its variance in its second difference.
        size = (_BOLD if self._bold else _FAINT) * np.sqrt(self._roughness2 / 6)
        probes[0] = np.copysign(size, self._random.random(len(size)) - 0.5)
        probe = np.zeros(self._modes)
        probe[: len(size)] = probes[0]
        return probe

    def _listen(self, bend: Floats) -> None:
        self._seen += 1
        if self._roughness2.all():
            most = _OUTLYING * np.sqrt(self._roughness2)
            bend = bend.clip(-most, most)
            weighted = self._probes / self._roughness2
            sent = (weighted * self._probes).sum(axis=1).mean()
            # With the response that was assumed put back, what is gathered does not depend on the assumption.
            self._echo = _FORGETTING * self._echo + weighted @ bend + sent * self._response(self.frames, len(weighted))
            self._sent = _FORGETTING * self._sent + sent
        self._roughness2 += max(_ROUGHNESS_RATE, 1 / self._seen) * (bend**2 - self._roughness2)
        self._bold = max(self._bold - 1, 0)
        if self._seen % _JUDGED_EVERY == 0 and self._sent:
            self._judge()

    def _judge(self) -> None:
        responses = np.vstack([self._responses, self._response(self.frames, len(self._echo))])
        matches, norms = responses @ self._echo, (responses**2).sum(axis=1)
        scores = matches.clip(0) ** 2 / (norms * self._sent)
        best = int(scores.argmax())
        if scores[best] > scores[-1] + _CONVINCING and matches[best] > _LEAST_RESPONSE * norms[best] * self._sent:
            self.frames = round(float(self._candidates[best]), 1)
