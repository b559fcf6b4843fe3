"""Solving a scheme for one isoplanatic patch."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..schemes.reading import read_series
from ..schemes.scheme import Scheme
from ..schemes.series import Series
from .filters import restored_object
from .fit import Fit
from .results import Restoration, per_image, residuals_by_table
from .schedule import Schedule
from .stages import Stage
from .verdict import figures_of, judge_sets, warnings_of

_L_CURVE = 10.0 ** np.arange(3, -3.5, -0.75)


def restore(scheme: Scheme, cubes: Sequence[Floats] | None = None) -> Restoration:
    """Solve a scheme, treating its whole field as one patch. `cubes`, one for each `[[images]]`, replace the files."""
    return solve_patch(scheme, read_series(scheme, cubes))


def solve_patch(scheme: Scheme, series: Sequence[Series]) -> Restoration:
    """Fit the wavefronts, restore the objects, and judge the result."""
    fit = Fit(scheme, series)
    schedule = Schedule(fit)
    schedule.run()
    set_metric, bad_sets = judge_sets(fit)
    if scheme.solver.drop_bad_sets and bad_sets:
        fit.dropped = bad_sets
        schedule.finish()
    curve = _move_to_corner(fit) if scheme.solver.gamma_wf == "l-curve" else np.empty((0, 3))
    objects = [
        restored_object(scene, scene.transfer(fit.alpha), kept, scheme.output)
        for scene, kept in zip(fit.scenes, fit.kept, strict=False)
    ]
    figures = figures_of(fit)
    return Restoration(
        *per_image(fit),
        objects,
        set_metric,
        bad_sets,
        fit.gamma_wf,
        curve,
        fit.evaluations,
        fit.converged,
        residuals_by_table(fit),
        figures,
        warnings_of(fit, figures, bad_sets),
    )


def _move_to_corner(fit: Fit) -> Floats:
    """The L-curve's corner is the point farthest from the chord between its ends, on logarithmic axes."""
    problem, prior = fit.problem(Stage()), fit.unknowns.precision(fit.rms_rad)
    betas, points = [], []
    for gamma_wf in _L_CURVE:
        betas.append(fit.descended(replace(problem, precision=prior * gamma_wf)).beta)
        alpha = problem.alpha(betas[-1])
        points.append(
            (gamma_wf, replace(problem, precision=0 * prior).evaluate(betas[-1])[0], alpha @ prior @ alpha / 2)
        )
    logs = np.log(np.array(points)[:, 1:] + 1e-300)
    chord, offsets = logs[-1] - logs[0], logs - logs[0]
    # A well-determined wavefront has no true corner, and the nearest thing to one does not fit the data.
    fitting = np.array(points)[:, 1] <= points[-1][1] + len(fit.beta)
    corner = int(np.argmax(np.where(fitting, chord[0] * offsets[:, 1] - chord[1] * offsets[:, 0], -np.inf)))
    fit.gamma_wf, fit.beta = float(_L_CURVE[corner]), betas[corner]
    return np.array(points)


def misfit_of_shape(scheme: Scheme, cubes: Sequence[Floats], shape_rad: Floats) -> float:
    """The data's metric if every image has these shape modes, with only the tilts fitted: a test of a prediction."""
    fit = Fit(scheme.changed({"solver.gamma_wf": 0}), read_series(scheme, cubes))
    modes = fit.unknowns.constraints.addresses[:, 3]
    shapes = np.isin(modes, fit.unknowns.groups["shape"])
    fit.beta = fit.unknowns.beta(np.where(shapes, shape_rad[(modes - 2).clip(0, len(shape_rad) - 1)], fit.alpha))
    return fit.descended(fit.problem(Stage()), most_modes=2).value
