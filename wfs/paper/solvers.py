"""Minimising a `Problem`."""

from collections import deque
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..arrays import Floats
from .problem import Problem

Method = Literal["quasi-newton", "newton"]
_MEMORY = 30
_PATIENCE = 3
_REFRESH = 6
"""A Hessian with its coupling is nearly exact, and worth more fresh than corrected."""
_LONGEST_STEP_RAD = 0.4
"""Beyond this the images are far from linear in a coefficient, and a step may land in another valley."""
_LONGEST_STRIDE_RAD = 0.6
"""The same for the RMS of a whole wavefront."""
_RETREAT = 0.4
_LEAST_BEND = 1e-4
"""Less than this change of slope along a step is rounding."""
_ARMIJO = 1e-4
"""The usual share of the promised decrease that a step must deliver."""
_SHORTEST_RETREAT = 0.1
"""The usual guard against a parabola that fits badly."""


class Solution(NamedTuple):
    """Where a minimisation ended."""

    beta: Floats
    value: float
    evaluations: int
    converged: bool


def minimise(
    problem: Problem, start: Floats, method: Method = "quasi-newton", steps: int = 300, tolerance: float = 0.01
) -> Solution:
    """Stops when three steps in a row have each gained less than `tolerance`.

    Newton's method solves the reduced normal equations afresh at each step. The quasi-Newton method factors them
    once, and corrects that by L-BFGS for what the block-diagonal Hessian leaves out.
    """
    beta, (value, gradient) = start, problem.evaluate(start)
    if not len(beta):
        return Solution(beta, value, 1, True)
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    inverse, evaluations, idle = _inverse(problem.hessian(beta, quick=method != "newton")), 1, 0
    factored_at = 0
    for _ in range(steps):
        step = -_corrected(inverse, history, gradient)
        step *= min(1, _LONGEST_STEP_RAD / (np.abs(problem.null_basis @ step).max() + 1e-300))
        for _ in range(12):
            new_value, new_gradient = problem.evaluate(beta + step)
            evaluations += 1
            slope = gradient @ step
            if new_value <= value + _ARMIJO * slope:
                break
            step *= np.clip(np.nan_to_num(-slope / (2 * (new_value - value - slope))), _SHORTEST_RETREAT, 0.5)
        else:
            return Solution(beta, value, evaluations, True)  # rounding hides any further gain
        change = new_gradient - gradient
        idle = idle + 1 if value - new_value < tolerance else 0
        beta, value, gradient = beta + step, new_value, new_gradient
        if idle == _PATIENCE:
            return Solution(beta, value, evaluations, True)
        if method == "newton":
            inverse = _inverse(problem.hessian(beta))
        elif evaluations - factored_at > _REFRESH and all(term.coupled for term in problem.terms):
            inverse, factored_at = _inverse(problem.hessian(beta, quick=True)), evaluations
            history.clear()
        elif change @ step > 0:
            history.append((step, change))
    return Solution(beta, value, evaluations, False)


def _inverse(hessian: sparse.csc_array) -> Callable[[Floats], Floats]:
    damped = hessian + sparse.diags_array(1e-6 * hessian.diagonal() + 1e-12)
    options = {"permc_spec": "COLAMD", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return linalg.splu(sparse.csc_array(damped), **options).solve


def _corrected(inverse: Callable[[Floats], Floats], history: deque[tuple[Floats, Floats]], gradient: Floats) -> Floats:
    """The two-loop recursion."""
    amounts = []
    for step, change in reversed(history):
        amounts.append(step @ gradient / (step @ change))
        gradient = gradient - amounts[-1] * change
    direction = inverse(gradient)
    if history:
        step, change = history[-1]
        direction *= step @ change / (change @ inverse(change))
    for (step, change), amount in zip(history, reversed(amounts), strict=True):
        direction += step * (amount - change @ direction / (step @ change))
    return direction


def minimise_each(
    evaluate: Callable[[Floats], tuple[Floats, Floats]], starts: Floats, hessian: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Many small problems at once by BFGS, from `starts` [problem, unknown] and one rough `hessian` for all.

    Every step evaluates each problem once; one that did not gain tries a shorter step next. Returns places and values.
    """
    places, (values, gradients) = starts, evaluate(starts)
    inverses, lengths = (
        np.tile(np.linalg.inv(hessian).astype(starts.dtype), (len(starts), 1, 1)),
        np.ones_like(starts[:, :1]),
    )
    for _ in range(steps):
        step = -(inverses @ gradients[..., None])[..., 0]
        step *= lengths * _LONGEST_STRIDE_RAD / np.linalg.norm(step, axis=1, keepdims=True).clip(_LONGEST_STRIDE_RAD)
        new_values, new_gradients = evaluate(places + step)
        change = new_gradients - gradients
        bend = np.vecdot(step, change)[:, None]
        weight, turned = (bend > _LEAST_BEND) / bend.clip(_LEAST_BEND), (inverses @ change[..., None])[..., 0]
        other = weight * (step * (1 + weight * np.vecdot(change, turned)[:, None]) / 2 - turned)
        inverses += np.stack([other, step], axis=2) @ np.stack([step, other], axis=1)
        gained = (new_values < values)[:, None]
        places, gradients = np.where(gained, places + step, places), np.where(gained, new_gradients, gradients)
        values, lengths = np.fmin(values, new_values), np.where(gained, 1, _RETREAT * lengths)
    return places, values
