"""Telling when a wrong model has made the full fit worse than centroids.

A fit has so many unknowns that it can explain a wrong focus or an unknown blur by a false wavefront. That shows
less in the pixels than in the wavefront: every lenslet gets the same curvature, or neighbours disagree at their edges.
"""

import numpy as np

from .grids import Array
from .kernels.simd import aligned, dot, kernel
from .prior import WavefrontPrior

_QUADRATIC_MODES = 3


class Trust:
    """The limits lie between the values seen on simulated benches with right and with wrong descriptions."""

    def __init__(self, prior: WavefrontPrior, converged: bool) -> None:
        model, variance = prior.model, prior.roughness ** (5 / 3)
        lenslets = float(model.layout.shares.sum())
        self._prior = prior
        self._most_misfit = 0.1 + 0.04 * variance
        self._most_strain = (1.1 if converged else 1.7) * (1 + 2 / lenslets**0.5) * (model.basis.count - 1) * lenslets
        self._most_common = 0.012 + variance * (0.004 + 0.6 / lenslets)
        self._common = aligned(prior.common_modes[:_QUADRATIC_MODES])

    def holds(self, misfit: float, state: Array, prior_gradient: Array, tilts: Array) -> bool:
        strain, common = _symptoms(self._common, state, prior_gradient)
        excess = max(strain / self._most_strain, common / self._most_common)
        # Turbulence that is stronger than described raises both, but shows in the tilts as well.
        return misfit < self._most_misfit and (excess < 1 or excess < self._prior.excess_turbulence(tilts) < np.inf)


@kernel
def _symptoms(common_modes: Array, state: Array, prior_gradient: Array) -> tuple[float, float]:
    size, common = common_modes.shape[1], 0.0
    for mode in range(len(common_modes)):
        common += dot(common_modes, mode * size, state, 0, size) ** 2
    return dot(state, 0, prior_gradient, 0, size), common
