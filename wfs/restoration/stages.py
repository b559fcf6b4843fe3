"""How much of the images a fit believes while it is still far from the answer."""

from typing import NamedTuple

import numpy as np

_ERROR_OF_ONE_MODE, _ERROR_FALL = 9.0, 1.4
"""At 1 rad, the unexplained share of the transfer function's power falls as this power of the number of modes."""
_KNEES = 3
"""Beyond so many knees a frequency has no weight left."""


class Stage(NamedTuple):
    """Frequencies are shares of the cut-off."""

    modes: float = np.inf
    error: float | None = None
    """The variance that is granted to the model's errors. None takes each image's own, as measured."""
    knee: float = np.inf
    """Above it they grow fast."""
    band: float = np.inf

    @property
    def highest(self) -> float:
        """The last frequency that is computed."""
        return min(self.band, _KNEES * self.knee)


def error_left_by(modes: float, rms_rad: float) -> float:
    """What a stage must grant for the turbulence beyond its modes."""
    return float(_ERROR_OF_ONE_MODE * rms_rad**2 * modes**-_ERROR_FALL)
