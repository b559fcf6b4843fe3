"""What is known of a model's errors before any frame comes, and the misfits that it cannot have."""

import numpy as np

from ..arrays import Bools, Floats
from ..files.cache import digest
from ..model.prior import WavefrontPrior
from ..terms.point import Misfits
from .weighing import TRUSTS

_ERROR_OF_FLAT = 0.1
"""Model error acts as noise that more light does not lower: with an error e, a lenslet is worth at most 1/e photons.
This is e for each rad² that the model misses of the flat frame. The remainder takes most of that away."""
_ERROR_OF_COARSE_PIXELS, _RESOLVED_PX = 0.008, 1.35
"""e for spots much narrower than a pixel, and the width from which there is none. The pixels confuse such a spot's
shape with its shift, and no hidden lenslet can show that, since its own shift is as confused."""
_ODD_LENSLET = 2.0
"""Times the usual error. A lenslet with more is weighed down by itself."""
_SHIFTS_BELOW = 0.4
"""A lenslet with more trust than this measures its own tilt better than its shift does."""
_OUTLIER_RAD2, _OUTLIER_RATIO = 0.05, 5
"""A lenslet has light that is not its own if its misfit exceeds the others' by the first, and by so many times."""
_MOST_MISFIT, _MISFIT_OF_TURBULENCE = 0.1, 0.04
"""In rad², and for each unit of the prior's variance: what finer modes leave even under a right model."""
_MOST_STRAIN = 1.1
"""Of the usual, beside what chance adds among few lenslets."""
_SMOOTHING_POWER, _LEAST_STRAIN = 0.2, 0.58
"""Pixels that count for less leave the wavefront smoother than the prior expects: so slowly, and down to this."""
_DOUBLING_ERROR = 0.008
"""A flat frame that is missed by many times this doubles the variance of the errors."""


class Judge:
    """It remembers no frame. `flat_errors` [lenslet] are in rad²."""

    def __init__(self, prior: WavefrontPrior, flat_errors: Floats) -> None:
        model, variance = prior.model, prior.roughness ** (5 / 3)
        self.weights = model.layout.shares / model.layout.shares.sum()
        self.most_misfit = _MOST_MISFIT + _MISFIT_OF_TURBULENCE * variance
        usual = float(np.median(flat_errors[self.weights > 0]))
        self._usual_strain = model.fidelity.usual_strain
        self._most_strain = _MOST_STRAIN + model.layout.shares.sum() ** -0.5
        self.shared_errors = 1 + usual / (_DOUBLING_ERROR + usual)
        """A factor on variances: what the model misses is shared by many pixels, and does not average away."""
        self._usual_error = _ERROR_OF_FLAT * usual
        unfitted = max(0, variance - 1) / model.fidelity.most_photons
        coarse = _ERROR_OF_COARSE_PIXELS * max(0, _RESOLVED_PX - model.layout.sampling_px) ** 2
        self._own_errors = _ERROR_OF_FLAT * (flat_errors - _ODD_LENSLET * usual).clip(0) + unfitted + coarse
        self.key = digest(self._own_errors)
        """Identifies the weights at each trust."""

    def first_trust(self, photons: float) -> float:
        """Until predictions say otherwise: what the flat frame suggests, where a perfect model is worth `photons`."""
        share = 1 / (1 + photons * self._usual_error)
        # Each trust serves down to about half of itself.
        return next((trust for trust in TRUSTS if share > trust / 2), TRUSTS[-1])

    def shares(self, photons: float, trust: float, unheard: bytes) -> tuple[Floats, Floats]:
        """[lenslet]: the weights of the pixels and of the shifts."""
        pixels = trust / (1 + photons * self._own_errors)
        heard = ~np.frombuffer(unheard, bool) if unheard else True
        return pixels * heard, (1 - pixels / _SHIFTS_BELOW).clip(0) * heard

    def roughness(self, chi2: float, share: float) -> float:
        """The variance that a fit shows, as a share of the prior's.

        `chi2` is under the prior, for each mode that the data determine, and the pixels had the mean weight `share`.
        """
        return float(chi2 / (self._usual_strain * max(share**_SMOOTHING_POWER, _LEAST_STRAIN)))

    def strain(self, roughness: float, turbulence: float) -> float:
        """Above one if a fit is rougher than the prior, and than the `turbulence` that its tilts show.

        Its lenslets' shapes then miss what their neighbours predict of them, by more than their weights allow.
        """
        return float(roughness / (self._most_strain * max(turbulence, 1)))

    def standing_out(self, misfits: Misfits, running: Floats) -> Bools | None:
        """[lenslet]: those whose `running` misfits are far above the others'; None if there are none."""
        least = _OUTLIER_RAD2 + _OUTLIER_RATIO * misfits.scatter
        if misfits.worst < least + 3 * misfits.mean:
            return None
        limit = least + _OUTLIER_RATIO * max(0.0, float(np.median(running[self.weights > 0])))
        # Its neighbours are bent to meet it, so only the worst are blamed at first.
        return running > max(limit, misfits.worst / 2) if misfits.worst > limit else None
