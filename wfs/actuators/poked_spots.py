"""The spots of a mirror's known shapes, and how the sensor's model misses them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Numbers, Singles
from ..bench.description import Bench
from ..bench.lenslet_layout import Layout
from ..model.flux_levels import MODEL_FLOOR
from ..model.lenslet_channels import FINE, LensletModel
from ..paper.channels import Channels
from ..realtime.history import History
from ..spots.windows import cut_out
from ..survey.lone_lenslets import PHOTONS

POKED = replace(FINE, degree=6, window_widths=7, samples=8)
"""As many modes as a figure has."""
OPTICS = "distance", "defocus", "fill", "blur2_px", "gap_amplitude", "own_light"
"""What all lenslets share, as changes: a logarithm, `Layout.defocus`, `sh.fill`, a variance, the field
that passes the gaps, and the share of a window's light that is the lenslet's own."""
_NUDGES = 0.004, 0.05, -0.004, 0.01, -0.02
"""Of all but the last, for finite differences."""
_STEADY_WEIGHT = 0.4
"""Of the mean miss over the frames, beside their changes. Ghosts and the neighbours' light are all in that mean."""


def with_optics(bench: Bench, pitch_m: float, optics: Floats) -> dict[str, float]:
    """The bench's keys after those changes of `OPTICS`, for lenslets `pitch_m` apart."""
    sh, (stretch, defocus, fill, blur2_px, gap_amplitude, _) = bench.sh, optics
    distance_m = sh.distance_m * float(np.exp(stretch))
    curvature = 1 / sh.distance_m - 1 / sh.focal_length_m + defocus * sh.spot_wavelength_m / (np.pi * pitch_m**2)
    return {
        "sh.detector_distance_m": distance_m,
        "sh.focal_length_m": float(1 / (1 / distance_m - curvature)),
        "sh.fill": float(np.clip(sh.fill + fill, 0.3, 1)),
        "sh.blur_px": float(max(sh.blur_px**2 + blur2_px, 0) ** 0.5),
        "sh.gap_light": float(np.clip(sh.gap_light**0.5 + gap_amplitude, 0, 1) ** 2),
    }


class Slopes(NamedTuple):
    """One lenslet's weighted misses, and how they change with its modes and then with `OPTICS`."""

    misses: Floats
    """[frame, pixel]."""
    jacobian: Singles
    """[frame, mode or optics, pixel]."""


class PokedSpots:
    """Each lenslet has one window for all the `frames`. `history` has just fitted a frame of the mirror at its flat."""

    def __init__(self, history: History, frames: list[Numbers]) -> None:
        assert history.last
        self.layout: Layout = history.conditions.layout
        self.model = model = LensletModel(self.layout, POKED)
        spots_px, binning = history.finder.centroids_px.T.astype(float), model.binning
        at_flat = history.reconstructor.prior.model.unflatten(history.last.state)[:, : model.basis.count]
        windows, usable = [], np.ones(())
        for frame in frames:
            pixels = history.read(frame)
            seen, centres_px = cut_out(pixels.image, spots_px, model.window)
            windows.append(_binned(seen, binning))
            usable = usable * (_binned(cut_out(pixels.usable(), spots_px, model.window)[0], binning) == binning**2)
        self.known = at_flat.astype(float)
        """[lenslet, mode]: the wavefront of the flat mirror, less the tilt of the window."""
        self.known[:, 1:3] -= (centres_px - self.layout.axes_px) @ model.tilt_per_px.T
        data = np.stack(windows, axis=1) * usable[:, None]
        fluxes = data.sum(axis=2, keepdims=True).clip(1)
        self._flux = fluxes.mean(axis=1)[:, 0]
        # The source may flicker.
        self._data, self._usable = data * (self._flux[:, None, None] / fluxes), usable.astype(np.float32)
        mean, typical = self._data.mean(axis=1).clip(0), np.median(self._flux[self.layout.whole])
        noise = mean + (history.pixels.noise_e * binning) ** 2
        weights = min(1, PHOTONS / typical) * usable / (noise + 1 + 3 * MODEL_FLOOR * mean.max(axis=1, keepdims=True))
        self._roots = np.sqrt(weights).astype(np.float32)
        self.heard: list[int] = np.flatnonzero(self.layout.shares).tolist()
        self._noise = float((weights * noise)[self.heard].sum())

    def channels(self, optics: Floats) -> Channels:
        """Of lenslets without a figure, after those changes of `OPTICS`."""
        layout = self.layout
        bench = layout.bench.changed(with_optics(layout.bench, layout.pitch_m, optics))
        plain = replace(layout, bench=bench, static=np.zeros((len(layout), 1)))
        return self.model.binned(LensletModel(plain, POKED, window=self.model.window).channels)

    def nudged(self, optics: Floats) -> list[Channels]:
        """The same for `slopes`: as they are, and with each of the changes a little larger."""
        return [self.channels(optics + nudge) for nudge in np.eye(len(OPTICS), k=-1) * [*_NUDGES, 0]]

    def _light(self, lenslet: int, images: Floats) -> tuple[Floats, Floats]:
        """[frame, pixel] with the lenslet's flux, and the factor that has given them that."""
        images = images.reshape(len(images), -1) * self._usable[lenslet]
        scale = np.float32(self._flux[lenslet]) / (images.sum(axis=1, keepdims=True) + 1e-20)
        return images * scale, scale

    def misses(self, lenslet: int, channels: Channels, own: float, modes: Floats, frames: slice) -> Floats:
        """[frame, pixel], weighted, for its `modes` [frame, mode] in some of the frames."""
        light = self._light(lenslet, channels.select([lenslet]).image(modes).images)[0]
        return (own * light - self._data[lenslet, frames]) * self._roots[lenslet]

    def slopes(self, lenslet: int, nudged: list[Channels], own: float, modes: Floats, frames: slice) -> Slopes:
        """The same, with their derivatives."""
        channels, *others = (one.select([lenslet]) for one in nudged)
        imaged = channels.image(modes)
        light, scale = self._light(lenslet, imaged.images)
        by_mode = channels.jacobian(imaged).reshape(*modes.shape, -1) * (scale * self._usable[lenslet])[:, None]
        by_mode -= by_mode.sum(axis=2, keepdims=True) * (light / np.float32(self._flux[lenslet]))[:, None]
        by_optics = [
            (self._light(lenslet, other.image(modes).images)[0] - light) / nudge
            for other, nudge in zip(others, _NUDGES, strict=True)
        ]
        jacobian = np.concatenate([own * by_mode, own * np.stack(by_optics, axis=1), light[:, None]], axis=1)
        roots = self._roots[lenslet]
        return Slopes((own * light - self._data[lenslet, frames]) * roots, (jacobian * roots).astype(np.float32))

    def changes(self, frames: slice) -> tuple[float, float]:
        """The weighted squares of the changes between some frames, and what noise alone would make of them."""
        data = self._data[self.heard, frames] * self._roots[self.heard, None]
        return float(((data - data.mean(axis=1, keepdims=True)) ** 2).sum()), (data.shape[1] - 1) * self._noise


def without_steady(values: Floats) -> Floats:
    """[frame, ...], with most of their mean taken out. The metric is Σ misses · without_steady(misses)."""
    return values - (1 - _STEADY_WEIGHT) * values.mean(axis=0)


def steady_curvature(mean_jacobian: Floats, frames: int) -> Floats:
    """What `without_steady` takes off the Gauss–Newton matrix, from the mean Jacobian [unknown, pixel]."""
    return (1 - _STEADY_WEIGHT) * frames * (mean_jacobian @ mean_jacobian.T)


def _binned(windows: Floats, binning: int) -> Floats:
    side = windows.shape[-1] // binning
    return windows.reshape(-1, side, binning, side, binning).sum(axis=(2, 4)).reshape(len(windows), -1)
