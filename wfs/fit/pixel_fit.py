"""The fit of the spots' whole images, as far as they are trusted. It alone changes that trust."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Numbers, Singles
from ..bench.local_basis import even_modes
from ..compiled.compiling import bind
from ..compiled.simd import aligned
from ..kernels.carrying import part_even
from ..memory.wavefront_memory import Lesson, Memory
from ..model.factor import state_size
from ..reconstructor.judge import LAST_RUNG, Evidence
from ..reconstructor.reconstructor import PixelReconstructor
from ..terms.point import Misfits
from ..terms.spot_finder import Spots
from .camera_stage import CameraStage
from .fitted import Fitted
from .metric import FrameMetric
from .normals import Normals
from .search import search
from .stepper import Stepper
from .trust import MISFIT_RATE, Trust

_WARM_CHANGE, _UNRELATED_CHANGE = 0.3, 10.0
"""Of the spots' tilts, in rad² at pitch = r0. Below the first, a warm start is worth trying. The second is five times
what independent turbulence gives: the frame is of something else, and what the last ones revealed does not hold."""
_GATHERED = 1.6
"""A remembered wavefront may have so many times the detail that one frame determines, if its signs are sure."""
_UNSTEPPED = 2.0
"""A misfit is seen before the frame's step, when it is this much larger than after, and far less even."""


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
        self._trust, self._variance = Trust(self._judge, not metric.thorough), self.prior.roughness ** (5 / 3)
        self._warm, self._change, self._left_out = False, 0.0, ""
        model = self.prior.model
        even, self._residual, self._gradient = aligned((3, state_size(self.prior)))
        self._of_shifts, self._odd, self._heard = aligned((3, len(even)))
        model.unflatten(even)[:, even_modes(model.basis.degree)] = 1
        self._part_even = bind(part_even, even, self._gradient, self._of_shifts, later=(0.0, even, even))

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

    def hide(self, hidden: Bools) -> None:
        """Fit without the lenslets that are true in `hidden`, from now on."""
        self._trust.hide(hidden)
        self._warm = False

    def load(self, spots: Spots, camera_frame: Numbers | None) -> None:
        """Take in a frame."""
        self._spots, self._left_out = spots, self.camera.load(camera_frame)
        self._change = self.metric.pixels.load(spots.finder, spots.flux)
        self._trust.begin(idle=self.metric.standing_in)

    def miss(self, memory: Memory, known: Singles) -> Miss | None:
        """Compare the frame with the expected wavefront plus the mirror's. None if more trust is due for a trial."""
        metric, trust = self.metric, self._trust
        if trust.raised:
            return None
        metric.weigh(self._spots, trust.rung, trust.unheard)
        metric.evaluate(np.add(memory.expected, known, out=self._residual), self._gradient)
        lenslets = metric.misfits(trust.misfits, MISFIT_RATE, 1.0, self._residual if metric.linear else None)
        return Miss(lenslets, lenslets.mean / (_UNSTEPPED * max(memory.weather.strength, 1)))

    def accepts(self, miss: Miss, memory: Memory) -> bool:
        """Whether the past leads to this frame, and was not trusted too far. If it was, the trust falls."""
        metric, trust = self.metric, self._trust
        if miss.misfit > self._judge.most_misfit and not metric.linear:
            return False
        if trust.judgement_due() and not metric.standing_in:
            seen, alone = miss.lenslets, metric.factored()
            lenslets = Misfits(seen.mean, seen.worst, seen.scatter + _UNSTEPPED * seen.mean)
            if trust.pardons(lenslets):
                return False
            point = memory.without_past(alone, self._gradient)
            freedom = _GATHERED ** (1 - memory.signs.doubt) * alone.freedom
            evidence = Evidence(point, memory.tilts(point[0]), freedom, metric.mean_share, miss.misfit, lenslets)
            if trust.is_shocked(evidence):
                memory.disown()
                return False
            if trust.lowered(evidence):
                return False
        deaf = not memory.signs.heard(trust.has_failed)
        return not (deaf and not metric.linear and trust.lowered_by_creep(miss.misfit))

    def corrected(self, miss: Miss, memory: Memory, known: Singles) -> tuple[Fitted, Lesson]:
        """One Gauss–Newton step from what was expected."""
        metric, gradient, anchoring = self.metric, self._gradient, None
        alone, heard = metric.factored(), memory.signs.heard(self._trust.has_failed)
        if memory.signs.haste:
            self._of_shifts.fill(0)
            if metric.leaning:  # the shifts know their signs
                metric.shifts.add(self._residual, self._of_shifts)
            self._part_even(heard, self._odd, self._heard)
            gradient, anchoring = self._heard, (*metric.for_memory(0.0, memory.weight), self._odd)
        state = memory.corrected(*metric.for_memory(heard, memory.weight), gradient)
        fitted = Fitted(state + known, alone, miss.lenslets.mean)
        metric.follow_scene(fitted.state)
        if self.camera.loaded:
            # Its prior is centred on what the lenslets gave.
            self.stepper.origin, self.stepper.point[:] = fitted.state, 0
            fitted.normal, fitted.warning, fitted.unsettled_m2 = self.camera.refine(metric.evaluate, alone, False)
            fitted.state = self.stepper.whole()
        lesson = Lesson(self._gradient, 1 / alone.tilt_stiffness, metric.pixels.noise_share, anchoring)
        return self._finished(fitted), lesson

    def cold(self, known: Singles | None) -> tuple[Fitted, Lesson]:
        """Fit without the past, and again while the trust falls. `known` is a part that the prior does not cover."""
        metric, trust, alone = self.metric, self._trust, known is None
        if alone and self._change > _UNRELATED_CHANGE * self._variance:
            trust.forget()
        self.stepper.origin = known
        warm = alone and self._warm and self._change < _WARM_CHANGE * self._variance
        fitted, evidence = self._searched(trust.rung, warm)
        while not metric.standing_in and trust.lowered(evidence):
            # In a hurry this frame gets centroids, which take one step and need no judging.
            fitted, evidence = self._searched(LAST_RUNG if self._normals.hurried else trust.rung, warm=False)
            if self._normals.hurried:
                break
        fitted.state = self.stepper.whole()
        # A wind that is too strong to follow until it is known can still be learnt.
        return self._finished(fitted), Lesson(self._gradient, 0.0, metric.pixels.noise_share)

    def _searched(self, rung: int, warm: bool) -> tuple[Fitted, Evidence]:
        """One fit, and what it shows of the trust."""
        metric, stepper = self.metric, self.stepper
        metric.weigh(self._spots, rung, self._trust.unheard)
        fitted, left, array_misfit = search(metric, stepper, self.camera, self._spots, warm)
        unseen = stepper.whole() if left is None or metric.linear else None
        rate = 1.0 if metric.thorough else MISFIT_RATE
        lenslets = metric.misfits(self._trust.misfits, rate, 1.0 if left is None else left, unseen)
        fitted.misfit = misfit = lenslets.mean if array_misfit is None else array_misfit
        return fitted, Evidence(
            stepper.point, stepper.tilts, fitted.normal.freedom, metric.mean_share, misfit, lenslets
        )

    def _finished(self, fitted: Fitted) -> Fitted:
        """With its errors, its trust and its warning."""
        metric, trust = self.metric, self._trust
        fitted.inflation = max(trust.inflation(metric.pixels.noise_share), metric.inflation_of_shifts(fitted.state))
        metric.pixels.finish(fitted.state, metric.leaning)
        warning = self._left_out or fitted.warning
        self._warm = not warning
        fitted.warning, fitted.trust, fitted.surprised = warning or trust.warning, metric.mean_share, trust.surprised
        return fitted
