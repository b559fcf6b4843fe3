"""Which lenslets the pupil covers, and what each of them sees."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, spatial
from scipy.sparse import linalg

from ..arrays import Bools, Complexes, Floats, Ints, Singles
from ..coordinates import midpoints, square_points
from ..files.cache import digest
from ..frames.masks import mask_at, read_mask
from .description import Bench
from .lattice import Lattice, look_up
from .local_basis import LocalBasis
from .pupil import clear_of_shadow, clear_of_spiders, fingerprint, outline

IN_FOCUS = 1.5
"""The largest `Layout.defocus` that counts as focus: 0.16 rad RMS."""
_DRAWING = 48
_NEIGHBOURS_RIM = 12
"""Of the drawing's samples. Over this depth a neighbour's light fades out, having left its edge wave."""
_FINEST_FRINGES = 0.4 * _DRAWING
"""In cycles a pitch. Light that is turned aside more than this misses the spot, and could not be drawn."""
_BRIGHT_GAPS = 0.05
"""Of the light that falls on them."""
_EDGE_POINTS = 5
_LEAST_ON_FRAME = 0.3
"""Of a box: a spot nearer than this to the frame's edge is cut by it."""
_LEAST_SHARE = 0.03
"""A sliver with less light shows mostly its neighbours'."""
_DIM = 0.3
"""Of the usual light. A dimmer spot is much changed by its neighbours' light."""
_WHOLE = 0.7
"""Of the area. Such a lenslet's spot has nearly the shape of a fully lit one."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The lenslets that exist: where each is on the lattice and in the pupil, and how much light it gets."""

    bench: Bench
    lattice: Lattice
    centre_px: Floats
    """Of the pupil."""
    overfilled: bool
    """The beam is wider than the described pupil, whose edge then casts no shadow."""
    indices: Ints
    axes_px: Floats
    """[lenslet, 2]: where a flat wavefront puts each lenslet's axis."""
    light: Floats
    """Brightness relative to the others; zero for a lenslet that gives no data."""
    static: Floats
    """[lenslet, local mode]: aberrations of the sensor itself, in radians."""

    @classmethod
    def plain(cls, bench: Bench, lattice: Lattice, centre_px: Floats, overfilled: bool = False) -> "Layout":
        """Perfect, evenly lit lenslets wherever a cell touches the pupil."""
        diameter_px = bench.pupil.diameter_m / bench.sh.pixel_m
        indices = lattice.within(centre_px, diameter_px / 2 + lattice.pitch_px)
        offsets = square_points(midpoints(16, lattice.cell_width))
        offsets = offsets[lattice.in_cell(offsets)] * lattice.pitch_px
        points = ((lattice.positions_px(indices) - centre_px)[:, None] + offsets) / diameter_px
        indices = indices[(outline(bench.pupil, points) & clear_of_shadow(bench.pupil, points)).any(axis=1)]
        return cls.of(bench, lattice, centre_px, overfilled, indices)

    @classmethod
    def of(cls, bench: Bench, lattice: Lattice, centre_px: Floats, overfilled: bool, indices: Ints) -> "Layout":
        """Perfect, evenly lit lenslets at `indices`."""
        axes_px, count = lattice.positions_px(indices), len(indices)
        return cls(bench, lattice, centre_px, overfilled, indices, axes_px, np.ones(count), np.zeros((count, 1)))

    def on_frame(self, shape: tuple[int, int]) -> "Layout":
        """With no light for lenslets whose spots fall off the detector, or that the bench's mask leaves out."""
        margin = _LEAST_ON_FRAME * self.lattice.box_px - 0.5
        seen = ((self.axes_px >= margin) & (self.axes_px <= np.array(shape[::-1]) - 1 - margin)).all(axis=1)
        return replace(self, light=self.light * (seen & self._unmasked(shape)))

    def _unmasked(self, shape: tuple[int, int]) -> Bools:
        sh = self.bench.sh
        if sh.lenslet_mask is None:
            return np.ones(len(self), bool)
        mask = read_mask(sh.lenslet_mask, sh.row_order)
        from_middle_px = self.axes_px - (np.array(shape[::-1]) - 1) / 2
        if mask.shape == shape:
            points = from_middle_px / shape[::-1]
        elif sh.grid == "square" and mask.shape == (sh.lenslets, sh.lenslets):
            points = from_middle_px @ np.linalg.inv(self.lattice.vectors_px) / len(mask)
        else:
            points = self.centres / self.across
        return mask_at(mask, points.clip(-0.4999, 0.4999)) >= 0.5

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def key(self) -> str:
        """Identifies all that a model of it depends on."""
        geometry = self.lattice.vectors_px, self.centres, self.overfilled
        return digest(fingerprint(self.bench.pupil), self.bench.sh, *geometry, self.light, self.static)

    @cached_property
    def centres(self) -> Floats:
        """In pitches from the pupil's centre."""
        return (self.lattice.positions_px(self.indices) - self.centre_px) / self.lattice.pitch_px

    @property
    def pitch_m(self) -> float:
        """As the spots show it."""
        return self.lattice.pitch_px * self.bench.sh.pixel_m

    @property
    def across(self) -> float:
        """The pupil's diameter in pitches."""
        return self.bench.pupil.diameter_m / self.pitch_m

    @property
    def sampling_px(self) -> float:
        """The width λz/d of a spot."""
        sh = self.bench.sh
        return sh.spot_wavelength_m * sh.distance_m / (self.pitch_m * sh.pixel_m)

    @property
    def defocus(self) -> float:
        """The known phase of a lenslet is this times r², with r in pitches."""
        sh = self.bench.sh
        return np.pi * self.pitch_m**2 / sh.spot_wavelength_m * (1 / sh.distance_m - 1 / sh.focal_length_m)

    @property
    def in_focus(self) -> bool:
        """Too near focus for a sub-image to show the sign of its even modes."""
        return abs(self.defocus) < IN_FOCUS

    @property
    def has_gaps(self) -> bool:
        """Whether a lens leaves part of its cell uncovered."""
        return self.bench.sh.fill < 1 or self.bench.sh.lenslet_shape == "round"

    @property
    def has_bright_gaps(self) -> bool:
        """Whether light passes between the lenses."""
        return self.has_gaps and self.bench.sh.gap_light > _BRIGHT_GAPS

    def clear(self, offsets: Floats, soft: float = 1 / _DRAWING) -> Singles:
        """The share of a square of side `soft`, at `offsets` from a lenslet's centre, that its lens covers."""
        sh = self.bench.sh
        if not self.has_gaps:
            return self.lattice.in_cell(offsets).astype(np.float32)
        reach = self._reach(offsets)
        depth = sh.fill / 2 - (np.linalg.norm(offsets, axis=-1) if sh.lenslet_shape == "round" else reach)
        return (np.clip(depth / soft + 0.5, 0, 1) * (reach <= 0.5)).astype(np.float32)

    def _reach(self, offsets: Floats) -> Floats:
        """From a lenslet's centre toward its nearest side, which is at one half."""
        sides = self.lattice.steps @ self.lattice.vectors
        return (offsets @ sides.T / (sides**2).sum(axis=1)).max(axis=-1)

    def lit(self, points: Floats) -> Bools:
        """Whether the beam reaches points, in pitches from the pupil's centre."""
        pupil, points = self.bench.pupil, points / self.across
        lit = clear_of_shadow(pupil, points) & clear_of_spiders(pupil, points)
        return lit if self.overfilled else lit & outline(pupil, points)

    @property
    def drawing_axis(self) -> Floats:
        """The sample positions across a cell, in pitches, on which apertures are drawn."""
        return midpoints(_DRAWING, self.lattice.cell_width)

    def apertures(self) -> Singles:
        """[lenslet, y, x], finely drawn at `drawing_axis`."""
        offsets = square_points(self.drawing_axis)
        drawn = self.clear(offsets) * self.lit(self.centres[:, None] + offsets)
        return drawn.reshape(-1, _DRAWING, _DRAWING)

    def transmissions(self) -> tuple[Floats, Complexes]:
        """An axis in pitches, and on it the field [lenslet, y, x] that makes each spot, less its own lens's phase.

        Light from the gaps interferes with the spot's wings, which are what shows the phase at a lenslet's edges.
        In a laser's light, so does that from the neighbours' side of those edges.
        """
        sh, lattice, rim = self.bench.sh, self.lattice, _NEIGHBOURS_RIM * self.bench.sh.coherent
        axis = midpoints(_DRAWING + 2 * rim, lattice.cell_width * (1 + 2 * rim / _DRAWING))
        offsets, centres = square_points(axis), square_points(np.arange(-1, 2)) @ lattice.vectors
        owners = centres[spatial.KDTree(centres).query(offsets)[1]]
        fresnel, clear = self.pitch_m**2 / (sh.spot_wavelength_m * sh.focal_length_m), self.clear(offsets - owners)
        depth = (self._reach(offsets) - 0.5) * _DRAWING / _NEIGHBOURS_RIM
        lenses = clear * np.exp(-1j * np.pi * fresnel * ((offsets - owners) ** 2).sum(axis=1))
        lenses *= fresnel * np.hypot(*owners.T) < _FINEST_FRINGES
        gaps = (1 - clear) * np.sqrt(sh.gap_light) * np.exp(1j * sh.gap_phase_rad)
        gaps *= fresnel * np.hypot(*offsets.T) < _FINEST_FRINGES
        fading = np.cos(np.pi / 2 * depth.clip(0, 1)) ** 2 if rim else depth <= 0
        field = fading * (lenses + gaps) * np.exp(1j * np.pi * fresnel * (offsets**2).sum(axis=1))
        drawn = field.astype(np.complex64) * self.lit(self.centres[:, None] + offsets)
        return axis, drawn.reshape(-1, len(axis), len(axis))

    @cached_property
    def areas(self) -> Floats:
        """Lit areas in square pitches."""
        return self.apertures().mean(axis=(1, 2), dtype=float) * self.lattice.cell_width**2

    @cached_property
    def shares(self) -> Floats:
        """The light that each lenslet should get; one for a whole lenslet of ordinary brightness."""
        shares = self.light * self.areas / self.areas.max()
        return np.where(shares > _LEAST_SHARE, shares, 0)

    @cached_property
    def whole(self) -> Bools:
        """Whether a lenslet gives data, and has most of its area lit."""
        return (self.areas > _WHOLE * self.areas.max()) & (self.shares > 0)

    @property
    def typical(self) -> Bools:
        """Whether a lenslet is whole, and bright enough to stand for the others."""
        return self.whole & (self.light > _DIM)

    def edge_steps(self, basis: LocalBasis) -> sparse.csr_array:
        """[point, lenslet × mode]: the step of the phase from each lenslet to the next, along their edge."""
        each, rows = sparse.eye_array(len(self), format="csr"), []
        for step in self.lattice.steps[: len(self.lattice.steps) // 2]:
            others, side = look_up(self.indices, self.indices + step), step @ self.lattice.vectors / 2
            own = np.flatnonzero(others >= 0)
            along = midpoints(_EDGE_POINTS, 1.15 if self.lattice.hexagonal else 2)[:, None] * [-side[1], side[0]]
            rows.append(
                sparse.kron(each[others[own]], basis.at(along - side)) - sparse.kron(each[own], basis.at(along + side))
            )
        return sparse.csr_array(sparse.vstack(rows))

    def joined(self, basis: LocalBasis, coefficients: Floats) -> Floats:
        """[lenslet, mode], with the pistons that leave the smallest steps."""
        steps, joined = self.edge_steps(basis), coefficients.copy()
        pistons = sparse.csc_array(steps)[:, :: basis.count]
        normal = sparse.csc_array(pistons.T @ pistons + 1e-6 * sparse.eye_array(len(self)))
        joined[:, 0] -= linalg.spsolve(normal, (steps @ coefficients.ravel()) @ pistons)
        return joined

    def locate(self, points: Floats) -> tuple[Ints, Floats]:
        """The nearest lenslet to each point, and the point's offset from it, in pitches."""
        lenslets = spatial.KDTree(self.centres).query(points)[1]
        return lenslets, points - self.centres[lenslets]


def grid_shape(bench: Bench) -> tuple[int, int]:
    """[rows, columns] of the frame that a bench without a reference expects."""
    if bench.sh.frame_px:
        return bench.sh.frame_px[::-1]
    side = round((bench.sh.lenslets or np.ceil(bench.lenslets_across) + 1) * bench.sh.pitch_px)
    return side, side


def described_lattice(bench: Bench, shape: tuple[int, int]) -> tuple[Lattice, Floats]:
    """The grid that the bench describes, by default centred on the frame, and the pupil's centre."""
    sh = bench.sh
    middle = (np.array(shape[::-1]) - 1) / 2
    lattice = Lattice.regular(
        sh.grid == "hexagonal", sh.pitch_px, sh.rotation_deg, np.array(sh.grid_origin_px or middle)
    )
    if sh.grid == "square" and not sh.grid_origin_px and (sh.lenslets or 1) % 2 == 0:
        lattice = replace(lattice, origin_px=lattice.positions_px(np.array([0.5, 0.5])))
    return lattice, np.array(bench.pupil.center_px or middle)
