"""Least squares for a few bounded values, some of which the data may not tell apart."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..arrays import Floats

_NUDGE = 0.05
_SETTLED = 3e-3
"""Steps end when one lowers the sum of squares by less than this share."""
_FIRST_DAMPING = 1e-3
"""Marquardt's usual start."""


def bounded_fit(
    residuals: Callable[[Floats], Floats], start: Floats, lower: Floats, upper: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Levenberg–Marquardt, for values in units that matter about equally. Returns them with their variances.

    SciPy's own methods stall here when several values lie on their bounds.
    """
    values, damping = start.clip(lower, upper), _FIRST_DAMPING
    left, identity = residuals(values), np.eye(len(start))
    for _ in range(steps):
        nudges = np.where(values + _NUDGE > upper, -_NUDGE, _NUDGE)
        jacobian = np.array([residuals(values + nudge) - left for nudge in np.diag(nudges)]).T / nudges
        gram, before = jacobian.T @ jacobian, left @ left
        for _ in range(5):
            root = np.linalg.cholesky(
                gram + (damping * np.median(gram.diagonal()) + 1e-9 * gram.max() + 1e-30) * identity
            )
            pull = np.linalg.solve(root, -left @ jacobian)
            step = optimize.lsq_linear(root.T, pull, (lower - values, upper - values + 1e-9), "bvls", tol=1e-14).x
            trial = (values + step).clip(lower, upper)
            if (new := residuals(trial)) @ new < before:
                values, left, damping = trial, new, damping / 5
                break
            damping *= 10
        if left @ left > (1 - _SETTLED) * before:
            break
    return values, np.diag(np.linalg.inv(gram + (1e-9 * gram.max() + 1e-30) * identity)) * np.mean(left**2)
