"""Sky that comes through the telescope. It lights only the pupil's cells, each as far as the pupil covers it."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..bench.lattice import look_up
from ..bench.lenslet_layout import Layout
from ..coordinates import square_points
from .windows import cut_out

_GROUND = 0.4
"""The share of a cell that is neither spot nor wings."""
_FEWEST_CELLS = 4
"""Of lit ones and of dark ones, without which the sky cannot be told from an even background."""


def _smooth_shapes(layout: Layout, places_px: Floats) -> Floats:
    """[place, shape]. A dome of stray light is bright in the middle too, but has no edge."""
    x, y = ((places_px - layout.centre_px) / (layout.across * layout.lattice.pitch_px)).T
    return np.column_stack([x**0, x, y, x * x, x * y, y * y])


class Sky(NamedTuple):
    """The light between the spots, in electrons a pixel."""

    level: float
    """In a fully lit cell, beyond that in a dark one. The spots' own wings and halo are in it."""
    error: float
    """The standard error of that."""
    peak: float
    """Of the mean spot, above that."""
    smooth: Floats
    """The amounts of the rest's shapes."""

    @classmethod
    def of(cls, image: Floats, layout: Layout) -> "Sky | None":
        """None if the frame does not show the pupil's edge."""
        lattice = layout.lattice
        cells = np.unique((layout.indices[:, None] + square_points(np.arange(-1, 2))).reshape(-1, 2), axis=0)
        rows, places_px = look_up(layout.indices, cells), lattice.positions_px(cells)
        # The outermost pixels may be the next cell's.
        windows, centres_px = cut_out(image, places_px, lattice.box_px - 2)
        on_frame = np.abs(centres_px - places_px).max(axis=1) <= 1
        lit, windows = np.where(rows >= 0, layout.areas[rows] / layout.areas.max(), 0)[on_frame], windows[on_frame]
        if min((lit < 0.5).sum(), (lit > 0.5).sum()) < _FEWEST_CELLS or layout.overfilled:
            return None
        # Pixels that were chosen by their own counts would be too low by a share of their noise.
        mean = windows[lit > 0.5].mean(axis=0)
        ground = windows[:, mean <= np.quantile(mean, _GROUND)].mean(axis=1)
        design = np.column_stack([lit, _smooth_shapes(layout, places_px[on_frame])])
        fit = np.linalg.pinv(design)
        # Spots that are not where the layout has them fall on that ground, but leave a cell's median alone.
        ground = min(ground, np.median(windows, axis=(1, 2)), key=lambda levels: fit[0] @ levels)
        amounts, peak = fit @ ground, (windows.max(axis=(1, 2)) - ground)[lit > 0.5].mean()
        error = np.linalg.norm(fit[0]) * np.std(ground - design @ amounts)
        return cls(float(amounts[0]), float(error), float(peak), amounts[1:])

    @property
    def share(self) -> float:
        """Of the peak."""
        return self.level / (self.peak + 1e-30)

    def maps(self, layout: Layout, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """[y, x]: the share of each pixel's cell that the pupil covers, and the smooth rest."""
        places_px = np.indices(shape, float).reshape(2, -1).T[:, ::-1]
        rows = look_up(layout.indices, layout.lattice.nearest(places_px))
        lit = np.where(rows >= 0, layout.areas[rows] / layout.areas.max(), 0)
        return lit.reshape(shape), (_smooth_shapes(layout, places_px) @ self.smooth).reshape(shape)
