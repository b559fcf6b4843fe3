"""From a mirror's measured response to its registration, dead actuators and control matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from ..arrays import Floats
from ..bench.description import Bench
from ..bench.mirror import actuator_pitch, actuator_positions, gaussian_influences
from ..coordinates import smooth_fit
from ..errors import NoResponse
from ..model.mirror_matrices import MirrorModel, ModeFitter
from ..model.modes import ModeSet

_DEAD = 0.3
_WEAKEST_GAIN = 0.03
_GAUSSIAN_ENOUGH = 0.8
_LEAST_LIT = 0.25
_TYPICAL = 0.8
"""The quantile of the responses that is a sound actuator's, even if many are dead or outside the pupil."""
_LEAST_COUPLING, _MOST_COUPLING = 0.005, 0.85
"""Beyond any real mirror's, and short of where a Gaussian's width is undefined."""


@dataclass(frozen=True, eq=False)
class MirrorFit:
    """A mirror as measured: its matrices, and each actuator's place, gain and influence."""

    model: MirrorModel
    summary: dict[str, Any]
    positions: Floats
    """[actuator, 2] in pupil diameters."""
    gains: Floats
    influences: Floats
    """[actuator, y, x]: the surface that the sensor saw for a unit command."""


def analyse(bench: Bench, interaction: Floats, delay_frames: float) -> MirrorFit:
    """Fit Gaussian bumps on an affine grid.

    If they explain the response, the control matrix is made from them, free of noise.
    """
    assert bench.dm
    fitter, nominal, pitch = ModeFitter(ModeSet(bench)), actuator_positions(bench), actuator_pitch(bench)
    seen = interaction.T @ fitter.shapes / 2
    seen -= (seen @ fitter.weights)[:, None]
    heights = np.abs(seen).max(axis=1)
    inner = (heights > 0.5 * np.quantile(heights, _TYPICAL)) & (
        np.hypot(*fitter.points[np.abs(seen).argmax(axis=1)].T) < 0.5 - 0.5 * pitch
    )
    if inner.sum() < 3:
        inner = heights > 0.5 * np.quantile(heights, _TYPICAL)
    polarity = np.sign(np.median(seen[np.arange(len(seen)), np.abs(seen).argmax(axis=1)][inner]))
    peaks = fitter.points[(polarity * seen[inner]).argmax(axis=1)]
    origin, *ends = smooth_fit(nominal[inner], peaks, np.ones(len(peaks)), 1, np.array([[0, 0], [1, 0], [0, 1]]))
    some = np.flatnonzero(inner)[:: max(1, inner.sum() // 60)]
    root = np.sqrt(fitter.weights)

    def bumps(values: Floats, which: Any) -> Floats:
        shift, mapping, coupling = _registration(values)
        return gaussian_influences(shift + nominal[which] @ mapping, pitch, coupling, fitter.points)

    def as_sensed(shapes: Floats) -> Floats:
        sensed = fitter.interaction(shapes).T @ fitter.shapes / 2
        return (sensed - (sensed @ fitter.weights)[:, None]) * root

    def scaled(model: Floats, which: Any) -> tuple[Floats, Floats]:
        gains = (model * seen[which] * root).sum(axis=1) / ((model**2).sum(axis=1) + 1e-30)
        return gains, seen[which] * root - gains[:, None] * model

    start = np.array([*origin, *(np.array(ends) - origin).ravel(), bench.dm.coupling])
    bounds = [-np.inf] * 6 + [_LEAST_COUPLING], [np.inf] * 6 + [_MOST_COUPLING]
    values = optimize.least_squares(
        lambda values: scaled(as_sensed(bumps(values, some)), some)[1].ravel(), start, bounds=bounds, max_nfev=15
    ).x
    shapes = bumps(values, slice(None))
    gains, misses = scaled(as_sensed(shapes), slice(None))
    explained = 1 - (misses[inner] ** 2).sum() / (((seen * root)[inner] ** 2).sum() + 1e-300)
    usual = float(np.median(gains[inner]))
    if not explained > 0.25 or abs(usual) < _WEAKEST_GAIN:
        raise NoResponse("the mirror's response is lost in noise; is it connected? Raise --amplitude-m or --average")
    lit = shapes**2 @ fitter.weights > _LEAST_LIT * np.max(shapes**2 @ fitter.weights)
    dead = lit & (gains / usual < _DEAD)
    # An actuator that is mostly outside the pupil cannot be judged, and is taken to be like the others.
    gains = np.where(dead, 0, np.where(lit, gains, usual))
    influences = gains[:, None] * shapes if explained > _GAUSSIAN_ENOUGH else seen * ~dead[:, None]
    shift, mapping, coupling = _registration(values)
    flipped = bool(np.linalg.det(mapping) < 0)
    (xx, xy), (yx, yy) = np.diag([-1 if flipped else 1, 1]) @ mapping
    summary = {
        "shift_actuators": (shift / pitch).tolist(),
        "rotation_deg": float(np.degrees(np.arctan2(xy - yx, xx + yy))),
        "scale": float(np.sqrt(abs(np.linalg.det(mapping)))),
        "flipped": flipped,
        "coupling": coupling,
        "gain": usual,
        "dead_actuators": np.flatnonzero(dead).tolist(),
        "delay_frames": delay_frames,
        "explained": float(explained),
        "control_from": "fitted influence functions"
        if explained > _GAUSSIAN_ENOUGH
        else "measured influence functions",
    }
    images = np.full((len(seen), *fitter.lit.shape), np.nan, np.float32)
    images[:, fitter.lit] = seen
    return MirrorFit(
        MirrorModel.from_matrices(fitter.matrices(influences), delay_frames),
        summary,
        values[:2] + nominal @ mapping,
        gains,
        images,
    )


def _registration(values: Floats) -> tuple[Floats, Floats, float]:
    """The fitted numbers as the lattice's shift, its linear map [2, 2] and the actuators' coupling."""
    return values[:2], values[2:6].reshape(2, 2), float(values[6])
