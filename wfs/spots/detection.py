"""Finding spots, and the grid they lie on, in a frame of which little is known."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from ..arrays import Array
from ..errors import UnusableFrame
from .windows import cut_out, thresholded_centroids

_TWINS_APART = 0.74
"""Pitches. Bumps nearer than this belong to one lenslet; it is just over half a square's diagonal."""
_FAINTER_TWIN = 0.75
"""Of its twin's height. Twins that are more alike are merged, since neither is the spot."""


class Spots(NamedTuple):
    """The places [spot, x or y] and the fluxes of spots that have no lenslets yet."""

    positions_px: Array
    flux: Array

    def take(self, which: Array) -> "Spots":
        """Some of them."""
        return Spots(self.positions_px[which], self.flux[which])


def _peaks(image: Array, pitch_px: float, noise: float, width: float) -> tuple[Array, Array]:
    """The places and heights of the bumps of about `width`, without the fainter twins of others."""
    sharp = ndimage.gaussian_filter(image, width) - ndimage.gaussian_filter(image, min(3 * width, width + pitch_px / 3))
    peaks = sharp == ndimage.maximum_filter(sharp, 2 * int(0.3 * pitch_px) + 1)
    peaks &= sharp > 5 * noise / (2 * np.sqrt(np.pi) * width)
    places, heights = np.argwhere(peaks)[:, ::-1].astype(float), sharp[peaks]
    if not len(heights):
        return places, heights
    typical = np.quantile(heights, 0.8, weights=np.minimum(heights, np.quantile(heights, 0.98)), method="inverted_cdf")
    kept = heights > 0.04 * typical
    pairs = spatial.KDTree(places).query_pairs(_TWINS_APART * pitch_px, output_type="ndarray")
    for one, other in (pairs.T, pairs.T[::-1]):
        kept[one[heights[one] < _FAINTER_TWIN * heights[other]]] = False
    return places[kept], heights[kept]


def _doubled(places: Array, heights: Array, pitch_px: float) -> bool:
    bright = places[heights > 0.3 * np.quantile(heights, 0.8)]
    return bool((spatial.KDTree(bright).query(bright, k=2)[0][:, 1] < _TWINS_APART * pitch_px).mean() > 0.1)


def detect(image: Array, pitch_px: float, noise: float) -> Spots:
    """The spots in an image without background. A doubled spot is one, in the middle of its parts."""
    positions, heights = _peaks(image, pitch_px, noise, max(0.8, 0.09 * pitch_px))
    if not len(heights):
        raise UnusableFrame("no spots were found in the frame")
    side = 2 * int(0.35 * pitch_px) + 1
    if _doubled(positions, heights, pitch_px):
        merged, heights = _peaks(image, pitch_px, noise, 0.22 * pitch_px)
        if len(merged) > 0.35 * len(positions) and not _doubled(merged, heights, pitch_px):
            positions, side = merged, 2 * int(0.45 * pitch_px) + 1
    for _ in range(2):
        windows, centres = cut_out(image, positions, min(side, *image.shape))
        positions = centres + thresholded_centroids(windows, 0.15, 2 * noise)
    # A dark with light of its own leaves hollows, so a spot's flux is at least its core's.
    cores = (windows - windows.max(axis=(1, 2), keepdims=True) / 4).clip(0).sum(axis=(1, 2))
    return Spots(positions, np.maximum(windows.sum(axis=(1, 2)), cores) + 1e-9)
