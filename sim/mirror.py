"""A deformable mirror and a tip-tilt mirror, with limited stroke and the faults that calibration must find."""

import numpy as np
from scipy import ndimage, sparse

from ..wfs.arrays import Floats, Ints, Singles
from ..wfs.bench.description import Bench
from ..wfs.bench.mirror import TILT_AXES, MirrorLayout, described_layout, mirror_table
from ..wfs.compiled.compiling import kernel
from ..wfs.compiled.products import in_rows
from ..wfs.compiled.simd import LANES, broadcast_tile, load, load_tile, peek, store_tile, zeros
from ..wfs.coordinates import rotation, round_up
from ..wfs.errors import InputError
from .actuators import Actuators
from .scenario import Mirror as Faults
from .telescope import Telescope

_SKIRT_WIDTHS = 3
_NEGLIGIBLE = 1e-6


@kernel
def _add_bumps(surface: Singles, profiles: Singles, firsts: Ints, actuators: Ints, heights_m: Singles) -> None:
    """`profiles` are [x or y, actuator, sample]. Each square of lanes has its run of the `actuators` that reach it."""
    side, along_x, along_y = len(surface), profiles[0], profiles[1]
    for square in range(len(firsts) - 1):
        top, left = square // (side // LANES) * LANES, square % (side // LANES) * LANES
        sums = load_tile(zeros(LANES), surface, top * side + left, side)
        for actuator in actuators[firsts[square] : firsts[square + 1]]:
            row = load(along_x, actuator * side + left) * peek(heights_m, actuator)
            sums += broadcast_tile(sums, along_y, actuator * side + top, 1) * row
        store_tile(surface, top * side + left, side, sums)


class _Bumps:
    """An upright Gaussian is the product of two profiles, wherever its actuator sits."""

    def __init__(self, layout: MirrorLayout, coupling: float, faults: Faults, axis: Floats) -> None:
        places = layout.positions @ rotation(faults.rotation_deg).T + layout.pitch * np.array(faults.shift_actuators)
        sigmas = layout.pitch / np.sqrt(-2 * np.log(coupling)) * np.array([layout.foreshortening, 1])
        self._parts, self._size = [], len(axis)
        for share, width in ((1 - faults.skirt, 1), (faults.skirt, _SKIRT_WIDTHS))[: 1 + bool(faults.skirt)]:
            profiles = np.exp(-0.5 * ((axis - places.T[..., None]) / (width * sigmas[:, None, None])) ** 2)
            profiles = in_rows(profiles * (profiles > _NEGLIGIBLE))
            along_x, along_y = profiles.reshape(2, len(places), -1, LANES).max(axis=3).swapaxes(1, 2) > 0
            squares = sparse.csr_array((along_y[:, None] & along_x).reshape(-1, len(places)))
            profiles[0] *= share * layout.foreshortening
            self._parts.append((profiles, squares.indptr.astype(np.int64), squares.indices.astype(np.int64)))

    def surface_m(self, heights_m: Floats) -> Floats:
        surface = np.zeros((round_up(self._size, LANES),) * 2, np.float32)
        for part in self._parts:
            _add_bumps(surface, *part, heights_m)
        return surface[: self._size, : self._size]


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
