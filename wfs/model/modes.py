"""The modes that estimates are published in."""

from pathlib import Path

import numpy as np
from scipy import linalg, ndimage

from ..arrays import Bools, Floats
from ..bench.description import Bench
from ..bench.mirror import actuator_count, gaussian_bumps, known_layout
from ..bench.pupil import filled_share, petal_shapes, transmission
from ..coordinates import midpoints, square_points
from ..errors import InputError
from ..frames.frames import Frames
from .bases import karhunen_loeve, sample_images, zernikes

_MOST_BY_DEFAULT = 300
_ACTUATOR_DAMPING = 1e-3
"""Small beside the response of any actuator within the pupil."""


class ModeSet:
    """The basis that `[modes]` describes, followed by the petals. Coefficients are metres of OPD."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self.images = np.empty((0, 1, 1)) if isinstance(bench.modes.basis, str) else read_modes(bench.modes.basis)
        """A user's own modes, if any."""
        basis, pupil = bench.modes.basis, bench.pupil
        available = len(self.images) or (actuator_count(bench) if basis == "dm" else 0)
        sensed = np.pi * bench.lenslets_across**2 * filled_share(pupil)
        self.smooth_count = bench.modes.count or available or int(np.clip(sensed, 21, _MOST_BY_DEFAULT))
        if available and self.smooth_count > available:
            raise InputError(f"modes.count is {self.smooth_count}, but the basis has only {available} modes")
        self.count = self.smooth_count + bench.modes.petals
        self.damping = _ACTUATOR_DAMPING if basis == "dm" else 0.0
        """Actuators outside the pupil are hardly seen, and would otherwise be driven hard to fit its edge."""
        self.grid_size = int(np.clip(max(8 * round(bench.lenslets_across), 3 * np.sqrt(self.smooth_count)), 64, 256))
        """A grid this fine resolves both the modes and the lenslets."""

    def smooth(self, points: Floats) -> Floats:
        """[mode, point] without the petals, at points in pupil diameters."""
        bench, count = self._bench, self.smooth_count
        if bench.modes.basis == "kl":
            return karhunen_loeve(bench.pupil, count, points)
        if bench.modes.basis == "zernike":
            return zernikes(count, points)
        if bench.modes.basis == "dm" and bench.dm:
            layout = known_layout(bench)
            return gaussian_bumps(layout.positions[:count], layout.metric(bench.dm.coupling), points)
        return sample_images(self.images[:count], points)

    @property
    def places(self) -> Floats | None:
        """[smooth mode, x or y] in pitches of their own, if each mode has a place, as an actuator does."""
        if self._bench.modes.basis != "dm":
            return None
        layout = known_layout(self._bench)
        return layout.positions[: self.smooth_count] / layout.pitch

    def at(self, points: Floats) -> Floats:
        """[mode, point] at points [point, 2] in pupil diameters."""
        return np.concatenate([self.smooth(points), petal_shapes(self._bench.modes.petals, points)])

    def from_zernikes(self, amounts_m: Floats) -> Floats:
        """The coefficients that best make the Zernikes from Z2 on."""
        _, points, weights = self.lit_grid()
        smooth = least_squares(self.smooth(points), weights, self.damping) @ (
            amounts_m @ zernikes(len(amounts_m), points)
        )
        return np.pad(smooth, (0, self.count - self.smooth_count))

    def lit_grid(self) -> tuple[Bools, Floats, Floats]:
        """Which cells of the grid are lit, their centres, and their weights, which sum to one."""
        weights = transmission(self._bench.pupil, self.grid_size)
        lit = weights > 0
        return lit, square_points(midpoints(self.grid_size))[lit.ravel()], weights[lit] / weights.sum()


def least_squares(shapes: Floats, weights: Floats, damping: float = 0.0) -> Floats:
    """[shape, point]: takes a wavefront to the amounts of `shapes` that fit it best, ignoring its piston."""
    shapes = shapes - (shapes @ weights)[:, None]
    return linalg.cho_solve(linalg.cho_factor(_damped_gram(shapes, weights, damping)), shapes * weights)


def _damped_gram(shapes: Floats, weights: Floats, damping: float) -> Floats:
    rooted = shapes * np.sqrt(weights)
    gram: Floats = rooted @ rooted.T
    gram[np.diag_indices_from(gram)] += 1e-8 * gram.diagonal() + (damping + 1e-14) * gram.diagonal().max()
    return gram


def local_least_squares(shapes: Floats, weights: Floats, damping: float) -> tuple[Floats, Floats]:
    """The same as rows[:-1] less the outer product of `pistons` [shape] and rows[-1]. Returns rows and pistons.

    The last row finds the piston. The others fit it too, and so reach little farther than their shapes do.
    """
    means = shapes @ weights
    gram = _damped_gram(shapes - means[:, None], weights, damping) + np.outer(means, means)
    rows = linalg.cho_solve(linalg.cho_factor(gram), shapes * weights)
    pistons = rows.sum(axis=1)
    return np.vstack([rows, (weights - means @ rows) / (1 - means @ pistons)]), pistons


def read_modes(file: Path) -> Floats:
    """A user's modes [mode, y, x] over the square around the pupil."""
    images = np.nan_to_num(np.array(list(Frames(file, bayer="none")), dtype=float), posinf=0, neginf=0)
    if images.shape[1] != images.shape[2] or not images.any():
        raise InputError(f"modes.basis: {file} must hold square, non-zero images that span the pupil")
    return np.array([continued(image) for image in images])


def continued(image: Floats) -> Floats:
    """With blanks outside the pupil filled from the nearest value, so that interpolation does not see its edge."""
    outside = np.hypot(*square_points(midpoints(len(image))).T).reshape(image.shape) > 0.5 - 1 / len(image)
    blank = ~np.isfinite(image) | (outside & (image == 0))
    return image[tuple(ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True))]
