"""The real-time fit: the constrained problem for one frame, in stages."""

from ..arrays import Bools, Numbers, Singles
from ..bench.detector import CameraSetup
from ..kernels.normal import Normal
from ..model.prior import WavefrontPrior
from ..survey.conditions import Conditions
from ..terms.spot_finder import FlatSpots, Spots
from .camera_stage import CameraStage
from .estimate import Fitted
from .metric import STAGE_STEPS, FrameMetric
from .normals import Means
from .stepper import Stepper
from .trust import Evidence

_WARM_CHANGE = 0.3
"""A warm start is worth trying if the tilts changed by less than this many rad² at pitch = r0."""
MISFIT_RATE = 0.1
"""In real time, a lenslet must stand out for about ten frames before it loses its trust."""


class LecFit:
    """Fits the lenslets, then the whole array if its light interferes, then the camera; again if trust falls."""

    def __init__(
        self, prior: WavefrontPrior, conditions: Conditions, flat: FlatSpots, camera: CameraSetup | None, means: Means
    ) -> None:
        self.prior, self.metric = prior, FrameMetric(prior, conditions, flat, means)
        self.shifts, self.stepper = self.metric.shifts, Stepper(self.metric, means.team)
        self.camera = CameraStage(camera, self.metric, self.stepper)
        self._warm, self._warm_change = False, _WARM_CHANGE * prior.roughness ** (5 / 3)
        self._near_last, self._chores = False, means.chores

    def prepare(self, every_flux: bool) -> None:
        """Do now what a running loop would otherwise stall on."""
        self.metric.prepare(every_flux)

    def reset(self) -> None:
        """Start the next frame cold."""
        self._warm = False
        self.metric.look_again()

    def forget(self) -> None:
        """Trust the model afresh."""
        self.metric.trust.forget()
        self.metric.look_again()

    def hide(self, hidden: Bools) -> None:
        """Fit without the lenslets that are true in `hidden`, from now on."""
        self.metric.trust.hide(hidden)
        self._warm = False

    def run(self, spots: Spots, camera_frame: Numbers | None = None) -> Fitted:
        """The wavefront that made the spots."""
        left_out = self.load(spots, camera_frame)
        return self.finished(self.search(spots), left_out)

    def load(self, spots: Spots, camera_frame: Numbers | None) -> str:
        """Take in a frame. Returns a warning if the camera's cannot be used."""
        left_out = self.camera.load(camera_frame)
        change = self.metric.pixels.load(spots.finder, spots.flux)
        self._near_last, self._warm = self._warm and change < self._warm_change, False
        self.metric.trust.begin(idle=self.metric.standing_in)
        return left_out

    def search(self, spots: Spots, known: Singles | None = None) -> Fitted:
        """Fit the loaded frame. `known` is a part of its wavefront that the prior does not cover."""
        self.stepper.origin = known
        fitted, evidence = self._attempt(spots, self._near_last and known is None)
        while not self.metric.standing_in and self.metric.trust.lowered(evidence):
            # In a hurry this frame gets centroids, which take one step and need no judging.
            fitted, evidence = self._attempt(spots, warm=False, distrustful=self._chores.hurried)
            if self._chores.hurried:
                break
        fitted.state = self.stepper.whole()
        return fitted

    def with_camera(self, fitted: Fitted, alone: Normal) -> Fitted:
        """Step on with the loaded camera, under a prior that is centred on what the lenslets gave."""
        self.stepper.origin, self.stepper.point[:] = fitted.state, 0
        fitted.normal, fitted.warning, fitted.unsettled_m2 = self.camera.refine(self.metric.evaluate, alone, False)
        fitted.state = self.stepper.whole()
        return fitted

    def finished(self, fitted: Fitted, left_out: str) -> Fitted:
        """With its errors, its trust and its warning."""
        metric, trust = self.metric, self.metric.trust
        fitted.inflation = metric.inflation(fitted.state)
        metric.pixels.finish(fitted.state, metric.leaning)
        warning = left_out or fitted.warning
        self._warm = not warning
        fitted.warning, fitted.trust, fitted.surprised = warning or trust.warning, metric.mean_share, trust.surprised
        return fitted

    def _attempt(self, spots: Spots, warm: bool, distrustful: bool = False) -> tuple[Fitted, Evidence]:
        """One fit under the present trust, and what it shows of that trust."""
        metric, stepper, camera = self.metric, self.stepper, self.camera
        metric.weigh(spots, distrustful)
        evaluate, steps, array = metric.evaluate, self.prior.model.fidelity.steps, None
        # What only the camera sees would be lost in a step without it.
        joint_from_start = warm and camera.loaded and not metric.thorough
        left: float | None
        if joint_from_start:
            normal, left = metric.factored(), 1.0
            stepper.follow_spots()
        elif camera.loaded or metric.interfering:
            normal, left = stepper.fit(warm, STAGE_STEPS if metric.thorough else 1)
        else:
            normal, left = stepper.fit(warm, 1 if metric.linear else steps)
        if metric.interfering:
            # The whole array is far from linear, so it takes over once the lenslets have come close.
            array, evaluate = metric.of_whole_array(spots, stepper.state)
            stepper.refine(evaluate, normal, steps // 2)
        warning, unsettled_m2 = "", 0.0
        if camera.loaded:
            (normal, warning, unsettled_m2), left = camera.refine(evaluate, normal, joint_from_start), 1.0
        unseen = stepper.whole() if left is None or metric.linear else None
        misfits = metric.misfits(1.0 if metric.thorough else MISFIT_RATE, 1.0 if left is None else left, unseen)
        misfit = array.misfit() if array else misfits.mean
        fitted = Fitted(stepper.state, normal, misfit, warning, unsettled_m2=unsettled_m2)
        return fitted, Evidence(stepper.point, stepper.tilts, normal.freedom, metric.mean_share, misfit, misfits)
