"""The modes of one lenslet: polynomials that are orthonormal over its cell, piston, tip and tilt first."""

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Bools, Floats
from ..coordinates import midpoints, square_points
from .lattice import Lattice

QUADRATURE = 32
"""Points across a cell."""


class LocalBasis:
    """A basis of lower degree is the start of one of higher degree, so their coefficients carry over."""

    def __init__(self, lattice: Lattice, degree: int) -> None:
        self.degree = degree
        self.count = (degree + 1) * (degree + 2) // 2
        self._width = lattice.cell_width
        grid = square_points(midpoints(QUADRATURE, self._width))
        self.points = grid[lattice.in_cell(grid)]
        """Quadrature points over the cell, in pitches from its centre."""
        triangle = np.linalg.qr(self._legendre(self.points) / np.sqrt(len(self.points)), mode="r")
        self._mixing = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        self.projector = self.at(self.points).T / len(self.points)
        """[mode, point]: takes values at `points` to coefficients."""
        self.slopes = (self.projector @ self.points).T
        """[2, mode]: the coefficients of a slope of one radian a pitch along x and along y."""
        self.bowl = self.projector @ (self.points**2).sum(axis=1)
        """[mode]: the coefficients of r², in pitches."""

    def at(self, offsets: Floats) -> Floats:
        """[..., mode] at points given in pitches from the lenslet's centre."""
        return self._legendre(offsets) @ self._mixing

    def _legendre(self, offsets: Floats) -> Floats:
        along_x, along_y = (legendre.legvander(2 * offsets[..., axis] / self._width, self.degree) for axis in (0, 1))
        orders = np.array([(total - y, y) for total in range(self.degree + 1) for y in range(total + 1)])
        return along_x[..., orders[:, 0]] * along_y[..., orders[:, 1]]


def even_modes(degree: int) -> Bools:
    """Which local modes keep their sign when a lenslet is turned by half a turn."""
    return np.array([total % 2 == 0 for total in range(degree + 1) for _ in range(total + 1)])
