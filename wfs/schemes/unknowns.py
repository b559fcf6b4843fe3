"""A scheme's coefficients: their modes, their prior and their constraints. All are radians at their own wavelength."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..arrays import Floats, Ints
from ..bench.description import Pupil
from ..bench.pupil import transmission
from ..coordinates import midpoints, square_points
from ..errors import InputError
from ..model.bases import karhunen_loeve, zernikes
from ..model.modes import least_squares
from ..paper.constraints import AXES, Constraints
from ..paper.turbulence import phase_covariance
from .scheme import Constraint, Scheme
from .series import Series

_LOOSE_RAD = 30.0
_SAMPLES_PER_MODE = 2.6
"""Across the pupil for each root of a mode, so that the sampled modes stay independent."""


def smooth_modes(pupil: Pupil, basis: str, count: int, points: Floats) -> Floats:
    """Tip and tilt come first in both bases."""
    return karhunen_loeve(pupil, count, points) if basis == "kl" else zernikes(count, points)


@lru_cache(maxsize=160)
def _on_square(pupil: Pupil, basis: str, count: int, size: int, centre: tuple[float, float], width: float) -> Floats:
    return smooth_modes(pupil, basis, count, centre + square_points(midpoints(size, width))).astype(np.float32)


@lru_cache(maxsize=8)
def _on_pupil(pupil: Pupil, basis: str, count: int, size: int) -> tuple[Floats, Floats, Floats]:
    """The modes on a coarse grid, the matrix that fits them, and the grid's points."""
    weights = transmission(pupil, size).ravel()
    points = square_points(midpoints(size))[weights > 0]
    modes = smooth_modes(pupil, basis, count, points)
    return modes, least_squares(modes, weights[weights > 0] / weights.sum()), points


@lru_cache(maxsize=8)
def _shape_precision(pupil: Pupil, basis: str, count: int) -> Floats:
    """The inverse of the full covariance of the modes beyond tilt, for Kolmogorov turbulence of unit variance."""
    _, fitting, points = _on_pupil(pupil, basis, count, _grid_for(count))
    covariance = fitting[2:] @ phase_covariance(points, points, 1e3) @ fitting[2:].T
    return np.linalg.inv(covariance / np.trace(covariance))


def _grid_for(count: int) -> int:
    return max(24, int(_SAMPLES_PER_MODE * np.sqrt(count)))


class Unknowns:
    """Mode indices are tip, tilt, the shape modes, and after the longest basis: focus, local tip, local tilt."""

    def __init__(self, scheme: Scheme, series: Sequence[Series]) -> None:
        self._scheme, self._series = scheme, series
        longest = max(self.basis_of(one)[1] for one in series)
        self.groups = {
            "tilts": [0, 1],
            "shape": list(range(2, longest)),
            "focus": [longest],
            "local_tilts": [longest + 1, longest + 2],
        }
        self.constraints = Constraints(
            {(one.object, int(t), one.channel): self.modes_of(one) for one in series for t in one.times}
        )
        self.wavelengths = [
            next(one.table.wavelength_m for one in series if one.object == s)
            for s in range(max(one.object for one in series) + 1)
        ]
        for rule in scheme.constraint:
            self._add(rule)
        self.particular, self.null_basis = self.constraints.solve()

    def basis_of(self, series: Series) -> tuple[str, int]:
        """The name of its basis, and how many modes of it are fitted."""
        return series.table.basis or self._scheme.modes.basis, series.table.count or self._scheme.modes.count

    def modes_of(self, series: Series) -> list[int]:
        """The numbers of all the modes that are fitted for it."""
        extras = (
            self.groups["focus"] * series.table.fit_defocus + self.groups["local_tilts"] * series.table.fit_local_tilts
        )
        return [*range(self.basis_of(series)[1]), *extras]

    def smooth_shapes(self, series: Series, size: int, whole_pupil: bool = False) -> Floats:
        """[mode, sample] on a grid over the series' aperture, or over the whole pupil."""
        square = ((0.0, 0.0), 1.0) if whole_pupil else (series.centre, series.width)
        return _on_square(self._scheme.pupil, *self.basis_of(series), size, *square)

    def shapes(self, series: Series, size: int) -> Floats:
        """With the series' own modes too."""
        own, table = square_points(midpoints(size)), series.table
        extras = [zernikes(1, own, first=4)] * table.fit_defocus + [zernikes(2, own)] * table.fit_local_tilts
        return np.concatenate([self.smooth_shapes(series, size), *extras])

    def places(self, series: Series) -> Ints:
        """[time, mode]: where the series' coefficients are in α."""
        addresses = self.constraints.addresses
        own = (
            (addresses[:, 0] == series.object)
            & (addresses[:, 2] == series.channel)
            & np.isin(addresses[:, 1], series.times)
        )
        return np.flatnonzero(own).reshape(len(series.times), -1)

    @cached_property
    def precision(self) -> sparse.csr_array:
        """Channels that look at once see one wavefront, so they share one prior between them."""
        addresses = self.constraints.addresses
        sharing = np.bincount(addresses[addresses[:, 3] == 0, 1])
        total = sparse.csr_array((len(addresses),) * 2)
        for series in self._series:
            places, (basis, count) = self.places(series), self.basis_of(series)
            rms_rad = self._scheme.modes.rms_rad * self.wavelengths[0] / series.table.wavelength_m
            loose = np.eye(places.shape[1] - count + 2) / _LOOSE_RAD**2
            block = linalg.block_diag(
                loose[:2, :2], _shape_precision(self._scheme.pupil, basis, count) / rms_rad**2, loose[2:, 2:]
            )
            rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None])
            values = block / sharing[series.times, None, None]
            total += sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), total.shape)
        return total

    @cached_property
    def column_modes(self) -> Ints:
        """The lowest shape mode that each column of Q₂ moves; zero if it moves another kind."""
        modes = self.constraints.addresses[:, 3]
        ranks = np.where(np.isin(modes, self.groups["shape"]), modes, 0)
        columns = sparse.csc_array(self.null_basis)
        return (
            np.minimum.reduceat(ranks[columns.indices], columns.indptr[:-1]) if columns.shape[1] else np.zeros(0, int)
        )

    @cached_property
    def column_times(self) -> Ints:
        """The time that each column of Q₂ belongs to, or −1 if it joins several."""
        columns = sparse.csc_array(self.null_basis)
        times = self.constraints.addresses[columns.indices, 1]
        first, last = (extreme.reduceat(times, columns.indptr[:-1]) for extreme in (np.minimum, np.maximum))
        return np.where(first == last, first, -1)

    def _add(self, rule: Constraint) -> None:
        where: dict[str, Any] = {axis: getattr(rule, axis) for axis in AXES if getattr(rule, axis) is not None}
        if "mode" in where:
            choices = where["mode"] if isinstance(where["mode"], tuple) else [where["mode"]]
            where["mode"] = [mode for choice in choices for mode in self.groups.get(choice, [choice])]
        wavelengths, constraints = self.wavelengths if rule.by_wavelength else None, self.constraints
        if rule.rule == "equal":
            constraints.equal(rule.along, wavelengths, **where)
        elif rule.rule == "zero":
            constraints.zero(rule.value or 0.0, **where)
        elif rule.rule == "sum_to_zero":
            constraints.sum_to_zero(rule.along, rule.value or 0.0, **where)
        elif rule.rule == "constant_difference":
            constraints.constant_difference(str(rule.along), rule.over, rule.value, wavelengths, **where)
        elif rule.rule == "row":
            constraints.rows([{term[:4]: term[4] for term in rule.terms}], rule.value or 0.0)
        else:
            self._tie_bases(
                [one for one in self._series if all(getattr(one, axis) in np.ravel(where[axis]) for axis in where)]
            )

    def _tie_bases(self, chosen: list[Series]) -> None:
        """Each channel's shape is the first one's, as path length, projected on its own basis."""
        if len(chosen) < 2:
            raise InputError("same_wavefront needs two or more channels")
        first, pupil = chosen[0], self._scheme.pupil
        size = _grid_for(max(self.basis_of(one)[1] for one in chosen))
        source, rows = _on_pupil(pupil, *self.basis_of(first), size)[0][2:], []
        for other in chosen[1:]:
            mapping = (
                _on_pupil(pupil, *self.basis_of(other), size)[1][2:]
                @ source.T
                * first.table.wavelength_m
                / other.table.wavelength_m
            )
            for time in np.intersect1d(first.times, other.times).tolist():
                for mode, factors in enumerate(mapping.round(4), 2):
                    terms = {
                        (first.object, time, first.channel, 2 + int(n)): -factors[n] for n in np.flatnonzero(factors)
                    }
                    rows.append({(other.object, time, other.channel, mode): 1.0, **terms})
        self.constraints.rows(rows)
