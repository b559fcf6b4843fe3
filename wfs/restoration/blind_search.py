"""A search among the many minima that the metric has when no set of images has any diversity."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Numbers
from ..paper.metrics import SceneMetric
from ..paper.problem import Problem, Term
from ..schemes.unknowns import Unknowns

_STAGES = (9, 14, 27, np.inf)
_SOFTNESS = 0.4
"""The object is held to be this uncertain, which also smooths the metric."""
_LOOSENESS = 300
_GAMMA_OBJ = 0.02
_ROUND = 4
"""Restarts between updates of the object."""
_DRAWS = 4
_SHAKE = 0.6
"""Of the prior's amplitude: enough to leave a minimum without landing among speckles."""


class BlindSearch:
    """With the object held, each set is a problem of its own: fit it from random starts, and keep its best.

    The first object is the mean image, divided by the mean transfer function that the prior predicts.
    """

    def __init__(
        self, problem: Problem, unknowns: Unknowns, times: Sequence[Ints], descend: Callable[..., Floats]
    ) -> None:
        self._problem, self._unknowns, self._times, self._descend = problem, unknowns, times, descend
        self._random = np.random.default_rng(0)
        self._own = unknowns.column_times >= 0
        self._spread = 1 / np.sqrt((problem.null_basis.T @ unknowns.precision @ problem.null_basis).diagonal())

    def run(self, start: Floats, restarts: int) -> Floats:
        """The best β found from `start` and `restarts` shaken copies of it."""
        problem, times = self._problem, self._unknowns.column_times
        draws = [problem.alpha(self._shaken(start, 1.0, np.inf)) for _ in range(_DRAWS)]
        typical = [np.abs(np.mean([term.image(alpha)[0] for alpha in draws], axis=(0, 1))) for term in problem.terms]
        transfers = [
            np.broadcast_to(mean, term.metric.data.shape) for term, mean in zip(problem.terms, typical, strict=True)
        ]
        beta = start
        for attempt in range(restarts):
            if attempt % _ROUND == 0:
                held = replace(
                    problem, terms=[_held(*parts) for parts in zip(problem.terms, transfers, typical, strict=True)]
                )
            trial = np.where(self._own, self._shaken(start, _SHAKE, _STAGES[1]), beta)
            for modes in _STAGES:
                trial = self._descend(held, trial, modes, _LOOSENESS, self._own)
            better = self._by_time(held, trial) < self._by_time(held, beta)
            beta = np.where(self._own & better[times], trial, beta)
            if attempt % _ROUND == _ROUND - 1 or attempt == restarts - 1:
                soft = list(map(_softened, problem.terms, held.terms))
                beta = self._descend(replace(problem, terms=soft), beta, np.inf, _LOOSENESS / 3)
                transfers = [term.image(problem.alpha(beta))[0] for term in problem.terms]
        return beta

    def _shaken(self, beta: Floats, strength: float, most_modes: float) -> Floats:
        modes = self._unknowns.column_modes
        return np.where(
            modes > 0, strength * self._spread * self._random.normal(size=len(beta)) * (modes < most_modes), beta
        )

    def _by_time(self, problem: Problem, beta: Floats) -> Floats:
        alpha = problem.alpha(beta)
        total = np.bincount(self._unknowns.constraints.addresses[:, 1], alpha * (problem.precision @ alpha) / 2)
        for term, times in zip(problem.terms, self._times, strict=True):
            total += np.bincount(times, term.metric.by_channel(term.image(alpha)[0]), len(total))
        return np.asarray(total)


def _held(term: Term, transfer: Numbers, typical: Floats) -> Term:
    metric = term.metric
    assert isinstance(metric, SceneMetric)
    scene, weights = metric.restore(transfer.astype(np.complex64)), metric.frequency_weights
    weights = weights / (1 + _SOFTNESS**2 * weights * np.abs(scene * typical) ** 2 / 2)
    return replace(
        term, metric=replace(metric, known_scene=scene, gamma_obj=0.0, frequency_weights=weights.astype(np.float32))
    )


def _softened(term: Term, held: Term) -> Term:
    """With the held term's weights, but its object free again."""
    assert isinstance(held.metric, SceneMetric)
    return replace(term, metric=replace(held.metric, known_scene=None, gamma_obj=_GAMMA_OBJ))
