"""The baseline: a minimum-variance reconstruction from two numbers a lenslet, under the same prior as the full fit.

The centroids' weighting, their response to each local mode and their noise all come from simulated spots.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .cache import cached, digest
from .correlation import Correlator
from .errors import UnusableFrame
from .factor import factor, state_size
from .flux_levels import Ladder, Level
from .grids import Array, centred
from .kernels.normal import Normal, solve
from .kernels.simd import aligned
from .lec_fit import Fitted
from .prior import WavefrontPrior
from .spot_search import cut_out, thresholded_centroids
from .subimages import NOISE_THRESHOLD, SHARE_OF_PEAK, SpotFinder, flat_centroids
from .survey import Conditions

_DRAWS = 400
_FAINT_LEVELS = 3
_WEIGHTINGS = (0.0, 0.6, 0.9, 1.3, 2.0, 3.0)
"""Widths of a Gaussian weight, in spot widths. Zero keeps the thresholded centroid."""
_LEAST_ERROR_WIDTHS = 0.015
"""No real centroid is better than this, in spot widths."""
_MOST_UNEXPLAINED = 0.14
"""Of the spots' shifts, in boxes RMS."""
_PISTON_SHARE = 0.4
"""About how much of the variance of a measured step between lenslets reaches their pistons."""


def weighted_centroids(images: Array, first_px: Array, width_px: float) -> Array:
    """Centroids under a Gaussian weight about `first_px`, both from the centre of each image."""
    if width_px == 0:
        return first_px
    x = centred(images.shape[-1]) - first_px[..., None]
    weights = np.exp(-0.5 * (x / width_px) ** 2)
    powers = np.stack([weights, weights * x], axis=-1).astype(np.float32)
    moments = powers[..., 1, :, :].swapaxes(-1, -2) @ images @ powers[..., 0, :, :]
    shift = np.stack([moments[..., 0, 1], moments[..., 1, 0]], axis=-1) / np.maximum(moments[..., :1, 0], 1e-6)
    return first_px + shift.clip(-width_px, width_px)


class _Reconstructor(NamedTuple):
    normal: Normal
    response: Array
    weights: Array
    width_px: float
    flat_px: Array


class CentroidFit:
    """With `trust_spots` false, the spots' wings are not known well enough to use, and a threshold cuts them off."""

    def __init__(self, prior: WavefrontPrior, conditions: Conditions, trust_spots: bool) -> None:
        self.prior, model = prior, prior.model
        self._ladder = Ladder(conditions.pixels.noise_e, model.fidelity.most_photons, model.peak_share)
        self._weightings = _WEIGHTINGS if trust_spots else _WEIGHTINGS[:1]
        self._flat = flat_centroids(model)
        self._correlator = Correlator(conditions, self._flat) if conditions.extended else None
        self._levels: dict[Level, _Reconstructor] = {}
        self._right, self._state, self._unused = (aligned(state_size(prior)) for _ in range(3))
        self._by_mode = model.unflatten(self._right).T

    def reset(self) -> None:
        """Centroids keep nothing from frame to frame."""

    def prepare(self) -> None:
        for level in self._ladder.levels[_FAINT_LEVELS:]:
            self._reconstructor(level)

    def trusted(self, fitted: Fitted) -> bool:
        return True

    def run(self, finder: SpotFinder, flux: float, camera_frame: Array | None = None) -> Fitted:
        if self._correlator:
            shifts, flux = self._correlator.shifts_px(finder.pixels.image)
        normal, response, weights, width_px, flat_px = self._reconstructor(self._ladder.nearest(flux))
        if not self._correlator:
            spots = finder.boxes.centroids.T
            if width_px:
                boxes = finder.boxes.corners.T + (finder.boxes.side - 1) / 2
                windows, centres = cut_out(finder.pixels.image, boxes, self.prior.model.window)
                spots = centres + weighted_centroids(windows, spots - centres, width_px)
            shifts = spots - flat_px
        self._by_mode[:] = (shifts[:, None] @ weights @ response)[:, 0].T
        solve(normal, self._right, self._state, self._unused)
        model = self.prior.model
        left = shifts - (response @ model.unflatten(self._state)[..., None])[..., 0]
        shares = model.layout.shares
        if (left**2).sum(axis=1) @ shares / shares.sum() > (_MOST_UNEXPLAINED * finder.boxes.side) ** 2:
            raise UnusableFrame("no wavefront would put the spots where they are")
        # Half of the slopes' freedom is curl, which only noise can make.
        chi2 = float(np.einsum("ja,jab,jb->", left, weights, left)) / np.count_nonzero(shares)
        return Fitted(self._state.copy(), normal, float("nan"), inflation=max(1.0, chi2) ** 0.5)

    def _reconstructor(self, level: Level) -> _Reconstructor:
        if level not in self._levels:
            model, key = self.prior.model, ("centroids", level, self._weightings)
            layout, kind = model.layout, model.kinds[2]
            stored = cached(digest(self.prior.key, key), lambda: self._tune(level))
            response, width_px = stored["response"][kind], float(stored["width_px"])
            heard = np.minimum(layout.light, 1) * (layout.shares > 0)
            weights = np.linalg.inv(stored["noise"])[kind] * heard[:, None, None]
            flat = self._flat
            if width_px:
                images = 1e4 * model.channels.image(np.zeros((1, model.basis.count))).images
                flat = layout.axes_px + weighted_centroids(images, flat - layout.axes_px, width_px)
            normal = factor(self.prior, key, lambda: response.transpose(0, 2, 1) @ weights @ response)
            self._levels[level] = _Reconstructor(normal, response, weights, width_px, flat)
        return self._levels[level]

    @cached_property
    def _draws(self) -> Array:
        tilt_rad = np.sqrt(0.3 * self.prior.roughness ** (5 / 3))
        return self.prior.draw_local(_DRAWS, min(tilt_rad, 0.6) / self.prior.model.tilt_per_px[0, 0])

    def _response(self, kind: int, level: Level, widths_px: list[float]) -> list[tuple[Array, Array]]:
        """Regress noisy centroids on the modes: the response [2, mode] and the covariance of what is left."""
        channels, examples, _ = self.prior.model.kinds
        layout = self.prior.model.layout
        spots = channels.select([kind]).image(self._draws).images.clip(0)
        spots *= (
            level.flux * layout.areas[examples[kind]] / layout.areas.max() / (spots.sum(axis=(1, 2)).mean() + 1e-20)
        )
        spots += np.sqrt(spots + level.noise_e**2) * np.random.default_rng(0).standard_normal(spots.shape, np.float32)
        first = thresholded_centroids(spots, SHARE_OF_PEAK, NOISE_THRESHOLD * level.noise_e)
        design = np.column_stack([np.ones(_DRAWS), self._draws[:, 1:]])
        least = (_LEAST_ERROR_WIDTHS * layout.sampling_px) ** 2 * np.eye(2)
        results = []
        for width_px in widths_px:
            centroids = weighted_centroids(spots, first, width_px)
            fitted = np.linalg.lstsq(design, centroids, rcond=None)[0]
            left = centroids - design @ fitted
            noise = left.T @ left / (_DRAWS - len(fitted))
            # A response that chance explains must not be amplified into a wavefront.
            chance = np.outer(np.diag(np.linalg.inv(design.T @ design)), np.diag(noise))
            fitted[fitted**2 < 9 * chance] = fitted[0] = 0
            results.append((fitted.T, noise + least))
        return results

    def _tune(self, level: Level) -> dict[str, Array]:
        """Choose the weighting that leaves the least doubt about a whole lenslet and the steps across it."""
        model = self.prior.model
        own, examples = self.prior.local[2], model.kinds[1]
        steps = (
            np.array(
                [
                    (model.basis.at(model.basis.points + 1e-4 * axis) - model.basis.at(model.basis.points)).mean(axis=0)
                    for axis in np.eye(2)
                ]
            )
            / 1e-4
        )

        def doubt(response: Array, noise: Array) -> float:
            seen = own @ response.T
            left = own - seen @ np.linalg.solve(response @ seen + noise, seen.T)
            return float(np.trace(left[1:, 1:]) + _PISTON_SHARE * np.trace(steps @ left @ steps.T) / 2)

        widths = [width * model.layout.sampling_px for width in self._weightings]
        whole = int(model.layout.areas[examples].argmax())
        width_px = widths[np.argmin([doubt(*pair) for pair in self._response(whole, level, widths)])]
        response, noise = zip(
            *(self._response(kind, level, [width_px])[0] for kind in range(len(examples))), strict=True
        )
        return {"response": np.array(response), "noise": np.array(noise), "width_px": np.array(width_px)}
