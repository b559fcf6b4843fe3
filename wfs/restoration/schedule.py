"""The way from a first guess to the best wavefronts: coarse stages, a search, and then all the modes."""

from itertools import cycle, islice

import numpy as np

from ..arrays import Ints
from .fit import Fit
from .set_search import BLIND, BUMPED, COARSE_FIRST, LOW_FIRST, Plan, SetSearch
from .stages import Stage, error_left_by
from .verdict import is_biased, misfit_figures

_FIRST_STAGES = Stage(20, 1.0, 0.1), Stage(44, 0.3, 0.2)
_FIRST_BLIND_STAGE = Stage(20, 1.0, 0.3)
_POINT_STAGES = Stage(9), Stage(27)
_MIDDLE_MODES, _MIDDLE_KNEE, _BLIND_KNEE = 65, 0.4, 1.0
_ROUGH, _CLOSE = 10.0, 3.0
"""How much looser the tolerance is before the last descent."""
_COMPLETING_STEPS = 20
_QUICK_COMPLETING_STEPS, _QUICK_BAND = 5, 0.5
_FINE_REFRESH = 150, 3
"""The most steps for the missing pixels, which only very bright images need, and the steps for the noise."""
_MOST_SETTLING_STEPS, _SETTLED = 8, 0.8
_CALM_RAD = 1.2
"""Below this, a descent with diversity seldom ends in a wrong minimum."""
_FEW_SETS = 3
"""With fewer, a wrong one cannot stand out from the rest."""
_ROUNDS, _BLIND_ROUNDS, _LATE_ROUNDS = 2, 4, 6
_SUSPECT_RATIO = 2.0
"""A set in a wrong minimum has this many times the model error of the better sets."""
_RIGHT_ERROR, _RIGHT_BLIND_ERROR = 1e-4, 1e-5
"""A set with less model error is right. Without diversity, a wrong minimum fits almost as well."""
_WRONG_ERROR = 3e-4
"""In poor seeing, all the sets above this may be wrong at once. In good seeing, none below it are."""
_MOST_SUSPECTS = 12
_TRIMMED_COUNTS, _PARSIMONY = (65, 44), 3.5
"""Fewer modes are taken if they leave at most this many times the model error. Turbulence would leave ten times."""


class Schedule:
    """Runs once on a new fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._solver, self._searches = fit, fit.scheme.solver, 0
        self._times = np.unique(np.concatenate(fit.times))
        self._starts_left = np.inf if self._solver.restarts is None else self._solver.restarts
        # Lenslets see too little of the turbulence to have many minima.
        if not fit.scenes or any(one.through_lenslets for one in fit.series) or not fit.unknowns.column_modes.any():
            self._starts_left = 0

    def run(self) -> None:
        """Leave the fit at its best, with its noise and missing pixels up to date."""
        fit = self._fit
        if self._solver.effort == "quick":
            self._run_quickly()
            return
        fit.refresh(_COMPLETING_STEPS, 0)
        if self._solver.stages:
            for stage in [_FIRST_BLIND_STAGE] if fit.blind else _FIRST_STAGES if fit.scenes else _POINT_STAGES:
                self._step(stage)
            if not fit.blind:
                self._step(self._middle())
        if fit.blind:
            self._search_all(BLIND, _BLIND_ROUNDS * (len(self._times) >= _FEW_SETS))
        elif fit.rms_rad > _CALM_RAD or len(self._times) < _FEW_SETS or self._solver.restarts:
            self._search_all(COARSE_FIRST, _ROUNDS)
        fit.add_modes()
        for scene in fit.scenes:
            scene.drop_spikes(fit.alpha)
        fit.refresh(_COMPLETING_STEPS, 1)
        self._settle()
        self._search_suspects()
        if fit.scenes and fit.unknowns.may_grow and is_biased(fit, misfit_figures(fit)):
            self._trim_modes()
        self.finish()

    def _run_quickly(self) -> None:
        """One coarse stage and one of low frequencies, and no search unless the scheme asks for one."""
        fit = self._fit
        fit.refresh(_QUICK_COMPLETING_STEPS, 0)
        fit.descend(_FIRST_BLIND_STAGE if fit.blind else _FIRST_STAGES[0], _ROUGH)
        if fit.count > _FIRST_STAGES[0].modes or self._solver.restarts:
            fit.refresh(_QUICK_COMPLETING_STEPS, 2)
            self._search_all(BLIND if fit.blind else COARSE_FIRST, 0)
            fit.descend(Stage(band=_QUICK_BAND), _ROUGH)
        fit.refresh(_QUICK_COMPLETING_STEPS, 1)

    def finish(self) -> None:
        """The last descent."""
        self._step(Stage(), 1.0)

    def _middle(self) -> Stage:
        fit = self._fit
        modes = min(_MIDDLE_MODES, fit.count)
        return Stage(modes, error_left_by(modes, min(fit.rms_rad, 3)), _BLIND_KNEE if fit.blind else _MIDDLE_KNEE)

    def _step(self, stage: Stage, looseness: float = _ROUGH) -> None:
        fit, fine = self._fit, stage.error is None
        fit.descend(stage, looseness)
        fit.learn_seeing()
        fit.refresh(*(_FINE_REFRESH if fine else (_COMPLETING_STEPS, 1)))

    def _settle(self) -> None:
        """A better fit leaves a smaller model error, which lets the next one believe more."""
        for _ in range(_MOST_SETTLING_STEPS):
            before = self._fit.model_error
            self._step(Stage(), _CLOSE)
            if self._fit.model_error >= _SETTLED * before or self._fit.model_error < _RIGHT_ERROR:
                break

    def _trim_modes(self) -> None:
        """Where even all the modes cannot reach the noise, the high ones only mimic what the model lacks."""
        fit, least = self._fit, self._fit.model_error
        for modes in _TRIMMED_COUNTS:
            before = fit.beta, fit.most_modes
            fit.limit_modes(modes)
            fit.refresh(_COMPLETING_STEPS, 1)
            for _ in range(2):
                self._step(Stage(), _CLOSE)
            if fit.model_error > _PARSIMONY * least:
                fit.beta, fit.most_modes = before
                fit.refresh(*_FINE_REFRESH)
                break

    def _search(self, plan: Plan, times: Ints) -> Ints:
        """The sets that found a better minimum. All then settle together."""
        starts = int(min(plan.starts, self._starts_left))
        if not starts or not len(times):
            return times[:0]
        self._starts_left, self._searches = self._starts_left - starts, self._searches + 1
        moved = SetSearch(self._fit, self._searches).run(plan._replace(starts=starts), times)
        if len(moved):
            self._fit.refresh(_COMPLETING_STEPS, 0)
            self._step(self._middle())
        return moved

    def _search_all(self, plan: Plan, rounds: int) -> None:
        if self._solver.restarts:
            rounds = -(-self._solver.restarts // plan.starts)
        for _ in range(rounds):
            if not len(self._search(plan, self._times)) and self._solver.restarts is None:
                break

    def _search_suspects(self) -> None:
        """Until each way of starting has failed in turn: twice, if some sets of a hard problem do much better."""
        fit, failures = self._fit, 0
        plans = [BLIND._replace(starts=2 * BLIND.starts)] if fit.blind else [BUMPED, LOW_FIRST]
        for plan in islice(cycle(plans), _LATE_ROUNDS if self._starts_left and len(self._times) >= _FEW_SETS else 0):
            errors, poor = fit.set_errors()[self._times], fit.rms_rad > _CALM_RAD
            floor = _RIGHT_BLIND_ERROR if fit.blind else _RIGHT_ERROR if poor else _WRONG_ERROR
            limit = max(_SUSPECT_RATIO * np.quantile(errors, 0.25), floor)
            worst, stubborn = np.argsort(-errors)[:_MOST_SUSPECTS], (poor or fit.blind) and errors.max() > limit
            suspects = worst[errors[worst] > (min(limit, _WRONG_ERROR) if poor else limit)]
            if len(self._search(plan, self._times[np.sort(suspects)])):
                failures = 0
                self._settle()
            elif (failures := failures + 1) >= len(plans) * (1 + stubborn):
                break
