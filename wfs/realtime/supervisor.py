"""Reading each frame's report, and getting what the frames after it need: factorisations, or other conditions."""

import logging
from concurrent.futures import Future
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Singles
from ..background.errands import done_now
from ..background.workshop import WorkshopFailed, workshop
from ..compiled.team import wake
from ..errors import UnusableFrame, WrongGrid
from ..model.influences import Influences
from ..model.mirror_matrices import influences_of
from ..reconstructor.reconstructor import Reconstructor, reconstructor_of
from ..reconstructor.system_model import SystemModel, Task
from ..reconstructor.weighing import Factored, Weighing
from ..survey.conditions import Conditions
from ..terms.spot_finder import SpotFinder
from .estimate import Estimate, invalid
from .history import History, Shot
from .slow_work import Candidate, Standing, factored, on_model, rehearse, surveyed, tried
from .step import Report, Status, sense

_LONGEST_PAUSE = 1024
"""Frames between surveys that do not help."""
_MOVED_PITCHES = 0.2
"""Of the pupil, or of a spot's box."""
_log = logging.getLogger(__name__)


class State(Enum):
    """Frames that are in no hurry see only the first two, since they wait for what is ordered."""

    STARTING = auto()
    """No conditions have been checked against a frame yet."""
    RUNNING = auto()
    SURVEYING = auto()
    SEEKING = auto()
    """Surveying a pupil that may have moved."""
    SETTING_UP = auto()
    MOVING = auto()
    """Setting up for a pupil that has moved."""
    DECIDING = auto()
    """The order is done, and is judged against the next report."""


_HOLDS = {
    State.SEEKING: "the pupil is suddenly lit unevenly, and is being sought",
    State.MOVING: "the pupil has moved, and the sensor is being set up for its new place",
}
"""Modes about the old place would drive a mirror wrongly, so frames get none meanwhile."""


class BackOff:
    """A survey takes milliseconds, so it is tried ever more rarely while it does not help frames that look alike."""

    def __init__(self) -> None:
        self.pause = self._left = 0
        self._in_vain: Singles | None = None

    def allows(self, finder: SpotFinder) -> bool:
        """For the frame that the finder holds."""
        if self.pause and self._in_vain is not None and not finder.resembles(self._in_vain):
            self.pause = 0
        self._left = min(self._left, self.pause) - 1
        if self._left < 0:
            self._in_vain = finder.appearance()
        return self._left < 0

    def failed(self) -> None:
        """The survey that was allowed last did not help."""
        self._left = self.pause = min(2 * self.pause + 1, _LONGEST_PAUSE)


@dataclass(eq=False)
class _Inquiry:
    """Into one troubled frame."""

    shot: Shot
    standing: Standing
    first: bool
    """Whether no conditions have been checked before."""
    order: Future[Any]
    """Of its conditions, and then of a candidate for them."""
    contested: bool = True
    """Whether the candidate must beat the running conditions, or need only be valid."""


class Supervisor:
    """It alone chooses the history that a frame is fitted on, and changes that only between two frames.

    Frames with the mirror's shape have a finer model than those without, since one step is enough for them. So the
    present conditions have a history for each kind that has come.
    """

    def __init__(self, task: Task, described: Conditions | None) -> None:
        self._task, self.state, self._back_off = task, State.STARTING, BackOff()
        self._reconstructors: dict[bool, Reconstructor] = {}
        self._histories: dict[bool, History] = {}
        self.history: History | None = None
        """The one that the last frame was fitted on."""
        self._inquiry: _Inquiry | None = None
        self._other_kind: Future[Candidate] | None = None
        self._factoring: tuple[History, Weighing, Future[Factored]] | None = None
        self._hurry = self._prepared = False
        if described:
            self._install(self._begun(described, mirror=False))

    @cached_property
    def influences(self) -> Influences:
        """Of the mirror's actuators."""
        return influences_of(self._task.sensor.bench)

    def rehearse(self, guessed: Conditions, mirror: bool) -> Reconstructor:
        """Compile and factor, for the present conditions or else for `guessed` ones. Returns what the loop will use."""
        self._prepared = True
        for kind in (False, True)[: 1 + mirror]:
            history = self._histories.get(kind) or self._begun(
                self.history.conditions if self.history else guessed, kind
            )
            rehearse(history)
            if self.history:
                self._histories[kind], self._reconstructors[kind] = history, history.reconstructor
        return history.reconstructor

    def estimate(self, shot: Shot, hurry: bool) -> Estimate:
        """Of a frame. In a `hurry` nothing is waited for, once the first frame has been valid."""
        self._prepared |= hurry
        self._hurry = hurry and self.state is not State.STARTING
        if self._inquiry:
            self._pursue(self._inquiry) if self._hurry else self._close_inquiry()
            if self.state in _HOLDS:
                return invalid(self._task.modes.count, _HOLDS[self.state])
        if self.history is None or shot.frame.shape != self.history.pixels.shape:
            return self._inquire(shot, Report(invalid(self._task.modes.count, ""), Status.UNUSABLE))
        history = self._history_for(shot, self.history)
        history.normals.hurried = self._hurry
        wake(history.reconstructor.team.members)
        report = sense(history, shot)
        if history.normals.wanted:
            self._see_to_factorisations(history)
        if report.status is Status.CALM and self.state is State.RUNNING:
            self._back_off.pause = 0
            return report.estimate
        return self._respond(shot, report, history)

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
        old = self._histories.get(model.influences is not None)
        return old if old and old.reconstructor.model == model else None

    def _order_trial(self, conditions: Conditions, shot: Shot, rival: Standing | None) -> Future[Any]:
        model = self._model_for(conditions, shot.mirror_m is not None)
        if self._hurry:
            return workshop().order(on_model, tried, model, conditions, shot, rival, True)
        return done_now(
            lambda: tried(self._reconstructor_for(model), conditions, shot, rival, self._prepared, self._elder(model))
        )

    def _install(self, history: History) -> None:
        kind = history.reconstructor.mirror is not None
        self.history, self._histories[kind], self._reconstructors[kind] = history, history, history.reconstructor

    def _history_for(self, shot: Shot, last: History) -> History:
        """The one for frames of its kind. Until that is ready, the other serves."""
        kind = shot.mirror_m is not None
        if kind == (last.memory is not None):
            return last
        if kind not in self._histories and not self._hurry:
            self._histories[kind] = self._begun(last.conditions, kind)
            if self._prepared:
                self._histories[kind].prepare(every_flux=False)
        elif kind not in self._histories:
            order = self._other_kind = self._other_kind or self._order_trial(last.conditions, shot.copy(), None)
            if order.done():
                self._other_kind = None
                if candidate := _unless_lost(order):
                    self._histories[kind] = candidate.history
        history = self._histories.get(kind, last)
        if history is not last:
            self._install(history)
            history.interrupt()
        elif history.memory:
            history.memory.empty = True
        return history

    def _see_to_factorisations(self, history: History) -> None:
        """One at a time, so that a survey never waits for more."""
        if self._factoring and self._factoring[2].done():
            (asker, weighing, order), self._factoring = self._factoring, None
            if found := _unless_lost(order):
                asker.normals.add(weighing, found)
        if self._hurry and not self._factoring and history.normals.wanted:
            weighing = next(iter(history.normals.wanted))
            order = workshop().order(on_model, factored, history.reconstructor.model, weighing)
            self._factoring = history, weighing, order

    def _respond(self, shot: Shot, report: Report, history: History) -> Estimate:
        """To a frame that is troubled, is the first, or comes during an inquiry."""
        if self._inquiry and report.estimate.valid and not self._inquiry.standing.valid:
            self._close_inquiry()  # what is found in the dark says nothing of where the light has come back
            self._back_off.pause = 0
        if self._inquiry:
            return self._decide(self._inquiry, report) if self.state is State.DECIDING else report.estimate
        if self.state is State.STARTING and report.estimate.valid:
            return self._inquire(shot, report)
        troubled = report.status not in (Status.CALM, Status.REFUSED)
        return self._inquire(shot, report) if troubled and self._back_off.allows(history.finder) else report.estimate

    def _inquire(self, shot: Shot, report: Report) -> Estimate:
        shot, place = (shot.copy(), workshop().order) if self._hurry else (shot, done_now)
        order = place(surveyed, self._task.sensor, shot.frame)
        self._inquiry = inquiry = _Inquiry(shot, Standing.of(report), self.state is State.STARTING, order)
        self.state = State.SEEKING if report.status is Status.UNEVEN and not self._back_off.pause else State.SURVEYING
        if self._hurry:
            return invalid(self._task.modes.count, _HOLDS[self.state]) if self.state in _HOLDS else report.estimate
        self._pursue(inquiry)
        return self._decide(inquiry, report)

    def _pursue(self, inquiry: _Inquiry) -> None:
        """From the survey to the trial of what it found, and from that to the decision, as far as they are done."""
        if self.state in (State.SURVEYING, State.SEEKING) and inquiry.order.done() and not inquiry.order.exception():
            conditions, moved = inquiry.order.result(), False
            inquiry.contested = not inquiry.first
            if self.history and inquiry.first and inquiry.standing.status is Status.CALM:
                conditions = _as_described_if_so(conditions, self.history.conditions)
            elif self.history and not inquiry.first:
                moved = _moved(conditions.layout.centre_px, self.history.conditions.layout.centre_px, conditions)
                # Boxes that an earlier frame placed have no claim on a frame that stands alone.
                inquiry.contested = inquiry.shot.mirror_m is not None or _same_boxes(
                    conditions, self.history.conditions
                )
            inquiry.order = self._order_trial(conditions, inquiry.shot, inquiry.standing if inquiry.contested else None)
            self.state = State.MOVING if moved else State.SETTING_UP
        if inquiry.order.done() and (self.state in (State.SETTING_UP, State.MOVING) or inquiry.order.exception()):
            self.state = State.DECIDING

    def _decide(self, inquiry: _Inquiry, report: Report) -> Estimate:
        """Keep the candidate if it does better than the running conditions have just done on the present frame."""
        self._close_inquiry()
        _log.debug("a frame that was %s has been surveyed", inquiry.standing.status.name.lower())
        estimate, calm, count = report.estimate, report.status is Status.CALM, self._task.modes.count
        try:
            candidate = _unless_lost(inquiry.order)
        except WrongGrid as problem:
            return invalid(count, str(problem)) if inquiry.first or not calm else estimate
        except UnusableFrame as problem:
            # The quick look cannot be trusted when the thorough one finds too few spots.
            candidate, overruled = None, (problem.decisive and not calm) or not (estimate.valid or estimate.reason)
            estimate = invalid(count, str(problem)) if overruled else estimate
        if candidate and (trial := Standing.of(candidate.report)).valid:
            uncontested = not inquiry.contested and (inquiry.first or not calm)
            if uncontested or trial.beats(Standing.of(report)):
                return self._adopt(candidate, report)
        if calm:
            self.state = State.RUNNING
        elif self._task.effort != "converged":
            self._back_off.failed()
        return candidate.report.estimate if candidate and not (estimate.valid or estimate.reason) else estimate

    def _adopt(self, candidate: Candidate, report: Report) -> Estimate:
        """Returns the estimate of the present frame, which in a hurry is a later one than was tried."""
        history, old = candidate.history, self.history
        _log.debug("the pupil is now taken to be at %s", history.conditions.layout.centre_px.round(1))
        if self._hurry and (elder := self._elder(history.reconstructor.model)):
            history.inherit(elder)
        if not (old and history.conditions is old.conditions):
            self._histories, self._other_kind = {}, None
        self._install(history)
        self.state, self._back_off.pause = State.RUNNING, 0
        if not self._hurry:
            return candidate.report.estimate
        history.interrupt()
        if old and _moved(history.conditions.layout.centre_px, old.conditions.layout.centre_px, old.conditions):
            return invalid(self._task.modes.count, _HOLDS[State.MOVING])
        return report.estimate

    def _close_inquiry(self) -> None:
        assert self._inquiry
        self._inquiry.order.cancel()
        self.state, self._inquiry = State.STARTING if self._inquiry.first else State.RUNNING, None


def _unless_lost(order: Future[Any]) -> Any:
    """None if the workshop was lost with it. What is still wanted is then ordered again."""
    try:
        return order.result()
    except WorkshopFailed as problem:
        _log.warning("%s", problem)
        return None


def _moved(now_px: Any, before_px: Any, conditions: Conditions) -> bool:
    return bool(np.linalg.norm(now_px - before_px, axis=-1).max() > _MOVED_PITCHES * conditions.layout.lattice.pitch_px)


def _same_boxes(new: Conditions, old: Conditions) -> bool:
    if not np.array_equal(new.layout.indices, old.layout.indices):
        return False
    lit = new.layout.shares > 0
    return not _moved(new.anchors_px[lit], old.anchors_px[lit], new)


def _as_described_if_so(found: Conditions, described: Conditions) -> Conditions:
    """A description that its first frame bears out is better than what one frame shows."""
    layout = found.layout
    if found.warning or layout.overfilled or not np.array_equal(layout.centre_px, described.layout.centre_px):
        return found
    return described if found.spill else replace(described, spill=False)
