"""A beam that is not lit as the flat frame was.

Out of focus, a spot lies where the middle of its lenslet's light is projected. So a slope of brightness reads as a
tilt, and a Gaussian beam as a defocus, unless that lean is taken off.
"""

import numpy as np

from ..arrays import Singles
from ..bench.lattice import look_up
from ..bench.lenslet_layout import Layout
from ..compiled.compiling import bind
from ..compiled.products import in_rows
from ..compiled.simd import aligned
from ..coordinates import square_points
from .beam_slopes import Beam, find_leans
from .spot_finder import FlatSpots, SpotFinder

_TELLING = 0.3
"""Of the area. A smaller lenslet's light depends on exactly where the pupil is."""
_OF_CORE = 0.87
"""Of the first moment's lean. The rest is in the far wings, which no window holds."""
_OF_NEIGHBOURS = (4 / 3 - np.log(3)) / np.pi**2
"""In spot widths, for a unit slope: the first moment that the sinc² wings of two neighbours have in a cell."""
_UNSEEN = 1e-2
"""Holds a slope at zero along an axis on which a lenslet has no neighbour."""


def beam_of(layout: Layout, flat: FlatSpots) -> Beam | None:
    """None in focus, where spots hardly lean."""
    if layout.in_focus:
        return None
    # A drawn frame has each lenslet's light, but evenly over it.
    expected = flat.finder.flux / np.where(flat.frame.measured, 1, layout.light.clip(1e-3))
    telling = (layout.shares > 0) & (layout.areas > _TELLING * layout.areas.max()) & (expected > 0)
    others = look_up(layout.indices, layout.indices[:, None] + layout.lattice.steps)
    used = (others >= 0) & telling[others] & telling[:, None]
    apertures, points = (
        layout.apertures().reshape(len(layout), -1),
        square_points(layout.drawing_axis).astype(np.float32),
    )
    apertures /= apertures.sum(axis=1, keepdims=True) + 1e-9
    middles = apertures @ points
    spreads = np.tensordot(apertures, points[:, :, None] * points[:, None], 1) - middles[:, :, None] * middles[:, None]
    places = layout.centres + middles
    steps = (places[others] - places[:, None]) * used[..., None]
    to_slopes = steps @ np.linalg.inv(steps.swapaxes(1, 2) @ steps + _UNSEEN * np.eye(2))
    pulls = _OF_CORE * spreads * layout.defocus / np.pi + _OF_NEIGHBOURS * np.eye(2)
    to_leans = aligned(to_slopes @ pulls * layout.sampling_px)
    per_flux, neighbours = (
        in_rows(telling / expected.clip(1e-9)),
        np.where(used, others, np.arange(len(layout))[:, None]),
    )
    return Beam(per_flux, neighbours.astype(np.uint32), to_leans, 0 * per_flux, aligned((2, len(per_flux))))


class Leans:
    """Of the spots that a finder holds."""

    def __init__(self, beam: Beam, finder: SpotFinder) -> None:
        self._leans_px = aligned(beam.leans.shape)
        own = beam._replace(logs=aligned(beam.logs.shape), leans=self._leans_px)
        self._find = bind(find_leans, own, finder.boxes.flux, later=(0.0,))
        self._box_variance = (finder.pixels.noise_e * finder.boxes.side) ** 2

    def of_frame(self, flux: float) -> Singles | None:
        """[x or y, lenslet] in pixels, padded, for `flux` electrons in a lenslet; None if the beam is as it was."""
        return self._leans_px if self._find((flux + self._box_variance) / flux**2) else None
