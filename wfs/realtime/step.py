"""The sensor's half of a loop's step: from a frame's pixels to its modes."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..errors import UnusableFrame
from ..fit.fitted import Fitted
from ..terms.spot_finder import UNEVENLY_LIT, Spots
from .estimate import Estimate, Posterior, invalid
from .history import History, Shot


class Status(Enum):
    """What a frame says of the conditions that it was fitted under."""

    CALM = auto()
    DOUBTFUL = auto()
    """It has an estimate, but they may have changed."""
    UNEVEN = auto()
    """The same, and the pupil may have moved."""
    UNUSABLE = auto()
    """It has none, and other conditions might give one."""
    REFUSED = auto()
    """It has none, whatever they are."""


class Report(NamedTuple):
    """Of one frame."""

    estimate: Estimate
    status: Status


def sense(history: History, shot: Shot) -> Report:
    """A frame's way. It goes only forward; what is to be done about trouble is the supervisor's to decide."""
    fit, memory, mirror = history.fit, history.memory, history.reconstructor.mirror
    try:
        pixels = history.read(shot.frame)
        spots = history.spots_of(pixels)
        if memory is None or mirror is None or shot.mirror_m is None:
            fit.load(spots, shot.camera)
            return _reported(history, shot, spots, fit.cold(None)[0])
        known = mirror.of(shot.mirror_m)
        expected = memory.expects(shot.number)
        fit.load(spots, shot.camera)
        miss = fit.miss(memory, known) if expected else None
        if miss is not None and fit.accepts(miss, memory, known):
            fitted, lesson = fit.corrected(miss, memory, known)
        else:
            fitted, lesson = fit.cold(known)
        memory.keep(fitted.state, known, lesson)
        return _reported(history, shot, spots, fitted)
    except UnusableFrame as problem:
        history.last = None
        history.interrupt()
        estimate = invalid(history.reconstructor.readout.mode_count, str(problem))
        return Report(estimate, Status.REFUSED if problem.decisive else Status.UNUSABLE)


def _reported(history: History, shot: Shot, spots: Spots, fitted: Fitted) -> Report:
    """The published modes, their errors and their warning."""
    readout, conditions = history.reconstructor.readout, history.conditions
    if null := history.null:
        fitted.state = fitted.state - np.float32(min(1, fitted.trust / null.trust)) * null.state
    modes_m = readout.coefficients_m(fitted.state) if fitted.modes_m is None else fitted.modes_m
    fitted.inflation *= spots.inflation * conditions.inflation
    history.last, history.flux = fitted, spots.flux
    warning = spots.warning or conditions.warning or fitted.warning or spots.doubt
    if spots.inflation > 1 and spots.doubt not in warning:  # it has widened the error bars, so it must be named
        warning += f"; {spots.doubt}"
    warning = warning or history.reconstructor.model.task.sensor.warning
    estimate = Estimate(
        True,
        modes_m,
        "",
        warning,
        fitted.misfit,
        Posterior(fitted, history.reconstructor, history.doubts, spots.flux),
        fitted.trust,
    )
    changed = history.watch.sees_change(shot.frame, spots, shot.mirror_m is not None)
    if not (spots.doubt or fitted.surprised or changed):
        return Report(estimate, Status.CALM)
    return Report(estimate, Status.UNEVEN if spots.doubt == UNEVENLY_LIT else Status.DOUBTFUL)
