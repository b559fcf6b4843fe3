"""Choosing how to measure the spots' shifts, and learning what those shifts mean, on simulated spots."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..arrays import Complexes, Floats, Singles
from ..bench.lenslet_layout import Layout
from ..compiled.simd import aligned
from ..coordinates import centred
from ..kernels.pixels import MARGIN
from ..kernels.shifts import Taper, balanced, make_taper
from ..model.flux_levels import Level
from ..model.lenslet_channels import FINE, LensletModel
from ..model.prior import WavefrontPrior
from ..spots.windows import cut_out, thresholded_centroids
from ..survey.flat_frame import wide_model
from .spot_finder import NOISE_THRESHOLD, SHARE_OF_PEAK

_DRAWS = 400
_CELLS = 1.4
"""The side of a simulated sub-image: the widest taper, and room for its spot to move."""
_NEWTON_STEPS = 3
_HARMONICS = 2
_CHANCE_SIGMAS = 3
"""Dozens of responses are fitted, so some are two sigma off by chance."""
COARSE_BELOW_PX = 1.5
"""The pixels pull at the centroid of a spot that is narrower."""
_LEAST_ERROR_WIDTHS = 0.015
"""No real centroid is better than this, in spot widths."""
_PISTON_SHARE = 0.9
"""About how much of the variance of a measured step between lenslets reaches their pistons."""
_RIM = 0.35
"""Of a box, from its middle."""
_FLICKER = 0.7
"""How much the rim's light leans from side to side at pitch = r0, RMS."""
_WIENER_FLOOR = 0.02
"""Where the model's spot has less contrast than this, the real spot says nothing of the blur."""
_TILT_RAD2 = 0.3
"""About a lenslet's tilt variance at pitch = r0, on one axis."""
_GROUND = 0.05
"""The quantile of a box that is background."""
_LEAST_RADIUS_PX, _LEAST_RADIUS_WIDTHS = 1.6, 1.1
"""A narrower taper would follow single pixels, or cut into the spot's core."""
_WIDEST, _NARROWING = 0.55, 0.8
"""The widest taper in boxes, which just reaches the neighbours; and the step to the next."""
_FLANKS = (0.35, 1.0)
"""Of the radius: a flat top, which measures the mean slope, and a bell, which has less noise."""


class Tuning(NamedTuple):
    """How the shifts are measured at one flux."""

    taper_px: Floats
    """The radius and the flank."""
    unlocking: Floats
    """[harmonic]: undoes the pull of the pixels on a small spot."""
    response: Floats
    """[lenslet, x or y, mode], in pixels."""
    noise: Floats
    """[lenslet, 2, 2]: the covariance of what the response leaves."""
    jitter: Floats
    """[lenslet, 2, 2]: the part of that which is the light's and the detector's noise."""


def taper_of(taper_px: Floats, members: int = 1) -> Taper:
    """From its radius and flank."""
    return make_taper(taper_px[0], taper_px[1], _NEWTON_STEPS, members)


def _locking(places_px: Floats) -> Floats:
    return np.sin(2 * np.pi * places_px[..., None] * np.arange(1, _HARMONICS + 1))


def unlocked(places_px: Floats, unlocking: Floats) -> Floats:
    """Places of spots, corrected for their pull toward the middles of pixels."""
    return places_px + _locking(places_px) @ unlocking


def drawn_side(layout: Layout) -> int:
    """Of the sub-images that tuning works on."""
    return 2 * round(_CELLS * layout.lattice.pitch_px / 2)


class RealSpots(NamedTuple):
    """Some whole lenslets' light, centred on their spots, with unit light in the box."""

    windows: Singles
    changeable: float
    """How much of what sets them apart from each other may be different in the next frame."""

    @classmethod
    def cut(cls, image: Singles, places_px: Floats, layout: Layout, changeable: float) -> "RealSpots | None":
        """At `places_px` [spot, 2]; None if there is no light."""
        side, box = drawn_side(layout), layout.lattice.box_px
        windows, centres = cut_out(np.pad(image, side), places_px + side, side)
        moves = (centres - side - places_px)[:, ::-1]
        windows = np.array([ndimage.shift(one, move, mode="nearest") for one, move in zip(windows, moves, strict=True)])
        light = _middle(windows, box).sum(axis=(1, 2))
        return cls(windows[light > 0] / light[light > 0, None, None], changeable) if (light > 0).any() else None


def _middle(images: Singles, side: int) -> Singles:
    edge = (images.shape[-1] - side + 1) // 2
    return images[:, edge : images.shape[-1] - edge, edge : images.shape[-1] - edge]


class ShiftTuner:
    """With `real` spots, the model's are blurred to match them, and get their speckles, ghosts and stray light."""

    def __init__(self, prior: WavefrontPrior, real: RealSpots | None) -> None:
        layout = prior.model.layout
        wide = wide_model(layout, _CELLS)
        degree = max(prior.model.basis.degree, FINE.degree)
        self._model = LensletModel(
            layout, replace(wide.fidelity, degree=degree), window=min(wide.window, drawn_side(layout))
        )
        self._prior, self._real = replace(prior, model=self._model), real
        self._side = drawn_side(layout)
        self._channels, examples, self.kind = self._model.kinds
        self._areas = layout.areas[examples] / layout.areas.max()
        self._whole = int(self._areas.argmax())

    @property
    def mode_covariance(self) -> Floats:
        """Of the local modes that a `Tuning` responds to."""
        return self._prior.local[2]

    @cached_property
    def _draws(self) -> Floats:
        """[draw, mode]. The tilts cover every place within a pixel."""
        layout, per_px = self._model.layout, self._model.tilt_per_px
        tilt_px = np.sqrt(_TILT_RAD2 * self._prior.roughness ** (5 / 3)) / per_px[0, 0]
        draws = self._prior.draw_local(_DRAWS, min(tilt_px, layout.lattice.box_px / 14))
        draws[:, 1:3] += np.random.default_rng(1).uniform(-0.5, 0.5, (_DRAWS, 2)) @ per_px.T
        return draws

    def _padded(self, images: Singles) -> Singles:
        edge = (self._side - images.shape[-1]) // 2
        return np.pad(images, ((0, 0), (edge, edge), (edge, edge)))

    @cached_property
    def _flat(self) -> Singles:
        return self._padded(self._channels.select([self._whole]).image(0 * self._draws[:1]).images)

    @cached_property
    def _blur(self) -> Complexes | None:
        """The transfer function that turns the model's spot into the real one."""
        if self._real is None:
            return None
        spot = _middle(self._real.windows.mean(axis=0)[None], self._model.layout.lattice.box_px)
        real = self._padded(spot - np.quantile(spot, _GROUND))
        model, real = (fft.rfft2(one[0] / one.sum()) for one in (self._flat, real))
        return (1 + (real - model) * model.conj() / (np.abs(model) ** 2 + _WIENER_FLOOR**2)).astype(np.complex64)

    @cached_property
    def _unit_noise(self) -> Singles:
        return np.random.default_rng(0).standard_normal((_DRAWS, self._side, self._side), np.float32)

    @cached_property
    def _clutter(self) -> Singles | float:
        if self._real is None:
            return 0.0
        mean, random, box = self._real.windows.mean(axis=0), np.random.default_rng(2), self._model.layout.lattice.box_px
        odd = (self._real.windows - mean)[np.arange(_DRAWS) % len(self._real.windows)]
        # Light on the cell's rim that comes from gaps and neighbours flickers as it interferes.
        x, y = np.meshgrid(*2 * [centred(self._side) / box])
        reach = np.maximum(abs(x), abs(y))
        rim = (mean - self._flat / _middle(self._flat, box).sum())[0] * (reach > _RIM) * (reach < 1 - _RIM)
        leans = (
            np.tensordot(random.normal(size=(_DRAWS, 2)), [x, y], 1)
            * _FLICKER
            * min(self._prior.roughness, 1) ** (5 / 6)
        )
        return (odd * random.choice([-1, 1], (_DRAWS, 1, 1)) * self._real.changeable + rim * leans).astype(np.float32)

    def _spots(self, kind: int, level: Level, noisy: bool = True) -> tuple[Singles, Floats]:
        """A plane with noisy spots one below the other, and their first centroids [2, draw]."""
        spots = self._padded(self._channels.select([kind]).image(self._draws).images)
        if self._blur is not None:
            spots = fft.irfft2(fft.rfft2(spots) * self._blur, spots.shape[1:])
        spots = spots.clip(0)
        spots *= level.flux * self._areas[kind] / (spots.sum(axis=(1, 2)).mean() + 1e-20)
        spots += np.sqrt(spots + level.noise_e**2) * self._unit_noise * noisy + level.flux * self._clutter
        boxes = _middle(spots, self._model.layout.lattice.box_px)
        first = thresholded_centroids(boxes, SHARE_OF_PEAK, NOISE_THRESHOLD * level.noise_e) + self._middles
        return aligned(np.pad(spots.reshape(-1, self._side), MARGIN)), first.T.copy()

    @cached_property
    def _middles(self) -> Floats:
        return np.outer(np.arange(_DRAWS), [0, self._side]) + (self._side - 1) / 2

    @staticmethod
    def _places(plane: Singles, first: Floats, taper_px: Floats) -> Floats:
        return balanced(plane, taper_of(taper_px), first).T

    @cached_property
    def _design(self) -> tuple[Floats, Floats]:
        design = np.column_stack([np.ones(_DRAWS), self._draws[:, 1:]])
        return design, np.linalg.pinv(design)

    def _unlocking(self, places: Floats) -> Floats:
        """The correction that makes the places most nearly linear in the modes."""
        if self._model.layout.sampling_px > COARSE_BELOW_PX:
            return np.zeros(_HARMONICS)
        design, inverse = self._design
        columns = np.dstack([places - self._middles, _locking(places)]).reshape(_DRAWS, -1)
        left = (columns - design @ (inverse @ columns)).reshape(2 * _DRAWS, -1)
        return -np.linalg.lstsq(left[:, 1:], left[:, 0], rcond=None)[0]

    def _regress(self, places: Floats, unlocking: Floats) -> tuple[Floats, Floats]:
        """The response [2, mode], and the covariance of what is left."""
        (design, inverse), shifts = self._design, unlocked(places, unlocking) - self._middles
        fitted = inverse @ shifts
        left = shifts - design @ fitted
        noise = left.T @ left / (_DRAWS - len(fitted))
        # A tilt moves a spot by a known amount, and other modes do not move it, unless more than chance says otherwise.
        plain = np.zeros_like(fitted)
        plain[1:3] = np.linalg.inv(self._model.tilt_per_px).T
        variances = np.outer((inverse**2).sum(axis=1), np.diag(noise))
        fitted = np.where((fitted - plain) ** 2 < _CHANCE_SIGMAS**2 * variances, plain, fitted)
        # Noise can lower that amount. Only the drawn clutter, which stands still as no real spot's does, can raise it.
        fitted[1:3] /= max(1.0, np.sum(fitted[1:3] * plain[1:3]) / np.sum(plain[1:3] ** 2))
        fitted[0] = 0
        return fitted.T, noise + (_LEAST_ERROR_WIDTHS * self._model.layout.sampling_px) ** 2 * np.eye(2)

    def _doubt(self, response: Floats, noise: Floats) -> float:
        """What a whole lenslet's shift leaves unknown of it, and of the steps across it."""
        own, basis = self.mode_covariance, self._model.basis
        steps = np.array(
            [(basis.at(basis.points + nudge) - basis.at(basis.points)).mean(axis=0) for nudge in 1e-4 * np.eye(2)]
        )
        seen = own @ response.T
        left = own - seen @ np.linalg.solve(response @ seen + noise, seen.T)
        return float(np.trace(left[1:, 1:]) + _PISTON_SHARE * np.trace(steps @ left @ steps.T) / 2e-8)

    def _tapers_px(self) -> list[Floats]:
        """From a plain centre of gravity over the cell down to a matched filter."""
        layout = self._model.layout
        box, least = layout.lattice.box_px, max(_LEAST_RADIUS_PX, _LEAST_RADIUS_WIDTHS * layout.sampling_px)
        radii = [radius for radius in _WIDEST * box * _NARROWING ** np.arange(12) if radius >= least] or [_WIDEST * box]
        return [np.array([radius, max(1.5, share * radius)]) for radius in radii for share in _FLANKS]

    def best_taper(self, level: Level) -> Floats:
        """The radius and the flank that leave the least doubt; for a calm wavefront, the least noise."""
        spots = self._spots(self._whole, level)
        quiet = self._spots(self._whole, level, noisy=False) if level.calm else spots

        def doubt(taper_px: Floats) -> float:
            places = self._places(*spots, taper_px)
            if level.calm:
                gain = np.trace(self._regress(places, 0 * self._unlocking(places))[0][:, 1:3])
                return float((places - self._places(*quiet, taper_px)).var() / gain**2)
            return self._doubt(*self._regress(places, self._unlocking(places)))

        return min(self._tapers_px(), key=doubt)

    def tune(self, level: Level, taper_px: Floats) -> Tuning:
        """Each lenslet's response under a taper."""
        unlocking = self._unlocking(self._places(*self._spots(self._whole, level), taper_px))
        kinds = range(len(self._areas))
        places = [self._places(*self._spots(kind, level), taper_px) for kind in kinds]
        response, noise = (
            np.array(part) for part in zip(*(self._regress(one, unlocking) for one in places), strict=True)
        )
        quiet = self._places(*self._spots(self._whole, level, noisy=False), taper_px)
        jitter = np.cov((unlocked(places[self._whole], unlocking) - unlocked(quiet, unlocking)).T)
        # A spot that is fainter and wider has more, but no more than all that was left.
        shares = np.minimum(np.trace(jitter) / np.trace(noise, axis1=1, axis2=2) / self._areas.clip(0.01) ** 2, 1)
        return Tuning(
            taper_px, unlocking, *(part[self.kind] for part in (response, noise, shares[:, None, None] * noise))
        )
