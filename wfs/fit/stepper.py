"""Going downhill: where a frame's fit starts, and its steps from there."""

import numpy as np

from ..arrays import Singles
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..compiled.team import Team
from ..kernels.descent import forget, make_descent, plan_step, take_step
from ..kernels.neighbourhoods import start_from_tilts
from ..kernels.normal import Aim, Normal
from ..model.factor import solver, state_size
from ..model.lenslet_channels import FINE
from .metric import FrameMetric, Metric


class Stepper:
    """Holds the state, which is also the next frame's warm start."""

    def __init__(self, metric: FrameMetric, team: Team) -> None:
        self._metric, self._model = metric, metric.prior.model
        model = self._model
        self._lenslets = len(model.layout) * metric.thorough
        self._descent = make_descent(state_size(metric.prior))
        self.point, self._gradient = self._descent.point, self._descent.gradient
        """[2, coefficient]: the state, and the prior's gradient there."""
        self.state = self.point[0]
        self.origin: Singles | None = None
        """A known part of the wavefront, which the state is added to."""
        self.tilts = self.state[model.padded_count : 3 * model.padded_count].reshape(2, -1)
        self._spare, self._spare_gradient = aligned(self.state.shape), aligned(self.state.shape)
        self._cold_start = bind(start_from_tilts, metric.prior.neighbourhoods, self.state, later=(self.tilts, 0.0))
        # A blur hides curvature, so a false one would pass for found.
        self._curved = float(model.layout.bench.source.kind == "point")
        self._plan, self._take = bind(plan_step, self._descent, later=(0.0,)), bind(take_step, self._descent)
        self._solve = solver(metric.prior, team)
        self._from_state = Aim.plain(self.state, self._gradient, *self.point)
        self._from_plan = Aim.plain(aligned(self.state.shape), self._descent.work, *self._descent.direction)

    def whole(self) -> Singles:
        """A copy of the state, with its origin."""
        return self.state.copy() if self.origin is None else self.state + self.origin

    def _at(self) -> Singles:
        return self.state if self.origin is None else self.state + self.origin

    def fit(self, warm: bool, steps: int) -> tuple[Normal, float | None]:
        """Start, and take at most `steps` on the lenslets' own images.

        Also returns the share of the last evaluation's metric that a single step is expected to leave, if known.
        """
        metric = self._metric
        value, warm = self._start(metric.evaluate, warm)
        blind = metric.reconstructor.near_focus and not warm
        first = metric.factored(planar=blind)
        left = 1 + self._solve(self._from_state, first) / (value + 1e-9)
        if steps == 1:
            # Beside shifts, the prediction is of both terms together.
            return first, None if metric.leaning else left
        normal = metric.factored() if blind else first
        self.refine(metric.evaluate, normal, steps - 1)
        return normal, 1.0

    def follow_spots(self) -> None:
        """Move the last frame's tilts as its spots have moved."""
        self.tilts += self._metric.pixels.tilt_changes

    def leap(self, evaluate: Metric, normal: Normal) -> None:
        """One Gauss–Newton step from the state."""
        evaluate(self._at(), self._gradient)
        self._solve(self._from_state, normal)

    def refine(self, evaluate: Metric, normal: Normal, steps: int, finely: bool = False) -> None:
        """Descend from a state whose prior gradient is known, until the metric settles or `steps` are taken.

        What only a camera sees lies in so few modes that it must settle `finely`.
        """
        forget(self._descent)
        tolerance = (FINE if finely else self._model.fidelity).settled * self._lenslets
        for _ in range(steps):
            if self._plan(evaluate(self._at(), self._gradient)):
                self._solve(self._from_plan, normal)
                if self._take() < tolerance:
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
        if self._metric.reconstructor.near_focus:
            # The first step must not guess the signs of even modes.
            self._metric.plane_waves(self.state)
            evaluate = self._metric.evaluate_planar
        else:
            # A mirror's own curvature does not follow from its tilts.
            self._cold_start(self._metric.spot_tilts(), self._curved if self.origin is None else 0.0)
        cold_value = evaluate(self.state, self._gradient)
        if self.origin is not None:
            self.state -= self.origin
        if warm_value < cold_value:
            self.state[:], self._gradient[:] = self._spare, self._spare_gradient
        return min(warm_value, cold_value), warm_value < cold_value
