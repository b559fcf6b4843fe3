"""The offsets that a CMOS camera gives whole rows or columns, anew in every frame."""

import numpy as np
from scipy import ndimage

from ..arrays import Floats
from ..bench.detector import Pixels
from ..compiled.compiling import bind
from ..compiled.simd import WIDEST, aligned
from ..coordinates import round_up
from ..kernels.pixels import MARGIN, make_plane
from .line_sums import Ground, Lines, remove_offsets
from .spot_finder import FlatSpots

_WANDER_PX = 3
"""A pixel is ground if the flat frame is dim this far around it."""
_GROUND = 0.03
"""Of the peak: the wings between two spots have a third of it."""
_CHANGEABLE = 0.5
"""Of a pixel's light."""
_SIGMAS = 5


class LineOffsets:
    """For the frames that `pixels` holds, whose detector has such offsets."""

    def __init__(self, pixels: Pixels, flat: FlatSpots) -> None:
        image, response, (rows, columns) = flat.frame.image, pixels.response, pixels.shape
        around, read = ndimage.maximum_filter(image, _WANDER_PX).clip(0), np.arange(columns)
        floor = float(np.median(around))
        self._brightest = floor + _GROUND * (float(np.quantile(around, 0.99)) - floor)
        ground = (around <= self._brightest) & (read >= pixels.spans[:, :1]) & (read < pixels.spans[:, 1:])
        weights, plane = (
            ground / (pixels.noise_e**2 + around + (_CHANGEABLE * (around - floor).clip(0)) ** 2),
            make_plane(rows, columns),
        )
        plane[MARGIN : MARGIN + rows, MARGIN : MARGIN + columns] = weights

        def along(axis: int, noise_e: float) -> Ground:
            sums: Floats = weights.sum(axis=axis, dtype=float)
            noise, (totals, offsets) = (sums > 0) / (sums + 1e-30), aligned((2, round_up(len(sums), WIDEST)))
            light = (weights * image).sum(axis=axis) * noise
            return Ground(bool(noise_e), noise, light, totals, offsets, np.zeros((5, len(sums))))

        lines = Lines(pixels.plane, pixels.spans, plane, *map(along, (1, 0), response.line_noise_e))
        self._noise_e = _SIGMAS * float(np.linalg.norm([pixels.noise_e, *response.line_noise_e]))
        self._flat_flux, self._remove = flat.flux, bind(remove_offsets, lines, later=(0.0,))

    def remove(self, flux: float) -> None:
        """From the last frame. `flux` is about that of a lenslet, in electrons; zero if it is not known yet."""
        self._remove(2 * self._brightest * (flux / self._flat_flux if flux else 1.0) + self._noise_e)
