"""Finding spots, and the grid they lie on, in a frame of which little is known."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from ..arrays import Floats, Numbers
from ..errors import UnusableFrame
from .windows import cut_out, thresholded_centroids

_TWINS_APART = 0.74
"""Pitches. Bumps nearer than this belong to one lenslet; it is just over half a square's diagonal."""
_FAINTER_TWIN = 0.75
"""Of its twin's height. Twins that are more alike are merged, since neither is the spot."""
_LEAST_APART = 0.3
"""In pitches. Nearer peaks are one spot's."""
_OWN_BUMP = 0.12
"""Of its height: a round spot keeps half or more, and a crossing only noise."""
_FAINTEST = 0.04
"""Of a typical peak: above the rings of a bright neighbour."""
BRIGHT, TYPICAL = 0.3, 0.8
"""A spot is bright if it has this share of that quantile of them all, which slivers at the rim do not lower."""
_MANY_TWINS = 0.1
"""Of the bright spots; turbulence splits fewer."""
_SPOT_SIGMA = 0.09
"""In pitches: an ordinary spot's width."""
_WINDOW_REACH = 0.35
"""In pitches, short of the neighbours' light."""
_MERGING_SIGMA = 0.22
"""In pitches: joins a spot's parts, and still parts the neighbours."""
_LEAST_MERGED = 0.35
"""Of the peaks, since doubled spots leave half."""
_MERGED_REACH = 0.45
"""In pitches: holds both parts."""
CENTROID_THRESHOLD = 0.15
"""Of the peak: above the rings."""


class Detections(NamedTuple):
    """The places [spot, x or y] and the fluxes of spots that have no lenslets yet."""

    positions_px: Floats
    flux: Floats

    def take(self, which: Numbers) -> "Detections":
        """Some of them."""
        return Detections(self.positions_px[which], self.flux[which])


def _peaks(image: Floats, pitch_px: float, noise: float, width: float) -> tuple[Floats, Floats]:
    """The places and heights of the bumps of about `width`, without the fainter twins of others."""
    wide = min(3 * width, width + pitch_px / 3)
    sharp = ndimage.gaussian_filter(image, width) - ndimage.gaussian_filter(image, wide)
    peaks = sharp == ndimage.maximum_filter(sharp, 2 * int(_LEAST_APART * pitch_px) + 1)
    peaks &= sharp > 5 * noise / (2 * np.sqrt(np.pi) * width)
    # Where two stripes cross there is a bump too. Sharpened along each axis in turn, a stripe along either one is gone.
    alone = image
    for axis in (0, 1):
        alone = ndimage.gaussian_filter1d(alone, width, axis) - ndimage.gaussian_filter1d(alone, wide, axis)
    peaks[peaks] = alone[peaks] > _OWN_BUMP * sharp[peaks]
    places, heights = np.argwhere(peaks)[:, ::-1].astype(float), sharp[peaks]
    if not len(heights):
        return places, heights
    typical = np.quantile(
        heights, TYPICAL, weights=np.minimum(heights, np.quantile(heights, 0.98)), method="inverted_cdf"
    )
    kept = heights > _FAINTEST * typical
    pairs = spatial.KDTree(places).query_pairs(_TWINS_APART * pitch_px, output_type="ndarray")
    for one, other in (pairs.T, pairs.T[::-1]):
        kept[one[heights[one] < _FAINTER_TWIN * heights[other]]] = False
    return places[kept], heights[kept]


def _doubled(places: Floats, heights: Floats, pitch_px: float) -> bool:
    bright = places[heights > BRIGHT * np.quantile(heights, TYPICAL)]
    return bool((spatial.KDTree(bright).query(bright, k=2)[0][:, 1] < _TWINS_APART * pitch_px).mean() > _MANY_TWINS)


def detect(image: Floats, pitch_px: float, noise: float) -> Detections:
    """The spots in an image without background. A doubled spot is one, in the middle of its parts."""
    positions, heights = _peaks(image, pitch_px, noise, max(0.8, _SPOT_SIGMA * pitch_px))
    if not len(heights):
        raise UnusableFrame("no spots were found in the frame")
    side = 2 * int(_WINDOW_REACH * pitch_px) + 1
    if _doubled(positions, heights, pitch_px):
        merged, heights = _peaks(image, pitch_px, noise, _MERGING_SIGMA * pitch_px)
        if len(merged) > _LEAST_MERGED * len(positions) and not _doubled(merged, heights, pitch_px):
            positions, side = merged, 2 * int(_MERGED_REACH * pitch_px) + 1
    for _ in range(2):
        windows, centres = cut_out(image, positions, min(side, *image.shape))
        positions = centres + thresholded_centroids(windows, CENTROID_THRESHOLD, 2 * noise)
    # A dark with light of its own leaves hollows, so a spot's flux is at least its core's.
    cores = (windows - windows.max(axis=(1, 2), keepdims=True) / 4).clip(0).sum(axis=(1, 2))
    return Detections(positions, np.maximum(windows.sum(axis=(1, 2)), cores) + 1e-9)
