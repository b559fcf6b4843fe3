"""How far the images of an object have moved, and the tilts that explain it."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..arrays import Complexes, Floats
from ..coordinates import centred, square_points
from ..model.unknown_scene import ShiftFinder, half_plane, taper
from ..paper import optics
from ..schemes.apertures import Aperture
from ..schemes.series import Series, filled
from ..schemes.unknowns import Unknowns

_BAND = 0.15
"""Of the cut-off. Lower frequencies keep their phase under aberration and diversity, and so show a shift."""
_REACH = 2.5
"""In bands, beyond which the weights are nil."""
_FARTHEST = 0.2
"""Of the field."""
_SHIFT_ERROR = 0.1
"""Of a channel's own resolution."""


def register(series: Sequence[Series]) -> list[Floats]:
    """Each series' shifts [image, x or y] in λ/D, from the mean place of all."""
    field = np.min([np.array(one.frames.shape[:0:-1]) * one.pixel for one in series], axis=0)
    band = _BAND * min(1.0, _REACH * min(one.width for one in series))
    across, down = (min(_REACH * band, *(one.highest_frequency for one in series)) * field).astype(int).clip(1)
    rows, columns = np.arange(-down, down + 1) / field[1], np.arange(across + 1) / field[0]
    radius = np.hypot(rows[:, None], columns)
    weights = half_plane(rows, columns) * radius * np.exp(-((radius / band) ** 2))
    spectra = np.concatenate([_tapered_spectra(one, field, rows, columns) for one in series])
    step = 0.1 / band
    find = ShiftFinder(rows * step, columns * step, max(2, int(_FARTHEST * field.min() / step)))
    # The most typical image is a safer anchor than the first, which may be a bad one.
    anchor = spectra[np.argsort((weights * np.abs(spectra) ** 2).sum(axis=(1, 2)))[len(spectra) // 2]]
    shifts = find(weights * spectra * anchor.conj()) * step
    return np.split(shifts - shifts.mean(axis=0), np.cumsum([len(one.frames) for one in series])[:-1])


def _tapered_spectra(series: Series, field: Floats, rows: Floats, columns: Floats) -> Complexes:
    y, x = (centred(side) * series.pixel for side in series.frames.shape[1:])
    window = np.outer(taper(y, field[1] / 2, 0.5), taper(x, field[0] / 2, 0.5))
    frames = filled(series.frames) / series.levels[:, None, None]
    frames -= (frames * window).sum(axis=(1, 2), keepdims=True) / window.sum()
    return optics.sandwich(optics.fourier_matrix(rows, y), frames * window, optics.fourier_matrix(columns, x))


def explaining(unknowns: Unknowns, apertures: Sequence[Aperture], shifts: Sequence[Floats], rms_rad: float) -> Floats:
    """The allowed β that best explains the shifts, under the prior."""
    problem, rows, targets = unknowns.problem([], rms_rad), [], []
    for aperture, own in zip(apertures, shifts, strict=True):
        planes = np.column_stack([np.ones(len(aperture.axis) ** 2), 2 * np.pi * square_points(aperture.axis)])
        weighted = planes.T * aperture.amplitude.reshape(-1, 1, len(planes)) ** 2
        slopes = np.linalg.solve(weighted @ planes, weighted)[:, 1:]
        known = aperture.each_image((slopes @ aperture.known_phase.reshape(-1, len(planes), 1))[..., 0])
        response, places = aperture.each_image(slopes @ aperture.basis.T), unknowns.image_places(aperture.series)
        trust, columns = aperture.series.width / _SHIFT_ERROR, np.repeat(places, 2, axis=0)
        parts = trust * response.ravel(), columns.ravel(), np.arange(len(columns) + 1) * places.shape[1]
        rows.append(sparse.csr_array(parts, (len(columns), len(problem.particular))))
        targets.append(trust * (own - known).ravel())
    design, basis, particular = sparse.vstack(rows), problem.null_basis, problem.particular
    if not basis.shape[1]:
        return np.zeros(0)
    # With the misses as unknowns too the matrix stays sparse, where the normal equations would fill in.
    seen = design @ basis
    both = sparse.block_array([[basis.T @ problem.precision @ basis, seen.T], [seen, -sparse.eye_array(seen.shape[0])]])
    right = np.concatenate([-(problem.precision @ particular) @ basis, np.concatenate(targets) - design @ particular])
    return sparse.linalg.spsolve(sparse.csc_array(both), right)[: basis.shape[1]]
