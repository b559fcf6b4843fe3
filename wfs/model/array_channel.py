"""The lenslet array as one optic under Fresnel propagation, in which neighbouring lenslets interfere."""

from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..bench.lenslet_layout import Layout
from ..bench.local_basis import LocalBasis
from ..compiled.simd import WIDEST
from ..coordinates import centred, round_up, smooth_fit
from ..paper import optics
from ..paper.channels import Channels
from .ties import cell_points

LARGEST_SIDE = 1100
"""Pupil samples. A frame of this size takes seconds."""
_DRAWING = 3
_SPARE_WIDTHS = 3
"""Room in the pupil's spectrum for the wings of edges and for ordinary aberrations, in spot widths."""
_FRINGES = 1.5
"""Light from opposite edges of a lens makes fringes this much finer than one lenslet's spot can be."""


class ArrayOptics(NamedTuple):
    """One channel without a basis. A whole lenslet of unit area puts unit light on the detector."""

    channel: Channels
    points: Floats
    """[y, x, 2]: the pupil samples, in pitches from the pupil's centre."""
    corner_px: Ints
    """Of the square of pixels that it images."""


def _grid(layout: Layout, reach_widths: float) -> tuple[Ints, int, float, int]:
    """The window's corner and side in pixels, the pupil samples' step in pixels, and their number."""
    sh, pitch_px = layout.bench.sh, layout.lattice.pitch_px
    edge_widths = layout.lattice.cell_width * layout.pitch_m**2 / (2 * sh.spot_wavelength_m * sh.focal_length_m)
    step_px = pitch_px / round_up(2 * (edge_widths + reach_widths + _SPARE_WIDTHS), 2)
    side = round_up(np.ptp(layout.axes_px, axis=0).max() + pitch_px + 2 * reach_widths * layout.sampling_px, WIDEST)
    corner = np.round((layout.axes_px.max(axis=0) + layout.axes_px.min(axis=0) - side + 1) / 2).astype(int)
    return corner, side, step_px, round_up((side + pitch_px * (layout.lattice.cell_width - 1)) / step_px, WIDEST)


def interferes(layout: Layout) -> bool:
    """Whether the light is coherent, and the array small enough to be modelled whole."""
    bench = layout.bench
    return bench.sh.coherent and bench.source.kind == "point" and _grid(layout, 0)[3] <= LARGEST_SIDE


def array_optics(layout: Layout, reach_widths: float = 0.0) -> ArrayOptics:
    """For spots that move up to `reach_widths` more than they ordinarily do."""
    sh, pitch_px = layout.bench.sh, layout.lattice.pitch_px
    corner, side, step_px, size = _grid(layout, reach_widths)
    middle = (corner + (side - 1) / 2 - layout.centre_px) / pitch_px
    fine = middle + cell_points(size * _DRAWING, 1)[:, :, 0] * size * step_px / pitch_px
    figure = _static_phase(layout)
    drawn = np.array(
        [_transmission(layout, *figure, rows, step_px / pitch_px / _DRAWING) for rows in np.split(fine, WIDEST)]
    )
    # Averaging would dim the lenses' steep rims; an ideal low-pass filter does not.
    low_pass = np.sinc(centred(size)[:, None] - centred(size * _DRAWING) / _DRAWING).astype(np.float32) / _DRAWING
    passed = low_pass @ drawn.reshape(fine.shape[:2]) @ low_pass.T / pitch_px
    finest_px = layout.sampling_px / _FRINGES
    positions = optics.intensity_positions(side, finest_px, WIDEST)
    to_columns, to_rows = (optics.pixel_matrix(side, positions, finest_px, blur, reach=4) for blur in sh.blur_xy_px)
    spread = sh.spot_wavelength_m * sh.distance_m / sh.pixel_m**2
    propagation = optics.Optics(optics.fresnel_matrix(positions, centred(size) * step_px, spread), to_rows, to_columns)
    points = fine[_DRAWING // 2 :: _DRAWING, _DRAWING // 2 :: _DRAWING]
    return ArrayOptics(
        Channels(propagation.single(), np.abs(passed)[None], np.angle(passed)[None], None), points, corner
    )


def _transmission(layout: Layout, basis: LocalBasis, static: Floats, points: Floats, step: float) -> Complexes:
    """The complex field just behind the array, for a flat wavefront."""
    sh, flat = layout.bench.sh, points.reshape(-1, 2)
    owners, offsets = layout.locate(flat)
    lit = layout.light > 0
    logs = np.log(layout.light[lit])[:, None]
    beam = smooth_fit(layout.centres[lit], logs, layout.areas[lit] ** 2, 2, flat)[:, 0].clip(logs.min() - 1, logs.max())
    beam = np.exp(beam / 2) * lit[owners] * layout.lit(flat) * layout.lattice.in_cell(offsets * 0.999)
    lens = -np.pi * layout.pitch_m**2 / (sh.spot_wavelength_m * sh.focal_length_m) * (offsets**2).sum(axis=1)
    clear = layout.clear(offsets, step) if layout.has_gaps else 1.0
    gaps = (1 - clear) * np.sqrt(sh.gap_light) * np.exp(1j * sh.gap_phase_rad)
    own = np.einsum("pm,pm->p", basis.at(offsets * (beam > 0)[:, None]), static[owners])
    return (beam * np.exp(1j * own) * (clear * np.exp(1j * lens) + gaps)).astype(np.complex64)


def _static_phase(layout: Layout) -> tuple[LocalBasis, Floats]:
    """Each lenslet's own aberration with its tilt, and with the pistons that best join it to its neighbours'."""
    lattice = layout.lattice
    basis = LocalBasis(lattice, max(1, int(np.sqrt(2 * layout.static.shape[1])) - 1))
    static = np.pad(layout.static, ((0, 0), (0, basis.count - layout.static.shape[1])))
    aims = (layout.axes_px - lattice.positions_px(layout.indices)) * 2 * np.pi / layout.sampling_px
    static[:, 1:3] += aims @ basis.slopes[:, 1:3]
    return basis, layout.joined(basis, static)
