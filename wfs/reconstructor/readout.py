"""Turning fitted coefficients into what users ask for: published modes, Zernikes, maps and error bars."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import Floats, Singles
from ..bench.pupil import clear_of_shadow, outline, petal_shapes
from ..compiled.team import Team
from ..errors import InputError, UnusableFrame
from ..kernels.normal import Normal
from ..model.factor import apply_inverse
from ..model.modes import ModeSet, least_squares
from ..model.prior import WavefrontPrior
from ..model.projection import Projection
from ..model.ties import Sampling, cell_points, sample_points, without_aliasing
from ..model.zernike_orders import ZernikeSet

MAX_MAP_SIZE = 1024


class Readout:
    """A state is the kernels' vector: the lenslets' coefficients, then the free modes' amounts, in radians."""

    def __init__(self, prior: WavefrontPrior, modes: ModeSet, team: Team) -> None:
        self.model, self._modes = prior.model, modes
        bench, self.mode_count = self.model.layout.bench, modes.count
        self._pupil, self._petals = bench.pupil, bench.modes.petals
        self._metres = bench.sh.spot_wavelength_m / (2 * np.pi)
        self._petal_coefficients = self.model.flatten(prior.free_modes[0][: self._petals])
        self._size = self._petal_coefficients.shape[1]
        self.projection = Projection(prior, modes, lambda: self._grid, team)
        self._petal_leak = self.projection.matrix() @ self._petal_coefficients.T if self._petals else np.empty(0)
        self._maps: dict[int, tuple[Sampling, Floats, Floats]] = {}
        self._zernikes: dict[ZernikeSet, Floats] = {}
        self._sigmas: dict[tuple[int, ZernikeSet | None], tuple[Normal, Floats]] = {}
        self._scatters: dict[tuple[int, ZernikeSet | None], tuple[Normal, Floats]] = {}

    @cached_property
    def _grid(self) -> tuple[Floats, Floats, Floats]:
        lit, points, weights = self._modes.lit_grid()
        cells = cell_points(len(lit), 1) * self.model.layout.across
        sampling = without_aliasing(sample_points(self.model, cells, lit), self.model.layout.areas)
        return sampling.matrix(self.model.padded_count)[:, lit.ravel()], points, weights

    def _fitting(self, shapes: Floats) -> Floats:
        """[shape, coefficient], in metres for a radian."""
        sampling, _, weights = self._grid
        return self._metres * (sampling @ least_squares(shapes, weights).T).T

    def _petals_m(self, state: Singles) -> Floats:
        pistons = state[self._size : self._size + self._petals].astype(float)
        return self._metres * (pistons - pistons.mean())

    def coefficients_m(self, state: Singles) -> Floats:
        """[mode]: the published modes, then the petals."""
        modes = np.empty(self.mode_count)
        if not self.projection.apply(state, modes):
            raise UnusableFrame("the fit diverged")
        return self._with_petals(modes, state) if self._petals else modes

    def of_states(self, states: Singles) -> Floats:
        """[row, mode] for many."""
        rows = np.pad(states[:, : self._size] @ self.projection.matrix().T, ((0, 0), (0, self._petals)))
        return np.array(list(map(self._with_petals, rows, states))) if self._petals else rows

    def _with_petals(self, modes: Floats, state: Singles) -> Floats:
        modes[: -self._petals] -= self._petal_leak @ state[self._size : self._size + self._petals]
        modes[-self._petals :] = self._petals_m(state)
        return modes

    def _zernike_matrix(self, terms: ZernikeSet) -> Floats:
        if terms not in self._zernikes:
            self._zernikes[terms] = self._fitting(terms.at(self._grid[1]))
        return self._zernikes[terms]

    def zernikes_m(self, state: Singles, terms: ZernikeSet) -> Floats:
        """[term]: a least-squares fit over the pupil."""
        return self._zernike_matrix(terms) @ state[: self._size]

    def opd_m(self, state: Singles, size: int) -> Floats:
        """[y, x]: cell means without piston, NaN outside the pupil."""
        if not 1 <= size <= MAX_MAP_SIZE:
            raise InputError(f"the size of a map must be 1 to {MAX_MAP_SIZE}, not {size}")
        if size not in self._maps:
            self._maps = {size: self._map(size)}
        sampling, petals, weights = self._maps[size]
        pistons = state[self._size : self._size + self._petals]
        smooth = self.model.unflatten(state[: self._size] - pistons @ self._petal_coefficients)
        opd = self._metres * (sampling.image(smooth) + np.tensordot(pistons, petals, 1))
        return np.where(weights > 0, opd - np.average(opd, weights=weights), np.nan)

    def _map(self, size: int) -> tuple[Sampling, Floats, Floats]:
        layout = self.model.layout
        points = cell_points(size, int(np.ceil(min(24 * layout.across, 480) / size)))
        centres = np.abs(points.mean(axis=2))
        nearest, farthest = (np.linalg.norm((centres + edge / size).clip(0), axis=-1) for edge in (-0.5, 0.5))
        touched = (nearest <= 0.5 + 1e-9) & (farthest >= self._pupil.obscuration / 2 - 1e-9)
        lit = (outline(self._pupil, points) & clear_of_shadow(self._pupil, points)).mean(axis=-1)
        if not self._pupil.is_round:
            touched &= lit > 0
        weights = touched * (lit + 1e-9)
        return (
            sample_points(self.model, points * layout.across, touched),
            petal_shapes(self._petals, points).mean(axis=-1),
            weights,
        )

    def sigma_m(self, normal: Normal, terms: ZernikeSet | None = None) -> Floats:
        """Posterior standard deviations of the published modes, or of Zernikes."""
        key = id(normal), terms
        if self._sigmas.get(key, (None,))[0] is not normal:
            self._sigmas[key] = normal, np.sqrt(self._variances(normal, terms).clip(0))
        return self._sigmas[key][1]

    def repeatability_m(self, normal: Normal, noise: Callable[[], Floats], terms: ZernikeSet | None) -> Floats:
        """The same for `noise` alone, which gives the covariance [lenslet, mode, mode] of the metric's gradient."""
        key = id(normal), terms
        if self._scatters.get(key, (None,))[0] is not normal:
            solved = apply_inverse(normal, self._rows(terms) / self._metres)[:, : self._size] * self._metres
            by_lenslet = np.array([self.model.unflatten(row) for row in solved]).swapaxes(0, 1)
            scatter = np.sqrt(((by_lenslet @ noise()) * by_lenslet).sum(axis=(0, 2)).clip(0))
            # Only a camera sees petals, and their errors are all taken for noise.
            self._scatters[key] = normal, np.append(scatter, self.sigma_m(normal, terms)[len(scatter) :])
        return self._scatters[key][1]

    def _rows(self, terms: ZernikeSet | None) -> Floats:
        return self._zernike_matrix(terms) if terms else self.projection.matrix()

    def variance_of(self, normal: Normal, combinations: Floats) -> float:
        """The posterior variances of some combinations [combination, mode] of the smooth published modes, summed."""
        rows = combinations[:, : self._modes.smooth_count] @ self.projection.matrix()
        return float((rows * apply_inverse(normal, rows)[:, : self._size]).sum())

    def _variances(self, normal: Normal, terms: ZernikeSet | None) -> Floats:
        rows = self._rows(terms)
        solved = apply_inverse(normal, rows / self._metres) * self._metres
        variances = np.einsum("ms,ms->m", rows, solved[:, : self._size])
        if terms or not self._petals:
            return variances
        covariance, leak = normal.free_covariance[: self._petals, : self._petals], self._petal_leak
        variances += ((leak @ covariance - 2 * solved[:, self._size :][:, : self._petals]) * leak).sum(axis=1)
        centring = np.eye(self._petals) - 1 / self._petals
        return np.concatenate([variances, self._metres**2 * np.diag(centring @ covariance @ centring)])
