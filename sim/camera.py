"""A camera at the focus of the whole pupil."""

import hcipy
import numpy as np
from scipy import ndimage

from ..wfs.arrays import Floats
from ..wfs.bench.description import Camera as Description
from ..wfs.coordinates import bin_mean, rotation
from .telescope import Telescope, aperture, points_grid

_DEFAULT_SHAPE = (64, 64)


class Camera:
    """The image through the whole pupil."""

    def __init__(self, description: Description, telescope: Telescope) -> None:
        self.shape = description.frame_px[::-1] if description.frame_px else _DEFAULT_SHAPE
        self._wavelength, self._telescope = description.wavelength_m, telescope
        sampling = description.pixels_per_lambda_over_d
        self._factor = int(np.ceil(5.99 / sampling))
        axis_px = description.axis_px or (np.array(self.shape[::-1]) - 1) / 2
        angle = self._wavelength / telescope.pupil.diameter_m / sampling
        axes = [
            ((np.arange(side * self._factor) + 0.5) / self._factor - 0.5 - centre) * angle
            for side, centre in zip(self.shape[::-1], axis_px, strict=True)
        ]
        focal_grid = hcipy.CartesianGrid(hcipy.SeparatedCoords(axes))
        self._propagator = hcipy.FraunhoferPropagator(telescope.grid, focal_grid)
        self._defocus = telescope.zernikes({4: description.defocus_m})
        self._amplitude, self._seen_at = telescope.transmission, None
        if description.rotation_deg or description.flip:
            points = (
                np.asarray(telescope.grid.points)
                * [-1 if description.flip else 1, 1]
                @ rotation(description.rotation_deg)
            )
            self._seen_at = points.T[::-1] / telescope.step_m + (telescope.size - 1) / 2
            if telescope.pupil.spiders:
                self._amplitude = telescope.shaped(aperture(telescope.pupil)(points_grid(points)))
        self._gain = angle**2 / (self._amplitude.sum() * telescope.step_m**2)

    def image(self, opd: Floats) -> Floats:
        """The pupil passes unit light."""
        if self._seen_at is not None:
            opd = self._telescope.shaped(ndimage.map_coordinates(opd, self._seen_at, order=1, mode="nearest"))
        field = self._amplitude * np.exp(2j * np.pi * (opd + self._defocus) / self._wavelength)
        focused = self._propagator(hcipy.Wavefront(hcipy.Field(field.ravel(), self._telescope.grid), self._wavelength))
        return self._gain * bin_mean(
            np.asarray(focused.intensity).reshape(-1, self.shape[1] * self._factor), self._factor
        )
