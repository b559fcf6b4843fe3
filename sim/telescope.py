"""The pupil plane on an hcipy grid. Lengths are metres at the lenslets."""

from collections.abc import Mapping
from typing import Any

import hcipy
import numpy as np

from ..wfs.arrays import Floats, Singles
from ..wfs.bench.description import Pupil
from ..wfs.compiled.compiling import kernel
from ..wfs.compiled.products import in_rows
from ..wfs.compiled.simd import LANES, cos_sin, lane_sum, load, splat
from ..wfs.coordinates import rotation
from ..wfs.frames.masks import mask_at, read_mask


def _outer_edge(pupil: Pupil) -> Any:
    size_m = np.array(pupil.size) * pupil.diameter_m
    if pupil.mask:
        mask = read_mask(pupil.mask)

        def upright(grid: Any) -> Any:
            return hcipy.Field(1.0 * (mask_at(mask, np.asarray(grid.points) / size_m) >= 0.5), grid)
    else:
        upright = (hcipy.make_rectangular_aperture if pupil.shape == "rectangle" else hcipy.make_elliptical_aperture)(
            size_m
        )
    return lambda grid: upright(points_grid(np.asarray(grid.points) @ rotation(pupil.angle_deg)))


def aperture(pupil: Pupil) -> Any:
    """An hcipy field generator."""
    diameter = pupil.diameter_m
    parts = [hcipy.make_circular_aperture(diameter), *([] if pupil.is_round else [_outer_edge(pupil)])]
    if pupil.obscuration:
        parts.append(hcipy.make_inverted_aperture(hcipy.make_circular_aperture(diameter * pupil.obscuration)))
    for spider in range(pupil.spiders):
        angle = np.radians(pupil.spider_angle_deg + 360 * spider / pupil.spiders)
        parts.append(
            hcipy.make_spider((0, 0), diameter * np.array([np.cos(angle), np.sin(angle)]), pupil.spider_width_m)
        )
    return lambda grid: hcipy.Field(np.prod([np.asarray(part(grid)) for part in parts], axis=0), grid)


def points_grid(points: Floats) -> Any:
    """Points [..., x or y] as a grid of hcipy's."""
    return hcipy.CartesianGrid(hcipy.UnstructuredCoords(list(points.reshape(-1, 2).T)))


@kernel
def _mean_field(weights: Singles, opd: Singles, wavenumber: float) -> tuple[float, float]:
    real = imaginary = splat(0)
    for at in range(0, len(opd), LANES):
        cos, sin = cos_sin(load(opd, at) * wavenumber)
        real, imaginary = real + load(weights, at) * cos, imaginary + load(weights, at) * sin
    return lane_sum(real), lane_sum(imaginary)


class Telescope:
    """A square grid that just holds the pupil. Wavefronts on it are [y, x] arrays of OPD."""

    def __init__(self, pupil: Pupil, size: int) -> None:
        self.pupil, self.size, self.step_m = pupil, size, pupil.diameter_m / size
        self.grid = hcipy.make_pupil_grid(size, pupil.diameter_m)
        self.transmission = self.shaped(hcipy.evaluate_supersampled(aperture(pupil), self.grid, 4))
        self._weights = (self.transmission / self.transmission.sum()).astype(np.float32).ravel()
        self._padded_weights, self._padded_opd = in_rows(self._weights), in_rows(self._weights)

    def shaped(self, field: Any) -> Floats:
        """A field on its grid as [y, x]."""
        return np.asarray(field).reshape(self.size, self.size)

    def zernikes(self, amounts_m: Mapping[int, float]) -> Floats:
        """The OPD [y, x] of RMS amounts by Noll's index."""
        opd = np.zeros((self.size, self.size))
        for noll, amount in amounts_m.items():
            orders = hcipy.noll_to_zernike(noll)
            opd += amount * self.shaped(hcipy.zernike(*orders, self.pupil.diameter_m, self.grid, radial_cutoff=False))
        return opd

    def petals(self, pistons_m: Floats) -> Floats:
        """The OPD [y, x] of equal sectors."""
        turns = self.shaped(self.grid.as_("polar").theta) / (2 * np.pi) % 1
        return pistons_m[np.minimum((turns * len(pistons_m)).astype(int), len(pistons_m) - 1)]

    def variance(self, opd: Floats) -> float:
        """Over the pupil, without piston."""
        flat = opd.ravel()
        return float(self._weights @ np.square(flat - self._weights @ flat))

    def strehl(self, opd: Floats, wavelength_m: float) -> float:
        """On the axis, so that tilt counts against it."""
        self._padded_opd[: opd.size] = opd.ravel()
        real, imaginary = _mean_field(self._padded_weights, self._padded_opd, 2 * np.pi / wavelength_m)
        return min(real**2 + imaginary**2, 1.0)

    def cell_means(self, image: Floats, size: int) -> Floats:
        """Over a coarser or finer grid of the same extent."""
        new, old = np.linspace(0, 1, size + 1)[:, None], np.linspace(0, 1, self.size + 1)
        overlap = size * (np.minimum(new[1:], old[1:]) - np.maximum(new[:-1], old[:-1])).clip(0)
        return overlap @ image @ overlap.T
