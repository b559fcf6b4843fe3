"""Judging a fit with no truth: estimate from some lenslets, and predict where the spots of the others lie.

A hidden lenslet's shift is the step of the wavefront across it, which its neighbours' edges fix. So the error of the
prediction follows the error of the wavefront, and centroids given the same lenslets are the yardstick.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats, Numbers
from ..bench.lattice import look_up
from ..bench.raw_frames import used_part
from ..realtime.estimate import Estimate
from ..realtime.estimator import Estimator
from ..realtime.history import History, Shot
from ..realtime.step import sense
from ..reconstructor.reconstructor import Reconstructor
from ..reconstructor.system_model import SystemModel
from ..survey.sensor import Sensor
from ..terms.spot_finder import Spots

_PROBED_LENSLETS = 6
"""Each expected miss costs a solve, and they differ little."""
_FOLDS = 5
"""Every fifth lenslet, a knight's move apart, leaves each hidden one all its neighbours."""
_ENOUGH_LENSLETS = 150
"""Hidden in each frame. More folds would only take longer."""
_FEWEST_LENSLETS = 4
_FINEST_PX = 1e-3
"""Predictions this good are equally good."""
_HEARD_NEIGHBOUR = 0.2
"""The least share of light in every neighbour, without which a prediction is an extrapolation."""


@dataclass(frozen=True, eq=False)
class Predictions:
    """Squared misses in pixels, [hidden lenslet of any frame]."""

    fit: Floats
    centroids: Floats
    expected: Floats
    """What the fit's error bars lead one to expect of its misses."""

    @property
    def ratio(self) -> float:
        """The fit's mean squared miss over the centroids'; NaN if too few lenslets could be hidden."""
        if len(self.fit) < _FEWEST_LENSLETS:
            return float("nan")
        return float((self.fit.mean() + _FINEST_PX**2) / (self.centroids.mean() + _FINEST_PX**2))

    @property
    def ratio_error(self) -> float:
        """One standard error of `ratio`."""
        if len(self.fit) < _FEWEST_LENSLETS:
            return float("nan")
        spread = np.std(self.fit - self.ratio * self.centroids) / (self.centroids.mean() + _FINEST_PX**2)
        return float(spread / np.sqrt(len(self.fit) - 1))


class TrialEstimator(Estimator):
    """An estimator of a sensor that need not be in a file yet, which can also hide lenslets from itself."""

    def __init__(self, sensor: Sensor, method: str = "lec", effort: str = "converged") -> None:
        self._set_up(sensor, method, effort)
        self._baseline: tuple[History, History] | None = None

    @property
    def history(self) -> History:
        """That of the last valid frame."""
        assert self._supervisor.history
        return self._supervisor.history

    def cropped(self, frame: Numbers) -> Numbers:
        """The part of a raw frame that is used."""
        return used_part(frame, self.bench.sh, "the frame")

    def centroids(self) -> History:
        """One that fits lecao's own centroids, under the conditions of the last valid frame."""
        own, (last, baseline) = self.history, self._baseline or (None, None)
        if baseline is None or last is not own:
            same = baseline and last and last.reconstructor is own.reconstructor
            model = SystemModel(replace(self._task, method="centroid"), own.conditions)
            baseline = History(baseline.reconstructor if baseline and same else Reconstructor(model), own.conditions)
            self._baseline = own, baseline
        return baseline

    def predict(self, frames: Iterable[Numbers]) -> tuple[list[Estimate], Predictions]:
        """Each frame's estimate from all its lenslets, and how well the valid ones predict their own."""
        estimates, parts = [], list[Floats]([np.empty((3, 0))])
        for frame in frames:
            self.reset()
            estimates.append(self.update(frame))
            if estimates[-1].valid:
                parts += self._hide_in_turn(frame)
        return estimates, Predictions(*np.hstack(parts))

    def _hide_in_turn(self, frame: Numbers) -> list[Floats]:
        layout = self.history.conditions.layout
        others = look_up(layout.indices, layout.indices[:, None] + layout.lattice.steps)
        inner = layout.whole & ((others >= 0) & (layout.shares[others] > _HEARD_NEIGHBOUR)).all(axis=1)
        folds = [inner & (layout.indices @ [1, 2] % _FOLDS == fold) for fold in range(_FOLDS)]
        parts: list[Floats] = []
        for hidden in (fold for fold in folds if fold.any()):
            if sum(part.shape[1] for part in parts) < _ENOUGH_LENSLETS:
                (fit, expected), (centroids, _) = (
                    _misses(history, self.cropped(frame), hidden) for history in (self.history, self.centroids())
                )
                part = np.array([fit, centroids, expected])
                parts.append(part[:, np.isfinite(part).all(axis=0)])
        return parts


def _misses(history: History, frame: Numbers, hidden: Bools) -> tuple[Floats, Floats]:
    """Fit a frame without the `hidden` lenslets. Returns their squared misses in pixels, and the expected ones.

    Both are NaN if the rest give no wavefront.
    """
    fit, lenslets = history.fit, np.flatnonzero(hidden)
    fit.hide(hidden)
    try:
        sense(history, Shot(frame))
    finally:
        fit.hide(np.zeros_like(hidden))
    if (fitted := history.last) is None:
        return np.full(len(lenslets), np.nan), np.full(len(lenslets), np.nan)
    fit.shifts.measure(history.reconstructor.shifts.gauge(fit.shifts.load(Spots(history.finder, history.flux))))
    fit.shifts.add(fitted.state, np.zeros_like(fitted.state))
    expected = fit.shifts.expected_misses_px(fitted.normal, lenslets[:: len(lenslets) // _PROBED_LENSLETS + 1]).mean()
    misses_px, heard = fit.shifts.misses_px(), history.conditions.layout.shares * ~hidden
    # A scene's own tilt is a matter of definition.
    squares = ((misses_px[lenslets] - np.average(misses_px, axis=0, weights=heard)) ** 2).sum(axis=1)
    return squares, np.full(len(lenslets), expected * fitted.whole_inflation**2)
