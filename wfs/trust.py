"""Telling when a wrong model has made the full fit worse than centroids.

A fit has so many unknowns that it can explain a wrong focus or an unknown blur by a false wavefront. That shows
less in the pixels than in the wavefront: every lenslet gets the same curvature, or neighbours disagree at their edges.
"""

import numpy as np

from .grids import Array
from .kernels.simd import aligned
from .prior import WavefrontPrior

_QUADRATIC = slice(3, 6)


class Trust:
    """The limits lie between the values seen on simulated benches with right and with wrong descriptions."""

    def __init__(self, prior: WavefrontPrior, converged: bool) -> None:
        model, variance = prior.model, prior.roughness ** (5 / 3)
        lenslets = float(model.layout.shares.sum())
        self._prior = prior
        self._most_misfit = 0.1 + 0.04 * variance
        self._most_strain = (
            (1.1 if converged else 1.7) * (1 + 2 / np.sqrt(lenslets)) * (model.basis.count - 1) * lenslets
        )
        self._most_common = 0.012 + variance * (0.004 + 0.6 / lenslets)
        self._common = aligned(_common_curvature(prior))

    def holds(self, misfit: float, state: Array, prior_gradient: Array, tilts: Array) -> bool:
        common = self._common @ state[: self._common.shape[1]]
        excess = max(float(state @ prior_gradient) / self._most_strain, float(common @ common) / self._most_common)
        # Turbulence that is stronger than described raises both, but shows in the tilts as well.
        return misfit < self._most_misfit and (excess < 1 or excess < self._prior.excess_turbulence(tilts) < np.inf)


def _common_curvature(prior: WavefrontPrior) -> Array:
    """[3, coefficient]: the lenslets' mean quadratic modes, less what the pupil's own curvature explains."""
    model = prior.model
    weights = model.layout.shares**2 / (model.layout.shares**2).sum()
    x, y = np.moveaxis(model.layout.centres[:, None] + model.basis.points, -1, 0)
    shapes = np.array([x * x, x * y, y * y, x, y]) @ model.basis.projector.T
    root = np.sqrt(weights)[:, None]
    amounts = np.linalg.pinv((shapes[:, :, 1:3] * root).reshape(len(shapes), -1).T).reshape(len(shapes), -1, 2) * root
    rows = np.zeros((3, len(weights), model.basis.count))
    rows[:, :, _QUADRATIC] = np.eye(3)[:, None] * weights[:, None]
    rows[:, :, 1:3] = -np.einsum("sm,sjt->mjt", weights @ shapes[:, :, _QUADRATIC], amounts)
    return model.flatten(rows)
