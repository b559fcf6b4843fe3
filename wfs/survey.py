"""The slow look at a frame that finds what the bench file leaves open: background, pupil, and where the spots went."""

from dataclasses import dataclass, replace

import numpy as np

from . import spot_search
from .bench import Bench
from .detector import Pixels, Response
from .errors import UnusableFrame
from .grids import Array, square_points
from .lattice import look_up
from .layout import Layout, described_lattice
from .pupil_search import Illumination, with_measured_light
from .reference import Reference, clear_image

_LEAST_LIT = 0.6
_SLIVER = 0.3
_TILT_VARIANCE = 0.45
"""About the variance in rad² of one tilt mode of a lenslet at pitch = r0, once the lowest orders are removed."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the per-frame path takes as given."""

    layout: Layout
    pixels: Pixels
    anchors_px: Array
    """Where to seek each lenslet's spot."""
    roughness: float
    """pitch / r0."""
    extended: bool = False
    """The source is a scene that fills each sub-image, and has no centroid."""
    warning: str = ""
    inflation: float = 1.0
    """The prior can only guess at what dark lenslets miss, so errors are larger than it says."""


def nominal_layout(bench: Bench, reference: Reference | None, shape: tuple[int, int]) -> Layout:
    if reference:
        return reference.layout(bench, reference.centre_px, reference.overfilled)
    layout = Layout.plain(bench, *described_lattice(bench, shape)).within_frame(shape)
    if bench.sh.grid == "hexagonal" or not bench.sh.lenslets:
        return layout
    middle = (np.array(shape[::-1]) - 1) / 2
    places = (layout.axes_px - middle) @ np.linalg.inv(layout.lattice.vectors_px)
    return replace(layout, light=layout.light * (np.abs(places).max(axis=1) < bench.sh.lenslets / 2))


def described_roughness(layout: Layout) -> float:
    r0_m = layout.bench.prior.r0_m
    return layout.pitch_m / r0_m if r0_m else 1.0


def survey(nominal: Layout, reference: Reference | None, response: Response, frame: Array) -> Conditions:
    bench = nominal.bench
    if bench.source.kind == "unknown":
        pixels = Pixels(response.completed(frame), (frame.shape[0], frame.shape[1]), nominal.sampling_px)
        pixels.load(frame)
        if _shows_extended_scene(nominal, pixels):
            return Conditions(nominal, pixels, nominal.axes_px, described_roughness(nominal), extended=True)
    pixels = clear_image(bench, response, frame)
    if bench.source.kind == "unknown":
        pixels = _without_spikes(pixels, nominal, frame)
    layout, anchors, found = nominal, nominal.axes_px, np.ones(len(nominal), bool)
    if len(nominal) >= 12:
        layout, anchors, found = _follow_spots(nominal, reference, pixels)
    box = layout.lattice.box_px
    windows, centres = spot_search.cut_out(pixels.image, anchors, box)
    seen = layout.light > 0
    layout = with_measured_light(layout, windows.sum(axis=(1, 2)), pixels.noise_e * box)
    if bench.source.kind == "unknown":
        # A blur hides the shape of a sliver's spot, and a real pupil's edge is never quite where it is described.
        layout = replace(layout, light=layout.light * found * (layout.areas > _SLIVER * layout.areas.max()))
    whole = seen & (layout.areas > 2 * _SLIVER * layout.areas.max())
    lit = layout.areas[whole] @ (layout.light[whole] > 0) / (layout.areas[whole].sum() + 1e-9)
    if lit < _LEAST_LIT:
        raise UnusableFrame(f"only {lit:.0%} of the pupil has spots; it is vignetted or blocked", decisive=True)
    roughness = described_roughness(layout)
    if bench.prior.r0_m is None:
        roughness = _measure_roughness(
            layout, centres + spot_search.thresholded_centroids(windows, 0.2, 2 * pixels.noise_e)
        )
    warning = f"{1 - lit:.0%} of the pupil is dark, and the wavefront there is extrapolated" if lit < 0.9 else ""
    return Conditions(
        layout, pixels, anchors, roughness, warning=warning, inflation=float(1 / lit**2) if warning else 1.0
    )


def _shows_extended_scene(layout: Layout, pixels: Pixels) -> bool:
    """Whether the sub-images share detail that, unlike a spot, is spread over the whole box."""
    windows = spot_search.cut_out(pixels.image, layout.axes_px[layout.shares > 0.7], layout.lattice.box_px)[0]
    detail = windows - np.median(windows, axis=(1, 2), keepdims=True)
    smooth = detail[:, 1:, 1:] + detail[:, :-1, 1:] + detail[:, 1:, :-1] + detail[:, :-1, :-1]
    above, below = np.median(smooth.max(axis=(1, 2))), np.median(-smooth.min(axis=(1, 2)))
    shared = detail.mean(axis=0).var() > 0.25 * np.median(detail.var(axis=(1, 2)))
    return bool(shared and above < 3 * below)


def _without_spikes(pixels: Pixels, layout: Layout, frame: Array) -> Pixels:
    """Blurred spots are smooth, so even a weak hot pixel can be told from them."""
    spots = spot_search.detect(pixels.image, layout.lattice.pitch_px, pixels.noise_e)
    tops = spot_search.cut_out(pixels.image, spots.positions_px[spots.flux >= np.median(spots.flux)], 3)[0]
    pairs = np.minimum(tops[:, 0, 1] + tops[:, 2, 1], tops[:, 1, 0] + tops[:, 1, 2])
    sharpness = float(np.median(tops[:, 1, 1] / pairs.clip(1e-6)))
    if sharpness < 0.75:
        pixels = Pixels(pixels.response, pixels.shape, layout.sampling_px, 1.6 * sharpness)
        pixels.load(frame)
    return pixels


def _follow_spots(nominal: Layout, reference: Reference | None, pixels: Pixels) -> tuple[Layout, Array, Array]:
    """The layout for this frame's pupil, where each spot should be, and which were found."""
    bench, lattice = nominal.bench, nominal.lattice
    spots = spot_search.detect(pixels.image, lattice.pitch_px, pixels.noise_e)
    spots, indices = spot_search.number_spots(spots, lattice)
    if len(indices) < 0.25 * nominal.shares.sum():
        raise UnusableFrame(f"only {len(indices)} spots of about {nominal.shares.sum():.0f} were found")
    shift = np.median(spots.positions_px - lattice.positions_px(indices), axis=0)
    indices = indices + lattice.nearest(lattice.origin_px + shift)
    # A tilt of more than half a pitch moves every spot to another cell, but keeps the pattern of their fluxes.
    offsets = square_points(np.arange(-3, 4))
    patterns = [reference.indices, reference.flux] if reference else [nominal.indices, nominal.shares]
    likeness = np.array([_likeness(indices + offset, spots.flux, *patterns) for offset in offsets])
    likeness -= 1e-3 * np.abs(offsets).sum(axis=1)
    layout = nominal
    if reference is None or likeness.max() > 0.985:
        indices = indices + offsets[likeness.argmax()]
    if reference and likeness.max() <= 0.995:
        light = Illumination(lattice, indices, spots.flux)
        centre = light.centre(bench)
        moved = np.linalg.norm(centre - nominal.centre_px) > 0.15 * lattice.pitch_px
        layout = reference.layout(bench, centre if moved else nominal.centre_px, light.overfills(bench, centre))
    rows = look_up(layout.indices, indices)
    known = rows >= 0
    if known.sum() < 6:
        raise UnusableFrame("the spots lie outside the described pupil")
    shifts = spots.positions_px[known] - layout.axes_px[rows[known]]
    drift = spot_search.smooth_fit(indices[known], shifts, spots.flux[known].clip(1e-9), 2, layout.indices)
    # Small shifts are left to the per-frame path, so that its boxes stay on the cells.
    far = np.abs(drift[layout.shares > 0.3]).max() > 0.12 * lattice.box_px
    return layout, layout.axes_px + drift * far, look_up(indices, layout.indices) >= 0


def _likeness(indices: Array, flux: Array, other_indices: Array, other_flux: Array) -> float:
    rows = look_up(other_indices, indices)
    return float(flux @ np.where(rows >= 0, other_flux[rows], 0) / np.linalg.norm(flux) / np.linalg.norm(other_flux))


def _measure_roughness(layout: Layout, spots_px: Array) -> float:
    """From the tilts that low orders do not explain, in steps of √2, and never so low as to resist later frames."""
    whole = layout.shares > 0.6
    if whole.sum() < 24:
        return 1.0
    shifts = (spots_px - layout.axes_px)[whole]
    rest = shifts - spot_search.smooth_fit(
        layout.centres[whole], shifts, np.ones(len(shifts)), 2, layout.centres[whole]
    )
    variance = np.mean((rest * 2 * np.pi / layout.sampling_px) ** 2) / 12
    return float(2 ** (np.round(2 * np.log2((variance / _TILT_VARIANCE + 1e-9) ** 0.6)).clip(-1, 4) / 2))
