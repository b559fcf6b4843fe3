"""The lenslets as channels, at the fidelity that an effort can afford."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Numbers
from ..bench.lenslet_layout import Layout
from ..bench.local_basis import LocalBasis
from ..compiled.simd import LANES
from ..coordinates import midpoints, round_up, square_points
from ..files.cache import digest
from ..paper import optics
from ..paper.channels import Channels

_LARGEST_SCENE_PX = 64
_BLURS_IN_WINDOW = 6
_FEW_LENSLETS = 6.5
"""Across the pupil. A smaller sensor has time for a finer model."""
_WINDOW_SLACK_PX = 0.9
"""A window may fall this far short before it grows by two pixels, which costs time."""
_GAP_WIDTHS, _GAP_SAMPLES = 1, 3
"""Added to the window and to the samples where light passes the gaps, since its fringes are fine and reach far."""


@dataclass(frozen=True)
class Fidelity:
    """How finely an effort models the lenslets, and how long it fits them."""

    degree: int
    """Of each lenslet's polynomials."""
    window_widths: float
    """The sub-image's side, in spot widths."""
    samples: int
    """Of the pupil, for each pitch."""
    nodes: int
    """Of the prior, for each pitch."""
    pixel_reach: int
    steps: int
    most_photons: float
    """Unfitted modes make speckles that act like the photon noise of this many photons a lenslet."""
    linearised_at: float = 1.0
    """The share of typical aberrations at which the curvature is taken. One step starts from none."""
    usual_strain: float = 1.0
    """The χ² under the prior, for each mode that the data determine, when the model is right."""
    settled: float = 2e-3
    """A thorough fit ends when half the χ² would fall by less than this for each lenslet."""
    binned_width_px: float = 1.8
    """Pixels are binned as long as a spot keeps so many across. With two, the image is fully sampled."""


FINE = Fidelity(degree=7, window_widths=8, samples=10, nodes=4, pixel_reach=2, steps=60, most_photons=6250)
"""Where time hardly matters: for the centroids' linear model, and for drawing and calibrating."""
EFFORTS = {
    "fast": Fidelity(
        degree=4,
        window_widths=5,
        samples=6,
        nodes=2,
        pixel_reach=1,
        steps=1,
        most_photons=1000,
        linearised_at=0.4,
        usual_strain=1.15,
    ),
    "realtime": Fidelity(
        degree=5,
        window_widths=6,
        samples=6,
        nodes=3,
        pixel_reach=1,
        steps=3,
        most_photons=1400,
        usual_strain=1.2,
    ),
    "converged": replace(FINE, degree=9, nodes=3, samples=11, pixel_reach=1, most_photons=7000, settled=0.04),
}
_FOR_FEW_LENSLETS = {
    "fast": EFFORTS["fast"],
    "realtime": replace(EFFORTS["realtime"], degree=6, window_widths=9, samples=9, nodes=4, usual_strain=1.35),
    "converged": replace(FINE, degree=9, window_widths=11, samples=13, nodes=5),
}
TRACKING = {
    "fast": replace(EFFORTS["realtime"], degree=4, steps=2, usual_strain=1.35),
    "realtime": Fidelity(
        degree=6, window_widths=7, samples=8, nodes=3, pixel_reach=1, steps=6, most_photons=1400, usual_strain=1.35
    ),
    "converged": replace(FINE, steps=8),
}
"""For a loop, whose single step leaves time for a finer model. Memory gathers a coarse one's errors.

Their steps are those of a fit without the past. With fewer, rough air is taken for a wrong focus.
"""
WHOLE_SPOTS = replace(FINE, degree=4, samples=8, steps=1, binned_width_px=np.inf)
"""Wide windows and few modes, for static aberrations."""


def fidelity_for(effort: str, layout: Layout, tracking: bool = False) -> Fidelity:
    """A few large lenslets leave time for more modes in each."""
    if tracking:
        return TRACKING[effort]
    if layout.across <= _FEW_LENSLETS:
        return _FOR_FEW_LENSLETS[effort]
    # An unknown blur hides the finest modes, which would then only excuse a frame that is no image of the source.
    return FINE if effort == "converged" and layout.bench.source.kind == "unknown" else EFFORTS[effort]


class LensletModel:
    """Coefficients are in radians. Images are centred on each lenslet's axis; a moved window is a known tilt."""

    def __init__(self, layout: Layout, fidelity: Fidelity, scene: bool = False, window: int | None = None) -> None:
        self.layout, self.fidelity = layout, fidelity
        self.key = digest(layout.key, fidelity, scene, window, LANES)
        self.basis = LocalBasis(layout.lattice, fidelity.degree)
        sampling, box = layout.sampling_px, layout.lattice.box_px
        # Defocus sends the light from a lenslet's edge this many spot widths off its axis.
        widths = fidelity.window_widths + 2 * max(0, abs(layout.defocus) / (2 * np.pi) - 1)
        widths += _GAP_WIDTHS * layout.has_bright_gaps
        blurs_px = layout.bench.sh.blur_xy_px
        span_px = np.hypot(widths * sampling, _BLURS_IN_WINDOW * max(blurs_px))
        self.binning = binning = 1 if scene or window else max(1, int(sampling / fidelity.binned_width_px))
        """A fit sums squares of so many pixels; `window` and `channels` are of the detector's own."""
        wanted = max(4, round_up(span_px / binning - _WINDOW_SLACK_PX, 2)) * binning
        self.window = window or min(box - box % binning, _LARGEST_SCENE_PX if scene else wanted)
        self.tilt_per_px = self.basis.slopes[:, 1:3].T * 2 * np.pi / sampling
        """[tip or tilt, x or y]."""
        to_rows: Numbers
        to_columns: Numbers
        if scene:
            positions = midpoints(round_up(2 * widths, 2), widths * sampling)
            to_rows, to_columns = optics.transfer_matrices(self.window, positions, sampling)
        else:
            positions = optics.intensity_positions(self.window, sampling, multiple=1)
            reach = fidelity.pixel_reach if len(positions) == self.window else optics.RESAMPLING_REACH
            to_columns, to_rows = (
                optics.pixel_matrix(self.window, positions, sampling, blur, layout.bench.sh.bandwidth, reach)
                for blur in blurs_px
            )
        self._plain, self._lenses = self._channels(widths, positions / sampling, to_rows, to_columns)
        modes = min(layout.static.shape[1], self.basis.count)
        self.static = np.zeros((len(layout), self.basis.count))
        self.static[:, :modes] = layout.static[:, :modes]
        self.channels = self._with_static(self._plain, self.static)

    def _channels(
        self, widths: float, frequencies: Floats, to_rows: Numbers, to_columns: Numbers
    ) -> tuple[Channels, Channels]:
        """Without a figure: with the light from the gaps, and of the lenses alone."""
        layout = self.layout
        width = layout.lattice.cell_width
        upright_square = width < 1.02 and layout.bench.sh.lenslet_shape == "cell"
        needed = (self.fidelity.samples + widths - self.fidelity.window_widths) * width + (0 if upright_square else 1)
        axis = midpoints(round_up(needed + _GAP_SAMPLES * layout.has_bright_gaps - 0.2, 1), width)
        weights = optics.aperture_weights(axis, layout.drawing_axis, width)
        amplitude, defocus = weights @ layout.apertures() @ weights.T, layout.defocus * (axis[:, None] ** 2 + axis**2)
        lenses = Channels(
            optics.Optics(optics.lenslet_transform(frequencies, axis, width), to_rows, to_columns).single(),
            amplitude.astype(np.float32),
            np.broadcast_to(defocus, amplitude.shape).astype(np.float32),
            self.basis.at(square_points(axis)).T.astype(np.float32),
        )
        if not layout.has_bright_gaps:
            return lenses, lenses
        fine, drawn = layout.transmissions()
        weights = optics.aperture_weights(axis, fine, width)
        field = (weights @ drawn @ weights.T).astype(np.complex64)
        return replace(lenses, amplitude=np.abs(field), known_phase=lenses.known_phase + np.angle(field)), lenses

    @cached_property
    def planar_channels(self) -> Channels:
        """Without the light from the gaps, so that a state can make every lenslet's wave plane."""
        return self.channels if self._lenses is self._plain else self._with_static(self._lenses, self.static)

    def typical(self, planar: bool) -> Channels:
        """The channels of the `kinds`; or their `planar_channels`."""
        static = np.average(self.static, axis=0, weights=self.layout.shares)[None]
        return self._with_static(self._lenses.select(self.kinds[1]), static) if planar else self.kinds[0]

    @staticmethod
    def _with_static(channels: Channels, static: Floats) -> Channels:
        phase = (static @ channels.basis).reshape(-1, *channels.amplitude.shape[1:])
        return replace(channels, known_phase=(channels.known_phase + phase).astype(np.float32))

    @cached_property
    def kinds(self) -> tuple[Channels, Ints, Ints]:
        """One typical channel for each shape of aperture, a lenslet that has it, and each lenslet's kind."""
        shapes = np.round(self._plain.amplitude.reshape(len(self.layout), -1) * 50).astype(int)
        _, examples, kind = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
        typical = np.average(self.static, axis=0, weights=self.layout.shares)[None]
        return self._with_static(self._plain.select(examples), typical), examples, kind.ravel()

    def binned(self, channels: Channels) -> Channels:
        """Some of its channels, with the pixels that a fit has."""
        to_field, *to_pixels = channels.optics
        summed = (matrix.reshape(-1, self.binning, matrix.shape[1]).sum(axis=1) for matrix in to_pixels)
        return replace(channels, optics=optics.Optics(to_field, *summed))

    @cached_property
    def peak_share(self) -> float:
        """The share of a whole lenslet's light that a perfect spot puts in its brightest pixel."""
        area = self.layout.areas.max()
        sharp = self.layout.sampling_px**2 / area + 1 + 2 * np.pi * np.prod(self.layout.bench.sh.blur_xy_px)
        return float(1 / sharp)

    def spots(self, coefficients: Floats, centres_px: Floats) -> Floats:
        """The images in windows at `centres_px`, for [lenslet, mode] with any number of modes."""
        own = np.zeros((len(self.layout), self.basis.count))
        own[:, : coefficients.shape[1]] = coefficients[:, : self.basis.count]
        own[:, 1:3] -= (centres_px - self.layout.axes_px) @ self.tilt_per_px.T
        return self.channels.image(own).images

    @cached_property
    def planes(self) -> Floats:
        """[x or y, coefficient]: the tilt of the whole wavefront that moves every spot by a pixel."""
        pistons = self.layout.centres.T[..., None] * np.eye(self.basis.count)[0]
        return self.flatten(pistons + self.basis.slopes[:, None]) * 2 * np.pi / self.layout.sampling_px

    @cached_property
    def own_phase(self) -> Floats:
        """[lenslet, mode]: the figure and the defocus that a flat wavefront meets."""
        return self.static + self.layout.defocus * self.basis.bowl

    def linearised(self, draws: Floats, planar: bool, refocus: tuple[float, ...]) -> Floats:
        """[draw, mode]: where the curvature of the `kinds` is taken, given some typical aberrations."""
        if planar:
            return draws * (np.arange(self.basis.count) < 3) - np.average(self.own_phase, 0, self.layout.shares)
        return draws + np.pad(refocus, (3, self.basis.count - 3 - len(refocus)))

    @property
    def padded_count(self) -> int:
        """The number of lenslets, rounded up to whole groups of lanes."""
        return round_up(len(self.layout), LANES)

    def flatten(self, coefficients: Floats) -> Floats:
        """[..., lenslet, mode] as the kernels' [mode][lenslet]."""
        padded = np.zeros((*coefficients.shape[:-2], self.basis.count, self.padded_count))
        padded[..., : len(self.layout)] = np.swapaxes(coefficients, -1, -2)
        return padded.reshape(*coefficients.shape[:-2], self.basis.count * self.padded_count)

    def unflatten(self, vector: Floats) -> Floats:
        """A view of a state's coefficients as [lenslet, mode]."""
        size = self.basis.count * self.padded_count
        return vector[:size].reshape(self.basis.count, -1)[:, : len(self.layout)].T
