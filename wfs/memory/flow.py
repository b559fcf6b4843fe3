"""Frozen flow: carrying the lenslets' polynomials along with a wind."""

import bisect

import numpy as np

from ..arrays import Numbers
from ..bench.lattice import look_up
from ..bench.local_basis import QUADRATURE
from ..compiled.compiling import bind
from ..compiled.products import TALL, tall
from ..compiled.simd import LANES, aligned
from ..compiled.team import Team
from ..coordinates import round_up, square_points
from ..files.cache import cached, digest
from ..kernels.carrying import Neighbours, Wind, blend_wind, carry
from ..model.lenslet_channels import LensletModel

_KNOTS = np.array([-10, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 10])
"""Winds, in the quadrature's spacings a frame, at which a shift is exact. A blend of those cannot amplify."""
_STEPS = square_points(np.arange(-1, 2))
"""To the lenslets that light can come from in one frame."""


class Flow:
    """The wavefront a frame later is the best fit of each lenslet's polynomials to the shifted one."""

    def __init__(self, model: LensletModel, size: int, team: Team) -> None:
        layout, modes = model.layout, model.basis.count
        self._model, self._knots = model, (_KNOTS * layout.lattice.cell_width / QUADRATURE).tolist()
        table = cached(digest("flow", model.basis.degree, layout.lattice.vectors.round(3)), self._shifts)["table"]
        wind = Wind(
            aligned((len(_STEPS), table.shape[-1] // (modes * TALL), modes, TALL)), np.zeros(len(_STEPS), np.int64)
        )
        self._blend, margined = bind(blend_wind, table, wind, later=(0, 0, 0.0, 0.0)), aligned(size + 2 * LANES)
        self.carry = bind(carry, team, _neighbours(model, team), wind, margined, later=(margined, margined))
        """From one state into another, or into itself."""
        self.set_wind((0.0, 0.0))

    @property
    def fastest(self) -> float:
        """In pitches a frame, along either axis."""
        return float(self._knots[-1])

    def _shifts(self) -> dict[str, Numbers]:
        """[y knot, x knot, step to the source, entry], with rows of zeros up to whole vectors of entries."""
        basis, lattice = self._model.basis, self._model.layout.lattice
        rows = round_up(basis.count, TALL * (1 + basis.count % 2))
        table = np.zeros((len(_KNOTS) ** 2, len(_STEPS), rows * basis.count), np.float32)
        for matrices, wind in zip(table, square_points(np.array(self._knots)), strict=True):
            offsets = basis.points - wind - (_STEPS @ lattice.vectors)[:, None]
            nearest = (offsets**2).sum(axis=-1).argmin(axis=0)
            modes = basis.at(offsets[nearest, np.arange(len(nearest))])
            for step in np.unique(nearest):
                shifted = basis.projector[:, nearest == step] @ modes[nearest == step]
                matrices[step] = tall(np.pad(shifted, ((0, rows - basis.count), (0, 0)))).ravel()
        return {"table": table.reshape(len(_KNOTS), len(_KNOTS), *table.shape[1:])}

    def _between_knots(self, speed: float) -> tuple[int, float]:
        knots = self._knots
        first = min(max(bisect.bisect(knots, speed) - 1, 0), len(knots) - 2)
        return first, (speed - knots[first]) / (knots[first + 1] - knots[first])

    def set_wind(self, wind: tuple[float, float]) -> None:
        """[x, y] in pitches a frame, within `fastest`."""
        (x, right), (y, down) = map(self._between_knots, wind)
        self._blend(x, y, right, down)


def _neighbours(model: LensletModel, team: Team) -> Neighbours:
    layout = model.layout
    sources = np.full((len(_STEPS), model.padded_count), -1)
    sources[:, : len(layout)] = look_up(layout.indices, layout.indices + _STEPS[:, None])
    shifts, found, real = (
        one.reshape(len(_STEPS), -1, LANES).swapaxes(0, 1).reshape(-1, LANES)
        for one in np.broadcast_arrays(
            sources - np.arange(model.padded_count), sources >= 0, np.arange(model.padded_count) < len(layout)
        )
    )
    runs = [np.unique(own[there]) for own, there in zip(shifts, found, strict=True)]
    masks = [(own == distinct[:, None]) & there for own, there, distinct in zip(shifts, found, runs, strict=True)]
    return Neighbours(
        np.cumsum([0, *map(len, runs)]),
        np.concatenate(runs),
        aligned(np.concatenate(masks)),
        aligned(real & ~found),
        aligned(_STEPS @ layout.lattice.vectors @ np.linalg.inv(model.basis.slopes[:, 1:3])),
        aligned((team.members, 3, round_up(model.basis.count, 2 * TALL) * LANES)),
    )
