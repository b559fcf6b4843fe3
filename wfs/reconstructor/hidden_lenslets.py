"""Cross-validation in every frame: each lenslet's shift, as its neighbours alone predict it.

A hidden lenslet's shift is the step of the wavefront across it, which its neighbours' edges fix. So the miss of that
prediction follows the error of the wavefront. Near a fit the problem is linear, and each neighbour's data are the
vector b = H·α − g, from its curvature H and its gradient g. The prediction is then a fixed stencil on those vectors,
one for each way to weigh pixels against shifts, and no further fit is needed.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..arrays import Floats, Ints, Singles
from ..bench.lattice import look_up
from ..model.prior import WavefrontPrior

_MOST_HIDDEN = 96
"""Their mean miss is then known to 15%."""
_LEAST_HEARD, _LEAST_HIDDEN = 0.2, 0.5
"""Of a whole lenslet's light."""
_LEAST_SURROUNDED = 0.6
"""Of the neighbours. With fewer, a prediction is an extrapolation."""
_LOOSE_RAD = (10.0,) * 5 + (1.0,) * 4
"""Polynomials over the patch, in pitches, to the third degree: optics have far more of those than turbulence."""


class Stencils(NamedTuple):
    """Shifts are in units of their noise, and their squared misses in units of what is expected of centroids."""

    hidden: Ints
    neighbours: Ints
    """[hidden, neighbour]: rows of `heard`."""
    heard: Ints
    curvature: Singles
    """[heard, mode, mode] of the pixels at full trust; with no modes if there are none."""
    weights: Singles
    """[hidden, weighing × axis, neighbour × (mode, then shift)]."""
    scales: Floats
    """[hidden]."""
    expected: Floats
    """[weighing]: the mean of `misses`, if the model and the prior are right."""

    def pulls(self, modes: Floats) -> Floats:
        """H·α [heard, mode], for α [lenslet, mode]."""
        return (self.curvature @ modes[self.heard, :, None])[..., 0]

    def misses(self, measured: Floats, pulls: Floats | None = None, wanted: Floats | None = None) -> Floats:
        """[weighing, hidden], for shifts [axis, lenslet], and the pixels' b [heard, mode].

        What is predicted is the same shifts, unless others are `wanted`.
        """
        wanted = measured if wanted is None else wanted
        data = measured[:, self.heard].T if pulls is None else np.hstack([pulls, measured[:, self.heard].T])
        around = data[self.neighbours].reshape(len(self.hidden), -1, 1)
        misses = (self.weights @ around).reshape(len(self.hidden), -1, 2) - wanted[:, self.hidden].T[:, None]
        # An unknown scene's own tilt is a matter of definition.
        misses -= misses.mean(axis=0)
        return (misses**2).sum(axis=2).T * self.scales


def _patch(prior: WavefrontPrior) -> tuple[Ints, Ints, Floats, Floats]:
    """The steps to a lenslet and its neighbours; each one's unknowns; their modes [cell, mode, unknown]; the prior."""
    steps, nodes, covariance = prior.patch
    basis, lattice = prior.model.basis, prior.model.layout.lattice
    x, y = np.moveaxis((steps @ lattice.vectors)[:, None] + basis.points, -1, 0)
    loose = np.stack([x ** (degree - k) * y**k for degree in (1, 2, 3) for k in range(degree + 1)], axis=-1)
    shapes = np.concatenate([np.tile(prior.local[0], (len(steps), 1, 1)), basis.projector @ loose], axis=2)
    unknowns = np.hstack([nodes, np.tile(len(covariance) + np.arange(len(_LOOSE_RAD)), (len(steps), 1))])
    return steps, unknowns, shapes, linalg.block_diag(np.linalg.inv(covariance), np.diag(np.power(_LOOSE_RAD, -2)))


def make_stencils(
    prior: WavefrontPrior, response: Floats, curvature: Floats, shares: list[tuple[Floats, Floats]], weight: float
) -> Stencils | None:
    """For the shifts' `response` [lenslet, axis, mode] and the pixels' `curvature` [lenslet, mode, mode].

    Each of the `shares` has the weights [lenslet] of the pixels and of the shifts; in the last, the shifts have all.
    None if no lenslet has enough neighbours.
    """
    layout, remainder, (steps, unknowns, shapes, precision) = prior.model.layout, prior.local[1], _patch(prior)
    light, others = layout.shares * (shares[-1][1] > 0), look_up(layout.indices, layout.indices[:, None] + steps[1:])
    lit = (others >= 0) & (light[others] > _LEAST_HEARD)
    hidden = np.flatnonzero(layout.whole & (light > _LEAST_HIDDEN) & (lit.mean(axis=1) > _LEAST_SURROUNDED))
    if len(hidden) < 2:
        return None
    hidden = hidden[np.linspace(0, len(hidden) - 1, min(len(hidden), _MOST_HIDDEN)).round().astype(int)]
    heard, neighbours = np.unique(np.where(lit, others, np.arange(len(layout))[:, None])[hidden], return_inverse=True)
    neighbours, lit, count = neighbours.reshape(len(hidden), -1), lit[hidden, :, None, None], curvature.shape[1]
    own, wanted = response[heard].swapaxes(1, 2), np.zeros((len(hidden), len(precision), 2))
    wanted[:, unknowns[0]] = (response[hidden] @ shapes[0]).swapaxes(1, 2)
    unpredictable = np.einsum("jam,mn,jan->j", response[hidden], remainder, response[hidden])
    weights, expected = [], []
    for of_pixels, of_shifts in ((weight * one[heard, None, None] for one in pair) for pair in shares):
        sources = np.concatenate([of_pixels * np.eye(len(remainder), count), of_shifts * own], axis=2)
        blocks = of_shifts * own @ own.swapaxes(1, 2) + (of_pixels * curvature[heard] if count else 0)
        # As in the whole fit, what the nodes cannot make of a lenslet is eliminated first.
        softening = np.linalg.inv(np.eye(len(remainder)) + blocks @ remainder)
        softened, sources, system = softening @ blocks, softening @ sources, np.tile(precision, (len(hidden), 1, 1))
        for cell, (places, shape) in enumerate(zip(unknowns[1:], shapes[1:], strict=True)):
            system[:, places[:, None], places] += lit[:, cell] * (shape.T @ softened[neighbours[:, cell]] @ shape)
        solved = np.linalg.solve(system, wanted)
        by_cell = lit * (shapes[1:] @ solved[:, unknowns[1:]]).swapaxes(2, 3) @ sources[neighbours]
        weights.append(by_cell.swapaxes(1, 2).reshape(len(hidden), 2, -1))
        expected.append(2 + weight * ((wanted * solved).sum(axis=(1, 2)) + unpredictable))
    scales = 1 / expected[-1]
    blocks, stencils = curvature[heard].astype(np.float32), np.concatenate(weights, axis=1).astype(np.float32)
    means = np.mean(expected * scales, axis=1) * (1 - 1 / len(hidden))
    return Stencils(hidden, neighbours, heard, blocks, stencils, scales, means)
