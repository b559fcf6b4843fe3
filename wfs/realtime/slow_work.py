"""What a supervisor orders. Each is a function of its arguments alone, and so may run in either process."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Numbers
from ..reconstructor.reconstructor import Reconstructor, reconstructor_of
from ..reconstructor.system_model import SystemModel
from ..reconstructor.weighing import Factored, Weighing
from ..survey.conditions import Conditions, nominal_layout, survey
from ..survey.sensor import Sensor
from .history import History, Shot
from .step import Report, Status, sense

_Result = TypeVar("_Result")
_REHEARSAL_PEAK_E = 2000
"""Bright enough to be fitted, and below any saturation."""
_LESS_MISFIT, _MORE_TRUST = 0.7, 1.5
"""New conditions must do this much better, or noise would have them swap back and forth."""
_MISFIT_BY_CHANCE = 0.005
"""In rad². A loop's misfit is seen before its step, and so exceeds that of a cold fit by about this much."""
_remembered = lru_cache(maxsize=3)(reconstructor_of)
"""In the workshop: for frames with the mirror and without, and for a candidate."""


def on_model(work: Callable[..., _Result], model: SystemModel, *arguments: Any) -> _Result:
    """For the workshop: `work(reconstructor, ...)`, on a reconstructor of its own."""
    return work(_remembered(model), *arguments)


def surveyed(sensor: Sensor, frame: Numbers) -> Conditions:
    """Those that a frame shows."""
    nominal = nominal_layout(sensor.bench, sensor.reference, (frame.shape[0], frame.shape[1]))
    return survey(nominal, sensor.reference, sensor.response, frame)


def factored(reconstructor: Reconstructor, weighing: Weighing) -> Factored:
    """For frames that have missed it."""
    return reconstructor.factor(weighing)


class Standing(NamedTuple):
    """How well a frame did."""

    status: Status
    misfit: float = np.nan
    trust: float = 0.0

    @classmethod
    def of(cls, report: Report) -> "Standing":
        """Without the estimate, which would bring its whole reconstructor along."""
        return cls(report.status, report.estimate.misfit, report.estimate.trust)

    @property
    def valid(self) -> bool:
        """Whether it had an estimate."""
        return self.status not in (Status.UNUSABLE, Status.REFUSED)

    def beats(self, other: "Standing") -> bool:
        """Whether it is worth a change of conditions."""
        relieved = self.status is Status.CALM and other.status is not Status.CALM
        better = self.misfit + _MISFIT_BY_CHANCE < _LESS_MISFIT * other.misfit or self.trust > _MORE_TRUST * other.trust
        return self.valid and (relieved or better or not other.valid)


class Candidate(NamedTuple):
    """New conditions, tried on one frame."""

    history: History
    report: Report


def tried(
    reconstructor: Reconstructor,
    conditions: Conditions,
    shot: Shot,
    rival: Standing | None,
    for_hurry: bool,
    elder: History | None = None,
) -> Candidate | None:
    """A new history that begins with the frame; None if that does not beat its `rival`. The `elder` is only read."""
    history = History(reconstructor, conditions)
    if elder:
        history.inherit(elder)
    report = sense(history, shot)
    if rival and not Standing.of(report).beats(rival):
        return None
    if for_hurry:
        history.prepare(every_flux=False)
    return Candidate(history, report)


def rehearse(history: History) -> None:
    """Run every kernel on a frame that is drawn from the model, and factor for every flux."""
    response, reconstructor = history.pixels.response, history.reconstructor
    assert response.gain_e_per_adu and response.offset_adu is not None
    flat, influences = reconstructor.flat.frame.image, reconstructor.model.influences
    counts = (
        flat * (_REHEARSAL_PEAK_E / flat.max()) * response.sensitivity / response.gain_e_per_adu + response.offset_adu
    )
    shot = Shot(counts.astype(np.float32), None, None if influences is None else np.zeros(len(influences)))
    stand_in = History(reconstructor, history.conditions)
    stand_in.normals.kept = history.normals.kept
    for _ in range(3):
        sense(stand_in, shot)
    stand_in.prepare(every_flux=True)
    history.pixels.prepare()


def warm_up(reconstructor: Reconstructor) -> None:
    """For the workshop, whose first order would otherwise wait for its kernels to load."""
    rehearse(History(reconstructor, reconstructor.model.conditions))
