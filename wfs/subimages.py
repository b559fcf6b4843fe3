"""The per-frame look at the spots: where they are, how bright, and whether the frame is usable at all."""

from typing import NamedTuple

import numpy as np

from .errors import UnusableFrame
from .grids import Array, round_up
from .kernels.pixels import Boxes, Placing, cut_windows, find_spots, place_windows
from .kernels.simd import LANES, aligned, bind
from .lenslet_model import LensletModel
from .spot_search import thresholded_centroids
from .survey import Conditions

SHARE_OF_PEAK = 0.1
NOISE_THRESHOLD = 2.0
_SHARP = 0.42
"""The least share of the light that sharp spots on a dark ground have in their cores."""
_FAINT = 200
"""Below this flux, in units of the read noise, single lenslets say too little to raise a doubt."""


class Look(NamedTuple):
    flux: float
    """Electrons in a whole lenslet."""
    doubt: str
    """What suggests that the conditions have changed."""
    inflation: float = 1.0
    """How much larger the errors are than for sharp spots."""


class SpotFinder:
    def __init__(self, conditions: Conditions) -> None:
        layout, self.pixels, self.extended = conditions.layout, conditions.pixels, conditions.extended
        side = layout.lattice.box_px
        core = int(np.clip(round(2.2 * layout.sampling_px), 0.4 * side, 0.6 * side))
        columns = np.arange(round_up(side, LANES))
        ramps = np.array([columns < side, columns * (columns < side), columns < core])
        corners = np.clip(np.round(conditions.anchors_px - (side - 1) / 2), 0, np.array(self.pixels.shape[::-1]) - side)
        anchors = conditions.anchors_px.T.copy()
        shares = layout.shares
        self.boxes = Boxes(
            corners.T.astype(np.int64, order="C"),
            side,
            core,
            aligned(ramps),
            shares,
            anchors,
            anchors.copy(),
            aligned(round_up(len(layout), LANES)),
        )
        self._lit, self._shares, self._squared_shares = (
            int((shares > 0).sum()),
            float(shares.sum()),
            float(shares @ shares),
        )
        self._core_share = (core / side) ** 2
        self._find = bind(
            find_spots, self.pixels.plane, self.boxes, SHARE_OF_PEAK, NOISE_THRESHOLD * self.pixels.noise_e
        )

    def look(self) -> Look:
        """Measure the frame that `pixels` holds."""
        boxes, noise = self.boxes, self.pixels.noise_e
        total, cores, strayed, uneven = self._find()
        box_variance = self._lit * (noise * boxes.side) ** 2
        if total < 5 * box_variance**0.5:
            raise UnusableFrame("the frame is dark")
        flux = total / self._shares
        unevenness = (max(0, uneven - box_variance - total) / self._squared_shares) ** 0.5 / flux
        if self.pixels.unsaturated is not None:
            self._check_saturation(self.pixels.unsaturated)
        peaked = total
        if self.extended:
            boxes.centroids[:] = boxes.anchors
        else:
            peaked = (cores - self._core_share * total) / (1 - self._core_share)
            if peaked < max(0.2 * total, 6 * (self._core_share * (box_variance + total)) ** 0.5):
                raise UnusableFrame("no spots stand out from the background")
        if unevenness > 0.7:
            raise UnusableFrame("the light does not fill the pupil; it is vignetted or blocked")
        if flux < _FAINT * noise:
            return Look(flux, "")
        if unevenness > 0.25:
            return Look(flux, "the pupil is unevenly lit")
        if peaked < _SHARP * total:
            return Look(flux, "the spots are washed out", (1.3 * _SHARP * total / peaked) ** 2)
        return Look(flux, "spots are leaving their boxes" if strayed > 0.02 and not self.extended else "")

    def _check_saturation(self, unsaturated: Array) -> None:
        saturated = self.pixels.image.size - np.count_nonzero(unsaturated)
        if saturated > 0.25 * self._shares * self.boxes.core**2:
            raise UnusableFrame(f"the frame is saturated in {saturated} pixels", decisive=True)


def flat_centroids(model: LensletModel) -> Array:
    """[lenslet, 2]: the centroids of a flat wavefront."""
    layout = model.layout
    images = model.channels.image(np.zeros((1, model.basis.count))).images
    return layout.axes_px + layout.centroid_bias_px + thresholded_centroids(images * 1e4, SHARE_OF_PEAK, 0)


class Windows:
    """Sub-images that follow their spots."""

    def __init__(self, model: LensletModel, flat_centroids_px: Array, dead_zone: float) -> None:
        layout, side = model.layout, model.window
        self.placing = Placing(
            side,
            (layout.lattice.box_px - side) / 2,
            dead_zone * side,
            layout.axes_px.T.copy(),
            flat_centroids_px.T.copy(),
            model.tilt_per_px.copy(),
            np.zeros((2, len(layout)), np.int64),
            *(aligned((2, model.padded_count)) for _ in range(3)),
        )
        self.pedestal = layout.pedestal
        self._masked = False
        self._finder: SpotFinder | None = None

    def cut(self, finder: SpotFinder, data: Array) -> float:
        """Returns the mean squared change of the spots' tilts since the last frame."""
        if finder is not self._finder:
            self._finder, self._place = finder, bind(place_windows, finder.boxes, self.placing, *finder.pixels.shape)
        placing = self.placing
        change = self._place()
        cut_windows(finder.pixels.plane, placing.corners, placing.side, finder.boxes.flux, self.pedestal, data)
        return change

    def mask(self, finder: SpotFinder, usable: Array) -> None:
        """Zero for saturated pixels."""
        unsaturated = finder.pixels.unsaturated
        if unsaturated is not None:
            cut_windows(unsaturated, self.placing.corners, self.placing.side, finder.boxes.flux, 0.0, usable)
        elif self._masked:
            usable.fill(1)
        self._masked = unsaturated is not None
