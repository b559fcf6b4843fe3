"""The grid and the pupil, from a reference frame."""

from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats
from ..bench.description import Bench
from ..bench.detector import Pixels
from ..bench.lattice import look_up
from ..bench.lenslet_layout import Layout
from ..coordinates import smooth_fit, square_points
from ..spots.illumination import Beam, Illumination
from ..spots.windows import cut_out
from ..survey.reference import Reference
from .findings import Findings

_OTHER_PUPIL = 0.15
"""A reference whose light is wider or narrower than described by more than this shows another pupil."""
MOST_OBSCURATION = 0.85
"""A thinner ring holds no whole lenslet."""
_SAME_PUPIL = 0.02
"""The spots on the edge spread their light, so its size is known no better than this share, or a tenth of a pitch."""
_ROUGHEST_BEAM = 0.2
_BRIGHTEST_SLIVER = 0.15
"""Of a typical cell's light. With more, its spot would have been found."""
_MOST_CUT = 0.2
"""Of a pitch: a box that the frame's edge moves farther holds a neighbour's light."""
_FINEST_PUPIL = 0.1
"""Of a pitch: the lenslets' fluxes cannot place an edge better."""
FULLY_LIT, _LEAST_PARTIAL, _MOST_PARTIAL = 0.97, 0.25, 0.85
"""Shares of the light: spots that do not lean, and those that lean but are still bright."""


def fit_beam(reference: Reference, pixels: Pixels, shape: str = "round") -> Beam:
    """From the light in the cells. One without a spot may hold a sliver's, but its other light is not the beam's."""
    lattice, middle = reference.lattice, reference.spots_px.mean(axis=0)
    indices = lattice.within(middle, np.linalg.norm(reference.spots_px - middle, axis=1).max() + 2 * lattice.pitch_px)
    windows, centres = cut_out(pixels.image, lattice.positions_px(indices), lattice.box_px)
    on_frame = np.abs(centres - lattice.positions_px(indices)).max(axis=1) < _MOST_CUT * lattice.pitch_px
    rows = look_up(reference.indices, indices)
    # A dark with light of its own leaves hollows, so no cell has less light than its spot.
    flux = np.maximum(windows.sum(axis=(1, 2)), np.where(rows >= 0, reference.flux[rows], 0))
    beside = (look_up(reference.indices, indices[:, None] + lattice.steps) >= 0).any(axis=1)
    flux = (
        np.where(rows >= 0, flux, beside * np.minimum(flux, _BRIGHTEST_SLIVER * np.median(flux[rows >= 0]))) * on_frame
    )
    return Illumination(lattice, indices[flux > 0], flux[flux > 0], pixels.shape).beam(shape)


def measure_pupil(bench: Bench, reference: Reference, pixels: Pixels, findings: Findings) -> Reference:
    """A round pupil's size and shadow stay as described unless the light clearly shows others."""
    pixel_m, described, pitch_px = bench.sh.pixel_m, bench.pupil, reference.lattice.pitch_px
    if not described.is_round:
        findings.add("pupil_x_px", reference.centre_px[0])
        findings.add("pupil_y_px", reference.centre_px[1])
        return reference
    beam, described_px = fit_beam(reference, pixels), described.diameter_m / pixel_m
    diameter_px, errors = float(beam.size_px[0]), beam.errors_px
    other = abs(diameter_px / described_px - 1) > _OTHER_PUPIL or beam.scatter > _ROUGHEST_BEAM or not beam.shows_edge
    if other or (reference.overfilled and described.center_px and not reference.shows_pupil()):
        findings.notes.append(
            f"The reference's light, {diameter_px * pixel_m * 1e3:.2f} mm across, "
            "does not show the described pupil's edge, so the pupil is kept as described."
        )
        return reference
    doubt_px = max(_SAME_PUPIL * described_px, _FINEST_PUPIL * pitch_px)
    diameter_m = (
        described.diameter_m if abs(diameter_px - described_px) < doubt_px + 2 * errors[2] else diameter_px * pixel_m
    )
    findings.set("pupil.diameter_m", diameter_m, errors[2] * pixel_m)
    shadow_px = described.obscuration * described_px
    if beam.shadow_px or shadow_px < pitch_px:
        kept = not beam.shadow_px or abs(beam.shadow_px - shadow_px) < doubt_px + 2 * errors[3]
        obscuration = described.obscuration if kept else min(beam.shadow_px * pixel_m / diameter_m, MOST_OBSCURATION)
        findings.set("pupil.obscuration", obscuration, errors[3] / diameter_px if beam.shadow_px else None)
    else:
        findings.notes.append("The reference has no central shadow, so the obscuration is kept as described.")
    # A ghost moves the light in the cells, but not that in the spots.
    light = Illumination(reference.lattice, reference.indices, reference.flux, pixels.shape)
    centre_px = light.centre(bench.changed(findings.values))
    findings.add("pupil_x_px", centre_px[0], errors[0])
    findings.add("pupil_y_px", centre_px[1], errors[1])
    if described.center_px:
        findings.values["pupil.center_px"] = tuple(centre_px.tolist())
    return replace(reference, centre_px=centre_px, overfilled=False)


def describe_grid(reference: Reference, whole: Bools, findings: Findings) -> None:
    """Report the lattice, and how far the `whole` lenslets stray from it."""
    lattice = reference.lattice
    distortion = float(np.sqrt(((reference.axes_px - lattice.positions_px(reference.indices))[whole] ** 2).mean()))
    error_px = distortion / np.sqrt(whole.sum()) / (reference.indices[whole].std(axis=0).mean() + 1e-9)
    findings.add("grid", "hexagonal" if lattice.hexagonal else "square")
    findings.add("lenslets", len(reference.indices))
    findings.add("pitch_px", lattice.pitch_px, error_px)
    findings.add("rotation_deg", lattice.rotation_deg, np.degrees(error_px / lattice.pitch_px))
    findings.add("distortion_px", distortion)
    findings.add("illumination_scatter", reference.flux[whole].std() / reference.flux[whole].mean())


def defocus_from_edges(layout: Layout, spots_px: Floats) -> tuple[float, float]:
    """The signed defocus and its error. Out of focus, a partly lit lenslet's spot leans to one side of its axis."""
    whole, partial = layout.shares > FULLY_LIT, (layout.shares > _LEAST_PARTIAL) & (layout.shares < _MOST_PARTIAL)
    if whole.sum() < 4 or partial.sum() < 4:
        return 0.0, np.inf
    apertures = layout.apertures()[partial].reshape(partial.sum(), -1)
    leans = (
        apertures
        @ square_points(layout.drawing_axis)
        / apertures.sum(axis=1, keepdims=True)
        * layout.sampling_px
        / np.pi
    ).ravel()
    shifts = (
        spots_px[partial]
        - smooth_fit(layout.centres[whole], spots_px[whole], np.ones(whole.sum()), 3, layout.centres[partial])
    ).ravel()
    defocus = leans @ shifts / (leans @ leans)
    return float(defocus), float(np.std(shifts - defocus * leans) / np.linalg.norm(leans))
