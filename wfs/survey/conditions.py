"""The slow look at a frame that finds what the bench file leaves open: background, pupil, and where the spots went."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.detector import Pixels, Response
from ..bench.lenslet_layout import Layout, described_lattice
from ..errors import UnusableFrame
from ..spots.background import clear_image, without_sky
from ..spots.detection import detect
from ..spots.grid_check import PLACE_ERROR_PITCHES
from ..spots.illumination import Illumination, with_measured_light
from ..spots.roughness import described_roughness, measure_roughness
from ..spots.windows import cut_out, thresholded_centroids
from .flat_frame import wings_spill
from .following import Followed, follow_spots
from .reference import Reference

_LIKE_CONTRAST = 0.65
"""Where cells without a spot have this share of the others' contrast, the spots are only noise. That picks the cells in
which it happens to be largest."""
_LEAST_LIT = 0.6
_SLIVER = 0.3
FAINT_FLUX = 200
"""Below this, in units of the read noise, single lenslets say too little to be judged."""
_CENTROID_THRESHOLD = 0.2
"""Of the peak: high, since these spots may be anywhere in their windows."""
_WELL_LIT, _ALL_LIT = 0.9, 0.99
"""The share of the pupil with spots that needs no warning, and that which needs no second look at its edges."""
_SAME_PUPIL, _ROUND_BEAM = 0.04, 0.08
"""Of the diameter; and the scatter of the lenslets' light about a true circle, which a straight edge exceeds."""
_BLUNT = 0.75
"""A peak over the sum of two neighbours. Below it, the spots are wide enough to tell from hot pixels."""
_SPIKE_MARGIN = 1.6
"""Of the typical spot's sharpness, which the sharpest real one stays within."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the per-frame path takes as given."""

    layout: Layout
    pixels: Pixels
    anchors_px: Floats
    """Where to seek each lenslet's spot."""
    roughness: float
    """pitch / r0."""
    extended: bool = False
    """The source is a scene that fills each sub-image, and has no centroid."""
    warning: str = ""
    tilt_error_px: float = 0.0
    """Of a grid that was placed by the spots themselves."""
    spill: bool = True
    """Whether the spots' wings reach their neighbours' cells. A reference shows that by itself."""
    like_reference: bool = False
    """The lenslets are lit as in the reference, whatever the bench says of the pupil."""
    seen_roughness: float | None = None
    """That of the surveyed frame, which may be far below the prior's."""
    inflation: float = 1.0
    """The prior can only guess at what dark lenslets miss, so errors are larger than it says."""


def nominal_layout(bench: Bench, reference: Reference | None, shape: tuple[int, int]) -> Layout:
    """The lenslets as the reference, or else the bench file, has them."""
    if reference:
        return reference.layout(bench, reference.centre_px, reference.overfilled)
    layout = Layout.plain(bench, *described_lattice(bench, shape)).on_frame(shape)
    if bench.sh.grid == "hexagonal" or bench.sh.grid_origin_px or not bench.sh.lenslets:
        return layout
    middle = (np.array(shape[::-1]) - 1) / 2
    places = (layout.axes_px - middle) @ np.linalg.inv(layout.lattice.vectors_px)
    return replace(layout, light=layout.light * (np.abs(places).max(axis=1) < bench.sh.lenslets / 2))


def survey(nominal: Layout, reference: Reference | None, response: Response, frame: Numbers) -> Conditions:
    """A thorough look at a raw frame: its background, its spots, its pupil and its roughness."""
    bench = nominal.bench
    if bench.source.kind == "unknown":
        pixels = Pixels(response.completed(frame), (frame.shape[0], frame.shape[1]), nominal.sampling_px)
        pixels.load(frame)
        if _shows_extended_scene(nominal, pixels):
            return Conditions(nominal, pixels, nominal.axes_px, described_roughness(nominal), extended=True)
    pixels = _cleared(nominal, reference, response, frame)
    if bench.source.kind == "unknown":
        pixels = _without_spikes(pixels, nominal, frame)
    followed = Followed(nominal, nominal.axes_px, np.ones(len(nominal), bool))
    if len(nominal) >= 12:
        followed = follow_spots(nominal, reference, pixels)
    layout, anchors, found, warning, like_reference = followed
    box = layout.lattice.box_px
    windows, centres = cut_out(pixels.image, anchors, box)
    seen = layout.light > 0
    layout = with_measured_light(layout, windows.sum(axis=(1, 2)), pixels.noise_e * box)
    if bench.source.kind == "unknown":
        # A blur hides the shape of a sliver's spot, and a real pupil's edge is never quite where it is described.
        layout = replace(layout, light=layout.light * found * (layout.areas > _SLIVER * layout.areas.max()))
    elif np.median(windows.sum(axis=(1, 2))[found]) > FAINT_FLUX * pixels.noise_e:
        # Light without a spot has passed beside the array, or through a broken lenslet.
        layout = replace(layout, light=layout.light * (found | (layout.areas < _SLIVER * layout.areas.max())))
    whole = seen & (layout.areas > 2 * _SLIVER * layout.areas.max())
    lit = layout.areas[whole] @ (layout.light[whole] > 0) / (layout.areas[whole].sum() + 1e-9)
    if lit < _LEAST_LIT:
        contrasts, bright = windows.std(axis=(1, 2)), layout.light > 0
        if lit and np.median(contrasts[whole & ~bright]) > _LIKE_CONTRAST * np.median(contrasts[whole & bright]):
            raise UnusableFrame("no spots stand out from the background", decisive=True)
        raise UnusableFrame(f"only {lit:.0%} of the pupil has spots; it is vignetted or blocked", decisive=True)
    shown = ""
    if lit < _ALL_LIT:
        layout, shown = _within_shown_pupil(layout, windows.sum(axis=(1, 2)), pixels.shape)
        lit = layout.areas[whole] @ (layout.light[whole] > 0) / layout.areas[whole].sum()
    starts = centres + thresholded_centroids(windows, _CENTROID_THRESHOLD, 2 * pixels.noise_e)
    roughness, seen_roughness = measure_roughness(layout, pixels, starts)
    spill = bool(reference) or bench.source.kind == "unknown" or wings_spill(layout, pixels.image, pixels.noise_e)
    tilt_error_px = PLACE_ERROR_PITCHES * layout.lattice.pitch_px if warning else 0.0
    conditions = Conditions(
        layout, pixels, anchors, roughness, False, warning, tilt_error_px, spill, like_reference, seen_roughness
    )
    if lit >= _WELL_LIT and not shown:
        return conditions
    warning = f"{1 - lit:.0%} of the pupil is dark, and the wavefront there is extrapolated{shown}"
    return replace(conditions, warning=warning, inflation=float(1 / lit**2))


def _within_shown_pupil(layout: Layout, flux: Floats, shape: tuple[int, int]) -> tuple[Layout, str]:
    """If the light clearly shows another round pupil: without the lenslets that its edges cut, and with its name."""
    lit, pupil, pixel_m = layout.light > 0, layout.bench.pupil, layout.bench.sh.pixel_m
    beam = Illumination(layout.lattice, layout.indices[lit], flux[lit], shape).beam()
    diameter_m, obscuration = beam.size_px[0] * pixel_m, beam.shadow_px / beam.size_px[0]
    narrower, hollower = (
        diameter_m < (1 - _SAME_PUPIL) * pupil.diameter_m,
        obscuration > pupil.obscuration + _SAME_PUPIL,
    )
    if not (beam.shows_edge and beam.scatter < _ROUND_BEAM and (narrower or hollower)):
        return layout, ""
    # Their spots have other shapes and places than the stated apertures give.
    radii_px = np.linalg.norm(layout.lattice.positions_px(layout.indices) - beam.centre_px, axis=1)
    reach_px = layout.lattice.pitch_px / 2
    cut = (narrower & (radii_px + reach_px > beam.size_px[0] / 2)) | (
        hollower & (radii_px - reach_px < beam.shadow_px / 2)
    )
    return replace(layout, light=layout.light * ~cut), (
        f"; the light shows a pupil with diameter_m = {diameter_m:.3g}, obscuration = {obscuration:.2f} "
        f"and center_px = [{beam.centre_px[0]:.1f}, {beam.centre_px[1]:.1f}]"
    )


def _cleared(nominal: Layout, reference: Reference | None, response: Response, frame: Numbers) -> Pixels:
    """Treated as the reference was, so that the two differ only by the wavefront."""
    bench = nominal.bench
    usual_share = reference.sky_share if reference else np.nan if bench.sh.stray_light else 0.0
    if bench.source.kind == "point" and (pixels := without_sky(nominal, response, frame, usual_share)):
        return pixels
    if reference is None or reference.image is None or bench.source.kind == "unknown":
        return clear_image(bench, response, frame)[0]
    if reference.cleared:
        return clear_image(bench, response, frame, kept_share=0)[0]
    return clear_image(bench, response, frame, like=reference.image, count=reference.count)[0]


def _shows_extended_scene(layout: Layout, pixels: Pixels) -> bool:
    """Whether the sub-images share detail that, unlike a spot, is spread over the whole box."""
    windows = cut_out(pixels.image, layout.axes_px[layout.shares > 0.7], layout.lattice.box_px)[0]
    detail = windows - np.median(windows, axis=(1, 2), keepdims=True)
    smooth = detail[:, 1:, 1:] + detail[:, :-1, 1:] + detail[:, 1:, :-1] + detail[:, :-1, :-1]
    above, below = np.median(smooth.max(axis=(1, 2))), np.median(-smooth.min(axis=(1, 2)))
    shared = detail.mean(axis=0).var() > 0.25 * np.median(detail.var(axis=(1, 2)))
    return bool(shared and above < 3 * below)


def _without_spikes(pixels: Pixels, layout: Layout, frame: Numbers) -> Pixels:
    """Blurred spots are smooth, so even a weak hot pixel can be told from them."""
    spots = detect(pixels.image, layout.lattice.pitch_px, pixels.noise_e)
    tops = cut_out(pixels.image, spots.positions_px[spots.flux >= np.median(spots.flux)], 3)[0]
    pairs = np.minimum(tops[:, 0, 1] + tops[:, 2, 1], tops[:, 1, 0] + tops[:, 1, 2])
    sharpness = float(np.median(tops[:, 1, 1] / pairs.clip(1e-6)))
    if sharpness < _BLUNT:
        pixels = Pixels(pixels.response, pixels.shape, layout.sampling_px, _SPIKE_MARGIN * sharpness)
        pixels.load(frame)
    return pixels
