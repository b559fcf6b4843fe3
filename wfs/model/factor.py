"""Factoring the reduced normal equations Q₂ᵀ(H + Λ)Q₂ of the lenslets, for a fixed block-diagonal H.

Each lenslet's own remainder is eliminated first, which leaves a banded system for the nodes.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from ..arrays import Floats, Ints, Numbers, Singles
from ..coordinates import round_up
from ..files.cache import cached, digest
from ..kernels.imaging import from_lanes, to_lanes
from ..kernels.normal import Normal, solve
from ..kernels.simd import LANES, aligned
from .prior import WavefrontPrior

_PROBES = 4


def factor(prior: WavefrontPrior, key: object, curvature: Callable[[], Floats]) -> Normal:
    """`curvature` gives H [lenslet, mode, mode]; it is called only if nothing is cached for `key`."""
    stored = cached(digest("normal", prior.key, key), lambda: _factor(prior, curvature())._asdict())
    parts: dict[str, Numbers] = {
        name: aligned(array) if array.dtype == np.float32 else array.copy(order="C") for name, array in stored.items()
    }
    return Normal(**parts)


def state_size(prior: WavefrontPrior) -> int:
    """The coefficients, then the amounts of the free modes."""
    return prior.model.basis.count * prior.model.padded_count + round_up(len(prior.free_modes[1]), LANES)


def apply_inverse(normal: Normal, rights: Floats) -> Floats:
    """(H + Λ)⁻¹ for each row of `rights`. Rows of the result end with the free modes' amounts."""
    size = normal.free_shapes.shape[1] + len(normal.free_shapes)
    solutions, unused = np.zeros((len(rights), size), np.float32), aligned(size)
    # With scratch space of its own, this may run beside a fit.
    normal = normal._replace(by_lenslet=aligned(normal.by_lenslet), by_node=aligned(normal.by_node))
    for right, solution in zip(rights, solutions, strict=True):
        solve(normal, aligned(right), solution, unused)
    return solutions.astype(float)


def freedom(prior: WavefrontPrior, normal: Normal) -> float:
    """How many modes the data determine: the trace of H·(H + Λ)⁻¹, from a few random probes."""
    blocks = from_lanes(normal.curvature, len(prior.model.layout)).astype(float)
    blocks += 1e-5 * (blocks.max(axis=(1, 2), keepdims=True) + 1e-9) * np.eye(blocks.shape[1])
    signs = np.random.default_rng(0).choice([-1, 1], (*blocks.shape[:2], _PROBES))
    probes = prior.model.flatten(np.moveaxis(np.linalg.cholesky(blocks) @ signs, -1, 0))
    return float((probes * apply_inverse(normal, probes)[:, : probes.shape[1]]).sum() / _PROBES)


def _factor(prior: WavefrontPrior, curvature: Floats) -> Normal:
    model, nodes = prior.model, prior.nodes
    kriging, remainder, _ = prior.local
    softening = np.linalg.inv(np.eye(model.basis.count) + remainder @ curvature)
    spread = softening @ kriging
    blocks = kriging.T @ curvature @ spread
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
    system = sparse.coo_array(
        prior.node_precision + sparse.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())))
    )
    panels, spans = _panels(system)
    padded_nodes = np.zeros((nodes.shape[1], model.padded_count), np.uint32)
    padded_nodes[:, : len(nodes)] = nodes.T
    shapes, variances = prior.free_modes
    normal = Normal(
        to_lanes(curvature),
        to_lanes(softening @ remainder),
        to_lanes(spread),
        padded_nodes.ravel(),
        panels,
        spans,
        aligned((0, model.basis.count * model.padded_count)),
        aligned((0, 0)),
        aligned(padded_nodes.size),
        aligned(len(spans) * LANES + len(variances)),
    )
    return _with_free_modes(
        normal, model.flatten(shapes), model.flatten(np.einsum("jab,pjb->pja", curvature, shapes)), variances
    )


def _with_free_modes(normal: Normal, shapes: Floats, pulls: Floats, variances: Floats) -> Normal:
    """A Schur complement on the few dense modes. `pulls` is H·P."""
    unexplained = shapes - apply_inverse(normal, pulls)
    stiffness = pulls @ unexplained.T
    values, vectors = np.linalg.eigh((stiffness + stiffness.T) / 2)
    covariance = np.linalg.inv(np.diag(1 / variances) + (vectors * values.clip(0)) @ vectors.T)
    return normal._replace(free_shapes=aligned(unexplained), free_covariance=aligned(covariance))


def _panels(system: sparse.coo_array) -> tuple[Singles, Ints]:
    size = round_up(system.shape[0], LANES)
    lower = system.row >= system.col
    rows, columns = system.row[lower], system.col[lower]
    reach = round_up((rows - columns).max(), LANES) + LANES
    band = np.zeros((reach, size), order="F")
    band[0, system.shape[0] :] = 1
    band[rows - columns, columns] = system.data[lower]
    band = linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
    firsts = np.arange(0, size, LANES)
    np.minimum.at(firsts, rows // LANES, columns // LANES * LANES)
    panels = []
    for top, first in zip(range(0, size, LANES), firsts, strict=True):
        across = np.arange(first, top + LANES)
        below = np.arange(top, top + LANES)[:, None] - across
        panel = np.where(below >= 0, band[below, across], 0)
        inverse = np.linalg.inv(panel[:, -LANES:])
        panel = np.hstack([-inverse @ panel[:, :-LANES], inverse])
        panels.append(panel.reshape(LANES, -1, LANES).transpose(1, 0, 2).astype(np.float32).ravel())
    starts = np.cumsum([0] + [len(panel) for panel in panels[:-1]])
    return aligned(np.concatenate(panels)), np.column_stack([starts, firsts]).astype(np.int64)
