"""γ_obj for each frequency, from the measured noise and a smooth model of the object's power spectrum.

With the paper's one γ_obj, the metric can always gain by explaining noise with a sharper or a blurrier object,
and that biases the wavefront. Averaging over all objects with this spectrum, instead of choosing the best one,
adds Σ log(Q/γ_obj) to the metric and removes the bias.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Singles

_KNEE, _PIVOT = 0.03, 0.25
"""Of the cut-off: where a scene's spectrum levels off, and about the middle of what images show of it."""
_RADIAL_STIFFNESS = 1e-3, 1e-3, 0.1, 1.0, 4.0
"""The prior's precision of each power of the frequency's logarithm: any power law, and a little bending."""
_HARMONICS = 4
"""Enough for threads ten times as long as wide."""
_TWISTING_HARMONICS, _TWIST_STIFFNESS = 2, 10.0
_SETTLED = 0.2
"""In the logarithm of the likelihood."""
_SMOOTH_START = 100
"""On the stiffness, for the first guess, which is not weighted."""
_UNSEEN_GAMMA = 1e12
_NEGLIGIBLE = np.float32(1e-6)
"""Keeps products from becoming subnormal numbers, which are slow."""


def _shapes(rows: Floats, columns: Floats) -> tuple[Singles, Floats]:
    """[shape, v, u] of the logarithm of the power, and the stiffness of each."""
    radius, angle = np.hypot(rows[:, None], columns), np.arctan2(rows[:, None], columns)
    logs = np.log(np.hypot(np.minimum(radius, 1), _KNEE) / _PIVOT)
    shapes, stiffness = [logs**power for power in range(len(_RADIAL_STIFFNESS))], list(_RADIAL_STIFFNESS)
    fading = radius / np.hypot(radius, _KNEE)
    for order in range(1, _HARMONICS + 1):
        waves = [np.cos(2 * order * angle), np.sin(2 * order * angle)]
        shapes += [fading**order * wave for wave in waves]
        stiffness += [order**2] * 2
        if order <= _TWISTING_HARMONICS:
            shapes += [fading * logs * wave for wave in waves]
            stiffness += [_TWIST_STIFFNESS] * 2
    return np.array(shapes, np.float32), np.array(stiffness)


@dataclass(frozen=True, eq=False)
class ObjectSpectrum:
    """The logarithm of the power is smooth in the frequency's logarithm and direction. Arrays are [v, u]."""

    shapes: Singles
    stiffness: Floats
    coefficients: Floats
    """Each fit changes them, and starts from them."""
    counts: Floats
    """How many independent values each frequency holds; zero for one to ignore."""
    seen_share: float
    """Of the periodic field. The rest was filled in, and adds no power of its own."""
    noise_variance: Floats

    @classmethod
    def near(cls, rows: Floats, columns: Floats, counts: Floats, seen_share: float, power: Floats) -> "ObjectSpectrum":
        """A first guess from a rough `power`. Frequencies are shares of the cut-off."""
        shapes, stiffness = _shapes(rows, columns)
        used = shapes[:, counts > 0]
        normal = used @ used.T + _SMOOTH_START * np.diag(stiffness)
        coefficients = np.linalg.solve(normal, used @ np.log(power[counts > 0]))
        return cls(shapes, stiffness, coefficients, counts * np.float32(seen_share), seen_share, np.ones_like(counts))

    def within(self, part: tuple[slice, slice], counts: Floats, noise_variance: Floats) -> "ObjectSpectrum":
        """A copy for some of the frequencies, with how much each counts and its noise."""
        share, start = self.seen_share, self.coefficients.copy()
        return ObjectSpectrum(
            self.shapes[:, *part], self.stiffness, start, counts * np.float32(share), share, noise_variance
        )

    @cached_property
    def _used(self) -> tuple[Ints, Singles, Floats, Floats]:
        used = np.flatnonzero(self.counts)
        shapes = np.ascontiguousarray(self.shapes.reshape(len(self.shapes), -1)[:, used])
        return used, shapes, self.counts.ravel()[used], self.noise_variance.ravel()[used]

    @property
    def penalty(self) -> float:
        """What the spectrum's own prior adds to the metric."""
        return float(self.stiffness @ self.coefficients**2 / 2)

    def power(self, shapes: Singles | None = None) -> Singles:
        """Of the object, at every frequency."""
        shapes = self.shapes if shapes is None else shapes
        logs = self.coefficients.astype(np.float32) @ shapes.reshape(len(shapes), -1)
        return np.exp(logs.clip(-30, 30)).reshape(shapes.shape[1:])

    def power_at(self, rows: Floats, columns: Floats) -> Singles:
        """The same on another grid. Beyond the cut-off it stays level."""
        return self.power(_shapes(rows, columns)[0])

    def fit(self, matched_power: Floats, passed: Floats) -> Floats:
        """γ_obj for the most likely spectrum, given |ΣS*D|² and Σ|S|², by Fisher scoring."""
        used, shapes, counts, noise = self._used
        passed = passed.ravel()[used] + np.float32(1e-12)
        gain, seen = passed / noise, matched_power.ravel()[used] / passed / noise / np.float32(self.seen_share)
        for _ in range(30):
            ratio = gain * self.power(shapes) + _NEGLIGIBLE
            share = ratio / (1 + ratio)
            slope = shapes @ (counts * share * (1 - seen / (1 + ratio))) + self.stiffness * self.coefficients
            rooted = shapes * (np.sqrt(counts) * share)
            step = np.linalg.solve(rooted @ rooted.T + np.diag(self.stiffness), slope)
            self.coefficients[:] -= step / max(1, np.abs(step).max())
            if step @ slope < _SETTLED:
                break
        gamma = np.full(self.counts.shape, _UNSEEN_GAMMA, np.float32)
        gamma.ravel()[used] = noise / self.power(shapes)
        return gamma
