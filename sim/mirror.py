"""A deformable mirror and a tip-tilt mirror, with limited stroke and the faults that calibration must find."""

import numpy as np
from scipy import ndimage, sparse

from ..wfs.arrays import Floats
from ..wfs.bench.description import Bench
from ..wfs.bench.mirror import TILT_AXES, MirrorLayout, described_layout, mirror_table
from ..wfs.coordinates import rotation
from ..wfs.errors import InputError
from .actuators import Actuators
from .scenario import Mirror as Faults
from .telescope import Telescope

_SKIRT_WIDTHS = 3


class _Bumps:
    """An upright Gaussian is the product of two profiles, wherever its actuator sits."""

    def __init__(self, layout: MirrorLayout, coupling: float, faults: Faults, axis: Floats) -> None:
        places = layout.positions @ rotation(faults.rotation_deg).T + layout.pitch * np.array(faults.shift_actuators)
        sigmas = layout.pitch / np.sqrt(-2 * np.log(coupling)) * np.array([layout.foreshortening, 1])
        self._parts = []
        for share, width in ((1 - faults.skirt, 1), (faults.skirt, _SKIRT_WIDTHS))[: 1 + bool(faults.skirt)]:
            along_x, along_y = np.exp(-0.5 * ((axis - places.T[..., None]) / (width * sigmas[:, None, None])) ** 2)
            along_x = (share * layout.foreshortening * along_x * (along_x > 1e-6)).astype(np.float32)
            self._parts.append((along_x, sparse.csr_array((along_y * (along_y > 1e-6)).T.astype(np.float32))))

    def surface_m(self, heights_m: Floats) -> Floats:
        first, *others = (along_y @ (heights_m[:, None] * along_x) for along_x, along_y in self._parts)
        return sum(others, first)


class _Measured:
    """Influence functions from a file."""

    def __init__(self, images: Floats, axis: Floats) -> None:
        self._images = np.nan_to_num(images)
        self._where = np.meshgrid(*[(axis + 0.5) * images.shape[1] - 0.5] * 2, indexing="ij")

    def surface_m(self, heights_m: Floats) -> Floats:
        return ndimage.map_coordinates(np.tensordot(heights_m, self._images, 1), self._where, mode="nearest")


class Mirror:
    """A command has the deformable mirror's heights, then the tip-tilt mirror's."""

    def __init__(self, bench: Bench, faults: Faults, telescope: Telescope, random: np.random.Generator) -> None:
        dm, self._telescope = mirror_table(bench), telescope
        layout = described_layout(bench)
        self._stroke: Floats | float = dm.stroke_m
        self.count = actuators = len(layout.positions) if layout else dm.count or 0
        if any(actuator >= actuators for actuator in faults.dead):
            raise InputError(f"mirror.dead names an actuator beyond the {actuators} that the mirror has")
        self._gains = faults.gain * (1 + faults.gain_scatter * random.normal(size=actuators))
        self._gains[list(faults.dead)] = 0
        self._order = random.permutation(actuators) if faults.shuffled else np.arange(actuators)
        axis = np.asarray(telescope.grid.separated_coords[0]) / telescope.pupil.diameter_m
        self._shapes: _Bumps | _Measured | None = None
        if layout:
            images = layout.images
            self._shapes = _Bumps(layout, dm.coupling, faults, axis) if images is None else _Measured(images, axis)
        self._tilting, self._axis = None, 2 * axis.astype(np.float32)
        if bench.tip_tilt:
            self._tilting, self.count = rotation(faults.tip_tilt_rotation_deg), actuators + TILT_AXES
            self._stroke = np.repeat([dm.stroke_m, bench.tip_tilt.stroke_m], [actuators, TILT_AXES])
        self._faults = faults
        self.restart()

    def restart(self) -> None:
        """Flat, and with no past."""
        self._actuators = Actuators(self._faults, self.count, self._stroke)
        self._command_m: Floats = np.zeros(self.count)
        self._before_m: Floats = self._command_m
        self._heights_m: Floats = self._command_m
        self._opd_m: Floats = np.zeros((self._telescope.size,) * 2, np.float32)

    def apply(self, surface_m: Floats) -> None:
        """Take a command [actuator]."""
        if np.shape(surface_m) != (self.count,) or not np.isfinite(surface_m).all():
            raise InputError(f"a command needs {self.count} finite values")
        if self._shapes is None:
            raise InputError("the simulator must know where the actuators are: give dm.layout, or truth.dm.layout")
        self._command_m = np.clip(surface_m, -self._stroke, self._stroke)

    def opd_m(self) -> Floats:
        """[y, x]: the mean over the next frame. For the fraction of its delay, it still has the last frame's shape."""
        now_m, late = self._actuators.heights_m(self._command_m), self._faults.delay_frames % 1
        heights_m, self._before_m = now_m + late * (self._before_m - now_m), now_m
        if not np.array_equal(heights_m, self._heights_m):
            self._heights_m, self._opd_m = heights_m, 2 * self._surface_m(heights_m)
        return self._opd_m

    def _surface_m(self, heights_m: Floats) -> Floats:
        assert self._shapes
        actuators = len(self._gains)
        surface = self._shapes.surface_m((self._gains * heights_m[:actuators])[self._order].astype(np.float32))
        if self._tilting is None:
            return surface
        along_x, along_y = (self._tilting @ heights_m[actuators:]).tolist()
        return surface + along_x * self._axis + along_y * self._axis[:, None]
