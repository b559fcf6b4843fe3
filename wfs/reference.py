"""What a frame of a flat wavefront tells of the sensor: its grid and the quirks of each lenslet."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from . import spot_search
from .bench import Bench
from .detector import Pixels, Response
from .grids import Array
from .lattice import Lattice, look_up
from .layout import Layout
from .lenslet_model import WHOLE_SPOTS, LensletModel
from .pupil_search import Illumination
from .spot_fit import SpotFit, SpotProblem, even_modes

_TRUSTED_MISFIT = 0.035


@dataclass(frozen=True, eq=False)
class Reference:
    lattice: Lattice
    shape: tuple[int, int]
    indices: Array
    flux: Array
    spots_px: Array
    """Centroids."""
    axes_px: Array
    static: Array
    centroid_bias_px: Array
    centre_px: Array
    """Of the pupil in this frame."""
    overfilled: bool
    misfit: float
    """Of the model, on these spots; NaN if none was fitted."""

    @property
    def explained(self) -> bool:
        return not self.misfit > _TRUSTED_MISFIT

    def layout(self, bench: Bench, centre_px: Array, overfilled: bool) -> Layout:
        """Lenslets that the reference does not show take after their neighbours."""
        plain = Layout.plain(bench, self.lattice, centre_px, overfilled)
        rows = look_up(self.indices, plain.indices)
        known = (rows >= 0)[:, None]
        typical = np.average(self.static, axis=0, weights=self.flux.clip(1e-9))
        axes = np.where(known, self.axes_px[rows], self.smooth_axes(plain.indices))
        moved = (centre_px - self.centre_px) @ np.linalg.inv(self.lattice.vectors_px)
        if moved.any() and self.shows_pupil():
            # An array has no smooth errors to speak of: they belong to the beam, and move with it.
            axes += self._distortion(plain.indices - moved) - self._distortion(plain.indices)
        return replace(
            plain,
            axes_px=axes,
            static=np.where(known, self.static[rows], typical),
            centroid_bias_px=np.where(known, self.centroid_bias_px[rows], 0),
        ).within_frame(self.shape)

    def smooth_axes(self, indices: Array) -> Array:
        """The grid with its distortion."""
        return self.lattice.positions_px(indices) + self._distortion(indices)

    def _distortion(self, indices: Array) -> Array:
        measured = self.axes_px - self.lattice.positions_px(self.indices)
        limit = 2 * np.abs(measured).max()
        return spot_search.smooth_fit(self.indices, measured, self.flux.clip(0) ** 2, 3, indices).clip(-limit, limit)

    def shows_pupil(self) -> bool:
        """Whether the light ends at a round edge, and not at that of the array or the chip."""
        radii = np.linalg.norm(self.spots_px - self.centre_px, axis=1)
        area = len(radii) * abs(np.linalg.det(self.lattice.vectors_px)) + np.pi * radii.min() ** 2
        return bool(radii.max() < 1.05 * np.sqrt(area / np.pi) + 0.4 * self.lattice.pitch_px)

    def own_layout(self, bench: Bench) -> Layout:
        """The lenslets of the reference itself, which may have been taken without the telescope's obscuration."""
        middle = np.linalg.norm(self.spots_px - self.centre_px, axis=1)
        shadow_px = bench.pupil.obscuration * bench.pupil.diameter_m / bench.sh.pixel_m / 2
        if (self.flux[middle < shadow_px - 0.3 * self.lattice.pitch_px] > 0.5 * np.median(self.flux)).any():
            bench = bench.changed({"pupil.obscuration": 0.0, "pupil.spiders": 0})
        count = len(self.indices)
        nothing = np.ones(count), np.zeros((count, 1)), np.zeros((count, 2))
        return Layout(
            bench,
            self.lattice,
            self.centre_px,
            self.overfilled,
            self.indices,
            self.lattice.positions_px(self.indices),
            *nothing,
        )

    def with_fit(self, model: LensletModel, fit: SpotFit) -> "Reference":
        """Take the local tilts and static aberrations from a fit of `own_layout`."""
        whole = (model.layout.shares > 0.25)[:, None]
        axes = model.layout.axes_px + np.linalg.solve(model.tilt_per_px, fit.coefficients[:, 1:3].T).T
        static = fit.coefficients + model.static
        static[:, :3] = 0
        static = np.where(whole, static, np.average(static, axis=0, weights=model.layout.shares**2))
        axes = np.where(whole, axes, replace(self, axes_px=axes).smooth_axes(self.indices))
        flat = model.channels.image(static - model.static).images
        measured = fit.window_centres_px + spot_search.thresholded_centroids(fit.data, 0.1, 0)
        bias = measured - axes - spot_search.thresholded_centroids(flat * 1e4, 0.1, 0)
        return replace(
            self,
            axes_px=axes,
            static=static,
            centroid_bias_px=bias * (model.layout.shares > 0)[:, None],
            misfit=fit.misfit,
        )


def clear_image(bench: Bench, response: Response, frame: Array) -> Pixels:
    """The frame in electrons, with what is unknown of the detector guessed and any clear background removed."""
    sh, shape = bench.sh, (frame.shape[0], frame.shape[1])
    sampling_px = sh.wavelength_m * sh.distance_m / (sh.pitch_m * sh.pixel_m)
    pixels = Pixels(response.completed(frame), shape, sampling_px)
    pixels.load(frame)
    sky = spot_search.background(pixels.image, sh.pitch_px, pixels.noise_e)
    if sh.stray_light:
        sky = sky - np.clip(
            sh.stray_light * ndimage.uniform_filter(pixels.image, round(2 * sh.pitch_px)), 0, sky.clip(0)
        )
    # The spots' own wings reach about 0.3% of their peaks, and must not be taken for a background.
    peak = np.quantile(pixels.image - sky, 1 - 0.3 / sh.pitch_px**2)
    if response.offset_adu is not None and np.abs(sky).max() < max(0.01 * peak, pixels.noise_e):
        return pixels
    noise = pixels.noise_e
    if response.read_noise_e is not None and response.offset_adu is not None:
        noise = np.sqrt(noise**2 + max(0, np.median(sky)))
    pixels = Pixels(pixels.response.with_background(sky, noise), shape, sampling_px)
    pixels.load(frame)
    return pixels


def find_grid(bench: Bench, pixels: Pixels) -> Reference:
    """The reference as centroids alone see it."""
    spots = spot_search.detect(pixels.image, bench.sh.pitch_px, pixels.noise_e)
    lattice, spots, indices = spot_search.find_lattice(spots, bench.sh.pitch_px)
    light = Illumination(lattice, indices, spots.flux)
    centre = light.centre(bench)
    nothing = np.zeros((len(indices), 1)), np.zeros((len(indices), 2))
    positions = spots.positions_px
    return Reference(
        lattice,
        pixels.shape,
        indices,
        spots.flux,
        positions,
        positions,
        *nothing,
        centre,
        light.overfills(bench, centre),
        np.nan,
    )


def static_modes(model: LensletModel) -> Array:
    """The modes that one frame determines. In focus, the sign of an even mode would be a guess."""
    free = ~even_modes(model.basis.degree) | (not model.layout.in_focus)
    free[0] = False
    return free


def measure_reference(bench: Bench, response: Response, frame: Array) -> Reference:
    pixels = clear_image(bench, response, frame)
    reference = find_grid(bench, pixels)
    if bench.source.kind == "unknown":
        return reference
    model = LensletModel(reference.own_layout(bench), WHOLE_SPOTS)
    return reference.with_fit(
        model, SpotProblem(model, pixels.image, pixels.noise_e, reference.spots_px).solve(static_modes(model))
    )
