"""γ_obj for each frequency, from the measured noise and a smooth model of the object's power spectrum.

With the paper's one γ_obj, the metric can always gain by explaining noise with a sharper or a blurrier object,
and that biases the wavefront. Averaging over all objects with this spectrum, instead of choosing the best one,
adds Σ log(Q/γ_obj) to the metric and removes the bias.
"""

import numpy as np

from ..arrays import Floats

_DEGREE = 3
_KNEE = 0.05
_SETTLED = 0.2
"""In the logarithm of the likelihood."""


class ObjectSpectrum:
    """The logarithm of the power is a polynomial in the logarithm of the frequency. Arrays are [v, u]."""

    def __init__(self, radius: Floats, counts: Floats, noise_variance: Floats, rough_power: Floats) -> None:
        self.counts = counts.astype(np.float32)
        self._used = np.flatnonzero(counts)
        self._counts, self._noise = (
            self.counts.ravel()[self._used],
            noise_variance.ravel()[self._used].astype(np.float32),
        )
        # A scene's spectrum levels off at the scale of its largest features.
        logs = np.log(np.hypot(radius.ravel()[self._used], _KNEE * radius.max()))
        self._powers = (((logs - logs.mean()) / logs.std()) ** np.arange(_DEGREE + 1)[:, None]).astype(np.float32)
        self._coefficients = np.linalg.lstsq(self._powers.T, np.log(rough_power.ravel()[self._used]), rcond=None)[0]

    def fit(self, matched_power: Floats, passed: Floats) -> Floats:
        """γ_obj for the most likely spectrum, given |ΣS*D|² and Σ|S|². Fisher scoring starts from the last answer."""
        gain = passed.ravel()[self._used] / self._noise + np.float32(1e-20)
        seen = matched_power.ravel()[self._used] / self._noise / self._noise / gain
        for _ in range(30):
            ratio = gain * self._power()
            share = ratio / (1 + ratio)
            slope = self._powers @ (self._counts * share * (1 - seen / (1 + ratio)))
            fisher = (self._powers * (self._counts * share**2)) @ self._powers.T
            step = np.linalg.solve(fisher + 1e-3 * np.eye(len(slope)), slope)
            self._coefficients -= step / max(1, np.abs(step).max())
            if step @ slope < _SETTLED:
                break
        gamma = np.ones(passed.shape, np.float32)
        gamma.ravel()[self._used] = self._noise / self._power()
        return gamma

    def _power(self) -> Floats:
        return np.exp((self._coefficients.astype(np.float32) @ self._powers).clip(-40, 30))
