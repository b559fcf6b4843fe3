"""The fit of the spots' whole images, as far as they are trusted. It alone changes that trust."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Numbers, Singles
from ..compiled.simd import aligned
from ..memory.anchor import Anchoring, boldness_of
from ..memory.wavefront_memory import Lesson, Memory
from ..model.factor import state_size
from ..reconstructor.reconstructor import PixelReconstructor
from ..reconstructor.weighing import NO_TRUST
from ..terms.point import Misfits
from ..terms.spot_finder import Spots
from .camera_stage import CameraStage
from .fitted import Fitted
from .metric import FrameMetric, Metric
from .normals import Normals
from .outliers import MISFIT_RATE, Outliers
from .search import search
from .stepper import Stepper
from .strength import Strength
from .trust import Trust

_WARM_CHANGE, _UNRELATED_CHANGE = 0.3, 10.0
"""Of the spots' tilts, in rad² at pitch = r0. Below the first, a warm start is worth trying. The second is five times
what independent turbulence gives: the frame is of something else, and what the last ones revealed does not hold."""
_GATHERED = 1.6
"""A remembered wavefront may have so many times the detail that one frame determines."""
_UNSTEPPED = 2.0
"""A misfit is seen before the frame's step, when it is this much larger than after, and far less even."""
_MOST_FITS = 8
"""Of one frame. Each but the first follows from a change of the focus, the prior, the outliers or the trust."""


class Miss(NamedTuple):
    """How a frame differs from what was expected of it."""

    lenslets: Misfits
    misfit: float
    """What a step is expected to leave, in turbulence of the described strength."""


class PixelFit:
    """For each frame: `load`; in a loop `miss`, `accepts` and `corrected`; otherwise, or if that fails, `cold`."""

    def __init__(self, reconstructor: PixelReconstructor, normals: Normals) -> None:
        self.prior, self._normals, self._judge = reconstructor.prior, normals, reconstructor.judge
        self.metric = metric = FrameMetric(reconstructor, normals)
        self.shifts, self.stepper = metric.shifts, Stepper(metric, reconstructor.team)
        self.camera = CameraStage(reconstructor.model.task.sensor.camera, metric, self.stepper)
        self._trust, self._outliers = Trust(not metric.thorough), Outliers(self._judge, not metric.thorough)
        self._strength, self._variance = Strength(self.prior), self.prior.roughness ** (5 / 3)
        self._warm, self._change, self._left_out = False, 0.0, ""
        self._residual, self._gradient, self._plane, self._anchor_start = aligned((4, state_size(self.prior)))

    @property
    def level(self) -> object:
        """Of the last frame's flux."""
        return self.metric.pixels.level

    def interrupt(self) -> None:
        """The next frame does not follow from the last."""
        self._warm = False
        self.metric.look_again()

    def inherit(self, elder: "PixelFit") -> None:
        """What must outlast a change of conditions."""
        self.metric.pixels.inherit(elder.metric.pixels)
        self.shifts.inherit(elder.shifts)
        self._trust = copy(elder._trust)

    def hide(self, hidden: Bools) -> None:
        """Fit without the lenslets that are true in `hidden`, from now on. Meanwhile the rest keep their weights."""
        self._outliers.hide(hidden)
        self._warm = False

    def load(self, spots: Spots, camera_frame: Numbers | None) -> None:
        """Take in a frame."""
        self._spots, self._left_out = spots, self.camera.load(camera_frame)
        self._change = self.metric.pixels.load(spots)
        if not self._outliers.hiding:
            self._trust.begin(self.metric.first_trust())
            self._outliers.begin()

    def miss(self, memory: Memory, known: Singles) -> Miss | None:
        """Compare the frame with the expected wavefront plus the mirror's. None if the trust has changed."""
        metric, outliers, was_linear = self.metric, self._outliers, self.metric.linear
        metric.weigh(self._spots, self._trust.value, outliers.unheard)
        if metric.linear != was_linear:
            return None
        metric.evaluate(np.add(memory.expected, known, out=self._residual), self._gradient)
        lenslets = metric.misfits(outliers.misfits, MISFIT_RATE, 1.0, self._residual if metric.linear else None)
        return Miss(lenslets, lenslets.mean / (_UNSTEPPED * max(memory.weather.strength, 1)))

    def accepts(self, miss: Miss, memory: Memory, known: Singles) -> bool:
        """Whether the past leads to this frame, and was not trusted too far. If it was, the trust falls."""
        metric, trust, seen = self.metric, self._trust, miss.lenslets
        if miss.misfit > self._judge.most_misfit and not metric.linear:
            return False
        if not trust.due:
            return True
        lenslets, before = Misfits(seen.mean, seen.worst, seen.scatter + _UNSTEPPED * seen.mean), trust.value
        if self._outliers.pardons(lenslets) or self._outliers.found(lenslets):
            return False
        if not metric.linear and metric.focus.follows(memory.expected, creeping=True):
            return False
        memory.defocus = metric.focus.defocus
        self._judge_trust(self._residual, known, miss.misfit, 0.0 if metric.linear else self._strain_of(memory), None)
        if trust.surprised:
            memory.disown()
        return trust.value >= before

    def _strain_of(self, memory: Memory) -> float:
        """Of what this frame alone would give."""
        alone = self.metric.factored()
        state, prior_gradient = memory.without_past(alone, self._gradient)
        roughness = self._judge.roughness(
            float(state @ prior_gradient) / (_GATHERED * alone.freedom), self.metric.mean_share
        )
        tilts = state[self.prior.model.padded_count :][: self.stepper.tilts.size].reshape(2, -1)
        return self._judge.strain(roughness, self.prior.excess_turbulence(tilts))

    def corrected(self, miss: Miss, memory: Memory, known: Singles) -> tuple[Fitted, Lesson]:
        """One Gauss–Newton step from what was expected."""
        metric, anchoring = self.metric, self._anchoring(memory, known) if memory.haste else None
        state = memory.corrected(*metric.for_memory(False, memory.weight), self._gradient)
        fitted = Fitted(state + known, alone := metric.factored(), miss.lenslets.mean)
        metric.follow_scene(fitted.state)
        if self.camera.loaded:
            # Its prior is centred on what the lenslets gave.
            self.stepper.origin, self.stepper.point[:] = fitted.state, 0
            fitted.normal, fitted.warning, fitted.unsettled_m2 = self.camera.refine(metric.evaluate, alone, False)
            fitted.state = self.stepper.whole()
        lesson = Lesson(self._gradient, 1 / alone.tilt_stiffness, metric.pixels.noise_share, anchoring)
        return self._finished(fitted, alone=False), lesson

    def _anchoring(self, memory: Memory, known: Singles) -> Anchoring:
        metric, boldness, start = self.metric, 1.0, self._anchor_start
        evaluate: Callable[[Singles], object]
        if metric.of_plane_waves:
            np.subtract(metric.plane_waves(self._plane), known, out=start)
            boldness, evaluate = boldness_of(metric.pixels.noise_share), partial(metric.evaluate_planar, self._plane)
        else:
            start[:] = memory.expected
            metric.odd_part(self._residual, self._gradient, self._plane)
            evaluate = partial(np.positive, self._plane)
        normal, weight = metric.for_memory(True, boldness * memory.weight)
        return Anchoring(normal, weight, weight / boldness, start, evaluate)

    def cold(self, known: Singles | None) -> tuple[Fitted, Lesson]:
        """Fit without the past, and again while that changes the weights. The prior does not cover what is `known`."""
        metric, strength, alone = self.metric, self._strength, known is None
        if not self._outliers.hiding and (
            metric.thorough or (alone and self._change > _UNRELATED_CHANGE * self._variance)
        ):
            self._forget()
        if alone and not self._outliers.hiding:
            strength.see_tilts(metric.pixels.spot_tilts, self._spots.flux, metric.pixels.noise_share)
        self.stepper.origin = known
        warm = alone and self._warm and self._change < _WARM_CHANGE * self._variance
        for left in reversed(range(_MOST_FITS)):
            metric.weigh(self._spots, self._trust.value, self._outliers.unheard, strength.weight if alone else 1.0)
            fitted, lenslets, array = self._searched(warm)
            if self._outliers.hiding or not (left and self._revised(fitted, lenslets, array)):
                break
            if warm := self._normals.hurried:
                # This frame gets centroids, which take one step and need no judging.
                metric.weigh(self._spots, NO_TRUST, self._outliers.unheard)
                fitted = self._searched(warm=False)[0]
                break
        fitted.state = self.stepper.whole()
        # A wind that is too strong to follow until it is known can still be learnt.
        return self._finished(fitted, alone), Lesson(self._gradient, 0.0, metric.pixels.noise_share)

    def _forget(self) -> None:
        for learnt in (self._trust, self._outliers, self._strength, self.metric.focus):
            learnt.forget()
        self._trust.begin(self.metric.first_trust())

    def _searched(self, warm: bool) -> tuple[Fitted, Misfits, Metric | None]:
        """One fit; the lenslets' misfits; and the whole array's pixels, if they were fitted."""
        metric, stepper = self.metric, self.stepper
        fitted, left, array = search(metric, stepper, self.camera, self._spots, warm)
        unseen = stepper.whole() if left is None or metric.linear else None
        rate = 1.0 if metric.thorough else MISFIT_RATE
        lenslets = metric.misfits(self._outliers.misfits, rate, 1.0 if left is None else left, unseen)
        fitted.misfit = array.misfit() if array else lenslets.mean
        return fitted, lenslets, array.evaluate if array else None

    def _revised(self, fitted: Fitted, lenslets: Misfits, array: Metric | None) -> bool:
        """Learn from a cold fit. True if it must be done again."""
        metric, stepper, before = self.metric, self.stepper, self._trust.value
        if self._outliers.found(lenslets):
            # What they cost the trust was not the model's fault.
            self._trust.forget()
            self._trust.begin(metric.first_trust())
            return True
        explained = fitted.misfit < self._judge.most_misfit
        if not (self._trust.due or not (explained or metric.linear)):
            return False
        if explained and not metric.linear and metric.focus.follows(stepper.state, creeping=False):
            return True
        chi2 = float(stepper.point[0] @ stepper.point[1]) / fitted.normal.freedom
        roughness = 0.0 if metric.linear else self._judge.roughness(chi2, metric.mean_share)
        stiff = self._strength.see_fit(roughness) and stepper.origin is None
        strain = self._judge.strain(roughness, self.prior.excess_turbulence(stepper.tilts))
        self._judge_trust(stepper.whole(), stepper.origin, fitted.misfit, strain, array)
        return self._trust.value < before or (not self._normals.hurried and (stiff or self._trust.value > before))

    def _judge_trust(
        self, state: Singles, known: Singles | None, misfit: float, strain: float, array: Metric | None
    ) -> None:
        found, unexplained = self.metric.predictions(self._spots, state, known, array), misfit > self._judge.most_misfit
        if unexplained or (strain > 1 and not found):
            self._trust.withdraw(wholly=unexplained)
        if found:
            self._trust.judge(found, known is not None, strain)
        if self._trust.value == NO_TRUST:
            self.metric.focus.forget()

    def _finished(self, fitted: Fitted, alone: bool) -> Fitted:
        """With its errors, its trust and its warning. A frame `alone` has no mirror."""
        metric, trust = self.metric, self._trust
        metric.check_shifts(fitted.state)
        fine = self._strength.fine * self._judge.shared_errors if alone else 0.0
        usual = self._strength.share if alone else 1.0
        fitted.inflation = max(metric.weighing.weight * trust.variance_ratio(usual), fine) ** 0.5
        metric.pixels.finish(fitted.state, metric.leaning)
        warning = self._left_out or fitted.warning
        self._warm, fitted.weighing = not warning, metric.weighing
        fitted.warning = warning or trust.warning or self._outliers.warning or metric.focus.warning
        if fitted.warning and metric.linear and "centroids" not in fitted.warning:
            fitted.warning += "; centroids were used"
        fitted.trust, fitted.surprised = metric.mean_share, trust.surprised
        return fitted
