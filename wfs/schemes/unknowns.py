"""A scheme's coefficients: their modes, their prior and their constraints. All are radians at their own wavelength."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..coordinates import midpoints, square_points
from ..errors import InputError
from ..model.bases import zernikes
from ..paper.constraints import AXES, Constraints
from ..paper.problem import Problem, Term
from .cell_modes import cell_coefficients, nodes_across
from .families import Family, Splines, family_of
from .scheme import Constraint, Scheme
from .series import Series, pupil_of

_LOOSE_RAD = 30.0


class Unknowns:
    """Mode indices are tip, tilt, the shape modes, and after the longest basis: focus, local tip, local tilt.

    `count` replaces the scheme's default number of modes. In a `Problem`, α goes on with the coefficients of each
    lenslet of a bench, which follow from the wavefront's.
    """

    def __init__(self, scheme: Scheme, series: Sequence[Series], count: int | None = None) -> None:
        self._scheme, self._series, self.pupil = scheme, series, pupil_of(scheme, series)
        self._families = self._choose_families(count or scheme.modes.count)
        longest = max(family.count for family in self._families.values())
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
            next(one.wavelength_m for one in series if one.object == s)
            for s in range(max(one.object for one in series) + 1)
        ]
        for rule in scheme.constraint:
            self._add(rule)
        self.particular, self.null_basis = self.constraints.solve()
        self._places = {one: self._find(one) for one in series}

    def _choose_families(self, count: int) -> dict[Series, Family]:
        modes, series = self._scheme.modes, self._series
        stated = modes.model_fields_set & {"basis", "count"}
        if not stated and all(one.cells and not (one.table.basis or one.table.count) for one in series):
            return dict.fromkeys(
                series, Splines(self.pupil, max(nodes_across(one.cells) for one in series if one.cells))
            )
        families = {}
        for one in series:
            basis = one.table.basis or modes.basis
            default = None if isinstance(basis, Path) and "count" not in stated else count
            families[one] = family_of(self.pupil, basis, one.table.count or default)
        return families

    @property
    def may_grow(self) -> bool:
        """Whether more modes can be fitted than the default, without changing what the scheme says."""
        if "count" in self._scheme.modes.model_fields_set or any(one.table.count for one in self._series):
            return False
        for rule in self._scheme.constraint:
            named = rule.mode if isinstance(rule.mode, tuple) else (rule.mode,)
            if rule.rule in ("row", "same_wavefront") or any(isinstance(mode, int) and mode > 1 for mode in named):
                return False
        return all(family.basis in ("kl", "zernike") for family in self._families.values())

    def family(self, series: Series) -> Family:
        """The modes over the whole pupil that are fitted for it."""
        return self._families[series]

    def modes_of(self, series: Series) -> list[int]:
        """The numbers of all the modes that are fitted for it."""
        extras = (
            self.groups["focus"] * series.table.fit_defocus + self.groups["local_tilts"] * series.table.fit_local_tilts
        )
        return [*range(self.family(series).count), *extras]

    def shapes(self, series: Series, size: int) -> Floats:
        """[mode, sample] on a grid over the series' aperture, with its own modes too."""
        own, table = square_points(midpoints(size)), series.table
        extras = [zernikes(1, own, first=4)] * table.fit_defocus + [zernikes(2, own)] * table.fit_local_tilts
        return np.concatenate([self.family(series).on_square(size, series.centre, series.width), *extras])

    def _find(self, series: Series) -> Ints:
        objects, times, channels, _ = self.constraints.addresses.T
        own = (objects == series.object) & (channels == series.channel) & np.isin(times, series.times)
        return np.flatnonzero(own).reshape(len(series.times), -1)

    def places(self, series: Series) -> Ints:
        """[time, mode]: where the series' coefficients are in α."""
        return self._places[series]

    def image_places(self, series: Series) -> Ints:
        """[image, mode]: the same for each image, which on a bench is one lenslet's."""
        return self._extension[1].get(series, self._places[series])

    @cached_property
    def _extension(self) -> tuple[sparse.csr_array, dict[Series, Ints]]:
        """The matrix that appends the lenslets' coefficients to α, and their places."""
        same = sparse.eye_array(len(self.particular), format="csr")
        rows, places = [same], {}
        for one in self._series:
            if one.cells:
                local = cell_coefficients(one.cells, self.family(one), one.table.fit_defocus, len(one.times))
                start = sum(part.shape[0] for part in rows)
                rows += [local @ same[own] for own in self._places[one]]
                places[one] = start + np.arange(len(one.times) * local.shape[0]).reshape(len(one.frames), -1)
        return sparse.csr_array(sparse.vstack(rows)), places

    @cached_property
    def _solutions(self) -> tuple[Floats, sparse.csr_array]:
        extension = self._extension[0]
        return extension @ self.particular, sparse.csr_array(extension @ self.null_basis)

    def alpha(self, beta: Floats) -> Floats:
        """All the coefficients, the lenslets' too."""
        return self._solutions[0] + self._solutions[1] @ beta

    def beta(self, alpha: Floats) -> Floats:
        """The free parameters of the nearest α that meets the constraints."""
        return (alpha[: len(self.particular)] - self.particular) @ self.null_basis

    def problem(self, terms: Sequence[Term], rms_rad: float, gamma_wf: float = 1.0) -> Problem:
        """With the prior of turbulence that has `rms_rad` at the first object's wavelength."""
        return Problem(terms, self.precision(rms_rad) * gamma_wf, *self._solutions)

    def precision(self, rms_rad: float) -> sparse.csr_array:
        """Channels that look at once see one wavefront, so they share one prior between them."""
        return sparse.csr_array(self._precisions[0] + self._precisions[1] / rms_rad**2)

    @cached_property
    def _precisions(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        _, times, _, modes = self.constraints.addresses.T
        sharing, size = np.bincount(times[modes == 0]), self._extension[0].shape[0]
        loose = np.zeros(size)
        loose[: len(modes)] = ~np.isin(modes, self.groups["shape"]) / (sharing[times] * _LOOSE_RAD**2)
        parts = []
        for series in self._series:
            places, block = self.places(series)[:, 2:], self.family(series).precision.tocoo()
            scale = (series.wavelength_m / self.wavelengths[0]) ** 2 / sharing[series.times, None]
            parts.append([(scale * block.data).ravel(), places[:, block.row].ravel(), places[:, block.col].ravel()])
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array(sparse.diags_array(loose)), sparse.csr_array((values, (rows, columns)), (size, size))

    def rms_rad(self, alpha: Floats) -> float:
        """Of the wavefronts without tilt, at the first object's wavelength."""
        one = self._series[0]
        family = self.family(one)
        return family.rms(alpha[self.places(one)[:, : family.count]]) * one.wavelength_m / self.wavelengths[0]

    def carried_from(self, other: "Unknowns", alpha: Floats) -> Floats:
        """β for the wavefronts that have the coefficients α in another set of modes."""
        own, mappings = np.zeros(len(self.particular)), {}
        for one in self._series:
            pair, old = (self.family(one), other.family(one)), alpha[other.places(one)]
            if pair not in mappings:
                mappings[pair] = pair[0].made_of(pair[1])
            own[self.places(one)] = np.hstack([old[:, : pair[1].count] @ mappings[pair].T, old[:, pair[1].count :]])
        return self.beta(own)

    @cached_property
    def column_modes(self) -> Ints:
        """The lowest shape mode that each column of Q₂ moves; zero if it moves another kind, or modes have no order."""
        modes, columns = self.constraints.addresses[:, 3], sparse.csc_array(self.null_basis)
        if not columns.shape[1] or not all(family.ordered for family in self._families.values()):
            return np.zeros(columns.shape[1], int)
        ranks = np.where(np.isin(modes, self.groups["shape"]), modes, 0)
        return np.minimum.reduceat(ranks[columns.indices], columns.indptr[:-1])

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
        first, rows = chosen[0], []
        for other in chosen[1:]:
            mapping = self.family(other).made_of(self.family(first))[2:, 2:] * first.wavelength_m / other.wavelength_m
            for time in np.intersect1d(first.times, other.times).tolist():
                for mode, factors in enumerate(mapping.round(4), 2):
                    terms = {
                        (first.object, time, first.channel, 2 + int(n)): -factors[n] for n in np.flatnonzero(factors)
                    }
                    rows.append({(other.object, time, other.channel, mode): 1.0, **terms})
        self.constraints.rows(rows)
