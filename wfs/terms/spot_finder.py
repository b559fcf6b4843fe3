"""The per-frame look at the spots: where they are, how bright, and whether the frame is usable at all."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Singles
from ..bench.detector import Pixels
from ..compiled.compiling import bind
from ..compiled.products import in_rows
from ..compiled.simd import LANES, aligned
from ..compiled.team import ALONE, Team
from ..coordinates import round_up
from ..errors import UnusableFrame
from ..kernels.remainder import room_for
from ..kernels.spots import SQUARE, Boxes, Placing, find_spots, place_windows
from ..model.lenslet_channels import LensletModel
from ..survey.conditions import FAINT_FLUX, Conditions
from ..survey.flat_frame import FlatFrame

SHARE_OF_PEAK = 0.1
NOISE_THRESHOLD = 2.0
UNEVENLY_LIT = "the pupil is unevenly lit"
_SHARP, _LEAST_SHARP = 0.42, 0.2
"""The least share of the light that sharp spots on a dark ground have in their cores, and that any spots have."""
_SHARP_OF_FLAT, _LEAST_OF_FLAT = 0.6, 0.3
"""The same as shares of the flat frame's, for sensors whose spots are never sharp."""
_CORE_WIDTHS, _CORE_OF_BOX = 2.2, (0.4, 0.6)
"""A core holds a spot's main lobe, within limits that leave the rest of the box to show the background."""
_LIT_SIGMAS, _PEAKED_SIGMAS = 5, 6
"""Of noise: light or spots that stand out less could be chance."""
_UNEVEN, _BLOCKED = 0.25, 0.7
"""RMS differences from the expected fluxes, as shares: worth a survey, and beyond use."""
_APPEARANCE_BOXES, _RESEMBLING = 0.25, 0.4
"""Frames resemble each other until their spots differ by a sixth of a box RMS, or their light by two thirds."""
_MOST_STRAYED = 0.02
"""The share of spots at the edges of their boxes that turbulence alone puts there."""
_MOST_SATURATED = 0.25
"""Of the cores' pixels."""
_HIDDEN, _HIDDEN_COST = 0.15, 60
"""The share of a core under a blank region that is worth a warning, and the variance that hiding all of them adds."""
_WASHED_OUT_COST = 1.3
"""Error bars jump by its square at the limit, since such spots also bias the fit."""


@dataclass(slots=True, eq=False)
class Spots:
    """One frame's spots. It holds until its finder looks at another."""

    finder: "SpotFinder"
    """Holds their pixels and their centroids."""
    flux: float
    """Electrons in a whole lenslet."""
    doubt: str = ""
    """What suggests that the conditions have changed."""
    inflation: float = 1.0
    """How much larger the errors are than for sharp spots."""
    warning: str = ""
    unevenness: float = 0.0
    """The RMS difference from the expected fluxes, as a share; zero if the light is too faint to tell."""
    leans_px: Singles | None = None
    """[x or y, lenslet], padded: how far an uneven beam has moved them, if it has."""


class SpotFinder:
    """`sharpness` is that of the flat frame's spots: the share of their light that stands out in their cores."""

    def __init__(self, conditions: Conditions, sharpness: float = 1.0, team: Team = ALONE) -> None:
        layout, self.pixels, self.extended = conditions.layout, conditions.pixels, conditions.extended
        self._usually_sharp = _SHARP_OF_FLAT * sharpness
        self._sharp = min(_SHARP, self._usually_sharp)
        self._least_sharp = min(_LEAST_SHARP, _LEAST_OF_FLAT * sharpness)
        side = layout.lattice.box_px
        least, most = _CORE_OF_BOX
        core = int(np.clip(round(_CORE_WIDTHS * layout.sampling_px), least * side, most * side))
        columns = np.arange(round_up(side, LANES))
        corners = np.clip(np.round(conditions.anchors_px - (side - 1) / 2), 0, np.array(self.pixels.shape[::-1]) - side)
        shares = layout.shares
        self.boxes = Boxes(
            in_rows(corners.T),
            side,
            core,
            aligned(np.array([columns < side, columns * (columns < side), columns < core])),
            in_rows(shares),
            in_rows(conditions.anchors_px.T),
            in_rows(conditions.anchors_px.T),
            in_rows(0 * shares),
            in_rows(0 * shares),
            aligned((team.members, 4 * SQUARE)),
        )
        self.centroids_px, self.flux = self.boxes.places[:, : len(layout)], self.boxes.flux[: len(layout)]
        """[x or y, lenslet] and [lenslet], of the last frame."""
        self._lit, self._shares, self._squared_shares = (
            int((shares > 0).sum()),
            float(shares.sum()),
            float(shares @ shares),
        )
        # Not the anchors, since a survey moves that of a hidden spot to whatever light is left.
        due_px = layout.axes_px + np.median(conditions.anchors_px - layout.axes_px, axis=0)
        self._due_px = due_px[layout.areas > layout.areas.max() / 2]
        self._core_share = (core / side) ** 2
        self.find = bind(
            find_spots, team, self.pixels.plane, self.boxes, SHARE_OF_PEAK, NOISE_THRESHOLD * self.pixels.noise_e
        )

    def peaked(self, total: float, cores: float) -> float:
        """The light in the spots' cores that an even background would not put there."""
        return (cores - self._core_share * total) / (1 - self._core_share)

    def appearance(self) -> Singles:
        """[3, lenslet]: the light in each box of the last frame, and its moments."""
        boxes = self.boxes
        return np.vstack([boxes.flux, boxes.flux * (boxes.places - boxes.anchors) / (_APPEARANCE_BOXES * boxes.side)])

    def resembles(self, earlier: Singles) -> bool:
        """Whether the last frame has about that `appearance`, as far as noise lets it show."""
        now = self.appearance()
        light = max(float(one[0] @ one[0]) for one in (now, earlier))
        noise = self._lit * (_LIT_SIGMAS * self.pixels.noise_e * self.boxes.side) ** 2
        return bool(((now - earlier) ** 2).sum() < _RESEMBLING * light + noise)

    def look(self, pixels: Pixels) -> Spots:
        """The spots of the frame that `pixels` holds."""
        spots = self._judged(pixels)
        if pixels.blank is not None:
            # Single blank pixels are filled in well from their neighbours; a region of them is not.
            deep = ndimage.binary_erosion(pixels.blank).astype(np.float32)
            x, y = self._due_px.T.round().astype(int)
            hidden = ndimage.uniform_filter(deep, self.boxes.core)[
                y.clip(0, len(deep) - 1), x.clip(0, deep.shape[1] - 1)
            ]
            spots.inflation *= 1 + _HIDDEN_COST * hidden.sum() / max(len(hidden), 1)
            if (hidden > _HIDDEN).any():
                spots.warning = f"masked or blank pixels hide much of {(hidden > _HIDDEN).sum()} of the spots"
        return spots

    def _judged(self, pixels: Pixels) -> Spots:
        assert pixels is self.pixels, "the kernel is bound to the conditions' pixels"
        boxes, noise = self.boxes, pixels.noise_e
        total, cores, strayed, uneven = self.find()
        box_variance = self._lit * (noise * boxes.side) ** 2
        if total < _LIT_SIGMAS * box_variance**0.5:
            raise UnusableFrame("the frame is dark")
        flux = total / self._shares
        unevenness = (max(0, uneven - box_variance - total) / self._squared_shares) ** 0.5 / flux
        if pixels.saturated > _MOST_SATURATED * self._shares * boxes.core**2:
            raise UnusableFrame(f"the frame is saturated in {pixels.saturated} pixels", decisive=True)
        peaked = total
        if self.extended:
            boxes.places[:] = boxes.anchors
        else:
            peaked = self.peaked(total, cores)
            if peaked < max(
                self._least_sharp * total, _PEAKED_SIGMAS * (self._core_share * (box_variance + total)) ** 0.5
            ):
                raise UnusableFrame("no spots stand out from the background")
        if unevenness > _BLOCKED:
            raise UnusableFrame("the light does not fill the pupil; it is vignetted or blocked")
        if flux < FAINT_FLUX * noise:
            return Spots(self, flux)
        doubt, inflation = "", 1.0
        if unevenness > _UNEVEN:
            doubt = UNEVENLY_LIT
        elif peaked < self._sharp * total:
            doubt, inflation = (
                "the spots are washed out",
                (_WASHED_OUT_COST * self._usually_sharp * total / peaked) ** 2,
            )
        elif strayed > _MOST_STRAYED and not self.extended:
            doubt = "spots are leaving their boxes"
        return Spots(self, flux, doubt, inflation, "", unevenness)


class FlatSpots:
    """The flat frame, measured as every frame is, so that what they share cancels."""

    def __init__(self, conditions: Conditions, frame: FlatFrame) -> None:
        self.frame, layout = frame, conditions.layout
        pixels = Pixels.holding(frame.image, conditions.pixels.noise_e)
        self.finder = SpotFinder(replace(conditions, pixels=pixels, anchors_px=layout.axes_px, extended=False))
        total, cores, _, _ = self.finder.find()
        self.sharpness = self.finder.peaked(total, cores) / total
        self.flux = total / float(layout.shares.sum())
        self.centroids_px = self.finder.centroids_px.astype(float)
        """[x or y, lenslet]."""


class Windows:
    """Sub-images that follow their spots."""

    def __init__(
        self, model: LensletModel, flat: SpotFinder, flat_centroids_px: Floats, dead_zone: float, team: Team
    ) -> None:
        layout, side = model.layout, model.window
        corners, window_tilts, spot_tilts, tilt_changes = aligned((4, 2, model.padded_count))
        self.placing = Placing(
            side,
            model.binning,
            (layout.lattice.box_px - side) / 2,
            float(dead_zone * side),
            in_rows(layout.axes_px.T),
            in_rows(flat_centroids_px.T),
            aligned(model.tilt_per_px),
            corners,
            window_tilts,
            spot_tilts,
            tilt_changes,
            aligned((team.members, LANES), np.int64),
            aligned((team.members, round_up(side, LANES) * LANES)),
            room_for(team.members * LANES, side).reshape(team.members, LANES, side, -1),
        )
        self.corners_px = self.placing.corners[:, : len(layout)]
        self._place = bind(place_windows, self.placing, later=(flat.boxes, 0, 0))

    def place(self, finder: SpotFinder) -> float:
        """On the spots that `finder` holds. Returns the mean squared change of their tilts since the last frame."""
        return self._place(finder.boxes, *finder.pixels.shape)
