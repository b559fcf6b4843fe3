"""Numbering a frame's spots, and finding the pupil among them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..bench.detector import Pixels
from ..bench.lattice import look_up
from ..bench.lenslet_layout import Layout
from ..coordinates import rotation, smooth_fit, square_points
from ..errors import UnusableFrame
from ..spots.detection import Detections, detect
from ..spots.grid_check import check_grid, clear_turn_deg, turned_to_spots
from ..spots.illumination import Illumination, pupil_centre
from ..spots.numbering import number_spots
from .reference import Reference

_SIMILAR_LIGHT, _SAME_LIGHT = 0.985, 0.995
"""Correlations of the lenslets' fluxes: enough to number the spots by, and enough to keep the pupil where it was."""
_SAME_IMAGE = 0.999
"""The correlation with the reference's pixels that no spot can leave by more than a small part of its width."""
_LEAST_ON_FRAME = 0.2
"""Of a box. A spot that is nearer to the frame's edge may not be found."""
_LEAST_MOVE_PITCHES = 0.15
_FAR_BOXES = 0.12
"""Smaller shifts are left to the per-frame path, so that its boxes stay on the cells."""
_TIE_BREAK = 1e-3
"""Among equal matches the nearest wins."""


class Followed(NamedTuple):
    """Where a frame's spots went."""

    layout: Layout
    anchors_px: Floats
    found: Bools
    """[lenslet]: whether its spot was."""
    warning: str = ""
    """How the grid differs from the described one, or from the reference's."""
    like_reference: bool = False


def follow_spots(nominal: Layout, reference: Reference | None, pixels: Pixels) -> Followed:
    """`nominal` is the layout that the bench or its reference gives."""
    bench, lattice = nominal.bench, nominal.lattice
    if reference and _is_reference(pixels.image, reference):
        return Followed(nominal, nominal.axes_px, look_up(reference.indices, nominal.indices) >= 0, "", True)
    spots = detect(pixels.image, lattice.pitch_px, pixels.noise_e)
    if reference is None:
        lattice = turned_to_spots(nominal, spots)
    spots, indices = number_spots(spots, lattice)
    if len(indices) < 0.25 * nominal.shares.sum():
        raise UnusableFrame(f"only {len(indices)} spots of about {nominal.shares.sum():.0f} were found")
    shift = np.median(spots.positions_px - lattice.positions_px(indices), axis=0)
    indices = indices + lattice.nearest(lattice.origin_px + shift)
    # A tilt of more than half a pitch moves every spot to another cell, but keeps the pattern of their fluxes.
    offsets = square_points(np.arange(-3, 4))
    patterns = (reference.indices, reference.flux) if reference else (nominal.indices, nominal.shares)
    shift = np.median(spots.positions_px - lattice.positions_px(indices), axis=0)
    places_px, margin = lattice.positions_px(patterns[0] - offsets[:, None]) + shift, _LEAST_ON_FRAME * lattice.box_px
    on_frame = ((places_px > margin) & (places_px < np.array(pixels.shape[::-1]) - 1 - margin)).all(axis=2)
    likeness = np.array(
        [
            _likeness(indices + offset, spots.flux, *patterns, seen)
            for offset, seen in zip(offsets, on_frame, strict=True)
        ]
    )
    likeness -= _TIE_BREAK * np.abs(offsets).sum(axis=1)
    layout, warning, alike = nominal, "", bool(reference and likeness.max() > _SAME_LIGHT)
    if likeness.max() > _SIMILAR_LIGHT or not (reference or bench.sh.grid_origin_px):
        indices = indices + offsets[likeness.argmax()]
    if reference is None:
        layout, indices, warning = check_grid(nominal, lattice, spots, indices, pixels.shape)
    elif not alike:
        light = Illumination(lattice, indices, spots.flux, pixels.shape)
        centre = pupil_centre(bench, light)
        moved = np.linalg.norm(centre - nominal.centre_px) > _LEAST_MOVE_PITCHES * lattice.pitch_px
        layout = reference.layout(bench, centre if moved else nominal.centre_px, light.overfills(bench, centre))
    rows = look_up(layout.indices, indices)
    known, spots = rows[rows >= 0], spots.take(rows >= 0)
    if len(known) < 6:
        raise UnusableFrame("the spots lie outside the described pupil")
    if reference and (turn_deg := _turn_deg(layout, known, spots)):
        layout = replace(layout, axes_px=layout.centre_px + (layout.axes_px - layout.centre_px) @ rotation(turn_deg).T)
        warning, alike = (
            f"the spots are turned by {turn_deg:.2f} degrees from the reference's, so tilt is uncertain",
            False,
        )
    shifts = spots.positions_px - layout.axes_px[known]
    drift = smooth_fit(layout.indices[known], shifts, spots.flux, 2, layout.indices)
    far = np.abs(drift[layout.shares > 0.3]).max() > _FAR_BOXES * lattice.box_px
    return Followed(layout, layout.axes_px + drift * far, look_up(indices, layout.indices) >= 0, warning, alike)


def _turn_deg(layout: Layout, lenslets: Ints, spots: Detections) -> float:
    """Of the `spots` of those lenslets against their axes, as when the camera has turned since the reference."""
    if len(lenslets) < 12:
        return 0.0
    origin, *ends = smooth_fit(layout.axes_px[lenslets], spots.positions_px, spots.flux, 1, np.eye(3)[:, 1:])
    return clear_turn_deg(np.array(ends) - origin, layout)


def _likeness(indices: Ints, flux: Floats, other_indices: Ints, other_flux: Floats, on_frame: Bools) -> float:
    """The correlation of two patterns of light. A spot of the other that is not `on_frame` is not missed."""
    rows = look_up(other_indices, indices)
    expected = other_flux * (on_frame | (look_up(indices, other_indices) >= 0))
    return float(flux @ np.where(rows >= 0, other_flux[rows], 0) / np.linalg.norm(flux) / np.linalg.norm(expected))


def _is_reference(image: Floats, reference: Reference) -> bool:
    """Spots that are so like the reference's are those, however hard they would be to find and number again."""
    return reference.image is not None and np.corrcoef(image.ravel(), reference.image.ravel())[0, 1] > _SAME_IMAGE
