"""A mirror's shape as the lenslets' known phase, the paper's θ."""

import numpy as np
from scipy import spatial

from ..arrays import Floats, Numbers, Singles
from ..coordinates import midpoints, square_points
from ..files.cache import cached, digest
from ..kernels.imaging import to_lanes
from ..kernels.normal import AS_IS, apply_blocks
from ..kernels.simd import aligned, bind
from ..model.influences import Influences
from ..model.lenslet_channels import LensletModel

_SPARE_SAMPLES = 5
"""Across a lenslet, beyond the degree of its polynomials."""


class MirrorPhase:
    """Each lenslet hears only the actuators that reach it, so the cost grows with the lenslets alone."""

    def __init__(self, model: LensletModel, influences: Influences, size: int) -> None:
        stored = cached(digest("mirror phase", model.key, influences.key), lambda: _blocks(model, influences))
        self._near = np.zeros((stored["near"].shape[1], model.padded_count), np.intp)
        self._near[:, : len(model.layout)] = stored["near"].T
        self._heights, self._phase = aligned(self._near.shape), aligned(size)
        heights = self._heights.ravel()
        self._apply = bind(apply_blocks, to_lanes(stored["blocks"]), AS_IS, 1.0, heights, heights, 0.0, self._phase)

    def of(self, surface_m: Floats) -> Singles:
        """The state, in radians, that a surface [actuator] adds. It holds until the next call."""
        surface_m.astype(np.float32).take(self._near, out=self._heights, mode="clip")
        self._apply()
        return self._phase


def _blocks(model: LensletModel, influences: Influences) -> dict[str, Numbers]:
    """[lenslet, mode, place] in radians for a metre, and the actuator [lenslet, place] at each place."""
    layout, basis = model.layout, model.basis
    offsets = square_points(midpoints(basis.degree + _SPARE_SAMPLES, layout.lattice.cell_width))
    offsets = offsets[layout.lattice.in_cell(offsets)]
    to_modes = np.linalg.pinv(basis.at(offsets)) * 4 * np.pi / layout.bench.sh.spot_wavelength_m
    centres, radii = (one * layout.across for one in influences.spans())
    reached = spatial.KDTree(layout.centres).query_ball_point(centres, radii + np.linalg.norm(offsets, axis=1).max())
    places = np.bincount(np.concatenate(reached).astype(int), minlength=1).max()
    blocks, near = np.zeros((len(layout), basis.count, places), np.float32), np.zeros((len(layout), places), int)
    used = np.zeros(len(layout), int)
    for actuator, lenslets in enumerate(reached):
        points = (layout.centres[lenslets, None] + offsets).reshape(-1, 2) / layout.across
        heights = influences.at(points, only=actuator).reshape(-1, len(offsets))
        blocks[lenslets, :, used[lenslets]], near[lenslets, used[lenslets]] = heights @ to_modes.T, actuator
        used[lenslets] += 1
    return {"blocks": blocks, "near": near}
