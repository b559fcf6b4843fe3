"""Finding the pupil from how much light each lenslet gets."""

from dataclasses import replace

import numpy as np

from .bench import Bench
from .grids import Array, midpoints, square_points
from .lattice import Lattice, look_up
from .layout import Layout
from .spot_search import smooth_fit


class Illumination:
    """The flux of the lenslets at `indices`; all others are dark."""

    def __init__(self, lattice: Lattice, indices: Array, flux: Array) -> None:
        self.lattice = lattice
        positions = lattice.positions_px(indices)
        self.middle_px = np.average(positions, axis=0, weights=np.minimum(flux, np.median(flux)).clip(1e-9))
        reach = np.linalg.norm(positions - self.middle_px, axis=1).max() + 2 * lattice.pitch_px
        self.indices = lattice.within(self.middle_px, reach)
        self.positions_px = lattice.positions_px(self.indices)
        rows = look_up(indices, self.indices)
        self.flux = np.where(rows >= 0, flux[rows], 0).clip(0)
        # Lenslets with lit neighbours all round are whole, so they show the beam's profile.
        neighbours = look_up(self.indices, self.indices[:, None] + lattice.steps)
        typical = np.quantile(flux, 0.75)
        inner = np.where(neighbours >= 0, self.flux[neighbours], 0).min(axis=1) > 0.15 * typical
        inner &= self.flux > 0.15 * typical
        profile = np.full(len(self.flux), np.quantile(flux, 0.9))
        if inner.sum() >= 30:
            logs = np.log(self.flux[inner])[:, None]
            fitted = smooth_fit(self.positions_px[inner], logs, np.ones(len(logs)), 2, self.positions_px)[:, 0]
            profile = np.exp(fitted.clip(logs.min() - 0.7, logs.max()))
        self.coverage = (self.flux / profile).clip(0, 1.1)
        """The share of each lenslet that seems lit."""
        cell = square_points(midpoints(10, lattice.cell_width))
        self._cell_px = cell[lattice.in_cell(cell)] * lattice.pitch_px

    def expected(self, centre_px: Array, diameter_px: float, obscuration: float) -> Array:
        """The coverage that an annulus would give. Soft edges make it smooth in every argument."""
        radii = np.linalg.norm((self.positions_px - centre_px)[:, None] + self._cell_px, axis=-1)
        soft = self.lattice.pitch_px / 10
        lit = np.clip((diameter_px / 2 - radii) / soft + 0.5, 0, 1)
        if obscuration > 0:
            lit *= np.clip((radii - obscuration * diameter_px / 2) / soft + 0.5, 0, 1)
        return lit.mean(axis=1)

    def mismatch(self, centre_px: Array, diameter_px: float, obscuration: float) -> float:
        """Light where there should be none counts more than missing light, which vignetting explains."""
        excess = self.coverage - self.expected(centre_px, diameter_px, obscuration)
        return float(np.where(excess > 0, excess**2, 0.1 * np.log1p(excess**2 / 0.1)).sum())

    def overfills(self, bench: Bench, centre_px: Array) -> bool:
        """Whether the lenslets on the described pupil's edge get much more light than it would let through."""
        expected = self.expected(centre_px, bench.pupil.diameter_m / bench.sh.pixel_m, 0)
        edge = (expected > 0.02) & (expected < 0.5)
        return bool(edge.sum() >= 4 and np.median((self.coverage - expected)[edge]) > 0.3)

    def centre(self, bench: Bench) -> Array:
        """Where the described pupil best explains the light."""
        if bench.pupil.center_px:
            return np.array(bench.pupil.center_px)
        shape = bench.pupil.diameter_m / bench.sh.pixel_m, bench.pupil.obscuration
        best, step = self.middle_px, max(shape[0] / 12, self.lattice.pitch_px / 2)
        while step > self.lattice.pitch_px / 200:
            trials = best + step * square_points(np.arange(-2, 3))
            # Among equally good places, as inside a wider beam, the middle of the light wins.
            pull = 0.02 * ((trials - self.middle_px) ** 2).sum(axis=1) / self.lattice.pitch_px**2
            best = trials[np.argmin(pull + [self.mismatch(trial, *shape) for trial in trials])]
            step /= 3
        return best


def with_measured_light(layout: Layout, flux: Array, noise: float) -> Layout:
    """Mark the lenslets that are clearly dimmer or brighter than their areas explain. `noise` is that of one flux."""
    areas = layout.areas / layout.areas.max()
    large = (areas > 0.4) & (layout.light > 0)
    usual = np.quantile(flux[large] / areas[large], 0.7)
    expected = np.maximum(usual * areas, 1e-9)
    ratio = flux / expected
    clear = np.abs(flux - expected) > np.maximum(0.25 * expected + 0.05 * usual, 4 * np.sqrt(noise**2 + expected))
    # Coarse steps keep the pattern, and so the factorisation, the same from frame to frame.
    stepped = np.where(ratio < 0.12, 0, 2 ** (np.round(2 * np.log2(ratio.clip(0.1, 2))) / 2))
    return replace(layout, light=np.where(clear, stepped, 1) * (layout.light > 0))
