"""Holding a described grid, which no reference backs, to the spots of a frame."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..bench.lattice import Lattice
from ..bench.lenslet_layout import Layout
from ..coordinates import rotation, smooth_fit
from ..errors import UnusableFrame, WrongGrid
from .detection import Detections
from .illumination import Illumination
from .numbering import find_lattice, spacing_px

_LEAST_TURN_WIDTHS = 0.25
"""At the pupil's edge. Turbulence alone seems to turn the spots by a fifth of this."""
PLACE_ERROR_PITCHES = 0.01
"""How well the lenslets' light places the pupil on the grid."""
_LEAST_MOVE_PITCHES = 0.08
_MOST_STRETCH = 0.2
"""Defocus could stretch the spots this much, but a wrong pitch or pixel size is likelier."""
_LONG_TILT_PITCHES = 0.3
_MISMATCH_FLOOR = 0.1
"""The mismatch that noise alone can leave."""


def _angle_deg(stretch: Floats) -> float:
    return float(np.degrees(np.arctan2(stretch[0, 1] - stretch[1, 0], np.trace(stretch))))


def clear_turn_deg(stretch: Floats, layout: Layout) -> float:
    """The turn in a linear map of rows [x, y], which no wavefront can make; zero if it might be noise."""
    turn_deg, radius_px = _angle_deg(stretch), layout.across * layout.lattice.pitch_px / 2
    return turn_deg * bool(np.radians(abs(turn_deg)) * radius_px > _LEAST_TURN_WIDTHS * max(layout.sampling_px, 1))


def turned_to_spots(layout: Layout, spots: Detections) -> Lattice:
    """The described grid, turned as the spots are. Another kind of grid is refused."""
    described, sh = layout.lattice, layout.bench.sh
    try:
        seen, on_grid, _ = find_lattice(spots, spacing_px(spots))
    except UnusableFrame:
        return described
    if len(on_grid.flux) < 12:
        return described
    if seen.hexagonal != described.hexagonal:
        kind = "hexagonal" if seen.hexagonal else "square"
        raise WrongGrid(f'the spots lie on a {kind} grid; set sh.grid = "{kind}", or give sh.reference')
    if abs(seen.pitch_px / described.pitch_px - 1) > _MOST_STRETCH:
        raise WrongGrid(
            f"the spots' grid has a pitch of {seen.pitch_px:.1f} pixels, but pitch_m / pixel_m is {sh.pitch_px:.1f}"
        )
    stretch, fold = np.linalg.solve(described.vectors_px, seen.vectors_px), 60 if seen.hexagonal else 90
    # The spots' grid may have been numbered along another of its axes.
    turn_deg = clear_turn_deg(stretch @ rotation(fold * round(_angle_deg(stretch) / fold)), layout)
    if not turn_deg:
        return described
    turn = rotation(turn_deg).T
    return Lattice(layout.centre_px + (described.origin_px - layout.centre_px) @ turn, described.vectors_px @ turn)


def _snapped(move_px: Floats, lattice: Lattice) -> Floats:
    """The usual mistake is an odd count of lenslets for an even one, which is exactly half a pitch."""
    halves_px = np.round(2 * move_px @ np.linalg.inv(lattice.vectors_px)) / 2 @ lattice.vectors_px
    return halves_px if np.linalg.norm(halves_px - move_px) < 3 * PLACE_ERROR_PITCHES * lattice.pitch_px else move_px


def check_grid(
    nominal: Layout, lattice: Lattice, spots: Detections, indices: Ints, shape: tuple[int, int]
) -> tuple[Layout, Ints, str]:
    """The layout that the spots show, their indices in it, and a warning if it is not the described one.

    How much light each lenslet gets shows where the pupil lies on the grid. That leaves open which of the two is out
    of place, and the answer that needs less tilt is taken. On a grid with a stated origin, it is the pupil.
    """
    bench, pitch_px = nominal.bench, lattice.pitch_px
    tilt_px = smooth_fit(
        indices,
        spots.positions_px - lattice.positions_px(indices),
        spots.flux,
        1,
        np.average(indices, axis=0, weights=spots.flux)[None],
    )[0]
    light, centre = Illumination(lattice, indices, spots.flux, shape), nominal.centre_px
    found = light.centre(bench)
    overfilled, move_px = light.overfills(bench, found), found - centre
    shown = not overfilled and light.mismatch(bench, found) + _MISMATCH_FLOOR < 0.5 * light.mismatch(bench, centre)
    free_pupil = bench.sh.grid_origin_px and not bench.pupil.center_px
    centre = found if free_pupil and overfilled else centre
    changes = [] if lattice is nominal.lattice else [f"sh.rotation_deg = {lattice.rotation_deg:.2f}"]
    if shown and np.linalg.norm(move_px) > _LEAST_MOVE_PITCHES * pitch_px:
        less_tilt = np.linalg.norm(tilt_px + move_px) < np.linalg.norm(tilt_px)
        if not bench.sh.grid_origin_px and (bench.pupil.center_px or less_tilt):
            lattice = replace(lattice, origin_px=lattice.origin_px - _snapped(move_px, lattice))
            x, y = lattice.positions_px(lattice.nearest(centre))
            changes.append(f"sh.grid_origin_px = [{x:.2f}, {y:.2f}]")
        else:
            centre = found
            if not free_pupil:
                changes.append(f"pupil.center_px = [{centre[0]:.2f}, {centre[1]:.2f}]")
    warning = (
        f"the grid and pupil are not as described, so tilt is uncertain; the spots show {', '.join(changes)}"
        * bool(changes)
    )
    if overfilled:
        # Every lenslet is lit, so nothing tells a tilt of whole pitches from none.
        whole = lattice.nearest(lattice.origin_px + tilt_px)
        indices = indices + whole
        if not changes and np.linalg.norm(tilt_px - whole @ lattice.vectors_px) > _LONG_TILT_PITCHES * pitch_px:
            warning = (
                "the spots lie far from the described grid: the wavefront is tilted, or sh.grid_origin_px is needed"
            )
    if not changes and centre is nominal.centre_px:
        return replace(nominal, overfilled=overfilled), indices, warning
    return Layout.plain(bench, lattice, centre, overfilled).on_frame(shape), indices, warning
