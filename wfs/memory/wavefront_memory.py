"""The wavefront before the mirror, carried from frame to frame.

With x̃ the last estimate moved by the wind, the prior of a frame is centred on ρ·x̃ and has q times the turbulence's
covariance. One Gauss–Newton step from x̃ then costs one evaluation and one solve.
"""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Singles
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..compiled.team import Team
from ..kernels.carrying import blend
from ..kernels.normal import Aim, Normal
from ..model.factor import solver, state_size
from ..model.prior import WavefrontPrior
from .flow import Flow
from .weather import Weather

_COHERENCE_PITCHES = 0.3
"""How far the turbulence may move, unexplained, while a frame is still worth remembering."""
_SHORTEST, _LONGEST = 2.0, 30.0
"""Frames of memory. Longer ones gather more of the model's errors than they remove of the noise."""
_WIDENING = 2.0, 3.0
"""Of the prior, where the errors are the model's and where they are noise, which averages away."""
_WEAKEST, _STRONGEST = 1 / 64, 16.0
"""Of the described turbulence."""
_FEWEST_SPECKLES = 0.15
"""What is left of the model's errors with no turbulence at all."""
_WEIGHT_STEP = 2.0
"""Each weight needs factorisations of its own."""
_STICKINESS = 0.75
"""Of a step: how far the wanted weight must be from the present one to replace it."""


class Memory:
    """States are the kernels' vectors, in radians."""

    def __init__(self, prior: WavefrontPrior, team: Team) -> None:
        model, size = prior.model, state_size(prior)
        self._flow, self._variance = Flow(model, size, team), prior.roughness ** (5 / 3)
        self.weather = Weather(prior, self._flow.fastest)
        self._petals = model.flatten(prior.free_modes[0][: model.layout.bench.modes.petals]).astype(np.float32)
        self._tilts = slice(model.padded_count, 3 * model.padded_count)
        self._step, self._alone = solver(prior, team), aligned((2, size))
        self._alone_state, self._prior_gradient = self._alone
        self.state, self.expected, self._anchor = aligned(size), aligned(size), aligned(size)
        """The last estimate; and x̃, once `advance` has made it."""
        self._blend, self._anchored = bind(blend, self.expected, self._anchor, later=(0.0,)), True
        self.forget()

    def forget(self) -> None:
        """Drop the wavefront and all that was learnt."""
        self.weather.forget()
        self._flow.set_wind(self.weather.wind)
        self.empty, self._advanced = True, False
        self.owed: list[Callable[[], None]] = []
        """What the last frame left to do that its own estimate did not need."""
        self.weight, self.kept = 1.0, 0.0
        """q and ρ."""

    def restart(self, state: Singles) -> None:
        """From a wavefront that was found without the past."""
        self.state[:] = self._anchor[:] = state
        self.empty, self._advanced, self.owed = False, False, []

    def catch_up(self) -> None:
        """Do what is owed."""
        for work in self.owed:
            work()
        self.owed = []

    def advance(self, own_share: float) -> None:
        """Make `expected`. Only `own_share` of how the estimate differs from its anchor is carried on.

        It does nothing more until the state has been corrected.
        """
        if self._advanced:
            return
        self._advanced = True
        self._carry(self.state, self.expected)
        anchored, self._anchored = self._anchored, own_share < 1
        if not self._anchored:
            return
        if anchored:
            self._carry(self._anchor, self._anchor)
            self._blend(own_share)
        else:
            # It was not needed, and so was not kept up.
            self._anchor[:] = self.expected

    def _carry(self, state: Singles, target: Singles) -> None:
        """The wind does not move petals."""
        if not len(self._petals):
            self._flow.carry(state, target)
            return
        size, target[:] = self._petals.shape[1], state
        steps = state[size : size + len(self._petals)] @ self._petals
        target[:size] -= steps
        self._flow.carry(target, target)
        target[:size] += steps

    def correct(self, normal: Normal, weight: float, gradient: Singles) -> None:
        """Make `state`, from the metric's gradient at `expected`. `normal` is for data of that `weight`."""
        self._correct(normal, weight, gradient, self.expected, self.state)
        self._advanced = False

    def correct_anchor(self, normal: Normal, weight: float, gradient: Singles) -> None:
        """The same for the anchor, an estimate that hears only what cannot have a wrong sign."""
        self._correct(normal, weight, gradient, self._anchor, self._anchor)

    def _correct(self, normal: Normal, weight: float, gradient: Singles, past: Singles, end: Singles) -> None:
        kept = self.kept if weight == self.weight else max(0.0, 1 - (1 - self.kept) * weight / self.weight)
        self._step(Aim(self.expected, gradient, weight, past, kept, end, self._prior_gradient), normal)

    def without_past(self, normal: Normal, gradient: Singles) -> Singles:
        """What this frame alone gives under the whole prior: [2, coefficient], the state and the prior's gradient."""
        self._step(Aim.plain(self.expected, gradient, self._alone_state, self._prior_gradient), normal)
        return self._alone

    def tilts(self, state: Singles) -> Singles:
        """A view [tip or tilt, lenslet]."""
        return state[self._tilts].reshape(2, -1)

    def learn(self, gradient: Singles, compliance: float, noise_share: float) -> None:
        """After a frame: follow the weather, and let the length of the memory follow that and the noise.

        The frame alone shows the expected tilts less `compliance` times their `gradient`; with none, the state's.
        """
        weather = self.weather
        if not weather.note(self.state, self.expected, gradient, compliance):
            return
        self._flow.set_wind(weather.wind)
        frames = min(max(_COHERENCE_PITCHES / (weather.churn + 1e-9), _SHORTEST), _LONGEST)
        least, most = _WIDENING
        strength = min(max(weather.strength, _WEAKEST), _STRONGEST)
        # The pixels' weights allow for the speckles of unfitted modes at pitch = r0, or in rougher air as described.
        speckles = max(strength * self._variance, _FEWEST_SPECKLES) / max(self._variance, 1)
        variance = (least + (most - least) * noise_share) * strength / (noise_share + (1 - noise_share) * speckles)
        steps = math.log(variance / frames / self.weight, _WEIGHT_STEP)
        if abs(steps) > _STICKINESS:
            self.weight *= _WEIGHT_STEP ** round(steps)
        self.kept = max(0.0, 1 - self.weight / variance)
