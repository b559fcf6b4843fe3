"""How plain centroids do on a user's frames, beside lecao's own and beside the fit."""

from typing import NamedTuple

import numpy as np

from ..arrays import Numbers
from ..calibration.holdout import TrialEstimator
from ..fit.trust import mean_misses
from ..realtime.estimate import Estimate
from ..realtime.history import Shot
from ..realtime.step import sense
from .plain import PlainCentroids

FEWEST_FOR_SCATTER = 4
"""Frames."""
_JUDGED = slice(2, 21)
"""Z4 to Z22. A bench's tilt is never steady."""


class Rivals(NamedTuple):
    """The best kind of plain centroid for each purpose."""

    miss_ratio: float
    """Its misses of hidden lenslets, over those of lecao's own centroids."""
    noise: dict[str, float] | None
    """The changes between frames, which on a steady bench are noise; None for too few frames or lenslets."""


def try_plain_centroids(estimator: TrialEstimator, frames: list[Numbers], estimates: list[Estimate]) -> Rivals:
    """On raw frames, whose `estimates` are all valid and under the estimator's present conditions."""
    history, plain, shifts_px, misses = estimator.centroids(), None, [], []
    conditions, shifts = history.conditions, history.fit.shifts
    if conditions.extended:
        return Rivals(1.0, None)
    for frame in frames:
        sense(history, Shot(frame := estimator.cropped(frame)))
        image = history.pixels.load(frame).image
        plain = plain or PlainCentroids(
            conditions.layout, conditions.anchors_px, history.reconstructor.flat.frame.image, image
        )
        shifts_px.append(plain.shifts_px(image))
        if (weighing := history.last and history.last.weighing) and (
            stencils := history.reconstructor.stencils(weighing)
        ):
            theirs = np.einsum("jab,kjb->kaj", np.linalg.pinv(shifts.gauge.colouring), shifts_px[-1])
            tried = [stencils.misses(one, wanted=shifts.measured)[0] for one in (shifts.measured, *theirs)]
            misses.append(mean_misses(np.array(tried)))
    own, *others = np.mean(misses, axis=0) if misses else (1.0, 1.0)
    assert plain
    series_m = plain.zernikes_m(np.array(shifts_px))[..., _JUDGED]
    if len(frames) < FEWEST_FOR_SCATTER or not series_m.size:
        return Rivals(float(min(others) / own), None)
    fitted_m = np.array([estimate.zernikes_m()[_JUDGED][: series_m.shape[-1]] for estimate in estimates])
    fit, best = (
        (np.diff(one, axis=0) ** 2).mean(axis=0).sum(axis=-1).min() / 2 + 1e-30 for one in (fitted_m, series_m)
    )
    # Both share the changes of the wavefront and most of the noise, so this error is on the safe side.
    error = (2 / fitted_m[1:].size) ** 0.5
    noise = {
        "fit_nm": fit**0.5 * 1e9,
        "plain_nm": best**0.5 * 1e9,
        "ratio": fit / best,
        "ratio_error": error * fit / best,
    }
    return Rivals(float(min(others) / own), {name: float(value) for name, value in noise.items()})
