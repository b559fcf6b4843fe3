"""The lenslets' part of the metric for a laser: the whole array as one channel."""

import numpy as np
from scipy import spatial

from ..arrays import Floats, Ints, Singles
from ..compiled.products import in_rows
from ..compiled.simd import aligned
from ..coordinates import round_up
from ..kernels.remainder import STENCIL, make_remainder, move_remainder, room_for
from ..model.array_channel import array_optics
from ..model.flux_levels import Ladder
from ..model.lenslet_channels import LensletModel
from ..model.ties import sample_points
from .remainder import misleading, per_flux, pooled_errors
from .spot_finder import FlatSpots, SpotFinder
from .whole_pupil import WholePupilTerm

_FARTHEST_PITCHES = 0.75
"""A pixel that is farther from every lit lenslet's axis belongs to none, and is left out."""
_STEADYING = 0.02
"""Of a whole lenslet's light: keeps the brightness of a sliver near that of the rest."""


class ArrayTerm(WholePupilTerm):
    """For spots that move up to `reach_widths` more than they ordinarily do."""

    def __init__(self, model: LensletModel, noise_e: float, flat: FlatSpots, reach_widths: float) -> None:
        layout, shape = model.layout, flat.finder.pixels.shape
        channel, points, corner = array_optics(layout, reach_widths)
        near = np.linalg.norm(layout.locate(points.reshape(-1, 2))[1], axis=1).reshape(points.shape[:2]) < 1
        lenslets, self._count = layout.shares.sum(), len(layout)
        ladder = Ladder(noise_e, model.fidelity.most_photons * lenslets, model.peak_share / lenslets)
        super().__init__(model, channel, sample_points(model, points[:, :, None], near), corner, shape, ladder)
        self._sampling_px = layout.sampling_px
        self._shares, self._lit = layout.shares, np.flatnonzero(layout.shares)
        pixels = np.indices((self._side,) * 2).reshape(2, -1).T[:, ::-1] + corner
        farthest = _FARTHEST_PITCHES * layout.lattice.pitch_px + reach_widths * layout.sampling_px
        distances, owners = spatial.KDTree(layout.axes_px[self._lit]).query(pixels)
        self._owners = self._lit[owners]
        self._owned = self._on_frame.ravel() * (distances <= farthest)
        self._learn(flat, pixels, corner, layout.axes_px, int(farthest) + 1, layout.lattice.box_px // 2)

    def _learn(self, flat: FlatSpots, pixels: Ints, corner: Ints, axes_px: Floats, half: int, reach: int) -> None:
        """The remainder, in tiles of side 2·`half` + 1 that hold all the pixels of their lenslets."""
        seen, noise_e = self._cut(flat.finder.pixels.plane).ravel(), flat.finder.pixels.noise_e
        image = self._render(aligned(self._ties.modes * len(self._ties.by_lenslet)))
        gains = self._brightness(seen, image, self._owned)
        left = (seen - gains * image) * self._on_frame.ravel()
        weights = self._owned / (seen.clip(0) + self._ladder.floor(seen.sum(), noise_e))
        level = (self._by_lenslet(weights * left) / (self._by_lenslet(weights) + 1e-30))[self._owners]
        errors = misleading((left - level).reshape(self._side, -1), self._sampling_px).ravel()
        noise = (seen.clip(0) + noise_e**2) * flat.frame.measured[self._owners] / flat.frame.count
        flux = flat.finder.flux.clip(0)
        self.flat_errors = pooled_errors(self._by_lenslet(weights * (errors**2 - noise)), flux, flat, self._shares)
        """[lenslet]: how badly the model explains the flat frame, in rad²."""
        side, border = 2 * half + 1, reach + STENCIL
        corners = np.round(axes_px).astype(np.int64).T - half
        room = half + border + 1
        padded = np.pad(left.reshape(self._side, -1), room)
        first = corners - (corner + border - room)[:, None]
        tiles = np.lib.stride_tricks.sliding_window_view(padded, (side + 2 * border,) * 2)[first[1], first[0]]
        self._remainder = make_remainder(tiles * per_flux(flat)[:, None, None], reach, flat.centroids_px - corners)
        self._corners, self._moved = in_rows(corners), room_for(self._count, side)
        x, y = (pixels.T - corners[:, self._owners]).clip(0, side - 1)
        self._in_tiles = (self._owners * side + y) * self._moved.shape[2] + x

    def evaluate(self, state: Singles, gradient: Singles) -> float:
        """The metric at some coefficients; the second argument receives its gradient."""
        gradient.fill(0)
        return self.add(state, gradient)

    def _render(self, state: Singles) -> Singles:
        self._draw(state)
        return self._imager.image.copy()

    def _by_lenslet(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._owners, values, self._count))

    def _brightness(self, data: Singles, image: Singles, usable: Singles) -> Floats:
        """[pixel]: electrons for unit light of the model, lenslet by lenslet."""
        seen, drawn = self._by_lenslet(data * usable).clip(0), self._by_lenslet(image * usable)
        steadying = _STEADYING * drawn.max()
        return ((seen + steadying * seen.sum() / drawn.sum()) / (drawn + steadying))[self._owners]

    def take(self, finder: SpotFinder, state: Singles, trust: Floats) -> None:
        """Take in the frame. Each lenslet's brightness comes from the image of `state`, which must be close."""
        move_remainder(self._remainder, finder.boxes.places, self._corners, finder.boxes.flux, self._moved)
        data, left = self._cut(finder.pixels.plane).ravel(), self._moved.ravel()[self._in_tiles]
        usable = self._usable(finder.pixels).ravel() * self._owned
        gains = self._brightness(data - left, self._render(state), usable)
        evening = np.median(gains) / gains.clip(1e-3 * gains.max()) * self._owned
        self._exposure.trust[:] = most = trust[self._lit].max()
        self._take(data * evening, usable * np.sqrt(trust / most)[self._owners], finder.pixels.noise_e, left * evening)


def reach_widths(finder: SpotFinder, flat: FlatSpots, model: LensletModel) -> int:
    """How much farther than ordinary this frame's spots have moved, in steps that few frames cross."""
    shifts_px = np.abs(finder.centroids_px - flat.centroids_px)[:, model.layout.shares > 0.3]
    return max(0, round_up(shifts_px.max(initial=0) / model.layout.sampling_px - 2, 2))
