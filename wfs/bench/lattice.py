"""The grid of lenslets on the detector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints, Numbers
from ..coordinates import rotation, square_points


@dataclass(frozen=True, eq=False)
class Lattice:
    """The endless, regular grid that the lenslets' axes lie on, in pixels."""

    origin_px: Floats
    """[x, y] of the lenslet with index (0, 0)."""
    vectors_px: Floats
    """Rows are the steps to the next lenslet along each index, 90° or 60° apart."""

    @classmethod
    def regular(cls, hexagonal: bool, pitch_px: float, rotation_deg: float, origin_px: Floats) -> "Lattice":
        """An exactly square or hexagonal one."""
        vectors = np.array([[1, 0], [0.5, np.sqrt(0.75)] if hexagonal else [0, 1]])
        return cls(origin_px, pitch_px * vectors @ rotation(rotation_deg).T)

    @cached_property
    def pitch_px(self) -> float:
        """The mean distance between neighbours."""
        return float(np.linalg.norm(self.steps @ self.vectors_px, axis=1).mean())

    @cached_property
    def hexagonal(self) -> bool:
        """Whether its vectors are nearer to 60° apart than to 90°."""
        first, second = self.vectors_px
        return bool(first @ second > 0.25 * (first @ first))

    @property
    def rotation_deg(self) -> float:
        """Of its first vector, from x toward y."""
        return float(np.degrees(np.arctan2(self.vectors_px[0, 1], self.vectors_px[0, 0])))

    @property
    def vectors(self) -> Floats:
        """In pitches."""
        return self.vectors_px / self.pitch_px

    @property
    def steps(self) -> Ints:
        """Index steps to the lenslets that share an edge with one."""
        half = np.array([[1, 0], [0, 1], [-1, 1]][: 3 if self.hexagonal else 2])
        return np.concatenate([half, -half])

    @cached_property
    def cell_width(self) -> float:
        """The side, in pitches, of the upright square around one lenslet."""
        sides = self.steps @ self.vectors
        sides = sides[np.argsort(np.arctan2(sides[:, 1], sides[:, 0]))]
        pairs = np.stack([sides, np.roll(sides, 1, axis=0)], axis=1)
        return float(2 * np.abs(np.linalg.solve(pairs, (pairs**2).sum(axis=2, keepdims=True) / 2)).max())

    @property
    def box_px(self) -> int:
        """The side of an upright box that holds one spot and little of its neighbours'."""
        return max(4, int(np.abs(self.steps @ self.vectors_px).max(axis=1).min() + 0.1))

    def positions_px(self, indices: Numbers) -> Floats:
        """From indices [..., 2] to [..., x or y]."""
        return self.origin_px + indices @ self.vectors_px

    def in_cell(self, offsets: Floats) -> Bools:
        """Whether points, in pitches from a lenslet's centre, are nearer to it than to any other."""
        sides = self.steps @ self.vectors
        return (offsets @ sides.T <= (sides**2).sum(axis=1) / 2).all(axis=-1)

    def nearest(self, points_px: Floats) -> Ints:
        """The index of the lenslet that each point lies in."""
        corner = np.floor((points_px - self.origin_px) @ np.linalg.inv(self.vectors_px)).astype(int)
        corners = square_points(np.arange(2))
        offset = points_px - self.positions_px(corner)
        distances = [((offset - step @ self.vectors_px) ** 2).sum(axis=-1) for step in corners]
        return corner + corners[np.argmin(distances, axis=0)]

    def within(self, centre_px: Floats, radius_px: float) -> Ints:
        """The indices of the lenslets whose centres lie in a circle, row by row."""
        reach = int(1.2 * radius_px / self.pitch_px) + 2
        indices = self.nearest(centre_px) + square_points(np.arange(-reach, reach + 1))
        return indices[np.linalg.norm(self.positions_px(indices) - centre_px, axis=1) <= radius_px]


def look_up(indices: Ints, wanted: Ints) -> Ints:
    """The row of `indices` that equals each pair in `wanted`, or -1."""
    keys, queries = indices @ [1, 1 << 20], wanted @ [1, 1 << 20]
    order = np.argsort(keys)
    rows = order[np.searchsorted(keys, queries, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[rows] == queries, rows, -1)
