"""A mirror's shape as the lenslets' known phase, the paper's θ."""

import numpy as np
from scipy import spatial

from ..arrays import Floats, Numbers, Singles
from ..compiled.compiling import bind
from ..compiled.products import TALL, to_lanes
from ..compiled.simd import LANES, aligned
from ..compiled.team import Team
from ..coordinates import midpoints, square_points
from ..files.cache import cached, digest
from ..kernels.carrying import Actuation, actuate
from ..model.influences import Influences
from ..model.lenslet_channels import LensletModel

_SPARE_SAMPLES = 5
"""Across a lenslet, beyond the degree of its polynomials."""


class MirrorPhase:
    """Each lenslet hears only the actuators that reach it, so the cost grows with the lenslets alone."""

    def __init__(self, model: LensletModel, influences: Influences, size: int, team: Team) -> None:
        stored = cached(digest("mirror phase", model.key, influences.key), lambda: _blocks(model, influences))
        blocks, near = stored["blocks"], to_lanes(stored["near"], np.uint32)
        scales = np.abs(blocks).max(axis=(0, 2)) / np.iinfo(np.int16).max + 1e-30
        wholes = np.pad(np.round(blocks / scales[:, None]), ((0, 0), (0, -len(scales) % TALL), (0, 0)))
        mirror = Actuation(
            near.reshape(len(near), -1),
            to_lanes(wholes.reshape(len(blocks), -1, TALL, blocks.shape[2]).swapaxes(2, 3), np.int16),
            aligned(scales),
            aligned((team.members, (blocks.shape[2] + TALL) * LANES)),
        )
        self._phase = aligned(size)
        self._actuate = bind(actuate, team, mirror, self._phase, later=(np.zeros(1),))

    def of(self, surface_m: Floats) -> Singles:
        """The state, in radians, that a contiguous float64 surface [actuator] adds. It holds until the next call."""
        self._actuate(surface_m)
        return self._phase


def cell_sampling(model: LensletModel) -> tuple[Floats, Floats]:
    """Points [point, 2] on a lenslet, in pitches from its centre; and [mode, point]: radians for a metre of surface."""
    layout, basis = model.layout, model.basis
    offsets = square_points(midpoints(basis.degree + _SPARE_SAMPLES, layout.lattice.cell_width))
    offsets = offsets[layout.lattice.in_cell(offsets)]
    return offsets, np.linalg.pinv(basis.at(offsets)) * 4 * np.pi / layout.bench.sh.spot_wavelength_m


def _blocks(model: LensletModel, influences: Influences) -> dict[str, Numbers]:
    """[lenslet, mode, place] in radians for a metre, and the actuator [lenslet, place] at each place."""
    layout, basis, (offsets, to_modes) = model.layout, model.basis, cell_sampling(model)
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
