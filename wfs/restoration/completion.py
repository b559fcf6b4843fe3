"""The most likely values of the pixels that were not seen: beyond the edges, or bad.

With them the images are periodic, and the paper's metric of them is the likelihood of the seen pixels alone.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Complexes, Floats
from ..paper.metrics import power_of
from .padding import Padded

_EASING = 0.15
"""The power of the signal-to-noise ratio that preconditions. The full one amplifies the seams most."""
_PATIENCE, _SETTLED = 4, 1e-3
"""So many steps that gain less than this for each pixel are the last. A pixel's noise adds up to ½."""


def complete(
    runs: Sequence[Padded], transfers: Sequence[Complexes], noises: Sequence[Floats], power: Floats, steps: int
) -> None:
    """Improve each run's missing values by at most `steps` of conjugate gradients, and then its gains.

    `transfers` and the variances `noises` are on each run's own grid, and the object's `power` is on the band's.
    """
    weights = [1 / noise for noise in noises]
    weighted = [weight * transfer for weight, transfer in zip(weights, transfers, strict=True)]
    matching, turning = ([part.conj() for part in parts] for parts in (weighted, transfers))
    passed = sum(run.in_band((w * power_of(s)).sum(axis=0)) for run, w, s in zip(runs, weights, transfers, strict=True))
    uncertainty = power / (1 + power * passed)
    eased = ((1 + power * passed) ** np.float32(_EASING) - 1) / (passed + np.float32(1e-12))

    def shared(spectra: Sequence[Complexes], factors: Sequence[Complexes]) -> Complexes:
        return sum(run.in_band((f * d).sum(axis=0)) for run, f, d in zip(runs, factors, spectra, strict=True))  # type: ignore[return-value]

    def through(
        values: Sequence[Floats],
        own: Sequence[Floats],
        into: Sequence[Complexes],
        common: Floats,
        out: Sequence[Complexes],
    ) -> list[Floats]:
        """A diagonal and a rank-one matrix at each frequency, on the missing pixels."""
        spectra = [run.spectra(part) for run, part in zip(runs, values, strict=True)]
        scene = shared(spectra, into) * common
        return [
            run.missing * run.pixels(diagonal * d + factor * run.from_band(scene))
            for run, d, diagonal, factor in zip(runs, spectra, own, out, strict=True)
        ]

    def dot(first: Sequence[Floats], second: Sequence[Floats]) -> float:
        return float(sum(np.vdot(a, b) for a, b in zip(first, second, strict=True)))

    slopes = through([run.values for run in runs], weights, matching, -uncertainty, weighted)
    way, size = [np.zeros_like(part) for part in slopes], np.inf
    gains, enough = [], _SETTLED * sum(run.values.size for run in runs)
    for _ in range(steps):
        eased_slopes = through(slopes, noises, turning, eased, transfers)
        size, last_size = dot(slopes, eased_slopes), size
        way = [part * (size / last_size) - slope for part, slope in zip(way, eased_slopes, strict=True)]
        bend = through(way, weights, matching, -uncertainty, weighted)
        if not (size > 0 and (curvature := dot(way, bend)) > 0):
            break
        for run, slope, part, change in zip(runs, slopes, way, bend, strict=True):
            run.values += size / curvature * part
            slope += size / curvature * change
        gains.append(size**2 / curvature / 2)
        if len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < enough:
            break
    scene = shared([run.spectra(run.values) for run in runs], matching) * uncertainty
    for run, transfer in zip(runs, transfers, strict=True):
        run.match_gains(run.pixels(transfer * run.from_band(scene)))
