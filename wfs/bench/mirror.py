"""Where the bench file says that the mirror's actuators are. Points are [x, y] in pupil diameters."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import spatial

from ..arrays import Floats, Ints
from ..coordinates import centred, midpoints, square_points
from ..errors import InputError
from ..files.text_grid import read_grid
from ..frames.frames import Frames
from .description import MAX_ACTUATORS, Bench, Mirror

TILT_AXES = 2
"""A tip-tilt mirror's values follow the deformable mirror's in every command."""
NEIGHBOURLY = 1.3
"""Pitches. The diagonal of a square grid is longer."""
_TEXT = (".csv", ".txt", ".dat", ".tsv", ".asc")


@dataclass(frozen=True, eq=False)
class MirrorLayout:
    """The actuators in the device's order."""

    positions: Floats
    """[actuator, 2], as the sensor sees them."""
    pitch: float
    """Between neighbours, on the mirror itself."""
    foreshortening: float = 1.0
    """Along x, for an inclined mirror; it lowers the path difference as much."""
    images: Floats | None = None
    """[actuator, y, x]: measured surfaces for a unit command, over the square around the pupil."""

    def neighbours(self) -> Ints:
        """[pair, 2]."""
        unfolded = self.positions / [self.foreshortening, 1]
        return spatial.KDTree(unfolded).query_pairs(NEIGHBOURLY * self.pitch, output_type="ndarray")

    def metric(self, coupling: float) -> Floats:
        """[2, 2]: of Gaussian bumps exp(−dᵀ·metric·d) that fall to `coupling` at the next actuator."""
        return -np.log(coupling) / self.pitch**2 * np.diag([self.foreshortening**-2, 1])


def mirror_table(bench: Bench) -> Mirror:
    """The `[dm]` table, which must be there."""
    if bench.dm is None:
        raise InputError("the bench has no [dm] table")
    return bench.dm


def actuator_count(bench: Bench) -> int:
    """Of the deformable mirror alone."""
    dm = mirror_table(bench)
    return dm.count or (dm.actuators or 0) ** 2 or len(known_layout(bench).positions)


def known_layout(bench: Bench) -> MirrorLayout:
    """For what cannot do without one."""
    if layout := described_layout(bench):
        return layout
    raise InputError("dm.count does not say where the actuators are; run lecao calibrate-dm, or give dm.layout")


def described_layout(bench: Bench) -> MirrorLayout | None:
    """None if the bench gives only a count. By default the outer actuators lie on the pupil's edge."""
    dm = mirror_table(bench)
    if dm.influences:
        layout = _measured(dm.influences)
    elif (places := _places(dm)) is None:
        return None
    else:
        pitch = dm.pitch_m / bench.pupil.diameter_m if dm.pitch_m else 0.5 / np.abs(places).max()
        foreshortening = math.cos(math.radians(dm.incidence_deg))
        layout = MirrorLayout(places * pitch * [foreshortening, 1], pitch, foreshortening)
    count, source = len(layout.positions), dm.influences or dm.positions or dm.mask
    if dm.count not in (None, count):
        raise InputError(f"dm.count is {dm.count}, but {source or 'dm.actuators'} gives {count} actuators")
    return layout


def spacing(positions: Floats) -> float:
    """The typical distance from an actuator to its nearest neighbour."""
    return float(np.median(spatial.KDTree(positions).query(positions, 2)[0][:, 1]))


def _places(dm: Mirror) -> Floats | None:
    """[actuator, 2] in pitches from the middle."""
    if dm.actuators:
        return square_points(centred(dm.actuators))
    if dm.layout and dm.count:
        return _PATTERNS[dm.layout](dm.count)
    if not (path := dm.positions or dm.mask):
        return None
    places = _listed(path) if dm.positions else _masked(path)
    _check_count(path, len(places))
    if len(np.unique(places, axis=0)) < len(places):
        raise InputError(f"{path} puts two actuators in one place")
    return (places - (places.min(axis=0) + places.max(axis=0)) / 2) / spacing(places)


def _check_count(path: Path, count: int) -> None:
    if not 3 <= count <= MAX_ACTUATORS:
        raise InputError(f"{path} gives {count} actuators; there must be 3 to {MAX_ACTUATORS}")


def _nearest_middle(count: int, grids: list[Floats], name: str) -> Floats:
    """The points of whichever grid has a circle that holds just so many, in their order."""
    possible = set[int]()
    for grid in grids:
        radii = np.hypot(*grid.T).round(6)
        shells = np.unique(radii)
        held = np.searchsorted(np.sort(radii), shells, side="right")
        if count in held:
            return grid[radii <= shells[held == count][0]]
        possible |= set(held.tolist())
    nearest = sorted(sorted(possible, key=lambda other: abs(other - count))[:2])
    raise InputError(f"no {name} layout has {count} actuators, though {nearest[0]} and {nearest[1]} do; give dm.mask")


def _cornerless(count: int) -> Floats:
    """A square without its four corners, or else what a circle holds of a square grid."""
    side = math.isqrt(count + 4)
    sides = [side] if side**2 == count + 4 else [side + side // 5 + 3, side + side // 5 + 4]
    return _nearest_middle(count, [square_points(centred(one)) for one in sides], "cornerless")


def _ring_count(count: int, name: str) -> int:
    rings = round((math.sqrt(12 * count - 3) - 3) / 6)
    if count != (nearest := 3 * rings * (rings + 1) + 1):
        raise InputError(f"no {name} layout has {count} actuators, though {nearest} does; give dm.positions")
    return rings


def _hexagonal(count: int) -> Floats:
    """A hexagon with corners on the x axis, row by row."""
    rings = _ring_count(count, "hexagonal")
    steps = square_points(np.arange(-rings, rings + 1))
    return steps[np.abs(steps.sum(axis=1)) <= rings] @ np.array([[1, 0], [0.5, math.sqrt(0.75)]])


def _rings(count: int) -> Floats:
    """The middle, then rings of 6, 12, 18, each from the x axis toward y."""
    rings = [r * np.exp(2j * np.pi * np.arange(6 * r) / (6 * r)) for r in range(1, _ring_count(count, "ring") + 1)]
    places = np.concatenate([[0], *rings])
    return np.column_stack([places.real, places.imag])


_PATTERNS = {"cornerless": _cornerless, "hexagonal": _hexagonal, "rings": _rings}


def _table(path: Path, numbered: bool) -> Floats:
    return (
        read_grid(path, numbered)
        if path.suffix.lower() in _TEXT
        else np.asarray(next(iter(Frames(path, bayer="none"))), float)
    )


def _listed(path: Path) -> Floats:
    table = _table(path, numbered=False)
    table = table.T if len(table) == 2 else table
    if table.shape[1] == 3 and _is_numbering(table[:, 0]):
        table = table[np.argsort(table[:, 0]), 1:]
    if table.shape[1] != 2 or _is_numbering(table[:, 0]) or not np.isfinite(table).all():
        raise InputError(f"{path} must have an x and a y for each actuator, after its number if you wish")
    return table


def _is_numbering(values: Floats) -> bool:
    return values.min() in (0, 1) and np.array_equal(np.sort(values), values.min() + np.arange(len(values)))


def _masked(path: Path) -> Floats:
    """Cells that all hold one value are taken row by row; others must be the actuators' numbers."""
    grid = np.nan_to_num(_table(path, numbered=False), nan=-1)
    present = (
        grid >= 0 if np.count_nonzero(grid == 0) == 1 and (grid.min() < 0 or grid.max() == grid.size - 1) else grid > 0
    )
    places, values = np.argwhere(present)[:, ::-1].astype(float), grid[present]
    if len(np.unique(values)) <= 1:
        return places
    if not _is_numbering(values):
        raise InputError(f"{path} must hold ones, or each actuator's number once, and zeros elsewhere")
    return places[np.argsort(values)]


def _measured(path: Path) -> MirrorLayout:
    frames = Frames(path, bayer="none")
    _check_count(path, len(frames))
    images = np.array(list(frames), np.float32)
    heights = np.abs(np.nan_to_num(images, posinf=0, neginf=0))
    if images.shape[1] != images.shape[2] or not 0.01 < heights.max() < 100:
        raise InputError(f"{path} must hold square images of the surface for a unit command, so with peaks near 1")
    tops = (heights - 0.7 * heights.max(axis=(1, 2), keepdims=True)).clip(0).reshape(len(images), -1) + 1e-30
    positions = tops @ square_points(midpoints(images.shape[1])) / tops.sum(axis=1, keepdims=True)
    return MirrorLayout(positions, max(spacing(positions), 1e-3), images=images)


def squared_distances(positions: Floats, metric: Floats, points: Floats) -> Floats:
    """[actuator, point]: dᵀ·metric·d."""
    x, y = (points[:, axis] - positions[:, axis, None] for axis in (0, 1))
    return (metric[0, 0] * x + 2 * metric[0, 1] * y) * x + metric[1, 1] * y * y


def gaussian_bumps(positions: Floats, metric: Floats, points: Floats) -> Floats:
    """[actuator, point], of unit height."""
    return np.exp(-squared_distances(positions, metric, points))
