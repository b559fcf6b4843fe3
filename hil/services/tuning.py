"""The plain integrator at its best, which is what a loop has to beat."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...sim import Simulator
from ...wfs import Bench, Estimator
from ...wfs.model.mirror_matrices import MirrorModel
from ..control.controller import Controller
from .closed_loop import LoopLog, close_loop

_GAINS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_LEAKS = (0.0005, 0.002, 0.01, 0.03, 0.1)
_FIRST_GAIN, _FIRST_LEAK = 0.5, 0.01


class Tuned(NamedTuple):
    """The best settings, and the run that they gave."""

    gain: float
    leak: float
    log: LoopLog


def mean_residual(log: LoopLog, settling: int) -> float:
    """In rad², after the first frames."""
    return float(np.mean(log.residual_rad2[settling:]))


def best_integrator(
    bench: Bench,
    simulator: Simulator,
    frames: int,
    score: Callable[[LoopLog], float],
    advance: Callable[[], None] = lambda: None,
) -> Tuned:
    """On centroids, with the lowest `score` over runs of the same turbulence: downhill in gain, then in leak."""
    estimator, mirror = Estimator(bench, "centroid"), MirrorModel.of(bench)
    tried: dict[tuple[float, float], LoopLog] = {}

    def scored(settings: tuple[float, float]) -> float:
        if settings not in tried:
            simulator.restart()
            tried[settings] = close_loop(simulator, estimator, Controller(bench, *settings, mirror), frames)
            advance()
        return score(tried[settings])

    def descend(options: list[tuple[float, float]], at: int) -> tuple[float, float]:
        while (better := min(range(max(at - 1, 0), min(at + 2, len(options))), key=lambda i: scored(options[i]))) != at:
            at = better
        return options[at]

    gain, _ = descend([(gain, _FIRST_LEAK) for gain in _GAINS], _GAINS.index(_FIRST_GAIN))
    best = descend([(gain, leak) for leak in _LEAKS], _LEAKS.index(_FIRST_LEAK))
    return Tuned(*best, tried[best])
