"""A fit with no past: from the spots' places, in stages, under the weights that the metric has."""

from ..reconstructor.reconstructor import STAGE_STEPS
from ..terms.array import ArrayTerm
from ..terms.spot_finder import Spots
from .camera_stage import CameraStage
from .fitted import Fitted
from .metric import FrameMetric
from .stepper import Stepper


def search(
    metric: FrameMetric, stepper: Stepper, camera: CameraStage, spots: Spots, warm: bool
) -> tuple[Fitted, float | None, ArrayTerm | None]:
    """Fit the lenslets, then the whole array if its light interferes, then the camera.

    Also returns the share of the last evaluation's metric that is left, if known; and the whole array's term.
    """
    evaluate, steps, array = metric.evaluate, metric.prior.model.fidelity.steps, None
    interfering = metric.reconstructor.interfering
    # What only the camera sees would be lost in a step without it.
    joint_from_start = warm and camera.loaded and not metric.thorough
    left: float | None
    if joint_from_start:
        normal, left = metric.factored(), 1.0
        stepper.follow_spots()
    elif camera.loaded or interfering:
        normal, left = stepper.fit(warm, STAGE_STEPS if metric.thorough else 1)
    else:
        normal, left = stepper.fit(warm, 1 if metric.linear else steps)
    if interfering:
        # The whole array is far from linear, so it takes over once the lenslets have come close.
        array, evaluate = metric.of_whole_array(spots, stepper.state)
        stepper.refine(evaluate, normal, steps // 2)
    warning, unsettled_m2 = "", 0.0
    if camera.loaded:
        (normal, warning, unsettled_m2), left = camera.refine(evaluate, normal, joint_from_start), 1.0
    return Fitted(stepper.state, normal, 0.0, warning, unsettled_m2=unsettled_m2), left, array
