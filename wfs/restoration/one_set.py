"""The metric of single sets, given what all the other sets say of the object."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..paper.channels import Channels
from ..paper.metrics import power_of
from ..paper.solvers import minimise_each
from ..schemes.series import Series
from .observed_object import ObservedObject
from .stages import Stage

_DOUBT = 0.1
"""Of the object's amplitude. The other sets may be wrong together."""
_IMAGES_AT_ONCE = 24
"""Of each channel, so that their arrays stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class _Camera:
    """One series' images of some sets; a set that lacks one has no weight. Arrays are [set, v, u]."""

    channels: Channels
    data: Complexes
    weights: Floats


@dataclass(frozen=True, eq=False)
class SetTerm:
    """One object's cameras, and the object [set, v, u] as the other sets have it."""

    cameras: list[_Camera]
    mean: Complexes
    precision: Floats
    counts: Floats
    log_counts: Floats
    """Of the term that averages over the object's uncertainty."""

    def evaluate(self, modes: Floats) -> tuple[Floats, Floats]:
        """The values [start, set] and gradients for wavefronts [start, set, mode]."""
        flat, shape = modes.reshape(-1, modes.shape[-1]), (*modes.shape[:2], *self.counts.shape)
        repeated = [
            replace(one.channels, known_phase=np.tile(one.channels.known_phase, (len(modes), 1, 1)))
            for one in self.cameras
        ]
        lights = [channels.image(flat) for channels in repeated]
        pairs = [(one, light.images.reshape(shape)) for one, light in zip(self.cameras, lights, strict=True)]
        total = self.precision + sum(one.weights * power_of(s) for one, s in pairs)
        scene = (self.precision * self.mean + sum(one.weights * one.data * s.conj() for one, s in pairs)) / total
        misfit, gradient = self.precision * power_of(scene - self.mean), np.zeros(flat.shape, np.float32)
        pull, push = 2 * self.counts * scene.conj(), 2 * self.log_counts / total
        for (one, s), channels, light in zip(pairs, repeated, lights, strict=True):
            residual = scene * s - one.data
            misfit += one.weights * power_of(residual)
            gradient += channels.gradient(
                light, (one.weights * (residual * pull + s * push)).reshape(light.images.shape)
            )
        values = self.counts * misfit + self.log_counts * np.log(total / self.precision)
        return values.sum(axis=(2, 3), dtype=float), gradient.reshape(modes.shape)

    def curvature(self, modes: Floats) -> Floats:
        """Roughly, for the wavefronts [set, mode]."""
        total = np.zeros((modes.shape[1],) * 2)
        for one in self.cameras:
            own = int(one.weights.sum(axis=(1, 2)).argmax())
            channels = replace(one.channels, known_phase=one.channels.known_phase[[own]])
            signal = 2 * self.counts * one.weights[own] * (power_of(self.mean[own]) + 1 / self.precision[own])
            rows = (channels.jacobian(channels.image(modes[[own]]))[0] * np.sqrt(signal)).reshape(len(total), -1)
            total += (rows @ rows.conj().T).real
        return (total + np.diag(total.diagonal())) / 2


class SetTerms:
    """One object's spectra within a stage's band, from which the term of any sets is cut."""

    def __init__(self, scene: ObservedObject, transfer: Complexes, stage: Stage, averaged: bool) -> None:
        self._scene, self._count, self._averaged = scene, int(stage.modes), averaged
        self._part, self._weights, self._counts = scene.tempered(stage)
        self._data, transfer = scene.data[:, *self._part], transfer[:, *self._part]
        self._matched, self._passed = self._weights * transfer.conj() * self._data, self._weights * power_of(transfer)
        self._all = self._matched.sum(axis=0), self._passed.sum(axis=0)

    def of(self, times: Ints, trial_channels: Mapping[Series, Channels]) -> SetTerm:
        """`trial_channels` have each series' images in the whole band, and the trial's modes as their basis."""
        scene, (matched, passed), cameras, first = self._scene, self._all, [], 0
        for one in scene.series:
            own = np.searchsorted(one.times, times).clip(max=len(one.times) - 1)
            present, images, whole = (one.times[own] == times)[:, None, None], first + own, trial_channels[one]
            channels = Channels(whole.optics, whole.amplitude[:1], whole.known_phase[own], whole.basis[: self._count])
            cameras.append(_Camera(channels.within(*self._part), self._data[images], self._weights[images] * present))
            matched, passed = matched - self._matched[images] * present, passed - self._passed[images] * present
            first += len(one.times)
        power, counts = scene.spectrum.power()[self._part], self._counts
        variance = power / (1 + power * passed.clip(0))
        log_counts = counts * np.float32(scene.seen_share * self._averaged)
        return SetTerm(cameras, matched * variance, 1 / (variance + _DOUBT**2 * power), counts, log_counts)


def descended(terms: list[SetTerm], trials: Floats, prior: Floats, steps: int) -> tuple[Floats, Floats]:
    """Wavefronts [start, set, mode] after some steps each, and their values [start, set]."""
    at_once = max(1, _IMAGES_AT_ONCE // trials.shape[1])

    def evaluate(flat: Floats) -> tuple[Floats, Floats]:
        modes = flat.reshape(trials.shape)
        gradients = modes @ prior
        values = np.vecdot(modes, gradients).astype(float) / 2
        for term in terms:
            for start in range(0, len(modes), at_once):
                value, gradient = term.evaluate(modes[start : start + at_once])
                values[start : start + at_once] += value
                gradients[start : start + at_once] += gradient
        return values.ravel(), gradients.reshape(flat.shape)

    hessian = prior + sum(term.curvature(trials[0]) for term in terms)
    places, values = minimise_each(evaluate, trials.reshape(-1, trials.shape[-1]), hessian, steps)
    return places.reshape(trials.shape), values.reshape(trials.shape[:2])
