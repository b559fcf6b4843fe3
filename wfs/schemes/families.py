"""The modes that a scheme's wavefronts are made of, and their prior. Tip and tilt come first in each family."""

from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import interpolate, ndimage, sparse

from ..arrays import Bools, Floats
from ..bench.description import Pupil
from ..bench.pupil import fingerprint, transmission
from ..coordinates import midpoints, square_points
from ..errors import InputError
from ..frames.masks import file_stamp
from ..model.bases import karhunen_loeve, sample_images, zernikes
from ..model.modes import least_squares, read_modes
from ..paper.turbulence import phase_covariance

_SAMPLES_PER_MODE = 2.6
"""Across the pupil for each root of a mode, so that the sampled modes stay independent."""
_PLANE = 1e-3
"""A mode with less of its RMS left beyond piston and tilt is one of those."""
_LEADING = 7
"""In a family that is ordered by strength, so many shape modes hold over half of the turbulence."""
_SPECTRUM_OF_UNIT_RMS = 0.023 / 0.134
"""Kolmogorov's power at one cycle across the pupil, when the variance without tilt is 1 rad²."""
_SPLINE_OUTER_SCALE = 8.0
"""In pupil diameters. It leaves the whole pupil's tilt to the tilt modes."""


class Family:
    """Smooth modes over the whole pupil. Points are [point, x or y] in pupil diameters."""

    def __init__(self, pupil: Pupil, basis: str | Path, count: int | None) -> None:
        self.pupil, self.basis = pupil, basis
        self._images = _shape_images(pupil, basis) if isinstance(basis, Path) else None
        self.count = count or 0
        if self._images is not None:
            self.count = count or len(self._images) + 2
            if not self.count <= min(len(self._images) + 2, 400):
                raise InputError(
                    f"{basis} gives {len(self._images) + 2} modes with tip and tilt; "
                    "count must be at most that, and at most 400"
                )
        self._squares: dict[object, Any] = {}

    def at(self, points: Floats) -> Any:
        """[mode, point], dense or sparse."""
        if self._images is not None:
            return np.concatenate([zernikes(2, points), sample_images(self._images[: self.count - 2], points)])
        return karhunen_loeve(self.pupil, self.count, points) if self.basis == "kl" else zernikes(self.count, points)

    def on_square(self, size: int, centre: tuple[float, float] = (0.0, 0.0), width: float = 1.0) -> Any:
        """[mode, sample] on a grid over a square."""
        if (size, centre, width) not in self._squares:
            points = centre + square_points(midpoints(size, width))
            self._squares[size, centre, width] = self.at(points).astype(np.float32)
        return self._squares[size, centre, width]

    @property
    def grid_size(self) -> int:
        """Of a grid over the pupil that resolves every mode."""
        return max(24, int(_SAMPLES_PER_MODE * np.sqrt(self.count)))

    def _fitting(self, size: int) -> tuple[Floats, Bools]:
        """The matrix that fits the modes to a grid's lit points, and which those are."""
        weights = transmission(self.pupil, size).ravel()
        lit = weights > 0
        return least_squares(self.on_square(size)[:, lit].astype(float), weights[lit] / weights.sum()), lit

    def fitted(self, maps: Floats) -> Floats:
        """The coefficients [map, mode] of maps [map, sample] on the grid of `grid_size`."""
        fitting, lit = self._fitting(self.grid_size)
        return maps[:, lit] @ fitting.T

    def made_of(self, other: "Family") -> Floats:
        """[own mode, other's mode]: the amounts that best make each of the other's modes."""
        if other is self:
            return np.eye(self.count)
        size = max(self.grid_size, other.grid_size)
        fitting, lit = self._fitting(size)
        return fitting @ other.on_square(size)[:, lit].T

    @cached_property
    def _covariance(self) -> Floats:
        fitting, lit = self._fitting(self.grid_size)
        points = square_points(midpoints(self.grid_size))[lit]
        covariance = fitting[2:] @ phase_covariance(points, points, 1e3) @ fitting[2:].T
        return covariance / np.trace(covariance)

    @cached_property
    def precision(self) -> sparse.csr_array:
        """The inverse covariance of the modes beyond tilt, for Kolmogorov turbulence of 1 rad."""
        if self.basis == "kl":
            return sparse.csr_array(sparse.diags_array(1 / self._covariance.diagonal()))
        ridge = 1e-9 * np.eye(self.count - 2)
        scale = np.sqrt(np.trace(self._gram @ self._covariance))
        return sparse.csr_array(np.linalg.inv(self._covariance / scale**2 + ridge))

    @cached_property
    def _gram(self) -> Floats:
        shapes = self._without_planes(np.eye(self.count)[2:])
        return shapes @ shapes.T

    @property
    def ordered(self) -> bool:
        """Whether its first few modes make a useful coarse wavefront."""
        return bool(self._covariance.diagonal()[:_LEADING].sum() > 0.5)

    def _without_planes(self, coefficients: Floats) -> Floats:
        size = self.grid_size
        return _beyond_planes(self.pupil, size, coefficients @ self.on_square(size))

    def rms(self, coefficients: Floats) -> float:
        """Of wavefronts [time, mode] over the pupil, without piston and tilt."""
        return float(np.sqrt((self._without_planes(coefficients) ** 2).sum(axis=1).mean()))


class Splines(Family):
    """Cubic B-splines, `across` to a diameter. Each lenslet sees only a few, so a sensor may have any size."""

    def __init__(self, pupil: Pupil, across: int) -> None:
        super().__init__(pupil, "splines", None)
        self._across = across
        # One more node on each side than the intervals, whose edge lies half an interval outside the pupil.
        self._knots = (np.arange(across + 8) - (across + 7) / 2) / across
        lit = np.pad(transmission(pupil, across) > 0, 2)
        self._kept = ndimage.binary_dilation(lit, np.ones((5, 5))).ravel()
        self.count = 2 + int(self._kept.sum())

    def at(self, points: Floats) -> Any:
        """[mode, point], sparse."""
        within = points.clip(self._knots[3], self._knots[-4])
        along_x, along_y = (interpolate.BSpline.design_matrix(axis, self._knots, 3) for axis in within.T)
        side = self._across + 4
        values = along_y.data.reshape(-1, 4, 1) * along_x.data.reshape(-1, 1, 4)
        nodes = side * along_y.indices.reshape(-1, 4, 1) + along_x.indices.reshape(-1, 1, 4)
        both = sparse.csc_array(
            (values.ravel(), nodes.ravel(), 16 * np.arange(len(points) + 1)), (side**2, len(points))
        )
        return sparse.csr_array(sparse.vstack([zernikes(2, points), sparse.csr_array(both)[self._kept]]))

    @cached_property
    def precision(self) -> sparse.csr_array:
        """A thin plate, whose spectrum f⁻⁴ meets Kolmogorov's midway between the pupil's scale and the nodes'."""
        side, step = self._across + 4, 1 / self._across
        same, slope, bend = (sparse.csr_array(np.diff(np.eye(side), order, axis=0)) for order in range(3))
        outer = (2 * np.pi * step / _SPLINE_OUTER_SCALE) ** 2
        parts = [(bend, same, 1), (same, bend, 1), (slope, slope, 2), (same, same, outer**2)]
        parts += [(slope, same, 2 * outer), (same, slope, 2 * outer)]
        total = sparse.csr_array((self.count - 2,) * 2)
        for along_y, along_x, weight in parts:
            rows = sparse.csr_array(sparse.kron(along_y, along_x))
            rows = rows[abs(rows) @ ~self._kept == 0][:, self._kept]
            total += weight * rows.T @ rows
        power = (2 * np.pi) ** 4 * _SPECTRUM_OF_UNIT_RMS * np.sqrt(self._across / 2) ** (1 / 3)
        return sparse.csr_array(total / (step**2 * power))

    @property
    def ordered(self) -> bool:
        """No few of them make a wavefront."""
        return False

    @property
    def grid_size(self) -> int:
        """Of a grid over the pupil that resolves every mode."""
        return 2 * self._across


def family_of(pupil: Pupil, basis: str | Path, count: int | None) -> Family:
    """The same object for the same modes. A count of None takes all of a file's."""
    return _family(pupil, basis, count, (fingerprint(pupil), file_stamp(basis if isinstance(basis, Path) else None)))


@lru_cache(maxsize=8)
def _family(pupil: Pupil, basis: str | Path, count: int | None, key: object) -> Family:
    return Family(pupil, basis, count)


def _beyond_planes(pupil: Pupil, size: int, maps: Floats) -> Floats:
    """Maps [..., sample] less their piston and tilt, weighted so that their sum of squares is the variance."""
    weights = transmission(pupil, size).ravel()
    root = np.sqrt(weights / weights.sum())
    planes = np.linalg.qr(np.column_stack([root, root[:, None] * square_points(midpoints(size))]))[0]
    return maps * root - maps * root @ planes @ planes.T


def _shape_images(pupil: Pupil, file: Path) -> Floats:
    """A file's modes with unit RMS, less any that are only piston or tilt."""
    images = read_modes(file)
    flat = images.reshape(len(images), -1)
    rms = np.linalg.norm(_beyond_planes(pupil, images.shape[1], flat), axis=1)
    shaped = rms > _PLANE * np.abs(flat).max(axis=1)
    if not shaped.any():
        raise InputError(f"{file} holds no mode beyond piston and tilt")
    return images[shaped] / rms[shaped, None, None]
