"""A small sensor's whole centroid fit as one matrix, which is quicker than the sparse solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Singles
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..compiled.squeezed import in_bands, multiply, squeeze, squeezed
from ..compiled.team import ALONE
from ..kernels.normal import Normal
from ..model.factor import apply_inverse, state_size
from ..model.prior import WavefrontPrior
from ..terms.shifts import ShiftGauge
from .readout import Readout

FEW_LENSLETS = 200
"""Up to here, that matrix is small."""


def states_of(prior: WavefrontPrior, gauge: ShiftGauge, normal: Normal, weight: float, measured: Singles) -> Singles:
    """[row, state] for rows of measured shifts, which count `weight` times."""
    response = weight * gauge.response
    pulls = np.einsum("jam,raj->rjm", response, measured.reshape(len(measured), 2, -1)[..., : len(response)])
    states = apply_inverse(normal, prior.model.flatten(pulls))
    return aligned(np.pad(states, ((0, 0), (0, state_size(prior) - states.shape[1]))))


class Shortcut(NamedTuple):
    """At one flux."""

    multiply: Callable[[Singles, Floats], bool]
    """From the measured shifts to the published modes, and then the misses."""
    rows: int
    most_chi2: float
    """Beyond it, the frame may have to be refused."""

    @classmethod
    def of(
        cls, prior: WavefrontPrior, readout: Readout, gauge: ShiftGauge, normal: Normal, weight: float, most_chi2: float
    ) -> "Shortcut":
        """`normal` is of the gauge's shifts alone."""
        model, response = prior.model, gauge.response
        units = np.eye(2 * model.padded_count, dtype=np.float32)
        states = states_of(prior, gauge, normal, weight, units)
        fitted = np.einsum("jam,rjm->raj", response, np.array([model.unflatten(state) for state in states]))
        misses = fitted - units.reshape(len(units), 2, -1)[..., : len(response)]
        matrix = np.hstack([readout.of_states(states), misses.reshape(len(units), -1)]).T
        whole = squeezed(squeeze(in_bands(matrix), np.ones(len(units)), tolerance=0))
        return cls(bind(multiply, ALONE, whole, later=(aligned(1), np.empty(1))), len(matrix), most_chi2)
