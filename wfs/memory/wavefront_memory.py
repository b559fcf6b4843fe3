"""The wavefront before the mirror, carried from frame to frame.

With x̃ the last estimate moved by the wind, the prior of a frame is centred on ρ·x̃ and has q times the turbulence's
covariance. One Gauss–Newton step from x̃ then costs one evaluation and one solve.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Singles
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..compiled.team import Team
from ..kernels.carrying import blend
from ..kernels.normal import Aim, Normal
from ..model.factor import solver, state_size
from ..model.prior import WavefrontPrior
from .anchor import Anchoring, haste_of
from .flow import Flow
from .weather import Weather

_COHERENCE_PITCHES = 0.3
"""How far the turbulence may move, unexplained, while a frame is still worth remembering."""
_SHORTEST, _LONGEST = 2.0, 30.0
"""Frames of memory. Longer ones gather more of the model's errors than they remove of the noise."""
_LONGEST_GAP = 8
"""Of the usual step between frames. After a longer one, the wavefront has changed more than the memory allows for."""
_MOST_MOVES = 4
"""At the fastest wind, and so about a pitch in all."""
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


class Turbulence(NamedTuple):
    """The disturbance before the mirror, at the lenslets."""

    r0_m: float
    """At the sensor's wavelength. It is infinite for a smooth wavefront."""
    wind_pitches_per_frame: tuple[float, float]
    """Along x and y: the mean of the layers' velocities."""
    churn_pitches_per_frame: float
    """How fast it changes beside that, as when layers cross."""


class Lesson(NamedTuple):
    """What a frame has to teach beyond its own estimate. Its arrays hold until the next frame is loaded."""

    gradient: Singles
    compliance: float
    """The frame alone shows the expected tilts less this times their gradient; with none, the fitted ones."""
    noise_share: float
    anchoring: Anchoring | None = None


class Memory:
    """States are the kernels' vectors, in radians. With `guesses_signs`, it keeps an anchor, as `anchor` explains."""

    def __init__(self, prior: WavefrontPrior, team: Team, guesses_signs: bool) -> None:
        model, size = prior.model, state_size(prior)
        self._prior, self._guesses_signs = prior, guesses_signs
        self._flow, self._variance = Flow(model, size, team), prior.roughness ** (5 / 3)
        self.weather = Weather(prior, self._flow.fastest)
        self._petals = model.flatten(prior.free_modes[0][: model.layout.bench.modes.petals]).astype(np.float32)
        self._step, (self._spare, self._prior_gradient) = solver(prior, team), aligned((2, size))
        self.defocus = model.layout.defocus
        """Of the lenslets, as `Layout.defocus`; the fit follows its changes."""
        self.state, self.expected, self._anchor = aligned(size), aligned(size), aligned(size)
        """The last estimate; and x̃, once `expects` has made it."""
        self._blend, self._anchored = bind(blend, self.expected, self._anchor, later=(0.0,)), True
        self._frame: int | None = None
        self._gap, self._elapsed = 1, 0
        """Frames from the one that it remembers to the present one; zero if that leads nowhere."""
        self.forget()

    def forget(self) -> None:
        """Drop the wavefront and all that was learnt."""
        self.weather.forget()
        self.empty, self._advanced = True, False
        self._lesson: Lesson | None = None
        self.weight, self.kept = 1.0, 0.0
        """q and ρ."""
        self._follow_weather()

    def inherit(self, elder: "Memory") -> None:
        """What another has learnt under the same prior."""
        self.weather.inherit(elder.weather)
        self.weight, self.kept = elder.weight, elder.kept
        self._follow_weather()

    def _follow_weather(self) -> None:
        self._flow.set_wind(self.weather.wind)
        self.haste = haste_of(self.defocus, self.weather.strength * self._variance) if self._guesses_signs else 0.0

    def turbulence(self) -> Turbulence:
        """As learnt so far."""
        weather, layout = self.weather, self._prior.model.layout
        roughness = self._prior.roughness * (weather.strength * layout.bench.sh.spot_scale**2) ** (3 / 5)
        r0_m = layout.pitch_m / roughness if roughness else math.inf
        return Turbulence(r0_m, weather.wind, weather.churn / weather.stride)

    def expects(self, frame: int | None) -> bool:
        """Make `expected` for the frame of that number, by default the next. False if the past does not reach it."""
        self.look_ahead()
        elapsed = 1 if frame is None or self._frame is None else frame - self._frame
        usual, self._frame, self._gap = max(self._gap, self.weather.stride), frame, max(elapsed, 1)
        follows = not self.empty and 0 < elapsed <= _LONGEST_GAP * usual
        self._elapsed = elapsed if follows and (elapsed == 1 or self._carried_on(elapsed - 1)) else 0
        return bool(self._elapsed)

    def _carried_on(self, frames: int) -> bool:
        """Move what is expected over frames that were lost. False if the wind has blown too much of it away."""
        (x, y), flow = self.weather.wind, self._flow
        moves = math.ceil(frames * max(abs(x), abs(y)) / flow.fastest)
        if 0 < moves <= _MOST_MOVES:
            flow.set_wind((x * frames / moves, y * frames / moves))
            for state in (self.expected, self._anchor)[: 1 + self._anchored] * moves:
                self._carry(state, state)
            flow.set_wind((x, y))
        return moves <= _MOST_MOVES

    def disown(self) -> None:
        """What was expected of the present frame has misled, so nothing is to be learnt from their difference."""
        self._elapsed = 0

    def keep(self, residual: Singles, known: Singles, lesson: Lesson) -> None:
        """Remember the present frame's wavefront, less the mirror's."""
        np.subtract(residual, known, out=self.state)
        if not lesson.compliance:  # it was found without the past
            self._anchor[:] = self.state
        if not self._elapsed:
            self.weather.interrupt()
        self.empty, self._advanced, self._lesson = False, False, lesson if self._elapsed else None

    def look_ahead(self) -> None:
        """Learn from the last frame, and carry its wavefront on to the next; unless that has been done."""
        if lesson := self._lesson:
            self._lesson = None
            if lesson.anchoring:
                self._correct_anchor(lesson.anchoring)
            self._learn(lesson)
        if not (self.empty or self._advanced):
            self._advance(self.kept**self.haste)

    def _advance(self, own_share: float) -> None:
        """Only `own_share` of how the estimate differs from its anchor is carried on."""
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

    def corrected(self, normal: Normal, weight: float, gradient: Singles) -> Singles:
        """The state, from the metric's gradient at `expected`. `normal` is for data of that `weight`."""
        aim = Aim(
            self.expected, gradient, weight, self.expected, self._kept_at(weight), self.state, self._prior_gradient
        )
        self._step(aim, normal)
        return self.state

    def _correct_anchor(self, anchoring: Anchoring) -> None:
        normal, weight, openness, start, evaluate = anchoring
        evaluate(gradient := self._spare)
        past, kept = self._anchor, self._kept_at(openness)
        self._step(Aim(start, gradient, weight, past, kept, self._anchor, self._prior_gradient), normal)

    def _kept_at(self, weight: float) -> float:
        """ρ for another q than the memory's own, as in a hurry."""
        return max(0.0, 1 - (1 - self.kept) * weight / self.weight)

    def without_past(self, normal: Normal, gradient: Singles) -> tuple[Singles, Singles]:
        """What this frame alone gives under the whole prior: the state, and the prior's gradient there."""
        self._step(Aim.plain(self.expected, gradient, self._spare, self._prior_gradient), normal)
        return self._spare, self._prior_gradient

    def _learn(self, lesson: Lesson) -> None:
        """Follow the weather, and let the length of the memory follow that and the noise."""
        weather, noise_share = self.weather, lesson.noise_share
        if not weather.note(self.state, self.expected, lesson.gradient, lesson.compliance, self._elapsed):
            return
        self._follow_weather()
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
