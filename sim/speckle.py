"""Short exposures of an extended scene, through the whole pupil or through lenslets."""

from typing import Literal

import hcipy
import numpy as np

from ..wfs.arrays import Floats
from ..wfs.bench.description import Pupil
from ..wfs.coordinates import bin_mean, centred, square_points
from .atmosphere import Atmosphere
from .scenario import Atmosphere as Settings
from .scenes import granulation, observe, planet, stars, threads
from .telescope import Telescope

_SAMPLES = 96
_PSF_WIDTHS = 64
_PLANET_RADIUS = 0.27
"""Of the field."""
SceneKind = Literal["granulation", "threads", "planet", "stars"]


class SpeckleBench:
    """Angles are in λ/D at `wavelength_m`. A scene is wider than the images, which are therefore not periodic."""

    def __init__(self, pupil: Pupil, wavelength_m: float, seed: int) -> None:
        self.telescope, self._wavelength = Telescope(pupil, _SAMPLES), wavelength_m
        self.random = np.random.default_rng(seed)
        settings = Settings(independent=True, outer_scale_m=10 * pupil.diameter_m)
        self._air = Atmosphere(settings, self.telescope, pupil.diameter_m, pupil.diameter_m, wavelength_m, self.random)

    def turbulence(self, count: int, rms_rad: float, zernikes: int | None = None) -> Floats:
        """OPD maps whose RMS without tilt is `rms_rad` over the series. `zernikes` keeps only Z2 up to that index."""
        telescope = self.telescope
        maps = np.array([self._air.opd_m(0) for _ in range(count)], dtype=float)
        if zernikes:
            maps = self.fitted(maps, zernikes)
        rms = np.sqrt(np.mean([telescope.variance(opd) for opd in maps - self.fitted(maps, 3)]))
        return maps * rms_rad * self._wavelength / (2 * np.pi) / rms

    def fitted(self, maps: Floats, last_noll: int) -> Floats:
        """The part of each map that Z1 up to `last_noll` explain."""
        modes = np.array([self.telescope.zernikes({noll: 1.0}).ravel() for noll in range(1, last_noll + 1)])
        weighted = modes * self.telescope.transmission.ravel()
        return (np.linalg.solve(weighted @ modes.T, weighted @ maps.reshape(len(maps), -1).T).T @ modes).reshape(
            maps.shape
        )

    def scene(self, kind: SceneKind, field: float, step: float, granule: float) -> Floats:
        """It spans `field`, with room for the point spread function, and is sampled every `step`."""
        side = round((field + _PSF_WIDTHS) / step) - 1
        if kind == "planet":
            return planet(side, _PLANET_RADIUS * min(field, _PSF_WIDTHS) / step, self.random)
        draw, size = {"granulation": (granulation, 1), "threads": (threads, 1), "stars": (stars, 3)}[kind]
        return draw(side, size * granule / step, self.random)

    def _psfs(self, opd: Floats, amplitude: Floats, wavelength_m: float, step: float) -> Floats:
        telescope, side = self.telescope, round(_PSF_WIDTHS / step)
        angle = step * self._wavelength / telescope.pupil.diameter_m
        propagator = hcipy.FraunhoferPropagator(telescope.grid, hcipy.make_uniform_grid([side] * 2, [side * angle] * 2))
        fields = (amplitude * np.exp(2j * np.pi * opd / wavelength_m)).reshape(len(opd), -1)
        images = [
            propagator(hcipy.Wavefront(hcipy.Field(field, telescope.grid), wavelength_m)).intensity for field in fields
        ]
        return (np.array(images).reshape(-1, side, side) * angle**2 / (amplitude.sum() * telescope.step_m**2)).astype(
            np.float32
        )

    def _detect(self, images: Floats, photons: float) -> Floats:
        return (self.random.poisson(photons * images.clip(0)) + 3 * self.random.normal(size=images.shape)).astype(
            np.float32
        )

    def images(
        self, scene: Floats, step: float, opd: Floats, wavelength_m: float, pixel: float, photons: float
    ) -> Floats:
        """[time, y, x] in electrons; `photons` is the mean for each pixel, and `pixel` a whole number of steps."""
        blurred = observe(scene, self._psfs(opd, self.telescope.transmission, wavelength_m, step))
        return self._detect(bin_mean(blurred, round(pixel / step)), photons)

    def lenslet_images(
        self,
        scene: Floats,
        step: float,
        opd: Floats,
        across: int,
        defocus_m: float,
        tilts_m: Floats,
        pixel: float,
        photons: float,
    ) -> Floats:
        """Frames of `across`² sub-images.

        Each lenslet adds `defocus_m` and its own `tilts_m` [lenslet, 2], both RMS.
        """
        points = (
            np.asarray(self.telescope.grid.points).reshape(_SAMPLES, _SAMPLES, 2)
            * across
            / self.telescope.pupil.diameter_m
        )
        tiles = []
        for centre, tilt in zip(square_points(centred(across)), tilts_m, strict=True):
            own = points - centre
            amplitude = self.telescope.transmission * (np.abs(own).max(axis=-1) < 0.5)
            known = defocus_m * np.sqrt(90) * (own**2).sum(axis=-1) + np.sqrt(12) * own @ tilt
            light = amplitude.sum() * (across / _SAMPLES) ** 2
            psfs = self._psfs(opd + known, amplitude + 1e-12, self._wavelength, step)
            tiles.append(self._detect(light * bin_mean(observe(scene, psfs), round(pixel / step)), photons))
        side = tiles[0].shape[-1]
        return (
            np.array(tiles)
            .reshape(across, across, -1, side, side)
            .transpose(2, 0, 3, 1, 4)
            .reshape(len(opd), across * side, -1)
        )
