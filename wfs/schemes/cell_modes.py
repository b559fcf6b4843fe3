"""A bench's lenslets in a scheme: each has a few polynomials of its own, which follow from the wavefront's modes."""

import numpy as np
from scipy import sparse

from ..bench.local_basis import LocalBasis
from ..coordinates import midpoints, square_points
from ..errors import InputError
from .families import Family, Splines
from .series import Cells

_FINENESS = ((8, 8, 4), (np.inf, 5, 3))
"""Up to so many lenslets across: the degree of each one's polynomials, and the splines for each pitch.

With two splines a pitch, the error is three times as large.
"""
_UNLIT_WEIGHT = 1e-4
"""Keeps the fit to a sliver's few points from running wild in the rest of its cell."""
_MOST_DENSE_ENTRIES = 3e7


def _fineness(cells: Cells) -> tuple[int, int]:
    return next((degree, nodes) for most, degree, nodes in _FINENESS if cells.layout.across <= most)


def local_basis(cells: Cells) -> LocalBasis:
    """A lenslet's polynomials. The first, piston, is not fitted."""
    return LocalBasis(cells.layout.lattice, _fineness(cells)[0])


def nodes_across(cells: Cells) -> int:
    """How many splines to a diameter the lenslets can determine."""
    return round(_fineness(cells)[1] * cells.layout.across)


def cell_coefficients(cells: Cells, family: Family, fit_defocus: bool, frames: int) -> sparse.csr_array:
    """[lenslet × polynomial, mode]: the best fit to each mode over each lenslet's lit part."""
    layout, basis = cells.layout, local_basis(cells)
    if (
        not isinstance(family, Splines)
        and frames * len(cells.chosen) * basis.count * family.count > _MOST_DENSE_ENTRIES
    ):
        raise InputError(
            f"{frames} frames of {len(cells.chosen)} lenslets are too many for {family.count} whole-pupil modes; "
            "lower solver.burst_frames, or leave out [modes] and the other cameras"
        )
    offsets = square_points(midpoints(2 * basis.degree + 2, layout.lattice.cell_width))
    offsets = offsets[layout.lattice.in_cell(offsets)]
    points, polynomials = layout.centres[cells.chosen, None] + offsets, basis.at(offsets)
    weighted = polynomials.T * (layout.lit(points) + _UNLIT_WEIGHT)[:, None]
    fitting = np.linalg.solve(weighted @ polynomials, weighted)[:, 1:]
    each = np.arange(len(fitting))
    blocks = sparse.bsr_array((fitting, each, np.append(each, len(each)))).tocsr()
    columns = [sparse.csr_array(blocks @ family.at(points.reshape(-1, 2) / layout.across).T)]
    if fit_defocus:
        columns.append(sparse.csr_array((fitting @ (np.sqrt(90) * (offsets**2).sum(axis=1))).reshape(-1, 1)))
    return sparse.csr_array(sparse.hstack(columns))
