"""Frozen flow: carrying the lenslets' polynomials along with a wind."""

import numpy as np

from ..arrays import Floats, Numbers, Singles
from ..bench.lattice import look_up
from ..bench.local_basis import QUADRATURE
from ..coordinates import square_points
from ..files.cache import cached, digest
from ..model.lenslet_channels import LensletModel

_KNOTS = np.array([-10, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 10])
"""Winds, in the quadrature's spacings a frame, at which a shift is exact. A blend of those cannot amplify."""
_STEPS = square_points(np.arange(-1, 2))
"""To the lenslets that light can come from in one frame."""


class Flow:
    """The wavefront a frame later is the best fit of each lenslet's polynomials to the shifted one."""

    def __init__(self, model: LensletModel) -> None:
        layout, count = model.layout, len(model.layout)
        self._model, self._knots = model, _KNOTS * layout.lattice.cell_width / QUADRATURE
        key = digest("flow", model.basis.degree, layout.lattice.vectors.round(3))
        self._table = cached(key, self._shifts)["table"]
        sources = np.full((len(_STEPS), model.padded_count), -1)
        sources[:, :count] = look_up(layout.indices, layout.indices + _STEPS[:, None])
        # Beyond the edge, a lenslet's own plane stands in for its neighbour; its curves would grow without bound.
        steps, self._owners = np.nonzero(sources < 0)
        sources[sources < 0] = model.padded_count + np.arange(len(steps))
        self._rises = (_STEPS[steps] @ layout.lattice.vectors @ np.linalg.inv(model.basis.slopes[:, 1:3])).T
        self._sources = sources
        self._extended = np.zeros((model.basis.count, model.padded_count + len(steps)), np.float32)
        self.set_wind(np.zeros(2))

    @property
    def fastest(self) -> float:
        """In pitches a frame, along either axis."""
        return float(self._knots[-1])

    def _shifts(self) -> dict[str, Numbers]:
        """[y knot, x knot, mode, mode of the source, step to the source]."""
        basis, lattice = self._model.basis, self._model.layout.lattice
        table = np.zeros((len(_KNOTS) ** 2, basis.count, basis.count, len(_STEPS)), np.float32)
        for matrices, wind in zip(table, square_points(self._knots), strict=True):
            offsets = basis.points - wind - (_STEPS @ lattice.vectors)[:, None]
            nearest = (offsets**2).sum(axis=-1).argmin(axis=0)
            modes = basis.at(offsets[nearest, np.arange(len(nearest))])
            for step in np.unique(nearest):
                matrices[..., step] = basis.projector[:, nearest == step] @ modes[nearest == step]
        return {"table": table.reshape(len(_KNOTS), len(_KNOTS), *table.shape[1:])}

    def set_wind(self, wind: Floats) -> None:
        """[x, y] in pitches a frame."""
        places = np.interp(wind, self._knots, np.arange(len(_KNOTS)))
        x, y = firsts = np.minimum(places.astype(int), len(_KNOTS) - 2)
        along_x, along_y = np.array([1 - (places - firsts), places - firsts], np.float32).T
        blend = np.tensordot(np.outer(along_y, along_x), self._table[y : y + 2, x : x + 2])
        upwind = blend.any(axis=(0, 1))
        self._matrix, self._upwind = blend[..., upwind].reshape(len(blend), -1), self._sources[upwind]

    def carry(self, state: Singles) -> None:
        """Move a state's coefficients one frame on, in place."""
        extended, stride = self._extended, self._model.padded_count
        coefficients = state[: len(extended) * stride].reshape(-1, stride)
        extended[:, :stride] = coefficients
        extended[:3, stride:] = planes = coefficients[:3].take(self._owners, axis=1)
        extended[0, stride:] += (self._rises * planes[1:]).sum(axis=0)
        np.matmul(self._matrix, extended.take(self._upwind, axis=1).reshape(-1, stride), out=coefficients)
