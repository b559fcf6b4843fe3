"""The surface that each value of a command makes. Points are [x, y] in pupil diameters."""

from dataclasses import dataclass, field, fields

import numpy as np

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.mirror import TILT_AXES, gaussian_bumps, known_layout, mirror_table
from ..files.cache import digest
from .bases import sample_images
from .modes import continued

_NEGLIGIBLE = 1e-4
"""Of an actuator's height. A stroke is many waves, so where its influence is cut off it must be very small."""
_PREFIX = "influences."


@dataclass(frozen=True, eq=False)
class Influences:
    """For an actuator, a Gaussian bump and whatever else was measured; for a tip-tilt mirror's axis, a plane."""

    positions: Floats
    """[actuator, 2]."""
    gains: Floats
    metric: Floats
    """[2, 2]: a bump is its gain times exp(−dᵀ·metric·d)."""
    images: Floats = field(default_factory=lambda: np.zeros((0, 1, 1)))
    """[actuator, y, x] over the square around the pupil, to add to the bumps; or none."""
    planes: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """[axis, 2]: the height at the pupil's edge along x and along y; or none."""

    @classmethod
    def described(cls, bench: Bench) -> "Influences":
        """As the bench file has them."""
        layout, planes = known_layout(bench), np.eye(TILT_AXES)[: TILT_AXES * bool(bench.tip_tilt)]
        metric, count = layout.metric(mirror_table(bench).coupling), len(layout.positions)
        if layout.images is None:
            return cls(layout.positions, np.full(count, layout.foreshortening), metric, planes=planes)
        return cls(
            layout.positions, np.zeros(count), metric, np.array([continued(one) for one in layout.images]), planes
        )

    @classmethod
    def from_arrays(cls, arrays: dict[str, Numbers]) -> "Influences | None":
        """None if they hold none."""
        names = [_PREFIX + one.name for one in fields(cls)]
        return cls(*(arrays[name] for name in names)) if names[0] in arrays else None

    def arrays(self) -> dict[str, Numbers]:
        """For a file."""
        return {_PREFIX + one.name: getattr(self, one.name) for one in fields(self)}

    def __len__(self) -> int:
        return len(self.positions) + len(self.planes)

    @property
    def key(self) -> str:
        """Identifies them."""
        return digest(*self.arrays().values())

    def spans(self) -> tuple[Floats, Floats]:
        """For each value of a command, the centre and the radius of a circle beyond which it does next to nothing."""
        centres, count = np.vstack([self.positions, 0 * self.planes]), len(self.positions)
        radii = 1 + np.hypot(*centres.T)
        if not len(self.images):
            radii[:count] = np.sqrt(-np.log(_NEGLIGIBLE) / np.linalg.eigvalsh(self.metric)[0])
        return centres, radii

    def at(self, points: Floats, only: int | None = None) -> Floats:
        """[value of a command, point] at points [point, 2]; or `only` one row of that."""
        count = len(self.positions)
        some = slice(None) if only is None else slice(only, only + 1)
        bumps = self.gains[some, None] * gaussian_bumps(self.positions[some], self.metric, points)
        if len(self.images[some]):
            bumps += sample_images(self.images[some], points)
        planes = self.planes if only is None else self.planes[max(only - count, 0) : max(only - count + 1, 0)]
        return np.vstack([bumps, 2 * planes @ points.T])
