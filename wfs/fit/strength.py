"""The prior's strength for a frame that stands alone: a steady bench has far less than turbulence."""

import math

from ..arrays import Singles
from ..model.prior import WavefrontPrior

_STEP, _WEAKEST = 4.0, 1 / 256
"""Between the weights that are factored for, and the least of them."""
_STICKINESS = 2.0
"""The last weight stays while it is no more than this beyond its step."""
_FEWEST_PAIRS = 12
"""Of neighbours. Fewer say too little."""
_LEAST_ERRORS = 0.05
"""What is left of the model's errors on a flat wavefront, as a share of those at the prior's own strength."""


class Strength:
    """The variance of the wavefront, as a share of the prior's, is measured at two scales, and the larger counts.

    The steps of tilt between neighbours show it at the lenslets' pitch, and a fit of their pixels within each lenslet.
    """

    def __init__(self, prior: WavefrontPrior) -> None:
        self._prior, bench = prior, prior.model.layout.bench
        # A camera and petals have their own scales, which one weight cannot serve.
        self._learnt = prior.neighbours[0].shape[1] >= _FEWEST_PAIRS and not (bench.camera or bench.modes.petals)
        self.weight, self.coarse, self.fine = 1.0, 1.0, 0.0
        self._noise_share = 1.0

    def forget(self) -> None:
        """The next frame has nothing to do with the last."""
        self.weight, self.fine = _WEAKEST, 0.0

    def see_tilts(self, tilts: Singles, flux: float, noise_share: float) -> None:
        """Before a fit: the spots' tilts [tip or tilt, lenslet], with `flux` electrons in a lenslet."""
        if self._learnt:
            # No tilt is measured better than 1/(4·flux), and there are two axes at two lenslets.
            noise, self._noise_share = 1 / (flux * self._prior.neighbours[1]), noise_share
            self.coarse = max(self._prior.excess_turbulence(tilts) - noise, noise)
        self._choose()

    def see_fit(self, roughness: float) -> bool:
        """After a fit, which shows that share of the prior's variance. True if its prior was too stiff."""
        self.fine, before = roughness, self.weight
        self._choose()
        return self.weight > before

    @property
    def share(self) -> float:
        """Of the errors that are expected at the prior's own strength. Those of the model shrink with the wavefront."""
        return self._noise_share + (1 - self._noise_share) * min(max(self.coarse, self.fine, _LEAST_ERRORS), 1)

    def _choose(self) -> None:
        wanted = min(max(max(self.coarse, self.fine) / self.share, _WEAKEST), 1)
        if not self.weight / _STEP / _STICKINESS < wanted <= self.weight:
            self.weight = _STEP ** math.ceil(math.log(wanted, _STEP))
