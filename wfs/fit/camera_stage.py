"""The last stage of a fit: adding the high-resolution camera to what the lenslets found."""

from typing import NamedTuple

import numpy as np

from ..arrays import Numbers, Singles
from ..bench.detector import CameraSetup
from ..errors import InputError, UnusableFrame
from ..kernels.normal import Normal
from ..terms.whole_pupil import CameraTerm
from .metric import FrameMetric, Metric
from .stepper import Stepper

_MOST_MISFIT, _MOST_UNSETTLED_MISFIT = 0.25, 1.0
"""In rad², after a thorough fit and after a few steps. Beyond it the camera shows some other wavefront."""


class Refined(NamedTuple):
    """Where the stage left the state."""

    normal: Normal
    warning: str = ""
    unsettled_m2: float = 0.0
    """The variance that a fit stopped early still leaves."""


class CameraStage:
    """Sets its term up on the camera's first usable frame."""

    def __init__(self, setup: CameraSetup | None, metric: FrameMetric, stepper: Stepper) -> None:
        self._setup, self._metric, self._stepper = setup, metric, stepper
        self.term: CameraTerm | None = None
        self.loaded = False

    def load(self, frame: Numbers | None) -> str:
        """Take in the camera's frame, if there is one. Returns a warning if it cannot be used."""
        self.loaded = False
        if frame is None or self._setup is None:
            return ""
        try:
            term = self.term or CameraTerm(self._metric.prior.model, self._setup, frame)
            if frame.shape != term.pixels.shape:
                raise InputError(f"the camera's frame has shape {frame.shape}; earlier ones had {term.pixels.shape}")
            term.load(term.pixels.load(frame))
        except UnusableFrame as problem:
            return f"the camera was left out: {problem}"
        self.term, self.loaded = term, True
        return ""

    def refine(self, lenslets: Metric, alone: Normal, unstepped: bool) -> Refined:
        """Step on both metrics. If the camera disagrees, return to where the lenslets `alone` led.

        An `unstepped` state is a warm start, which leaves nowhere to return to.
        """
        camera, stepper, thorough = self.term, self._stepper, self._metric.thorough
        assert camera

        def evaluate(state: Singles, gradient: Singles) -> float:
            return lenslets(state, gradient) + camera.add(state, gradient)

        joint, before = self._metric.with_camera(camera.level.photons), stepper.point.copy()
        steps = self._metric.prior.model.fidelity.steps - 1
        if unstepped:
            stepper.leap(evaluate, joint)
        stepper.refine(evaluate, joint, steps if unstepped else max(1, steps), finely=True)
        if camera.misfit() > (_MOST_MISFIT if thorough else _MOST_UNSETTLED_MISFIT):
            if not unstepped:
                stepper.point[:] = before
            return Refined(joint if unstepped else alone, "the camera's image does not match the lenslets'")
        # A few steps do not settle what only the camera sees, and its misfit tells about how much is left.
        return Refined(joint, "", 0.0 if thorough else camera.misfit() * (camera.wavelength_m / (2 * np.pi)) ** 2)
