"""Factoring the reduced normal equations Q₂ᵀ(H + Λ)Q₂ of the lenslets, for a fixed block-diagonal H.

Each lenslet's own remainder is eliminated first, which leaves a sparse system S for the nodes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Numbers
from ..compiled.compiling import bind
from ..compiled.products import to_lanes
from ..compiled.simd import LANES, aligned
from ..compiled.team import ALONE, Team
from ..coordinates import round_up
from ..files.cache import cached, digest
from ..kernels.fronts import Panels
from ..kernels.normal import Aim, Normal, gauss_newton, make_room, symmetric
from .prior import WavefrontPrior

_PROBES = 4
_NO_PANELS = Panels(np.zeros((0, LANES, LANES), np.int16), aligned((0, LANES)), aligned((0, LANES, LANES)))


def factor(prior: WavefrontPrior, key: object, curvature: Callable[[], Floats]) -> Normal:
    """`curvature` gives H [lenslet, mode, mode]; it is called only if nothing is cached for `key`."""
    return _assembled(prior, cached(digest("normal", prior.key, key), lambda: _factor(prior, curvature())))


def _assembled(prior: WavefrontPrior, arrays: dict[str, Numbers]) -> Normal:
    own: dict[str, Any] = {
        name: aligned(array, array.dtype) if array.ndim else array.item() for name, array in arrays.items()
    }
    panels = Panels(*(own.pop(name) for name in Panels._fields))
    return Normal(network=prior.network, panels=panels, **own)


def state_size(prior: WavefrontPrior) -> int:
    """The coefficients, then the amounts of the free modes."""
    return prior.model.basis.count * prior.model.padded_count + round_up(len(prior.free_modes[1]), LANES)


def solver(prior: WavefrontPrior, team: Team) -> Callable[[Aim, Normal], float]:
    """`gauss_newton` with room of its own, for one thread at a time."""
    example = Aim.plain(*aligned((4, 1))), _assembled(prior, _without_free_modes(np.zeros((1, 1, 1)), _NO_PANELS))
    return bind(gauss_newton, team, make_room(prior.network, len(prior.free_modes[1]), team.members), later=example)


def apply_inverse(normal: Normal, rights: Floats) -> Floats:
    """(H + Λ)⁻¹ for each row of `rights`. Rows of the result end with the free modes' amounts."""
    free, size = len(normal.free_covariance), rights.shape[1]
    solutions, (nowhere, right, unused) = np.zeros((len(rights), size + free), np.float32), aligned((3, size + free))
    aim = Aim(nowhere, right, -1.0, nowhere, 0.0, right, unused)
    step = bind(gauss_newton, ALONE, make_room(normal.network, free, 1), aim, normal)
    for row, solution in zip(rights, solutions, strict=True):
        right[:size] = row
        step()
        solution[:] = right
    return solutions.astype(float)


def _without_free_modes(softened: Floats, panels: Panels) -> dict[str, Numbers]:
    halves = symmetric(softened)
    return panels._asdict() | {
        "softened": halves,
        "free_shapes": np.zeros((len(halves), 0, 0), np.float32),
        "free_covariance": np.zeros((0, 0)),
        "freedom": np.zeros(()),
        "tilt_stiffness": np.zeros(()),
    }


def _factor(prior: WavefrontPrior, curvature: Floats) -> dict[str, Numbers]:
    nodes, (kriging, remainder, _) = prior.nodes, prior.local
    softened = np.linalg.solve(np.eye(len(remainder)) + curvature @ remainder, curvature)
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
    entries = (kriging.T @ softened @ kriging).ravel(), (rows.ravel(), columns.ravel())
    system = sparse.csr_array(prior.node_precision + sparse.coo_array(entries))
    arrays = _without_free_modes(softened, prior.dissection.factor(system))
    if len(prior.free_modes[1]):
        arrays |= _free_modes(prior, softened, system, _assembled(prior, arrays))
    stiffest = (curvature[:, 1, 1].max() + curvature[:, 2, 2].max()) / 2
    freedom = _freedom(prior, curvature, _assembled(prior, arrays))
    return arrays | {"freedom": np.array(freedom), "tilt_stiffness": np.array(stiffest)}


def _freedom(prior: WavefrontPrior, curvature: Floats, normal: Normal) -> float:
    """The trace of H·(H + Λ)⁻¹, from a few random probes."""
    blocks = curvature + 1e-5 * (curvature.max(axis=(1, 2), keepdims=True) + 1e-9) * np.eye(curvature.shape[1])
    signs = np.random.default_rng(0).choice([-1, 1], (*blocks.shape[:2], _PROBES))
    probes = prior.model.flatten(np.moveaxis(np.linalg.cholesky(blocks) @ signs, -1, 0))
    return float((probes * apply_inverse(normal, probes)[:, : probes.shape[1]]).sum() / _PROBES)


def _free_modes(
    prior: WavefrontPrior, softened: Floats, system: sparse.csr_array, normal: Normal
) -> dict[str, Numbers]:
    """A Schur complement on the few dense modes P. V is what the nodes W cannot make of them."""
    nodes, kriging, (shapes, variances) = prior.nodes, prior.local[0], prior.free_modes

    def pulls(of: Floats) -> Floats:
        return (softened @ of.transpose(1, 2, 0)).transpose(2, 0, 1)

    rights: Floats = np.array([np.bincount(nodes.ravel(), one.ravel()) for one in pulls(shapes) @ kriging])
    made = prior.dissection.solve(normal.panels, rights)
    # Little is left of a smooth mode, so single precision alone would not find it.
    made += prior.dissection.solve(normal.panels, rights - made @ system)
    left = shapes - made[:, nodes] @ kriging.T
    stiffness = np.tensordot(left, pulls(left), ((1, 2), (1, 2))) + made @ prior.node_precision @ made.T
    in_lanes = to_lanes(left.swapaxes(0, 1))
    return {
        "free_shapes": in_lanes.reshape(*in_lanes.shape[:2], -1),
        "free_covariance": np.linalg.inv(np.diag(1 / variances) + stiffness),
    }
