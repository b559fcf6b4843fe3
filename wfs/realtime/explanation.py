"""The model's images of a fitted frame, to set beside the frame itself."""

from typing import Any

import numpy as np

from ..arrays import Floats, Singles
from ..bench.lenslet_layout import Layout
from ..model.unknown_scene import through_shared_scene
from ..spots.windows import cut_out, paste
from ..terms.remainder import WindowRemainder
from .history import History


class Explanation:
    """Of a history's last frame, which must have been valid. Frames are [y, x] in electrons."""

    def __init__(self, history: History) -> None:
        assert history.last
        self._pixels, self._layout = history.pixels, history.conditions.layout
        self._reconstructor, self._finder, prior = history.reconstructor, history.finder, history.reconstructor.prior
        model, coefficients = self._reconstructor.picture_model, prior.model.unflatten(history.last.state)
        self.data = self._pixels.whole_image()
        self.turbulence = prior.turbulence(np.ascontiguousarray(coefficients.T[1:3], np.float32))
        """The wavefront's steps of tilt between lenslets, as a share of their variance at pitch = r0."""
        self._windows, self._centres_px = cut_out(self.data, self._finder.centroids_px.T.astype(float), model.window)
        self._spots = model.spots(coefficients, self._centres_px)

    def by_optics(self) -> Singles:
        """Each lenslet's own light on an even background; NaN outside the windows."""
        return self._as_frame(matched(self._spots, self._windows))

    def by_model(self) -> Singles:
        """The whole model's image, remainder included; NaN outside the windows."""
        spots, lit, flat = self._spots.copy(), self._layout.shares > 0, self._reconstructor.flat
        if self._layout.bench.source.kind == "unknown":
            spots[lit] = through_shared_scene(spots[lit], self._windows[lit])
            return self._as_frame(spots)
        remainder = WindowRemainder(self._reconstructor.picture_model, flat, flat.centroids_px.T, 2)
        left = remainder.windows(self._finder, self._centres_px, self.turbulence)
        return self._as_frame(left + matched(spots, self._windows - left))

    def _as_frame(self, windows: Singles) -> Singles:
        return as_frame(windows, self._centres_px, self._layout, self._pixels.shape)


def as_frame(windows: Singles, centres_px: Floats, layout: Layout, shape: tuple[int, int]) -> Singles:
    """Those of the lit lenslets at their places, and NaN elsewhere."""
    return paste(windows[layout.shares > 0], centres_px[layout.shares > 0], shape, np.nan)


def matched(spots: Singles, data: Singles) -> Singles:
    """Windows [lenslet, y, x], each with the flux and the even background that fit its data best."""
    pixels: dict[str, Any] = {"axis": (1, 2), "keepdims": True}
    shape = spots - spots.mean(**pixels)
    return data.mean(**pixels) + shape * (shape * data).sum(**pixels) / ((shape**2).sum(**pixels) + 1e-30)
