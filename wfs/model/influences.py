"""The surface that each value of a command makes. Points are [x, y] in pupil diameters."""

from dataclasses import dataclass, field, fields

import numpy as np

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.mirror import TILT_AXES, known_layout, mirror_table, squared_distances
from ..files.cache import digest
from .bases import sample_images
from .modes import continued

_NEGLIGIBLE = 1e-4
"""Of an actuator's height. A stroke is many waves, so where its influence is cut off it must be very small."""
_PREFIX = "influences."
_SKIRT_WIDTHS = 2.5
"""Of the bump. A membrane's skirt and a stiff plate's negative ring both reach about so far."""
_FARTHEST_WIDTHS = 12
"""No profile reaches farther."""


def bump_profile(squares: Floats, exponent: float, skirt: float) -> Floats:
    """The height of a bump at squared distances from its middle, in its own widths. It is one there."""
    core = np.exp(-(squares if exponent == 1 else squares**exponent))
    return core + skirt * (np.exp(-squares / _SKIRT_WIDTHS**2) - core) if skirt else core


@dataclass(frozen=True, eq=False)
class Influences:
    """For an actuator, a bump and whatever else was measured; for a tip-tilt mirror's axis, a plane."""

    positions: Floats
    """[actuator, 2]."""
    gains: Floats
    metric: Floats
    """[2, 2]: a plain bump is its gain times exp(−dᵀ·metric·d)."""
    images: Floats = field(default_factory=lambda: np.zeros((0, 1, 1)))
    """[actuator, y, x] over the square around the pupil, to add to the bumps; or none."""
    planes: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """[axis, 2]: the height at the pupil's edge along x and along y; or none."""
    widths: Floats = field(default_factory=lambda: np.ones(1))
    """[actuator]: of each bump, over that of the metric; or one for all."""
    profile: Floats = field(default_factory=lambda: np.array([1.0, 0.0]))
    """The exponent and the skirt of `bump_profile`."""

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
        if _PREFIX + "positions" not in arrays:
            return None
        later = {name: arrays[_PREFIX + name] for name in ("widths", "profile") if _PREFIX + name in arrays}
        first = (arrays[_PREFIX + name] for name in ("positions", "gains", "metric", "images", "planes"))
        return cls(*first, **later)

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
            distances = np.linspace(0, _FARTHEST_WIDTHS, 20 * _FARTHEST_WIDTHS)
            reach = distances[abs(bump_profile(distances**2, *self.profile)) > _NEGLIGIBLE].max()
            radii[:count] = reach * self.widths / np.linalg.eigvalsh(self.metric)[0] ** 0.5
        return centres, radii

    def at(self, points: Floats, only: int | None = None) -> Floats:
        """[value of a command, point] at points [point, 2]; or `only` one row of that."""
        count = len(self.positions)
        some = slice(None) if only is None else slice(only, only + 1)
        widths = np.broadcast_to(self.widths, count)[some, None]
        squares = squared_distances(self.positions[some], self.metric, points) / widths**2
        bumps = self.gains[some, None] * bump_profile(squares, *self.profile)
        if len(self.images[some]):
            bumps += sample_images(self.images[some], points)
        planes = self.planes if only is None else self.planes[max(only - count, 0) : max(only - count + 1, 0)]
        return np.vstack([bumps, 2 * planes @ points.T])
