"""The sensor's part of a loop's error budget."""

from concurrent.futures import Future
from functools import lru_cache

from ..background.workshop import workshop
from ..kernels.normal import Normal
from ..memory.wavefront_memory import Turbulence
from ..model.loop_modes import LoopModes
from ..model.mirror_matrices import MirrorModel
from ..reconstructor.reconstructor import Reconstructor
from ..reconstructor.system_model import SystemModel
from .estimator import Estimator
from .slow_work import on_model


@lru_cache(maxsize=1)
def _loop_modes(model: SystemModel) -> LoopModes:
    bench = model.task.sensor.bench
    return LoopModes.of(bench, MirrorModel.of(bench))


def _budget(
    reconstructor: Reconstructor, turbulence: Turbulence, normal: Normal, inflation: float
) -> dict[str, object]:
    loop = _loop_modes(reconstructor.model)
    strength = (reconstructor.model.task.sensor.bench.pupil.diameter_m / turbulence.r0_m) ** (5 / 3)
    return turbulence._asdict() | {
        "fitting_rad2": loop.fitting_rad2 * strength,
        "noise_rad2": inflation**2 * reconstructor.readout.variance_of(normal, loop.from_published),
    }


def order_budget(estimator: Estimator) -> Future[dict[str, object]] | None:
    """The turbulence, what the mirror cannot make of it, and what the last estimate misses of the rest.

    None unless that was a valid one of a loop.
    """
    history, turbulence = estimator._supervisor.history, estimator.turbulence
    if not (history and history.last and turbulence):
        return None
    model, last = history.reconstructor.model, history.last
    return workshop().order(on_model, _budget, model, turbulence, last.normal, last.whole_inflation)
