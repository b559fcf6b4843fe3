"""A search among the many minima that poor seeing, or a lack of diversity, gives the metric.

Given what all the other sets say of the object, a set is a small problem of its own. It is fitted from several
random starts, at low frequencies only, and keeps the best.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..arrays import Floats, Ints
from ..coordinates import midpoints, square_points
from ..paper.channels import Channels
from ..schemes.apertures import Aperture
from ..schemes.series import Series
from .fit import Fit
from .one_set import SetTerms, descended
from .stages import Stage, error_left_by

_SETS_AT_ONCE = 8
_CLEAR_GAIN = 1.0
"""In the metric. Less is the same minimum, found again."""
_MOST_FORBIDDEN = 0.3
"""The share of a change that the constraints may take back. Beyond it they tie the sets together."""
_TILT_PRECISION = 1e-3
_BAND_FALL = 0.7
"""The band that holds signal narrows as this power of the seeing."""
_BUMP_RADIUS, _BUMP_WIDTHS = 0.43, (0.13, 0.25)
"""In pupil diameters."""
_LEAST_SAMPLES, _SAMPLES_FOR_EACH_RAD = 14, 4
"""Across the pupil: enough for a rough wavefront."""


class Leg(NamedTuple):
    """One part of each start's way down."""

    modes: int
    band: float
    """Of the cut-off, at 1 rad."""
    caution: float
    """A factor on the model error that so few modes call for."""
    steps: int
    shake: float = 0.0
    """Of the prior's amplitude: the starts are first scattered by so much."""
    halved: bool = True
    """Only the better half of the starts goes on."""


class Plan(NamedTuple):
    """Where the starts lie and how they descend. The last leg also takes the present fit, and decides."""

    legs: tuple[Leg, ...]
    starts: int
    bumped: bool = False
    """They are the present fit with a bump of one wave at the rim, which is the commonest wrong minimum."""
    blind: bool = False
    """Early on, averaging over the object only blurs the images. Without diversity, nothing else does."""


# All starts find one valley with the first few modes, so they are shaken again.
COARSE_FIRST = Plan(
    (Leg(14, 0.5, 1, 10, 1, False), Leg(27, 0.5, 1, 25, 1), Leg(65, 0.65, 1, 25), Leg(65, 0.8, 0.3, 15)), 8
)
LOW_FIRST = Plan((Leg(65, 0.3, 0.2, 35, 0.6), Leg(65, 0.65, 1, 20), Leg(119, 0.9, 0.5, 25)), 24)
BUMPED = Plan((Leg(65, 0.65, 1, 10), Leg(65, 0.8, 0.5, 15), Leg(119, 0.9, 0.5, 20)), 24, bumped=True)
BLIND = Plan(
    (Leg(14, 0.5, 1.3, 10, 1, False), Leg(27, 0.5, 1, 15), Leg(65, 0.7, 0.4, 20), Leg(119, 0.8, 0.3, 25)),
    16,
    blind=True,
)


class SetSearch:
    """A trial is one more wavefront that all the images of a set see, in the first series' modes."""

    def __init__(self, fit: Fit, seed: int) -> None:
        self._fit, self._random, first = fit, np.random.default_rng(seed), fit.series[0]
        self._family = fit.unknowns.family(first)
        self._mappings = {
            one: fit.unknowns.family(one).made_of(self._family) * first.wavelength_m / one.wavelength_m
            for one in fit.series
        }
        self._current = self._wavefronts(fit.alpha)

    def _wavefronts(self, alpha: Floats) -> Floats:
        """[time, mode], each from the first series that has its time."""
        found = np.zeros((max(times.max() for times in self._fit.times) + 1, self._family.count))
        for one, mapping in reversed(self._mappings.items()):
            own = alpha[self._fit.unknowns.places(one)[:, : len(mapping)]]
            found[one.times] = own @ mapping / mapping[0, 0] ** 2
        return found

    def _trial_channels(self, count: int) -> dict[Series, Channels]:
        """With all but the trial wavefront in their known phase."""
        fit, alpha, found = self._fit, self._fit.alpha, {}
        for scene in fit.scenes:
            for one, shifts in zip(scene.series, scene.shifts, strict=True):
                aperture = Aperture.of(fit.unknowns, one, _LEAST_SAMPLES + _SAMPLES_FOR_EACH_RAD * fit.rms_rad, count)
                channels = aperture.in_frequencies(scene.band.rows, scene.band.columns, shifts)
                basis = self._mappings[one].T @ channels.basis[: len(self._mappings[one])]
                others = alpha[fit.unknowns.places(one)] @ channels.basis - self._current[one.times] @ basis
                phase = channels.known_phase + others.reshape(channels.known_phase.shape)
                found[one] = replace(channels, known_phase=phase.astype(np.float32), basis=basis.astype(np.float32))
        return found

    def _starts(self, plan: Plan, times: Ints) -> Floats:
        """[start, set, mode], before they are shaken."""
        current = self._current[times]
        if plan.bumped:
            count = max(1, plan.starts // 2)
            angles = 2 * np.pi * (np.arange(count) + self._random.random()) / count
            places = _BUMP_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
            distances = np.linalg.norm(square_points(midpoints(self._family.grid_size)) - places[:, None], axis=2)
            bumps = self._family.fitted(np.exp(-((distances / self._random.uniform(*_BUMP_WIDTHS, (count, 1))) ** 3)))
            return current + 2 * np.pi * np.concatenate([bumps, -bumps])[:, None]
        # The tilts are those of the registration, from which the object may since have drifted.
        tilts = self._wavefronts(self._fit.unknowns.alpha(self._fit.registered()))[:, :2]
        drift = np.median((self._current[:, :2] - tilts)[np.concatenate(self._fit.times)], axis=0)
        starts = np.zeros((plan.starts, *current.shape))
        starts[..., :2] = tilts[times] + drift
        return starts

    def run(self, plan: Plan, times: Ints) -> Ints:
        """Search these sets, move the fit to what is better, and return the sets that moved."""
        fit, most = self._fit, min(self._family.count, plan.legs[-1].modes)
        transfers, channels = [one.transfer(fit.alpha) for one in fit.scenes], self._trial_channels(most)
        shape_precision = self._family.precision[: most - 2, : most - 2].toarray() / fit.rms_rad**2
        prior = linalg.block_diag(_TILT_PRECISION * np.eye(2), shape_precision).astype(np.float32)
        trials = self._starts(plan, times)[..., :most].astype(np.float32)
        for leg in plan.legs:
            count, last = min(leg.modes, most), leg is plan.legs[-1]
            shapes = trials[..., 2:count]
            shapes += leg.shake * self._random.normal(size=shapes.shape) / np.sqrt(prior.diagonal()[2:count])
            if last:
                trials = np.concatenate([self._current[None, times, :most], trials], dtype=np.float32)
            band = leg.band / max(fit.rms_rad, 1) ** _BAND_FALL
            stage = Stage(count, leg.caution * error_left_by(count, fit.rms_rad), band=band)
            objects = [
                SetTerms(one, s, stage, plan.blind or last) for one, s in zip(fit.scenes, transfers, strict=True)
            ]
            values = np.empty(trials.shape[:2])
            for part in np.array_split(np.arange(len(times)), -(-len(times) // _SETS_AT_ONCE)):
                terms = [one.of(times[part], channels) for one in objects]
                trials[:, part, :count], values[:, part] = descended(
                    terms, trials[:, part, :count], prior[:count, :count], leg.steps
                )
            if leg.halved and not last:
                trials = np.take_along_axis(trials, np.argsort(values, axis=0)[: max(2, len(trials) // 2), :, None], 0)
        better, changes = values[0] - values.min(axis=0) > _CLEAR_GAIN, -self._current[times]
        changes[:, :most] += trials[values.argmin(axis=0), np.arange(len(times))]
        return times[better] if self._moved(times[better], changes[better]) else times[:0]

    def _moved(self, times: Ints, changes: Floats) -> bool:
        unknowns, alpha, wanted = self._fit.unknowns, self._fit.alpha, self._fit.alpha
        for one, mapping in self._mappings.items():
            places = unknowns.places(one)[np.isin(one.times, times)]
            wanted[places[:, : len(mapping)]] += changes[np.isin(times, one.times)] @ mapping.T
        beta, shapes = unknowns.beta(wanted), np.isin(unknowns.constraints.addresses[:, 3], unknowns.groups["shape"])
        forbidden = np.linalg.norm((unknowns.alpha(beta) - wanted)[shapes])
        if allowed := bool(forbidden <= _MOST_FORBIDDEN * np.linalg.norm((wanted - alpha)[shapes])):
            self._fit.beta = beta
        return allowed
