"""Reading each frame's report, and finding other conditions when the present ones no longer serve."""

import logging
from concurrent.futures import Future
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from ..arrays import Floats, Singles
from ..background.errands import done_now
from ..background.workshop import workshop
from ..compiled.team import wake
from ..errors import UnusableFrame, WrongGrid
from ..reconstructor.system_model import Task
from ..survey.conditions import Conditions
from ..terms.spot_finder import SpotFinder
from .estimate import Estimate, invalid
from .histories import Histories, unless_lost
from .history import History, Shot
from .slow_work import Candidate, Standing, surveyed
from .step import Report, Status, sense

_LONGEST_PAUSE = 1024
"""Frames between surveys that do not help."""
_MOVED_PITCHES = 0.2
"""Of the pupil, or of a spot's box."""
_FICKLE = 0.05
"""Of the lenslets: so many at the edge of a shadow may be dark in one survey and lit in the next."""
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
    hurried: bool
    order: Future[Any]
    """Of its conditions, and then of a candidate for them."""
    contested: bool = False
    """Whether the candidate must beat the running conditions, or need only be valid."""


class Supervisor:
    """It alone changes the conditions that frames are fitted under, and only between two frames."""

    def __init__(self, task: Task, described: Conditions | None) -> None:
        self._task, self.histories = task, Histories(task, described)
        self.state, self._back_off = State.STARTING, BackOff()
        self._inquiry: _Inquiry | None = None
        self._darkened: set[tuple[int, ...]] = set()

    @property
    def history(self) -> History | None:
        """The one that the last frame was fitted on."""
        return self.histories.current

    def estimate(self, shot: Shot, hurry: bool) -> Estimate:
        """Of a frame. In a `hurry` nothing is waited for, once the first frame has been valid."""
        if self.state is not State.RUNNING:
            self.histories.may_hurry |= hurry
            hurry &= self.state is not State.STARTING
            if self._inquiry and hurry:
                self._pursue(self._inquiry)
            elif self._inquiry:
                self._close(self._inquiry)
            if self.state in _HOLDS:
                return self._invalid(_HOLDS[self.state])
            if self.history is None or shot.frame.shape != self.history.pixels.shape:
                return self._inquire(shot, None, hurry=False)
        history = self.histories.chosen_for(shot, hurry)
        wake(history.reconstructor.team.members)
        report = sense(history, shot)
        if history.normals.wanted:
            self.histories.see_to_factorisations(history)
        if report.status is Status.CALM and self.state is State.RUNNING:
            self._back_off.pause = 0
            return report.estimate
        return self._respond(shot, report, history.finder, hurry)

    def _invalid(self, reason: str) -> Estimate:
        return invalid(self._task.modes.count, reason)

    def _respond(self, shot: Shot, report: Report, finder: SpotFinder, hurry: bool) -> Estimate:
        """To a frame that is troubled, is the first, or comes during an inquiry."""
        if self._inquiry and report.estimate.valid and not self._inquiry.standing.valid:
            self._close(self._inquiry)  # what is found in the dark says nothing of where the light has come back
            self._back_off.pause = 0
        if self._inquiry:
            return self._decide(self._inquiry, report) if self.state is State.DECIDING else report.estimate
        unchecked = self.state is State.STARTING and report.estimate.valid
        troubled = report.status not in (Status.CALM, Status.REFUSED)
        if unchecked or (troubled and self._back_off.allows(finder)):
            return self._inquire(shot, report, hurry)
        return report.estimate

    def _inquire(self, shot: Shot, report: Report | None, hurry: bool) -> Estimate:
        """Order a survey of a frame, which has a report unless there are no conditions to fit it under."""
        shot, place = (shot.copy(), workshop().order) if hurry else (shot, done_now)
        standing = Standing.of(report) if report else Standing(Status.UNUSABLE)
        order = place(surveyed, self._task.sensor, shot.frame)
        self._inquiry = inquiry = _Inquiry(shot, standing, self.state is State.STARTING, hurry, order)
        self.state = State.SEEKING if standing.status is Status.UNEVEN and not self._back_off.pause else State.SURVEYING
        if hurry and report:
            return self._invalid(_HOLDS[self.state]) if self.state in _HOLDS else report.estimate
        self._pursue(inquiry)
        return self._decide(inquiry, report)

    def _pursue(self, inquiry: _Inquiry) -> None:
        """From the survey to the trial of what it found, and from that to the decision, as far as they are done."""
        if self.state in (State.SURVEYING, State.SEEKING) and inquiry.order.done() and not inquiry.order.exception():
            found, old = inquiry.order.result(), self.history.conditions if self.history else None
            self.state = State.SETTING_UP
            if old and inquiry.first and inquiry.standing.status is Status.CALM:
                found = _as_described_if_so(found, old)
            elif old and not inquiry.first:
                self.state = State.MOVING if _pupil_moved(found, old) else State.SETTING_UP
                # Boxes that an earlier frame placed have no claim on a frame that stands alone.
                inquiry.contested = inquiry.shot.mirror_m is not None or not _boxes_moved(found, old)
            rival = inquiry.standing if inquiry.contested else None
            inquiry.order = self.histories.order_trial(found, inquiry.shot, rival, inquiry.hurried)
        if inquiry.order.done() and (self.state in (State.SETTING_UP, State.MOVING) or inquiry.order.exception()):
            self.state = State.DECIDING

    def _decide(self, inquiry: _Inquiry, report: Report | None) -> Estimate:
        """Keep the candidate if it does better than the running conditions have just done on the present frame."""
        self._close(inquiry)
        now, estimate = (Standing.of(report), report.estimate) if report else (Standing(Status.UNUSABLE), None)
        calm = now.status is Status.CALM
        try:
            candidate: Candidate | None = unless_lost(inquiry.order)
        except WrongGrid as problem:
            return estimate if estimate and calm and not inquiry.first else self._invalid(str(problem))
        except UnusableFrame as problem:
            # The quick look cannot be trusted when the thorough one finds too few spots.
            candidate, overruled = None, estimate is None or (problem.decisive and not calm)
            estimate = self._invalid(str(problem)) if overruled else estimate
        if candidate and inquiry.shot.mirror_m is not None and self._darkens_anew(candidate.history.conditions):
            candidate = None
        trial = Standing.of(candidate.report) if candidate else Standing(Status.UNUSABLE)
        if candidate and trial.valid and (inquiry.first or trial.beats(now) or not (inquiry.contested or calm)):
            return self._adopt(candidate, estimate if inquiry.hurried else None)
        _log.debug("the survey of a frame that was %s did not help", inquiry.standing.status.name.lower())
        if calm:
            self.state = State.RUNNING
        elif self._task.effort != "converged":
            self._back_off.failed()
        return estimate or (candidate.report.estimate if candidate else self._invalid("the frame could not be fitted"))

    def _darkens_anew(self, found: Conditions) -> bool:
        """Whether it gives up lenslets that the survey before did not.

        A mirror that runs away throws spots out of their cells. Giving those up would blind the loop to just that.
        """
        if self.history is None or self.state is State.STARTING or _pupil_moved(found, self.history.conditions):
            return False
        before, now = (_lit_cells(one) for one in (self.history.conditions, found))
        earlier, self._darkened = self._darkened, before - now
        return len(self._darkened ^ earlier) > _FICKLE * len(before) and bool(self._darkened)

    def _adopt(self, candidate: Candidate, later: Estimate | None) -> Estimate:
        """In a hurry, the present frame is a `later` one than was tried, and was fitted under the old conditions."""
        old, new = self.history, candidate.history
        _log.debug("the pupil is now taken to be at %s", new.conditions.layout.centre_px.round(1))
        self.histories.adopt(new, from_workshop=later is not None)
        self.state, self._back_off.pause = State.RUNNING, 0
        if later and old and _pupil_moved(new.conditions, old.conditions):
            return self._invalid(_HOLDS[State.MOVING])
        return later or candidate.report.estimate

    def _close(self, inquiry: _Inquiry) -> None:
        inquiry.order.cancel()
        self.state, self._inquiry = State.STARTING if inquiry.first else State.RUNNING, None


def _far(moves_px: Floats, conditions: Conditions) -> bool:
    return bool(np.linalg.norm(moves_px, axis=-1).max() > _MOVED_PITCHES * conditions.layout.lattice.pitch_px)


def _lit_cells(conditions: Conditions) -> set[tuple[int, ...]]:
    layout = conditions.layout
    return set(map(tuple, layout.indices[layout.light > 0].tolist()))


def _pupil_moved(new: Conditions, old: Conditions) -> bool:
    return _far(new.layout.centre_px - old.layout.centre_px, old)


def _boxes_moved(new: Conditions, old: Conditions) -> bool:
    if not np.array_equal(new.layout.indices, old.layout.indices):
        return True
    return _far((new.anchors_px - old.anchors_px)[new.layout.shares > 0], old)


def _as_described_if_so(found: Conditions, described: Conditions) -> Conditions:
    """A description that its first frame bears out is better than what one frame shows."""
    layout = found.layout
    if found.warning or layout.overfilled or not np.array_equal(layout.centre_px, described.layout.centre_px):
        return found
    return described if found.spill else replace(described, spill=False)
