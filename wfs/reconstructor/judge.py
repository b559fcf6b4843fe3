"""How far each lenslet's pixels may be believed, beyond the place of its spot.

Model error acts as noise that more light does not lower: a lenslet with an error e is worth at most 1/e photons.
Part of e is known from the flat frame. The rest shows only in fits, and less in their pixels than in their wavefronts,
since a fit has so many unknowns that it can explain a wrong focus or an unknown blur by a false shape.
The limits lie between the values seen on simulated benches with right and with wrong descriptions.
"""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Singles
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..files.cache import digest
from ..kernels.symptoms import QUADRATIC, symptoms
from ..model.prior import WavefrontPrior
from ..terms.point import Misfits

RUNGS = (0.0, 4e-4, 1.6e-3, 6.4e-3, 2.5e-2, 1e3)
"""The errors that fits can reveal. Each needs a factorisation of its own; on the last, only the shifts are left."""
LAST_RUNG = len(RUNGS) - 1
_ERROR_OF_FLAT = 0.07
"""For each rad² that the model misses of the flat frame. The remainder takes most of that away."""
_COMMON_STATIC, _OWN_STATIC = 0.3, 0.05
"""The shares of the static aberrations that count as missed. Those that all lenslets have may be a blur in disguise."""
_ERROR_OF_COARSE_PIXELS = 0.008
"""For spots much narrower than a pixel, whose shift and shape the pixels cannot tell apart."""
_ERROR_OF_BLUR = 1.5e-3
"""For a blur as wide as the spot, which leaves many shapes that fit."""
_SHIFTS_BELOW = 0.4
"""A lenslet with more trust than this measures its own tilt better than its shift does."""
_MOST_STRAIN = 1.1
"""As a share of the usual."""
_LEAST_STRAIN = 0.58
_OPPOSED, _OPPOSED_SHARE = -0.3, -0.8
"""What the pixels add to the curvatures should be unrelated to what the neighbours' tilts predict. With the wrong side
of focus it undoes that twice over. These are the limits for their correlation, and for the share undone."""
_MOST_ECHO = 0.5
"""The most of that prediction that they may add again, as they do in focus when they take a flaw for a curvature."""
_ECHO_SIGMAS = 3
"""A small sensor has so few curvatures that they often agree with the prediction by chance."""
_LEAST_CURVATURE = 0.01
"""rad² a lenslet, a seventh of what turbulence gives. Below it the prediction is mostly noise."""
_LEAST_ROUGHNESS = 0.3
"""Of the prior's variance: error bars never shrink further, since noise remains."""
_DOUBLING_ERROR = 0.008
"""A flat frame that is missed by many times this doubles the variance of the errors."""
_OUTLIER_RAD2, _OUTLIER_RATIO = 0.05, 5
_SMOOTH_PER_ERROR, _SMOOTHEST = 4.0, 0.01
"""A wavefront is smooth if its share of the turbulence at pitch = r0 is below this many times the flat frame's error;
and the least share that is told from none."""
_IN_PART, _BADLY = 1.3e-3, 0.04
"""Errors at which users are told."""
_MOST_MISFIT, _MISFIT_OF_TURBULENCE = 0.1, 0.04
"""In rad², and for each unit of the prior's variance: what finer modes leave even under a right model."""
_MOST_COMMON, _COMMON_OF_TURBULENCE, _COMMON_BY_CHANCE = 0.012, 0.004, 0.6
"""The shape that all lenslets may share in rad², with what turbulence adds, and chance among few lenslets."""
_CHANCE_SIGMAS = 1.6
"""Of a correlation over few lenslets."""
_RESOLVED_PX = 1.35
"""Spots at least this wide suffer nothing from the pixels."""
_HARMLESS_BLUR2 = 0.1
"""In squared spot widths."""
_SMOOTHING_POWER = 0.2
"""How slowly the strain falls with the pixels' weight."""
_FAR_BEYOND = 1.25
"""Of a limit: one rung would not be enough, and each costs a fit."""
_LEAST_TELLING = 0.1
"""With less weight than this, the pixels no longer show that a wavefront is smooth."""


@dataclass(slots=True, eq=False)
class Evidence:
    """What one fit leaves to judge it by."""

    point: Singles
    """The state, and the prior's gradient there."""
    tilts: Singles
    freedom: float
    """How many modes the data determine."""
    share: float
    """The mean weight that the pixels had."""
    misfit: float
    lenslets: Misfits


class Judge:
    """The limits that one model's fits are held to. It remembers no frame."""

    def __init__(self, prior: WavefrontPrior, flat_errors: Floats) -> None:
        model, variance = prior.model, prior.roughness ** (5 / 3)
        layout, self._prior = model.layout, prior
        lenslets = float(layout.shares.sum())
        self.most_misfit = _MOST_MISFIT + _MISFIT_OF_TURBULENCE * variance
        self._usual_strain, self._most_strain = model.fidelity.usual_strain, _MOST_STRAIN + 1 / lenslets**0.5
        self._most_common = _MOST_COMMON + variance * (_COMMON_OF_TURBULENCE + _COMMON_BY_CHANCE / lenslets)
        near, curvatures = prior.neighbourhoods, QUADRATIC.stop - QUADRATIC.start
        self._least_guessed = _LEAST_CURVATURE * variance * near.complete
        self._most_opposed = _OPPOSED - _CHANCE_SIGMAS / max(near.complete, 1) ** 0.5
        by_chance = _ECHO_SIGMAS / max(near.complete * curvatures, 1) ** 0.5
        self._least_echo = max(-self._most_opposed / 2, by_chance)
        shared = aligned(prior.common_modes[:curvatures, : QUADRATIC.stop * model.padded_count])
        self._symptoms = bind(symptoms, near, shared, later=(shared,))
        self.weights = layout.shares / lenslets
        common = self.weights @ layout.static
        flat_errors = (
            flat_errors + _COMMON_STATIC * common @ common + _OWN_STATIC * ((layout.static - common) ** 2).sum(axis=1)
        )
        self._flat_error = float(self.weights @ flat_errors)
        self._flat_inflation = 1 + self._flat_error / (_DOUBLING_ERROR + self._flat_error)
        self.warnings = [_warning(_ERROR_OF_FLAT * self._flat_error + rung / max(1.0, variance)) for rung in RUNGS]
        self._can_judge_smoothness = near.complete > 0 and _SMOOTH_PER_ERROR * self._flat_error > _SMOOTHEST
        blur = max(layout.bench.sh.blur_xy_px) / layout.sampling_px
        inherent = _ERROR_OF_COARSE_PIXELS * max(0, _RESOLVED_PX - layout.sampling_px) ** 2 + _ERROR_OF_BLUR * max(
            0, blur**2 - _HARMLESS_BLUR2
        )
        unfitted = max(0, variance - 1) / model.fidelity.most_photons
        self._known = model.fidelity.caution * (_ERROR_OF_FLAT * flat_errors + inherent) + unfitted
        self.key = digest(self._known)
        """Identifies the weights of each rung."""

    def shares(self, photons: float, rung: int, unheard: bytes) -> tuple[Floats, Floats]:
        """[lenslet]: the weights of the pixels and of the shifts, where a perfect model is worth `photons`."""
        pixels = 1 / (1 + photons * (self._known + RUNGS[rung]))
        heard = ~np.frombuffer(unheard, bool) if unheard else True
        return pixels * heard, (1 - pixels / _SHIFTS_BELOW).clip(0) * heard

    def standing_out(self, misfits: Misfits, running: Floats) -> Bools | None:
        """[lenslet]: those whose `running` misfits are far above the others'; None if there are none."""
        least = _OUTLIER_RAD2 + _OUTLIER_RATIO * misfits.scatter
        if misfits.worst < least + 3 * misfits.mean:
            return None
        limit = least + _OUTLIER_RATIO * max(0.0, float(np.median(running[self.weights > 0])))
        # Its neighbours are bent to meet it, so only the worst are blamed at first.
        return running > max(limit, misfits.worst / 2) if misfits.worst > limit else None

    def verdict(self, evidence: Evidence, rung: int) -> tuple[int, float]:
        """The rung that a fit made on `rung` calls for, which is never a higher trust; and its strain."""
        strain, common, guessed, crossed, added = self._symptoms(evidence.point)
        # Pixels that count for less than they could leave the wavefront smoother than the prior expects.
        smoothing = max(evidence.share**_SMOOTHING_POWER, _LEAST_STRAIN) if rung < LAST_RUNG else 1.0
        strain /= evidence.freedom * self._usual_strain * smoothing
        if rung == LAST_RUNG:
            return rung, strain
        excess = max(strain / self._most_strain, common / self._most_common)
        if excess > 1:
            # Turbulence that is stronger than described raises both, but shows in the tilts as well.
            excess /= max(1.0, self._prior.excess_turbulence(evidence.tilts))
        correlation = crossed / (guessed * added + 1e-30) ** 0.5
        if correlation > self._least_echo:
            excess = max(excess, crossed / (_MOST_ECHO * (guessed + self._least_guessed)))
        opposed = crossed < _OPPOSED_SHARE * guessed and correlation < self._most_opposed
        if opposed or evidence.misfit > self.most_misfit:
            return LAST_RUNG, strain
        if excess > 1:
            return min(rung + (2 if excess > _FAR_BEYOND else 1), LAST_RUNG), strain
        return max(rung, self._rung_for_smoothness(evidence.tilts)), strain

    def _rung_for_smoothness(self, tilts: Singles) -> int:
        """The prior allows every lenslet a shape. Where the wavefront has none, a flawed model makes one up."""
        if not self._can_judge_smoothness:
            return 0
        excess = _SMOOTH_PER_ERROR * self._flat_error / max(self._prior.turbulence(tilts), _SMOOTHEST) - 1
        return min(bisect.bisect(RUNGS, _ERROR_OF_FLAT * self._flat_error * max(excess, 0)) - 1, LAST_RUNG - 1)

    def inflation(self, strain: float, share: float, noise_share: float) -> float:
        """How much larger the errors are than the normal equations say.

        A fit that sees the shapes sees how rough the wavefront is, and with that how much it must have missed.
        What the model misses is shared by many pixels, and does not average away.
        """
        least = max(_LEAST_ROUGHNESS, noise_share)
        roughness = max(strain, 1 - (1 - least) * min(1.0, share / _LEAST_TELLING))
        return math.sqrt(roughness * self._flat_inflation)


def _warning(error: float) -> str:
    if error > _BADLY:
        return "the model explains the spots badly, so centroids were used"
    return "the model explains the spots only in part, so centroids were used as well" if error > _IN_PART else ""
