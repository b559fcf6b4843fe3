"""Each image's noise, whose colour resampling and compression have changed, and the error of its model."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from ..arrays import Complexes, Floats, Singles
from ..paper.metrics import power_of
from ..paper.object_spectrum import ObjectSpectrum
from .padding import Band, Padded
from .stages import Stage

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
_FINE_MODES_KNEE = 0.08
"""Of the cut-off. Below it, the modes that are not fitted do less and less harm."""
_GAIN_ERROR = 0.02
"""What is left of that harm at the lowest frequencies."""
_BLANK_NOISE = 1e3
"""Of the mean: it leaves a blank image no weight."""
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
        self._logs[:, 0] = np.log(np.median(ring, axis=1) / np.log(2) / run.seen_shares + _LEAST_NOISE**2)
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
        self._logs[run.blank, 0] = 2 * np.log(_BLANK_NOISE)
        self._stated |= run.blank

    @property
    def errors(self) -> Floats:
        """[image]: the share of the unexplained power."""
        return np.exp(self._logs[:, -1]).astype(np.float32)

    def variance(self) -> Singles:
        """[image, v, u] of the noise alone."""
        logs = (self._logs[:, :-1].astype(np.float32) @ self._colours).clip(2 * math.log(_LEAST_NOISE), 30)
        return np.exp(logs).reshape(len(logs), *self._run.counts.shape)

    def improve(self, residual_power: Floats, freedom: Floats, unexplained: Floats) -> None:
        """A step of Fisher scoring. `freedom` [image, v, u] is the share of the noise that the object leaves."""
        count, run = len(self._logs), self._run
        noise, error = self.variance().reshape(count, -1), self.errors[:, None] * unexplained.ravel()
        freedom, shares = freedom.reshape(count, -1), run.seen_shares[:, None]
        seen = residual_power.reshape(count, -1) / (freedom * shares)
        # Where the fit has sunk to the floor, the samples are raised to keep it there.
        seen += (_DEEPEST * noise[:, :1] - noise / 2).clip(0)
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


class Uncertainty:
    """The noise and the model errors of all the images of an object. `ideal` has each run's transfer function."""

    def __init__(self, runs: Sequence[Padded], band: Band, ideal: Sequence[Floats], spectrum: ObjectSpectrum) -> None:
        self._runs, self._noises = runs, [Noise(run) for run in runs]
        radius = np.hypot(band.rows[:, None], band.columns).astype(np.float32)
        self._radii = [radius / run.series[0].width for run in runs]
        self._frailties = [
            transfer * (own**2 / (own**2 + _FINE_MODES_KNEE**2) + _GAIN_ERROR)
            for transfer, own in zip(ideal, self._radii, strict=True)
        ]
        self._envelope = replace(spectrum, coefficients=spectrum.coefficients.copy())
        """The object's spectrum from the images' power alone, which a wrong fit cannot shrink. Errors follow it."""
        self._power = self._envelope.power()

    @property
    def errors(self) -> Floats:
        """[image]: the share of the transfer function's power that the model misses."""
        return np.concatenate([noise.errors for noise in self._noises])

    def noise_variance(self) -> Floats:
        """[image, v, u] in the band."""
        return np.concatenate([run.in_band(one.variance()) for run, one in zip(self._runs, self._noises, strict=True)])

    def variances(self, stage: Stage, caution: float = 1.0) -> list[Floats]:
        """Of noise and errors together, on each run's own grid. `caution` is a factor on the measured errors."""
        variances = []
        for run, noise, frailty, radius in zip(self._runs, self._noises, self._frailties, self._radii, strict=True):
            errors = caution * noise.errors[:, None, None] if stage.error is None else np.float32(stage.error)
            shape = run.from_band(self._power * frailty * (1 + (radius / stage.knee) ** 4))
            variances.append(noise.variance() + errors * shape)
        return variances

    def weights(self, stage: Stage, caution: float = 1.0) -> Floats:
        """[image, v, u] in the band: the inverse of `variances`."""
        variances = self.variances(stage, caution)
        return np.concatenate([run.in_band(1 / own) for run, own in zip(self._runs, variances, strict=True)])

    def follow(self, transfer: Complexes, data: Complexes) -> None:
        """Fit the envelope to transfer functions and spectra in the band."""
        noise = self.noise_variance()
        weights = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
        weights /= (noise > 0).sum(axis=0).clip(1).astype(np.float32)
        frail = [one.errors[:, None, None] * own for one, own in zip(self._noises, self._frailties, strict=True)]
        passed = (weights * (power_of(transfer) + np.concatenate(frail))).sum(axis=0)
        self._envelope.fit((weights * power_of(data)).sum(axis=0) * passed, passed)
        self._power = self._envelope.power()

    def improve(
        self, transfers: Sequence[Complexes], spectra: Sequence[Complexes], scene: Complexes, doubt: Floats
    ) -> None:
        """One step, from each run's own arrays and from the object's spectrum and its variance in the band."""
        parts = zip(self._runs, self._noises, transfers, spectra, self.variances(Stage()), self._frailties, strict=True)
        for run, noise, transfer, data, variance, frailty in parts:
            freedom = (1 - power_of(transfer) * run.from_band(doubt) / variance).clip(1e-3)
            noise.improve(
                power_of(data - transfer * run.from_band(scene)), freedom, run.from_band(self._power * frailty)
            )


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
