"""What a frame of a flat wavefront tells of the sensor: its grid and the quirks of each lenslet."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Numbers
from ..bench.description import Bench
from ..bench.detector import Pixels, Response
from ..bench.lattice import Lattice, look_up
from ..bench.lenslet_layout import Layout
from ..bench.local_basis import even_modes
from ..coordinates import smooth_fit
from ..model.array_channel import interferes
from ..model.lenslet_channels import WHOLE_SPOTS, LensletModel
from ..spots.background import LEARNT_HALO, clear_image
from ..spots.detection import CENTROID_THRESHOLD, detect
from ..spots.illumination import Illumination, pupil_centre
from ..spots.numbering import find_lattice, fit_lattice
from ..spots.sky import Sky
from ..spots.windows import cut_out, thresholded_centroids
from .figure import FIGURE, array_data, fit_figure
from .flat_frame import FlatFrame, draw_flat, drawn_flat, measured_flat
from .lone_lenslets import SpotProblem

EXPLAINED_MISFIT = 0.035
"""rad². A model that misses more has wrong optics, and what it takes for static aberrations is something else."""
_HOPELESS = 4
"""Times that: the neighbours' light cannot be what is missing."""
_SAME_APERTURE = 0.05
"""Of a whole lenslet's area."""
_SLIVER = 0.3
"""A lenslet with less of its area lit may be too dim to be found."""
_ROUNDNESS, _RIM_PITCHES = 1.05, 0.4
"""How far the outermost spot may lie beyond a disc of the same area: a ratio, and the grid's own raggedness."""
_DIMMEST, _BRIGHTEST = 0.05, 3
"""Of the median light, so that one odd lenslet neither vanishes nor rules the fit."""


@dataclass(frozen=True, eq=False)
class Reference:
    """What the frames of a flat wavefront showed of each lenslet."""

    lattice: Lattice
    shape: tuple[int, int]
    indices: Ints
    flux: Floats
    spots_px: Floats
    """Centroids."""
    axes_px: Floats
    static: Floats
    centre_px: Floats
    """Of the pupil in this frame."""
    overfilled: bool
    misfit: float
    """Of the model, on these spots; NaN if none was fitted."""
    image: Floats | None = None
    """In electrons. A calibration of format version 1 has none."""
    count: int = 1
    """Of the frames in `image`."""
    cleared: bool = False
    """Whether a background was taken off `image`."""
    sky_share: float = np.nan
    """The light between its spots before that, as `Sky.share`; NaN if it is not known."""

    @property
    def explained(self) -> bool:
        """Whether the model fits its spots."""
        return not self.misfit > EXPLAINED_MISFIT

    def layout(self, bench: Bench, centre_px: Floats, overfilled: bool) -> Layout:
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
        return replace(plain, axes_px=axes, static=np.where(known, self.static[rows], typical)).on_frame(self.shape)

    def flat_frame(self, layout: Layout, lit_alike: bool) -> FlatFrame:
        """For a layout of this reference's. Unless a frame is `lit_alike`, its pupil may be another."""
        misfit = float(np.nan_to_num(self.misfit))
        if self.image is None:
            return replace(drawn_flat(layout, self.shape), misfit=misfit)
        if lit_alike:
            return FlatFrame(self.image, np.ones(len(layout), bool), self.count)
        own, rows, whole = self.own_layout(layout.bench), look_up(self.indices, layout.indices), layout.areas.max()
        same = (rows >= 0) & (np.abs(layout.areas - own.areas[rows]) < _SAME_APERTURE * whole)
        moves = (layout.axes_px - self.axes_px[rows]) * same[:, None]
        if np.array_equal(layout.centre_px, self.centre_px) and layout.overfilled == self.overfilled:
            same |= (rows < 0) & (layout.areas < _SLIVER * whole)
        return replace(measured_flat(layout, self.image, self.count, same, moves), misfit=misfit)

    def smooth_axes(self, indices: Ints) -> Floats:
        """The grid with its distortion."""
        return self.lattice.positions_px(indices) + self._distortion(indices)

    def _distortion(self, indices: Numbers) -> Floats:
        measured = self.axes_px - self.lattice.positions_px(self.indices)
        limit = 2 * np.abs(measured).max()
        return smooth_fit(self.indices, measured, self.flux.clip(0) ** 2, 3, indices).clip(-limit, limit)

    def shows_pupil(self) -> bool:
        """Whether the light ends at a round edge, and not at that of the array or the chip."""
        radii = np.linalg.norm(self.spots_px - self.centre_px, axis=1)
        area = len(radii) * abs(np.linalg.det(self.lattice.vectors_px)) + np.pi * radii.min() ** 2
        return bool(radii.max() < _ROUNDNESS * np.sqrt(area / np.pi) + _RIM_PITCHES * self.lattice.pitch_px)

    def own_layout(self, bench: Bench) -> Layout:
        """The lenslets of the reference itself, which may have been taken without the telescope's obscuration."""
        middle = np.linalg.norm(self.spots_px - self.centre_px, axis=1)
        shadow_px = bench.pupil.obscuration * bench.pupil.diameter_m / bench.sh.pixel_m / 2
        if (self.flux[middle < shadow_px - 0.3 * self.lattice.pitch_px] > 0.5 * np.median(self.flux)).any():
            bench = bench.changed({"pupil.obscuration": 0.0, "pupil.spiders": 0})
        return Layout.of(bench, self.lattice, self.centre_px, self.overfilled, self.indices)

    def with_figure(self, model: LensletModel, figure: Floats, misfit: float) -> "Reference":
        """Take the axes and static aberrations from the coefficients [lenslet, mode] of a model of `own_layout`."""
        layout, static = model.layout, figure.copy()
        axes = layout.axes_px + np.linalg.solve(model.tilt_per_px, figure[:, 1:3].T).T
        static[:, :3] = 0
        if misfit > EXPLAINED_MISFIT:
            static[:] = 0
            axes = self.spots_px - thresholded_centroids(model.channels.image(static).images, CENTROID_THRESHOLD, 0)
        whole = (layout.shares > 0.25)[:, None]
        static = np.where(whole, static, np.average(static, axis=0, weights=layout.shares**2))
        axes = np.where(whole, axes, replace(self, axes_px=axes).smooth_axes(self.indices))
        return replace(self, axes_px=axes, static=static, misfit=misfit)


def find_grid(bench: Bench, response: Response, frame: Numbers, count: int) -> tuple[Reference, Pixels]:
    """The reference as centroids alone see it, from the mean of `count` frames, and its pixels."""
    pixels, cleared = clear_image(bench, response, frame, LEARNT_HALO)
    spots = detect(pixels.image, bench.sh.pitch_px, pixels.noise_e)
    lattice, spots, indices = find_lattice(spots, bench.sh.pitch_px)
    light = Illumination(lattice, indices, spots.flux, pixels.shape)
    centre, places = pupil_centre(bench, light), spots.positions_px
    geometry = places, places, np.zeros((len(indices), 1)), centre, light.overfills(bench, centre)
    grid = Reference(lattice, pixels.shape, indices, spots.flux, *geometry, np.nan, pixels.image.copy(), count, cleared)
    raw = Pixels(response.completed(frame), pixels.shape, 0).load(frame) if cleared else pixels
    sky = Sky.of(raw.image, Layout.plain(bench, lattice, centre, grid.overfilled))
    return replace(grid, sky_share=sky.share) if sky else grid, pixels


def fit_lenslets(bench: Bench, grid: Reference, pixels: Pixels) -> Reference:
    """Each lenslet's axis and static aberration. A first fit, of each lenslet alone, gives a truer lattice."""
    model = LensletModel(grid.own_layout(bench), WHOLE_SPOTS)
    problem = SpotProblem(model, pixels.image, pixels.noise_e, grid.spots_px)
    # In focus, the sign of an even mode would be a guess.
    free = (~even_modes(WHOLE_SPOTS.degree) | (not model.layout.in_focus)) & (np.arange(model.basis.count) > 0)
    alone = problem.solve(free, steps=4)
    first = grid.with_figure(model, alone, problem.misfit(alone))
    if first.misfit > _HOPELESS * EXPLAINED_MISFIT:
        return first
    grid = replace(grid, lattice=fit_lattice(grid.indices, first.axes_px, model.layout.shares**4 + 1e-9))
    layout = grid.own_layout(bench)
    layout = replace(
        layout,
        light=(grid.flux / layout.areas.clip(0.3 * layout.areas.max()) / np.median(grid.flux)).clip(
            _DIMMEST, _BRIGHTEST
        ),
    )
    model = LensletModel(layout, FIGURE)
    neighbours = _neighbours_light(replace(layout, axes_px=first.axes_px), pixels, grid.spots_px, model.window)
    problem = SpotProblem(model, pixels.image, pixels.noise_e, grid.spots_px, neighbours)
    start = np.zeros((len(layout), model.basis.count))
    start[:, 1:3] = (first.axes_px - layout.axes_px) @ model.tilt_per_px.T
    data = array_data(layout, model, pixels) if interferes(layout) else problem.data_term
    figure = fit_figure(layout, model.basis, data, start)
    return grid.with_figure(
        model, figure, min(problem.misfit(figure), first.misfit) if interferes(layout) else problem.misfit(figure)
    )


def _neighbours_light(layout: Layout, pixels: Pixels, spots_px: Floats, side: int) -> Floats:
    """[lenslet, y, x]: what the other lenslets add to each window, as a share of all the light in it."""
    together, centres = cut_out(draw_flat(layout, pixels.shape), spots_px, side)
    alone = LensletModel(layout, WHOLE_SPOTS).spots(np.zeros((len(layout), 1)), centres)
    alone *= (layout.light * (1 - layout.bench.sh.stray_light) / layout.sampling_px**2)[:, None, None]
    return (together - alone) / (together.sum(axis=(1, 2), keepdims=True) + 1e-9)


def measure_reference(bench: Bench, response: Response, frame: Numbers, count: int) -> Reference:
    """From the mean of `count` frames."""
    reference, pixels = find_grid(bench, response, frame, count)
    return reference if bench.source.kind == "unknown" else fit_lenslets(bench, reference, pixels)
