"""Going downhill: where a frame's fit starts, and its steps from there."""

import numpy as np

from ..arrays import Singles
from ..bench.local_basis import even_modes
from ..kernels.descent import first_step, forget, make_descent, next_step, start_from_tilts
from ..kernels.normal import Normal, example_normal
from ..kernels.simd import aligned, bind
from ..model.factor import state_size
from .metric import FrameMetric, Metric
from .normals import Factored

_SETTLED = 2e-3
"""A thorough fit ends when half the χ² would fall by less than this for each lenslet."""


class Stepper:
    """Holds the state, which is also the next frame's warm start."""

    def __init__(self, metric: FrameMetric) -> None:
        self._metric, self._model = metric, metric.prior.model
        model = self._model
        self.tolerance = _SETTLED * len(model.layout) if metric.thorough else 0.0
        self._descent = make_descent(state_size(metric.prior))
        self.point, self._gradient = self._descent.point, self._descent.gradient
        """[2, coefficient]: the state, and the prior's gradient there."""
        self.state = self.point[0]
        self.origin: Singles | None = None
        """A known part of the wavefront, which the state is added to."""
        self.tilts = self.state[model.padded_count : 3 * model.padded_count].reshape(2, -1)
        self._spare, self._spare_gradient = aligned(self.state.shape), aligned(self.state.shape)
        self._cold_start = bind(start_from_tilts, self._descent, metric.pixels.spot_tilts)
        self._first_step = bind(first_step, self._descent, later=(example_normal(),))
        self._next_step = bind(next_step, self._descent, later=(example_normal(), 0.0))
        self._even = even_modes(model.basis.degree)
        self._gradient_by_mode = model.unflatten(self._gradient).T

    def whole(self) -> Singles:
        """A copy of the state, with its origin."""
        return self.state.copy() if self.origin is None else self.state + self.origin

    def _at(self) -> Singles:
        return self.state if self.origin is None else self.state + self.origin

    def fit(self, warm: bool, steps: int) -> tuple[Factored, float]:
        """Start, and take at most `steps` on the lenslets' own images.

        Also returns the share of the last evaluation's metric that a single step is expected to leave.
        """
        metric = self._metric
        value, warm = self._start(metric.evaluate, warm)
        blind = metric.near_focus and not warm
        first = metric.factored(even=0.0 if blind else 1.0)
        if blind:
            self._hide_even_modes()
        left = 1 + self._first_step(first.normal) / (value + 1e-9)
        if steps == 1 and metric.leaning:
            # The prediction is of both terms together.
            metric.pixels.evaluate(self._at(), self._spare_gradient)
        if steps == 1:
            return first, 1.0 if metric.leaning else left
        factored = metric.factored() if blind else first
        self.descend(metric.evaluate, factored.normal, steps - 1)
        return factored, 1.0

    def follow_spots(self) -> None:
        """Move the last frame's tilts as its spots have moved."""
        self.tilts += self._metric.pixels.tilt_changes

    def leap(self, evaluate: Metric, normal: Normal) -> None:
        """One Gauss–Newton step from the state."""
        evaluate(self._at(), self._gradient)
        self._first_step(normal)

    def refine(self, evaluate: Metric, normal: Normal, steps: int) -> None:
        """Descend on another metric than that of the steps before."""
        forget(self._descent)
        self.descend(evaluate, normal, steps)

    def descend(self, evaluate: Metric, normal: Normal, steps: int) -> None:
        """Step on until the metric settles, or `steps` are taken."""
        step, gradient, tolerance = self._next_step, self._gradient, self.tolerance
        for _ in range(steps):
            if step(normal, evaluate(self._at(), gradient)) < tolerance:
                break

    def _start(self, evaluate: Metric, warm: bool) -> tuple[float, bool]:
        """Put the better start in the state and its gradient beside it. Returns its metric, and if it is warm."""
        warm_value, model = np.inf, self._model
        if warm:
            self.follow_spots()
            warm_value = evaluate(self.state, self._gradient)
            if model.fidelity.steps == 1:
                return warm_value, True
            self._spare[:], self._spare_gradient[:] = self.state, self._gradient
        self._cold_start()
        if self._metric.leaning:
            self.tilts[:, : len(model.layout)] = model.tilt_per_px @ self._metric.shifts.shifts_px
        cold_value = evaluate(self.state, self._gradient)
        if self.origin is not None:
            self.state -= self.origin
        if warm_value < cold_value:
            self.state[:], self._gradient[:] = self._spare, self._spare_gradient
        return min(warm_value, cold_value), warm_value < cold_value

    def _hide_even_modes(self) -> None:
        self._gradient_by_mode[self._even] = 0
        if self._metric.leaning:
            # The shifts know their signs.
            self._spare_gradient.fill(0)
            self._metric.shifts.add(self._at(), self._spare_gradient)
            self._gradient_by_mode[self._even] = self._model.unflatten(self._spare_gradient).T[self._even]
