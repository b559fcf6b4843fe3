"""The histories that frames are fitted on under the present conditions, and ordering what they lack."""

import logging
from concurrent.futures import Future
from functools import cached_property
from typing import TypeVar

from ..background.errands import done_now
from ..background.workshop import WorkshopFailed, workshop
from ..model.influences import Influences
from ..model.mirror_matrices import influences_of
from ..reconstructor.reconstructor import Reconstructor, reconstructor_of
from ..reconstructor.system_model import SystemModel, Task
from ..reconstructor.weighing import Factored, Weighing
from ..survey.conditions import Conditions
from .history import History, Shot
from .slow_work import Candidate, Standing, factored, on_model, rehearse, tried

_Result = TypeVar("_Result")
_log = logging.getLogger(__name__)


def unless_lost(order: Future[_Result]) -> _Result | None:
    """Its result; None if the workshop was lost with it. What is still wanted is then ordered again."""
    try:
        return order.result()
    except WorkshopFailed as problem:
        _log.warning("%s", problem)
        return None


class Histories:
    """One for frames that come with the mirror's shape, and one for those that do not, as far as such have come.

    The first kind has a finer model, since one step is enough for it. A cold fit on that takes twice as long.
    """

    def __init__(self, task: Task, described: Conditions | None) -> None:
        self._task = task
        self._of_kind: dict[bool, History] = {}
        self._reconstructors: dict[bool, Reconstructor] = {}
        """The latest of each kind, which new conditions may be able to keep."""
        self.current: History | None = None
        """The one that the last frame was fitted on."""
        self.may_hurry = False
        """Whether each must be ready for frames that cannot wait."""
        self._other_kind: Future[Candidate | None] | None = None
        self._factoring: tuple[History, Weighing, Future[Factored]] | None = None
        if described:
            self.current = self._begun(described, mirror=False)
            self._keep(self.current)

    @cached_property
    def influences(self) -> Influences:
        """Of the mirror's actuators."""
        return influences_of(self._task.sensor.bench)

    def _keep(self, history: History) -> None:
        kind = history.memory is not None
        self._of_kind[kind], self._reconstructors[kind] = history, history.reconstructor

    def _model_for(self, conditions: Conditions, mirror: bool) -> SystemModel:
        if (old := self._reconstructors.get(mirror)) and old.model.serves(conditions):
            return old.model
        return SystemModel(self._task, conditions, self.influences if mirror else None)

    def _reconstructor_for(self, model: SystemModel) -> Reconstructor:
        old = self._reconstructors.get(model.influences is not None)
        return old if old and old.model == model else reconstructor_of(model)

    def _begun(self, conditions: Conditions, mirror: bool) -> History:
        return History(self._reconstructor_for(self._model_for(conditions, mirror)), conditions)

    def _elder(self, model: SystemModel) -> History | None:
        old = self._of_kind.get(model.influences is not None)
        return old if old and old.reconstructor.model == model else None

    def rehearse(self, guessed: Conditions, mirror: bool) -> Reconstructor:
        """Compile and factor, for the present conditions or else `guessed` ones. Returns what a loop will use."""
        self.may_hurry, conditions = True, self.current.conditions if self.current else guessed
        for kind in (False, True)[: 1 + mirror]:
            history = self._of_kind.get(kind) or self._begun(conditions, kind)
            rehearse(history)
            if self.current:
                self._keep(history)
        return history.reconstructor

    def order_trial(
        self, conditions: Conditions, shot: Shot, rival: Standing | None, hurry: bool
    ) -> Future[Candidate | None]:
        """Of a new history, which nothing that runs is touched by."""
        model = self._model_for(conditions, shot.mirror_m is not None)
        if hurry:
            return workshop().order(on_model, tried, model, conditions, shot, rival, True)
        return done_now(
            lambda: tried(self._reconstructor_for(model), conditions, shot, rival, self.may_hurry, self._elder(model))
        )

    def adopt(self, history: History, from_workshop: bool) -> None:
        """In place of all that were under other conditions."""
        if from_workshop:
            history.interrupt()
            if elder := self._elder(history.reconstructor.model):
                history.inherit(elder)
        if not (self.current and history.conditions is self.current.conditions):
            self._of_kind, self._other_kind = {}, None
        self._keep(history)
        self.current = history

    def chosen_for(self, shot: Shot, hurry: bool) -> History:
        """The one of the frame's kind. Until that is ready, the other serves."""
        last, kind = self.current, shot.mirror_m is not None
        assert last
        if kind != (last.memory is not None):
            if kind not in self._of_kind:
                self._get_other_kind(last.conditions, shot, hurry)
            self.current = last = self._of_kind.get(kind, last)
            last.interrupt()
        last.normals.hurried = hurry
        return last

    def _get_other_kind(self, conditions: Conditions, shot: Shot, hurry: bool) -> None:
        if not hurry:
            self._keep(history := self._begun(conditions, shot.mirror_m is not None))
            if self.may_hurry:
                history.prepare(every_flux=False)
        elif self._other_kind is None:
            self._other_kind = self.order_trial(conditions, shot.copy(), None, hurry)
        elif self._other_kind.done():
            order, self._other_kind = self._other_kind, None
            if candidate := unless_lost(order):
                self._keep(candidate.history)

    def see_to_factorisations(self, history: History) -> None:
        """Those that it wants: one at a time, so that a survey never waits for more."""
        if self._factoring and self._factoring[2].done():
            (asker, weighing, order), self._factoring = self._factoring, None
            if found := unless_lost(order):
                asker.normals.add(weighing, found)
        if history.normals.hurried and history.normals.wanted and not self._factoring:
            weighing = next(iter(history.normals.wanted))
            order = workshop().order(on_model, factored, history.reconstructor.model, weighing)
            self._factoring = history, weighing, order
