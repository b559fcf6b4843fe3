"""Which lenslets the pupil covers, and what each of them sees."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import spatial

from .bench import Bench
from .cache import digest
from .grids import Array, midpoints, square_points
from .lattice import Lattice
from .pupil import inside

IN_FOCUS = 1.5
"""The largest `Layout.defocus` that counts as focus: 0.16 rad RMS."""
_DRAWING = 48


@dataclass(frozen=True, eq=False)
class Layout:
    bench: Bench
    lattice: Lattice
    centre_px: Array
    """Of the pupil."""
    overfilled: bool
    """The beam is wider than the described pupil, whose edge then casts no shadow."""
    indices: Array
    axes_px: Array
    """[lenslet, 2]: where a flat wavefront puts each lenslet's axis."""
    light: Array
    """Brightness relative to the others; zero for a lenslet that gives no data."""
    static: Array
    """[lenslet, local mode]: aberrations of the sensor itself, in radians."""
    centroid_bias_px: Array
    """What the model misses of the centroids of a flat wavefront."""

    @classmethod
    def plain(cls, bench: Bench, lattice: Lattice, centre_px: Array, overfilled: bool = False) -> "Layout":
        """Perfect, evenly lit lenslets wherever a cell touches the pupil."""
        diameter_px = bench.pupil.diameter_m / bench.sh.pixel_m
        indices = lattice.within(centre_px, diameter_px / 2 + lattice.pitch_px)
        offsets = square_points(midpoints(16, lattice.cell_width))
        offsets = offsets[lattice.in_cell(offsets)] * lattice.pitch_px
        radii = np.linalg.norm((lattice.positions_px(indices) - centre_px)[:, None] + offsets, axis=-1) / diameter_px
        indices = indices[((radii <= 0.5) & (radii >= bench.pupil.obscuration / 2)).any(axis=1)]
        count = len(indices)
        nothing = np.zeros((count, 1)), np.zeros((count, 2))
        return cls(
            bench, lattice, centre_px, overfilled, indices, lattice.positions_px(indices), np.ones(count), *nothing
        )

    def within_frame(self, shape: tuple[int, int]) -> "Layout":
        """With no light for lenslets whose spots fall off the detector."""
        margin = 0.4 * self.lattice.box_px - 0.5
        seen = ((self.axes_px >= margin) & (self.axes_px <= np.array(shape[::-1]) - 1 - margin)).all(axis=1)
        return replace(self, light=self.light * seen)

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def key(self) -> str:
        geometry = self.lattice.vectors_px, self.centres, self.overfilled
        return digest(self.bench.pupil, self.bench.sh, *geometry, self.light, self.static)

    @cached_property
    def centres(self) -> Array:
        """In pitches from the pupil's centre."""
        return (self.lattice.positions_px(self.indices) - self.centre_px) / self.lattice.pitch_px

    @property
    def pitch_m(self) -> float:
        return self.lattice.pitch_px * self.bench.sh.pixel_m

    @property
    def across(self) -> float:
        """The pupil's diameter in pitches."""
        return self.bench.pupil.diameter_m / self.pitch_m

    @property
    def sampling_px(self) -> float:
        """The width λz/d of a spot."""
        sh = self.bench.sh
        return sh.wavelength_m * sh.distance_m / (self.pitch_m * sh.pixel_m)

    @property
    def defocus(self) -> float:
        """The known phase of a lenslet is this times r², with r in pitches."""
        sh = self.bench.sh
        return np.pi * self.pitch_m**2 / sh.wavelength_m * (1 / sh.distance_m - 1 / sh.focal_length_m)

    @property
    def in_focus(self) -> bool:
        """Too near focus for a sub-image to show the sign of its even modes."""
        return abs(self.defocus) < IN_FOCUS

    @property
    def pedestal(self) -> float:
        """The stray light in one pixel, as a share of the light in its lenslet's box."""
        return float(self.bench.sh.stray_light / self.lattice.box_px**2)

    def passes(self, centres: Array, offsets: Array) -> Array:
        """The share of light that passes at `offsets` from lenslets at `centres`."""
        sh = self.bench.sh
        clear = self.lattice.in_cell(offsets / (1 if sh.lenslet_shape == "round" else sh.fill)).astype(np.float32)
        if sh.lenslet_shape == "round":
            clear *= np.clip((sh.fill / 2 - np.linalg.norm(offsets, axis=-1)) * _DRAWING + 0.5, 0, 1)
        elif sh.fill < 1:
            # A soft edge lets calibration see a small change of the fill.
            sides = self.lattice.steps @ self.lattice.vectors
            depth = (sh.fill / 2 - (offsets @ sides.T / (sides**2).sum(axis=1)).max(axis=-1)) * _DRAWING
            clear = np.clip(depth + 0.5, 0, 1).astype(np.float32)
        points = (centres + offsets) / self.across
        if self.overfilled:
            points = points * np.minimum(1, 0.499 / (np.linalg.norm(points, axis=-1, keepdims=True) + 1e-9))
        return clear * inside(self.bench.pupil, points)

    @property
    def drawing_axis(self) -> Array:
        return midpoints(_DRAWING, self.lattice.cell_width)

    def apertures(self) -> Array:
        """[lenslet, y, x], finely drawn at `drawing_axis`."""
        drawn = self.passes(self.centres[:, None], square_points(self.drawing_axis))
        return drawn.reshape(-1, _DRAWING, _DRAWING)

    @cached_property
    def areas(self) -> Array:
        """Lit areas in square pitches."""
        return self.apertures().mean(axis=(1, 2), dtype=float) * self.lattice.cell_width**2

    @cached_property
    def shares(self) -> Array:
        """The light that each lenslet should get; one for a whole lenslet of ordinary brightness."""
        shares = self.light * self.areas / self.areas.max()
        return np.where(shares > 0.03, shares, 0)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The nearest lenslet to each point, and the point's offset from it, in pitches."""
        lenslets = spatial.KDTree(self.centres).query(points)[1]
        return lenslets, points - self.centres[lenslets]


def grid_shape(bench: Bench) -> tuple[int, int]:
    """[rows, columns] of the frame that a bench without a reference expects."""
    if bench.sh.frame_px:
        return bench.sh.frame_px[::-1]
    side = round((bench.sh.lenslets or np.ceil(bench.lenslets_across) + 1) * bench.sh.pitch_px)
    return side, side


def described_lattice(bench: Bench, shape: tuple[int, int]) -> tuple[Lattice, Array]:
    """The grid that `sh.lenslets` describes, centred on the frame, and the pupil's centre."""
    sh = bench.sh
    middle = (np.array(shape[::-1]) - 1) / 2
    lattice = Lattice.regular(sh.grid == "hexagonal", sh.pitch_px, sh.rotation_deg, middle)
    if sh.grid == "square" and (sh.lenslets or 1) % 2 == 0:
        lattice = replace(lattice, origin_px=lattice.positions_px(np.array([0.5, 0.5])))
    return lattice, np.array(bench.pupil.center_px or middle)
