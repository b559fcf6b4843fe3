"""What is unknown of a mirror whose actuators have been found, and how each lenslet's modes depend on that."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from ..arrays import Floats, Ints
from ..bench.hysteresis import Backlashes, Hysteresis
from ..bench.mirror import spacing, squared_distances
from ..memory.mirror_phase import cell_sampling
from ..model.influences import Influences, bump_profile
from ..model.lenslet_channels import LensletModel

OWN = 4
"""Unknowns of each actuator: x and y in pitches, and the logarithms of its gain and its width."""
_SLACKS = 2.0 ** np.arange(-4, 0)
"""Of the largest command. Their spacing follows a smooth loop to a percent."""
ELLIPSE, PROFILE, IMAGES, SHARES = slice(0, 2), slice(2, 4), 4, slice(5, 5 + len(_SLACKS))
"""Unknowns that the actuators share: the metric's shape, changes of `Influences.profile`, the logarithm of the
measured images' gain, and the hysteresis."""
_SHARED_DOUBTS = 0.3, 0.3, 0.2, 0.2, 0.3, *[0.3] * len(_SLACKS)
_GAIN_SCATTER, _WIDTH_SCATTER, _COMMON_DOUBT = 0.2, 0.05, 0.5
"""Between actuators, and of what they have in common. These decide only for actuators that are hardly seen."""
_HEARD_WIDTHS, _MOVABLE_WIDTHS = 5.5, 2.2
"""From a lenslet's corner: a skirt reaches so far, and the place of a bump matters so far."""
_NUDGE = 1e-4
_LEAST_EXPONENT = 0.5
"""A lower one makes a spike."""


class Response(NamedTuple):
    """Of one lenslet, in radians."""

    modes: Floats
    """[frame, mode]."""
    jacobian: Floats
    """[frame, mode, unknown]."""
    unknowns: Ints


class MirrorUnknowns:
    """A vector has each actuator's `OWN`, then the shared ones. All are zero for the `start`, without hysteresis.

    `commands_m` [frame + 1, actuator] begin with one that takes up every backlash. The actuators may lie
    `scatter_pitches` from an affine image of their first places.
    """

    def __init__(self, start: Influences, model: LensletModel, commands_m: Floats, scatter_pitches: float) -> None:
        self._start, self._count, layout = start, len(start.positions), model.layout
        self._commands_m, self._pitch = commands_m, spacing(start.positions[start.gains != 0])
        offsets, self._to_modes = cell_sampling(model)
        self._points = (layout.centres[:, None] + offsets) / layout.across
        tree, width = spatial.KDTree(start.positions), np.linalg.eigvalsh(start.metric)[0] ** -0.5
        corner = np.linalg.norm(offsets, axis=1).max() / layout.across
        self._near, self._movable = (
            [
                np.array(some, int)
                for some in tree.query_ball_point(layout.centres / layout.across, corner + far * width)
            ]
            for far in (_HEARD_WIDTHS, _MOVABLE_WIDTHS)
        )
        self._images = None
        if len(start.images):
            only = replace(start, gains=0 * start.gains)
            self._images = np.array([only.at(points)[: self._count] @ self._to_modes.T for points in self._points])
        self._slacks_m, lags_m = _SLACKS * np.abs(commands_m).max(), []
        backlashes = Backlashes(Hysteresis(self._slacks_m, 0 * _SLACKS), self._count)
        for command_m in commands_m:
            backlashes.moved(command_m)
            lags_m.append(backlashes.lags_m)
        self._lags_m = np.array(lags_m[1:])
        self.size = OWN * self._count + len(_SHARED_DOUBTS)
        self.causes = self._causes(scatter_pitches)
        """[unknown, cause]: causes are independent, and of unit variance before any frame is seen."""

    def _causes(self, scatter_pitches: float) -> sparse.csr_array:
        own = np.tile([scatter_pitches, scatter_pitches, _GAIN_SCATTER, _WIDTH_SCATTER], self._count)
        affine, common = (
            np.column_stack([np.ones(self._count), 2 * self._start.positions]),
            np.zeros((self._count, OWN, 8)),
        )
        common[:, 0, :3], common[:, 1, 3:6], common[:, 2, 6], common[:, 3, 7] = affine, affine, 1, 1
        together = np.pad(_COMMON_DOUBT * common.reshape(-1, 8), ((0, len(_SHARED_DOUBTS)), (0, 0)))
        return sparse.hstack([sparse.diags_array(np.append(own, _SHARED_DOUBTS)), together], format="csr")

    def shared(self, values: Floats) -> Floats:
        """A view."""
        return values[OWN * self._count :]

    def influences(self, values: Floats) -> Influences:
        """That a vector stands for."""
        start, own, shared = self._start, values[: OWN * self._count].reshape(-1, OWN), self.shared(values)
        along, across = shared[ELLIPSE] * np.linalg.det(start.metric) ** 0.5
        exponent, skirt = start.profile + shared[PROFILE]
        return replace(
            start,
            positions=start.positions + self._pitch * own[:, :2],
            gains=start.gains * np.exp(own[:, 2]),
            metric=start.metric + np.array([[along, across], [across, -along]]),
            images=start.images * np.exp(shared[IMAGES]),
            widths=np.exp(own[:, 3]),
            profile=np.array([max(exponent, _LEAST_EXPONENT), skirt]),
        )

    def hysteresis(self, values: Floats) -> Hysteresis:
        """That a vector stands for. Its shares may be negative."""
        return Hysteresis(self._slacks_m, self.shared(values)[SHARES].copy())

    def _shapes(self, lenslet: int, influences: Influences, shared: Floats) -> tuple[Ints, Floats, Floats]:
        """The actuators that it hears, their squared distances [actuator, point], and their modes for a metre."""
        near = self._near[lenslet] if self._images is None else np.arange(self._count)
        squares = squared_distances(influences.positions[near], influences.metric, self._points[lenslet]).clip(0)
        squares /= influences.widths[near, None] ** 2
        shapes = influences.gains[near, None] * bump_profile(squares, *influences.profile) @ self._to_modes.T
        return (
            near,
            squares,
            shapes if self._images is None else shapes + np.exp(shared[IMAGES]) * self._images[lenslet],
        )

    def _surfaces_m(self, shared: Floats, actuators: Ints, frames: slice) -> Floats:
        return self._commands_m[1:][frames, actuators] - shared[SHARES] @ self._lags_m[frames][..., actuators]

    def modes(self, lenslet: int, influences: Influences, shared: Floats, frames: slice) -> Floats:
        """[frame, mode], for the `influences` and the `shared` part of one vector."""
        near, _, shapes = self._shapes(lenslet, influences, shared)
        return self._surfaces_m(shared, near, frames) @ shapes

    def response(self, lenslet: int, influences: Influences, shared: Floats, frames: slice) -> Response:
        """The same, with their derivatives."""
        near, squares, shapes = self._shapes(lenslet, influences, shared)
        gains, surfaces_m = influences.gains[near, None], self._surfaces_m(shared, near, frames)
        heights = bump_profile(squares, *influences.profile)
        fall = gains * (bump_profile(squares + _NUDGE, *influences.profile) - heights) / _NUDGE
        offsets = self._points[lenslet] - influences.positions[near, None]
        (x, y), pull = np.moveaxis(offsets, -1, 0), fall / influences.widths[near, None] ** 2
        moved = -2 * self._pitch * pull * np.moveaxis(offsets @ influences.metric, -1, 0)
        movable = np.isin(near, self._movable[lenslet])
        own = np.stack([*moved, gains * heights, -2 * squares * fall], axis=1)[movable] @ self._to_modes.T
        by_own = (surfaces_m[:, movable, None, None] * own).reshape(len(surfaces_m), -1, own.shape[-1])
        size = np.linalg.det(self._start.metric) ** 0.5
        by_shape = [size * pull * (x * x - y * y), size * pull * 2 * x * y]
        by_shape += [
            gains * (bump_profile(squares, *influences.profile + nudge) - heights) / _NUDGE
            for nudge in _NUDGE * np.eye(2)
        ]
        imaged = 0 * shapes if self._images is None else np.exp(shared[IMAGES]) * self._images[lenslet]
        by_shared = surfaces_m @ np.concatenate([np.array(by_shape) @ self._to_modes.T, imaged[None]])
        by_lags = -self._lags_m[frames][..., near] @ shapes
        jacobian = np.concatenate([by_own, by_shared.swapaxes(0, 1), by_lags], axis=1).swapaxes(1, 2)
        unknowns = np.append(OWN * near[movable, None] + np.arange(OWN), np.arange(OWN * self._count, self.size))
        return Response(surfaces_m @ shapes, jacobian, unknowns)
