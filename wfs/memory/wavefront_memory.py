"""The wavefront before the mirror, carried from frame to frame.

With x̃ the last estimate moved by the wind, the prior of a frame is centred on ρ·x̃ and has q times the turbulence's
covariance. One Gauss–Newton step from x̃ then costs one evaluation and one solve.
"""

import math

import numpy as np

from ..arrays import Floats, Singles
from ..kernels.descent import first_step, make_descent
from ..kernels.normal import Normal, example_normal
from ..kernels.simd import aligned, bind
from ..model.factor import state_size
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

    def __init__(self, prior: WavefrontPrior) -> None:
        model, size = prior.model, state_size(prior)
        self._flow, self._variance = Flow(model), prior.roughness ** (5 / 3)
        self.weather = Weather(prior, self._flow.fastest)
        self._petals = model.flatten(prior.free_modes[0][: model.layout.bench.modes.petals]).astype(np.float32)
        self._tilts = slice(model.padded_count, 3 * model.padded_count)
        self._descent = make_descent(size)
        self._step = bind(first_step, self._descent, later=(example_normal(),))
        self.state, self.expected, self._anchor = aligned(size), aligned(size), aligned(size)
        """The last estimate; and x̃, once `advance` has made it."""
        self.forget()

    def forget(self) -> None:
        """Drop the wavefront and all that was learnt."""
        self.weather.forget()
        self._flow.set_wind(self.weather.wind)
        self.empty = True
        self.weight, self.kept = 1.0, 0.0
        """q and ρ."""

    def restart(self, state: Singles) -> None:
        """From a wavefront that was found without the past."""
        self.state[:] = self._anchor[:] = state
        self.empty = False

    def advance(self, own_share: float) -> None:
        """Make `expected`. Only `own_share` of how the estimate differs from its anchor is carried on."""
        self._carry(self.state, self.expected)
        if own_share < 1:
            self._carry(self._anchor, self._anchor)
            self.expected -= self._anchor
            self.expected *= own_share
            self.expected += self._anchor

    def _carry(self, state: Singles, target: Singles) -> None:
        """The wind does not move petals."""
        target[:] = state
        if not len(self._petals):
            self._flow.carry(target)
            return
        size = self._petals.shape[1]
        steps = state[size : size + len(self._petals)] @ self._petals
        target[:size] -= steps
        self._flow.carry(target)
        target[:size] += steps

    def correct(self, normal: Normal, gradient: Singles) -> None:
        """Make `state`, from the metric's gradient at `expected`. `normal` must have the present weight."""
        self._solve(normal, gradient, self.state)

    def correct_anchor(self, normal: Normal, gradient: Singles) -> None:
        """The same for the anchor, an estimate that hears only what cannot have a wrong sign."""
        self._solve(normal, gradient, self._anchor, self._anchor)

    def _solve(self, normal: Normal, gradient: Singles, target: Singles, past: Singles | None = None) -> None:
        centre = self.kept * (self.expected if past is None else past)
        np.subtract(self.expected, centre, out=self._descent.point[0])
        np.multiply(gradient, self.weight, out=self._descent.gradient)
        self._step(normal)
        np.add(centre, self._descent.point[0], out=target)

    def without_past(self, normal: Normal, gradient: Singles) -> Singles:
        """What this frame alone gives under the whole prior: [2, coefficient], the state and the prior's gradient."""
        self._descent.point[0], self._descent.gradient[:] = self.expected, gradient
        self._step(normal)
        return self._descent.point

    def tilts(self, state: Singles) -> Singles:
        """A view [tip or tilt, lenslet]."""
        return state[self._tilts].reshape(2, -1)

    def learn(self, measured_tilts: Floats, noise_share: float) -> None:
        """After a frame: follow the weather, and let the length of the memory follow that and the noise."""
        weather = self.weather
        if not weather.note(measured_tilts, self.tilts(self.state), self.tilts(self.expected)):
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
