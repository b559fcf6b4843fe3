"""From the frames of a mirror's known shapes to a better sensor and a better mirror."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Numbers
from ..bench.hysteresis import Hysteresis
from ..bench.lattice import look_up
from ..calibration.holdout import TrialEstimator
from ..errors import UnusableFrame
from ..model.influences import Influences
from ..survey.refinement import Refinement
from ..survey.sensor import Sensor
from .joint_fit import JointFit, Solution
from .mirror_unknowns import PROFILE, SHARES, MirrorUnknowns
from .poked_spots import OPTICS, PokedSpots, with_optics

FITTED_SHAPES, SPARED_SHAPES = 32, 8
"""Each frame has about fifteen numbers for a lenslet, whatever the size of the mirror."""
BOLDNESS = 11
"""The smooth part of a shape is up to so many times its rough part: enough for hysteresis to show."""
_RADIANS_ACROSS = 3.0, 6.0
"""Of a smooth part's wave, over the pupil. It has little tilt, which could not be told from the bench's jitter."""
_ON_GRID, _OFF_GRID = 0.05, 0.3
"""How far an actuator may lie from an affine image of its first place, in pitches."""
_LEAST_SHARE, _LEAST_PROFILE = 0.02, 0.03
"""Smaller hysteresis and smaller departures from a Gaussian are what the sensor's own errors give."""
_MOST_SHARES = 0.8
"""Of the gain. A mirror that loses more on a reversal cannot be steered by inverting that."""
MOST_UNEXPLAINED = 0.35
"""Of the changes between spared frames, beyond noise. With more, the bench was not still, or has another model."""
_DOUBTFUL = 0.12
"""With more, the other side of focus is tried too."""


class Pokes(NamedTuple):
    """Raw frames [y, x] of a mirror."""

    at_flat: Numbers
    commands_m: Floats
    """[shape, actuator], from `poking_shapes`."""
    frames: list[Numbers]
    """Of all but the first of those."""


class Refined(NamedTuple):
    """What the pokes' pixels show."""

    influences: Influences
    hysteresis: Hysteresis | None
    refinement: Refinement | None
    """None for a sensor without a reference, which has nothing to add a figure to."""
    unexplained: float


def poking_shapes(positions: Floats) -> Floats:
    """[shape, actuator] in units of their rough part. The first is a piston, which takes up every backlash."""
    random, count = np.random.default_rng(0), FITTED_SHAPES + SPARED_SHAPES
    waves = random.uniform(*_RADIANS_ACROSS, count) * np.exp(2j * np.pi * random.uniform(size=count))
    phases = np.column_stack([waves.real, waves.imag]) @ positions.T + random.uniform(0, 2 * np.pi, (count, 1))
    smooth = BOLDNESS * random.uniform(size=(count, 1)) ** 2 * np.cos(phases)
    return np.vstack([np.full(len(positions), -1.0 - BOLDNESS), smooth + random.choice([-1, 1], smooth.shape)])


def refine(sensor: Sensor, first: Influences, on_grid: bool, pokes: Pokes) -> Refined:
    """The best of some starts from the `first` influences. Raises `UnusableFrame` if the frames give no wavefront."""
    alive = first.gains != 0
    bumps = replace(first, gains=alive * np.median(first.gains[alive]), images=np.zeros((0, 1, 1)))
    spots, scatter = _spots(sensor, pokes), _ON_GRID if on_grid else _OFF_GRID
    best = _fitted(sensor, spots, bumps, scatter, pokes)
    if best.unexplained > _DOUBTFUL and len(first.images):
        best = min(best, _fitted(sensor, spots, first, scatter, pokes), key=lambda one: one.unexplained)
    if best.unexplained > _DOUBTFUL and sensor.reference and not spots.layout.in_focus:
        # A flat wavefront leaves the side open.
        across = with_optics(sensor.bench, spots.layout.pitch_m, np.eye(len(OPTICS))[1] * -2 * spots.layout.defocus)
        other = replace(sensor, bench=sensor.bench.changed(across))
        best = min(best, _fitted(other, _spots(other, pokes), bumps, scatter, pokes), key=lambda one: one.unexplained)
    return best


def _spots(sensor: Sensor, pokes: Pokes) -> PokedSpots:
    estimator = TrialEstimator(sensor, "centroid")
    if reason := estimator.update(pokes.at_flat).reason:
        raise UnusableFrame(reason)
    return PokedSpots(estimator.history, [estimator.cropped(frame) for frame in pokes.frames])


def _fitted(sensor: Sensor, spots: PokedSpots, start: Influences, scatter: float, pokes: Pokes) -> Refined:
    mirror = MirrorUnknowns(start, spots.model, pokes.commands_m, scatter)
    fit = JointFit(spots, mirror, FITTED_SHAPES)
    solution, places = fit.solved(), np.arange(len(mirror.shared(np.zeros(mirror.size))))
    # What is too small to believe is left out, and the rest makes up for it.
    for _ in places[SHARES]:
        shared = mirror.shared(fit.parts(solution)[0])
        dropped = [place for place in places[SHARES] if shared[place] and shared[place] < _LEAST_SHARE]
        dropped += list(places[PROFILE]) * bool(0 < abs(shared[PROFILE]).max() < _LEAST_PROFILE)
        if not dropped:
            break
        fit.leave_out(dropped)
        if abs(shared[dropped]).max() > _LEAST_SHARE:
            solution = fit.solved(solution)
    values, optics, _ = fit.parts(solution)
    slacks_m, shares = mirror.hysteresis(values)
    shares = shares.clip(0) * min(1, _MOST_SHARES / (shares.clip(0).sum() + 1e-9))
    return Refined(
        mirror.influences(values),
        Hysteresis(slacks_m[shares > 0], shares[shares > 0]) if shares.any() else None,
        _refinement(sensor, spots, solution, optics),
        fit.unexplained(solution),
    )


def _refinement(sensor: Sensor, spots: PokedSpots, solution: Solution, optics: Floats) -> Refinement | None:
    """The lenslets that the pokes did not light keep their figures."""
    if (reference := sensor.reference) is None:
        return None
    layout, bowl = spots.layout, spots.model.basis.bowl * (np.arange(spots.model.basis.count) > 0)
    # A curvature that all lenslets have is the detector's defocus.
    shared = np.average(solution.figure @ bowl, weights=layout.shares) / (bowl @ bowl)
    figure, optics = solution.figure - shared * bowl, optics + shared * np.eye(len(OPTICS))[1]
    rows = look_up(layout.indices, reference.indices)
    shown = ((rows >= 0) & (layout.shares[rows] > 0))[:, None]
    moves_px = np.linalg.solve(spots.model.tilt_per_px, figure[:, 1:3].T).T
    old = np.pad(reference.static, ((0, 0), (0, max(0, figure.shape[1] - reference.static.shape[1]))))
    static = np.where(shown, figure[rows] * (np.arange(figure.shape[1]) > 2), old[:, : figure.shape[1]])
    values = with_optics(sensor.bench, layout.pitch_m, optics)
    return Refinement(values, reference.spots_px, reference.axes_px + shown * moves_px[rows], static)
